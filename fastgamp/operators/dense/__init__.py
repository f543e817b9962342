"""Matrices whose every entry is stored."""

from functools import partial

from fastgamp import _earlier

__getattr__ = partial(_earlier.find, __name__, ["operators.dense.matrix"])
