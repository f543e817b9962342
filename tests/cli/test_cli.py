"""``fastgamp solve`` on every format, whole and broken."""

import io as streams
import pickle
import zipfile

import h5py
import numpy as np
import pytest
from scipy import io, sparse

import fastgamp as fg
from fastgamp.cli import main
from mat_writers import save_v73
from problems import complex_iid, error, iid, observed

PRIOR, CHANNEL = fg.priors.BernoulliGaussian(0.15), fg.channels.Gaussian(1e-3)
MODEL = ["--prior", "BernoulliGaussian(rho=0.15)", "--channel", "gaussian(1e-3)"]


def written(form, folder, A, y):
    """The files of the problem in one format."""
    first, second = folder / f"in put.{form.split()[0]}", folder / "y.npy"
    A = sparse.csr_array(A) if "sparse" in form else A
    np.save(second, y)
    if form.startswith("mat"):
        variables = {"other": np.ones(3), "A": A, "y": y if "row" in form else y[:, None]}
        if "7.3" in form:
            save_v73(first, variables)
        else:
            io.savemat(first, variables, do_compression="7" in form)
        return [first]
    if form == "npz":
        np.savez(first, A=A, y=y)
        return [first]
    if form == "mtx":
        io.mmwrite(second := folder / "y.mtx", y[:, None])
    writers = {"npy": np.save, "npz": sparse.save_npz, "mtx": io.mmwrite}
    writers[form[:3]](first, A)
    return [first, second]


FORMS = ["mat 5", "mat 7 sparse row", "mat 7.3 row", "mat 7.3 sparse", "npy", "npz", "npz sparse"]
FORMS += ["mtx", "mtx sparse"]


@pytest.fixture
def run(tmp_path, capsys):
    def call(*arguments, output="out.npz"):
        code = main(["solve", *map(str, [*MODEL, *arguments]), "-o", str(tmp_path / output)])
        return code, capsys.readouterr().err

    return call


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("form", FORMS)
def test_formats(run, tmp_path, form, is_complex):
    A = complex_iid(40, 50) if is_complex else iid(40, 50)[0]
    y = observed(A, PRIOR, CHANNEL)[1]
    files, want = written(form, tmp_path, A, y), fg.solve(A, y, PRIOR, CHANNEL).x
    assert run(*files) == run(*files, output="out.mat") == (0, "")
    assert error(np.load(tmp_path / "out.npz")["x"], want) < 1e-6
    assert error(io.loadmat(tmp_path / "out.mat")["x"], want[:, None]) < 1e-6


@pytest.mark.parametrize("form", FORMS)
def test_truncated_files(run, tmp_path, form):
    files = written(form, tmp_path, *iid(40, 50)[:3:2])
    whole = files[0].read_bytes()
    for length in (140, len(whole) // 2, len(whole) - 60):
        files[0].write_bytes(whole[:length])
        code, message = run(*files)
        assert code == 2 and "truncated" in message and message.count("\n") == 1
    assert not (tmp_path / "out.npz").exists()


def test_unconverged_is_written_and_exits_with_1(run, tmp_path):
    A, _, y, _, _ = iid(40, 50)
    files = written("mat 5", tmp_path, A, y)
    code, message = run(*files, "--max-iter", 2, "--learn", "rho", output="out.mat")
    assert code == 1 and "did not converge" in message
    saved = io.loadmat(tmp_path / "out.mat")
    assert not saved["converged"] and saved["prior_rho"].size == 1


def test_several_columns(run, tmp_path):
    A, _, y, _, _ = iid(60, 50)
    np.savez(tmp_path / "a.npz", Phi=A, b=np.column_stack([y, -y]))
    options = "--A-name", "Phi", "--y-name", "b", "--prior", "Uniform(0, inf)", "--mode", "max-sum"
    assert run(tmp_path / "a.npz", *options, output="out.mat")[0] == 0
    x = io.loadmat(tmp_path / "out.mat")["x"]
    assert x.shape == (50, 2) and x.min() == 0


def huge_header():
    header = streams.BytesIO()
    fields = {"descr": "<f8", "fortran_order": False, "shape": (10**7, 10**7)}
    np.lib.format.write_array_header_1_0(header, fields)
    return header.getvalue()


def huge_npz(path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("A.npy", huge_header())


def huge_hdf5(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        file.create_dataset("A", (10**7, 10**7), float, chunks=(9, 9))


def linked_hdf5(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["A"] = h5py.ExternalLink(str(path.with_name("y.npy")), "/A")


MARKET = "%%MatrixMarket matrix {} real general\n{}\n"


@pytest.mark.parametrize(
    ("write", "cause"),
    [
        (lambda p: io.savemat(p, {"Phi": [[1.0]], "b": 1.0}), "no variable 'A'; it has Phi, b"),
        (lambda p: io.savemat(p, {"A": {"field": 1}}), "MATLAB struct"),
        (lambda p: p.write_bytes(pickle.dumps(np.ones(3))), "another format"),
        (lambda p: p.write_bytes(b""), "empty"),
        (lambda p: np.savez(p.open("wb"), A=np.array([None])), "pickled"),
        (lambda p: p.write_bytes(huge_header()), "memory"),
        (huge_npz, "memory"),
        (huge_hdf5, "memory"),
        (linked_hdf5, "link"),
        (lambda p: p.write_text(MARKET.format("array", "10000000 10000000")), "memory"),
        (lambda p: p.write_text(MARKET.format("coordinate", f"2 {10**12} 1\n1 1 1")), "memory"),
        (lambda p: None, "No such file"),
    ],
)
def test_bad_files(run, tmp_path, write, cause):
    np.save(tmp_path / "y.npy", np.ones(2))
    write(tmp_path / "bad.mat")
    code, message = run(tmp_path / "bad.mat", tmp_path / "y.npy")
    assert code == 2 and cause in message and message.count("\n") == 1


@pytest.mark.parametrize(
    ("prior", "cause"),
    [("Spike(1)", "choose from"), ("Laplace(print(1))", "numbers"), ("Laplace(-1)", "rate")],
)
def test_bad_models(run, tmp_path, prior, cause):
    code, message = run(tmp_path / "unread.mat", "--prior", prior)
    assert code == 2 and cause in message


def test_the_input_is_never_overwritten(run, tmp_path):
    (file,) = written("npz", tmp_path, *iid(40, 50)[:3:2])
    code, message = run(file, output=file.name)
    assert code == 2 and "overwrite" in message and set(np.load(file)) == {"A", "y"}


def test_tables_and_their_flags(run, tmp_path):
    A, y = np.array([[2, 1.5], [1.5, 3], [1, 0]]), np.array([1.5, 2.5, 7.5])
    want = np.linalg.solve(A.T @ A + 1e-3 * np.eye(2), A.T @ y)
    texts = {"A": "900 902\n2 1.5\n1.5 3\n1 0", "y": "1,5\n2,5\n7,5"}
    texts["both"] = "id;u;out;v\n7;2;1,5;1,5\n8;1,5;2,5;3\n9;1;7,5;0"
    for name, text in texts.items():
        (tmp_path / name).write_text(text)
    apart = tmp_path / "A", tmp_path / "y", "--A-header", 1
    code, message = run(*apart)
    assert code == 2 and "'1,5' on line 1" in message and "--y-decimal comma" in message
    for arguments, warns in [
        ((*apart, "--y-decimal", "comma"), False),
        ((tmp_path / "both", "--y", "out"), True),
        ((tmp_path / "both", "--y-name", "out", "--A-row-names", "yes"), False),
    ]:
        code, message = run(*arguments, "--prior", "Gaussian()")
        assert code == 0 and ("row names" in message) == warns
        assert error(np.load(tmp_path / "out.npz")["x"], want) < 1e-4
    code, message = run(tmp_path / "both")
    assert code == 2 and "no columns named 'y'; its names are u, out, v" in message


def test_swapped_files(run, tmp_path):
    A, _, y, _, _ = iid(40, 50)
    np.save(tmp_path / "1.npy", A), np.save(tmp_path / "2.npy", y)
    np.savetxt(tmp_path / "1.txt", A), np.savetxt(tmp_path / "2.txt", y)
    io.savemat(tmp_path / "1.mat", {"A": A}), io.savemat(tmp_path / "2.mat", {"y": y})
    np.savez(tmp_path / "1.npz", A=A), np.savez(tmp_path / "2.npz", y=np.c_[y, -y])
    for suffix in ("npy", "txt", "mat", "npz"):
        code, message = run(tmp_path / f"2.{suffix}", tmp_path / f"1.{suffix}")
        assert code == 2 and "swapped" in message
    np.save(tmp_path / "1.npy", np.c_[y, -y])
    assert run(tmp_path / "2.txt", tmp_path / "1.npy", "--keep-order")[0] == 0
    assert np.load(tmp_path / "out.npz")["x"].shape == (1, 2)


@pytest.mark.parametrize("flag", ["--A-name", "--y-name"])
def test_a_given_name_is_never_replaced(run, tmp_path, flag):
    A, _, y, _, _ = iid(40, 50)
    io.savemat(tmp_path / "1.mat", {"Phi": A}), np.savez(tmp_path / "2.npz", b=y)
    assert run(tmp_path / "1.mat", tmp_path / "2.npz") == (0, "")
    code, message = run(tmp_path / "1.mat", tmp_path / "2.npz", flag, "absent")
    assert code == 2 and "no variable 'absent'" in message
    code, message = run(*written("npy", tmp_path, A, y), flag, "absent")
    assert code == 0 and f"{flag} absent is unused" in message
