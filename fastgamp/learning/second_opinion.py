"""Tries the user's guess, where learning from the data's moments has explained less than it claims.

With barely enough measurements, only a nearly true model leads message passing to x. From any other
it settles with the signal booked as noise.
"""

from collections.abc import Callable, Iterator
from itertools import islice

import numpy as np

from fastgamp.engine.driver import Attempt, Driver
from fastgamp.engine.problem import Problem
from fastgamp.result import Result, Whole, whole

# The guess is tried if it predicts the size of z within this factor, in variance.
_PLAUSIBLE = 4.0
# It must also claim this many times less noise than the variance of the learned predictions.
_BOLDER = 10.0
# It is taken if it predicts each row from the others better by this many nats in all.
_CLEAR_GAIN = 3.0
# The most iterations that trying it may take.
_MOST_ITERATIONS = 300


def reconsidered(
    driver: Driver, learned: Whole, attempts: Callable[[Problem], Iterator[Attempt]]
) -> Result:
    """`learned`, or what is learned from the guess if that explains y better."""
    problem = driver.problem
    if problem.init is not None or not driver.can_go_on or not _is_worth_trying(problem, learned):
        return learned
    known = problem.replaced(knobs=[[], []], tol=max(problem.tol, 1e-3))
    # Unwatched, since it is no part of the answer unless it wins.
    trial = Driver(known, min(driver.max_iter, _MOST_ITERATIONS), None).run(
        islice(attempts(known), 1)
    )
    if not _score(problem, whole(trial)) > _score(problem, learned) + _CLEAR_GAIN:
        return learned
    warm = problem.replaced(init=trial)
    return driver.again(warm, attempts(warm))


def _is_worth_trying(problem: Problem, learned: Whole) -> bool:
    channel, (mean, var) = problem.channel, problem.prior_moments
    if learned.p_var is None or channel.ignores_scale:
        return False
    noise = np.mean(channel.noise_var)
    size = np.sum((np.abs(mean) ** 2 + var) * problem.A.column_energy) / problem.y.size + noise
    is_plausible = 1 / _PLAUSIBLE < size / channel.z_scale(problem.y) < _PLAUSIBLE
    unexplained = np.mean(learned.p_var) + np.mean(learned.channel.noise_var)
    return bool(is_plausible and (unexplained > _BOLDER * noise or not learned.converged))


def _score(problem: Problem, result: Whole) -> float:
    """The log-probability of each row of y given the others, summed."""
    if result.p is None:
        return -np.inf
    kernel = result.channel.bind(problem.y, problem.mode, problem.is_complex)
    return float(kernel(result.p, result.p_var).log_z.sum())
