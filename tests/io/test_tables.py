"""Text tables as people and programs save them."""

import bz2
import gzip
import lzma

import numpy as np
import pandas as pd
import pytest

from fastgamp.io.readers import TableForm, Wanted, files, read_problem

WANT = [[2, 1.5], [-1.5, 3], [4, 0.25]]
PLAIN = "2,1.5\n-1.5,3\n4,0.25\n"
SPACED = PLAIN.replace(",", " ")
GERMAN = PLAIN.replace(",", ";").replace(".", ",")
pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def read(tmp_path):
    def call(content, **form):
        content = content if isinstance(content, bytes) else content.encode()
        (tmp_path / "A.csv").write_bytes(content)
        return files.read(tmp_path / "A.csv", Wanted("A", form=TableForm(**form)))

    return call


@pytest.fixture
def pair(tmp_path):
    def call(A, y, **y_form):
        (tmp_path / "A.csv").write_text(A, "utf-8")
        (tmp_path / "y.csv").write_text(y, "utf-8")
        wanted = Wanted("y", form=TableForm(**y_form))
        return read_problem(tmp_path / "A.csv", tmp_path / "y.csv", y=wanted)

    return call


@pytest.mark.parametrize(
    "text",
    [
        PLAIN.rstrip(),
        "\ufeffdose,age\r\n2,1.5\r\n-1.5,3\r\n,\r\n4,0.25\r\n,\r\n",
        PLAIN.replace("\n", "\r\r\n"),
        PLAIN.replace("\n", "\r") + "\x1a",
        PLAIN.replace("\n", ",,\n"),
        PLAIN.replace("\n", ";\n"),
        PLAIN.replace(",", " , "),
        PLAIN.replace(",", ",\t"),
        ",,\n,a,b\n,2,1.5\n,-1.5,3\n,4,0.25\n",
        "dose;age\n" + GERMAN,
        "sep=;\n" + GERMAN,
        "sep=:\n" + PLAIN.replace(",", ":"),
        GERMAN.replace(";", "\t"),
        GERMAN.replace(";", " "),
        '"2","1,5"\n"-1,5","3"\n"4","0,25"\n',
        "'a','b'\n'2','1.5'\n'-1.5','3'\n'4','0.25'\n",
        "| a | b |\n|---|---|\n| 2 | 1.5 |\n| -1.5 | 3 |\n| 4 | .25 |\n",
        "   2.0000000e+00   1.5000000e+00\n  -1.5000000e+00   3.0000000e+00\n 4. +.25\n",
        "0.2D+01 1.5d0\n\u22121.5 3\n\uff14 2.5E\u22121\n",
        "# made by hand\n% twice\n2 1.5 # first\n// more\n-1.5 3\n4 0.25\n",
        "Results, final; 2024\n\na,b\nmg,years\n" + PLAIN,
        "a,b\n,years\n" + PLAIN,
        "a,b\n-,years\n" + PLAIN,
        ",group\na,b\n" + PLAIN,
        "Rows:,3\nYear,2024\n\na,b\n" + PLAIN,
        "Year,2024\na,b\n" + PLAIN,
        "2024 survey of doses\n" + SPACED,
        "Experiment 3\n\n" + SPACED,
        "Experiment 3\ndose age\n" + SPACED,
        "Doses\n" + PLAIN,
        'The 5" pipe\n"dose,\nin mg","the ""age"""\n' + PLAIN,
        "dose (mg)  age (years)\n" + SPACED,
        "x,2,1.5\ny,-1.5,3\nNA,4,0.25\n",
        '"Smith, J.",2,1.5\n"Li, K.",-1.5,3\n"Roe, R.",4,0.25\n',
        "day;a;b\n01.02.2024;2;1,5\n02.02.2024;-1,5;3\n03.02.2024;4;0,25\n",
        "time,a,b\n2024-01-01 10:00,2,1.5\n2024-01-01 11:00,-1.5,3\n2024-01-01 12:00,4,0.25\n",
        "name,2019,2020\n1_a,2,1.5\n2_a,-1.5,3\n3_a,4,0.25\n",
        ",a,b\n7,2,1.5\n7,-1.5,3\n0.5,4,0.25\n",
        ",900,902\n0,2,1.5\n1,-1.5,3\n2,4,0.25\n",
        '"","V1","V2"\n"1",2,1.5\n"2",-1.5,3\n"3",4,0.25\n',
        '"V1" "V2"\n"9" 2 1.5\n"2" -1.5 3\n"a b" 4 0.25\n',
        "V1\tV2\n9\t2\t1.5\n2\t-1.5\t3\n5\t4\t0.25\n",
        "     0     1\n0  2.0  1.50\n1 -1.5  3.00\n2  4.0  0.25\n",
    ],
)
def test_forms(read, text):
    table = read(text)
    assert table.value.tolist() == WANT and not table.warnings


@pytest.mark.parametrize("pack", [bytes, gzip.compress, bz2.compress, lzma.compress])
@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_encodings(read, encoding, mark, pack):
    for header in ("", "größe;一年\n"):
        assert read(pack((mark + header + GERMAN).encode(encoding))).value.tolist() == WANT


@pytest.mark.parametrize(
    ("header", "encoding"), [("größe…;€", "cp1252"), ("доза;год", "cp1251"), ("量;年", "shift-jis")]
)
def test_legacy_encodings(read, header, encoding):
    assert read(f"{header}\n{GERMAN}".encode(encoding)).value.tolist() == WANT


@pytest.mark.parametrize(
    ("text", "want"),
    [
        ('"1,234.5",2\n', [1234.5, 2]),
        ("1.234,5;1.000\n", [1234.5, 1000]),
        ("1\u00a0234,5 2\n", [1234.5, 2]),
        ("1'234.5;2\n", [1234.5, 2]),
        ("1,234,567\t1,000\n", [1234567, 1000]),
        ("1,234;0,125\n", [1.234, 0.125]),
        ("1,234;1234,125\n", [1.234, 1234.125]),
        ("1,234E+02;2\n", [123.4, 2]),
        ("1.234\t2\n", [1.234, 2]),
        ("TRUE,False,2.5\n", [1, 0, 2.5]),
        (" (1.0e+00+2.0e+00j)  (3.0e+00+-4.0e-01j)\n", [1 + 2j, 3 - 0.4j]),
        ("1+2i,-3i,4\n", [1 + 2j, -3j, 4]),
        ("   1.0000 + 2.0000i  -3.0000 - 4.0000i\n", [1 + 2j, -3 - 4j]),
    ],
)
def test_numbers(read, text, want):
    assert read(text).value.tolist() == [want]


@pytest.mark.parametrize("separator", [",", ";", "\t", " "])
@pytest.mark.parametrize("index", [True, False])
@pytest.mark.parametrize("named", [True, False])
def test_pandas(pair, separator, index, named):
    values = np.random.default_rng(0).standard_normal((6, 4))
    frame = pd.DataFrame(values, [5, 3, 8, 1, 0, 2], list("abcy") if named else None)
    y = frame.iloc[:, 3].rename("y" if named else None)
    texts = (part.to_csv(sep=separator, index=index) for part in (frame.iloc[:, :3], y))
    with pytest.warns() if not (named or index) else np.errstate():
        A, y = pair(*texts)
    assert np.array_equal(A, values[:, :3]) and np.array_equal(y, values[:, 3])


@pytest.mark.parametrize(
    ("text", "causes"),
    [
        ("1.5,2\n3,\n4,5\n", ["line 2", "missing"]),
        ("1,2,3\n4,,6\n", ["line 2, column 2 is empty"]),
        (",2,3\n4.5,5,6\n7,8,9\n", ["line 1, column 1 is empty"]),
        ("NA,2\n3,4\n", ["line 1", "'NA'"]),
        ("1,2\n#N/A,4\n5,6\n", ["line 2", "'#N/A'"]),
        ("1 2\n3 inf\n", ["line 2", "'inf'"]),
        ("1 2\n3 1e999\n", ["line 2", "range"]),
        ("a,b,c\n1,2,\n3,4,\n", ["line 1", "3 names"]),
        ("1,2\n3\n", ["line 2", "'3'"]),
        ("1,2,3\n4,5\n6,7,8\n", ["line 2", "'4,5'"]),
        ("1;2\n3 4\n", ["line"]),
        ("1,x\n3,4\n5,6\n", ["line 1", "'x'", "--A-header 1"]),
        ("x,2.5\n3.5,4\n5,6\n", ["line 1", "'x'"]),
        ("1,2\na,b\n3,4\n", ["line 2", "'a'"]),
        ("1.5,2\n3,1_0\n", ["line 2", "'1_0'"]),
        ("1.5,2\n3,(4)\n", ["line 2", "'(4)'"]),
        ("a,b\n5%,2\n6%,4\n", ["line 2", "'5%'"]),
        ("sex,a\nF,1\nM,2\nF,3\nM,4\n", ["'F'", "--A-row-names yes"]),
        ("1,234;5\n2,345;6\n", ["'1,234'", "line 1", "--A-decimal"]),
        ("5;1.234\n6;2.345\n", ["'1.234'", "line 1", "--A-decimal"]),
        ("1.5;2\n3;4,5\n", ["line 2", "'4,5'", "--A-decimal"]),
        ("dose,age\n2,1,5\n1,5,3\n", ["line 1", "--A-row-names"]),
        ("My data\n5 1.5 2\n3 4.5 6\n", ["line 1", "--A-row-names"]),
        ('1,2\n"3,4\n5,6\n', ["line 2", "quotation"]),
        ("n,a,b\nx,?1,2\ny,3,4\nz,5,6\n", ["line 2", "'?1'"]),
        ("a,b,c\n1,2,ok\n3,4,ok\n", ["line 2, column 3", "column of text"]),
        ("x,1,2\ny,3,4\nTotal,4,6\n", ["line 3", "sums up"]),
        ("a,b\n", ["no rows of numbers"]),
        ("# nothing\n", ["empty"]),
        ("# name: A\n# type: matrix\n 1 2\n", ["-v7"]),
    ],
)
def test_faults_are_named(read, text, causes):
    with pytest.raises(ValueError) as caught:
        read(text)
    assert all(cause in str(caught.value) for cause in causes), caught.value


@pytest.mark.parametrize(
    ("text", "form", "want"),
    [
        ("1,234;5\n", {"decimal": ","}, [[1.234, 5]]),
        ("1,234;5\n", {"decimal": "."}, [[1234, 5]]),
        ("1,5\n2,5\n", {"decimal": ","}, [[1.5], [2.5]]),
        ("1,5\n2,5\n", {"separator": ","}, [[1, 5], [2, 5]]),
        ("900,902\n1.5,2\n", {"header": 1}, [[1.5, 2]]),
        ("F,1\nF,2\n", {"row_names": True}, [[1], [2]]),
        ("id,a\n1,2.5\n2,3\n", {"row_names": False}, [[1, 2.5], [2, 3]]),
    ],
)
def test_flags_settle_doubts(read, text, form, want):
    table = read(text, **form)
    assert table.value.tolist() == want and not table.warnings


@pytest.mark.parametrize(
    ("text", "want", "flag"),
    [
        ("1,2\n3,4\n", [[1, 2], [3, 4]], "--A-decimal"),
        ("id,a\n17,2.5\n4,3\n", [[2.5], [3]], "--A-row-names"),
        ("a b\n1 2 3\n2 4 5\n", [[2, 3], [4, 5]], "--A-row-names"),
        ("".join(f"{k} 7\n" for k in range(5)), [[k, 7] for k in range(5)], "--A-row-names"),
    ],
)
def test_a_likely_reading_is_announced(read, text, want, flag):
    table = read(text)
    assert table.value.tolist() == want and flag in table.warnings[0]


@pytest.mark.parametrize(
    ("A", "y"),
    [
        (PLAIN, "1.5\n2.5\n7.5\n"),
        (PLAIN, "The response, in mm\ny\n1.5\n\n2.5\n7.5\n"),
        (PLAIN, "1.5,2.5,7.5"),
        (PLAIN, "y;1,5;2,5;7,5"),
        (PLAIN, "a,1.5\nb,2.5\nc,7.5"),
        (PLAIN, '"1,5"\n"2,5"\n"7,5"'),
        (GERMAN, "1,5\n2,5\n7,5"),
        (GERMAN, "y\n1,500\n2,500\n7,500"),
    ],
)
def test_y_as_a_row_or_a_column(pair, A, y):
    assert pair(A, y)[1].tolist() == [1.5, 2.5, 7.5]


def test_commas_in_y(pair):
    for text in ("1,5\n2,5\n7,5", "1,234\n2,345\n7,000", "y\n1,5\n2,5\n3,5"):
        with pytest.raises(ValueError, match=r"'1,\d+' .*line \d.*--y-decimal"):
            pair(PLAIN, text)
    with pytest.warns(UserWarning, match="one number"):
        assert pair(PLAIN, "1,5\n2\n7,5")[1].tolist() == [1.5, 2, 7.5]
    assert pair(PLAIN, "1,05\n2,5\n7,5")[1].tolist() == [1.05, 2.5, 7.5]
    assert pair(PLAIN, "1,5\n2,5\n7,5", separator=",")[1].shape == (3, 2)
    assert pair(GERMAN, "u,v\n1,5\n2,5\n7,5")[1].shape == (3, 2)
    assert pair("1 2\n3 4\n", "1,5")[1].tolist() == [1, 5]


def test_a_first_row_that_counts_is_settled_by_the_other_file(pair):
    assert pair("0 1\n2 3\n", "5\n6\n")[0].tolist() == [[0, 1], [2, 3]]
    assert pair("1 1\n2 3\n", "0\n6\n")[1].tolist() == [0, 6]
    with pytest.warns(UserWarning, match="--A-header 0"):
        assert pair("0 1\n2 3\n4 5\n", "5\n6\n")[0].tolist() == [[2, 3], [4, 5]]
    with pytest.raises(ValueError, match="headers or data"):
        pair("0 1\n2 3\n", "0\n6\n")


def test_rows_that_do_not_match(pair):
    with pytest.raises(ValueError, match=r"\(4, 2\).*line 1.*--A-header"):
        pair("900,902\n" + PLAIN, "1\n2\n3\n")
    with pytest.raises(ValueError, match="different orders: 'a' meets 'b'"):
        pair("a,1,2\nb,3,4\n", "b,1.5\na,2\n")


def test_a_wide_table_below_many_titles(read):
    values = np.arange(24_000).reshape(12, -1) / 4
    lines = ["!note"] * 30 + ["\t".join(map(str, row)) for row in values]
    assert np.array_equal(read("\n".join(lines)).value, values)


def test_a_long_table_is_checked_to_its_end(read):
    values = np.random.default_rng(0).standard_normal((20_000, 3))
    lines = [f"r{k};{a!r};{b!r};{c!r}" for k, (a, b, c) in enumerate(values.tolist())]
    assert np.array_equal(read("\n".join(lines).replace(".", ",")).value, values)
    lines[15_000] = "r;1;oops;3"
    with pytest.raises(ValueError, match="line 15001, column 3, 'oops'"):
        read("\n".join(lines))
