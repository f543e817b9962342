"""The policy of ``method="auto"``."""

from collections.abc import Iterator

from fastgamp.solvers.driver import Attempt
from fastgamp.solvers.methods import attempt
from fastgamp.solvers.problem import Problem


def attempts(problem: Problem) -> Iterator[Attempt]:
    yield attempt("gamp", "it is the fastest", problem)._replace(
        has_failed=lambda history: problem.damping is None and history["damping"][-1] > 0.6
    )
    yield attempt("swept", "GAMP did not settle", problem)
