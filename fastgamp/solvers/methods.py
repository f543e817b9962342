"""The methods by name. Each is imported when it first runs."""

from importlib import import_module
from typing import Any

from fastgamp.solvers.problem import Iterates, Problem

NAMES = ("auto", "gamp", "swept")


def start(method: str, problem: Problem, *options: Any) -> Iterates:
    module = import_module(f"fastgamp.solvers.{method.replace('-', '_')}")
    return module.iterate(problem, *options)
