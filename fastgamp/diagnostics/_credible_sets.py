"""Small sets of similar columns, each of which holds an effect."""

import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from fastgamp._runtime.arrays import Array, densely, quotient
from fastgamp._runtime.checks import check_range
from fastgamp.channels import Multinomial
from fastgamp.diagnostics._inputs import inclusion_of_one
from fastgamp.methods import rivals
from fastgamp.operators import Operator, prepare
from fastgamp.result import AccuracyWarning, Result, Samples, whole

# Tight sets come first: of at most so many columns, with at least this correlation. An effect that
# is left over may then get a looser one, if that is small.
_LARGEST, _TIGHT, _LARGEST_LOOSE = 200, 0.5, 40
_SAME, _ROUNDING = 0.95, 1e-6
# A column joins a set only with this chance, over what the set may miss.
_NEGLIGIBLE = 0.01
# A column stands for the same effect as a set if they meet at most this often, against chance.
_EXCLUSIVE = 0.6
_MOST_ENTRIES, _LEADS_AT_ONCE = 2**22, 64


class _Rule(NamedTuple):
    coverage: float
    purity: float
    overlap: float
    largest: int


def credible_sets(
    A: Any, result: Result, coverage: float = 0.95, *, purity: float = 0.2
) -> list[Array]:
    """Disjoint sets of similar columns, each holding a true effect with probability `coverage`.

    A set grows from the likeliest column that is left, by those which the posterior takes as its
    alternatives. An effect too weak or too diffuse for such a set gets none, and neither does a
    column that is in the model by its prior. Only the sampler knows which columns are alternatives,
    so after any other method a set is one column, with its near-duplicates.

    Parameters
    ----------
    A : array_like, sparse matrix or Operator
        As it was given to `solve`.
    result : Result
        Of one problem, whose prior has mass at 0.
    coverage : float
        The posterior probability that a set holds at least one non-zero.
    purity : float
        The least absolute correlation between two columns of a set. Sets that reach 0.5 are
        formed first.

    Returns
    -------
    list of ndarray
        Column indices in rising order. The set with the likeliest column comes first.

    Warns
    -----
    AccuracyWarning
        If near-duplicates compete for an effect, and the result is not the sampler's.

    Examples
    --------
    >>> import numpy as np
    >>> import fastgamp as fg
    >>> rng = np.random.default_rng(0)
    >>> A = rng.standard_normal((100, 20))
    >>> A[:, 11] = A[:, 3]
    >>> y = A[:, 3] - A[:, 17] + rng.standard_normal(100)
    >>> result = fg.solve(A, y, fg.priors.BernoulliGaussian(0.1), fg.channels.Gaussian())
    >>> fg.diagnostics.credible_sets(A, result)
    [array([17]), array([ 3, 11])]
    """
    chance = inclusion_of_one(result)
    result = result.select(0) if result.is_of_several else result
    if isinstance(result.channel, Multinomial) or not whole(result).prior.is_separable:
        raise ValueError(
            "credible sets are of single effects, but this model couples them; read "
            "result.inclusion_probability instead"
        )
    check_range("coverage", coverage, 0, 1)
    check_range("purity", purity, 0, 1 + 1e-15)
    operator = prepare(A)
    if operator.shape != (shape := (whole(result).z.size, chance.size)):
        raise ValueError(
            f"result is of a matrix of shape {shape}, but A has shape {operator.shape}"
        )
    chance = chance * rivals.can_be_zero(result.prior, chance.size)
    if isinstance(result.samples, Samples):
        return _from_draws(operator, chance, result.samples.draws, coverage, purity)
    return _from_marginals(operator, result, chance, coverage)


def _from_marginals(A: Operator, result: Result, chance: Array, coverage: float) -> list[Array]:
    from scipy.sparse import coo_array, csgraph

    first = second = np.zeros(0, int)
    if A.is_explicit and not np.iscomplexobj(result.x):
        first, second, _ = rivals.competing(A, result)
    if first.size:
        warnings.warn(
            f"near-duplicate columns compete for an effect, which {result.method!r} cannot share "
            "out, so a set may miss its coverage. Solve with method='gibbs'.",
            AccuracyWarning,
            stacklevel=3,
        )
    links = coo_array((np.ones(first.size), (first, second)), shape=(chance.size,) * 2)
    group = csgraph.connected_components(links, directed=False)[1]
    with np.errstate(divide="ignore"):
        covered = -np.expm1(np.bincount(group, np.log1p(-chance)))
    order = np.argsort(-chance, kind="stable")
    order = order[(covered[group[order]] >= coverage) & (chance[order] > 0)]
    return [np.flatnonzero(group == k) for k in dict.fromkeys(group[order].tolist())]


def _from_draws(
    A: Operator, chance: Array, draws: Any, coverage: float, purity: float
) -> list[Array]:
    order = np.argsort(-chance, kind="stable")
    pool = order[chance[order] > _NEGLIGIBLE * (1 - coverage)]
    columns, drawn, is_free = _Columns(A, pool), draws.tocsc()[:, pool], np.ones(pool.size, bool)
    found: list[Array] = []
    for rule in (
        _Rule(coverage, max(purity, _TIGHT), _EXCLUSIVE, _LARGEST),
        _Rule(coverage, purity, np.inf, _LARGEST_LOOSE),
    ):
        found += _search(columns, chance[pool], drawn, is_free, rule)
    return [np.sort(pool[members]) for members in sorted(found, key=min)]


def _search(
    columns: "_Columns", chance: Array, drawn: Any, is_free: Array, rule: _Rule
) -> Iterator[Array]:
    """Sets among the free columns, which come in falling order of chance."""
    may_lead = chance >= rule.coverage / rule.largest
    while (batch := np.flatnonzero(may_lead & is_free)[:_LEADS_AT_ONCE]).size:
        for lead, alike in zip(batch, np.abs(columns.correlations(batch)), strict=True):
            if not (may_lead[lead] and is_free[lead]):
                continue
            alike[:lead], alike[lead] = 0.0, 1.0
            near = np.flatnonzero(is_free & (alike >= rule.purity - _ROUNDING))
            near = near[near >= lead]
            # Those much like a lead that fails would fail too.
            may_lead[alike > _SAME] = False
            if chance[near[: rule.largest]].sum() < rule.coverage:
                continue
            near = near[np.argsort(-chance[near] * alike[near] ** 2, kind="stable")]
            among = columns.unit(near := near[: 2 * rule.largest])
            is_on = drawn[:, near].T.toarray() != 0
            members, is_covered = _grown(chance[near], is_on, np.abs(among.T @ among), rule)
            may_lead[near[members]] = False
            if is_covered:
                is_free[near[members]] = False
                may_lead |= (alike > _SAME) & (chance >= rule.coverage / rule.largest)
                yield near[members]


class _Columns:
    """Some columns of A, centred and of length 1. They are kept if they are few."""

    def __init__(self, A: Operator, index: Array) -> None:
        self.A, self.index, self.step = A, index, max(1, _MOST_ENTRIES // A.shape[0])
        self._kept: Array | None = None
        self._kept = self.unit(np.arange(index.size)) if index.size <= 4 * self.step else None

    def unit(self, places: Array) -> Array:
        if self._kept is not None:
            return self._kept[:, places]
        out = np.empty((self.A.shape[0], places.size), np.float32, order="F")
        for start in range(0, places.size, self.step):
            own = densely(self.A.columns(self.index[places[start : start + self.step]]))
            own = own - own.mean(0)
            out[:, start : start + self.step] = own * quotient(1.0, np.linalg.norm(own, axis=0))
        return out

    def correlations(self, places: Array) -> Array:
        """Of these with all."""
        own, everyone = self.unit(places).T, np.arange(self.index.size)
        if self._kept is not None:
            return own @ self._kept
        pieces = np.split(everyone, everyone[self.step :: self.step])
        return np.hstack([own @ self.unit(piece) for piece in pieces])


def _grown(chance: Array, is_on: Array, alike: Array, rule: _Rule) -> tuple[list[int], bool]:
    """A set from the first column on, and whether it is enough. `is_on` is column by draw."""

    def is_enough(members: list[int]) -> bool:
        # The probabilities are finer than the draws, which tell only how much they overlap.
        counts = is_on[members].sum(0)
        apart = (np.count_nonzero(counts) + 1e-9) / (counts.sum() + 1e-9)
        return bool(chance[members].sum() * apart >= rule.coverage)

    members, is_held, times = [0], is_on[0].copy(), is_on.sum(1)
    is_open, alone = alike[0] >= rule.purity - _ROUNDING, times - is_on[:, is_on[0]].sum(1)
    while not is_enough(members):
        # A column that was never drawn is taken to be an alternative.
        share, is_open[members[-1]] = (alone + 0.5) / (times + 0.5), False
        is_alternative = 1 - share <= rule.overlap * (is_held.mean() + 1e-9)
        gains = chance * share * (alike[0] ** 2 + _ROUNDING) * (is_open & is_alternative)
        if not gains.any() or len(members) == rule.largest:
            return members, False
        members.append(best := int(gains.argmax()))
        is_open &= alike[best] >= rule.purity - _ROUNDING
        alone -= is_on[:, is_on[best] & ~is_held].sum(1)
        is_held |= is_on[best]
    for member in sorted(members, key=chance.__getitem__):
        if len(members) > 1 and is_enough(others := [k for k in members if k != member]):
            members = others
    return members, True
