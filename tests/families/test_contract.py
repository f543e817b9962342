"""What every prior and channel must do."""

import contextlib
import dataclasses
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fastgamp as fg
from catalogue import CHANNELS, IMPROPER_PRIORS, PRIORS, label
from problems import error, iid

MODELS = PRIORS + IMPROPER_PRIORS + CHANNELS
GENTLE = fg.priors.BernoulliGaussian(0.2, 0.5, 2), fg.channels.Gaussian(0.1)


def forms(model):
    """The modes and types that the model supports."""
    for mode in ("sum-product", "max-sum"):
        for is_complex in (False, True):
            with contextlib.suppress(TypeError, ValueError):
                model.kernel(mode, is_complex)
                yield model, mode, is_complex


def paired(model):
    return (model, GENTLE[1]) if isinstance(model, fg.priors.Prior) else (GENTLE[0], model)


def test_the_catalogue_is_complete():
    listed = {type(model) for model in MODELS} | {fg.priors.Blocks, fg.channels.Blocks}
    # These couple coordinates, and have their own tests in tests/structure.
    coupled = "Joint", "Grouped", "Markov", "Denoiser", "TotalVariation"
    listed |= {fg.channels.Multinomial, *(getattr(fg.priors, name) for name in coupled)}
    for module, base in ((fg.priors, "Prior"), (fg.channels, "Channel")):
        assert {getattr(module, name) for name in module.__all__ if name != base} <= listed


@pytest.mark.parametrize("model", MODELS, ids=label)
def test_models_are_values(model):
    copy = pickle.loads(pickle.dumps(model))
    assert copy == model and hash(copy) == hash(model) and repr(copy).startswith(label(model))
    assert sum(model == other for other in MODELS) == 1
    with pytest.raises(dataclasses.FrozenInstanceError):
        model.var = 3


@pytest.mark.parametrize(
    ("model", "mode", "is_complex"),
    [form for model in MODELS for form in forms(model)],
    ids=lambda value: label(value) if hasattr(value, "kernel") else str(value),
)
@given(seed=st.integers(0, 10**6), log_var=st.floats(-4, 3))
def test_mean_and_variance_are_derivatives_of_log_z(model, mode, is_complex, seed, log_var):
    rng, var, step = np.random.default_rng(seed), np.exp(log_var), 1e-5
    center = 2 * rng.standard_normal() + (2j * rng.standard_normal() if is_complex else 0)
    directions = [1, 1j] if is_complex else [1]
    points = center + step * np.array([0, *directions, *(-d for d in directions)])
    spread = np.full(points.size, var)
    if isinstance(model, fg.priors.Prior):
        belief = model.bind(points.size, mode, is_complex)(points, 1 / spread)
    else:
        y = model.sample(np.array([center + rng.standard_normal()]), rng).repeat(points.size)
        belief = model.bind(y + 0.0, mode, is_complex)(points, spread)
        assert belief.s[0] == pytest.approx((belief.mean[0] - center) / var, 1e-7, 1e-7)
        assert belief.s_var[0] == pytest.approx((1 - belief.var[0] / var) / var, 1e-6, 1e-7)

    def slopes(values):
        return np.subtract(*np.split(values[1:], 2)) / (2 * step)

    pull = slopes(belief.log_z) @ directions / len(directions)
    assert belief.mean[0] == pytest.approx(center + var * pull, 1e-5, 1e-4)
    divergence = (slopes(belief.mean) @ np.conj(directions)).real / len(directions)
    assert belief.var[0] == pytest.approx(var * divergence, 1e-3, 1e-5)


@pytest.mark.parametrize("model", MODELS, ids=label)
def test_extreme_inputs_give_finite_beliefs(model):
    center, var = np.meshgrid([-1e3, -30, 0, 1e-9, 0.7, 30, 500], [0, 1e-30, 1e-12, 1, 1e12])
    if isinstance(model, fg.channels.Custom):
        center = center.clip(-20, 20)  # Further out, its own logarithm underflows.
    for _, mode, is_complex in forms(model):
        method = model.moments if mode == "sum-product" else model.prox
        y = model.sample(np.full(1, 0.7), 0) if isinstance(model, fg.channels.Channel) else None
        mean, spread = method(*[y] * (y is not None), center + (0j if is_complex else 0), var)
        assert np.isfinite(mean).all() and np.isfinite(spread).all() and (spread >= 0).all()


@pytest.mark.parametrize("prior", PRIORS, ids=label)
def test_samples_have_the_priors_moments(prior):
    for _, _, is_complex in (form for form in forms(prior) if form[1] == "sum-product"):
        x = prior.sample(100_000, 0, complex if is_complex else float)
        mean, var = prior.moments(0j if is_complex else 0, np.inf)
        assert abs(x.mean() - mean) < 0.02 * var**0.5 and x.var() == pytest.approx(var, 0.04)


@pytest.mark.parametrize("channel", CHANNELS, ids=label)
def test_samples_follow_the_likelihood(channel):
    for _, _, is_complex in (form for form in forms(channel) if form[1] == "sum-product"):
        z = fg.priors.Gaussian(0.4, 1.5).sample(20_000, 0, complex if is_complex else float)
        mean, var = channel.moments(channel.sample(z, 1), z[0] * 0 + 0.4, 1.5)
        assert np.mean(np.abs(mean - z) ** 2) == pytest.approx(var.mean(), 0.06)


@pytest.mark.parametrize("model", PRIORS + CHANNELS[1:], ids=label)
def test_runs_follow_state_evolution(model):
    prior, channel = paired(model)
    prior = fg.priors.Gaussian() if channel.is_even else prior
    errors = []
    for seed in range(4):
        A, x, y, _, _ = iid(1500, 1000, seed, prior, channel)
        result = fg.solve(A, y, prior, channel)
        assert result.converged
        signs = (1, -1) if channel.is_even else (1,)
        errors.append(min(np.mean((sign * result.x - x) ** 2) for sign in signs))
    predicted = fg.state_evolution(prior, channel, 1.5, tol=1e-3).mse[-1]
    assert np.mean(errors) == pytest.approx(predicted, 0.2)


@pytest.mark.parametrize("method", ["gamp", "swept", "vamp", "ep", "rotated", "bp"])
@pytest.mark.parametrize("model", PRIORS + IMPROPER_PRIORS + CHANNELS[1:], ids=label)
def test_every_method_takes_every_model(model, method):
    prior, channel = paired(model)
    source = fg.priors.Uniform(0, 2) if prior in IMPROPER_PRIORS else prior
    A, _, y, _, _ = iid(160, 40, 1, source, channel)
    result = fg.solve(A, y, prior, channel, method=method, tol=1e-4)
    assert result.converged
    want = fg.solve(A, y, prior, channel, method="ep").x
    assert min(error(sign * result.x, want) for sign in (1, 1 - 2 * channel.is_even)) < 0.2


@pytest.mark.parametrize(
    "model", [m for m in MODELS if (m, "max-sum", False) in forms(m)], ids=label
)
def test_max_sum_reaches_a_stationary_point(model):
    is_prior = isinstance(model, fg.priors.Prior)
    prior, channel = (model, GENTLE[1]) if is_prior else (fg.priors.Gaussian(), model)
    source = fg.priors.Uniform(0, 2) if prior in IMPROPER_PRIORS else prior
    A, _, y, _, _ = iid(400, 100, 2, source, channel)
    result = fg.solve(A, y, prior, channel, mode="max-sum")
    assert result.converged and fg.diagnostics.check_fixed_point(A, y, result).ok


def astray(model):
    """The model with its scales and probabilities well off."""
    values = {}
    for name, domain in model.domains.items():
        value = model.value(name)
        if domain.scale == "simplex":
            values[name] = 0.5 * value + 0.5 / value.size
        elif domain.scale is not None:
            values[name] = value * {"linear": 1.4, "log": 2.5, "logit": 2}[domain.scale]
    return model.replaced(**values)


@pytest.mark.parametrize("model", [m for m in PRIORS + CHANNELS if m.domains], ids=label)
def test_learning_does_as_well_as_knowing(model):
    prior, channel = paired(model)
    A, x, y, _, _ = iid(1500, 600, 3, prior, channel)
    owner = "prior" if model is prior else "channel"
    names = [f"{owner}.{name}" for name, domain in model.domains.items() if domain.scale]
    learned = fg.solve(A, y, *paired(astray(model)), learn=names, tol=1e-4)
    assert learned.converged and getattr(learned, owner) != astray(model)
    assert error(learned.x, x) < 1.03 * error(fg.solve(A, y, prior, channel).x, x)
