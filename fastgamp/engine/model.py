"""The problem as a compiled step sees it, and what a method hands to the engine."""

from collections.abc import Callable, Collection, Generator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fastgamp._runtime.arrays import Array
from fastgamp._runtime.calls import Calls, call
from fastgamp._runtime.compile import Function, inner_loop, loop
from fastgamp.kernels.block import Belief, Factor
from fastgamp.operators.products import Products

# The places in `Model.notes`. The engine writes the first, and a step may write the others.
STEP, RESIDUAL, ON_SADDLE, IS_STUCK = range(4)
SLICE = 0.05
"""The seconds after which compiled code returns, so that Python can answer Ctrl-C."""
MOST_SKIPPED = 16
"""The most iterations that a method in Python takes between two iterates that it yields."""


class Model(NamedTuple):
    """Immutable, but for the scratch arrays through which its parts are applied.

    A step ends with the prior applied at (r, 1/τr) and the channel at (p, τp). Those four vectors
    are its iterate.
    """

    A: Products
    prior: Factor
    channel: Factor
    fit: Array
    """Where a damped step leaves the A x that z must equal."""
    energy: Array
    """The columns' squared norms."""
    prior_var: Array
    data_var: Array
    notes: Array


class Damping(NamedTuple):
    """How a method's state is damped. Its fields are x and other means, then τx and variances."""

    variances: int
    """How many of the last fields are variances."""
    step: float = 1.0
    """The first share of an update that is taken: 1 - damping."""
    costly: bool = False
    """Whether an iteration costs so much that acceleration should come in sooner."""
    precisions: int = 0
    """How many fields just before τx must stay positive, but are damped as means are."""
    paces_itself: bool = False
    """Whether the step keeps the beliefs of a discrete prior from hardening too soon."""


class Method(NamedTuple):
    """What a method's `start` returns."""

    state: Any
    """A NamedTuple of vectors."""
    step: Function
    """``step(model, tools, state, new)`` writes the undamped update into `new`.

    Without damping there is no `new`: the step advances `state`, and notes its own residual.
    """
    products: Collection[str]
    """Those of A that it needs."""
    damping: Damping | None
    tools: Callable[[Any, Calls], Any] = lambda problem, calls: 0
    """Makes whatever else the step needs, anew for each model that learning gives."""


@dataclass
class Iterate:
    """One iteration's values, named as in `Result`, but with the precision 1/τr."""

    residual: float
    x: Array
    x_var: Any = None
    z: Any = None
    z_var: Any = None
    p: Any = None
    p_var: Any = None
    r: Any = None
    precision: Any = None
    s: Any = None
    s_var: Any = None
    r_pseudo_var: Any = None
    earlier_s: Any = None
    """The s of the iteration before."""
    certified: bool = False
    """Whether `residual` is the optimality measure of x itself."""
    skipped: Any = None
    """The residuals of the iterations since the last iterate that was yielded."""
    details: Callable[[], "Iterate"] | None = None
    """Gives the whole iterate, where that is costly, and this has only the residual."""
    models: Any = None
    """The prior and the channel, from a method that learns by itself."""
    samples: Any = None
    caveat: str = ""
    """Why it may be inaccurate, although it has converged."""
    state: dict[str, Any] | None = None
    """What a method needs in order to go on, beyond these vectors."""

    @classmethod
    def of_beliefs(
        cls, residual: float, x: Belief, r: Array, precision: Array, z: Belief, p: Array,
        p_var: Array,
    ) -> "Iterate":  # fmt: skip
        return cls(residual, x.mean, x.var, z.mean, z.var, p, p_var, r, precision, z.s, z.s_var)


Iterates = Generator[Iterate, None, str]
"""A method that works in Python yields its iterates. If it cannot go on, it returns the cause."""


@inner_loop
def apply_prior(model: Model) -> tuple[Array, Array]:
    """x and τx, from the r and precision that lie in ``model.prior``."""
    call(model.prior.step)
    bound(model.prior.reals[0], model.prior_var)
    return model.prior.means[0], model.prior.reals[0]


@inner_loop
def input_step(model: Model, x: Array, gradient: Array, precision: Array) -> tuple[Array, Array]:
    """The prior's answer to r = x + τr·Aᴴs."""
    pull(x, gradient, precision, model.prior.center, model.prior.spread)
    return apply_prior(model)


@loop
def pull(x: Array, gradient: Array, precision: Array, r: Array, kept: Array) -> None:
    for j in range(x.size):
        kept[j] = precision[j]
        r[j] = x[j] + (gradient[j] * (1.0 / precision[j]) if precision[j] != 0.0 else 0.0)


@loop
def bound(x_var: Array, prior_var: Array) -> None:
    """Give a coordinate that neither prior nor data constrain its starting variance."""
    for j in range(x_var.size):
        x_var[j] = prior_var[j] if x_var[j] == np.inf else x_var[j]


@loop
def make_usable(
    precision: Array, gradient: Array, s_var: Array, energy: Array, data_var: Array
) -> bool:
    """Make Sᵀτs positive where a channel without curvature left it unusable.

    Returns whether most of it was negative, so that only the replacement holds x still.
    """
    doubtful = negative = 0
    for j in range(precision.size):
        doubtful += precision[j] <= 0.0
    if doubtful:
        typical = 0.0
        for i in range(s_var.size):
            typical += abs(s_var[i]) / s_var.size
        for j in range(precision.size):
            negative += precision[j] < 0.0
            if precision[j] < 0.0 or (precision[j] == 0.0 and gradient[j] != 0.0):
                precision[j] = typical * energy[j] or 1.0 / data_var[j]
    return 2 * negative > precision.size


@inner_loop
def usable(model: Model, gradient: Array, precision: Array) -> None:
    s_var = model.channel.reals[2]
    model.notes[ON_SADDLE] = make_usable(precision, gradient, s_var, model.energy, model.data_var)
