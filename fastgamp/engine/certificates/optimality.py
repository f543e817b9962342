"""How far a point is from minimising a convex f_x(x) + f_z(A x).

The certificate is the largest of three measures. None depends on the units of a row or a column,
and the curvature at x enters only the allowance for rounding.

- Each coordinate's violation of Aᴴs ∈ ∂f_x(x), against the size of the terms that its entry of Aᴴs
  sums. So no row or column can hide the error of another.
- The duality gap over the objective, for the coordinates whose penalty bounds them.
- For the other coordinates, which have no gap, the relative change in the rows' weights that would
  make x optimal. That sees through collinear columns, on which each coordinate alone looks optimal.
"""

import math
import sys

import numpy as np

from fastgamp._runtime.arrays import Array
from fastgamp._runtime.compile import inlined, loop
from fastgamp._runtime.norms import inner, relative
from fastgamp.engine.certificates.reweighting import reweighting
from fastgamp.engine.model import Iterate
from fastgamp.engine.problem import Problem
from fastgamp.kernels.groups import Groups
from fastgamp.kernels.special import square
from fastgamp.operators.base import Sweep

# Rounding in A x grows with its terms, but terms that cancel by more than this earn no allowance.
_CANCELLATION = 1e9
# Making some coordinates optimal can disturb others, which then join them, this many times.
_ROUNDS = 4
# Once one measure exceeds this, the others are not worth their passes.
_FAR = 0.01


def exact_sweep(problem: Problem, x: Array) -> Sweep:
    """A sweep with τp = 0, which gives s = -f_z'(A x), τs = f_z''(A x) and log_z = -f_z(A x)."""
    no_s = np.zeros(problem.y.size, x.dtype)
    return problem.A.sweep(x, np.zeros(x.size), no_s, problem.output)


class Point:
    """An x with a multiplier s, which for a smooth channel is -f_z'(A x).

    A complex objective is halved, since a circular Gaussian's exponent lacks the half.
    """

    def __init__(self, problem: Problem, x: Array, at_x: Sweep) -> None:
        self.problem, self.x, self.ax = problem, x, at_x.ax
        self.s, self.weights = at_x.belief.s, np.abs(at_x.belief.s_var)
        self.gradient, self.curvature = at_x.gradient, at_x.precision
        self.half = 0.5 if problem.is_complex else 1.0
        self.loss = max(self.half * float((problem.best_log_z - at_x.belief.log_z).sum()), 0.0)
        self.penalty = problem.penalty if problem.penalty is not None else self._local_penalty()
        self.violation, self.objective = self.violation_at(self.gradient)
        self.tol = problem.tol or 1e-6
        # Single precision is forgiven only as far as the tolerance allows.
        self.rounding = max(min(4 * problem.A.rounding, 0.1 * self.tol), 4 * sys.float_info.epsilon)

    def _local_penalty(self) -> Array:
        """A Penalty without a kink that has the prior's slope and curvature beside x."""
        problem, x = self.problem, self.x
        # This step is short enough for a coordinate that is far from optimal to show it.
        precision = np.maximum(self.curvature, np.abs(self.gradient) ** 2 / (self.loss or math.inf))
        precision = np.where(precision > 0, precision, 1 / problem.data_var)
        r, new = problem.input_step(x, self.gradient, precision)
        self.slope = precision * (r - new.mean)
        penalty = np.zeros((5, x.size))
        with np.errstate(divide="ignore"):
            stiffness = 1 / new.var - precision
        penalty[1] = np.where((stiffness > 1e-6 * precision) & (new.var > 0), stiffness, 0)
        held = (new.var == 0) & (np.abs(new.mean - x) <= 1e-9 * np.abs(x))
        penalty[3], penalty[4] = np.where(held, 0, -np.inf), np.where(held, 0, np.inf)
        return penalty

    def violation_at(self, gradient: Array) -> tuple[Array, float]:
        """The part of each slope that no subgradient of f_x balances, and the objective."""
        if self.problem.penalty is None:
            free = self.penalty[3] < self.penalty[4]
            return (gradient - self.slope) * free, self.loss + np.abs(self.slope * self.x).sum()
        violation, groups = np.empty_like(gradient), self.problem.groups
        arguments = self.x, gradient, self.penalty, self.half, violation
        cost = violations(*arguments) if groups is None else _group_violations(groups, *arguments)
        return violation, self.loss + cost

    def _gap(self, gradient: Array, violation: Array, exempt: Array) -> float:
        power = 2 if self.problem.channel.is_quadratic else 1
        if (groups := self.problem.groups) is None:
            shrink, gap = penalty_gap(self.x, gradient, violation, self.penalty, self.half, exempt)
        else:
            # In its norms a group is one coordinate, but for the angle between x and the slope.
            x, slope, excess = map(groups.norms, (self.x, gradient, violation))
            own = self.penalty.take(groups.firsts, 1)
            exempt = groups.sums(~exempt) == 0 if exempt.any() else np.zeros(x.size, bool)
            shrink, gap = penalty_gap(x, slope, excess, own, self.half, exempt)
            askew = x * slope - groups.products(self.x, gradient)
            gap += (1 - shrink) * askew[(own[1] == 0) & ~exempt].sum()
        # The loss's share is convex in the factor on s, vanishes at 1, and is the loss itself at 0.
        gap += shrink**power * self.loss
        return relative(max(gap, 0.0) if gap == gap else math.inf, self.objective)

    def _noise(self) -> Array:
        """What rounding leaves in each entry of Aᴴs."""
        fit = inner(self.ax, self.weights * self.ax)
        terms = min(inner(self.x, self.curvature * self.x), _CANCELLATION**2 * fit)
        return self.rounding * np.sqrt(np.abs(self.curvature) * (fit + terms + self.objective))

    def _faint(self, noise: Array) -> Array:
        """The coordinates whose penalty is too weak for a gap to be reached in floating point."""
        l1, l2 = 0.1 * self.tol * self.penalty[:2]
        is_lost = (noise >= l1) & (noise**2 * l2.size >= l2 * self.objective)
        return self.problem.unpenalised | is_lost | ((l1 == 0) & (l2 < 1e-16 * self.curvature))

    def estimate(self) -> float:
        """The certificate roughly, at no pass over A. It says when to ask for the real one."""
        if not self.objective < math.inf:
            return math.inf
        if self.problem.is_lasso:
            gap = self._gap(self.gradient, self.violation, self.problem.unpenalised)
            is_noise = self.tol < gap < 1e-3 and (np.abs(self.violation) <= self._noise()).all()
            return 0.0 if is_noise else gap
        noise = self._noise()
        gap = self._gap(self.gradient, self.violation, self._faint(noise))
        excess = np.maximum(np.abs(self.violation) - noise, 0)
        sizes = np.sqrt(2 * np.abs(self.curvature) * self.objective) + np.abs(self.gradient)
        return max(float(np.max(excess / (sizes + excess + 1e-300))), min(gap, 1.0))

    def certificate(self) -> float:
        if not (self.objective < math.inf and np.isfinite(self.gradient).all()):
            return math.inf
        problem, weak = self.problem, self.problem.unpenalised
        gap = math.inf if weak.any() else self._gap(self.gradient, self.violation, weak)
        if gap <= self.tol and problem.has_equal_rows:
            # Rows in one unit need no pass: a typical s serves for all of them.
            typical = np.partition(np.abs(self.s), self.s.size // 2)[self.s.size // 2]
            if (alone := self._alone(typical**2 * problem.A.column_energy)) <= self.tol:
                return max(gap, alone)
        sizes = self._row_sizes()
        unit = sizes.max() or 1.0
        alone = self._alone(problem.A.adjoint(self.s, (sizes / unit) ** 2)[1], unit)
        if alone > max(_FAR, self.tol) or gap <= self.tol:
            return alone if gap == math.inf else max(alone, gap)
        if weak.any():
            gap = self._jointly(weak, sizes)
        if gap > self.tol:
            # With kinks, s is a method's own, and no more accurate than tol.
            faint = self._faint(self._noise()) | (not problem.is_smooth)
            if (faint & ~weak).any():
                gap = min(gap, self._jointly(faint, sizes))
        return max(alone, gap)

    def _row_sizes(self) -> Array:
        """|s|, and enough beyond it that a change of tol times this covers the rounding of s."""
        terms = np.sqrt(self.problem.A.forward(self.x, np.abs(self.x) ** 2)[1])
        fit = np.abs(self.ax)
        reach = fit + np.minimum(terms, _CANCELLATION * (fit + fit.mean()))
        return np.abs(self.s) + self.weights * reach * (self.rounding / self.tol)

    def _alone(self, squares: Array, unit: float = 1.0) -> float:
        """The worst violation. `squares` sums, in `unit`, the squared terms of each slope."""
        A = self.problem.A
        terms, index = max(A.nonzeros / A.shape[1], 1.0), self.violation.nonzero()[0]
        violation, least = self.violation[index], 1e-300 * A.column_energy[index]
        sizes = unit * np.sqrt(terms * np.maximum(squares[index], least))
        sizes += self.half * self.penalty[0, index] + np.abs(self.gradient[index] - violation)
        return min(float((np.abs(violation) / (sizes + 5e-324)).max(initial=0.0)), 1.0)

    def _jointly(self, weak: Array, sizes: Array) -> float:
        """Reweight the rows so that the weak coordinates are optimal, and take the others' gap."""
        problem, (l1, l2, _, low, high) = self.problem, self.penalty
        A, x = problem.A, self.x
        give = np.sqrt((self.half * l1) ** 2 + l2 * self.objective)
        chosen = weak & (low < high) & ((x != 0) | (l1 == 0))
        if problem.penalty is not None and not problem.is_complex:
            chosen &= (low < x) & (x < high)
        target, gradient, change, move = self.violation.copy(), self.gradient, 0.0, 0 * self.s
        for _ in range(_ROUNDS):
            index = np.flatnonzero(chosen)
            if target[index].any():
                change, move = reweighting(
                    A, index, self.s, sizes, give[index], target[index], self.rounding
                )
                if not change <= max(_FAR, self.tol):
                    return min(change, 1.0) if change == change else 1.0
            terms = np.abs(self.s) + np.abs(move)
            unit = terms.max() or 1.0
            shift, squares = A.adjoint(move, (terms / unit) ** 2)
            violation = self.violation_at(gradient := self.gradient - shift)[0]
            noise = self.rounding * unit * np.sqrt(A.shape[0] * np.abs(squares))
            disturbed = weak & ~chosen & (np.abs(violation) > self.tol * give + noise)
            if not disturbed.any():
                return max(change, self._gap(gradient, violation, weak))
            # They must end on the edge of their subdifferential.
            target[disturbed] = (shift + violation)[disturbed]
            chosen |= disturbed
        return 1.0


@loop
def _group_violations(
    groups: Groups, x: Array, gradient: Array, penalty: Array, half: float, out: Array
) -> float:
    """As `violations`. Only a group of one can have a centre or bounds."""
    total = 0.0
    for g in range(groups.starts.size - 1):
        members, size, slope = groups.members[groups.starts[g] : groups.starts[g + 1]], 0.0, 0.0
        first = members[0]
        if members.size == 1:
            total += _violation(first, x, gradient, penalty, half, out)
            continue
        for j in members:
            size, slope = size + square(x[j]), slope + square(gradient[j])
        l1, l2, size = half * penalty[0, first], penalty[1, first], math.sqrt(size)
        kept = 1.0 if size else 1.0 - l1 / math.sqrt(slope) if slope > l1 * l1 else 0.0
        stiffness, total = l2 + l1 / size if size else 0.0, total + size * (l1 + 0.5 * l2 * size)
        for j in members:
            out[j] = kept * gradient[j] - stiffness * x[j]
    return total


@loop
def violations(x: Array, gradient: Array, penalty: Array, half: float, out: Array) -> float:
    """Fill `out`, and return f_x(x)."""
    total = 0.0
    for j in range(x.size):
        total += _violation(j, x, gradient, penalty, half, out)
    return total


@inlined
def _violation(j: int, x: Array, gradient: Array, penalty: Array, half: float, out: Array) -> float:
    l1, offset, size = half * penalty[0, j], x[j] - penalty[2, j], abs(x[j])
    low, high, place = penalty[3, j], penalty[4, j], x[j].real
    total = l1 * size + 0.5 * penalty[1, j] * square(offset)
    total += 0.0 if low <= place <= high else math.inf
    pull = gradient[j] - penalty[1, j] * offset
    if size > 0.0:
        pull -= x[j] * (l1 / size)
    else:
        pull *= 1.0 - l1 / abs(pull) if abs(pull) > l1 else 0.0
    is_held = low == high or (place >= high if pull.real > 0.0 else place <= low)
    out[j] = 0.0 if is_held else pull
    return total


@loop
def penalty_gap(
    x: Array, gradient: Array, violation: Array, penalty: Array, half: float, exempt: Array
) -> tuple[float, float]:
    """The share by which s must shrink to be dual feasible, and then f_x's part of the gap."""
    excess, gap = 1.0, 0.0
    for j in range(x.size):
        if penalty[1, j] == 0.0 and violation[j] != 0.0 and not exempt[j]:
            excess = max(excess, abs(gradient[j]) / (half * penalty[0, j]))
    shrink = 1.0 - 1.0 / excess
    for j in range(x.size):
        if exempt[j]:
            continue
        if penalty[1, j] == 0.0:
            gap += half * penalty[0, j] * abs(x[j]) - (gradient[j].conjugate() * x[j]).real / excess
        else:
            gap += 0.5 * (abs(violation[j]) + shrink * abs(gradient[j])) ** 2 / penalty[1, j]
    return shrink, gap


def solved_at_start(problem: Problem) -> list[Iterate]:
    """The start as an iterate, if it is optimal. Primal-dual methods only approach such a point."""
    if problem.tol == 0 or problem.is_variational or not (problem.is_convex and problem.is_smooth):
        return []
    at_x = exact_sweep(problem, x := problem.start().x)
    point = Point(problem, x, at_x)
    if point.estimate() > problem.tol or (residual := point.certificate()) > problem.tol:
        return []
    return [Iterate(residual, x, z=at_x.ax, s=at_x.belief.s, certified=True)]
