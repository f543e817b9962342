"""The slope and curvature of the log-evidence in the learned parameters, from the messages.

Where the messages have settled, the slope is that of Σ log_z with the messages held fixed. So its
zeros are the fixed points of expectation-maximisation, and a model supplies nothing but its kernel.
At fixed messages the parts of a model do not interact, so each is taken on its own coordinates.
"""

import math
from collections.abc import Iterator
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from fastgamp._families.knobs import Knob, of_part, positions, spans, turned
from fastgamp._families.user import UserModel
from fastgamp._runtime.arrays import Array, quotient
from fastgamp._runtime.norms import norm, relative
from fastgamp.engine.model import Iterate, bound
from fastgamp.engine.problem import Problem
from fastgamp.kernels.block import Belief
from fastgamp.learning import mixtures
from fastgamp.priors import GaussianMixture

_DIFFERENCE = 1e-3
# The hyperprior is Gaussian within this many factors of e, and then costs 1/_LEASH nats for each.
_LEASH = 3.0
# Doubt sets in at this inclusion probability, and has discounted one whole effect by 0.8.
_LIKELY, _DOUBT = 0.7, 100.0
# The nats beyond log n that pure noise gains less than once in a hundred times.
_BEYOND_CHANCE = 3.0


class Side(NamedTuple):
    """The prior or the channel, as a function of moves of its knobs."""

    problem: Problem
    is_prior: bool
    centre: Array
    """The positions that the hyperprior favours."""
    lengths: Array
    """The distance over which the hyperprior changes: 1, but for a location."""

    @classmethod
    def around(cls, problem: Problem, is_prior: bool, first: Any) -> "Side":
        knobs = problem.knobs[not is_prior]
        side = cls(problem, is_prior, positions(first, knobs), np.full(len(knobs), np.inf))
        return side._replace(lengths=side._widths(first, problem.data_var))

    @property
    def knobs(self) -> list[Knob]:
        return self.problem.knobs[not self.is_prior]

    @property
    def model(self) -> Any:
        return self.problem.prior if self.is_prior else self.problem.channel

    def units(self, at: Iterate) -> Array:
        """The move of each knob over which the evidence is about quadratic."""
        return np.minimum(self._widths(self.model, 1 / at.precision), 10 * self.lengths)

    def _widths(self, model: Any, blur: Array) -> Array:
        """1, or for a location the width of its component when seen through noise `blur`."""
        widths = np.ones(len(self.knobs))
        for k, knob in enumerate(self.knobs):
            part = model.parts[knob.part]
            if knob.scale == "linear" and isinstance(part, UserModel):
                widths[k] = part.location_unit
            elif knob.scale == "linear":
                var = part.vars[knob.entry] if hasattr(part, "vars") else getattr(part, "var", None)
                var = (0.1 * np.ptp(part.landmarks())) ** 2 if var is None else np.mean(var)
                widths[k] = math.sqrt(var + blur[spans(model, blur.size)[knob.part]].min())
        return widths

    def _pieces(self, at: Iterate) -> Iterator[tuple[Array, "_Piece"]]:
        """Each part that has knobs, and their places among all."""
        owners = np.array([knob.part for knob in self.knobs])
        ranges = spans(self.model, (at.x if self.is_prior else at.z).size)
        for k in np.unique(owners):
            piece = _Piece(self, at, self.model.parts[k], of_part(self.knobs, k), ranges[k])
            yield np.flatnonzero(owners == k), piece

    def derivatives(self, at: Iterate, units: Array) -> tuple[Array, Array]:
        """The slope, and the curvature made positive, for moves measured in `units`."""
        slope, curvature = np.zeros(units.size), np.eye(units.size)
        is_known = np.zeros(units.size, bool)
        for own, piece in self._pieces(at):
            slopes, hessian, stiffness = piece.derivatives(units[own])
            if np.isfinite(hessian).all():
                values, axes = np.linalg.eigh(hessian)
                # Correlated columns move together with a mean, so it starts from EM's bound.
                curvature[np.ix_(own, own)] = (axes * np.abs(values)) @ axes.T + np.diag(stiffness)
                slope[own], is_known[own] = slopes, True
        if is_known.any():
            pull, stiffness = np.where(is_known, self._hyperprior(at, units), 0.0)
            slope, curvature = slope + pull, curvature + np.diag(stiffness)
        return slope, curvature

    def _hyperprior(self, at: Iterate, units: Array) -> tuple[Array, Array]:
        """The slope and curvature of a weak prior, which settles what the data leave open."""
        now, scales = positions(self.model, self.knobs), np.array([k.scale for k in self.knobs])
        offsets, rates = (now - self.centre) / self.lengths, units / self.lengths
        rates = np.where(scales == "linear", rates / np.hypot(1, offsets), rates)
        offsets = np.where(scales == "linear", np.arcsinh(offsets), offsets)
        leash = np.hypot(_LEASH, offsets)
        slope, curvature = -rates * offsets / (_LEASH * leash), rates**2 * _LEASH / leash**3
        odds = np.flatnonzero(scales == "logit")
        log_z = self.problem.input(at.r, at.precision).log_z if odds.size else np.zeros(0)
        for k in odds:
            doubt = self._doubt(at, log_z, self.knobs[k].part)
            slope[k], curvature[k] = slope[k] - doubt[0], curvature[k] + doubt[1]
        if not self.is_prior and self.model.ignores_scale:
            # The gain is in the noise of all rows together, so blocks share it by their sizes.
            rows = np.take(getattr(self.model, "sizes", [1]), [knob.part for knob in self.knobs])
            slope -= self._flat_gain() * rows / rows.sum()
        return slope, curvature

    def _doubt(self, at: Iterate, log_z: Array, part: int) -> tuple[float, float]:
        """How many effects to put down to chance, and the rise of that with the log-odds of rho.

        A slab fitted to noise holds the largest errors for certain, or every coordinate faintly.
        So certainty is discounted, unless the fit predicts y better than chance would.
        """
        span, half = spans(self.model, at.x.size)[part], 1.0 if self.problem.is_complex else 0.5
        spike = np.exp(-half * at.precision[span] * np.abs(at.r[span]) ** 2 - log_z[span])
        own = self.model.parts[part]
        if own.is_separable:
            highest = 1 - np.min((1 - own.rho) * spike)
        else:
            highest = own.inclusion(at.r[span], 1 / at.precision[span]).max()
        # The best of n columns gains about log n by chance.
        excess = _predictive_gain(self.problem, at) - math.log(spike.size) - _BEYOND_CHANCE
        weight, over = _DOUBT * expit(-2 * excess), highest - _LIKELY
        if not (over > 0 and weight > 0):
            return 0.0, 0.0
        return weight * over**2, 2 * weight * over * highest * (1 - highest)

    def _flat_gain(self) -> float:
        """The slope that flat priors give the noise of labels, only by widening the range of z."""
        problem, noise = self.problem, np.mean(self.model.noise_var)
        var = problem.prior.mean_and_var(problem.A.shape[1], problem.is_complex)[1]
        signal = np.sum(var * problem.metric, where=np.isfinite(var)) / problem.y.size
        # It matters only where the noise is nearly everything, and would grow without bound.
        share = (noise / (noise + signal)) ** 4
        return (1.0 if problem.is_complex else 0.5) * np.isinf(var).sum() * share

    def effect(self, at: Iterate, move: Array) -> float:
        """The relative change that a move makes to the means and deviations."""
        mean, var = (at.x, at.x_var) if self.is_prior else (at.z, at.z_var)
        of_means = of_deviations = 0.0
        for own, piece in self._pieces(at):
            if (after := piece.belief(move[own])) is None:
                return 1.0
            of_means = math.hypot(of_means, norm(after.mean - mean[piece.span]))
            shift = np.sqrt(after.var) - np.sqrt(var[piece.span])
            of_deviations = math.hypot(of_deviations, norm(shift))
        change = math.hypot(of_means, of_deviations)
        floor = self.problem.sizes.least_x if self.is_prior else self.problem.sizes.least_z
        return relative(change, norm(mean) + var.sum() ** 0.5 + floor)


class _Piece(NamedTuple):
    """One part of a model at fixed messages. It is always applied to its whole span."""

    side: Side
    at: Iterate
    model: Any
    knobs: list[Knob]
    span: slice

    def belief(self, move: Array) -> Belief | None:
        """The belief after a move, or None if the move makes the model invalid."""
        problem, at, span = self.side.problem, self.at, self.span
        form = problem.mode, problem.is_complex
        try:
            model = turned(self.model, self.knobs, move)
            if not self.side.is_prior:
                return model.bind(problem.y[span], *form)(at.p[span], at.p_var[span])
        except ValueError:
            return None
        belief = model.bind(at.r[span].size, *form)(at.r[span], at.precision[span])
        bound(belief.var, problem.prior_moments[1][span])
        return belief

    def derivatives(self, units: Array) -> tuple[Array, Array, Array]:
        """The slope and Hessian of Σ log_z, and EM's bound on the curvature in each location."""
        at, span = self.at, self.span
        # The closed form pays where there are many blocks to differentiate at every step.
        if type(self.model) is not GaussianMixture or len(self.side.model.parts) == 1:
            return self.by_differences(units)
        slope, hessian, response = mixtures.derivatives(
            self.model, self.knobs, at.r[span], at.precision[span], self._emphasis()
        )
        return slope * units, hessian * np.outer(units, units), response * units**2

    def by_differences(self, units: Array) -> tuple[Array, Array, Array]:
        here, probes = self.belief(0 * units), _DIFFERENCE * np.diag(units)

        def gain(there: Belief | None) -> float:
            return math.nan if there is None or here is None else np.sum(there.log_z - here.log_z)

        up, down, response = np.zeros((3, units.size))
        for k, (knob, probe) in enumerate(zip(self.knobs, probes, strict=True)):
            up[k], down[k] = gain(there := self.belief(probe)), gain(self.belief(-probe))
            if self.side.is_prior and knob.scale == "linear" and there is not None:
                moves = np.abs(there.mean - self.at.x[self.span]) ** 2
                response[k] = np.sum(moves * self._emphasis())
        hessian = np.diag(up + down)
        for i, j in combinations(range(units.size), 2):
            hessian[i, j] = hessian[j, i] = gain(self.belief(probes[i] + probes[j])) - up[i] - up[j]
        return (up - down) / (2 * _DIFFERENCE), hessian / _DIFFERENCE**2, response / _DIFFERENCE**2

    def _emphasis(self) -> Array:
        """The precision of each x, with a bound for those that are certain."""
        return quotient(1.0, self.at.x_var[self.span] + 1e-3 * self.at.x_var.mean())


def _predictive_gain(problem: Problem, at: Iterate) -> float:
    """The nats by which p, which predicts each row from the others, beats its own average."""
    blind = problem.output(np.full_like(at.p, at.p.mean()), at.p_var + at.p.var())
    return float(np.sum(problem.output(at.p, at.p_var).log_z - blind.log_z))
