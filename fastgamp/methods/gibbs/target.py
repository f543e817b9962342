"""The posterior that the chains sample, in units in which the weighted y is about 1."""

import math
from typing import Any

import numpy as np

from fastgamp._runtime.arrays import Array
from fastgamp.engine.problem import Problem, spread_evenly
from fastgamp.methods.gibbs import mixtures, parameters
from fastgamp.methods.gibbs.chains import SPIKE, Chains
from fastgamp.methods.gibbs.design import Design
from fastgamp.methods.gibbs.rows import TRIAL, Rows

# More flat coefficients than this are sampled like the others, as their basis would be a copy of A.
_MOST_FLAT = 128


class Target:
    def __init__(self, problem: Problem, chains: int) -> None:
        (m, n), prior = problem.A.shape, problem.guess[0]
        channel: Any = problem.guess[1]
        self.has_labels, self.count = channel.ignores_scale, chains
        counts = np.full(m, getattr(channel, "counts", 1.0), float)
        weights = counts * (np.min(channel.var) / np.asarray(channel.var))
        self.root = np.sqrt(weights / weights.max())
        flat = mixtures.flat_coordinates(prior, n)
        flat = flat if flat.size <= _MOST_FLAT else flat[:0]
        self.design = design = Design(problem.A, self.root, flat, problem.budget.memory)
        self.y = np.zeros(m) if self.has_labels else self.root * problem.y
        self.prior, self.channel, data_var = self._first_models(problem)
        self.data_var = data_var
        noise = float(np.min(self.channel.var)) / weights.max()
        self.unit = 2.0 ** round(0.5 * math.log2(max(noise, self._unexplained().var())))
        """The size of the weighted y."""
        self.length = design.length / self.unit
        self.table = mixtures.table(self.prior, self.length, design.is_seen, data_var, flat)
        learned = mixtures.learned_shifts(self.prior, problem.knobs[0], len(self.table.mean))
        learns_noise = bool(problem.knobs[1])
        self.hyper = parameters.hyperprior(
            self.prior, self.table, learned, self.has_labels and learns_noise, chains
        )
        labels = channel.observed(problem.y, False)[0] if self.has_labels else np.zeros(0)
        self.rows = Rows(
            design.basis, flat, np.ascontiguousarray(design.back * self.unit), labels, counts,
            float(counts.sum() - design.rank), noise / self.unit**2, learns_noise,
            np.zeros((chains, TRIAL + 1, m)),
        )  # fmt: skip

    def _unexplained(self) -> Array:
        """The weighted y, off the span of the flat columns."""
        flat = self.design.basis[: self.design.rank]
        return self.y - (flat @ self.y) @ flat

    def _first_models(self, problem: Problem) -> tuple[Any, Any, Array]:
        """The models where learning starts, and the variances of x that would explain y.

        Both come from the design's own sums, which are the same on any number of threads.
        """
        design, (prior, channel) = self.design, problem.guess
        typical = math.sqrt(np.mean(self.root**2))
        energy = design.is_seen * (design.length / typical) ** 2
        y = problem.y if self.has_labels else self._unexplained() / typical
        spread_evenly(channel.z_scale(y) * y.size, energy, data_var := np.empty(energy.size))
        if any(problem.knobs):
            from fastgamp.learning.first_model import first_model

            metric = np.where(energy > 0, energy, energy.max() or 1.0)
            prior, channel = first_model(problem.replaced(y=y, metric=metric))
        return prior, channel, data_var

    def chains(self, seed: int, start: Array | None) -> Chains:
        """Chains that all begin at one x, by default 0, with streams of their own."""
        design, count = self.design, self.count
        x = np.zeros(self.length.size) if start is None else start * self.length
        x[design.flat] = 0.0
        target = self.y / self.unit
        if self.has_labels:
            target = self.rows.labels * np.sqrt(self.rows.first_noise * self.rows.counts)
        (rest,), (lows,) = design.misfits(target[None], x[None])
        heat = 0.0 if self.has_labels or self.rows.learns_noise else np.mean(rest**2)
        noise = np.zeros(8)
        noise[:3] = self.rows.first_noise, max(self.rows.first_noise, 0.25 * heat), heat
        label = np.where(x != 0, 0, SPIKE).astype(np.int16)
        # A row of a cache line, so that threads do not share one.
        streams = np.random.SeedSequence(int(seed)).generate_state(8 * count, np.uint64)
        alike = [np.tile(row, (count, 1)) for row in (x, label, rest, lows, target, noise)]
        own = parameters.dispersed(self.hyper, count), streams.view(np.int64).reshape(count, 8)
        return Chains._make([*alike, *own])

    def models(self, shifts: Array, log_noise: float) -> tuple[Any, Any]:
        channel = self.channel
        if self.rows.learns_noise:
            channel = channel.replaced(var=channel.var * math.exp(log_noise))
        return mixtures.shifted(self.prior, shifts), channel
