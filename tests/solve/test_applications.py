"""Whole solves with the catalogue's models, against other solvers and against the truth."""

import math

import numpy as np
import pytest
from scipy import optimize, sparse
from sklearn import linear_model

import catalogue
import fastgamp as fg
import reference
from fastgamp import channels, priors
from problems import complex_iid, correlated, error, iid, ill_conditioned, observed

MATRICES = {"iid": lambda m, n: iid(m, n)[0], "correlated": lambda m, n: correlated(m, n, 0.8)}


@pytest.fixture(params=MATRICES)
def matrix(request):
    return MATRICES[request.param]


def up_to_phase(estimate, truth):
    overlap = np.vdot(estimate, truth)
    return error(estimate * overlap / abs(overlap), truth)


def test_non_negative_least_squares(matrix):
    A = matrix(300, 150)
    y = observed(A, priors.Gaussian(), channels.Gaussian(0.1))[1]
    result = fg.solve(A, y, priors.Uniform(0, np.inf), channels.Gaussian(), mode="max-sum")
    assert result.converged and error(result.x, optimize.nnls(A, y)[0]) < 1e-5


@pytest.mark.parametrize("method", ["auto", "gamp", "fista"])
@pytest.mark.parametrize("channel", [channels.Logistic(), channels.Poisson()], ids=repr)
def test_generalized_linear_models(matrix, channel, method):
    A = matrix(400, 60)
    y = observed(A, priors.Gaussian(), channel)[1]
    settings = {"tol": 1e-12, "solver": "newton-cholesky"}
    peer = linear_model.LogisticRegression(C=2, **settings)
    if channel == channels.Poisson():
        peer = linear_model.PoissonRegressor(alpha=1 / 800, **settings)
    peer.fit(A, y)
    prior = priors.Blocks([priors.Flat(), priors.Gaussian(0, 2)], [1, 60])
    design = np.column_stack([np.ones(400), A])
    tol = 1e-6 if method == "auto" else 1e-8
    result = fg.solve(design, y, prior, channel, mode="max-sum", method=method, tol=tol)
    assert result.converged and error(result.x, np.append(peer.intercept_, peer.coef_)) < 1e-5


def test_least_absolute_deviations(matrix):
    A = matrix(200, 30)
    y = observed(A, priors.Gaussian(), channels.Laplace(0.3))[1]
    want = linear_model.QuantileRegressor(alpha=0, fit_intercept=False).fit(A, y).coef_
    result = fg.solve(A, y, priors.Flat(), channels.Laplace(), mode="max-sum")
    assert result.converged and error(result.x, want) < 1e-4


@pytest.mark.parametrize("mode", ["sum-product", "max-sum"])
@pytest.mark.parametrize("convex", [False, True])
def test_densities_rebuilt_by_a_user(mode, convex):
    A, _, y, prior, channel = iid(300, 100, 0, priors.Laplace(2), channels.Probit(0.1))
    own_prior = priors.Custom(catalogue.laplace_density, {"rate": 2}, convex=convex)
    own_channel = channels.Custom(catalogue.probit_density, {"var": 0.1}, convex=convex)
    want = fg.solve(A, y, prior, channel, mode=mode, tol=1e-8)
    for model in ((own_prior, channel), (prior, own_channel), (own_prior, own_channel)):
        result = fg.solve(A, y, *model, mode=mode, tol=1e-8)
        assert result.converged and error(result.x, want.x) < 1e-6
        np.testing.assert_array_equal(result.x == 0, want.x == 0)


def test_closed_forms_supplied_by_a_user():
    A, _, y, *model = iid(200, 100, 0, priors.Gaussian(0, 2), channels.Gaussian(0.1))
    prior = priors.Custom(None, {"var": 2}, closed_form=catalogue.ridge_moments)
    channel = channels.Custom(None, {"var": 0.1}, closed_form=catalogue.noise_moments)
    assert error(fg.solve(A, y, prior, channel).x, fg.solve(A, y, *model).x) < 1e-9
    learned, want = (fg.solve(A, y, *m, learn="var") for m in ((prior, channel), model))
    assert learned.channel.params["var"] == pytest.approx(want.channel.var, 1e-3)
    assert learned.prior.params["var"] == pytest.approx(want.prior.var, 1e-3)
    with pytest.raises(ValueError, match="no log_density"):
        fg.solve(A, y, prior, channel, mode="max-sum")


@pytest.mark.parametrize(
    ("make", "kind", "message"),
    [
        (lambda: priors.Custom(3), TypeError, "log_density must be a function"),
        (lambda: priors.Custom(lambda x, a: x), TypeError, "function of 1 floats"),
        (lambda: priors.Custom(lambda x: optimize.rosen(x)), TypeError, "Numba can compile"),
        (lambda: priors.Custom(lambda x: (x, x)), TypeError, "one real number"),
        (lambda: priors.Custom(lambda x: math.nan).moments(0, 1), ValueError, "no finite value"),
        (lambda: priors.Custom(catalogue.laplace_density, [1]), TypeError, "params must be a dict"),
        (lambda: priors.Discrete([0, 1], [0.5, 0.6]), ValueError, "probs must sum to 1"),
        (lambda: priors.GaussianMixture([1], [0, 1], [1]), ValueError, "lists of one length"),
        (lambda: priors.GaussianMixture([1], [0], [0]).prox(0, 1), ValueError, "point mass"),
        (lambda: priors.Uniform(1, 0), ValueError, "low must not exceed high"),
        (lambda: priors.Uniform().moments(1j, 1), TypeError, "real values"),
        (lambda: priors.Flat().sample(3), ValueError, "cannot be sampled"),
        (lambda: priors.Blocks([priors.Flat()], [2]).sample(3), ValueError, "sum to 2"),
        (lambda: priors.Blocks([priors.Laplace([1, 2])], [3]), ValueError, "has 2 values"),
        (lambda: channels.Poisson().moments(-1, 0, 1), ValueError, "counts"),
        (lambda: channels.Logistic().moments(2, 0, 1), ValueError, "labels"),
        (lambda: channels.Magnitude(1e-3).moments(-1, 0, 1), ValueError, "magnitudes"),
        (lambda: channels.Magnitude().moments(1j, 0, 1), ValueError, "magnitudes"),
    ],
)
def test_bad_models(make, kind, message):
    with pytest.raises(kind, match=message):
        make()


@pytest.mark.parametrize("method", ["auto", "swept", "bp"])
def test_blocks_learn_their_own_parameters(method):
    parts = [priors.BernoulliGaussian(0.05), priors.BernoulliGaussian(0.5), priors.Discrete([0, 1])]
    prior = priors.Blocks(parts, [150, 100, 20])
    A, x, y, _, channel = iid(250, 270, 0, prior)
    guess = prior.with_parts([priors.BernoulliGaussian(0.2)] * 2 + parts[2:])
    result = fg.solve(A, y, guess, channel, learn="rho", method=method, tol=1e-4)
    rhos = [part.rho for part in result.prior.priors[:2]]
    assert rhos == pytest.approx([np.mean(x[:150] != 0), np.mean(x[150:250] != 0)], 0.3)


@pytest.mark.parametrize("shape", [(300, 200), (64, 16), (128, 128), (16, 16)])
@pytest.mark.parametrize("symbols", [np.array([-3, -1, 1, 3]), catalogue.QAM16], ids=["4", "16"])
def test_symbol_detection(symbols, shape):
    prior, channel = priors.Discrete(symbols), channels.Gaussian(1e-3)
    A = complex_iid(*shape) if prior.is_complex else iid(*shape)[0]
    x, y = observed(A, prior, channel)
    result = fg.solve(A, y, prior, channel)
    assert result.converged
    np.testing.assert_array_equal(prior.prox(result.r, result.r_var)[0], x)


@pytest.mark.parametrize("mode", ["sum-product", "max-sum"])
def test_gross_outliers(matrix, mode):
    A, channel = matrix(600, 200), channels.GaussianMixture([0.9, 0.1], [1e-4, 100])
    x, y = observed(A, priors.Gaussian(), channel)
    result = fg.solve(A, y, priors.Gaussian(), channel, mode=mode)
    assert result.converged and error(result.x, x) < 0.05


@pytest.mark.parametrize(
    ("make", "prior", "var"),
    [
        (lambda: iid(600, 200)[0], priors.Gaussian(), 1e-4),
        (lambda: iid(600, 200)[0], priors.Gaussian(), 0),
        (lambda: iid(300, 300)[0], priors.BernoulliGaussian(0.1), 1e-6),
        (lambda: ill_conditioned(450, 150, 10), priors.Gaussian(), 1e-6),
        (lambda: complex_iid(800, 200), priors.Gaussian(), 1e-4),
    ],
)
def test_phase_retrieval(make, prior, var):
    A, channel = make(), channels.Magnitude(var)
    for seed in range(2):
        x, y = observed(A, prior, channel, seed)
        result = fg.solve(A, y, prior, channel)
        assert result.converged and up_to_phase(result.x, x) < 0.02
    np.testing.assert_array_equal(fg.solve(A, y, prior, channel).x, result.x)


@pytest.mark.parametrize(
    "storage",
    [np.asarray, np.asfortranarray, sparse.csr_array, lambda A: A.astype(np.complex64), np.real],
    ids=["C", "F", "csr", "complex64", "real"],
)
def test_complex_iterates_are_those_of_algorithm_1(storage):
    A, model = (
        storage(complex_iid(61, 83)),
        (priors.BernoulliGaussian(0.2), channels.Gaussian(0.01)),
    )
    dense = (A.toarray() if sparse.issparse(A) else A).astype(complex)
    y = observed(dense, *model)[1]

    def prior(r, r_var):
        odds = 4 * (1 + 1 / r_var) * np.exp(-(np.abs(r) ** 2) / (r_var * (1 + r_var)))
        slab, mean = 1 / (1 + odds), r / (1 + r_var)
        return slab * mean, slab * (r_var / (1 + r_var) + (1 - slab) * np.abs(mean) ** 2)

    start = np.zeros(83, complex), np.full(83, 0.2)
    channel = reference.gaussian_channel(y, 0.01)
    want = reference.algorithm_1(dense, np.abs(dense) ** 2, prior, channel, *start, 8)
    result = fg.solve(A, y, *model, method="gamp", damping=0, tol=0, max_iter=8)
    assert error(result.x, want["x"]) < 1e-9 and error(result.x_var, want["x_var"]) < 1e-9


@pytest.mark.parametrize("method", ["auto", "swept", "vamp", "ep", "rotated", "bp"])
@pytest.mark.parametrize("real_matrix", [False, True])
def test_complex_sparse_recovery(method, real_matrix):
    A = complex_iid(100, 200)
    model = priors.BernoulliGaussian(0.1, 0j), channels.Gaussian(1e-8)
    A = A.real.copy() if real_matrix else A
    x, y = observed(A, *model)
    result = fg.solve(A, y, *model, method=method)
    assert result.converged and error(result.x, x) < 1e-3


def test_complex_learning_and_quantization():
    A, prior = complex_iid(600, 300), priors.BernoulliGaussian(0.2, 1j, 0.5)
    channel = channels.Quantized(np.linspace(-0.6, 0.6, 7), 1e-3)
    x, y = observed(A, prior, channel)
    result = fg.solve(
        A, y, priors.BernoulliGaussian(0.5), channel, learn=["rho", "mean", "prior.var"]
    )
    assert result.converged and error(result.x, x) < 0.08
    assert result.prior.mean == pytest.approx(x[x != 0].mean(), abs=0.05)


@pytest.mark.parametrize("method", ["auto", "swept", "ista", "fista", "admm", "linearized-admm"])
def test_complex_lasso(method):
    A = complex_iid(80, 120)
    y = observed(A, priors.BernoulliGaussian(0.1), channels.Gaussian(0.01))[1]
    model = priors.Laplace(0.3), channels.Gaussian(2)
    result = fg.solve(A, y, *model, mode="max-sum", method=method, tol=1e-9)
    # The objective is |y - A x|²/2 + 0.3·|x|.
    slope, active = A.conj().T @ (y - A @ result.x), result.x != 0
    assert result.converged and 0 < active.sum() < 80 and np.abs(slope).max() < 0.3 + 1e-6
    np.testing.assert_allclose(slope[active], 0.3 * np.sign(result.x[active]), atol=1e-4)
    path = fg.lasso_path(A, y, n_rates=2, ratio=0.99)
    assert not path.x[:, 0].any() and path.x[:, 1].any()
