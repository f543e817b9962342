"""Matrix Market text as editors and other programs write it."""

import bz2
import gzip

import numpy as np
import pytest

from fastgamp.cli.readers import read

TEXT = "%%MatrixMarket matrix coordinate real general\n% é\n\n2 2 2\n1 1 -1.5E2\n\n 2\t2  .25 \n"


@pytest.mark.parametrize(
    ("suffix", "content"),
    [
        ("", TEXT.encode()),
        ("", TEXT.replace("\n", "\r\n").encode("cp1252")),
        *(("", f"\ufeff{TEXT}".encode(name)) for name in ("utf-8", "utf-16-le", "utf-16-be")),
        (".gz", gzip.compress(TEXT.encode(), mtime=0)),
        (".bz2", bz2.compress(TEXT.encode())),
    ],
    ids=["plain", "windows", "utf-8", "utf-16-le", "utf-16-be", "gz", "bz2"],
)
def test_encodings(tmp_path, suffix, content):
    (path := tmp_path / f"A.mtx{suffix}").write_bytes(content)
    assert np.array_equal(read(path, "A", True).toarray(), [[-150, 0], [0, 0.25]])


@pytest.mark.parametrize(
    ("field", "value", "want"),
    [("pattern", "", 1), ("integer", "-3", -3), ("complex", "1 2.", 1 + 2j)],
)
def test_fields(tmp_path, field, value, want):
    text = f"%%MatrixMarket matrix coordinate {field} symmetric\n2 2 1\n2 1 {value}\n"
    (path := tmp_path / "A.mtx").write_text(text)
    assert np.array_equal(read(path, "A", True).toarray(), [[0, want], [want, 0]])


@pytest.mark.parametrize(
    "header", ["array {} general\n1 1\n", "coordinate {} general\n1 1 1\n1 1 "]
)
@pytest.mark.parametrize(
    ("field", "value"),
    [*(("real", value) for value in ("1,5", "1.5D+02", "2.2e", "2x", "1.5 3")), ("integer", "1.5")],
)
def test_a_partly_readable_entry_is_refused(tmp_path, header, field, value):
    (path := tmp_path / "A.mtx").write_text(
        f"%%MatrixMarket matrix {header.format(field)}{value}\n"
    )
    with pytest.raises(ValueError, match="line 3") as caught:
        read(path, "A", True)
    assert value in str(caught.value)
