"""Runs code in a process of its own."""

import os
import subprocess
import sys


def python(*arguments, cwd=None, **environment):
    """What the process prints. It must exit with status 0."""
    done = subprocess.run(
        [sys.executable, *arguments],
        env={**os.environ, **environment},
        cwd=cwd,
        capture_output=True,
        text=True,
        timeout=280,
    )
    assert done.returncode == 0, f"status {done.returncode}: {done.stderr}"
    return done.stdout
