"""CSV, TSV and tables between blanks."""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain

import numpy as np

from fastgamp.io.readers import cells, limits, numbers, rows
from fastgamp.io.readers import layout as layouts
from fastgamp.io.readers.cells import Part
from fastgamp.io.readers.layout import Layout
from fastgamp.io.readers.rows import BLANKS, Row
from fastgamp.io.readers.variable import Ambiguity, Refusal, Table, Variable, Wanted, shown

_CELLS_PER_BATCH = 2**15
_NAMES_A_SUMMARY = re.compile(r"(?i)(?:grand )?(?:totals?|sum|mean|average):?").fullmatch


def read(text: str, wanted: Wanted, matrix: Variable | None = None) -> Table:
    """The table. If it holds y, then `matrix` is A, which can settle what a comma means."""
    declared, text = rows.declared_separator(rows.without_comments(text))
    separator = wanted.form.separator or declared
    separators = [separator] if separator else rows.likely_separators(text)
    usual = "," if isinstance(matrix, Table) and matrix.decimal == "," else None
    if len(separators) == 1:
        return _read(text, separators[0], wanted, usual)
    if wanted.form.decimal:
        return _read(text, BLANKS if wanted.form.decimal == "," else ",", wanted, usual)
    return _read_despite_commas(text, wanted, matrix, usual)


def _read_despite_commas(
    text: str, wanted: Wanted, matrix: Variable | None, usual: str | None
) -> Table:
    """Reads rows such as ``1,5``, which are two numbers or one."""

    def attempt(separator: str) -> Table | Refusal:
        try:
            return _read(text, separator, wanted, usual)
        except Refusal as refusal:
            return refusal

    split, whole = attempt(","), attempt(BLANKS)
    found = re.search(r"(?m)^(?:.*[ \t])?([+-]?\d++,\d++\S*)[ \t;|]*$", text)
    if found is None or (isinstance(whole, Refusal) and not isinstance(whole, Ambiguity)):
        if isinstance(split, Table):
            return split
        if isinstance(whole, Table):
            return whole
        raise whole if usual else split
    line = text.count("\n", 0, found.start()) + 1
    cell = f"{shown(found[1])} on line {line}"
    as_one, as_two = f"{wanted.flag('decimal')} comma", f"{wanted.flag('separator')} comma"
    doubt = Ambiguity(f"{cell} may be one number or two. Pass {as_one}, or {as_two}")
    # Nobody writes the integers 05 and -0.
    is_decimal = re.search(r",0\d|-0,", text) is not None
    if isinstance(split, Table):
        is_one_row = matrix is not None and split.value.shape == (1, matrix.value.shape[0])
        if is_one_row or split.is_headed:
            return split
        if matrix is None and not (is_decimal or (isinstance(whole, Table) and whole.is_headed)):
            warning = f"{cell} was read as two numbers; pass {as_one} if it is one"
            return replace(split, warnings=(*split.warnings, warning))
    if isinstance(whole, Refusal):
        raise whole if isinstance(split, Refusal) else doubt
    if usual or is_decimal or (isinstance(split, Refusal) and whole.value.shape[1] > 1):
        return whole
    # y is nearly always one column, so one sign of that is enough.
    is_r_style = isinstance(split, Table) and bool(split.row_names)
    if matrix is not None and (isinstance(split, Refusal) or (whole.is_headed and not is_r_style)):
        warning = f"{cell} was read as one number; pass {as_two} if it is two"
        return replace(whole, warnings=(*whole.warnings, warning))
    if isinstance(split, Refusal):
        raise Refusal(f"{split}. If {cell} is one number, pass {as_one}")
    raise doubt


def _read(text: str, separator: str, wanted: Wanted, usual: str | None) -> Table:
    layout = layouts.find(text, separator, wanted)
    limits.check_shape(wanted.name, (text.count("\n"), layout.width))
    width, last = layout.width - layout.margin, layout.first
    column: list[str] = []
    parts: list[Part] = []
    for batch in _batches(text, separator, layout, wanted):
        lines, last = np.array([row.number for row in batch]), batch[-1]
        firsts = [row.cells[layout.margin].strip() for row in batch]
        parts.append(Part(lines, len(column), 0, 1, "\n".join(firsts)))
        if width > 1:
            others = chain.from_iterable(row.cells[layout.margin + 1 :] for row in batch)
            parts.append(Part(lines, len(column), 1, width - 1, "\n".join(others)))
        column += firsts
    is_named, warning = layouts.has_row_names(layout, column, last, separator, wanted)
    if not (parts := [part for part in parts if part.left or not is_named]):
        raise Refusal(f"it has row names but no numbers, from line {layout.first.number} on")
    if is_named and len(column) > 1 and _NAMES_A_SUMMARY(column[-1]):
        raise Refusal(f"{last} sums up the other rows, and is no observation. Remove it")
    decimal, caveat = cells.decimal_mark(parts, separator, wanted, usual)
    values = cells.values(parts, (len(column), width), decimal, layout, wanted)
    names = [cell.strip() for cell in layout.header.cells[layout.margin :]] if layout.header else []
    count = width - is_named
    first, end = ([c.strip() for c in row.cells[-count:]] for row in (layout.first, last))
    is_bare = wanted.form.header is None and len(names) < count and len(column) > 1
    return Table(
        np.ascontiguousarray(values[:, 1:]) if is_named else values,
        warnings=tuple(filter(None, (warning, caveat))),
        columns=names[-count:] if len(names) >= count else [],
        row_names=column if is_named else [],
        decimal=decimal,
        first_line=layout.first.number,
        is_headed=len(names) >= width and layout.is_headed(separator),
        starts_with_count=is_bare and numbers.count_from(0, first),
        count_stands_out=count > 1 and not any(map(numbers.is_whole, rows.sample(end))),
    )


def _batches(text: str, separator: str, layout: Layout, wanted: Wanted) -> Iterator[list[Row]]:
    batch: list[Row] = []
    margin, width = layout.margin, layout.width
    for row in rows.rows(text, separator, layout.first.number - 1):
        if len(row.cells) != width or (margin and "".join(row.cells[:margin]).strip()):
            count = len(row.cells) - margin * (len(row.cells) != width)
            raise Refusal(
                f"{row} has {count} value{'s' * (count != 1)}, but other rows have "
                f"{width - margin}. Fill in what is missing, or remove the row"
                + layout.header_hint(row.number, wanted)
            )
        if len(batch) * width >= _CELLS_PER_BATCH:
            yield batch
            batch = []
        batch.append(row)
    yield batch
