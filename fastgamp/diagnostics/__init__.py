"""Checks on a result: the paper's theorems, and where its effects lie."""

from fastgamp.diagnostics._credible_sets import credible_sets
from fastgamp.diagnostics._diagonals import approximate_diagonals
from fastgamp.diagnostics._energy import free_energy
from fastgamp.diagnostics._fixed_point import FixedPointReport, check_fixed_point

__all__ = [
    "FixedPointReport",
    "approximate_diagonals",
    "check_fixed_point",
    "credible_sets",
    "free_energy",
]
