"""Forks, and the user's own parallel code, each in a process of its own."""

import os

import pytest

from fresh import python

pytestmark = pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")

SETUP = """
import multiprocessing, os, signal, threading, numba, numpy as np
A = np.random.default_rng(0).standard_normal((900, 1000))
y, ridge = A[:, 0].copy(), 3000.0
want = A.T @ np.linalg.solve(A @ A.T + ridge * np.eye(900), y)

def solves(**options):
    import fastgamp as fg
    x = fg.solve(A, y, fg.priors.Gaussian(), fg.channels.Gaussian(ridge), **options).x
    return np.linalg.norm(x - want) < 1e-4 * np.linalg.norm(want)

@numba.njit(parallel=True, nogil=True)
def own_total(n):
    total = 0
    for i in numba.prange(n):
        total += i % 7
    return total

def own():
    return own_total(7_000_000) == 21_000_000

def in_child(check):
    if not (child := os.fork()):
        signal.alarm(120)
        os._exit(not check())
    return os.waitpid(child, 0)[1] == 0
"""


def check(code, layer="default"):
    settings = {"NUMBA_THREADING_LAYER": layer, "NUMBA_NUM_THREADS": "2"}
    python("-c", SETUP + code, OPENBLAS_NUM_THREADS="1", **settings)


def test_solve_in_a_child_of_the_users_parallel_code():
    check("""
assert own()
assert in_child(solves), "first imported in the child"
import fastgamp
assert in_child(solves), "imported but not used"
assert solves()
assert in_child(lambda: solves() and in_child(solves)), "used in every generation"
""")


def test_users_parallel_code_in_a_child_of_a_solve():
    check("""
assert solves()
assert multiprocessing.get_start_method(allow_none=True) is None
assert in_child(own)
numba.set_num_threads(1)
assert solves(n_threads=2) and numba.get_num_threads() == 1
""")


def test_solve_beside_and_inside_the_users_parallel_code():
    code = """
assert own() and solves()
beside = threading.Thread(target=lambda: [own() for _ in range(100)])
beside.start()
while beside.is_alive():
    assert solves()

@numba.njit
def one():
    with numba.objmode(right="int64"):
        right = int(solves())
    return right

@numba.njit(parallel=True, nogil=True)
def inside():
    count = 0
    for _ in numba.prange(4):
        count += one()
    return count

assert inside() == 4
"""
    check(code, "workqueue")


def test_fork_while_another_thread_holds_locks():
    check("""
import sys, scipy.linalg, fastgamp as fg
from numba.core.compiler_lock import global_compiler_lock
from threadpoolctl import threadpool_info

def forks_during(work, check=solves):
    inside, leave = threading.Event(), threading.Event()
    other = threading.Thread(target=work, args=[lambda s=None: (inside.set(), leave.wait(s))])
    other.start(), inside.wait()
    outcome = in_child(check)
    leave.set(), other.join()
    return outcome

def importing(pause):
    def hook(event, details):
        if event == "import" and details[0] == "fastgamp.engine.driver":
            pause(0.2)
    sys.addaudithook(hook)
    fg.solve

def compiling(pause):
    with global_compiler_lock:
        pause(0.2)

def computing_a_property(pause):
    operator = fg.operators.prepare(A[:2])
    for cached in ("column_energy", "column_totals"):
        vars(operator).pop(cached, None)
    operator.adjoint = lambda *_: pause()
    operator.column_energy

def counts():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

assert forks_during(importing)
assert forks_during(compiling)
assert forks_during(computing_a_property)
before = counts()
limited = lambda pause: solves(n_threads=3, callback=lambda _: pause()[1])
assert forks_during(limited, lambda: counts() == before and solves(n_threads=1))
""")
