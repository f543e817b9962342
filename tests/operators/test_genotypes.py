"""PLINK files, missing calls and blocks of columns, against bed-reader and NumPy."""

import shutil

import bed_reader
import dask.array as da
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import fastgamp as fg
from fastgamp.cli import main
from fastgamp.operators import hstack, plink, standardized
from problems import assert_acts_as, error, genotypes, linked, standard


def with_missing(G, share=0.05, code=-127):
    return np.where(np.random.default_rng(0).random(G.shape) < share, G.dtype.type(code), G)


def filled(G, code=-127):
    is_known = (G != code) & ~np.isnan(G)
    means = np.where(is_known, G, 0).sum(0, float) / np.maximum(is_known.sum(0), 1)
    return standard(np.where(is_known, G, means))


def assert_panel(operator, A, within):
    for index in (np.arange(A.shape[1]), np.arange(0, A.shape[1], 2)):
        values, scale, offset = operator.panel(index)
        values = values.toarray() if sparse.issparse(values) else values
        np.testing.assert_allclose(values.T * scale + offset, A[:, index], atol=within)


@given(st.integers(1, 70), st.integers(1, 40), st.sampled_from([0.0, 0.1, 0.9]))
def test_plink_against_bed_reader(tmp_path_factory, m, n, share):
    path, G = tmp_path_factory.mktemp("bed") / "a.b.bed", with_missing(genotypes(m, n, m), share)
    bed_reader.to_bed(path, G)
    X, A = plink(path.with_suffix("")), filled(bed_reader.open_bed(path).read(dtype=float))
    assert_acts_as(X, A)
    assert_panel(X, A, 0.004 * X.scale.max() + 1e-12)
    assert X.variants.id.tolist() == bed_reader.open_bed(path).sid.tolist()


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    path, G = tmp_path_factory.mktemp("study") / "study.bed", with_missing(linked(302, 200), 0.02)
    y = 3 + 0.6 * filled(G)[:, 90] + np.random.default_rng(0).standard_normal(302)
    bed_reader.to_bed(path, G, {"pheno": y.astype(str)})
    return path, G, y


@pytest.fixture
def copy(study, tmp_path):
    return shutil.copytree(study[0].parent, tmp_path / "copy") / "study.bed"


def lines(keep):
    return lambda data: b"".join(keep(data.splitlines(keepends=True)))


@pytest.mark.parametrize(
    ("suffix", "damage", "message"),
    [
        (".bed", lambda data: data[:-1], "truncated"),
        (".bed", lambda data: data[:2], "truncated"),
        (".bed", lambda data: data + b"\0", "do not belong together"),
        (".bed", lambda data: b"chr1\t5\t9\n", "no PLINK 1"),
        (".bed", lambda data: data[:2] + b"\0" + data[3:], "--make-bed"),
        (".fam", lines(lambda all: all[:200]), "200 people in its .fam.*about 304 people"),
        (".fam", lines(lambda all: all[1:]), "more people"),
        (".fam", lines(lambda all: all + all[:1]), "fewer people"),
        (".fam", lambda data: data[:-30] + b"\nx y", "has [1-5] fields"),
        (".fam", lambda data: b"", "empty"),
        (".bim", lines(lambda all: all[1:]), "199 variants in its .bim.*200 variants"),
    ],
)
def test_damaged_file_sets(copy, suffix, damage, message):
    file = copy.with_suffix(suffix)
    file.write_bytes(damage(file.read_bytes()))
    with pytest.raises(ValueError, match=message):
        plink(copy)


def test_line_ends_blank_lines_and_statuses(copy, study):
    rows = [f"f {k}\t0 0 1 {[1, 2, 0, -9][k % 4]}\r\n" for k in range(302)]
    copy.with_suffix(".fam").write_bytes(("\ufeff" + "".join(rows) + "\r\n").encode())
    X = plink(copy.with_suffix(".fam"))
    np.testing.assert_array_equal(X.phenotype[:4], [0, 1, np.nan, np.nan])
    assert X.people.family[0] == "f" and X.shape == (302, 200)
    copy.with_suffix(".bim").unlink()
    with pytest.raises(FileNotFoundError, match=r"study\.bim"):
        plink(copy)


@pytest.mark.parametrize("apart", ["", "vector", "by person"])
def test_the_command_line(study, tmp_path, apart):
    (path, G, y), output = study, tmp_path / "out.npz"
    np.savetxt(tmp_path / "y.txt", y)
    if apart == "by person":
        rows = [
            f"{a} {b} {value}\n" for (a, b, *_), value in zip(plink(path).people, y, strict=True)
        ]
        (tmp_path / "y.txt").write_text("".join(rows[::-1]))
    models = "--prior", "BernoulliGaussian(0.01, 0, 0.3)", "--channel", "Gaussian(1)"
    files = [str(path), str(tmp_path / "y.txt")] if apart else [str(path.with_suffix(""))]
    assert main(["solve", *files, "-o", str(output), *models, "--intercept"]) == 0
    want = fg.solve(filled(G), y, fg.priors.BernoulliGaussian(0.01, 0, 0.3), fg.channels.Gaussian())
    assert error(fg.load(output).z - y.mean(), want.z) < 0.05


def test_the_command_line_names_what_is_wrong(copy, tmp_path, capsys):
    flags = ["-o", str(tmp_path / "out.npz"), "--prior", "Gaussian", "--channel", "Gaussian"]
    fam = copy.with_suffix(".fam")
    fam.write_text(fam.read_text().rsplit(None, 1)[0] + " -9\n")
    assert main(["solve", str(copy), *flags]) == 2
    assert "no phenotype for 1 of 302" in capsys.readouterr().err
    copy.write_bytes(copy.read_bytes()[:-5])
    assert main(["solve", str(copy), *flags]) == 2
    assert "truncated" in capsys.readouterr().err


STORAGES = {
    "rows": np.asarray,
    "columns": np.asfortranarray,
    "strided": lambda A: A.repeat(2, axis=1)[:, ::2],
    "sparse": sparse.csc_array,
    "dask": lambda A: da.from_array(A, 25),
}


@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize(("dtype", "code"), [(np.int8, -127), (np.float32, np.nan)])
def test_missing_calls_count_as_the_mean(storage, dtype, code):
    G = with_missing(genotypes(41, 37).astype(dtype), code=code)
    G[:, 3] = code
    stored, before = STORAGES[storage](G), G.copy()
    for X in (standardized(stored), standardized(stored, missing=-127)):
        assert_acts_as(X, filled(G))
    assert_panel(X, filled(G), 0.004 * X.scale.max())
    np.testing.assert_array_equal(G, before)


def test_other_data_need_to_name_their_code():
    A = with_missing(np.random.default_rng(1).standard_normal((30, 8), np.float32), code=-9.9)
    assert_acts_as(standardized(A, missing=-9.9), filled(A, np.float32(-9.9)))
    A[0, 1] = np.nan
    with pytest.raises(ValueError, match=r"A\[0, 1\] is nan.*missing=np.nan"):
        standardized(A)
    A[2, 2] = np.inf
    with pytest.raises(ValueError, match=r"A\[2, 2\] is inf"):
        standardized(A, missing=np.nan)
    with pytest.raises(TypeError, match="missing must be a number"):
        standardized(A, missing="NA")


@pytest.mark.parametrize("storage", STORAGES)
def test_hstack(storage):
    G, C = genotypes(40, 50), np.random.default_rng(0).standard_normal((40, 3))
    stored, A = STORAGES[storage](G), np.column_stack([np.ones(40), C, G, C[:, 0]])
    X = hstack([np.ones(40), sparse.csr_array(C), np.zeros((40, 0)), stored, C[:, 0].tolist()])
    assert_acts_as(X, A)
    assert_acts_as(standardized(X), standard(A))
    assert_panel(X, A, 1e-6)


@pytest.mark.parametrize("method", ["ep", "vamp", "rotated", "swept", "bp", "active-set"])
def test_methods_on_blocks_of_columns(study, method):
    (path, G, y), C = study, np.random.default_rng(1).standard_normal((302, 2))
    prior = fg.priors.Laplace(30) if method == "active-set" else fg.priors.Gaussian(0, 1e-3)
    options = {"mode": "max-sum" if method == "active-set" else "sum-product", "method": method}
    got, want = (
        fg.solve(A, y, prior, fg.channels.Gaussian(), **options, tol=0, max_iter=4).z
        for A in (hstack([C, plink(path)]), np.hstack([C, filled(G)]))
    )
    assert error(got, want) < 1e-5


def test_hstack_names_what_is_wrong():
    with pytest.raises(ValueError, match=r"shapes \(3, 1\), \(4, 2\)"):
        hstack([np.ones(3), np.ones((4, 2))])
    with pytest.raises(TypeError, match="a list of matrices"):
        hstack(np.ones((3, 2)))
    with pytest.raises(ValueError, match=r"blocks\[1\]\[2, 0\] is nan"):
        fg.operators.prepare(hstack([np.ones(3), [1, 2, np.nan]]))
