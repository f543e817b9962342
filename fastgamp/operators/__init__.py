"""Everything that touches A."""

from fastgamp.operators.base import Operator
from fastgamp.operators.convert import prepare
from fastgamp.operators.standardize import standardized

__all__ = ["Operator", "prepare", "standardized"]
