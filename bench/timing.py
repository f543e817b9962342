"""Times rivals side by side."""

import math
import time

# Long enough for the idle threads of BLAS or OpenMP to stop spinning.
PAUSE = 0.15


def best_times(*calls, rounds=2, seconds=0.15):
    """The least time of each call. They take turns, and each repeats for so many seconds."""
    best = [math.inf] * len(calls)
    for _ in range(rounds):
        for k, call in enumerate(calls):
            time.sleep(PAUSE)
            deadline = time.perf_counter() + seconds
            while (began := time.perf_counter()) < deadline:
                call()
                best[k] = min(best[k], time.perf_counter() - began)
    return best
