"""Finds where a table's numbers are: below its titles and header, and beside its row names."""

import re
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

from fastgamp.io.readers import rows
from fastgamp.io.readers.numbers import (
    are_values,
    count_from,
    is_name,
    is_number,
    is_value,
    is_whole,
)
from fastgamp.io.readers.rows import BLANKS, Row, sample
from fastgamp.io.readers.variable import Ambiguity, Refusal, Wanted, shown

MAX_HEADER_ROWS = 1000
# Rows of more cells than that are no titles, and take much room: this many are enough.
_WIDE_ROWS = 10
# A shorter run of 1, 2, 3, ... is too often chance to be worth a warning.
_TELLING_COUNT = 5
_NAMES_AN_INDEX = re.compile(
    r"(?i)(?:.*[\W_])?id|index|idx|row(?:[\W_]?names?)?|obs|nr?\.?|no\.?|names?|sample|subject"
    r"|unnamed: 0|\.\.\.1"
).fullmatch


class Layout(NamedTuple):
    first: Row
    # Empty columns on the left, and the number of cells in a row with them.
    margin: int
    width: int
    header: Row | None

    def is_headed(self, separator: str) -> bool:
        header, first = self.header, self.first
        touches = header is not None and header.number + 1 == first.number
        return bool(header and touches and not _is_prose(header, first, separator))

    def header_hint(self, line: int, wanted: Wanted) -> str:
        hint = f". If the numbers start below it, pass {wanted.flag('header')} {line}"
        return hint if line == self.first.number else ""


def find(text: str, separator: str, wanted: Wanted) -> Layout:
    skip = wanted.form.header
    top = list(_top(rows.rows(text, separator, skip or 0)))
    if not top:
        raise Refusal("it is empty" + (f" after line {skip}" if skip else ""))
    # The later half is below the header, even in a short table.
    body = top[len(top) // 2 :][-_WIDE_ROWS:]
    width = Counter(len(row.cells) for row in reversed(body)).most_common(1)[0][0]
    margin = min(next(k for k, cell in enumerate(row.cells) if cell.strip()) for row in body)
    if skip is not None:
        # These lines are not parsed with care, since the flag is the way past any that fail.
        above = [Row(n, line, rows.split(line, separator)) for n, line in _above(text, skip)]
        return Layout(top[0], margin, width, _header(above, margin, width))
    names = [bool(is_name(row.cells[margin].strip())) for row in body if len(row.cells) > margin]
    is_named = wanted.form.row_names or (width > margin + 1 and 2 * sum(names) > len(names))
    start = _first_of_numbers(top, margin, width, bool(is_named))
    if start is None:
        raise Refusal(f"it has no rows of numbers: {top[-1]} is not one")
    width = Counter(len(row.cells) for row in top[start:]).most_common(1)[0][0]
    header = _header(top[:start], margin, width)
    if start and separator != BLANKS:
        _check_header(top[start - 1], top[start], header, separator, wanted)
    # A column that the header names is no margin, although its cells are empty.
    if header and len(header.cells) == width and all(c.strip() for c in header.cells[:margin]):
        margin = 0
    return Layout(top[start], margin, width, header)


def has_row_names(
    layout: Layout, column: list[str], last: Row, separator: str, wanted: Wanted
) -> tuple[bool, str]:
    """Whether the first `column` holds names, and a warning if that is only likely."""
    if wanted.form.row_names is not None:
        return wanted.form.row_names, ""
    if layout.width - layout.margin < 2:
        return False, ""
    header, flag = layout.header, wanted.flag("row-names")
    is_short = header is not None and len(header.cells) < layout.width
    title = header.cells[layout.margin].strip() if header and not is_short else None
    if title == "":
        return True, ""
    distinct = len(set(column))
    start = f"the first column, from {shown(column[0])} on line {layout.first.number},"
    if any(map(is_name, column[: rows.SAMPLE])) and not any(map(is_number, column)):
        if 2 * distinct <= len(column) and not (is_short or _NAMES_AN_INDEX(title or "")):
            raise Refusal(
                f"{start} repeats its text, as categories do. Code them as numbers, or pass "
                f"{flag} yes to leave the column out"
            )
        return True, ""
    if distinct < len(column) or not all(is_whole(cell) or is_name(cell) for cell in column):
        return False, ""
    counts = count_from(0, column) or count_from(1, column)
    as_names = f"{start} was read as row names; pass {flag} no if it is data"
    if title and _NAMES_AN_INDEX(title):
        return True, as_names
    if header is None or not is_short:
        is_odd = counts and header is None and len(column) >= _TELLING_COUNT
        return False, f"{start} counts the rows; pass {flag} yes if it is not data" * is_odd
    # R leaves out the header's first cell, and so does pandas between blanks. But a title too
    # can happen to be one cell short.
    cells = sample(header.cells)
    if last.line.lstrip().startswith('"') and not last.line.rstrip().endswith('"'):
        return True, ""
    if header.number + 1 < layout.first.number or (separator != BLANKS and " " in cells[0]):
        return False, ""
    is_indented = header.line[0].isspace() and not last.line[0].isspace()
    is_plain_header = is_indented or (
        len(cells) > 1 and (separator != BLANKS or '"' in header.line)
    )
    if (is_plain_header or count_from(0, cells)) and (
        counts or not all(map(is_whole, sample(last.cells)))
    ):
        return True, ""
    if counts:
        return True, as_names
    raise Ambiguity(
        f"{header} is one cell short, so {start} may be row names or data. Pass {flag} yes or no"
    )


def _top(all_rows: Iterator[Row]) -> Iterator[Row]:
    wide = 0
    for count, row in enumerate(all_rows, 1):
        yield row
        wide += len(row.cells) > MAX_HEADER_ROWS
        if count == MAX_HEADER_ROWS or wide == _WIDE_ROWS:
            return


def _above(text: str, count: int) -> list[tuple[int, str]]:
    return list(enumerate(text.split("\n", count)[:count], 1))[-MAX_HEADER_ROWS:]


def _first_of_numbers(top: list[Row], margin: int, width: int, is_named: bool) -> int | None:
    """A row that is mostly numbers counts, so that a mistake in it is reported and not skipped."""
    for k, row in enumerate(top):
        cells = sample(row.cells[margin:]) or [""]
        below = top[k + 1 : k + 1 + rows.SAMPLE]
        if _is_numbered_header(row, below, margin, width):
            continue
        if "-" in cells and not any(map(is_number, cells)):  # A row of units.
            continue
        if all(map(is_value, cells)) and (any(map(is_number, cells)) or len(row.cells) == width):
            return k
        if are_values(row.line):
            return k
        values = sum(bool(cell) and is_value(cell) for cell in cells[1:])
        if len(row.cells) != width or cells[0].endswith(":"):
            continue
        is_below_names = k > 0 and len(top[k - 1].cells) == width and all(sample(top[k - 1].cells))
        if is_named and is_below_names and any(map(is_number, cells)):
            return k
        if cells[0] and not is_name(cells[0]):
            if 2 * (values + 1) >= len(cells):
                return k
        elif 2 * values >= len(cells) and not _is_title(row, below, is_named):
            return k
    return None


def _is_numbered_header(row: Row, below: list[Row], margin: int, width: int) -> bool:
    """Such as ``,0,1,2`` or ``id,2019,2020``, above a column of row names."""
    cells = sample(row.cells[margin:])
    column = [other.cells[margin].strip() for other in below if len(other.cells) > margin]
    if not cells or not column:
        return False
    is_index = len(set(column)) == len(column) and all(is_whole(c) or is_name(c) for c in column)
    if len(row.cells) == width - 1:
        return is_index and count_from(0, cells) and (len(cells) > 1 or row.line[0].isspace())
    if len(row.cells) != width or (cells[0] and not _NAMES_AN_INDEX(cells[0])):
        return False
    if cells[0] or count_from(0, cells[1:]):
        return True
    return is_index and (count_from(0, column) or count_from(1, column) or is_name(column[0]))


def _is_title(row: Row, below: list[Row], is_named: bool) -> bool:
    """Whether a row such as ``Year,2024`` is set apart from the numbers, by a gap or a header."""
    for above, other in zip([row, *below], below, strict=False):
        cells, after_gap = sample(other.cells), other.number > above.number + 1
        if is_number(cells[0]):
            return after_gap
        if after_gap and above is row and " " in row.cells[0].strip() and " " not in cells[0]:
            return True
        if not any(map(is_number, cells)) and (after_gap or not is_named):
            return True
    return False


def _header(above: list[Row], margin: int, width: int) -> Row | None:
    """The row of column names, among titles, group names and units."""
    fitting = [row for row in above if margin < len(row.cells) in (width - 1, width)]
    last_block: list[Row] = []
    for row in fitting:
        follows = last_block and last_block[-1].number + 1 == row.number
        last_block = [*last_block, row] if follows else [row]

    def merit(row: Row) -> tuple[bool, int]:
        cells = sample(row.cells)
        is_prose = any(cell.endswith(":") for cell in cells)
        return len(row.cells) == width and not is_prose, len(set(cells) - {""})

    header = max(last_block, key=merit, default=None)
    # A short row is a header only if nothing comes between it and the numbers.
    if header and len(header.cells) < width:
        return above[-1] if above[-1] in fitting else None
    return header


def _is_prose(row: Row, first: Row, separator: str) -> bool:
    is_spaced = f"{separator} " in row.line and f"{separator} " not in first.line
    return is_spaced or row.cells[0].endswith(":")


def _check_header(row: Row, first: Row, header: Row | None, separator: str, wanted: Wanted) -> None:
    """Names that do not match the columns below them point to lost cells, or to split ones."""
    if header or _is_prose(row, first, separator) or row.number + 1 < first.number:
        return
    if sum(map(bool, sample(row.cells))) > 1 and len(row.cells) != len(first.cells) > 1:
        raise Refusal(
            f"{row} has {len(row.cells)} names, but {first} has {len(first.cells)} values. Fill in "
            f"what is missing, or pass {wanted.flag('header')} {row.number} if that is a title"
        )
