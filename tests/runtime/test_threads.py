"""Parts run exactly once, and a solve leaves the process as it found it."""

import signal
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from types import SimpleNamespace

import numba
import numpy as np
import pytest
import scipy.linalg  # noqa: F401  (so that its BLAS is counted from the start)
from hypothesis import given
from hypothesis import strategies as st
from threadpoolctl import ThreadpoolController

import fastgamp as fg
from fastgamp._runtime import blas
from fastgamp._runtime import threads as _threads
from fastgamp._runtime.compile import inner_loop

BLAS = ThreadpoolController().select(user_api="blas")
pytestmark = pytest.mark.skipif(not len(BLAS), reason="needs a BLAS with a thread count")


def counts():
    return {library.num_threads for library in BLAS.lib_controllers}


def state():
    return counts(), np.geterr(), list(warnings.filters), _threads.parts_for(1e12)


def solve(**options):
    prior, channel = fg.priors.Laplace(0.5), fg.channels.Gaussian(1)
    return fg.solve(np.eye(9), np.full(9, 2.0), prior, channel, mode="max-sum", **options)


@pytest.fixture(scope="module")
def threads():
    with ExitStack() as stack:
        yield [stack.enter_context(ThreadPoolExecutor(1)) for _ in range(3)]


def count_visits(part, parts, visits, failing):
    if part == failing:
        raise MemoryError
    visits[part] += 1


count_visits = inner_loop(count_visits)


@pytest.mark.parametrize("size", [2, 5])
def test_every_part_runs_once_whoever_has_the_team(size, threads, monkeypatch):
    monkeypatch.setattr(_threads, "_allowed", lambda: size)
    monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", size)
    # Numba refuses to compile under a count that differs from its environment's.
    monkeypatch.setattr(numba.config, "reload_config", lambda: None)

    def visit(parts):
        visits = np.zeros(parts + 1, int)
        for _ in range(2000):
            _threads.run(count_visits, parts, visits, -1)
        return visits.tolist()

    jobs = {
        parts: thread.submit(visit, parts)
        for thread, parts in zip(threads, (2, 3, 11), strict=True)
    }
    for parts, job in jobs.items():
        assert job.result() == [2000] * parts + [0]
    for failing in range(3):
        with pytest.raises(RuntimeError, match="a thread failed"):
            _threads.run(count_visits, 3, np.zeros(3, int), failing)


@given(steps=st.lists(st.tuples(st.integers(0, 2), st.sampled_from(["leave", "serial", 1, 2, 4]))))
def test_blas_follows_any_interleaving(threads, steps):
    """Each thread's innermost limit counts, and the lowest of those is in force."""
    before, stacks = counts(), [[], [], []]
    for k, step in steps + [(k, "leave") for k, _ in steps]:
        if step != "leave":
            limit = _threads.serial_blas if step == "serial" else _threads.limited_to(step)
            threads[k].submit(limit.__enter__).result()
            stacks[k].append((limit, 1 if step == "serial" else step))
        elif stacks[k]:
            threads[k].submit(stacks[k].pop()[0].__exit__, None, None, None).result()
        wishes = [stack[-1][1] for stack in stacks if stack]
        assert counts() == ({min(wishes)} if wishes else before)


def test_overlapping_solves(threads):
    before, seen = state(), []
    first_in, second_in = threading.Event(), threading.Event()

    def second_waits(_):
        second_in.set()
        first.result(60)
        seen.append(counts())

    first = threads[0].submit(
        solve, n_threads=3, callback=lambda _: first_in.set() or not second_in.wait(60)
    )
    first_in.wait(60)
    np.testing.assert_allclose(solve(n_threads=4, callback=second_waits).x, 1.5)
    assert seen[0] == {4} and state() == before


def test_other_threads_can_still_limit_blas_after_a_solve(threads):
    solve(n_threads=3)

    def limited():
        with BLAS.limit(limits=2):
            return counts()

    assert threads[0].submit(limited).result() == {2}


def test_a_count_that_the_user_changes_meanwhile_is_kept():
    # The machine's own count may be 2, and a change to the solve's very count cannot be seen.
    with BLAS.limit(limits=1):
        before, users = counts(), ExitStack()
        users.enter_context(BLAS.limit(limits=3))
        solve(n_threads=2, callback=lambda _: users.close())
        assert counts() == before


def test_blas_that_counts_for_each_thread(threads, monkeypatch):
    own = threading.local()

    class Mkl(SimpleNamespace):
        num_threads = property(lambda _: getattr(own, "count", 8))

        def set_num_threads(self, count):
            own.count = count

    library = Mkl(filepath="mkl", internal_api="mkl")
    monkeypatch.setattr(blas, "_libraries", lambda _: [library])

    def hold(k, *limits):
        return threads[k].submit(lambda: blas.hold(limits) or library.num_threads).result()

    assert hold(0, 2) == 2
    hold(1, 3)
    assert hold(0) == hold(1) == 8


@pytest.mark.parametrize("error", [ZeroDivisionError, KeyboardInterrupt])
def test_state_after_an_exception(error):
    def fail(_):
        raise error

    solve()
    with np.errstate(over="raise", divide="ignore"):
        before = state()
        with pytest.raises(error):
            solve(n_threads=3, callback=fail)
        assert state() == before


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs a timer")
def test_state_after_ctrl_c_at_any_moment():
    solve(n_threads=3)
    before, handler = state(), signal.signal(signal.SIGALRM, signal.default_int_handler)
    try:
        for delay in np.random.default_rng(0).uniform(1e-5, 2e-3, 300):
            with suppress(KeyboardInterrupt):
                signal.setitimer(signal.ITIMER_REAL, delay)
                solve(n_threads=3)
                signal.setitimer(signal.ITIMER_REAL, 0)
            assert state() == before
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, handler)
