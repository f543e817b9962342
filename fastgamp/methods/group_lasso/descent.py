"""Block coordinate descent on a Gram matrix whose diagonal blocks are diagonal.

Each group's minimum is then exact. Every few epochs Anderson's extrapolation is tried, and kept if
it lowers the objective.
"""

import math
from typing import NamedTuple

import numpy as np

from fastgamp._runtime.arrays import Array
from fastgamp._runtime.compile import inner_loop, loop
from fastgamp._runtime.norms import copy
from fastgamp.engine.anderson import Anderson, extrapolate
from fastgamp.kernels.groups import shrunk_norm
from fastgamp.kernels.special import square

_MEMORY = 8


class Quadratic(NamedTuple):
    """Group g is the columns from starts[g] to starts[g + 1]."""

    gram: Array
    starts: Array
    l1: Array
    l2: Array
    scale: Array
    """The size against which each group's violation is measured."""


class Work(NamedTuple):
    point: Array
    """x and then the negative gradient, each with a row for every task."""
    trial: Array
    defect: Array
    past: Anderson
    energies: Array
    curvatures: Array

    @classmethod
    def at(cls, x: Array, gradient: Array) -> "Work":
        point, size = np.array([x, gradient], order="C"), x.nbytes // 8
        past, scratch = Anderson.empty(_MEMORY, size, 2 * size), np.empty((2, x.shape[1]))
        return cls(point, np.empty_like(point), np.empty_like(point[0]), past, *scratch)


@loop
def descend(q: Quadratic, work: Work, target: float, epochs: int) -> float:
    """Run until the largest scaled violation is below `target`, and return it."""
    point, trial = work.point.reshape(-1).view(np.float64), work.trial.reshape(-1).view(np.float64)
    violation, count = math.inf, 0
    for _ in range(epochs):
        _epoch(q, work)
        violation = _violation(q, work.point)
        if not violation > target:
            break
        extrapolate(work.past, count, work.defect.reshape(-1).view(np.float64), point, trial)
        count += 1
        if _rise(q, work.point, work.trial) < 0.0:
            copy(trial, point)
    return violation


@inner_loop
def _epoch(q: Quadratic, work: Work) -> None:
    x, pull, energies, curvatures = work.point[0], work.point[1], work.energies, work.curvatures
    for g in range(q.l1.size):
        start, stop = q.starts[g], q.starts[g + 1]
        for j in range(start, stop):
            own, energies[j] = q.gram[j, j].real, 0.0
            curvatures[j] = own + q.l2[g]
            for c in range(len(x) if own else 0):
                energies[j] += square(pull[c, j] + own * x[c, j])
        size = shrunk_norm(energies[start:stop], curvatures[start:stop], q.l1[g])
        for j in range(start, stop):
            own, row = q.gram[j, j].real, q.gram[j, : x.shape[1]]
            gain = size / (curvatures[j] * size + q.l1[g]) if size and own else 0.0
            for c in range(len(x)):
                new = (pull[c, j] + own * x[c, j]) * gain
                move, x[c, j], slopes = new - x[c, j], new, pull[c]
                work.defect[c, j] = move * math.sqrt(own)
                if move != 0.0:
                    for t in range(row.size):
                        slopes[t] -= move * row[t].conjugate()


@inner_loop
def _size(x: Array, start: int, stop: int) -> float:
    energy = 0.0
    for j in range(start, stop):
        for c in range(len(x)):
            energy += square(x[c, j])
    return math.sqrt(energy)


@inner_loop
def _violation(q: Quadratic, point: Array) -> float:
    x, pull, worst = point[0], point[1], 0.0
    for g in range(q.l1.size):
        size, energy = _size(x, q.starts[g], q.starts[g + 1]), 0.0
        stiffness = q.l2[g] + q.l1[g] / size if size else 0.0
        for j in range(q.starts[g], q.starts[g + 1]):
            for c in range(len(x)):
                energy += square(pull[c, j] - stiffness * x[c, j])
        worst = max(worst, (math.sqrt(energy) - (0.0 if size else q.l1[g])) / q.scale[g])
    return worst


@inner_loop
def _rise(q: Quadratic, here: Array, there: Array) -> float:
    """The objective's change, from differences, so that it does not cancel near the minimum."""
    rise = 0.0
    for g in range(q.l1.size):
        growth = 0.0
        for j in range(q.starts[g], q.starts[g + 1]):
            for c in range(here.shape[1]):
                move = (there[0, c, j] - here[0, c, j]).conjugate()
                rise -= 0.5 * (move * (here[1, c, j] + there[1, c, j])).real
                growth += (move * (here[0, c, j] + there[0, c, j])).real
        sizes = _size(here[0], q.starts[g], q.starts[g + 1])
        sizes += _size(there[0], q.starts[g], q.starts[g + 1])
        rise += growth * (0.5 * q.l2[g] + q.l1[g] / sizes) if sizes else 0.0
    return rise
