"""Scalar kernels as broadcasting ufuncs, which also work inside your own ``@njit`` code.

Each family has ``<family>_mean`` and ``<family>_var`` (sum-product) and, where max-sum has a
meaning, ``<family>_prox`` and ``<family>_prox_var``. A prior's take ``(r, r_var, *parameters)``
and a channel's ``(y, p, p_var, *parameters)``; the quantizer takes the edges ``low, high`` of the
observed bin in place of y. ``dir(fastgamp.kernels)`` lists them. Each is compiled on first use.

Mixtures and discrete priors take any number of parameters, so they have no ufunc; use their
``moments`` and ``prox``.

Examples
--------
>>> import fastgamp as fg
>>> fg.kernels.soft_threshold([-3.0, 0.5, 2.0], 1.0)
array([-2.,  0.,  1.])
>>> float(fg.kernels.probit_mean(1.0, 0.0, 1.0, 0.0).round(4))
0.7979
"""

from importlib import import_module
from typing import Any


def __getattr__(name: str) -> Any:
    ufuncs = import_module("fastgamp.kernels.ufuncs")
    if name not in ufuncs.CATALOGUE:
        raise AttributeError(f"module 'fastgamp.kernels' has no attribute {name!r}")
    globals()[name] = ufuncs.build(name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted(import_module("fastgamp.kernels.ufuncs").CATALOGUE)
