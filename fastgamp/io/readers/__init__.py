"""Reads A and y from files. `files` knows the format, and each format has a module."""

from fastgamp.io.readers.problem import read_problem
from fastgamp.io.readers.variable import TableForm, Wanted

__all__ = ["TableForm", "Wanted", "read_problem"]
