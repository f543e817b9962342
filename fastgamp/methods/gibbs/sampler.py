"""Runs the chains: what to discard, when to measure the error, and what a checkpoint holds.

Everything here goes by counts of iterations, so a result does not depend on the clock, on the
number of threads, or on whether anyone watches.
"""

import math
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from fastgamp._runtime.arrays import Array
from fastgamp._runtime.threads import serial_blas
from fastgamp.engine.model import Iterate, Iterates
from fastgamp.engine.problem import Problem
from fastgamp.engine.stopping import TOO_SLOW
from fastgamp.methods.gibbs import bridges, parameters
from fastgamp.methods.gibbs.chains import HEAT, MOMENTS, NOISE, Sums
from fastgamp.methods.gibbs.draws import Draws
from fastgamp.methods.gibbs.estimates import Estimate, caveat, disagreement
from fastgamp.methods.gibbs.passes import Passes
from fastgamp.methods.gibbs.target import Target
from fastgamp.options import Gibbs
from fastgamp.result import Result, Samples

# Each stretch of the run ends at this many times its start. The last two are averaged.
_GROWTH, _FIRST_STRETCH = 3, 4
# No fewer iterations can show that the chains agree.
_FEWEST = 36
# Measuring the error costs a few passes, so the average grows by between these factors first.
_SOONEST, _LATEST = 1.2, 2.5
# Where the data say little of the prior's parameters, they wander for thousands of iterations and
# hardly move the answer. So at the end of this stretch they are fixed at their average.
_LEARNING = _FIRST_STRETCH * _GROWTH**4
# After so many iterations, a sampler that is so far from tol and cannot reach it stops.
_PATIENCE, _LONG_PATIENCE, _HOPELESS = 200, 1200, 1.5
# A noise variance, against that of y.
_QUIET = 0.03
# The effects whose rivals are sought between two stretches, or as many as iterations have run.
_FIRST_SEEDS = 64


@dataclass
class Schedule:
    """In iterations."""

    now: int = 0
    older: int = 0
    newer: int = 0
    """Where the two stretches that are averaged began."""
    cooled: int = 0
    """The last in which a chain was annealed."""
    due: int = _FEWEST
    residual: float = 1.0


class Sampler:
    def __init__(self, problem: Problem, options: Gibbs) -> None:
        self.problem, self.options, self.at = problem, options, Schedule()
        self.target = target = Target(problem, options.chains)
        start = problem.init.x if isinstance(problem.init, Result) else problem.init
        chains = target.chains(options.seed, None if problem.state else start)
        (m, n), count = problem.A.shape, options.chains
        shapes = (MOMENTS, n), (3, m), (2, target.design.flat.size), chains.shifts.shape[1:], ()
        self.older, self.newer = (Sums(*(np.zeros((count, *s)) for s in shapes)) for _ in range(2))
        self.passes, self.draws = Passes(target, chains, self.newer), Draws(count, n)
        self.chains, self.searched = self.passes.chains, np.zeros(n, bool)
        self.bridges: list[Array] = []
        self._estimate: Estimate | None = None
        if problem.state:
            self._restore(problem.state)

    def advance(self) -> None:
        at, passes, self._estimate = self.at, self.passes, None
        if at.now == max(_GROWTH * at.newer, _FIRST_STRETCH):
            self._begin_stretch()
        at.cooled = at.now + 1 if self.chains.noise[:, HEAT].any() else at.cooled
        for turn in range(at.now * passes.per_iteration, (at.now + 1) * passes.per_iteration):
            passes.take() if turn else passes.take_first()
            if not (turn + 1) % self.draws.stride:
                self.draws.add(turn + 1, self.chains.x)
        parameters.keep_order(self.target.table, self.target.hyper, self.chains)
        at.now += 1
        if at.now == at.due:
            at.residual = self.residual()
            wanted = (at.residual / self.problem.tol) ** 2 if self.problem.tol else math.inf
            at.due = at.older + math.ceil((at.now - at.older) * min(max(wanted, _SOONEST), _LATEST))

    def _begin_stretch(self) -> None:
        at, is_learned = self.at, self.target.hyper.is_learned
        is_fixing = at.now == _LEARNING and is_learned.any()
        if is_fixing:
            self.chains.shifts[:], is_learned[:] = self._means().shifts.mean(0), False
            at.due = at.now + _FEWEST
        for older, newer in zip(self.older, self.newer, strict=True):
            older[:], newer[:] = 0.0 if is_fixing else newer, 0.0
        at.older, at.newer = at.now if is_fixing else at.newer, at.now
        self.draws.forget(at.older * self.passes.per_iteration)
        self._bridge()

    def _bridge(self) -> None:
        design, most = self.target.design, max(_FIRST_SEEDS, self.at.now)
        if len(design.blocks) < 2 or sum(map(len, self.bridges)) > design.length.size:
            return
        has_spike = self.target.table.has_spike
        self._add(bridges.search(design, self.chains, has_spike, self.searched, most))

    def _add(self, indices: list[Any]) -> None:
        if indices:
            self.bridges += indices
            self.passes.add(self.target.design.made(indices, measures=False), False)

    def _means(self) -> Sums:
        count = (self.at.now - self.at.older) * self.passes.per_iteration
        return Sums(*((a + b) / count for a, b in zip(self.older, self.newer, strict=True)))

    def estimate(self) -> Estimate:
        self._estimate = self._estimate or Estimate(self.target, self._means())
        return self._estimate

    def residual(self, is_last: bool = False) -> float:
        """The Monte Carlo error, or before the last iteration any part of it that exceeds tol.

        It stays above tol while the start may still be in the average.
        """
        is_early, tol = self.at.now < _FEWEST or self.at.older < self.at.cooled, self.problem.tol
        moments = self._means().x[..., self.target.design.is_seen]
        part = max(disagreement(moments, self.at.now > _LEARNING), 1.2 * tol * is_early)
        return part if part > tol and not is_last else max(part, self.estimate().error)

    def reason_to_stop(self, left: int) -> str:
        at, tol = self.at, self.problem.tol
        began = _LEARNING if any(self.problem.knobs) else at.cooled
        is_far = at.now >= began + _PATIENCE and at.residual > _HOPELESS * tol > 0
        if not (is_far and at.now * (at.residual / tol) ** 2 > at.now + left):
            return ""
        if self.target.has_labels or self.chains.noise[:, NOISE].mean() < _QUIET:
            return "its chains did not come to agree"
        # In much noise it is only slow, and still nearer to the posterior than any fixed point.
        return TOO_SLOW if at.now >= began + _LONG_PATIENCE else ""

    def details(self) -> Iterate:
        with serial_blas:
            iterate, inclusion = self.estimate().iterate(self.problem)
        doubt = caveat(self.estimate().means.x)
        samples = Samples(self.draws.matrix(self.target.length), inclusion)
        return replace(iterate, samples=samples, state=self._state(), caveat=doubt)

    def _arrays(self) -> dict[str, Array]:
        groups: Any = {"chains": self.chains, "older": self.older, "newer": self.newer}
        return {f"{name}.{k}": v for name in groups for k, v in groups[name]._asdict().items()}

    def _state(self) -> dict[str, Any]:
        return {
            "options": {name: int(value) for name, value in asdict(self.options).items()},
            "passes": self.passes.per_iteration,
            "schedule": asdict(self.at),
            "searched": self.searched.copy(),
            "bridges": tuple(self.bridges),
            "draws": self.draws.state(),
        } | {name: array.copy() for name, array in self._arrays().items()}

    def _restore(self, state: dict[str, Any]) -> None:
        if (stored := Gibbs(**state["options"])) != self.options:
            raise ValueError(
                f"the checkpoint is of {stored}, not {self.options}; remove it, or give a new path"
            )
        for name, array in self._arrays().items():
            array[:] = state[name]
        self.at, self.searched = Schedule(**state["schedule"]), state["searched"].copy()
        self.passes.per_iteration = state["passes"]
        self.target.hyper.is_learned[:] &= self.at.now <= _LEARNING
        self.draws.restore(**state["draws"])
        self._add(list(state["bridges"]))


def start(problem: Problem, options: Gibbs) -> Iterates:
    with serial_blas:
        sampler = Sampler(problem, options)
    for left in reversed(range(problem.max_iter)):
        with serial_blas:
            sampler.advance()
            residual = sampler.at.residual if left else sampler.residual(is_last=True)
        yield Iterate(residual, sampler.chains.x[0], details=sampler.details)
        if problem.may_give_up and (reason := sampler.reason_to_stop(left)):
            return reason
    return TOO_SLOW
