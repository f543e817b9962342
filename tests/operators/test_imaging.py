"""Ready-made transforms, and other libraries' operators on arrays."""

import pickle

import numpy as np
import pylops
import pytest
from scipy import fft, linalg

import fastgamp as fg
from fastgamp.channels import Gaussian
from fastgamp.priors import BernoulliGaussian, TotalVariation

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
SPARSE = BernoulliGaussian(0.1)
MATRICES = {
    "dct": lambda n: fft.dct(np.eye(n), axis=0, norm="ortho"),
    "fourier": lambda n: linalg.dft(n, "sqrtn"),
    "hadamard": lambda n: linalg.hadamard(n) / n**0.5,
}


@pytest.mark.parametrize("name", MATRICES)
@pytest.mark.parametrize("shape", [(1, 2), (2, 2), (4, 16)])
def test_transforms_match_their_matrices(name, shape):
    A = pickle.loads(pickle.dumps(getattr(fg.operators, name)(shape, 0.5, seed=1)))
    dense = np.kron(*map(MATRICES[name], shape))[A.kept] * A.signs.ravel()
    np.testing.assert_allclose(A @ np.eye(A.shape[1]), dense, atol=1e-13)
    np.testing.assert_allclose(A.H @ (1j * np.eye(A.shape[0])), 1j * dense.conj().T, atol=1e-13)


@pytest.mark.parametrize("name", MATRICES)
def test_vamp_needs_no_solver(name):
    A = getattr(fg.operators, name)((16, 32), 0.5)
    y = Gaussian(1e-3).sample(A @ SPARSE.sample(512, 0, A.dtype).reshape(16, 32), 0)
    known = fg.solve(A, y, SPARSE, Gaussian(1e-3))
    iterated = fg.solve(A, y, SPARSE, Gaussian(1e-3), method=fg.options.VAMP("cg"))
    assert known.method == "vamp" and known.x.shape == known.inclusion_probability.shape == (16, 32)
    np.testing.assert_allclose(known.x, iterated.x, atol=1e-4)


def test_sigpy_passes_straight_in(tmp_path):
    sigpy = pytest.importorskip("sigpy")
    x, mask = np.zeros((16, 20), complex), np.random.default_rng(0).random((16, 20)) < 0.5
    x[4:9, 5:14], mask[8, 10] = 1 + 1j, True
    A = sigpy.linop.Multiply(x.shape, mask) * sigpy.linop.FFT(x.shape)
    model = TotalVariation(1e-2, x.shape), Gaussian()
    result = fg.solve(A, A(x), *model, mode="max-sum")
    ours = fg.operators.fourier(x.shape, mask, centered=True)
    np.testing.assert_allclose(ours @ x, A(x)[mask], atol=1e-13)
    np.testing.assert_allclose(result.x, x, atol=0.05)
    fg.save(tmp_path / "result", result)
    assert (
        fg.solve(A, A(x), *model, mode="max-sum", init=fg.load(tmp_path / "result")).z.shape
        == x.shape
    )
    with pytest.raises(ValueError, match=r"gives arrays of shape \(16, 20\)"):
        fg.solve(A, A(x).T, *model, mode="max-sum")
    with pytest.raises(ValueError, match=r"takes arrays of shape \(16, 20\)"):
        fg.solve(A, A(x), TotalVariation(1, (20, 16)), Gaussian(), mode="max-sum")


def test_pylops_gives_x_in_the_shape_that_y_has():
    A, x = pylops.signalprocessing.DCT((6, 8)), np.random.default_rng(0).standard_normal((6, 8))
    shaped, flat = (
        fg.solve(A, y, fg.priors.Gaussian(), Gaussian()) for y in (A @ x, A @ x.ravel())
    )
    np.testing.assert_allclose(shaped.x, x / 2, atol=1e-6)
    np.testing.assert_allclose(flat.x, x.ravel() / 2, atol=1e-6)
    assert fg.diagnostics.check_fixed_point(A, A @ x, shaped).ok


@pytest.mark.parametrize(
    ("shape", "keep", "message"),
    [
        (12, 0.5, "power of 2"),
        (8, 1.5, r"\(0, 1\]"),
        (8, 9, "has 8"),
        (8, [1, 1], "twice"),
        (8, [8], r"keep\[0\] is 8"),
        (8, np.ones(4, bool), "mask of shape"),
        (8, np.zeros(8, bool), "keeps something"),
    ],
)
def test_bad_input(shape, keep, message):
    with pytest.raises(ValueError, match=message):
        fg.operators.hadamard(shape, keep)
