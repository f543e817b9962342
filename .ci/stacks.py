"""Prints what .ci/run installs: the oldest and newest `pythons`, or the `lowest` versions."""

import os
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

PROJECT = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
# Numba is published for final releases of CPython, and ensurepip makes the environment.
PROBE = """
import ensurepip, sys, sysconfig
assert sys.implementation.name == "cpython" and sys.version_info.releaselevel == "final"
assert not sysconfig.get_config_var("Py_GIL_DISABLED")
print(*sys.version_info[:3])
"""


def lowest() -> list[str]:
    """Every declared lower bound, as a pin."""
    groups = [PROJECT["dependencies"], *PROJECT["optional-dependencies"].values()]
    bounds = (re.match(r"([\w.-]+)[^>]*>=\s*([\d.]+)", each) for group in groups for each in group)
    return sorted({f"{bound[1]}=={bound[2]}" for bound in bounds if bound})


def interpreters() -> list[Path]:
    """The supported Pythons on PATH and in pyenv, oldest first."""
    folders = list(map(Path, os.get_exec_path()))
    if shutil.which("pyenv"):
        root = subprocess.check_output(["pyenv", "root"], text=True).strip()
        folders = [folder for folder in folders if folder != Path(root, "shims")]
        folders += Path(root).glob("versions/*/bin")
    paths = {path.resolve() for folder in folders for path in folder.glob("python3*")}
    least = tuple(map(int, PROJECT["requires-python"].removeprefix(">=").split(".")))
    found = [(version(path), path) for path in paths if re.fullmatch(r"python3(\.\d+)?", path.name)]
    return [path for number, path in sorted(found) if number >= least]


def version(python: Path) -> tuple[int, ...]:
    """Empty if it is unsuitable."""
    try:
        done = subprocess.run([python, "-c", PROBE], capture_output=True, text=True)
    except OSError:
        return ()
    return tuple(map(int, done.stdout.split())) if done.returncode == 0 else ()


if __name__ == "__main__":
    if sys.argv[1] == "lowest":
        print(*lowest(), sep="\n")
    else:
        found = interpreters()
        print(found[0], found[-1], sep="\n")
