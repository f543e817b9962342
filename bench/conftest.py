"""Times fastgamp and its rivals in alternation, and prints the ratios at the end."""

import time

import pytest

from output import write_table
from timing import PAUSE

ROWS = {}


def seconds(function):
    time.sleep(PAUSE)
    began = time.perf_counter()
    function()
    return time.perf_counter() - began


@pytest.fixture
def report(request):
    """Adds to the row whose label is the benchmark's docstring, filled in with its parameters."""
    values = request.node.callspec.params if hasattr(request.node, "callspec") else {}
    label = request.function.__doc__.format(**values).rstrip(".")
    return ROWS.setdefault(request.module.__name__, {}).setdefault(label, []).append


@pytest.fixture
def race(benchmark, report):
    """Benchmark `ours` beside named rivals. Each side's best round counts."""

    def run(ours, rivals, rounds=7):
        times = {name: [] for name in rivals}

        def time_rivals():
            for name, rival in rivals.items():
                times[name].append(seconds(rival))
            time.sleep(PAUSE)

        ours()
        benchmark.pedantic(ours, setup=time_rivals, rounds=rounds)
        best = benchmark.stats.stats.min
        ratios = [
            f"{best / min(t):.2f} x the time of {name}"
            if best > 0.8 * min(t)
            else f"{min(t) / best:.1f} x as fast as {name}"
            for name, t in times.items()
        ]
        report(f"{best * 1e3:,.1f} ms; " + "; ".join(ratios))
        return best, {name: min(t) for name, t in times.items()}

    return run


def pytest_terminal_summary(terminalreporter, exitstatus, config):
    """A whole file's run also rewrites its table in the manual."""
    terminalreporter.section("ratios")
    for module, texts in ROWS.items():
        rows = [(label, "; ".join(parts)) for label, parts in texts.items()]
        if exitstatus == 0 and not config.option.keyword and "::" not in "".join(config.args):
            write_table(module.removeprefix("bench_"), ["what", "result"], rows)
        else:
            terminalreporter.line("\n".join(": ".join(row) for row in rows))
