"""A function as the prior."""

import numpy as np
import pytest
from scipy import ndimage

import fastgamp as fg
from fastgamp.channels import Gaussian, Probit, Quantized
from fastgamp.priors import BernoulliGaussian, Denoiser

pytestmark = pytest.mark.filterwarnings("error")
SPARSE, SHAPE = BernoulliGaussian(0.1), (32, 40)
IMAGE = 0.3 + np.outer(np.hanning(32), np.sin(np.arange(40) / 5)) / 2


def posterior_mean(r, sigma):
    return SPARSE.moments(r, sigma**2)[0]


def smooth(r, sigma):
    return ndimage.gaussian_filter(r, 1 + 3 * min(sigma, 1))


@pytest.mark.parametrize(
    "channel", [Gaussian(1e-3), Quantized(np.arange(-3, 4) / 5), Probit(0)], ids=repr
)
@pytest.mark.parametrize("kind", ["independent", "correlated", "dct"])
def test_a_separable_denoiser_matches_its_prior(kind, channel):
    rng, x = np.random.default_rng(0), SPARSE.sample(1280, 1)
    A = rng.standard_normal((700, 1280)) / 1280**0.5
    if kind == "correlated":
        A = (A + 0.7 * np.roll(A, 1, axis=0)) / 1.22
    A = fg.operators.dct(1280, 700) if kind == "dct" else A
    y, seen = channel.sample(A @ x, rng), []
    prior, size = Denoiser(posterior_mean, 1280), np.full(1280, 0.1**0.5)
    ours = fg.solve(A, y, prior, channel, init=size, callback=seen.append)
    method = "gamp" if kind == "independent" else "vamp"
    exact = fg.solve(A, y, SPARSE, channel, method=method)
    assert ours.method == method and ours.n_iter < 40
    assert np.mean((ours.x - x) ** 2) < 1.25 * np.mean((exact.x - x) ** 2)
    assert seen[3].r_var[0] == pytest.approx(np.mean((seen[3].r - x) ** 2), rel=0.3)


def test_exact_recovery_of_complex_values():
    x, A = SPARSE.sample(1280, 1, complex), fg.operators.fourier(1280, 0.5)
    result = fg.solve(A, A @ x, Denoiser(posterior_mean, 1280), Gaussian(0))
    assert np.linalg.norm(result.x - x) < 1e-3 * np.linalg.norm(x)


def test_patterns_of_zeros_and_ones():
    A = np.random.default_rng(0).random((400, 1280)) < 0.5
    result = fg.solve(A, A @ IMAGE.ravel(), Denoiser(smooth, SHAPE), Gaussian(1e-4))
    assert np.abs(result.x - IMAGE.ravel()).mean() < 0.01


def test_it_repeats_ignores_a_start_that_fits_and_survives_a_careless_function():
    def careless(r, sigma):
        answer, r[:] = smooth(r, sigma), np.nan
        return answer.astype(np.float32)

    A = fg.operators.hadamard((32, 32), 0.3)
    model = A, (y := A @ IMAGE[:, :32]), Denoiser(careless, (32, 32)), Gaussian(1e-6)
    first, second = fg.solve(*model), fg.solve(*model, init=A.H @ y)
    assert np.array_equal(first.x, second.x) and np.abs(first.x - IMAGE[:, :32]).mean() < 0.01
    assert fg.solve(*model, init=first).n_iter < first.n_iter
    assert fg.solve(*model, tol=0, max_iter=50).n_iter == 50


def test_a_function_that_never_settles_gets_a_warning():
    A, rng = fg.operators.dct(SHAPE, 0.3), np.random.default_rng(0)
    prior = Denoiser(lambda r, sigma: smooth(r, sigma) + 0.1 * rng.standard_normal(SHAPE), SHAPE)
    with pytest.warns(fg.ConvergenceWarning, match="kept moving"):
        assert fg.solve(A, A @ IMAGE, prior, Gaussian(1e-6)).n_iter < 500


def test_an_answer_that_is_lost_under_a_blur_gets_a_warning():
    units = np.eye(256).reshape(256, 16, 16)
    A = ndimage.gaussian_filter(units, (0, 1.5, 1.5), mode="wrap").reshape(256, 256)
    x = np.random.default_rng(0).standard_normal(256)
    prior = Denoiser(lambda r, sigma: r / (1 + sigma**2), (16, 16))
    with pytest.warns(fg.AccuracyWarning, match="as large as the variation of x"):
        result = fg.solve(A, Gaussian(0.01).sample(A @ x, 0), prior, Gaussian(0.01))
    assert np.mean((result.x - x) ** 2) > 0.5


def test_a_result_saves_its_arrays_and_resumes(tmp_path):
    A = fg.operators.dct(SHAPE, 0.3)
    model = A, A @ IMAGE, Denoiser(lambda r, sigma: smooth(r, sigma), SHAPE), Gaussian(1e-6)
    with pytest.warns(fg.ConvergenceWarning):
        fg.solve(*model, max_iter=3, checkpoint=tmp_path / "state")
    fg.save(tmp_path / "result", result := fg.solve(*model, checkpoint=tmp_path / "state"))
    loaded = fg.load(tmp_path / "result")
    assert np.array_equal(loaded.x, result.x) and np.abs(loaded.x - IMAGE).mean() < 0.01
    assert loaded.prior.params["shape"] == SHAPE and loaded.inclusion_probability is None


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (lambda r, sigma: r * np.nan, {}, r"NaN or infinity, first at \[0, 0\]"),
        (lambda r, sigma: r.T, {}, r"shape \(40, 32\) for an input of shape \(32, 40\)"),
        (lambda r, sigma: None, {}, "returned None"),
        (lambda r, sigma: r + 0j, {}, "complex"),
        (smooth, {"learn": True}, "give the noise"),
        (smooth, {"mode": "max-sum"}, "no objective"),
        (smooth, {"method": "ep"}, "'gamp' and 'vamp'"),
    ],
)
def test_bad_input(function, options, message):
    A = fg.operators.dct(SHAPE, 0.3)
    with pytest.raises((TypeError, ValueError), match=message):
        fg.solve(A, A @ IMAGE, Denoiser(function, SHAPE), Gaussian(), **options)


def test_the_functions_own_error_reaches_the_caller():
    def failing(r, sigma):
        raise FloatingPointError("mine")

    with pytest.raises(FloatingPointError, match="mine"):
        fg.solve(np.eye(4), np.ones(4), Denoiser(failing, 4), Gaussian())
