"""Minimises a quadratic plus a Penalty from its Gram matrix, in compiled code.

The Newton steps use a Cholesky factor of the Hessian on the free coordinates, upperᵀ·upper, which
follows that set as it changes. `order[:count]` lists the coordinates in the factor.
"""

import math

from fastgamp._runtime.arrays import Array
from fastgamp._runtime.calls import call
from fastgamp._runtime.compile import inner_loop
from fastgamp._runtime.norms import add_multiple, fill, inner
from fastgamp.methods.active_set.members import FACTORED, SIZE, Members
from fastgamp.methods.active_set.quadratic import Model
from fastgamp.methods.active_set.quadratic_loops import best_value, is_free

BATCH = 8


@inner_loop
def _rotate(cosine: float, sine: float, row: Array, spare: Array, out: Array) -> None:
    for k in range(row.size):
        out[k], spare[k] = cosine * row[k] + sine * spare[k], cosine * spare[k] - sine * row[k]


@inner_loop
def _epoch(gram: Array, gradient: Array, x: Array, penalty: Array) -> float:
    """Coordinate descent with the gradient kept up to date. Returns the largest move²."""
    largest = 0.0
    for j in range(x.size):
        best = best_value(x[j], gradient[j], gram[j, j], penalty, j)
        move = best - x[j]
        if move != 0.0:
            x[j] = best
            largest = max(largest, move * move * (gram[j, j] + penalty[1, j]))
            add_multiple(-move, gram[j, : x.size], gradient)
    return largest


@inner_loop
def _remove(upper: Array, order: Array, count: int, place: int, half: Array, spare: Array) -> None:
    """Rotate a row into those below it, and close the gap. `half` = upper⁻ᵀ·slope follows."""
    for k in range(place, count):
        spare[k] = upper[place, k]
    for i in range(place):
        row = upper[i, place:count]
        for k in range(row.size - 1):
            row[k] = row[k + 1]
    carried = half[place]
    for i in range(place + 1, count):
        length = math.sqrt(upper[i, i] ** 2 + spare[i] ** 2)
        cosine, sine = upper[i, i] / length, spare[i] / length
        _rotate(cosine, sine, upper[i, i:count], spare[i:count], upper[i - 1, i - 1 : count - 1])
        half[i - 1], carried = cosine * half[i] + sine * carried, cosine * carried - sine * half[i]
        order[i - 1] = order[i]


@inner_loop
def _extend(
    gram: Array, l2: Array, upper: Array, order: Array, count: int, stop: int, work: Array
) -> None:
    """Add order[count:stop], up to BATCH of them, in one read of the factor."""
    for new in range(count, stop):
        j = order[new]
        for i in range(new + 1):
            work[new - count, i] = gram[j, order[i]]
        work[new - count, new] += l2[j]
    for i in range(stop):
        if i >= count:
            # The floor turns a null direction into a long one, which ends at a kink.
            floor = 1e-11 * gram[order[i], order[i]] + 1e-300
            upper[i, i] = math.sqrt(max(work[i - count, i], 0.0) + floor)
        for new in range(max(count, i + 1), stop):
            upper[i, new] = work[new - count, i] / upper[i, i]
            add_multiple(-upper[i, new], upper[i, i + 1 : new + 1], work[new - count, i + 1 :])


@inner_loop
def _newton(
    gram: Array, gradient: Array, x: Array, penalty: Array, upper: Array, order: Array, count: int,
    work: Array,
) -> int:  # fmt: skip
    """Go towards the minimum on the face of x, fixing each coordinate that meets a kink."""
    half, move, spare, before = work[0], work[1], work[2], work[3]
    for j in range(x.size):
        before[j] = x[j]
    for i in range(count):
        j = order[i]
        half[i] = (
            gradient[j]
            - math.copysign(penalty[0, j], x[j])
            - penalty[1, j] * (x[j] - penalty[2, j])
        )
    for i in range(count):
        half[i] /= upper[i, i]
        add_multiple(-half[i], upper[i, i + 1 : count], half[i + 1 :])
    while count:
        reach, blocked, wall = 1.0, -1, 0.0
        for i in range(count - 1, -1, -1):
            move[i] = (half[i] - inner(upper[i, i + 1 : count], move[i + 1 :])) / upper[i, i]
            j = order[i]
            end = penalty[4, j] if move[i] > 0.0 else penalty[3, j]
            if penalty[0, j] > 0.0 and move[i] * before[j] < 0.0 and end * before[j] <= 0.0:
                end = 0.0
            if move[i] != 0.0 and (end - x[j]) / move[i] < reach:
                reach, blocked, wall = max((end - x[j]) / move[i], 0.0), i, end
        for i in range(count):
            x[order[i]] += reach * move[i]
            half[i] *= 1.0 - reach
        if blocked < 0:
            break
        x[order[blocked]] = wall
        _remove(upper, order, count, blocked, half, spare)
        count -= 1
    for j in range(x.size):
        if x[j] != before[j]:
            add_multiple(before[j] - x[j], gram[j, : x.size], gradient)
    return count


@inner_loop
def minimise(own: Members, model: Model, gram: Array, reduction: float, newton: int) -> None:
    """Shrink the largest coordinate move by the factor `reduction`."""
    x, penalty, inside = model.x[: own.counts[SIZE]], model.penalty, own.scratch
    enough, waited = 0.0, 0
    # The limit is on work, so that the caller is back in Python within about a second.
    for turn in range(max(20, min(3000, 2_000_000_000 // (1 + x.size**2)))):
        largest = _epoch(gram, model.gradient, x, penalty)
        if not turn:
            enough = reduction * reduction * largest
            continue
        if largest <= enough:
            break
        fill(inside[: x.size], 0.0)
        for i in range(own.counts[FACTORED]):
            inside[own.order[i]] = 1.0
        changes, waited = 0, waited + 1
        for j in range(x.size):
            changes += is_free(x[j], penalty, j) != (inside[j] == 1.0)
        # Newton's turn comes when the epochs have cost as much as bringing its factor up to date.
        if waited >= 2 + changes // BATCH:
            call(newton)
            waited = 0


@inner_loop
def newton_step(own: Members, model: Model, gram: Array, upper: Array, work: Array) -> None:
    """Bring the factor up to date with the free coordinates, and take a step on them."""
    x, penalty, order = model.x[: own.counts[SIZE]], model.penalty, own.order
    count = own.counts[FACTORED]
    for i in range(count - 1, -1, -1):
        if not is_free(x[order[i]], penalty, order[i]):
            _remove(upper, order, count, i, work[0], work[1])
            count -= 1
    stop = count
    for j in range(x.size):
        if own.scratch[j] == 0.0 and is_free(x[j], penalty, j):
            order[stop] = j
            stop += 1
    for first in range(count, stop, BATCH):
        _extend(gram, penalty[1], upper, order, first, min(first + BATCH, stop), work)
    own.counts[FACTORED] = _newton(gram, model.gradient, x, penalty, upper, order, stop, work)
