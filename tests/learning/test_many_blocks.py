"""Learning a mixture for each of several blocks."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import logsumexp

import fastgamp as fg
from fastgamp._families.knobs import knobs_of, turned
from fastgamp.learning import mixtures
from problems import decibels, iid, observed

P = fg.priors


def posterior(prior, r, precision):
    """Σ log p(r), and the mean of x."""
    total, gap = prior.vars[:, None] + 1 / precision, r - prior.means[:, None]
    half = 1.0 if np.iscomplexobj(r) else 0.5
    logs, weights = -half * (np.log(total) + np.abs(gap) ** 2 / total), prior.weights[:, None]
    log_p = logsumexp(logs, axis=0, b=weights)
    means = r - gap / (total * precision)
    return log_p.sum(), np.sum(weights * np.exp(logs - log_p) * means, axis=0)


@given(st.integers(0, 10**6), st.integers(1, 3), st.booleans(), st.booleans())
def test_closed_forms_against_differences(seed, count, is_complex, has_spike):
    rng = np.random.default_rng(seed)
    draws = rng.standard_normal((23, 2)) @ ([1, 1j] if is_complex else [1, 0])
    variances = rng.uniform(0.1, 2, count) * (np.arange(count) >= has_spike)
    prior = P.GaussianMixture(rng.dirichlet([3] * count), draws[:count], variances)
    r, (precision, emphasis) = draws[3:], rng.uniform(0.3, 3, (2, 20))
    knobs = knobs_of(prior, is_complex)
    slope, hessian, response = mixtures.derivatives(prior, knobs, r, precision, emphasis)

    step, direction = 1e-4, rng.standard_normal(len(knobs))
    along = [posterior(turned(prior, knobs, t * direction), r, precision) for t in (-step, 0, step)]
    below, here, above = (value for value, _ in along)
    assert slope @ direction == pytest.approx((above - below) / (2 * step), 1e-5, 1e-5)
    bend = (above - 2 * here + below) / step**2
    assert direction @ hessian @ direction == pytest.approx(bend, 1e-4, 1e-4)
    for k, move in enumerate(1e-7 * np.eye(len(knobs))):
        change = (posterior(turned(prior, knobs, move), r, precision)[1] - along[1][1]) / 1e-7
        want = emphasis @ np.abs(change) ** 2 if knobs[k].scale == "linear" else 0
        assert response[k] == pytest.approx(want, 1e-4, 1e-6)


def test_levels_are_learned_in_few_iterations_and_few_kernel_calls(monkeypatch):
    sizes, channel = [100, 200, 400, 800], fg.channels.Gaussian(1e-3)
    levels = [
        P.GaussianMixture([w, 1 - w], [0, 0], [4 * w, 0.01 * w]) for w in (0.5, 0.3, 0.1, 0.03)
    ]
    A, truth = iid(700, 1500)[0], P.Blocks(levels, sizes)
    x, y = observed(A, truth, channel)
    known, bound, bind = fg.solve(A, y, truth, channel), [], P.GaussianMixture.bind

    def counted(self, n, *others):
        bound.append(n)
        return bind(self, n, *others)

    monkeypatch.setattr(P.GaussianMixture, "bind", counted)
    guess = P.GaussianMixture([0.5, 0.3, 0.2], [0, 0, 0], [1, 2, 3])
    fit = fg.solve(A, y, P.Blocks([guess] * 4, sizes), channel, learn=True)
    assert fit.converged and fit.n_iter < 500
    assert decibels(fit.x, x) < decibels(known.x, x) + 0.5
    # An iteration applies the prior once, and learning may add as much again.
    assert sum(bound) < fit.n_iter * x.size
