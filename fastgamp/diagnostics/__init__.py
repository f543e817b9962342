"""The paper's theorems as checks on a result."""

from fastgamp.diagnostics._diagonals import approximate_diagonals
from fastgamp.diagnostics._energy import free_energy
from fastgamp.diagnostics._fixed_point import FixedPointReport, check_fixed_point

__all__ = ["FixedPointReport", "approximate_diagonals", "check_fixed_point", "free_energy"]
