"""The lasso against other solvers, to a duality gap of 1e-6·‖y‖²/2 computed here."""

import multiprocessing
import time
import warnings
from functools import partial

import numpy as np
from matplotlib.figure import Figure

import fastgamp as fg
import peers
import problems
from output import write_figure, write_table
from timing import PAUSE

GAP = 1e-6


def repeated(call, best=np.inf):
    """The best time of as many calls as fit in half a second, given an earlier time."""
    time.sleep(PAUSE)
    deadline = time.perf_counter() + 0.5
    while best == np.inf or (best < 3 and time.perf_counter() < deadline):
        began = time.perf_counter()
        call()
        best = min(best, time.perf_counter() - began)
    return best


def loosest(solver, A, y, rate, tell=lambda seconds: None):
    """The time at the loosest tolerance that reaches the gap. Tells when each fit has ended."""
    best, tol = np.inf, 1e-5
    while 1e-13 < tol < 1e-2:
        began = time.perf_counter()
        x = solver(A, y, rate, tol)
        seconds = time.perf_counter() - began
        excess = problems.lasso_gap(A, y, rate, x) / GAP
        if excess <= 1:
            tell(None)
            best = min(best, repeated(partial(solver, A, y, rate, tol), seconds))
        if (excess > 1 and best < np.inf) or (excess <= 1 and tol < 1e-5):
            break
        tell(None)
        tol = 3 * tol if excess <= 1 else tol / (9 if excess > 300 else 3)
    return best


def within(limit, *arguments):
    """`loosest` in a child process, or infinity once a single fit outlasts the limit."""
    context = multiprocessing.get_context("fork")
    ours, theirs = context.Pipe()
    child = context.Process(target=lambda: theirs.send(loosest(*arguments, theirs.send)))
    child.start()
    seconds = None
    while seconds is None:
        seconds = ours.recv() if ours.poll(limit + 1) else np.inf
    child.kill()
    child.join()
    return seconds


def cases():
    for name in problems.REAL_SETS:
        yield name, *problems.real_set(name, standardize=True), (0.1, 0.01)
    model = fg.priors.BernoulliGaussian(0.1), fg.channels.Gaussian(1e-3)
    A, _, y, _, _ = problems.iid(4000, 8000, 21, *model)
    yield "i.i.d. 4,000 x 8,000", A, y, (0.1, 0.01, 0.001)


def race():
    for name, A, y, fractions in cases():
        columns = peers.by_columns(A)
        for solver in peers.installed().values():
            # Compilation and imports happen here, once, and not in each child.
            solver(columns, y, 0.3 * problems.lambda_max(A, y), 1e-7)
        for fraction in fractions:
            rate = fraction * problems.lambda_max(A, y)
            assert problems.lasso_gap(A, y, rate, problems.lasso(A, y, rate).x) <= GAP
            default = repeated(partial(problems.lasso, A, y, rate))
            tuned = min(default, loosest(peers.ours, A, y, rate))
            limit, times = max(min(12 * tuned, 45), 0.5), {}
            for peer, solver in peers.installed().items():
                times[peer] = within(limit, solver, columns, y, rate), limit
                limit = min(limit, max(1.2 * times[peer][0], 0.5))
            print(name, fraction, default, tuned, times, flush=True)
            yield f"{name}, {fraction}", default, tuned, times


def milliseconds(seconds, limit=None):
    value = 1e3 * (limit if seconds == np.inf else seconds)
    return ("> " if seconds == np.inf else "") + (f"{value:,.0f}" if value > 20 else f"{value:.1f}")


def main():
    warnings.simplefilter("ignore")
    rows, ratios = [], {}
    for case, default, tuned, times in race():
        best, limit = min(times.values())
        ratios[case] = (limit if best == np.inf else best) / tuned
        cells = [
            milliseconds(default),
            milliseconds(tuned),
            *(milliseconds(*t) for t in times.values()),
        ]
        rows.append([case, *cells, f"{'> ' * bool(best == np.inf)}{ratios[case]:.1f}"])
    real = [ratio for case, ratio in ratios.items() if "i.i.d." not in case]
    rows.append(
        ["real sets, geometric mean", *[""] * len(cells), f"{np.exp(np.mean(np.log(real))):.1f}"]
    )
    write_table("race", ["data, λ/λmax", "default", "loosest", *times, "speed-up"], rows)
    figure = Figure(figsize=(7, 5), layout="constrained")
    axes = figure.subplots()
    widths = np.array(list(ratios.values()))
    axes.barh(list(ratios), widths - 1, left=1, color=np.where(widths < 1, "C3", "C0"))
    axes.axvline(1, color="black", linewidth=0.8)
    axes.set(xscale="log", xlabel="time of the fastest peer / time of fastgamp")
    axes.set_xticks([0.5, 1, 2, 5, 10], ["0.5", "1", "2", "5", "10"])
    axes.invert_yaxis()
    write_figure("race", figure)
