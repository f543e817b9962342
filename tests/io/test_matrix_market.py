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
    [*(("real", value) for value in ("1,5", "1.5F+02", "2.2e", "2x", "1.5 3")), ("integer", "1.5")],
)
def test_a_partly_readable_entry_is_refused(tmp_path, header, field, value):
    (path := tmp_path / "A.mtx").write_text(
        f"%%MatrixMarket matrix {header.format(field)}{value}\n"
    )
    with pytest.raises(ValueError, match="line 3") as caught:
        read(path, "A", True)
    assert value in str(caught.value)


GENERAL = "%%MatrixMarket matrix coordinate real general\n2 2 4\n1 1 2\n1 2 1.5\n2 1 1.5\n2 2 3\n"
SYMMETRIC, SKEW, HERMITIAN = [[2, 1.5], [1.5, 3]], [[0, -4], [4, 0]], [[2, 1 - 5j], [1 + 5j, 3]]


def from_text(folder, text):
    (path := folder / "A.mtx").write_bytes(text if isinstance(text, bytes) else text.encode())
    value = read(path, "A", True)
    return value if isinstance(value, np.ndarray) else value.toarray()


@pytest.mark.parametrize(
    "text",
    [
        GENERAL[1:],
        "\n  " + GENERAL,
        "% a note\n" + GENERAL,
        GENERAL.upper(),
        GENERAL.replace(" ", "\u00a0"),
        GENERAL.replace("%%", "%% "),
        GENERAL.replace(" general", ""),
        GENERAL.replace(" 1.5", " +1.5"),
        GENERAL.replace("1.5", "0.15D+01"),
        GENERAL.replace("\n2 1", " % above\n\n% below\n2 1"),
        GENERAL.replace("\n", "\r"),
        GENERAL.rstrip(),
        GENERAL.rstrip() + " ",
        GENERAL.replace("general", "symmetric"),
        GENERAL.encode("utf-16-le"),
        gzip.compress(f"\ufeff{GENERAL}".encode(), mtime=0),
    ],
)
def test_as_other_programs_write_it(tmp_path, text):
    assert from_text(tmp_path, text).tolist() == SYMMETRIC


@pytest.mark.parametrize(
    ("text", "want"),
    [
        ("matrix coordinate real symmetric\n2 2 3\n1 1 2\n1 2 1.5\n2 2 3", SYMMETRIC),
        ("matrix array real symmetric\n2 2\n2\n1.5\n3", SYMMETRIC),
        ("matrix array real symmetric\n2 2\n2\n1.5\n1.5\n3", SYMMETRIC),
        ("matrix coordinate integer skew-symmetric\n2 2 1\n1 2 -4.0", SKEW),
        ("matrix coordinate real skew-symmetric\n2 2 2\n1 2 -4\n2 1 4", SKEW),
        ("matrix array real skew-symmetric\n2 2\n4", SKEW),
        ("matrix array complex hermitian\n2 2\n2 0\n1 5\n3 0", HERMITIAN),
        ("matrix coordinate complex hermitian\n2 2 3\n1 1 2 0\n1 2 1 -5\n2 2 3 0", HERMITIAN),
        ("matrix coordinate real general\n1 2 2\n1 1 1\n1 1 2", [[3, 0]]),
        ("matrix coordinate real symmetric\n1 1 0", [[0]]),
        ("vector array real general\n2\n4\n5", [[4], [5]]),
        ("vector coordinate real general\n2 1\n2 5", [[0], [5]]),
    ],
)
def test_layouts_and_symmetries(tmp_path, text, want):
    assert from_text(tmp_path, f"%%MatrixMarket {text}").tolist() == want


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("array real symmetric\n2 2\n2\n1.5\n", "truncated: its sizes call for 3, but it lists 2"),
        ("array real general\n1 1\n2\n1.5\n", "too many"),
        ("array real symmetric\n2 2\n2\n1\n7\n3\n", "does not mirror"),
        ("array real symmetric\n2 3\n", "not square"),
        ("coordinate real general\n2 2 2\n1 1 2\n", "truncated"),
        ("coordinate real general\n2 2 2\n1 1 2\n% note\n0 1 2\n", "line 5, '0 1 2', has an index"),
        ("coordinate real general\n2 2 1\n1 3 2\n", "1 to 2"),
        ("coordinate real general\n2 2 1\n1 1 nan\n", "line 3"),
        ("coordinate real general\n2 -2 1\n", "line 2"),
        ("coordinate real symmetric\n2 2 2\n1 2 4\n2 1 5\n", r"4.0 at \(1, 2\) does not mirror"),
        ("coordinate real skew-symmetric\n2 2 1\n1 1 4\n", "does not mirror"),
        ("coordinate real triangular\n1 1 0\n", "'triangular'"),
    ],
)
def test_faults_are_named(tmp_path, text, cause):
    with pytest.raises(ValueError, match=cause):
        from_text(tmp_path, f"%%MatrixMarket matrix {text}")


def test_a_lost_banner_does_not_make_a_table(tmp_path):
    with pytest.raises(ValueError, match="banner"):
        from_text(tmp_path, GENERAL.partition("\n")[2])
