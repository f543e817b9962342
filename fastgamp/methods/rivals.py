"""Whether near-duplicate columns compete for an effect. No Gaussian can say "this one or that"."""

from typing import Any, NamedTuple

import numpy as np

from fastgamp._families.base import SUM_PRODUCT
from fastgamp._runtime.arrays import Array, read_only
from fastgamp._runtime.compile import loop
from fastgamp.engine.problem import Problem
from fastgamp.operators import twins
from fastgamp.operators.base import Operator

# Squared z-scores: of a coefficient with an effect or half of one, and of a column on its own.
_EFFECT, _MARGINAL = 5.0, 12.0
# And that which the prior expects of an effect.
_EXPECTED = 8.0
# The data choose between two columns if the wrong one loses so much of the squared z-score.
_DECIDED = 15.0
TWINS = 0.98
"""The correlation above which message passing may settle on the wrong column even then."""
# The pairs that are compared, for each entry of A and in any case.
_PAIRS_PER_ENTRY, _PAIRS_PER_SPARSE_ENTRY, _PAIRS = 0.5, 20, 2e6
_LEADS = 32


class Rivals(NamedTuple):
    first: int
    second: int
    correlation: float

    def __str__(self) -> str:
        return (
            f"near-duplicate columns compete for an effect, such as {self.first} and "
            f"{self.second} with a correlation of {abs(self.correlation):.3f}"
        )


def can_compete(prior: Any, mode: str, is_complex: bool) -> bool:
    """Whether the prior says that an effect is on one column rather than spread over two."""
    is_plain = prior.is_separable and not (is_complex or prior.is_discrete)
    return mode == SUM_PRODUCT and is_plain and prior.has_mass_at_zero


def foreseen(problem: Problem) -> Rivals | None:
    """Before a solve: rivals among the columns that explain y best, each by itself."""
    A, y = problem.A, problem.y - problem.y.mean()
    spread = A.column_energy - A.column_totals[0] ** 2 / y.size
    with np.errstate(all="ignore"):
        strength = np.nan_to_num(A.adjoint_times(y) ** 2 / (spread * y.var()), posinf=0.0)
        if not (problem.knobs[1] or problem.channel.ignores_scale):
            strength *= y.var() / np.mean(problem.channel.noise_var)
        if not any(problem.knobs):
            # Weak effects are spread over twins as a Gaussian would spread them.
            expected = problem.widest_var * spread / np.mean(problem.channel.noise_var)
            strength *= expected > _EXPECTED
    leads = _strongest(strength, _EFFECT if any(problem.knobs) else _MARGINAL, _LEADS)
    first, second, alike = twins.near_duplicates(A, leads) if leads.size else (leads,) * 3
    return _closest(first, second, alike, np.abs(alike) >= TWINS)


def competing(A: Operator, result: Any, looks_independent: bool = False) -> tuple[Array, ...]:
    """After message passing: the pairs of columns that compete, and their correlations."""
    (m, n), x = A.shape, result.x
    with np.errstate(all="ignore"):
        precision = np.fmax(1 / result.r_var, A.column_energy * result.s_var.mean())
    pairs = (_PAIRS_PER_SPARSE_ENTRY if A.is_sparse else _PAIRS_PER_ENTRY) * A.entries + _PAIRS
    scores = np.abs(x) * np.sqrt(precision)
    effects = _strongest(scores**2, _EFFECT, int(pairs / n) + 1)
    if not effects.size:
        return effects, effects, np.zeros(0)
    rows = max(twins.FEW_ROWS, m // 4) if looks_independent else m
    first, second, alike = twins.near_duplicates(A, effects, rows)
    loss = (scores[first] + scores[second]) ** 2 * (1 - alike**2)
    kept = (np.abs(alike) >= TWINS) | (loss < _DECIDED)
    return first[kept], second[kept], alike[kept]


def found(problem: Problem, result: Any) -> Rivals | None:
    first, second, alike = competing(problem.A, result, result.method == "gamp")
    if not alike.size:
        return None
    may_vanish = can_be_zero(result.prior, result.x.size)
    return _closest(first, second, alike, may_vanish[first] & may_vanish[second])


def can_be_zero(prior: Any, n: int) -> Array:
    """The others, such as covariates, are in the model whatever the data say."""
    return prior.inclusion(np.zeros(n), np.full(n, 1e-100)) < 1


def _strongest(strength: Array, least: float, most: int) -> Array:
    index = np.flatnonzero(strength > least)
    return np.sort(index[np.argsort(-strength[index])[:most]]) if index.size > most else index


def _closest(first: Array, second: Array, alike: Array, counts: Any) -> Rivals | None:
    if not np.any(counts):
        return None
    k = np.argmax(np.abs(alike).round(6) * counts)
    return Rivals(int(min(first[k], second[k])), int(max(first[k], second[k])), float(alike[k]))


def suspected(A: Array, x: Array, r_var: Array, s_var: Array) -> Array:
    """For a stack of small matrices: whether an effect's column has a near-duplicate at all."""
    shape, out = (twins.DEPTH + 1, A.shape[2]), np.empty(len(A), bool)
    scratch = np.empty(shape[1]), np.empty(shape, np.float32), np.empty(shape[1], bool)
    _suspect(read_only(A), x, r_var, s_var, *scratch, out)
    return out


@loop
def _suspect(
    A: Array, x: Array, r_var: Array, s_var: Array, energy: Array, sketch: Array,
    is_effect: Array, out: Array,
) -> None:  # fmt: skip
    """Without `s_var`, the problems were solved by GAMP, whose r_var says all that is needed."""
    for k in range(len(A)):
        weight = 0.0
        for j in range(energy.size):
            energy[j] = 0.0
        for i in range(s_var.shape[1]):
            row, weight = A[k, i], weight + s_var[k, i] / s_var.shape[1]
            for j in range(energy.size):
                energy[j] += row[j] * row[j]
        for j in range(energy.size):
            is_effect[j] = x[k, j] ** 2 * max(1.0 / r_var[k, j], energy[j] * weight) > _EFFECT
        out[k] = twins.any_among(A[k], is_effect, energy, sketch)
