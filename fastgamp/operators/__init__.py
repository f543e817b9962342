"""Everything that touches A."""

from fastgamp.operators.base import Operator
from fastgamp.operators.blocks import hstack
from fastgamp.operators.convert import prepare
from fastgamp.operators.genotypes.plink import plink
from fastgamp.operators.standardize import standardized

__all__ = ["Operator", "hstack", "plink", "prepare", "standardized"]
