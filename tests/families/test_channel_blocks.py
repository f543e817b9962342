"""Different channels on blocks of rows, against single channels and independent optimisers."""

import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog, minimize
from scipy.stats import norm

import fastgamp as fg
from catalogue import QAM16, cauchy_density
from problems import complex_iid, error, iid, observed

C, P = fg.channels, fg.priors
SPARSE, EDGES = P.BernoulliGaussian(0.2), np.array([-0.4, 0.1, 0.5])
PARTS = C.Gaussian(0.01), C.Probit(0.02), C.Quantized(EDGES, 0.03)
MIXED = C.Blocks(PARTS, [30, 50, 40])
A = iid(120, 40)[0]
X, Y = observed(A, SPARSE, MIXED)


def two_noises(first, second):
    """The same model as blocks, and as one channel with a variance for each row."""
    blocks = C.Blocks([C.Gaussian(0.01), C.Gaussian(0.1)], [first, second])
    return blocks, C.Gaussian(np.repeat([0.01, 0.1], [first, second]))


@given(st.lists(st.tuples(st.sampled_from(PARTS), st.integers(1, 4)), min_size=1, max_size=4))
def test_each_block_answers_as_its_channel(blocks):
    parts, sizes = zip(*blocks, strict=True)
    channel, rng = C.Blocks(parts, sizes), np.random.default_rng(0)
    p = rng.standard_normal((17, sum(sizes)))
    y, cuts = channel.sample(p, rng), np.cumsum(sizes)[:-1]
    pieces = list(zip(parts, np.split(y, cuts, 1), np.split(p, cuts, 1), strict=True))
    for name in ("moments", "prox"):
        want = np.concatenate([getattr(c, name)(own, at, 0.5) for c, own, at in pieces], axis=-1)
        assert np.array_equal(getattr(channel, name)(y, p, 0.5), want)
        if sum(sizes) > 1:
            assert np.array_equal(getattr(channel, name)(y.T, p.T, 0.5), want.swapaxes(1, 2))
    assert pickle.loads(pickle.dumps(channel)) == channel == C.Blocks([channel], [sum(sizes)])


@pytest.mark.parametrize("method", ["gamp", "ep", "vamp"])
def test_sum_product_against_one_channel(method):
    # A sign is a bin, between thresholds that no z reaches.
    signs = C.Blocks([C.Probit(0.02), C.Quantized([-99, 0, 99], 0.1)], [70, 50])
    y = observed(A, SPARSE, signs)[1]
    whole = C.Probit(np.repeat([0.02, 0.1], [70, 50]))
    got = fg.solve(A, y, SPARSE, signs, method=method, tol=1e-9)
    want = fg.solve(A, y - np.repeat([0, 1], [70, 50]), SPARSE, whole, method=method, tol=1e-9)
    assert got.converged and error(got.x, want.x) < 1e-7


def test_a_constellation_is_learned_in_its_real_form():
    matrix, prior = complex_iid(200, 8), P.Discrete(QAM16)
    channel, whole = two_noises(100, 100)
    x, y = observed(matrix, prior, channel)
    got, want = (fg.solve(matrix, y, prior, one, method="ep") for one in (channel, whole))
    assert error(got.r, want.r) < 1e-8 and got.channel == channel
    learned = fg.solve(matrix, y, prior, channel, method="ep", learn="channel.var").channel
    noise = np.mean(np.abs(y - matrix @ x).reshape(2, -1) ** 2, axis=1)
    assert [part.var for part in learned.channels] == pytest.approx(noise, rel=0.02)


@pytest.mark.parametrize("method", ["auto", "gamp"])
def test_the_minimum_against_scipy(method):
    edges = np.concatenate([[-np.inf], EDGES, [np.inf]])
    low, high = edges[Y[80:].astype(int)], edges[Y[80:].astype(int) + 1]

    def objective(x):
        a, b, c = np.split(A @ x, [30, 80])
        bins = norm.cdf((high - c) / 0.03**0.5) - norm.cdf((low - c) / 0.03**0.5) + 1e-300
        signs = norm.logcdf((2 * Y[30:80] - 1) * b / 0.02**0.5)
        return x @ x / 2 + np.sum((Y[:30] - a) ** 2) / 0.02 - signs.sum() - np.log(bins).sum()

    result = fg.solve(A, Y, P.Gaussian(), MIXED, mode="max-sum", method=method, tol=1e-9)
    assert (
        result.converged
        and error(result.x, minimize(objective, X, method="SLSQP", tol=1e-12).x) < 1e-5
    )


def test_kinks_and_constraints_against_a_linear_programme():
    channel = C.Blocks([C.Gaussian(0), C.Probit(0)], [12, 108])
    y = observed(A, SPARSE, channel)[1]
    both, signs = np.hstack([A, -A]), 2 * y[12:, None] - 1
    best = linprog(np.ones(80), -signs * both[12:], np.zeros(108), both[:12], y[:12])
    result = fg.solve(A, y, P.Laplace(1), channel, mode="max-sum")
    assert result.converged and np.abs(result.x).sum() == pytest.approx(best.fun, rel=1e-5)


@pytest.mark.parametrize("var", [0.0, 1.0])
def test_separable_labels_have_a_minimiser_only_if_other_rows_hold_them(var):
    channel, y = C.Blocks([C.Gaussian(var), C.Probit(1)], [1, 2]), [1.0, 1, 0]
    with pytest.warns(fg.ConvergenceWarning, match="no minimiser"):
        fg.solve([[1.0, 0], [0, 1], [0, -1]], y, P.Flat(), channel, mode="max-sum")
    held = [[1.0], [1], [-1]]
    assert fg.solve(held, y, P.Flat(), channel, mode="max-sum").converged


def test_stacks_and_columns_equal_single_solves():
    rng, noise = np.random.default_rng(1), np.array([[0.01], [0.05], [0.2]])
    stack = rng.standard_normal((3, 120, 40)) / 40**0.5
    channel = C.Blocks([C.Gaussian(noise), *PARTS[1:]], MIXED.sizes)
    y = channel.sample(stack @ X, rng)
    together = fg.solve(stack, y, SPARSE, channel, tol=1e-9)
    columns = fg.solve(stack[0], y.T, SPARSE, MIXED, tol=1e-9)
    means = channel.moments(y, 0.0, 1.0)[0]
    for k in range(3):
        own = C.Blocks([C.Gaussian(noise[k, 0]), *PARTS[1:]], MIXED.sizes)
        assert error(together.x[k], fg.solve(stack[k], y[k], SPARSE, own, tol=1e-9).x) < 1e-7
        assert error(columns.x[:, k], fg.solve(stack[0], y[k], SPARSE, MIXED, tol=1e-9).x) < 1e-7
        assert np.array_equal(means[k], own.moments(y[k], 0.0, 1.0)[0])


def test_each_block_learns_its_noise_whatever_the_guess_and_the_units():
    def blocks(*noise):
        return C.Blocks([C.Gaussian(noise[0]), C.Gaussian(noise[1]), C.Probit(noise[2])], [600] * 3)

    matrix, truth, gains = iid(1800, 60)[0], np.array([1e-3, 0.3, 0.05]), np.array([1e4, 1e4, 1])
    y = observed(matrix, SPARSE, blocks(*truth))[1]
    fits = [
        fg.solve(matrix, y, SPARSE, blocks(*truth), learn=True),
        fg.solve(matrix, y, SPARSE, blocks(1e6, 1e-6, 1e6), learn=True),
        fg.solve(matrix, y * gains.repeat(600), SPARSE, blocks(1, 1, 1), learn=True),
    ]
    first, guessed, scaled = (np.array([c.var for c in fit.channel.channels]) for fit in fits)
    assert all(fit.converged for fit in fits) and first == pytest.approx(truth, rel=0.3)
    assert guessed == pytest.approx(first, rel=1e-6) == scaled / 1e8


@pytest.mark.parametrize("sign", [1, -1])
def test_a_few_values_give_magnitudes_their_sign(sign):
    channel, matrix = C.Blocks([C.Magnitude(1e-3), C.Gaussian(0.01)], [230, 10]), iid(240, 40)[0]
    result = fg.solve(matrix, channel.sample(sign * matrix @ X, 0), SPARSE, channel, learn=True)
    assert result.converged and error(result.x, sign * X) < 0.1


def test_files_and_checkpoints_with_a_custom_block(tmp_path):
    fg.save(tmp_path / "plain.npz", fg.solve(A, Y, SPARSE, MIXED))
    assert fg.load(tmp_path / "plain.npz").channel == MIXED
    channel = C.Blocks([C.Custom(cauchy_density, {"width": 0.1}), *PARTS[1:]], MIXED.sizes)
    options = {"learn": "width", "checkpoint": tmp_path / "state.npz"}
    with pytest.warns(fg.ConvergenceWarning):
        fg.solve(A, Y, SPARSE, channel, max_iter=20, **options)
    assert fg.load(tmp_path / "state.npz").channel.params["channels"][1] == PARTS[1]
    resumed = fg.solve(A, Y, SPARSE, channel, **options)
    assert resumed.converged
    assert error(resumed.x, fg.solve(A, Y, SPARSE, channel, learn="width").x) < 1e-3


def test_a_kernel_finds_its_code_again_in_another_process():
    channel = C.Blocks([PARTS[0], C.Custom(cauchy_density, {"width": 0.1})], [3, 3])
    kernel = channel.bind(Y[:6], "sum-product")
    want, sent = kernel(np.zeros(6), np.ones(6)).mean[2:], kernel.take(slice(2, 6))
    sent.table[0] = sent.table[2, 1:] = 0
    arrived = pickle.loads(pickle.dumps(sent))
    assert np.array_equal(arrived.table, kernel.table[:, 2:])
    assert np.array_equal(arrived(np.zeros(4), np.ones(4)).mean, want)


def test_state_evolution_against_a_variance_for_each_row():
    got, want = (fg.state_evolution(SPARSE, one, 0.6).mse for one in two_noises(3, 7))
    assert got == pytest.approx(want)


def test_the_sampler_refuses_and_auto_does_without():
    twins = np.column_stack([A, A[:, np.abs(X).argmax()]])
    with pytest.raises(ValueError, match="takes the channels Gaussian and Probit, not Blocks"):
        fg.solve(twins, Y, SPARSE, MIXED, method="gibbs")
    with pytest.warns(fg.AccuracyWarning, match="near-duplicate"):
        assert fg.solve(twins, Y, SPARSE, MIXED).method != "gibbs"


SPOILED = np.where(np.arange(120) == 85, 7, Y)
FAULTS = [
    (ValueError, "3 channels but 2 sizes", lambda: C.Blocks(PARTS, [1, 2])),
    (ValueError, "each of sizes", lambda: C.Blocks(PARTS, [1, 0, 2])),
    (ValueError, "var of Gaussian has 2", lambda: C.Blocks([C.Gaussian([1, 2])], [3])),
    (TypeError, "from fastgamp.channels", lambda: C.Blocks([SPARSE], [3])),
    (TypeError, "a z for each class", lambda: C.Blocks([C.Multinomial(3)], [3])),
    (ValueError, "sum to 120, but y has 99", lambda: fg.solve(A[:99], Y[:99], SPARSE, MIXED)),
    (ValueError, "sum to 120, but z has", lambda: MIXED.sample(np.zeros(5))),
    (ValueError, r"y\[85\] is 7", lambda: fg.solve(A, SPOILED, SPARSE, MIXED)),
    (ValueError, r"y\[1, 85\] is 7", lambda: fg.solve([A, A], [Y, SPOILED], SPARSE, MIXED)),
    (TypeError, "Probit is a model of real", lambda: fg.solve(1j * A, Y, SPARSE, MIXED)),
]


@pytest.mark.parametrize(("kind", "message", "call"), FAULTS)
def test_bad_input(kind, message, call):
    with pytest.raises(kind, match=message):
        call()
