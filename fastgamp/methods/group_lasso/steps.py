"""An iteration minimises a quadratic model on a working set of groups, and then reads all of A."""

import math

import numpy as np

from fastgamp._runtime.arrays import Array, quotient
from fastgamp._runtime.threads import serial_blas
from fastgamp.engine.certificates.optimality import Point
from fastgamp.engine.model import Iterates
from fastgamp.engine.problem import Problem
from fastgamp.engine.stopping import NO_STEP
from fastgamp.kernels.groups import Groups
from fastgamp.methods.convex.points import at_point, with_residual
from fastgamp.methods.group_lasso.descent import Quadratic, Work, descend
from fastgamp.methods.group_lasso.members import Members

_FIRST_COLUMNS = 64
# A group that is 0 is of use if its slope has this share of the penalty's. The set is built anew
# once less than the second share is of use.
_NEARLY_IN, _CROWDED = 0.95, 0.25
_WORTH_NARROWING = 0.7
# The share of the largest violation that is left while groups are still joining.
_ROUGHLY = 0.1
# The multiplications in one call of the descent, after which Python can answer Ctrl-C.
_SLICE, _MOST_EPOCHS = 3e8, 2000
# A row keeps this share of the largest curvature, so that the model has a minimum.
_LEAST_WEIGHT = 1e-10
# A violation below this is lost in the Gram matrix's rounding.
_ROUNDING = 1e-13
_MOST_HALVINGS, _MOST_STALLS = 40, 8


def start(problem: Problem) -> Iterates:
    A, k, half = problem.A.of_one_column, problem.A.copies, 0.5 if problem.is_complex else 1.0
    assert problem.groups is not None
    groups = problem.groups
    groups = Groups.of(np.unique(groups.labels[::k], return_inverse=True)[1]) if k > 1 else groups
    l1, l2 = problem.penalty[:2, ::k][:, groups.firsts] * [[half], [1.0]]
    x = problem.start().x
    point = at_point(
        problem, x, problem.A.times(x) if x.any() else np.zeros_like(problem.y, x.dtype)
    )
    entries = 0.5 * problem.budget.memory / problem.dtype.itemsize
    most = int(min(A.shape[1], math.sqrt(entries), entries / A.shape[0]))
    members, margin, least, stalls = None, 0.3, math.inf, 0
    while stalls < _MOST_STALLS:
        X, gradient = point.x.reshape(-1, k), point.gradient.reshape(-1, k)
        if members is None or not problem.channel.is_quadratic:
            weights = point.weights[::k]
            weights = weights.clip(
                _LEAST_WEIGHT * weights.max() * (not problem.channel.is_quadratic)
            )
            members = Members(A, groups, np.sqrt(weights.clip(1e-300)), problem.dtype)
        sizes, slopes = groups.norms(X), groups.norms(gradient)
        reach = np.sqrt(groups.sums(point.curvature[::k]) * point.objective / A.shape[0])
        scale = np.where(l1 > 0, l1, reach + 1e-300)
        violations = groups.norms(point.violation.reshape(-1, k)) / scale
        is_held = (sizes > 0) | (l1 == 0)
        is_useful = is_held | (slopes > _NEARLY_IN * l1)
        if (
            members.sizes[members.chosen] @ is_useful[members.chosen]
            < _CROWDED * members.index.size - _FIRST_COLUMNS
        ):
            members.clear()
        added = _joining(members, is_held, quotient(slopes - l1, reach), l1, slopes)
        if members.index.size + members.sizes[added].sum() > most:
            return "its working set outgrew the memory budget"
        if added.size:
            members.add(added, most)
        with serial_blas:
            target = max(margin * problem.tol, _ROUNDING)
            if violations[~is_held].any() or not problem.channel.is_quadratic:
                target = max(target, _ROUGHLY * min(violations.max(), 1.0) ** 1.5)
            own = (v[members.chosen] for v in (l1, l2, scale))
            model, new = Quadratic(members.gram, members.starts, *own), np.zeros_like(X)
            start = members.turned(X), members.turned(gradient)
            turned = _minimum(model, is_useful[members.chosen], *start, target)
            new[members.index], ax = members.unturned(turned), members.times(turned).ravel()
        point = _lower(point, new.ravel(), ax)
        iterate = with_residual(point)
        margin *= 0.1 if target == margin * problem.tol else 1.0
        stalls = 0 if point.objective < least * (1 - 1e-15) or not problem.tol else stalls + 1
        least = min(least, point.objective)
        yield iterate
    return NO_STEP


def _joining(members: Members, is_held: Array, gains: Array, l1: Array, slopes: Array) -> Array:
    """Groups that must be in, and then the most promising, to at most double the width."""
    is_out = np.ones(l1.size, bool)
    is_out[members.chosen] = False
    is_wanted = is_out & ~is_held & (slopes > l1)
    if is_wanted.any():
        is_wanted = is_out & ~is_held & (slopes > _NEARLY_IN * l1)
    wanted = np.flatnonzero(is_wanted)
    wanted = wanted[np.argsort(-gains[wanted], kind="stable")]
    room = max(_FIRST_COLUMNS, members.sizes[is_held].sum())
    count = np.searchsorted(members.sizes[wanted].cumsum(), room) + 1
    return np.append(np.flatnonzero(is_out & is_held), np.sort(wanted[:count]))


def _minimum(model: Quadratic, is_useful: Array, x: Array, gradient: Array, target: float) -> Array:
    """Each step costs as much as the model is wide, so many useless groups are left at 0."""
    sizes, index = np.diff(model.starts), np.arange(x.shape[1])
    if sizes @ is_useful < _WORTH_NARROWING * index.size:
        index, starts = index[is_useful.repeat(sizes)], np.append(0, sizes[is_useful].cumsum())
        gram = model.gram[: x.shape[1]].take(index, 0).take(index, 1)
        model = Quadratic(gram, starts, *(values[is_useful] for values in model[2:]))
    work, out = Work.at(x[:, index], gradient[:, index]), np.zeros_like(x)
    epochs = int(min(_MOST_EPOCHS, 10 + _SLICE / (index.size**2 * len(x) + 1)))
    for _ in range(-(-_MOST_EPOCHS // epochs)):
        if not descend(model, work, target, epochs) > target:
            break
    out[:, index] = work.point[0]
    return out


def _lower(point: Point, x: Array, ax: Array) -> Point:
    """The model's minimum, or a point on the way to it at which the objective has not risen."""
    problem = point.problem
    for _ in range(_MOST_HALVINGS):
        new = at_point(problem, x, ax)
        if problem.channel.is_quadratic or new.objective <= point.objective * (1 + 1e-13):
            return new
        x, ax = 0.5 * (x + point.x), 0.5 * (ax + point.ax)
    return point
