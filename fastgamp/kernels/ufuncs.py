"""Builds the public ufuncs from the scalar kernels that the solvers run."""

import inspect
from importlib import import_module
from typing import Any, NamedTuple

from numba import types

from fastgamp._runtime.compile import Function, inlined, specialize, ufunc

KERNEL: Any = None
ADAPTER: Any = None
OUTPUT = 0


class Entry(NamedTuple):
    kernel: str
    adapter: Function
    output: int
    summary: str


@inlined
def _plain(*args: Any) -> Any:
    return (KERNEL(*args),)


@inlined
def _prior(*args: Any) -> Any:
    result = KERNEL(args[0], 1.0 / args[1] if args[1] != 0.0 else 1e150, *args[2:])
    return result[0], result[1] if args[1] != 0.0 else 0.0


@inlined
def _channel(*args: Any) -> Any:
    return KERNEL(args[1], args[2], args[0], *args[3:])


@inlined
def _bin(*args: Any) -> Any:
    return KERNEL(args[2], args[3], args[0], args[1], *args[4:])


# Numba reads a ufunc's arity from its signature, so each arity has its template.
_TEMPLATES: list[Function] = [
    lambda a: ADAPTER(a)[OUTPUT],
    lambda a, b: ADAPTER(a, b)[OUTPUT],
    lambda a, b, c: ADAPTER(a, b, c)[OUTPUT],
    lambda a, b, c, d: ADAPTER(a, b, c, d)[OUTPUT],
    lambda a, b, c, d, e: ADAPTER(a, b, c, d, e)[OUTPUT],
    lambda a, b, c, d, e, f: ADAPTER(a, b, c, d, e, f)[OUTPUT],
]

# Public stem: (adapter, sum-product kernel, max-sum kernel).
_FAMILIES = {
    "gaussian": (_prior, "gaussian.prior_moments", "gaussian.prior_prox"),
    "laplace": (_prior, "laplace.moments", "laplace.prox"),
    "elastic_net": (_prior, "elastic_net.moments", "elastic_net.prox"),
    "bernoulli_gaussian": (_prior, "bernoulli_gaussian.moments", None),
    "uniform": (_prior, "uniform.moments", "uniform.prox"),
    "non_negative_sparse": (_prior, "non_negative.sparse_moments", None),
    "positive_elastic_net": (_prior, "non_negative.net_moments", "non_negative.net_prox"),
    "complex_gaussian": (_prior, "gaussian.complex_prior_moments", "gaussian.complex_prior_prox"),
    "complex_laplace": (_prior, "complex_laplace.moments", "complex_laplace.prox"),
    "complex_bernoulli_gaussian": (_prior, "bernoulli_gaussian.complex_moments", None),
    "logistic": (_channel, "logistic.moments", "logistic.prox"),
    "poisson": (_channel, "poisson.moments", "poisson.prox"),
    "laplace_channel": (_channel, "laplace_noise.moments", "laplace_noise.prox"),
    "magnitude": (_channel, "magnitude.moments", "magnitude.prox"),
    "complex_magnitude": (_channel, "magnitude.complex_moments", "magnitude.complex_prox"),
    "gaussian_channel": (_channel, "gaussian.channel_moments", "gaussian.channel_prox"),
    "probit": (_channel, "quantized.probit_moments", "quantized.probit_prox"),
    "quantized": (_bin, "quantized.moments", "quantized.prox"),
}

CATALOGUE = {
    "soft_threshold": Entry("laplace.soft_threshold", _plain, 0, "r moved towards 0 by threshold"),
    "erfcx": Entry("special.erfcx", _plain, 0, "exp(x²)·erfc(x)"),
    "bernoulli_gaussian_inclusion": Entry(
        "bernoulli_gaussian.inclusion", _prior, 0, "Posterior probability that x ≠ 0"
    ),
}
for _stem, (_adapter, _moments, _prox) in _FAMILIES.items():
    CATALOGUE[f"{_stem}_mean"] = Entry(_moments, _adapter, 0, "Posterior mean")
    CATALOGUE[f"{_stem}_var"] = Entry(_moments, _adapter, 1, "Posterior variance")
    if _prox:
        CATALOGUE[f"{_stem}_prox"] = Entry(_prox, _adapter, 0, "Proximal operator")
        CATALOGUE[f"{_stem}_prox_var"] = Entry(_prox, _adapter, 1, "Input variance times prox'")

_DOCSTRING = """{summary}, as a broadcasting ufunc that also works inside ``@njit`` code.

Parameters
----------
{arguments} : array_like
    As in the prior or channel of the same name. They are not validated.

Returns
-------
ndarray

Examples
--------
>>> import fastgamp as fg
>>> fg.kernels.{name}({example}).shape
(2,)
"""


def _kernel(entry: Entry) -> Function:
    module, name = entry.kernel.split(".")
    return getattr(import_module(f"fastgamp.kernels.{module}"), name)


def arguments(name: str) -> list[str]:
    """The names of a public ufunc's arguments, in order."""
    entry = CATALOGUE[name]
    names = list(inspect.signature(_kernel(entry)).parameters)
    observed = {_channel: 1, _bin: 2}.get(entry.adapter, 0)
    names = names[2 : 2 + observed] + names[:2] + names[2 + observed :]
    return ["r_var" if argument == "precision" else argument for argument in names]


def build(name: str) -> Any:
    entry, names = CATALOGUE[name], arguments(name)
    kernel = _kernel(entry)
    adapter = inlined(specialize(entry.adapter, f"adapt_{name}", KERNEL=kernel))
    template = _TEMPLATES[len(names) - 1]
    function = specialize(template, name, ADAPTER=adapter, KERNEL=kernel, OUTPUT=entry.output)
    example = ", ".join(["[0.0, 0.5]"] + ["1.0"] * (len(names) - 1))
    function.__doc__ = _DOCSTRING.format(
        summary=entry.summary, arguments=", ".join(names), name=name, example=example
    )
    kinds = [types.float64] * len(names)
    signatures = [] if name.startswith("complex_") else [types.float64(*kinds)]
    if name.startswith(("complex_", "soft_")):
        kinds[names.index("r" if "r" in names else "p")] = types.complex128
        signatures.append((types.float64 if entry.output else types.complex128)(*kinds))
    return ufunc(function, signatures)
