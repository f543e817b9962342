"""Matrix Market text, decoded and checked before SciPy parses it."""

import bz2
import codecs
import gzip
import re
from io import BytesIO
from pathlib import Path
from typing import Any

from fastgamp._memory import check_declared_size

_INTEGER = rb"[+-]?\d+"
_REAL = rb"[+-]?(?:(?:\d+(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?|inf(?:inity)?|nan)"
_VALUES = {
    "pattern": [],
    "integer": [_INTEGER],
    "unsigned-integer": [_INTEGER],
    "complex": [_REAL, _REAL],
}
_MARKS = {
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_OPENERS: dict[str, Any] = {".gz": gzip.open, ".bz2": bz2.open}


def _marked_encoding(head: bytes) -> str | None:
    return next((name for mark, name in _MARKS.items() if head.startswith(mark)), None)


def has_banner(head: bytes) -> bool:
    text = head.decode(_marked_encoding(head) or "ascii", errors="replace")
    return text.lower().startswith("%%matrixmarket")


def read(path: Path, name: str) -> Any:
    from scipy import io

    with open(path, "rb") as file:
        encoding = _marked_encoding(file.read(3))
    decoded = path.read_text(encoding).encode() if encoding else None

    def source() -> Path | BytesIO:
        return path if decoded is None else BytesIO(decoded)

    rows, columns, entries, layout, field = io.mminfo(source())[:5]
    check_declared_size(name, 8 * rows * columns if layout == "array" else 16 * entries)
    with _OPENERS.get(path.suffix, open)(path, "rb") if decoded is None else source() as lines:
        _check_entries(lines, layout, field)
    return io.mmread(source())


def _check_entries(lines: Any, layout: str, field: str) -> None:
    """SciPy drops the rest of a line that it cannot parse: it reads 1,5 as 1 and 2D+03 as 2."""
    numbers = [_INTEGER] * (0 if layout == "array" else 2) + _VALUES.get(field, [_REAL])
    entry = re.compile(rb"\s*(?:" + rb"\s+".join(numbers) + rb"\s*)?", re.IGNORECASE).fullmatch
    numbered = enumerate(lines, 1)
    for _, line in numbered:
        if line.strip() and not line.lstrip().startswith(b"%"):
            break  # This line holds the sizes.
    for number, line in numbered:
        if not entry(line):
            shown = line.strip()[:60].decode(errors="replace")
            raise ValueError(
                f"line {number}, {shown!r}, is not one {field} entry in {layout} form; "
                "write reals as in -1.5e3"
            )
