"""The state of the chains, and their running sums. Each array has a row for each chain."""

from typing import NamedTuple

from fastgamp._runtime.arrays import Array

SPIKE = -1
"""The label of a coordinate that is 0. The others have their component's number."""
GAP, RESPONSE, MOMENTS = 3, 4, 5
"""The last two rows of `Sums.x`, and how many there are."""
NOISE, IN_USE, HEAT, STRETCH = range(4)
"""The places in `Chains.noise`: its variance, that in use while annealing, and a cap on that; and
the log of the factor by which stretching x has magnified the rounding in the misfit."""


class Chains(NamedTuple):
    x: Array
    """Times the length of its column."""
    label: Array
    rest: Array
    lows: Array
    """These two hold the weighted misfit, as `design` describes."""
    target: Array
    """The weighted y, or for labels the noisy z whose sign they are."""
    noise: Array
    shifts: Array
    """What learning has added to each part, kind and component of the prior."""
    stream: Array


class Sums(NamedTuple):
    """Of conditional expectations for x, over sweeps, and of draws for the others, over passes."""

    x: Array
    """P(x ≠ 0), x and x²; the conditional mean less the draw; and the conditional variance."""
    rows: Array
    """The misfit, or for labels z; its square; and the target."""
    flat: Array
    """The flat coefficients, and their squares."""
    shifts: Array
    log_noise: Array
