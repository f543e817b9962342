"""The ``fastgamp`` command."""

import argparse
import sys
from collections.abc import Sequence

from fastgamp import __version__
from fastgamp.cli import demo, solve


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="fastgamp", description="Estimate x from y when z = A x.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True, metavar="command")
    demo.register(commands)
    solve.register(commands)
    arguments = parser.parse_args(argv)
    try:
        return arguments.run(arguments)
    except (ImportError, MemoryError, OSError, TypeError, ValueError) as error:
        print(f"fastgamp: error: {' '.join(str(error).split())}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("fastgamp: interrupted", file=sys.stderr)
        return 130
