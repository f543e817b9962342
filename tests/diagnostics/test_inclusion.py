"""Inclusion probabilities, credible sets, and their plot."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import sparse, stats

import fastgamp as fg
from fastgamp import priors
from problems import iid, linked, standard

sets_of = fg.diagnostics.credible_sets
NOISE = fg.channels.Gaussian(0.1)


@pytest.mark.parametrize("method", ["ep", "bp", "gibbs"])
@pytest.mark.parametrize(
    ("prior", "slab"),
    [
        (priors.BernoulliGaussian(0.3), stats.norm(0, 1.1**0.5)),
        (priors.GaussianMixture([0.3, 0.7], [1, 0], [0.4, 0]), stats.norm(1, 0.5**0.5)),
        (priors.Discrete([0, 1], [0.7, 0.3]), stats.norm(1, 0.1**0.5)),
    ],
    ids=["slab", "mixture", "discrete"],
)
def test_bayes_rule_on_one_coordinate(prior, slab, method):
    on, off = 0.3 * slab.pdf(0.6), 0.7 * stats.norm(0, 0.1**0.5).pdf(0.6)
    both = priors.Blocks([prior, priors.Gaussian()], [1, 1])
    result = fg.solve(np.eye(2), [0.6, 0.0], both, NOISE, method=method)
    np.testing.assert_allclose(result.inclusion_probability, [on / (on + off), 1], atol=1e-5)


def test_it_is_none_without_mass_at_zero():
    A, _, y, _, channel = iid(30, 20)
    for prior in (priors.Laplace(), priors.Discrete([-1, 1]), priors.Gaussian()):
        assert fg.solve(A, y, prior, channel, tol=0, max_iter=2).inclusion_probability is None
    result = fg.solve(A, y, priors.Laplace(), channel, mode="max-sum")
    with pytest.raises(ValueError, match="no inclusion probabilities"):
        sets_of(A, result)


def test_sets_cover_as_they_claim_when_the_model_is_true():
    prior, channel, found, true = priors.BernoulliGaussian(0.02, 0, 0.2), type(NOISE)(), 0, 0
    for seed in range(25):
        X, x = standard(linked(200, 120, seed)), prior.sample(120, seed)
        result = fg.solve(X, channel.sample(X @ x, seed + 99), prior, channel, method="gibbs")
        sets, is_on = sets_of(X, result, 0.9), result.samples.draws.toarray() != 0
        assert len({j for own in sets for j in own}) == sum(map(len, sets))
        assert all(is_on[:, own].any(1).mean() > 0.85 for own in sets)
        found, true = found + len(sets), true + sum(x[own].any() for own in sets)
    assert found >= 25 and true >= 0.85 * found


@pytest.fixture(scope="module")
def two_groups():
    """Two effects in linkage, one of them with two twins; and an intercept."""
    rng = np.random.default_rng(0)
    A = rng.standard_normal((200, 30))
    A[:, 12] = 0.7 * A[:, 3] + 0.7 * A[:, 12]
    A[:, 20], A[:, 25], A[:, -1] = A[:, 3], -A[:, 3], 1.0
    prior = priors.Blocks([priors.BernoulliGaussian(0.05), priors.Flat()], [29, 1])
    return A, NOISE.sample(A[:, 3] + A[:, 12] + 4, rng), prior, NOISE


def test_effects_in_linkage_get_a_set_each(two_groups, tmp_path):
    A, result = two_groups[0], fg.solve(*two_groups)
    fg.save(tmp_path / "result.npz", result)
    for B, own in ((A, result), (sparse.csr_array(A), fg.load(tmp_path / "result.npz"))):
        assert [members.tolist() for members in sets_of(B, own)] == [[12], [3, 20, 25]]
    assert [members.size for members in sets_of(A, result, coverage=0.6)] == [1, 2]
    ax = fg.plot.inclusion(result, sets_of(A, result), Figure().subplots(), positions=A[0])
    np.testing.assert_array_equal(ax.lines[2].get_xdata(), A[0, [3, 20, 25]])
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), result.inclusion_probability)


def test_after_message_passing_twins_are_one_set_with_a_warning(two_groups):
    result = fg.solve(*two_groups, method="ep", tol=0, max_iter=50)
    with pytest.warns(fg.AccuracyWarning, match="method='gibbs'"):
        sets = sets_of(two_groups[0], result)
    assert sorted(members.tolist() for members in sets) == [[3, 20, 25], [12]]


def test_bad_arguments(two_groups):
    A, y, *models = two_groups
    result = fg.solve(A, np.column_stack([y, y]), *models, method="ep", tol=0, max_iter=1)
    with pytest.raises(ValueError, match=r"2 problems; pass result\.select"):
        sets_of(A, result)
    with pytest.raises(ValueError, match=r"A has shape \(30, 200\)"):
        sets_of(A.T, result.select(0))
    with pytest.raises(ValueError, match="coverage must lie"):
        sets_of(A, result.select(0), 95)
    with pytest.raises(ValueError, match="positions has 2 entries"):
        fg.plot.inclusion(result.select(0), positions=[1, 2])
