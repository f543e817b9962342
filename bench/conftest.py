"""Times fastgamp and its rivals in alternation, and prints the ratios at the end."""

import time

import pytest

LINES = []
# Long enough for the idle threads of BLAS or OpenMP to stop spinning.
PAUSE = 0.15


def seconds(function):
    time.sleep(PAUSE)
    began = time.perf_counter()
    function()
    return time.perf_counter() - began


@pytest.fixture
def report(request):
    return lambda text: LINES.append(f"{request.node.name.removeprefix('test_'):44}{text}")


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
            f"{best / min(t):.2f} x the time of {name} ({min(t) / best:.2f} x its speed)"
            for name, t in times.items()
        ]
        report(f"{best * 1e3:9.2f} ms; " + "; ".join(ratios))
        return best, {name: min(t) for name, t in times.items()}

    return run


def pytest_terminal_summary(terminalreporter):
    terminalreporter.section("ratios")
    for line in LINES:
        terminalreporter.line(line)
