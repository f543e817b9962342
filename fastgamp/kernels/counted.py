"""Likelihoods raised to the power of a row's count."""

from functools import cache
from typing import Any

from fastgamp._runtime.compile import c_function, inlined
from fastgamp.kernels import custom, gaussian
from fastgamp.kernels.mixing import Output
from fastgamp.kernels.special import LOG_2PI, log
from fastgamp.kernels.truncated import tail


@inlined
def gaussian_moments(p: float, p_var: float, y: float, var: float, count: float) -> Output:
    z, z_var, log_z, s, s_var = gaussian.channel_moments(p, p_var, y, var / count)
    # The scatter of a row's copies about their mean is 0, which is evidence for little noise.
    return z, z_var, log_z + 0.5 * ((1.0 - count) * (LOG_2PI + log(var)) - log(count)), s, s_var


def _probit(z: float, parameters: Any, spacing: int) -> float:
    """The parameters are the label's sign over the deviation, and the count."""
    return parameters[spacing] * tail(-parameters[0] * z)[3]


@cache
def _compiled_probit() -> Any:
    return c_function(_probit, custom.SIGNATURE)


def probit_address() -> int:
    """Of the log-density, for the kernels of `custom`."""
    return int(_compiled_probit().address)
