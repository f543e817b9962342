"""Everything that touches A."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from fastgamp.operators.base import Operator
from fastgamp.operators.blocks import hstack
from fastgamp.operators.convert import prepare
from fastgamp.operators.genotypes.plink import plink
from fastgamp.operators.standardize import standardized

if TYPE_CHECKING:
    from fastgamp.operators.transforms import dct, fourier, hadamard

__all__ = ["Operator", "dct", "fourier", "hadamard", "hstack", "plink", "prepare", "standardized"]


def __getattr__(name: str) -> Any:
    """The transforms load on first use, since SciPy's FFT and operators are slow to import."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.transforms"), name)
