"""Matrix Market. SciPy's reader drops what it cannot parse, and can crash, so it is not used."""

import re
import warnings
from contextlib import suppress
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from fastgamp._runtime.arrays import Array
from fastgamp.io.readers import limits
from fastgamp.io.readers import text as texts
from fastgamp.io.readers.variable import Refusal, shown

_BANNER = re.compile(
    r"(?:\s*+[%#].*\n)*?\s*+%*+[ \t]*+matrix[ _-]?market:?[^\S\n]*+(?=matrix|vector)(.*)",
    re.IGNORECASE,
)
_SIZES = re.compile(r"(?m)^[ \t]*+([^%#\s][^%#\n]*).*")
_LAYOUTS = {"coordinate": "coordinate", "sparse": "coordinate", "array": "array", "dense": "array"}
_VALUES_IN_ENTRY = {"pattern": 0, "complex": 2} | dict.fromkeys(
    ("real", "double", "float", "integer", "unsigned-integer"), 1
)
_MIRRORS: dict[str, Any] = {
    "general": None,
    "symmetric": np.positive,
    "skew-symmetric": np.negative,
    "hermitian": np.conjugate,
}
# Two triangles that were computed apart, in single precision, agree to about this share.
_ROUNDING = 1e-6


class _Header(NamedTuple):
    layout: str
    field: str
    symmetry: str
    shape: tuple[int, int]
    entries: int
    # The number of indices in an entry, and where in the text the entries start.
    indices: int
    start: int


def has_banner(text: str) -> bool:
    return bool(_BANNER.match(text)) or text.lstrip()[:14].lower() == "%%matrixmarket"


def read(text: str, name: str) -> Any:
    header = _header(text, name)
    entries = _entries(text, header)
    numbers = entries[:, header.indices :]
    if header.field == "complex":
        values: Array = numbers[:, 0] + 1j * numbers[:, 1]
    else:
        values = np.ones(len(entries)) if header.field == "pattern" else numbers[:, 0].copy()
    if header.field.endswith("integer"):
        _require(values == np.rint(values), text, header, "is not an integer, as line 1 declares")
    if header.layout == "array":
        return _dense(values, header)
    _check_count(len(values), header.entries)
    places = np.ones((2, len(values)), np.int64)
    for axis, size in enumerate(header.shape[: header.indices]):
        index = entries[:, axis]
        fault = f"has an index that is not one of 1 to {size:,}"
        _require((index >= 1) & (index <= size) & (index == np.rint(index)), text, header, fault)
        places[axis] = index
    return _sparse(values, places[0] - 1, places[1] - 1, header)


def _header(text: str, name: str) -> _Header:
    example = "'%%MatrixMarket matrix coordinate real general'"
    if not (banner := _BANNER.match(text)):
        first = shown(text.lstrip()[:80].partition("\n")[0])
        raise Refusal(f"it starts with {first}, not with a banner such as {example}")
    words = re.sub(r"skew[ _-]?symmetric", "skew-symmetric", banner[1].lower()).split()
    kind, layout, field, symmetry = [*words, *["", "", "real", "general"][len(words) :]][:4]
    for word, known in ((layout, _LAYOUTS), (field, _VALUES_IN_ENTRY), (symmetry, _MIRRORS)):
        if word not in known:
            raise Refusal(f"its banner has {shown(word)} in place of one of {', '.join(known)}")
    layout = _LAYOUTS[layout]
    if (layout, field) == ("array", "pattern"):
        raise Refusal("its banner declares a pattern, which needs the coordinate layout")
    if not (line := _SIZES.search(text, banner.end())):
        raise Refusal("it is truncated: no line of sizes follows the banner")
    words, is_sparse = line[1].split(), layout == "coordinate"
    axes = len(words) - is_sparse
    are_counts = all(re.fullmatch(r"\+?[0-9]{1,30}(\.0*)?", word) for word in words)
    if not are_counts or axes not in ((1, 2) if kind == "vector" or not is_sparse else (2,)):
        number, needed = text.count("\n", 0, line.start()) + 1, " and entries" * is_sparse
        raise Refusal(
            f"line {number}, {shown(line[0])}, should give the rows, columns{needed}: "
            "the file is truncated or damaged"
        )
    sizes = [int(word.partition(".")[0]) for word in words]
    m, n = sizes[0], sizes[1] if axes == 2 else 1
    limits.check_shape(name, (m, n))
    count = sizes[-1] if is_sparse else m * n
    limits.check_size(name, (16 if is_sparse else 8) * count)
    if symmetry != "general" and m != n:
        raise Refusal(f"it is declared {symmetry}, but its size {m} x {n} is not square")
    return _Header(layout, field, symmetry, (m, n), count, axes * is_sparse, line.end() + 1)


def _entries(text: str, header: _Header) -> Array:
    """A row of numbers for each entry."""
    width = header.indices + _VALUES_IN_ENTRY[header.field]
    parsed, number = [np.empty((0, width))], text.count("\n", 0, header.start) + 1
    for block in texts.blocks(text, header.start):
        if (entries := _parsed(block, width)) is None:
            lines = enumerate(block.split("\n"), number)
            number, line = next(pair for pair in lines if _parsed(pair[1], width) is None)
            is_last = number == text.count("\n") + 1
            raise Refusal(
                f"line {number}, {shown(line)}, is not one finite {header.field} entry in "
                f"{header.layout} form; "
                + ("the file may be truncated" if is_last else "write reals as in -1.5e3")
            )
        parsed.append(entries)
        number += block.count("\n") + 1
    return np.concatenate(parsed)


def _parsed(block: str, width: int) -> Array | None:
    lines = block.replace("D", "e").replace("d", "e").replace("#", "%").split("\n")
    with suppress(ValueError), warnings.catch_warnings(action="ignore", category=UserWarning):
        entries = np.loadtxt(lines, comments="%", ndmin=2)
        if not entries.size or (entries.shape[1] == width and np.isfinite(entries).all()):
            return entries.reshape(-1, width)
    return None


def _require(valid: Array, text: str, header: _Header, fault: str) -> None:
    if not valid.all():
        before = text.count("\n", 0, header.start)
        lines = (p for p in texts.lines(text) if p[0] > before and p[1].lstrip()[0] not in "%#")
        number, line = next(islice(lines, int(valid.argmin()), None))
        raise Refusal(f"line {number}, {shown(line)}, {fault}")


def _check_count(found: int, declared: int) -> None:
    if found != declared:
        fault = "is truncated" if found < declared else "has too many entries"
        raise Refusal(f"it {fault}: its sizes call for {declared:,}, but it lists {found:,}")


def _dense(values: Array, header: _Header) -> Array:
    (m, n), mirror = header.shape, _MIRRORS[header.symmetry]
    if mirror is None or len(values) == m * n:
        _check_count(len(values), m * n)
        matrix = np.ascontiguousarray(values.reshape(n, m).T)
    else:
        # A skew-symmetric matrix leaves out its diagonal.
        gap = int(header.symmetry == "skew-symmetric")
        _check_count(len(values), (n - gap) * (n - gap + 1) // 2)
        matrix = np.zeros((n, n), values.dtype)
        matrix.T[~np.tri(n, k=gap - 1, dtype=bool)] = values
        matrix += mirror(np.tril(matrix, -1).T)
    if mirror is not None:
        _check_mirrored(matrix, mirror(matrix.T), np.arange(n)[:, None], np.arange(n), header)
    return matrix


def _sparse(values: Array, rows: Array, columns: Array, header: _Header) -> Any:
    from scipy import sparse

    if (mirror := _MIRRORS[header.symmetry]) is None:
        return sparse.coo_array((values, (rows, columns)), header.shape)
    # Either triangle may be listed, or both: an entry is mirrored unless its twin is there too.
    lone = rows != columns
    if (rows < columns).any() and (rows > columns).any():
        listed = sparse.csr_array((np.ones(len(rows)), (rows, columns)), header.shape)
        lone = listed[columns, rows] == 0
    if not lone.all():
        summed = sparse.csr_array((values, (rows, columns)), header.shape)
        i, j = rows[~lone], columns[~lone]
        _check_mirrored(summed[i, j], mirror(summed[j, i]), i, j, header)
    places = np.r_[rows, columns[lone]], np.r_[columns, rows[lone]]
    return sparse.coo_array((np.r_[values, mirror(values[lone])], places), header.shape)


def _check_mirrored(own: Array, twin: Array, rows: Array, columns: Array, header: _Header) -> None:
    differs = abs(own - twin) > _ROUNDING * np.maximum(abs(own), abs(twin))
    if differs.any():
        i, j, value = (np.broadcast_to(x, own.shape)[differs][0] for x in (rows, columns, own))
        raise Refusal(
            f"it is declared {header.symmetry}, but the entry {value} at ({i + 1}, {j + 1}) does "
            f"not mirror that at ({j + 1}, {i + 1}). Correct it, or declare the matrix general"
        )
