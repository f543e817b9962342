"""A partition of the coordinates, and the proximal operator of a sum of their Euclidean norms."""

import math
from typing import Any, NamedTuple

import numpy as np

from fastgamp._runtime.arrays import Array
from fastgamp._runtime.calls import Calls
from fastgamp._runtime.compile import inner_loop, loop
from fastgamp._runtime.threads import in_parts, parts_for, share
from fastgamp.kernels.block import Belief
from fastgamp.kernels.coupled import CoupledKernel
from fastgamp.kernels.special import square

ENTRIES_PER_MEMBER = 20
"""The entries of A that a sweep reads in the time that a member of a group takes."""
_MOST_NEWTON_STEPS = 100


class Groups(NamedTuple):
    """Group g is ``members[starts[g] : starts[g + 1]]``, and `labels` gives each member's g."""

    labels: Array
    members: Array
    starts: Array

    @classmethod
    def of(cls, labels: Array) -> "Groups":
        """The labels are 0, 1, ... without a gap."""
        starts = np.concatenate([[0], np.bincount(labels).cumsum()])
        return cls(np.array(labels, np.intp), np.argsort(labels, kind="stable"), starts)

    @classmethod
    def runs(cls, size: int, length: int) -> "Groups":
        members = np.arange(size)
        return cls(members // length, members, np.arange(0, size + 1, length))

    @property
    def sizes(self) -> Array:
        return np.diff(self.starts)

    @property
    def firsts(self) -> Array:
        return self.members[self.starts[:-1]]

    def sums(self, values: Array) -> Array:
        return np.bincount(self.labels, values)

    def norms(self, values: Array) -> Array:
        """Of a vector, or of all the entries in each group's rows."""
        return np.sqrt(self.products(values, values))

    def products(self, first: Array, second: Array) -> Array:
        """The real part of each group's inner product."""
        out, size = np.empty(self.starts.size - 1), self.labels.size
        _products(self, first.view(float).reshape(-1), second.view(float).reshape(-1), size, out)
        return out


@loop
def _products(groups: Groups, first: Array, second: Array, size: int, out: Array) -> None:
    width = np.uint64(first.size // size)
    for g in range(out.size):
        total = 0.0
        for t in range(np.uint64(groups.starts[g]), np.uint64(groups.starts[g + 1])):
            start = np.uint64(groups.members[t]) * width
            total += first[start] * second[start]
            for j in range(start + np.uint64(1), start + width):
                total += first[j] * second[j]
        out[g] = total


class GroupShrinkage(CoupledKernel):
    """The prox of Σ l1·‖x_g‖ + l2·‖x_g‖²/2, with a precision for each coordinate."""

    def __init__(self, groups: Groups, l1: Array, l2: Array, dtype: Any) -> None:
        super().__init__(dtype)
        self.groups, self.l1, self.l2 = groups, l1, l2

    def step(self, calls: Calls, center: Array, spread: Array, belief: Belief) -> int:
        half, parts = (0.5 if self.dtype.kind == "c" else 1.0), ENTRIES_PER_MEMBER * center.size
        arguments = self.groups, half * self.l1, self.l2, half, center, spread, *belief
        return in_parts(calls, _shrink, parts_for(parts), *arguments)


@inner_loop
def shrunk_norm(energies: Array, curvatures: Array, l1: float) -> float:
    """‖x‖ at the least of Σ (curvature·|x|²/2 - Re b̄x) + l1·‖x‖, where `energies` is |b|².

    It solves Σ |b|²/(curvature·‖x‖ + l1)² = 1. The sum's inverse root is concave, and linear if
    the curvatures are equal, so Newton's method rises to the root.
    """
    energy, steepest, flattest = 0.0, 0.0, math.inf
    for t in range(energies.size):
        energy += energies[t]
        steepest, flattest = max(steepest, curvatures[t]), min(flattest, curvatures[t])
    if not math.sqrt(energy) > l1:
        return 0.0 * energy
    size = (math.sqrt(energy) - l1) / steepest
    for _ in range(_MOST_NEWTON_STEPS if flattest < steepest else 0):
        total = slope = 0.0
        for t in range(energies.size):
            inverse = 1.0 / (curvatures[t] * size + l1) if energies[t] else 0.0
            total += energies[t] * inverse * inverse
            slope += energies[t] * curvatures[t] * inverse * inverse * inverse
        rise = (math.sqrt(total) - 1.0) * total / slope
        size += rise
        if not rise > 1e-9 * size:
            break
    return size


@loop
def _shrink(
    part: int, parts: int, groups: Groups, l1: Array, l2: Array, half: float, r: Array,
    precision: Array, means: Array, reals: Array,
) -> None:  # fmt: skip
    x, x_var, log_z = means[0], reals[0], reals[1]
    # The rows that a prior leaves unused serve as scratch.
    energies, curvatures = reals[2], means[1].view(np.float64)
    for g in range(*share(l1.size, part, parts)):
        start, stop = groups.starts[g], groups.starts[g + 1]
        for t in range(start, stop):
            j = groups.members[t]
            energies[t], curvatures[t] = square(precision[j] * r[j]), precision[j] + l2[g]
        size = shrunk_norm(energies[start:stop], curvatures[start:stop], l1[g])
        # The Hessian is diag(curvature + bend) - bend·uuᴴ, where u is the direction of x.
        bend, along = l1[g] / size if l1[g] else 0.0, 0.0
        for t in range(start, stop):
            j = groups.members[t]
            x_var[j] = 1.0 / (curvatures[t] + bend)
            x[j] = r[j] * (precision[j] * x_var[j]) if precision[j] else 0.0
            along += square(x[j]) * curvatures[t] * x_var[j] if precision[j] else 0.0
        for j in groups.members[start:stop]:
            x_var[j] += half * bend * square(x[j]) * x_var[j] ** 2 / along if along else 0.0
            cost = 0.5 * (precision[j] * square(x[j] - r[j]) + l2[g] * square(x[j]))
            log_z[j] = -(cost + l1[g] * size / (stop - start)) / half
