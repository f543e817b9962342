"""The flags that say where A and y are, and how their tables are written."""

import sys
import warnings
from argparse import ArgumentTypeError
from pathlib import Path
from typing import Any

from fastgamp.cli.study import is_plink, read_study
from fastgamp.io.readers import TableForm, Wanted, read_problem

_SEPARATORS = {"comma": ",", "semicolon": ";", "tab": "\t", "\\t": "\t", "pipe": "|", "space": " "}
_DECIMALS = {"point": ".", "comma": ",", ".": ".", ",": ","}


def register(parser: Any) -> None:
    parser.add_argument("file", type=Path, help="holds A, and y unless y_file is given")
    parser.add_argument("y_file", type=Path, nargs="?", help="holds y")
    parser.add_argument("--keep-order", action="store_true", help="even if the files look swapped")
    for role, what in (("A", "variable"), ("y", "variable or column")):
        add = parser.add_argument_group(
            f"{role}'s file", "A table's form is detected."
        ).add_argument
        # The short name keeps its meaning, although other flags start with it.
        add(f"--{role}-name", f"--{role}", metavar="NAME", help=f"its {what} (default: {role})")
        add(f"--{role}-separator", type=_separator, metavar="CHARACTER", help="or tab, space, ...")
        add(f"--{role}-decimal", choices=_DECIMALS, metavar="{point,comma}")
        add(f"--{role}-header", type=_count, metavar="LINES", help="lines above the numbers")
        add(f"--{role}-row-names", choices=("yes", "no"), help="whether column 1 holds names")


def read(arguments: Any) -> tuple[Any, Any]:
    """A and y. Warnings are shown at once, since the solve may be long."""
    A, y = (_wanted(role, vars(arguments)) for role in "Ay")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        if is_plink(arguments.file):
            problem: Any = read_study(arguments.file, arguments.y_file, y)
        else:
            problem = read_problem(arguments.file, arguments.y_file, A, y, arguments.keep_order)
    show(caught)
    return problem


def show(caught: list[warnings.WarningMessage]) -> None:
    for warning in caught:
        print(f"fastgamp: warning: {warning.message}", file=sys.stderr)


def _wanted(role: str, given: dict[str, Any]) -> Wanted:
    separator, decimal, header, names = (given[f"{role}_{key}"] for key in TableForm._fields)
    form = TableForm(separator, _DECIMALS.get(decimal), header, names and names == "yes")
    return Wanted(role, given[f"{role}_name"], form)


def _separator(text: str) -> str:
    separator = _SEPARATORS.get(text, text)
    if len(separator) != 1 or separator.isalnum() or separator in '.+-"\r\n':
        raise ArgumentTypeError("give comma, semicolon, tab, pipe, space or one other sign")
    return separator


def _count(text: str) -> int:
    if not text.isdecimal():
        raise ArgumentTypeError(f"give the number of lines above the numbers, not {text!r}")
    return int(text)
