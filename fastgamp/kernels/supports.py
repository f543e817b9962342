"""Spike-and-slab priors whose groups are active together, independently or along a Markov chain.

The slab's own kernel gives each coordinate's moments and evidence if it is active. The groups'
probabilities follow from those, exactly, and are left in the belief's `s_var`.
"""

import numpy as np

from fastgamp._runtime.arrays import Array
from fastgamp._runtime.calls import Calls
from fastgamp._runtime.compile import inner_loop, loop
from fastgamp._runtime.threads import in_parts, parts_for, share
from fastgamp.kernels.bernoulli_gaussian import slab_odds
from fastgamp.kernels.block import Belief, BoundKernel
from fastgamp.kernels.coupled import CoupledKernel
from fastgamp.kernels.groups import ENTRIES_PER_MEMBER, Groups
from fastgamp.kernels.special import square

# The rows of the work array: the log-evidence if active and if not, and then the results.
_SLAB, _SPIKE, _ON, _OFF, _LOG_Z = range(5)


class SharedSupport(CoupledKernel):
    """`rho` has an entry for each group. Without a `run_length` they are independent."""

    def __init__(self, slab: BoundKernel, groups: Groups, rho: Array, run_length: float) -> None:
        super().__init__(slab.dtype)
        self.slab, self.groups, self.rho, self.run_length = slab, groups, rho, run_length

    def step(self, calls: Calls, center: Array, spread: Array, belief: Belief) -> int:
        half, work = 1.0 if self.dtype.kind == "c" else 0.5, np.empty((5, self.rho.size))
        parts, groups = parts_for(ENTRIES_PER_MEMBER * center.size), self.groups
        calls.keep(own := Calls())
        return calls.in_order(
            self.slab.prepared(own, center, spread, belief).step,
            in_parts(own, _gather, parts, groups, half, center, spread, belief.log_z, work),
            own.compiled(_infer, self.rho, float(self.run_length), work),
            in_parts(own, _scatter, parts, groups, work, *belief),
        )


@loop
def _gather(
    part: int, parts: int, groups: Groups, half: float, r: Array, precision: Array, log_z: Array,
    work: Array,
) -> None:  # fmt: skip
    for g in range(*share(work.shape[1], part, parts)):
        slab = spike = 0.0
        for t in range(np.uint64(groups.starts[g]), np.uint64(groups.starts[g + 1])):
            j = np.uint64(groups.members[t])
            slab, spike = slab + log_z[j], spike + precision[j] * square(r[j])
        work[_SLAB, g], work[_SPIKE, g] = slab, -half * spike


@inner_loop
def _infer(rho: Array, run_length: float, work: Array) -> None:
    slab, spike, on, off, log_z = work[_SLAB], work[_SPIKE], work[_ON], work[_OFF], work[_LOG_Z]
    if not run_length:
        for g in range(rho.size):
            on[g], off[g], log_z[g] = slab_odds(rho[g], 1.0, slab[g], spike[g])
        return
    # Forwards, each group's belief given those up to it. `slab` then keeps the forecast.
    ends, forecast = 1.0 / run_length, rho[0]
    for g in range(rho.size):
        if g:
            forecast = on[g - 1] * (1.0 - ends) + off[g - 1] * _begins(rho[g], ends)
        on[g], off[g], log_z[g] = slab_odds(forecast, 1.0, slab[g], spike[g])
        slab[g] = forecast
    # Backwards, each is corrected by how far the next one's belief has left its forecast.
    for g in range(rho.size - 1, 0, -1):
        to_on = on[g] / slab[g] if slab[g] > 1e-300 else 0.0
        to_off = off[g] / (1.0 - slab[g]) if slab[g] < 1.0 else 0.0
        begins = _begins(rho[g], ends)
        on[g - 1] *= (1.0 - ends) * to_on + ends * to_off
        off[g - 1] *= begins * to_on + (1.0 - begins) * to_off
        inverse = 1.0 / (on[g - 1] + off[g - 1] + 1e-300)
        on[g - 1], off[g - 1] = on[g - 1] * inverse, off[g - 1] * inverse


@inner_loop
def _begins(rho: float, ends: float) -> float:
    """The chance that a run begins, at which as many begin as end."""
    return min(ends * rho / (1.0 - rho), 1.0)


@loop
def _scatter(
    part: int, parts: int, groups: Groups, work: Array, means: Array, reals: Array
) -> None:
    x, x_var, log_z, inclusion = means[0], reals[0], reals[1], reals[2]
    for g in range(*share(work.shape[1], part, parts)):
        on, off, own = work[_ON, g], work[_OFF, g], work[_LOG_Z, g]
        for t in range(np.uint64(groups.starts[g]), np.uint64(groups.starts[g + 1])):
            j = np.uint64(groups.members[t])
            x[j], x_var[j] = on * x[j], on * (x_var[j] + off * square(x[j]))
            log_z[j], inclusion[j], own = own, on, 0.0
