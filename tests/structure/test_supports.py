"""Joint, Grouped and Markov in sum-product."""

import itertools
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse, special, stats
from scipy.sparse.linalg import aslinearoperator

import fastgamp as fg
from fastgamp.channels import Gaussian, Probit
from fastgamp.cli import main
from fastgamp.priors import BernoulliGaussian, Blocks, Flat, Grouped, Joint, Laplace, Markov

pytestmark = pytest.mark.filterwarnings("error")
SPARSE = BernoulliGaussian(0.1)


def enumerated(log_prior, labels, r, r_var, mean, var):
    """The posterior mean, variance, inclusion and log-evidence, from every support."""
    half = 1.0 if np.iscomplexobj(r) else 0.5
    supports = np.array(list(itertools.product([0, 1], repeat=labels.max() + 1)))
    on = supports[:, labels]
    total = r_var + on * var
    logs = -half * (np.abs(r - on * mean) ** 2 / total + np.log(total / r_var)).sum(axis=1)
    logs += list(map(log_prior, supports))
    chance = special.softmax(logs) @ on
    slab = (mean * r_var + var * r) / (r_var + var)
    x_var = chance * (var * r_var / (r_var + var) + (1 - chance) * np.abs(slab) ** 2)
    return chance * slab, x_var, chance, special.logsumexp(logs)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.sampled_from(["Grouped", "Markov"]), st.booleans())
def test_beliefs_match_enumeration(seed, kind, is_complex):
    rng = np.random.default_rng(seed)
    rho, length, mean, var = rng.uniform([0.05, 1, -1, 0.1], [0.5, 30, 1, 5])
    r_var, inner = 10 ** rng.uniform(-3, 1, 8), BernoulliGaussian(rho, mean, var)
    r = inner.sample(8, rng, complex if is_complex else float) + r_var**0.5 * rng.normal(size=8)
    labels = np.arange(8) if kind == "Markov" else rng.permutation([0, 0, 0, 1, 1, 2, 3, 3])
    prior = Markov(inner, length) if kind == "Markov" else Grouped(inner, 10 - 3 * labels)
    begins = rho / (1 - rho) / length
    moves = np.array([[1 - begins, begins], [1 / length, 1 - 1 / length]])

    def log_prior(support):
        alone = np.log(np.where(support, rho, 1 - rho))
        chained = alone[0] + np.log(moves[support[:-1], support[1:]]).sum()
        return chained if kind == "Markov" else alone.sum()

    log_z = prior.bind(8, "sum-product", is_complex)(r, 1 / r_var).log_z.sum()
    ours = *prior.moments(r, r_var), prior.inclusion_probability(r, r_var), log_z
    for own, exact in zip(ours, enumerated(log_prior, labels, r, r_var, mean, var), strict=True):
        np.testing.assert_allclose(own, exact, rtol=1e-7, atol=1e-12)


@pytest.mark.parametrize(
    "inner",
    [
        fg.priors.NonNegativeSparse(0.3, 0.5),
        fg.priors.GaussianMixture([0.6, 0.3, 0.1], [0, 1, -2], [0, 0.3, 1]),
        fg.priors.Discrete([-1, 0, 2], [0.2, 0.7, 0.1]),
    ],
    ids=repr,
)
def test_without_structure_it_is_the_inner_prior(inner):
    r, length = np.linspace(-3, 3, 7), 1 / (1 - inner.split_at_zero()[0])
    for prior in Grouped(inner, list("abcdefg")), Joint(inner), Markov(inner, length):
        np.testing.assert_allclose(prior.moments(r, 0.3), inner.moments(r, 0.3), atol=1e-12)


def test_draws_have_the_structure():
    x = Joint(Grouped(SPARSE, np.arange(9000) % 3000)).sample((9000, 2), 0, complex) != 0
    assert (x.reshape(3, -1) == x.reshape(3, -1)[0]).all() and (x[:, 0] == x[:, 1]).all()
    assert x.mean() == pytest.approx(0.1, abs=0.02)
    x = Markov(SPARSE, 20).sample(400_000, 0) != 0
    assert x.mean() == pytest.approx(0.1, abs=0.01)
    assert x.sum() / (np.diff(x * 1) > 0).sum() == pytest.approx(20, rel=0.07)
    norms = np.linalg.norm(Joint(Laplace(2)).sample((2000, 3), 0), axis=1)
    assert stats.kstest(norms, stats.gamma(3, scale=0.5).cdf).pvalue > 0.01


def joint_problem(k=6, m=90, n=400, correlation=0.0, dtype=float, seed=0):
    rng = np.random.default_rng(seed)
    A = fg.priors.Gaussian(0, 1 / m).sample(m * n, rng, dtype).reshape(m, n)
    for j in range(1, n):
        A[:, j] = correlation * A[:, j - 1] + (1 - correlation**2) ** 0.5 * A[:, j]
    x = fg.priors.Gaussian().sample(n * k, rng, dtype).reshape(n, k)
    x[rng.permutation(n) >= n // 10] = 0
    return A, Gaussian(0.003).sample(A @ x, rng), x


def excess_db(result, A, y, x):
    """Over the error of an estimator that is told the support."""
    on, told = x.reshape(len(x), -1).any(axis=1), np.zeros_like(x)
    B = A[:, on]
    told[on] = np.linalg.solve(B.conj().T @ B + 0.003 * np.eye(on.sum()), B.conj().T @ y)
    return 20 * np.log10(np.linalg.norm(result.x - x) / np.linalg.norm(told - x))


@pytest.mark.parametrize(
    ("method", "correlation", "dtype"),
    [
        *((method, 0.6, float) for method in ("auto", "vamp", "rotated")),
        ("auto", 0.0, float),
        ("auto", 0.0, complex),
    ],
)
def test_joint_reaches_the_oracle(method, correlation, dtype):
    A, y, x = joint_problem(correlation=correlation, dtype=dtype)
    result = fg.solve(A, y, Joint(SPARSE), Gaussian(0.003), method=method)
    assert result.converged is True and result.z.shape == y.shape
    assert result.prior == Joint(SPARSE) and excess_db(result, A, y, x) < 0.5
    assert np.array_equal(result.inclusion_probability > 0.5, x != 0)
    assert fg.diagnostics.check_fixed_point(A, y, result, tol=0.05).ok


@pytest.mark.parametrize(
    "stored", [np.asfortranarray, sparse.csr_array, aslinearoperator, np.float32]
)
def test_any_storage_gives_the_same(stored):
    A, y, _ = joint_problem(k=5, m=91, n=403)
    usual, own = (fg.solve(B, y, Joint(SPARSE), Gaussian(0.003)).x for B in (A, stored(A)))
    assert np.linalg.norm(own - usual) < 2e-3 * np.linalg.norm(usual)


@pytest.mark.parametrize("k", [1, 6])
def test_the_shortlist_changes_no_answer(k):
    A, y, _ = joint_problem(k, 400, 1500)
    prior = Joint(SPARSE) if k > 1 else Grouped(SPARSE, np.arange(1500) // 5)
    y = y if k > 1 else Gaussian(0.003).sample(A @ prior.sample(1500, 1), 1)
    default, plain = (fg.solve(A, y, prior, Gaussian(0.003), method=m) for m in ("auto", "gamp"))
    assert default.method == "gamp" and default.n_iter < 1.3 * plain.n_iter
    assert np.linalg.norm(default.x - plain.x) < 1e-5 * np.linalg.norm(plain.x)


@pytest.mark.parametrize("unit", [1.0, 1e6])
def test_runs_and_their_length_are_learned(unit):
    rng = np.random.default_rng(0)
    A, x = rng.standard_normal((400, 2000)) / 20, rng.standard_normal(2000)
    x *= np.arange(2000) % 200 < 20
    y = Gaussian(0.003).sample(A @ x, rng)
    result = fg.solve(A, unit * y, Markov(BernoulliGaussian(0.5), 2), Gaussian(), learn=True)
    known, apart = (
        fg.solve(A, y, prior, Gaussian(0.003)).x for prior in (Markov(SPARSE, 20), SPARSE)
    )
    errors = [np.linalg.norm(own - x) for own in (result.x / unit, known, apart)]
    assert errors[0] < 1.05 * errors[1] < 0.3 * errors[2]
    assert result.prior.run_length == pytest.approx(20, rel=0.3)
    assert result.prior.prior.rho == result.prior.rho == pytest.approx(0.1, rel=0.3)


def test_blocks_with_an_intercept_and_parameters_per_row():
    A, y, x = joint_problem()
    prior = Blocks([Joint(BernoulliGaussian(0.3, 0, np.ones(400))), Flat()], [400, 1])
    B, noise = np.column_stack([A, np.ones(90)]), Gaussian(np.ones(90))
    result = fg.solve(B, y + np.arange(6), prior, noise, learn=["rho", "var"])
    np.testing.assert_allclose(result.x[-1], np.arange(6), atol=0.05)
    assert result.prior.priors[0].var.shape == (400,) and result.channel.var.shape == (90,)
    assert np.array_equal(result.inclusion_probability[:-1] > 0.5, x != 0)


@pytest.mark.parametrize("seed", range(4))
def test_noiseless_recovery_is_exact_and_prompt(seed):
    A = np.random.default_rng(seed).standard_normal((120, 240))
    x = Joint(SPARSE).sample((240, 4), seed + 1)
    result = fg.solve(A, A @ x, Joint(SPARSE), Gaussian(0))
    assert result.n_iter < 40 and np.linalg.norm(result.x - x) < 1e-5 * np.linalg.norm(x)


def test_signs_alone():
    A, _, x = joint_problem(m=400)
    y = Probit(0.001).sample(A @ x, 0)
    joint, apart = (fg.solve(A, y, prior, Probit(0.001)).x for prior in (Joint(SPARSE), SPARSE))
    assert np.linalg.norm(joint - x) < 0.85 * np.linalg.norm(apart - x)


def test_saving_resuming_and_callbacks(tmp_path):
    A, y, _ = joint_problem()
    prior, shapes = Joint(Markov(SPARSE, 1.2)), set()
    options = {"checkpoint": tmp_path / "state.npz", "learn": "rho"}
    with pytest.warns(fg.ConvergenceWarning):
        fg.solve(A, y, prior, Gaussian(0.003), max_iter=9, **options)
    result = fg.solve(
        A, y, prior, Gaussian(0.003), callback=lambda r: shapes.add(r.x.shape), **options
    )
    fg.save(tmp_path / "result.npz", result)
    for loaded in fg.load(tmp_path / "result.npz"), fg.load(tmp_path / "state.npz"):
        assert loaded.prior == result.prior == pickle.loads(pickle.dumps(result.prior))
        assert np.array_equal(loaded.inclusion_probability, result.inclusion_probability)
    assert shapes == {(400, 6)} and result.converged
    assert fg.solve(A, y, result.prior, Gaussian(0.003), init=loaded).n_iter < 5
    with np.load(tmp_path / "result.npz") as archive:
        assert b'"version": 3' in archive["meta"].tobytes()


def test_groups_in_a_stack_and_for_several_columns():
    A, _, _ = joint_problem()
    prior = Grouped(SPARSE, np.arange(400) // 4)
    y = Gaussian(0.003).sample(A @ prior.sample((2, 400), 3).T, 0)
    alone = fg.solve(A, y[:, 1], prior, Gaussian(0.003)).x
    for result in (fg.solve(*data, prior, Gaussian(0.003)) for data in ((A, y), ([A, A], y.T))):
        np.testing.assert_allclose(result.select(1).x, alone, atol=1e-4)


def test_evolution_matches_the_chi_square_integral_and_a_solve():
    predicted = fg.state_evolution(Joint(SPARSE), Gaussian(0.001), 0.2, columns=8)
    for r_var, mse in zip(predicted.r_var[[1, 3, -1]], predicted.mse[[1, 3, -1]], strict=True):

        def gain(square, r_var=r_var):
            logs = stats.chi2.logpdf(square * np.array([1, 1 + 1 / r_var]), 8)
            chance = special.softmax(logs + np.log([0.1, 0.9 * (1 + 1 / r_var)]))[0]
            return chance * square / (1 + r_var)

        assert mse == pytest.approx(0.1 * (1 - stats.chi2(8).expect(gain) / 8), rel=0.03)
    grouped = fg.state_evolution(Grouped(SPARSE, np.arange(80) // 8), Gaussian(0.001), 0.2)
    assert grouped.mse[-1] == pytest.approx(predicted.mse[-1], rel=0.02)
    A, _, x = joint_problem(8, 300, 1500)
    A *= 0.2**0.5
    result = fg.solve(A, Gaussian(0.001).sample(A @ x, 0), Joint(SPARSE), Gaussian(0.001))
    assert np.mean((result.x - x) ** 2) == pytest.approx(predicted.mse[-1], rel=0.2)


def test_on_the_command_line(tmp_path):
    A, y, x = joint_problem()
    np.savez(tmp_path / "in.npz", A=A, y=y)
    models = "--prior", "Joint(BernoulliGaussian(0.1))", "--channel", "Gaussian(0.003)"
    assert main(["solve", str(tmp_path / "in.npz"), "-o", str(tmp_path / "out.npz"), *models]) == 0
    assert excess_db(fg.load(tmp_path / "out.npz"), A, y, x) < 0.5


def solved(prior, **options):
    return fg.solve(np.eye(4), np.ones((4, 2)), prior, Gaussian(), **options)


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: Joint(BernoulliGaussian), "one of fastgamp.priors"),
        (lambda: Joint(fg.priors.Gaussian()), "mass at 0"),
        (lambda: Joint(Blocks([SPARSE], [2])), "inside Blocks"),
        (lambda: Grouped(Joint(SPARSE), [0]), "only Joint"),
        (lambda: Grouped(SPARSE, [[0, 1], [2]]), "one label for each"),
        (lambda: Grouped(SPARSE, [0, np.nan]), r"groups\[1\] is nan"),
        (lambda: Markov(SPARSE, 0.5), "at least 1"),
        (lambda: Markov(BernoulliGaussian(0.9), 2), "gaps"),
        (lambda: Markov(Laplace(), 2), "mass at 0"),
        (lambda: solved(Grouped(SPARSE, [0, 1])), "2 labels.*4 coordinates"),
        (lambda: solved(Grouped(Laplace([1, 2, 1, 1]), [0, 0, 1, 1]), mode="max-sum"), "within"),
        (lambda: solved(Joint(Laplace())), "needs mode='max-sum'"),
        (lambda: solved(Joint(SPARSE), mode="max-sum"), "does not support"),
        (lambda: solved(Joint(SPARSE), method="swept"), "couples"),
        (lambda: solved(Markov(SPARSE, 3), method="gibbs"), "couples"),
        (lambda: solved(Joint(SPARSE), init=np.ones((2, 4))), r"x has shape \(4, 2\)"),
        (lambda: fg.state_evolution(Joint(SPARSE), Gaussian(), 1), "columns"),
    ],
)
def test_bad_input(action, message):
    with pytest.raises((TypeError, ValueError), match=message):
        action()
