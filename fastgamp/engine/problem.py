"""A validated problem, and the iterates that methods yield for it."""

from collections.abc import Generator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from fastgamp._families.base import MAX_SUM, SUM_PRODUCT
from fastgamp._families.knobs import select
from fastgamp._runtime.arrays import Array, quotient
from fastgamp._runtime.norms import norm, relative
from fastgamp.channels import Channel
from fastgamp.engine.batch import Batch, Pausing
from fastgamp.kernels.block import Belief, BoundKernel
from fastgamp.operators.base import Operator, Sweep
from fastgamp.options import Auto
from fastgamp.priors import Prior


class Start(NamedTuple):
    x: Array
    x_var: Array
    s: Array


class Defect(NamedTuple):
    """The violation of the fixed-point equations."""

    x: Array
    sd: Array
    z: Array
    scales: tuple[float, float]
    """The sizes of x and z, to which the residual is relative."""
    spread: float
    of_means: float
    residual: float

    def vector(self, scales: tuple[float, float]) -> Array:
        return np.concatenate([self.x / scales[0], self.sd / scales[0], self.z / scales[1]])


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
    damping: float = 0.0
    certified: bool = False
    """Whether `residual` is the optimality measure of x itself."""
    model: Any = None
    """The prior and channel that gave these values."""

    @classmethod
    def of_beliefs(
        cls, x: Belief, r: Array, precision: Array, z: Belief, p: Array, p_var: Array,
        damping: float,
    ) -> "Iterate":  # fmt: skip
        """An iterate whose residual is still to be set by `Problem.defect`."""
        return cls(
            np.inf, x.mean, x.var, z.mean, z.var, p, p_var, r, precision, z.s, z.s_var, damping
        )


Iterates = Generator[Iterate | None, None, str]
"""A method yields an iterate at a time, or None to pause for a Batch.

If it cannot go on, it returns the cause.
"""


@dataclass
class Problem:
    A: Operator
    y: Array
    prior: Prior
    channel: Channel
    mode: str
    tol: float
    damping: float | None = None
    init: Any = None
    """An earlier Result or Iterate, or a starting x."""
    budget: Auto = field(default_factory=Auto)
    learn: Any = False
    batch: Batch | None = None
    restarts: int = 0
    """Seeds the start, where that is random."""
    input: BoundKernel = field(init=False)
    output: BoundKernel = field(init=False)

    def __post_init__(self) -> None:
        self.is_complex = self.A.is_complex or self.y.dtype.kind == "c" or self.prior.is_complex
        self.dtype = np.dtype(complex if self.is_complex else float)
        self.on_saddle = False
        self.guess = self.prior, self.channel
        self.knobs = select(self.learn, self.prior, self.channel, self.is_complex)
        if self.mode == MAX_SUM and any(self.knobs):
            raise ValueError(
                "learn needs mode='sum-product': a MAP estimate says nothing of the evidence"
            )
        self._bind()

    def _bind(self) -> None:
        self.input = self.prior.bind(self.A.shape[1], self.mode, self.is_complex)
        self.output = self.channel.bind(self.y, self.mode, self.is_complex)

    def adopt(self, prior: Prior, channel: Channel) -> None:
        """Go on with other values of the learned parameters."""
        self.prior, self.channel = prior, channel
        self._bind()
        for stale in ("prior_moments", "widest_var"):
            vars(self).pop(stale, None)

    @cached_property
    def is_convex(self) -> bool:
        """Whether this is a convex minimisation, whose answer no method can change."""
        return self.mode == MAX_SUM and self.prior.is_convex and self.channel.is_convex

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

    @property
    def has_active_sets(self) -> bool:
        """Whether A is real and explicit, and the prior a Penalty, as working sets need."""
        real = self.A.is_explicit and not self.is_complex
        return real and self.penalty is not None

    @cached_property
    def is_smooth(self) -> bool:
        """Whether f_z is finite and differentiable, for these observations."""
        return self.channel.is_smooth_for(self.y)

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
        return self.channel.is_quadratic and bool(np.min(noise) == np.max(noise))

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
        m, n = self.A.shape
        return self.channel.z_scale(self.y) * m / (n * self.metric)

    @cached_property
    def metric(self) -> Array:
        """The columns' squared norms, made positive: steps in it ignore the units of x."""
        energy = self.A.column_energy
        return np.where(energy > 0, energy, energy.max() or 1.0)

    @property
    def is_symmetric(self) -> bool:
        """Whether so little tells x from -x that the prior's mean is no start."""
        if self.init is not None or not self.channel.is_even:
            return False
        mean, var = self.prior_moments
        return bool(norm(mean) ** 2 < 0.2 * var.sum())

    def start(self) -> Start:
        x, x_var = self.prior_moments
        if self.is_convex and self.damping is None:
            # A weak penalty's variance would put the first threshold far above every |r|.
            x_var = np.sqrt(x_var * np.minimum(x_var, self.data_var))
        s = np.zeros(self.y.size, self.dtype)
        if isinstance(self.init, np.ndarray):
            x = self.init
        elif self.is_symmetric:
            from fastgamp.engine.spectral import spectral_start

            channel = self.channel.bind(self.y, SUM_PRODUCT, self.is_complex)
            x, x_var = spectral_start(self.A, channel, x, x_var, self.restarts), 0.5 * x_var
        elif self.init is not None:
            x = self.init.x
            x_var = x_var if self.init.x_var is None else self.init.x_var
            s = s if self.init.s is None else self.init.s
        return Start(np.array(x, self.dtype), np.array(x_var, float), np.array(s, self.dtype))

    def sweep(self, x: Array, x_var: Array, s: Array) -> Pausing[Sweep]:
        """Algorithm 1's output step, in a pass that other right-hand sides may share."""
        if self.batch is None or not self.batch.pays:
            return self.A.sweep(x, x_var, s, self.output)
        ax, p_var = yield from self.batch.products(self, False, x, x_var)
        p = ax - s * p_var
        z = self.output(p, p_var)
        gradient, precision = yield from self.batch.products(self, True, z.s, z.s_var)
        return Sweep(ax, p, p_var, z, gradient, precision)

    def usable(self, gradient: Array, precision: Array, s_var: Array) -> Array:
        """Sᵀτs, made positive where a channel without curvature there left it unusable."""
        self.on_saddle = False
        if precision.min() > 0:
            return precision
        self.on_saddle = bool(np.mean(precision < 0) > 0.5)
        unusable = (precision < 0) | ((precision == 0) & (gradient != 0))
        if not unusable.any():
            return precision
        typical = np.mean(np.abs(s_var)) * self.A.column_energy
        return np.where(unusable, np.where(typical > 0, typical, 1 / self.data_var), precision)

    def input_step(self, x: Array, gradient: Array, precision: Array) -> tuple[Array, Belief]:
        """r = x + τr·Aᴴs, and the prior's answer to it."""
        r = x + (gradient / precision if precision.min() > 0 else quotient(gradient, precision))
        return r, self.bounded(self.input(r, precision))

    def bounded(self, belief: Belief) -> Belief:
        """Give a coordinate that neither prior nor data constrain its starting variance."""
        if belief.var.max() == np.inf:
            np.copyto(belief.var, self.prior_moments[1], where=np.isinf(belief.var))
        return belief

    @cached_property
    def negligible(self) -> tuple[float, float]:
        """Sizes of x and z that count as 0, so that an exact answer of 0 can be reached."""
        var = np.minimum(self.prior_moments[1], self.data_var)
        return 1e-12 * var.sum() ** 0.5, 1e-12 * (var * self.A.column_energy).sum() ** 0.5

    @cached_property
    def x_scale(self) -> float:
        """The norm of an x that would explain y."""
        return float(self.data_var.sum() ** 0.5)

    def defect(self, x: Array, x_var: Array, ax: Array, new: Iterate) -> Defect:
        """How far (x, τx) is from its undamped update `new`, and A x from z. Sets the residual."""
        moves = new.x - x, np.sqrt(new.x_var) - np.sqrt(x_var), new.z - ax
        spread, size = new.x_var.sum() ** 0.5, norm(new.x) + self.negligible[0]
        z_size = norm(new.z) + 1e-3 * new.p_var.sum() ** 0.5 + self.negligible[1]
        scales = size + 1e-3 * spread, z_size
        of_means = max(relative(norm(moves[0]), scales[0]), relative(norm(moves[2]), scales[1]))
        of_spread = relative(norm(moves[1]), size + spread)
        if self.is_convex:
            # The variances may have no finite fixed point, and the minimiser does not need one.
            of_spread = min(of_spread, 1e3 * of_means)
        # Where most curvatures are negative, only their replacement holds the iteration still.
        new.residual = max(of_means, of_spread, 2 * self.tol * self.on_saddle)
        return Defect(*moves, scales, spread, of_means, new.residual)
