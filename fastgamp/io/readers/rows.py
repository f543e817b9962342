"""Splits the text of a table into rows of cells, and finds the separator."""

import csv
import re
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

from fastgamp.io.readers import text as texts
from fastgamp.io.readers.numbers import SPREADSHEET_ERROR, are_values, is_name, is_number, is_value
from fastgamp.io.readers.variable import Refusal, shown

BLANKS = " "
# The layout is judged from this many rows and columns. All of them are checked afterwards.
SAMPLE = 40
# A header's cell may have line breaks. An open quotation mark must not swallow the table.
_MAX_LINES_IN_ROW = 50
_COMMENT = re.compile(rf"(?m)^[ \t]*+(?:(?!{SPREADSHEET_ERROR})#|%(?![,;\t|])|//|```).*")
_LAST_COMMENT = re.compile(r"#(?<=\d[ \t]#) .*")
_DECLARED = re.compile(r'\s*+"?sep=(.)"?[,;\t ]*$', re.IGNORECASE | re.MULTILINE)
_WORD = re.compile(r'"((?:[^"]|"")*+)"(?!\S)|(\S+)')
_SPACED_COMPLEX = re.compile(r" ([+-]) +(?=[\d.]++(?:[eE][+-]?\d++)?(?:im|i|j)\b)")
_SPACED_THOUSANDS = re.compile(r"[\u00a0\u202f\u2009](?<=\d.)(?=\d{3}(?!\d))")


class Row(NamedTuple):
    number: int
    line: str
    # Empty cells at the end are left out.
    cells: list[str]

    def __str__(self) -> str:
        return f"line {self.number}, {shown(self.line)},"


def without_comments(text: str) -> str:
    """Their lines are left blank, so that the others keep their numbers."""
    if any(mark in text for mark in "#%/`"):
        text = _LAST_COMMENT.sub("", _COMMENT.sub("", text))
    return text


def declared_separator(text: str) -> tuple[str | None, str]:
    """The separator that a line such as ``sep=;`` gives to Excel, and the text without it."""
    if match := _DECLARED.match(text):
        return match[1], "\n" * match[0].count("\n") + text[match.end() :]
    return None, text


def rows(text: str, separator: str, skip: int = 0) -> Iterator[Row]:
    """The rows that are not empty, after `skip` lines."""
    lines = texts.lines(text)
    for number, line in lines:
        if number <= skip:
            continue
        if '"' in line and line.count('"') % 2 and _is_open(line, separator):
            for _, more in islice(lines, _MAX_LINES_IN_ROW):
                line = f"{line} {more}"
                if more.count('"') % 2:
                    break
            else:
                raise Refusal(f"line {number}, {shown(line)}, opens a quotation that never ends")
        if cells := split(line, separator):
            yield Row(number, line, cells)


def split(line: str, separator: str) -> list[str]:
    if separator in ", ":
        line = line.rstrip(";| \t")
    if line.startswith("'") and '"' not in line and not line.count("'") % 2:
        line = line.replace("'", '"')
    if separator == BLANKS:
        cells = _words(line)
    elif '"' in line:
        try:
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        except csv.Error:
            cells = [line]
    else:
        cells = line.split(separator)
    while cells and not cells[-1].strip():
        cells.pop()
    return cells


def sample(cells: list[str]) -> list[str]:
    return [cell.strip() for cell in cells[:SAMPLE]]


def last_lines(text: str) -> list[str]:
    """The end of a table is a fair sample, since titles and headers are at its top."""
    end = len(text.rstrip(' \t\n,;|"'))
    end = found if (found := text.find("\n", end)) >= 0 else len(text)
    lines: list[str] = []
    for _ in range(SAMPLE**2):
        if end <= 0 or len(lines) == SAMPLE:
            break
        start = text.rfind("\n", 0, end) + 1
        lines += [line for line in texts.blocks(text[start:end]) if line.strip(' \t,;|"')]
        end = start - 1
    return lines[::-1]


def likely_separators(text: str) -> list[str]:
    """The one that makes numbers of most rows, or both comma and blanks if they do as well."""
    lines = last_lines(text)
    # In a short table, words in the first half may be a title, which proves nothing.
    lines = [line for k, line in enumerate(lines) if k >= len(lines) // 2 or are_values(line)]
    scores = {
        separator: sum(k for k, line in enumerate(lines, 1) if _fits(line, separator))
        for separator in "\t;|, "
        if separator == BLANKS or separator in text
    }
    best = [separator for separator, score in scores.items() if score == max(scores.values())]
    return best if best[0] == "," else best[:1]


def _fits(line: str, separator: str) -> bool:
    cells = sample(split(line, separator))
    filled = [cell for cell in cells if cell]
    if separator not in ", " and len(filled if separator == "\t" else cells) < 2:
        return False
    values = filled[1:] if filled and is_name(filled[0]) else filled
    return any(map(is_number, values)) and all(map(is_value, values))


def _is_open(line: str, separator: str) -> bool:
    """Whether the last quotation mark starts a cell, unlike that of 5" pipe."""
    before = line.replace('""', "").rpartition('"')[0]
    return not before.strip() or before.endswith(separator)


def _words(line: str) -> list[str]:
    if not line.isascii():
        line = _SPACED_THOUSANDS.sub("'", line)
    if "i" in line or "j" in line:
        line = _SPACED_COMPLEX.sub(r"\1", line)
    if '"' in line:
        return [quoted or bare for quoted, bare in _WORD.findall(line)]
    return line.split() if line.strip(" \t,") else []
