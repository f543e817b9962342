"""A validated problem: an immutable value, with what follows from it computed on first use."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from fastgamp._families.base import MAX_SUM, SUM_PRODUCT
from fastgamp._families.knobs import Knob, as_learned, select
from fastgamp._runtime.arrays import Array
from fastgamp._runtime.compile import loop
from fastgamp._runtime.norms import norm
from fastgamp.channels import Channel, Multinomial
from fastgamp.engine.model import bound, pull
from fastgamp.kernels.block import Belief, BoundKernel
from fastgamp.kernels.groups import Groups
from fastgamp.operators.base import Operator
from fastgamp.options import Auto
from fastgamp.priors import Denoiser, Prior, TotalVariation
from fastgamp.result import Result

# Sizes of x and z below this share of the prior's count as 0, so that 0 can be reached.
_NEGLIGIBLE = 1e-12
# A prior whose mean has less than this share of its variance cannot tell x from -x.
_CENTRED = 0.2
_OF_THE_MODEL = ("prior_moments", "widest_var")


class Start(NamedTuple):
    x: Array
    x_var: Array
    s: Array


class Sizes(NamedTuple):
    x_scale: float
    """The norm of an x that would explain y."""
    least_x: float
    least_z: float
    """Norms of x and of z that count as 0."""


@dataclass(frozen=True, eq=False)
class Problem:
    A: Operator
    y: Array
    prior: Prior
    channel: Channel
    mode: str
    tol: float
    damping: float | None = None
    init: Result | Array | None = None
    budget: Auto = field(default=Auto())
    learn: Any = False
    seed: int = 0
    """Of the start, where that is random."""
    stride: int = 1
    """How many iterations, from a method's first, it may take without showing each."""
    is_free_to_round: bool = False
    """Whether the method is the default sweep, of which no particular iterates are promised."""
    sampling_tol: float = 0.0
    """The Monte Carlo error that the sampler is to reach."""
    max_iter: int = 0
    """The iterations that are left to a method as it starts."""
    may_give_up: bool = False
    """Whether another method would take over."""
    state: dict[str, Any] | None = None
    """That of a checkpoint, for the method that resumes."""
    origin: "Problem | None" = None
    """The complex problem of which this is the real form."""
    is_complex: bool = field(init=False)
    dtype: np.dtype[Any] = field(init=False)
    is_convex: bool = field(init=False)
    """Whether this is a convex minimisation, whose answer no method can change."""
    guess: tuple[Prior, Channel] = field(init=False)
    """The models as the caller gave them."""
    knobs: list[list[Knob]] = field(init=False)
    input: BoundKernel = field(init=False)
    output: BoundKernel = field(init=False)

    def __post_init__(self) -> None:
        prior, channel = self.prior, self.channel
        is_complex = self.A.is_complex or self.y.dtype.kind == "c" or prior.is_complex
        knobs = select(self.learn, prior, channel, is_complex)
        if self.mode == MAX_SUM and any(knobs):
            raise ValueError(
                "learn needs mode='sum-product': a MAP estimate says nothing of the evidence"
            )
        if isinstance(prior, Denoiser) and any(knobs):
            raise ValueError(
                "learn cannot tell the channel's noise from a Denoiser's own error; give the "
                "noise, for which a rough value will do"
            )
        vars(self).update(
            is_complex=is_complex, dtype=np.dtype(complex if is_complex else float), knobs=knobs,
            is_convex=self.mode == MAX_SUM and prior.is_convex and channel.is_convex,
            guess=(prior, channel),
        )  # fmt: skip
        vars(self).update(self._bound(prior, channel))

    def _bound(self, prior: Prior, channel: Channel) -> dict[str, Any]:
        return {
            "input": prior.bind(self.A.shape[1], self.mode, self.is_complex),
            "output": channel.bind(self.y, self.mode, self.is_complex),
        }

    def replaced(self, **changes: Any) -> "Problem":
        """The same problem with other settings. What has been computed carries over."""
        other = object.__new__(Problem)
        vars(other).update(vars(self), **changes)
        return other

    def with_models(self, prior: Prior, channel: Channel) -> "Problem":
        """The same problem with other values of the learned parameters."""
        other = self.replaced(prior=prior, channel=channel, **self._bound(prior, channel))
        for stale in _OF_THE_MODEL:
            vars(other).pop(stale, None)
        return other

    def as_in(self, result: Result) -> "Problem":
        """The same problem, to go on from a result of it, with what that has learned."""
        if not any(self.knobs):
            return self.replaced(init=result)
        models = map(as_learned, self.guess, self.knobs, (result.prior, result.channel))
        return self.replaced(init=result).with_models(*models)

    @cached_property
    def penalty(self) -> Any:
        """The fields of the prior's Penalty as rows, if this is a convex problem with one."""
        fields = self.prior.penalty(self.A.shape[1]) if self.is_convex else None
        if fields is None or (self.is_complex and any(map(np.iscomplexobj, fields))):
            return None
        table = np.empty((len(fields), self.A.shape[1]))
        for row, values in zip(table, fields, strict=True):
            row[:] = values
        return table

    @cached_property
    def groups(self) -> Groups | None:
        """Those whose norms the penalty is on."""
        return self.prior.penalised_groups(self.A.shape[1]) if self.is_convex else None

    @property
    def shares_variances(self) -> bool:
        """Whether the entries of a row of x are so alike that EP may give them one variance."""
        return self.A.copies > 1 and not self.prior.is_separable

    @property
    def has_active_sets(self) -> bool:
        """Whether A is real and explicit, and the prior a Penalty, as working sets need."""
        real = self.A.is_explicit and not self.is_complex
        return real and self.penalty is not None and self.groups is None and self.A.copies == 1

    @cached_property
    def is_unconstrained(self) -> bool:
        """Whether the prior is a Penalty without bounds."""
        return self.penalty is not None and bool(np.isinf(self.penalty[3:]).all())

    @cached_property
    def has_group_sets(self) -> bool:
        """Whether working sets of groups apply: a group takes whole rows of x, with one Hessian."""
        if self.groups is None or not (self.A.is_explicit and self.is_unconstrained):
            return False
        labels = self.groups.labels.reshape(-1, self.A.copies)
        is_split = (labels[:, 0] != labels[:, -1]) & (self.penalty[0, :: self.A.copies] > 0)
        has_one_hessian = self.channel.is_quadratic or (self.is_smooth and self.A.copies == 1)
        return has_one_hessian and not (is_split.any() or self.penalty[2].any())

    @property
    def is_variational(self) -> bool:
        """Whether it is convex, under total variation."""
        return self.is_convex and isinstance(self.prior, TotalVariation)

    @property
    def is_softmax_regression(self) -> bool:
        return (
            isinstance(self.channel, Multinomial) and self.is_unconstrained and self.groups is None
        )

    @cached_property
    def smooth_rows(self) -> Any:
        """Where f_z is finite and differentiable: for each row, or one answer for all."""
        return self.channel.smooth_rows(self.y)

    @cached_property
    def is_smooth(self) -> bool:
        """Whether f_z is finite and differentiable, for these observations."""
        return bool(np.all(self.smooth_rows))

    @cached_property
    def unpenalised(self) -> Array:
        """The coordinates of a convex problem that no known penalty bounds."""
        if self.penalty is None:
            return np.ones(self.A.shape[1], bool)
        return (self.penalty[0] == 0) & (self.penalty[1] == 0)

    @cached_property
    def is_lasso(self) -> bool:
        """Whether the noise is Gaussian, and every coordinate has an L1 penalty alone."""
        penalty = self.penalty if self.channel.is_quadratic else None
        return penalty is not None and bool(penalty[0].all() and not penalty[1].any())

    @cached_property
    def has_equal_rows(self) -> bool:
        """Whether the noise is Gaussian, with one variance."""
        noise = self.channel.noise_var
        return self.channel.is_quadratic and (type(noise) is float or not np.ptp(noise))

    @cached_property
    def best_log_z(self) -> Any:
        """The bound on -f_z in each row, from which the objective counts."""
        return self.channel.best_log_z(self.y)

    @cached_property
    def prior_moments(self) -> tuple[Array, Array]:
        """The prior's mean and variance. An infinite variance becomes one that matches y."""
        moments = self.prior.rough_mean_and_var if self.is_convex else self.prior.mean_and_var
        mean, var = moments(self.A.shape[1], self.is_complex)
        if not np.isfinite(var).all():
            var = np.where(np.isfinite(var), var, self.data_var)
        return mean.astype(self.dtype), var

    @cached_property
    def widest_var(self) -> Array:
        """The variance of the widest component of each coordinate's prior."""
        return self.prior.widest_var(self.prior.mean_and_var(self.A.shape[1], self.is_complex)[1])

    @cached_property
    def data_var(self) -> Array:
        """Variances of x that would spread the size of z evenly over the columns."""
        var = np.empty(self.A.shape[1])
        spread_evenly(self.channel.z_scale(self.y) * self.y.size, self.A.column_energy, var)
        return var

    @cached_property
    def metric(self) -> Array:
        """The columns' squared norms, made positive: steps in it ignore the units of x."""
        energy = self.A.column_energy
        return np.where(energy > 0, energy, energy.max() or 1.0)

    @property
    def may_round(self) -> bool:
        """Whether the first iterations may use single precision."""
        is_cold = self.init is None and not any(self.knobs) and not self.is_complex
        return self.is_free_to_round and is_cold and self.tol > 0 and self.damping is None

    @property
    def is_symmetric(self) -> bool:
        """Whether so little tells x from -x that the prior's mean is no start."""
        if self.init is not None or not self.channel.is_mostly_even:
            return False
        mean, var = self.prior_moments
        return bool(norm(mean) ** 2 < _CENTRED * var.sum())

    def start(self) -> Start:
        x, x_var = self.prior_moments
        if self.is_convex and self.damping is None:
            # A weak penalty's variance would put the first threshold far above every |r|.
            x_var = np.sqrt(x_var * np.minimum(x_var, self.data_var))
        s = np.zeros(self.y.size, self.dtype)
        if isinstance(self.init, np.ndarray):
            x = self.init
        elif self.is_symmetric:
            from fastgamp.engine.spectral import facing_y, spectral_start

            channel = self.channel.bind(self.y, SUM_PRODUCT, self.is_complex)
            x, x_var = spectral_start(self.A, channel, x, x_var, self.seed), 0.5 * x_var
            x = x if self.channel.is_even else facing_y(self.A, channel, x, x_var)
        elif self.init is not None:
            x = self.init.x
            x_var = x_var if self.init.x_var is None else self.init.x_var
            s = s if self.init.s is None else self.init.s
        return Start(np.array(x, self.dtype), np.array(x_var, float), np.array(s, self.dtype))

    def input_step(self, x: Array, gradient: Array, precision: Array) -> tuple[Array, Belief]:
        """r = x + τr·Aᴴs, and the prior's answer to it."""
        pull(x, gradient, precision, r := np.empty_like(gradient), np.empty(x.size))
        return r, self.bounded(self.input(r, precision))

    def bounded(self, belief: Belief) -> Belief:
        bound(belief.var, self.prior_moments[1])
        return belief

    @cached_property
    def sizes(self) -> Sizes:
        return Sizes(*sizes(self.prior_moments[1], self.data_var, self.A.column_energy))


@loop
def spread_evenly(z_energy: float, energy: Array, var: Array) -> None:
    """The variances with which each column adds as much to ‖z‖². An empty one counts as largest."""
    largest = 0.0
    for j in range(energy.size):
        largest = max(largest, energy[j])
    for j in range(energy.size):
        var[j] = z_energy / (energy.size * (energy[j] if energy[j] > 0.0 else largest or 1.0))


@loop
def sizes(prior_var: Array, data_var: Array, energy: Array) -> tuple[float, float, float]:
    explaining = of_x = of_z = 0.0
    for j in range(energy.size):
        var = min(prior_var[j], data_var[j])
        explaining, of_x, of_z = explaining + data_var[j], of_x + var, of_z + var * energy[j]
    return math.sqrt(explaining), _NEGLIGIBLE * math.sqrt(of_x), _NEGLIGIBLE * math.sqrt(of_z)
