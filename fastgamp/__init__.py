"""Generalized approximate message passing: estimate x from y when z = A x.

Examples
--------
>>> import numpy as np
>>> import fastgamp as fg
>>> rng = np.random.default_rng(0)
>>> prior = fg.priors.BernoulliGaussian(rho=0.1)
>>> A, x = rng.standard_normal((200, 400)), prior.sample(400, rng)
>>> result = fg.solve(A, A @ x, prior, fg.channels.Gaussian(var=0))
>>> result.converged, bool(np.allclose(result.x, x, atol=1e-4))
(True, True)
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from fastgamp import _earlier
from fastgamp._runtime import fork

if TYPE_CHECKING:
    from fastgamp import channels, diagnostics, kernels, operators, options, plot, priors
    from fastgamp._solve import solve
    from fastgamp.engine.checkpoint import Checkpoint
    from fastgamp.evolution import StateEvolution, required_ratio, state_evolution
    from fastgamp.path import Path, lasso_path
    from fastgamp.result import AccuracyWarning, ConvergenceWarning, Result
    from fastgamp.storage import load, save

__version__ = "0.2.0"
__all__ = [
    "AccuracyWarning",
    "Checkpoint",
    "ConvergenceWarning",
    "Path",
    "Result",
    "StateEvolution",
    "channels",
    "diagnostics",
    "kernels",
    "lasso_path",
    "load",
    "operators",
    "options",
    "plot",
    "priors",
    "required_ratio",
    "save",
    "solve",
    "state_evolution",
]

# Names load on first use, so that a program pays only for what it calls.
_HOMES = {
    "solve": "_solve",
    "Checkpoint": "engine.checkpoint",
    "load": "storage",
    "save": "storage",
    "Path": "path",
    "lasso_path": "path",
    "Result": "result",
    "AccuracyWarning": "result",
    "ConvergenceWarning": "result",
    "StateEvolution": "evolution",
    "required_ratio": "evolution",
    "state_evolution": "evolution",
}
fork.guard()
_earlier.install()


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'fastgamp' has no attribute {name!r}")
    module = import_module(f"fastgamp.{_HOMES.get(name, name)}")
    globals()[name] = getattr(module, name) if name in _HOMES else module
    return globals()[name]


def __dir__() -> list[str]:
    return __all__
