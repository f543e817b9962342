"""Turns the cells of a table into an array, under one decimal mark."""

import re
from typing import NamedTuple

import numpy as np

from fastgamp._runtime.arrays import Array
from fastgamp.io.readers import limits, numbers
from fastgamp.io.readers.layout import Layout
from fastgamp.io.readers.variable import Ambiguity, Refusal, Wanted, shown


class Part(NamedTuple):
    """A rectangle of cells, one to a line of `text`, which takes far less room than a list."""

    lines: Array
    top: int
    left: int
    width: int
    text: str

    def cell(self, index: int) -> str:
        return self.text.split("\n")[index].strip()

    def place(self, index: int) -> str:
        return (
            f"line {self.lines[index // self.width]}, column {self.left + index % self.width + 1}"
        )


def decimal_mark(
    parts: list[Part], separator: str, wanted: Wanted, usual: str | None
) -> tuple[str, str]:
    """The mark, and a warning if it is only likely. `usual` is that of the other file."""
    if wanted.form.decimal:
        return wanted.form.decimal, ""
    has_commas = any("," in part.text for part in parts)
    if not has_commas and separator != ";" and not usual:
        return ".", ""
    for part in parts:
        for mark in ".,":
            if numbers.shows_decimal(part.text, mark):
                return mark, ""
    mark = "," if has_commas else "."
    if (part_with_mark := next((part for part in parts if mark in part.text), None)) is None:
        return ".", ""
    index = part_with_mark.text.count("\n", 0, part_with_mark.text.find(mark))
    cell = part_with_mark.cell(index)
    if has_commas and (usual or not numbers.is_number(cell)):
        return ",", ""
    doubt = (
        f"{shown(cell)} in {part_with_mark.place(index)} may have a decimal mark or a thousands "
        f"mark. Pass {wanted.flag('decimal')} point or comma"
    )
    # Semicolons go with decimal commas, and then 1.234 beside 567 is likely a whole number.
    if has_commas or any(re.search(r"(?m)^ *-?[1-9]\d{0,2} *$", part.text) for part in parts):
        raise Ambiguity(doubt)
    return ".", f"{doubt}; it was read as a decimal mark"


def values(
    parts: list[Part], shape: tuple[int, int], decimal: str, layout: Layout, wanted: Wanted
) -> Array:
    limits.check_size(wanted.name, 16 * shape[0] * shape[1])
    array = np.zeros(shape)
    for part in parts:
        try:
            parsed = numbers.parse(part.text, decimal).reshape(-1, part.width)
        except numbers.BadCell as bad:
            raise Refusal(_fault(part, bad.index, decimal, layout, wanted)) from None
        array = array.astype(np.result_type(array, parsed), copy=False)
        array[part.top : part.top + len(parsed), part.left : part.left + part.width] = parsed
    return array


def _fault(part: Part, index: int, decimal: str, layout: Layout, wanted: Wanted) -> str:
    cell, place = part.cell(index), part.place(index)
    hint = layout.header_hint(part.lines[index // part.width], wanted)
    if numbers.is_missing(cell):
        held = f"is {shown(cell)}" if cell else "is empty"
        return f"{place} {held}: a value is missing or not finite. Fill it in{hint}"
    if numbers.is_number(cell):
        if ("," if decimal == "." else ".") not in cell:
            return f"{place}, {shown(cell)}, is beyond the range of a finite number"
        return (
            f"{place}, {shown(cell)}, does not suit the decimal mark {decimal!r}. Use one mark "
            f"throughout, and name it with {wanted.flag('decimal')}"
        )
    if part.left == 0 < layout.width - layout.margin - 1:
        hint += f". If that column holds names, pass {wanted.flag('row-names')} yes"
    elif all(map(numbers.is_name, part.text.split("\n")[index % part.width :: part.width])):
        return (
            f"{place}, {shown(cell)}, starts a column of text. Remove the column or code it as "
            "numbers; only the first column may hold names"
        )
    return f"{place}, {shown(cell)}, is not a number. Write it as in -1{decimal}5e3{hint}"
