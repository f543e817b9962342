"""Decides when an iterate of a convex problem is worth the passes of a certificate."""

import math

import numpy as np

from fastgamp.engine.certificates import kinks
from fastgamp.engine.certificates.optimality import Point, exact_sweep
from fastgamp.engine.certificates.recession import is_unbounded
from fastgamp.engine.model import Iterate
from fastgamp.engine.problem import Problem

NO_MINIMISER = (
    "the problem has no minimiser, since the objective falls for ever as some unpenalised "
    "coordinates grow, as when they separate the classes"
)
# A method's own residual may never fall, so the certificate is also taken at this interval.
_INTERVAL = 100
# A proof that there is no minimiser is sought at this iteration, and at each double of it.
_FIRST_SEARCH = 16


class Referee:
    def __init__(self, problem: Problem) -> None:
        self.problem, self.trigger = problem, problem.tol
        self.floor = math.nextafter(problem.tol, math.inf)

    def plan(self, n_iter: int) -> tuple[float, int, float]:
        """The residual and the iteration at which `review` is due, and the least one till then."""
        search = max(_FIRST_SEARCH, 1 << n_iter.bit_length())
        return self.trigger, min(search, n_iter + _INTERVAL - n_iter % _INTERVAL), self.floor

    def review(self, current: Iterate, n_iter: int) -> str:
        """Correct the iterate's residual, or say that the problem has no minimiser."""
        estimate, tol = current.residual, self.problem.tol
        if estimate <= self.trigger or n_iter % _INTERVAL == 0:
            self.certify(current)
            if estimate <= self.trigger and current.residual > tol:
                self.trigger = estimate * max(0.01, min(0.7, tol / current.residual))
        elif not current.certified:
            current.residual = max(estimate, self.floor)
        is_due = current.residual <= tol or (n_iter >= _FIRST_SEARCH and n_iter.bit_count() == 1)
        if is_due and is_unbounded(self.problem, current.x) and np.isfinite(current.x).all():
            current.residual, current.certified = 1.0, True
            return NO_MINIMISER
        return ""

    def certify(self, current: Iterate) -> None:
        """Replace a method's own residual by the optimality of x."""
        problem, x = self.problem, current.x
        if current.certified:
            return
        if problem.is_variational:
            from fastgamp.engine.certificates import variation

            current.residual = variation.certificate(problem, current)
        elif problem.is_smooth:
            current.residual = Point(problem, x, exact_sweep(problem, x)).certificate()
        else:
            current.residual = kinks.certificate(problem, current)
        current.certified = True
