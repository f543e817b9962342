"""Numbers as the cells of a table spell them. Many cells are handled as one text, a cell a line."""

import re
from contextlib import suppress

import numpy as np

from fastgamp._runtime.arrays import Array

_GAPS = "'\u2019\u00a0\u202f\u2009"  # These only ever separate thousands.
_LEAD = r"[1-9]\d{0,2}"
_DIGITS = (
    rf"(?:\d++(?:\.\d*+|,\d++)?|\.\d++|{_LEAD}(?:[,{_GAPS}]\d{{3}})++(?:\.\d*+)?"
    rf"|{_LEAD}(?:[.{_GAPS}]\d{{3}})++(?:,\d++)?)"
)
_REAL = rf"{_DIGITS}(?:[ed][+-]?\d++)?"
_COMPLEX = rf"(?:[+-]?{_REAL} *(?:\+-|[+-]) *|[+-])?{_REAL}(?:im|i|j)"
_NUMBER = rf"[+-]?{_REAL}|{_COMPLEX}|\({_COMPLEX}\)|true|false"
SPREADSHEET_ERROR = r"#(?:N/A|NV|[A-Z/0]{3,9}[!?])"
_MISSING = rf"[-.?]?|[+-]?(?:nan|inf|infinity)|n/?a|<na>|null|none|missing|{SPREADSHEET_ERROR}"
_WITH_UNIT = r"[^\w#]{0,3}\d[\d.,]*+(?:\W{1,3}| [^\W\d]{1,3})?|[+-]?\d++[.,]\d++\D{1,4}"

is_number = re.compile(_NUMBER, re.IGNORECASE).fullmatch
is_missing = re.compile(_MISSING, re.IGNORECASE).fullmatch
is_whole = re.compile(r"-?\d++").fullmatch
_has_unit = re.compile(_WITH_UNIT).fullmatch
_is_date = re.compile(r"\d{1,4}\.\d\d?\.\d{1,4}").fullmatch


class BadCell(ValueError):
    def __init__(self, index: int) -> None:
        self.index = index


def is_value(cell: str) -> bool:
    """Whether a cell is a number, or stands for a missing one."""
    return bool(is_number(cell) or is_missing(cell))


def are_values(text: str) -> bool:
    """Whether this holds only numbers and separators of any kind."""
    cells = re.split(r'[\s,;|"]+', text[:1000])[: -1 if len(text) > 1000 else None]
    return any(map(is_number, cells)) and all(map(is_value, cells))


def is_name(cell: str) -> bool:
    """Whether a cell can name a row. Neither 5% nor 1;2 can."""
    has_unit = _has_unit(cell) and not _is_date(cell)
    return not (is_value(cell) or has_unit or are_values(cell))


def count_from(start: int, cells: list[str]) -> bool:
    return bool(cells) and all(cell == str(k) for k, cell in enumerate(cells, start))


def shows_decimal(cells: str, mark: str) -> bool:
    """Whether some cell makes sense only with this decimal mark."""
    own, other = re.escape(mark), "," if mark == "." else r"\."
    # Each pattern starts with a fixed character, which makes the search fast.
    unlike_thousands = r"(?!\d{3}(?![\deEdD]))|(?<=\d{4}.)|(?<!\d.)|(?<=0.)(?<!\d0.)"
    after_thousands = rf"(?<=[{other}{_GAPS}]\d{{3}}.)"
    return bool(
        re.search(rf"{own}(?:{unlike_thousands}|{after_thousands})", cells)
        or re.search(rf"{other}\d{{3}}{other}", cells)
    )


def parse(cells: str, decimal: str) -> Array:
    """The finite value of each line, or `BadCell` for the first that has none."""
    marks = _GAPS + ("," if decimal == "." else ".")
    if any(mark in cells for mark in marks):
        grouped = rf"(?m)^[ \t]*[+-]?{_LEAD}(?:[{marks}]\d{{3}})++(?!\d)"
        dropped = dict.fromkeys(map(ord, marks))
        cells = re.sub(grouped, lambda match: match[0].translate(dropped), cells)
    if decimal == ",":
        cells = cells.replace(".", "?").replace(",", ".")
    # Python reads 1_2 as 12.
    cells = cells.lower().replace("_", "?").replace("d", "e")
    pieces = cells.split("\n")
    try:
        values = np.array(pieces, float)
    except ValueError:
        values = np.array([_unusual(piece.strip()) for piece in pieces])
    if not (finite := np.isfinite(values)).all():
        raise BadCell(int(finite.argmin()))
    return values


def _unusual(cell: str) -> complex:
    if cell in ("true", "false"):
        return float(cell == "true")
    with suppress(ValueError):
        if not cell.endswith(("i", "j", "im", ")")):
            return float(cell)
        if is_number(cell):
            return complex(re.sub("im?", "j", cell).replace(" ", "").replace("+-", "-"))
    return np.nan
