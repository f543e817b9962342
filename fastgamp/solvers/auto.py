"""The policy of ``method="auto"``."""

from collections.abc import Iterator

from fastgamp.solvers import methods
from fastgamp.solvers.driver import Attempt
from fastgamp.solvers.problem import Problem


def attempts(problem: Problem) -> Iterator[Attempt]:
    yield Attempt(
        "gamp", "it is the fastest", methods.start("gamp", problem),
        lambda history: problem.damping is None and history["damping"][-1] > 0.6,
    )  # fmt: skip
    yield Attempt("swept", "GAMP did not settle", methods.start("swept", problem))
