"""The progress bar, interrupts, logging, plots and missing extras."""

import logging
import signal
import subprocess
import sys

import numpy as np
import pytest
from matplotlib.figure import Figure

import fastgamp as fg
from problems import iid, lasso

A, X, Y, PRIOR, CHANNEL = iid(120, 100)


def test_progress_shows_the_residual_and_changes_nothing(capsys):
    result = fg.solve(A, Y, PRIOR, CHANNEL, progress=True)
    shown = capsys.readouterr().err
    assert "gamp 100%" in shown and f"residual {result.residual:.1e}" in shown
    np.testing.assert_array_equal(result.x, fg.solve(A, Y, PRIOR, CHANNEL).x)
    assert capsys.readouterr() == ("", "")


def test_an_interrupt_stops_the_iteration_that_it_arrives_in():
    seen = []

    def interrupt(result):
        seen.append(result.n_iter)
        if result.n_iter == 3:
            signal.raise_signal(signal.SIGINT)

    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        fg.solve(A, Y, PRIOR, CHANNEL, callback=interrupt, progress=True)
    signal.signal(signal.SIGINT, handler)
    assert seen == [1, 2, 3] and fg.solve(A, Y, PRIOR, CHANNEL).converged


def test_diagnostics_go_to_logging(caplog):
    with caplog.at_level(logging.DEBUG, "fastgamp"):
        result = fg.solve(A, Y, PRIOR, CHANNEL)
    assert result.reason in caplog.text and f"iteration {result.n_iter}: residual" in caplog.text


def test_plots_draw_the_results_values():
    result = fg.solve(A, Y, PRIOR, CHANNEL)
    first, second, third = Figure().subplots(3)
    assert fg.plot.convergence(result, first) is first
    np.testing.assert_array_equal(first.lines[0].get_ydata(), result.history.residual)
    assert fg.plot.estimate(result, second, truth=X, index=[4, 7]) is second
    bounds = np.array(second.collections[0].get_segments())[:, :, 1]
    np.testing.assert_allclose(np.diff(bounds)[:, 0], 3.92 * result.x_var[[4, 7]] ** 0.5, 1e-4)
    assert not fg.plot.estimate(lasso(A, Y, 0.1), third).collections
    several = fg.solve(A, np.column_stack([Y, -Y]), PRIOR, CHANNEL)
    assert len(fg.plot.convergence(several, third).lines) == 3
    with pytest.raises(ValueError, match="2 columns"):
        fg.plot.estimate(several, third)


def test_the_core_needs_no_extra_and_each_extra_names_its_command():
    code = """
import sys
sys.modules.update(dict.fromkeys(["sklearn", "matplotlib", "tqdm", "h5py", "dask", "pandas"]))
import fastgamp as fg, fastgamp.cli
[getattr(fg, name) for name in fg.__all__]
problem = [[1.0]], [1.0], fg.priors.Gaussian(), fg.channels.Gaussian()
result = fg.solve(*problem)
for use in (
    lambda: __import__("fastgamp.sklearn"),
    lambda: fg.plot.convergence(result),
    lambda: fg.solve(*problem, progress=True),
):
    try:
        use()
    except ImportError as error:
        print(error)
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    for line, extra in zip(done.stdout.splitlines(), ("sklearn", "plot", "progress"), strict=True):
        assert f'pip install "fastgamp[{extra}]"' in line
