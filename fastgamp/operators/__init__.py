"""Everything that touches A."""

from fastgamp.operators.base import Operator
from fastgamp.operators.convert import prepare

__all__ = ["Operator", "prepare"]
