"""The sampler against exact sums over all labels, closed forms and quadrature."""

import itertools

import dask.array as da
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse, special, stats

import fastgamp as fg
from fastgamp.channels.counted import CountedGaussian, CountedProbit
from fastgamp.kernels import draws
from fastgamp.priors import BernoulliGaussian, Blocks, Flat, GaussianMixture
from problems import correlated, error, linked, standard
from reference import enumerated_mixture

SPIKE_AND_SLAB = [(0.8, 0.0, 0.0), (0.2, 0.0, 1.0)]
NOISE = fg.channels.Gaussian(0.05)


def sample(A, y, prior, channel=NOISE, seed=0, chains=4, **options):
    return fg.solve(A, y, prior, channel, method=fg.options.Gibbs(seed, chains), **options)


def twins(m=30, n=8, seed=0):
    A = correlated(m, n, 0.9, seed)
    A[:, -1] = A[:, 1]
    return A, NOISE.sample(A[:, 1] - 0.6 * A[:, 4], seed)


def locus(m=300, n=1500, seed=0, effects=4):
    rng, G = np.random.default_rng(seed), linked(m, n, seed)
    x = np.zeros(n)
    x[rng.choice(n, effects, replace=False)] = rng.choice([-0.5, 0.5], effects)
    return G, x, standard(G) @ x + rng.standard_normal(m)


def assert_matches(result, mean, var, inclusion, within=0.02):
    assert result.converged
    assert error(result.x, mean) < within
    assert error(result.x_var, var) < 3 * within
    np.testing.assert_allclose(result.inclusion_probability, inclusion, atol=within)


@pytest.mark.parametrize(
    "components",
    [
        SPIKE_AND_SLAB,
        [(0.7, 0.0, 0.0), (0.3, 0.8, 0.1)],
        [(0.2, 0.0, 1.0), (0.6, 0.0, 0.0), (0.2, -0.3, 0.02)],
        [(0.6, 0.0, 0.0), (0.2, 1.0, 0.0), (0.2, -0.5, 0.3)],
    ],
    ids=["spike and slab", "with a mean", "two slabs", "a second point mass"],
)
def test_mixtures_against_enumeration(components):
    (A, y), prior = twins(n=7), GaussianMixture(*zip(*components, strict=True))
    assert_matches(sample(A, y, prior), *enumerated_mixture(A, y, [components] * 7, 0.05))


@settings(max_examples=8)
@given(st.integers(0, 1000), st.integers(3, 40), st.sampled_from([1e-8, 1.0, 1e8]))
def test_parameters_by_coordinate_and_row_in_any_units(seed, m, unit):
    (A, y), rng = twins(m, 6, seed), np.random.default_rng(seed)
    rho, var, noise = rng.uniform(0.05, 0.6, 6), rng.uniform(0.3, 3, 6), rng.uniform(0.05, 0.3, m)
    priors = [[(1 - r, 0.0, 0.0), (r, 0.0, v)] for r, v in zip(rho, var, strict=True)]
    mean, spread, chance = enumerated_mixture(A, y, priors, noise)
    scale = unit * rng.uniform(0.1, 10, 6)
    result = sample(A / scale, y, BernoulliGaussian(rho, 0, var * scale**2), type(NOISE)(noise))
    assert np.abs(result.x / scale - mean).max() < 0.05 * np.sqrt(spread.max())
    np.testing.assert_allclose(result.inclusion_probability, chance, atol=0.02)


@pytest.mark.parametrize("storage", [np.asarray, sparse.csc_array])
def test_flat_covariates_beside_columns_with_a_large_mean(storage):
    A, y = twins(n=6)
    A = np.column_stack([np.ones(30), A + 90, 1.7e3 + np.arange(30.0), np.zeros(30)])
    wide, y = [(1.0, 0.0, 1e12)], y + 5 + 0.1 * np.arange(30)
    prior = Blocks([Flat(), BernoulliGaussian(0.2), Flat(), BernoulliGaussian(0.2)], [1, 6, 1, 1])
    centred = A - A.mean(0) * (np.arange(9) > 0)
    components = [wide, *[SPIKE_AND_SLAB] * 6, wide, SPIKE_AND_SLAB]
    mean, var, chance = enumerated_mixture(centred, y, components, 0.05)
    result = sample(storage(A), y, prior)
    assert error(result.x[1:], mean[1:]) < 0.02 and error(result.x_var[1:], var[1:]) < 0.05
    np.testing.assert_allclose(A @ result.x, centred @ mean, atol=0.01)
    np.testing.assert_allclose(result.inclusion_probability, chance, atol=0.02)


PAIRS = Blocks([fg.priors.NonNegativeSparse(0.4, 0.3), BernoulliGaussian(0.5, -0.2)], [2, 2])


def by_quadrature(A, log_likelihood):
    """The posterior under PAIRS, on a grid of Gauss-Legendre nodes with the spike as one more."""
    nodes, weights = np.polynomial.legendre.leggauss(20)
    cut, slab = stats.truncnorm(-0.3, np.inf, 0.3).pdf, stats.norm(-0.2).pdf
    half = np.r_[0, 2.5 + 2.5 * nodes], np.r_[0.6, 0.4 * 2.5 * weights * cut(2.5 + 2.5 * nodes)]
    whole = np.r_[0, 4 * nodes], np.r_[0.5, 0.5 * 4 * weights * slab(4 * nodes)]
    x, priors = (
        np.reshape(np.meshgrid(a, a, b, b), (4, -1)) for a, b in zip(half, whole, strict=True)
    )
    chances = special.softmax(log_likelihood(x.T @ A.T).sum(1) + np.log(priors).sum(0))
    return x @ chances, x**2 @ chances - (x @ chances) ** 2, (x != 0) @ chances


def test_a_slab_that_is_cut():
    A, y = twins(8, 6)
    exact = by_quadrature(A[:, :4], lambda z: -((y - z) ** 2) / 0.2)
    assert_matches(sample(A[:, :4], y, PAIRS, fg.channels.Gaussian(0.1), tol=0.001), *exact)


@pytest.mark.parametrize("storage", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("counts", [np.ones(12), np.arange(12) % 3 + 1.0, np.linspace(0.3, 2, 12)])
def test_probit(storage, counts):
    A = 2 * twins(12, 6)[0][:, :4] * (np.random.default_rng(0).random((12, 4)) < 0.7)
    y, var = A[:, 0] - A[:, 3] > 0, np.linspace(0.2, 0.6, 12)
    channel = CountedProbit(var, counts) if np.ptp(counts) else fg.channels.Probit(var)
    exact = by_quadrature(A, lambda z: counts * special.log_ndtr((2 * y - 1) * z / var**0.5))
    assert_matches(sample(storage(A), y, PAIRS, channel, tol=0.008), *exact, within=0.03)


def test_sparse_probit_with_a_flat_intercept():
    rng = np.random.default_rng(0)
    A = np.column_stack([rng.random((40, 6)) < 0.2, np.ones(40)])
    y, prior = A[:, 0] + 0.4 * rng.standard_normal(40) > 0.4, BernoulliGaussian(0.4)
    models = Blocks([prior, Flat()], [6, 1]), fg.channels.Probit(0.2)
    dense, by_rows = (sample(B, y, *models, tol=0.01) for B in (A, sparse.csr_array(A)))
    assert_matches(by_rows, dense.x, dense.x_var, dense.inclusion_probability, 0.04)


def test_a_gaussian_prior_gives_the_ridge_estimate():
    A, y = twins(20, 30)
    covariance = np.linalg.inv(A.T @ A / 0.05 + np.eye(30))
    result = sample(A, y, fg.priors.Gaussian())
    assert error(result.x, covariance @ A.T @ y / 0.05) < 0.05
    assert error(result.z_var, np.diag(A @ covariance @ A.T)) < 0.1
    assert result.inclusion_probability is None


def test_learning_against_enumeration_over_a_grid_of_noises():
    (A, y), sds = twins(15, 6), np.linspace(0.05, 0.8, 40)
    fits = [enumerated_mixture(A, y, [SPIKE_AND_SLAB] * 6, sd**2, evidence=True) for sd in sds]
    weights = special.softmax([fit[3] for fit in fits])
    result = sample(A, y, BernoulliGaussian(0.2), learn="channel.var")
    assert error(result.x, weights @ [fit[0] for fit in fits]) < 0.02
    assert np.log(result.channel.var) == pytest.approx(weights @ np.log(sds**2), abs=0.03)


@pytest.mark.parametrize(
    ("truth", "channel"),
    [
        (BernoulliGaussian(0.15, 1.0, 0.5), fg.channels.Gaussian(0.01)),
        (fg.priors.NonNegativeSparse(0.2, 2.0, 0.5), fg.channels.Gaussian(0.01)),
        (GaussianMixture([0.7, 0.2, 0.1], [0, -1, 2], [0, 0.05, 0.1]), fg.channels.Gaussian(0.01)),
        (BernoulliGaussian(0.1, 0, 4.0), fg.channels.Probit(0.1)),
    ],
    ids=["slab", "cut", "mixture", "probit"],
)
def test_learning_loses_little_against_the_true_model(truth, channel):
    A, x = correlated(400, 200, 0.6), truth.sample(200, 1)
    y = channel.sample(A @ x, 2)
    learn = ["rho", "prior.var"] if channel.ignores_scale else True
    known, learned = (sample(A, y, truth, channel, learn=names) for names in (False, learn))
    assert learned.converged and error(learned.x, x) < 1.15 * error(known.x, x)
    assert learned.channel.var == pytest.approx(channel.var, rel=0.3)
    assert learned.prior.mean_and_var(1)[1] == pytest.approx(x.var(), rel=0.5)


def test_learning_ignores_units_and_guesses():
    G, _, y = locus(200, 100)
    X = standard(G)
    plain = sample(X, y, BernoulliGaussian(0.1), learn=True)
    guess = BernoulliGaussian(1e-6, 0, 1e-6), fg.channels.Gaussian(1e-6)
    other = sample(1e-3 * X, 1e5 * y, *guess, learn=True)
    assert error(1e-8 * other.x, plain.x) < 0.05
    assert 1e-10 * other.channel.var == pytest.approx(plain.channel.var, rel=0.02)


def test_pure_noise_invents_no_effect():
    y = np.random.default_rng(1).standard_normal(200)
    result = sample(standard(linked(200, 150)), y, BernoulliGaussian(0.1), learn=["rho", "var"])
    assert result.converged and result.inclusion_probability.max() < 0.6


def test_a_count_is_a_repeated_row():
    (A, y), counts = twins(20, 6), np.arange(20) % 3 + 1
    rows, prior = np.arange(20).repeat(counts), BernoulliGaussian(0.2)
    counted = sample(A, y, prior, CountedGaussian(1.0, counts), learn="channel.var")
    repeated = sample(A[rows], y[rows], prior, learn="channel.var")
    assert error(counted.x, repeated.x) < 0.02
    assert counted.channel.var == pytest.approx(repeated.channel.var, rel=0.03)


@pytest.fixture(scope="module")
def wide():
    """Several blocks, and an effect whose column comes again in the last of them."""
    G, x, y = locus()
    G[:, -2] = 2 - G[:, np.flatnonzero(x)[0]]
    models = BernoulliGaussian(4 / 1500, 0, 0.25), fg.channels.Gaussian()
    return G, np.flatnonzero(x)[0], y, models, sample(standard(G), y, *models)


def test_an_effect_moves_between_twins_in_distant_blocks(wide):
    _, effect, _, _, result = wide
    first, second = result.inclusion_probability[[effect, -2]]
    assert result.converged and first > 0.05 and abs(first - second) < 0.05


def test_the_result_is_filled_as_by_other_methods(wide):
    G, _, y, (prior, channel), result = wide
    assert error(result.z, standard(G) @ result.x) < 1e-5
    chance = prior.inclusion_probability(result.r, result.r_var)
    np.testing.assert_allclose(chance, result.inclusion_probability, atol=1e-6)
    assert error(prior.moments(result.r, result.r_var)[0], result.x) < 0.02
    z, z_var = channel.moments(y, result.p, result.p_var)
    assert error(z, result.z) < 1e-9 and error(z_var, result.z_var) < 1e-9
    assert error(result.s, y - result.z) < 1e-9
    assert len(result.history) == result.n_iter and result.history.residual[-1] == result.residual
    assert error(result.samples.draws.mean(0), result.x) < 0.3


def test_the_residual_is_the_error_between_seeds(wide):
    G, _, y, models, result = wide
    other = sample(standard(G), y, *models, seed=1, chains=3)
    assert 0 < error(other.z, result.z) < 2 * np.hypot(other.residual, result.residual)


def test_one_result_on_any_number_of_threads_and_when_watched(wide):
    G, _, y, models, result = wide
    seen = []
    for options in ({"n_threads": 1}, {"n_threads": 2}, {"callback": lambda r: seen.append(r)}):
        again = sample(standard(G), y, *models, **options)
        np.testing.assert_array_equal(again.x, result.x)
    assert [one.n_iter for one in seen] == list(range(1, result.n_iter + 1))


@pytest.mark.parametrize("form", ["int8", "fortran", "mapped", "sparse", "dask", "blocks"])
def test_every_storage(wide, form, tmp_path, monkeypatch):
    G, _, y, models, result = wide
    monkeypatch.setattr(
        "fastgamp.methods.gibbs.design._OUT_OF_CORE_COPY", 3e5 if form == "mapped" else 1e9
    )
    np.save(tmp_path / "G.npy", G)
    stored = {
        "int8": lambda: G,
        "fortran": lambda: np.asfortranarray(G, np.float32),
        "mapped": lambda: np.load(tmp_path / "G.npy", mmap_mode="r"),
        "sparse": lambda: sparse.csr_array(G),
        "dask": lambda: da.from_array(G, (150, 700)),
        "blocks": lambda: fg.operators.hstack([G[:, :700], sparse.csc_array(G[:, 700:])]),
    }[form]()
    other = sample(fg.operators.standardized(stored), y, *models)
    assert other.converged and error(other.z, result.z) < 0.06


def test_a_checkpoint_resumes_to_the_same_result(wide, tmp_path):
    G, _, y, models, _ = wide
    X, path, options = standard(G), tmp_path / "state.npz", {"learn": ["rho", "channel.var"]}
    whole = fg.solve(X, y, *models, **options)
    early = fg.solve(
        X,
        y,
        *models,
        **options,
        checkpoint=path,
        callback=lambda r: r.n_iter == 20,
        tol=0,
        method="gibbs",
    )
    assert (early.n_iter, whole.method) == (20, "gibbs")
    with pytest.raises(ValueError, match=r"checkpoint is of Gibbs\(seed=0"):
        sample(X, y, *models, seed=1, checkpoint=path, **options)
    for _ in range(2):
        resumed = fg.solve(X, y, *models, **options, checkpoint=path)
        assert (resumed.n_iter, resumed.prior, resumed.converged) == (
            whole.n_iter,
            whole.prior,
            True,
        )
        np.testing.assert_array_equal(resumed.x, whole.x)
    stored = fg.load(path)
    assert (stored.samples.draws != whole.samples.draws).nnz == 0
    np.testing.assert_array_equal(stored.inclusion_probability, whole.inclusion_probability)


def test_columns_of_y_and_stacks(tmp_path):
    (A, y), prior = twins(), BernoulliGaussian(0.2)
    alone = sample(A, -y, prior)
    for result in (sample(A, np.column_stack([y, -y]), prior), sample([A, A], [y, -y], prior)):
        fg.save(tmp_path / "result.npz", result)
        second = fg.load(tmp_path / "result.npz").select(1)
        assert result.inclusion_probability.shape == result.x.shape
        np.testing.assert_array_equal(second.inclusion_probability, alone.inclusion_probability)


def test_chains_that_disagree_are_not_converged():
    # Far too few rows to find x, and so little noise that each chain keeps the x that it hit on.
    A, prior = correlated(30, 100, 0.5), BernoulliGaussian(0.25)
    with pytest.warns(fg.ConvergenceWarning, match="gibbs did not converge.*tol=0.025"):
        result = sample(
            A, A @ prior.sample(100, 0), prior, fg.channels.Gaussian(1e-9), max_iter=150
        )
    assert result.residual > 0.05 and np.isfinite(result.x).all()


@pytest.mark.parametrize("options", [{"max_iter": 1}, {"tol": 1e-6, "max_iter": 50}])
def test_a_tolerance_that_is_not_reached_is_warned_about(options):
    with pytest.warns(fg.ConvergenceWarning):
        assert not sample(*twins(), BernoulliGaussian(0.2), **options).converged


@pytest.mark.parametrize("learn", [False, True])
def test_degenerate_inputs(learn):
    prior, A = BernoulliGaussian(0.3), twins()[0] * (np.arange(8) != 2)
    for B, y in itertools.product((A, A[:1], A[:, :1], 0 * A), (0.0, 1.0)):
        result = sample(B, np.full(len(B), y), prior, learn=learn, tol=0, max_iter=5)
        assert np.isfinite([*result.x, *result.x_var, *result.z, *result.r, *result.p]).all()
    result = sample(A, twins()[1], prior)
    assert (result.x[2], result.x_var[2]) == (0, 0.3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"prior": fg.priors.Laplace()}, "takes the priors.*not Laplace"),
        ({"channel": fg.channels.Laplace()}, "takes the channels"),
        ({"channel": fg.channels.Gaussian(0)}, "positive variance"),
        ({"y": twins()[1] + 1j}, "real data"),
        ({"A": sparse.linalg.aslinearoperator(twins()[0])}, "matrix-free"),
        ({"mode": "max-sum"}, "max-sum"),
        ({"damping": 0.5}, "damping"),
        ({"chains": 1}, "chains must be at least 2"),
        ({"seed": -1}, "seed must be at least 0"),
    ],
)
def test_refusals(change, message):
    A, y = twins()
    with pytest.raises(ValueError, match=message):
        sample(**{"A": A, "y": y, "prior": fg.priors.Gaussian()} | change)


@pytest.mark.parametrize(
    ("draw", "law"),
    [
        (draws.normal, stats.norm()),
        (lambda stream: draws.gamma(stream, 0.5), stats.gamma(0.5)),
        (lambda stream: draws.gamma(stream, 30.0), stats.gamma(30)),
        (lambda stream: draws.normal_excess(stream, -1.0), stats.truncnorm(-1, np.inf, 1)),
        (lambda stream: draws.normal_excess(stream, 0.5), stats.truncnorm(0.5, np.inf, -0.5)),
        (lambda stream: draws.normal_excess(stream, 40.0), stats.truncnorm(40, np.inf, -40)),
    ],
)
def test_random_numbers(draw, law, monkeypatch):
    rng = np.random.default_rng(0)
    monkeypatch.setattr(draws, "uniform", lambda _: rng.random())
    assert stats.kstest([draw(None) for _ in range(5000)], law.cdf).pvalue > 1e-3
