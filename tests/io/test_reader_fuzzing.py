"""Generated files are read back exactly, and damaged ones are read or refused, never fatal.

``FASTGAMP_LONG=1`` runs fifty times as many.
"""

import bz2
import gzip
import lzma
import os
import warnings
from io import BytesIO

import numpy as np
import pytest
from scipy import io, sparse

from fastgamp._runtime.arrays import densely
from fastgamp.io.readers import Wanted, files, read_problem, streams, text
from mat_writers import mat4, mat5, save_v73

ROUNDS = 50 if os.environ.get("FASTGAMP_LONG") == "1" else 1
ENCODINGS = (
    "utf-8",
    "utf-8-sig",
    "utf-16",
    "utf-16-le",
    "utf-16-be",
    "utf-32",
    "utf-32-be",
    "cp1252",
)
PACKERS = bytes, bytes, bytes, gzip.compress, bz2.compress, lambda b: lzma.compress(b, preset=0)


def pick(rng, *choices):
    return choices[rng.integers(len(choices))]


def matrix(rng, shape=None):
    values = rng.standard_normal(
        rng.integers(1, 8, 2) if shape is None else shape
    ) * 10.0 ** rng.integers(-3, 5)
    values = values.round(pick(rng, 0, 1, 2, 3, 12)) + 0.0
    return values * (rng.random(values.shape) < pick(rng, 1, 1, 0.5)) + 0.0


def saved(rng, lines):
    end = pick(rng, "\n", "\r\n", "\r")
    content = end.join(lines) + pick(rng, "", end, 3 * end, " ")
    return pick(rng, *PACKERS)(content.encode(pick(rng, *ENCODINGS)))


def table(rng, values, separator, decimal):
    spell = pick(
        rng, repr, lambda v: repr(v).removesuffix(".0"), "{:.17e}".format, "{:+.17E}".format
    )
    rows = [[spell(v).replace(".", decimal) for v in row] for row in values.tolist()]
    header = pick(rng, None, [f"größe{k}" for k in range(values.shape[1])])
    if names := pick(rng, None, None, "text", header and "index", header and "short"):
        rows = [[f"s{k}" if names == "text" else str(k + 1), *row] for k, row in enumerate(rows)]
        header = header and {"text": ["name"], "index": [""], "short": []}[names] + header
    rows = [header, *rows] if header else rows
    if rng.random() < 0.2 or decimal == separator:
        rows = [[f'"{cell}"' for cell in row] for row in rows]
    gap = pick(rng, "", "", " ")
    lines = [(separator + gap).join(row) + pick(rng, "", "", separator) for row in rows]
    if rng.random() < 0.3:
        lines.insert(
            rng.integers(2, len(lines) + 2), pick(rng, "", " ", 2 * separator, "# a, note")
        )
    title = pick(rng, [], [], ["Trial 7, 2024", ""], ["# made 1;2"], ["Source: lab", "Rows: 9", ""])
    return saved(rng, title + lines)


def market(rng):
    """The content, and the matrix that it stands for."""
    symmetry = pick(rng, "general", "symmetric", "skew-symmetric", "hermitian")
    values = matrix(rng, None if symmetry == "general" else (4, 4))
    values = values + 1j * matrix(rng, values.shape) if rng.random() < 0.3 else values
    if symmetry != "general":
        twin = {"symmetric": values, "skew-symmetric": -values, "hermitian": values.conj()}
        values = values + twin[symmetry].T
    stored = pick(rng, np.array, sparse.coo_array)(values)
    io.mmwrite(file := BytesIO(), stored, symmetry=symmetry, precision=18)
    banner, *lines = file.getvalue().decode().splitlines()
    exponent, blank = pick(rng, *"eEdD"), pick(rng, " ", "\t", "   ", " +")
    lines = [x.replace("e", exponent).replace(" ", blank).replace("+-", "-") for x in lines]
    lines.insert(rng.integers(len(lines) + 1), pick(rng, "", "% é", "  "))
    return saved(rng, [pick(rng, banner, banner[1:], f" {banner}", banner.upper()), *lines]), values


def binary(rng, form):
    values, file = matrix(rng), BytesIO()
    values = values * pick(rng, 1, 1, 1 + 2j)
    stored, order = pick(rng, np.array, sparse.csc_array)(values), pick(rng, *"<>")
    if form == "npy":
        np.save(file, pick(rng, values, np.asfortranarray(values)))
    elif form == "npz" and sparse.issparse(stored):
        sparse.save_npz(file, stored.asformat(pick(rng, "csr", "csc", "coo", "bsr", "dia")))
    elif form == "npz":
        pick(rng, np.savez, np.savez_compressed)(file, note="text", A=values)
    elif rng.random() < 0.5:
        others = {"note": "text"} | ({} if form == "v4" else {"s": {"field": [1, 2]}})
        options = {"format": "4"} if form == "v4" else {"do_compression": form == "v7"}
        io.savemat(file, others | {"A": stored}, **options)
    elif form == "v4":
        file.write(mat4({"b": np.ones((1, 2)), "A": stored}, order))
    else:
        file.write(mat5({"t": "table", "A": stored, "": np.ones((1, 3))}, order, form == "v7"))
    return file.getvalue(), values


def sample(rng, form, path):
    if form == "table":
        values = matrix(rng, rng.integers(2, 8, 2))
        return table(rng, values, pick(rng, *",;\t| "), "."), values
    if form == "v7.3":
        save_v73(path, {"A": pick(rng, np.array, sparse.csc_array)(values := matrix(rng))})
        return path.read_bytes(), values
    return market(rng) if form == "market" else binary(rng, form)


def damaged(rng, content):
    content, place = bytearray(content), int(rng.integers(len(content)))
    if (kind := rng.integers(5)) == 0:
        del content[place:]
    elif kind == 1:
        del content[place : place + rng.integers(1, 9)]
    elif kind == 2:
        content[place:place] = pick(rng, b'"', b",", b"\n", b"\0", b"-", b"9" * 20, b"e", b" ")
    elif kind == 3:
        place -= place % 4
        content[place : place + 4] = pick(rng, b"\xff" * 4, b"\xff\xff\xff\x7f", bytes(4))
    else:
        for place in rng.integers(len(content), size=rng.integers(1, 5)):
            content[place] = rng.integers(256)
    return bytes(content)


def test_generated_tables_are_read_back_or_called_ambiguous(tmp_path):
    count, paths, doubts = 400 * ROUNDS, (tmp_path / "A.csv", tmp_path / "y.csv"), 0
    for seed in range(count):
        rng = np.random.default_rng(seed)
        A = matrix(rng, rng.integers(2, 9, 2))
        y = matrix(rng, (len(A), 1))
        form = pick(rng, *",;\t| "), pick(rng, *".,")
        paths[0].write_bytes(table(rng, A, *form))
        paths[1].write_bytes(table(rng, pick(rng, y, y, y.T), *form))
        with warnings.catch_warnings(action="ignore"):
            try:
                got = read_problem(*paths)
            except ValueError as error:
                assert " may " in str(error) and "Pass --" in str(error), (seed, error)
                doubts += 1
                continue
        assert np.array_equal(got[0], A) and np.array_equal(got[1], y.ravel()), seed
    print(f"{count} pairs of tables, {doubts} ambiguous")
    assert doubts < 0.03 * count


@pytest.mark.parametrize("form", ["table", "market", "v4", "v6", "v7", "v7.3", "npy", "npz"])
def test_damage_is_never_fatal(tmp_path, form):
    # Each v7.3 file takes a process.
    count, copies = (1 + ROUNDS // 3, 3) if form == "v7.3" else (20 * ROUNDS, 20)
    path, refused = tmp_path / "A", 0
    for seed in range(count):
        rng = np.random.default_rng(seed)
        content, values = sample(rng, form, path)
        path.write_bytes(content)
        if form != "table":
            assert np.array_equal(densely(files.read(path, Wanted("A")).value), values), seed
        # Checksums and wide encodings catch most damage before the parser sees it.
        if form in ("table", "market") and seed % 4:
            with streams.opened(path) as file:
                content = text.read(file).encode()
        for _ in range(copies):
            path.write_bytes(damaged(rng, content))
            try:
                value = files.read(path, Wanted("A", "A")).value
            except ValueError as error:
                # A reader of ours must know what is wrong, and not merely stumble.
                stumbles = AttributeError, IndexError, KeyError, StopIteration, TypeError
                assert form[:2] == "np" or not isinstance(error.__cause__, stumbles), (seed, error)
                assert str(path) in str(error)
                refused += 1
                continue
            # Converting follows every index. A zip archive has checksums, so it cannot differ.
            if np.prod(value.shape, dtype=float) < 1e6:
                value = np.array(densely(value))
            assert form != "npz" or np.array_equal(value, values), seed
    print(f"{form}: {count} files, {count * copies} damaged copies, {refused} refused")
    assert refused or form == "v7.3"
