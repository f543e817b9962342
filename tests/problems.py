"""Problems that the tests and benchmarks share."""

import importlib.util
import os
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse

import fastgamp as fg

REAL_SETS = ("riboflavin", "gasoline", "colon", "wheat", "sms_spam", "well1850")


def shared(name):
    folder = os.environ.get("FASTGAMP_DATA")
    if not folder:
        pytest.skip("set FASTGAMP_DATA to the folder of reference data")
    return Path(folder) / name


def shared_module(name):
    spec = importlib.util.spec_from_file_location(Path(name).stem, shared(name))
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def hard_matrices():
    return shared_module("hard_matrices.py")


def real_set(name, standardize=False):
    """X and y as float64. Standardizing applies to the dense sets."""
    data = np.load(shared(f"data/{name}.npz"))
    y = data["y"].astype(float)
    if "X" not in data:
        arrays = data["data"].astype(float), data["indices"], data["indptr"]
        return sparse.csr_array(arrays, shape=tuple(data["shape"])), y
    X = data["X"].astype(float)
    if standardize:
        return (X - X.mean(0)) / X.std(0), (y - y.mean()) / y.std()
    return X, y


def iid(m, n, seed=0, prior=None, channel=None):
    """A, x, y, prior and channel, with i.i.d. entries of variance 1/n."""
    rng = np.random.default_rng(seed)
    prior = prior or fg.priors.BernoulliGaussian(0.15)
    channel = channel or fg.channels.Gaussian(1e-3)
    A = rng.standard_normal((m, n))
    A /= np.sqrt(n)
    x = prior.sample(n, rng)
    return A, x, channel.sample(A @ x, rng), prior, channel


def complex_iid(m, n, seed=0):
    return np.random.default_rng(seed).standard_normal((m, 2 * n)).view(complex) / np.sqrt(2 * n)


def random_csr(m, n, per_row, seed=0):
    rng = np.random.default_rng(seed)
    indices = rng.integers(0, n, m * per_row, dtype=np.int32)
    indptr = np.arange(m + 1, dtype=np.int32) * per_row
    data = rng.standard_normal(m * per_row) / np.sqrt(per_row)
    A = sparse.csr_array((data, indices, indptr), shape=(m, n))
    A.sum_duplicates()
    return A


def error(estimate, truth):
    return np.linalg.norm(estimate - truth) / np.linalg.norm(truth)


def lambda_max(A, y):
    return np.abs(A.T @ y).max()


def lasso(A, y, rate, **options):
    return fg.solve(
        A, y, fg.priors.Laplace(rate), fg.channels.Gaussian(), mode="max-sum", **options
    )


def lasso_objective(A, y, rate, x):
    return 0.5 * np.sum((y - A @ x) ** 2) + rate * np.abs(x).sum()


def lasso_gap(A, y, rate, x):
    """The duality gap over ‖y‖²/2."""
    misfit = y - A @ x
    dual_point = misfit / max(1, np.abs(A.T @ misfit).max() / rate)
    dual = 0.5 * (y @ y - np.sum((y - dual_point) ** 2))
    return (lasso_objective(A, y, rate, x) - dual) / (0.5 * y @ y)


def correlated(m, n, level, seed=0):
    """Columns that follow a first-order autoregression, with entries of variance 1/n."""
    A = np.random.default_rng(seed).standard_normal((m, n))
    for j in range(1, n):
        A[:, j] = level * A[:, j - 1] + np.sqrt(1 - level**2) * A[:, j]
    return A / np.sqrt(n)


def ill_conditioned(m, n, condition, seed=0):
    U, _, Vt = np.linalg.svd(iid(m, n, seed)[0], full_matrices=False)
    A = (U * np.geomspace(1, 1 / condition, min(m, n))) @ Vt
    return A * np.sqrt(m) / np.linalg.norm(A)


def observed(A, prior, channel, seed=0):
    """x and y."""
    rng = np.random.default_rng(seed + 1000)
    x = prior.sample(A.shape[1], rng, dtype=A.dtype)
    return x, channel.sample(A @ x, rng)


def decibels(estimate, truth):
    return 20 * np.log10(error(estimate, truth))


def genotypes(m, n, seed=0):
    """Allele counts of independent markers, in int8."""
    rng, counts = np.random.default_rng(seed), np.empty((m, n), np.int8)
    limits = rng.integers(13, 128, n, np.uint8)
    for row in counts:
        row[:] = (rng.integers(0, 256, (2, n), np.uint8) < limits).sum(0, np.int8)
    return counts


def standard(A):
    varies = (A != A[0]).any(0)
    return (A - A.mean(0)) * varies / np.where(varies, A.std(0), 1)


def assert_acts_as(operator, A):
    """Every product of an operator against those of a plain matrix."""
    (m, n), rng = A.shape, np.random.default_rng(0)
    x, s, y = (fg.priors.Gaussian().sample(size, rng, A.dtype) for size in (n, m, m))
    x_var, S = rng.random(n), np.abs(A) ** 2
    p_var = S @ x_var + 0.5
    new = (y - (A @ x + 0.25 - s * p_var)) / (p_var + 1)
    out = operator.sweep(
        x, x_var, s, fg.channels.Gaussian().bind(y, "sum-product", operator.is_complex), 0.25, 0.5
    )
    pairs = [(out.belief.s, new), (out.gradient, A.conj().T @ new), (operator @ x, A @ x)]
    pairs += [(out.precision, S.T @ (1 / (p_var + 1))), (operator.column_energy, S.sum(0))]
    pairs += [(operator.adjoint(s, np.ones(m))[0], A.conj().T @ s)]
    pairs += [(operator.columns(np.array([n - 1, 0])), A[:, [-1, 0]])]
    pairs += [(operator.rows(slice(m // 3, m)), A[m // 3 :])]
    for got, want in pairs:
        got = got.toarray() if sparse.issparse(got) else got
        np.testing.assert_allclose(got, want, 1e-9, 1e-9 * (1 + np.abs(want).max()))


def misguessed(prior, channel, factor):
    """Pairs of models in which one learnable parameter, or its odds, is off by the factor."""
    for side, model in enumerate((prior, channel)):
        for k, part in enumerate(model.parts):
            for name, domain in part.domains.items():
                value = part.value(name)
                if domain.scale == "simplex":
                    value = value * factor ** (np.arange(value.size) == 0)
                    value = value / value.sum()
                elif domain.scale == "logit":
                    value = factor * value / (factor * value + 1 - value)
                elif domain.scale:
                    value = factor * value
                else:
                    continue
                parts = [*model.parts[:k], part.replaced(**{name: value}), *model.parts[k + 1 :]]
                yield (
                    (prior, model.with_parts(parts)) if side else (model.with_parts(parts), channel)
                )


def linked(m, n, seed=0):
    """Allele counts in int8, from haplotypes that are mosaics of a few founders'."""
    rng = np.random.default_rng(seed)
    founders = rng.random((8, n)) < rng.uniform(0.2, 0.5, n)
    founders[:2] = [[0], [1]]
    switches = np.cumsum(rng.random((2 * m, n)) < 0.01, axis=1)
    origins = np.take_along_axis(rng.integers(0, 8, (2 * m, switches.max() + 1)), switches, 1)
    return founders[origins, np.arange(n)].reshape(2, m, n).sum(0, np.int8)
