"""Iterations and time of the five max-sum methods to a relative duality gap of 1e-6."""

import time

from matplotlib.figure import Figure

from output import write_figure, write_table
from problems import iid, lambda_max, lasso, lasso_gap

METHODS = ("gamp", "ista", "fista", "admm", "linearized-admm")


def main():
    A, _, y, _, _ = iid(2000, 4000, seed=11)
    rate = lambda_max(A, y) / 20
    figure = Figure((9, 3.6), layout="constrained")
    axes, rows = figure.subplots(1, 2, sharey=True), []
    for method in METHODS:
        states = []
        lasso(A, y, rate, method=method, callback=states.append)
        gaps = [lasso_gap(A, y, rate, state.x) for state in states]
        runs = []
        for _ in range(3):
            time.sleep(0.2)
            runs.append(lasso(A, y, rate, method=method))
        best = min(runs, key=lambda result: result.history.seconds[-1])
        assert best.converged and gaps[-1] < 1e-6
        rows.append([f"`{method}`", best.n_iter, f"{best.history.seconds[-1]:.2f}"])
        axes[0].semilogy(range(1, len(gaps) + 1), gaps, label=method)
        axes[1].semilogy(best.history.seconds, gaps)
    axes[0].set(xlabel="iteration", ylabel="duality gap / (‖y‖²/2)")
    axes[1].set(xlabel="seconds")
    axes[0].legend()
    write_table("minimisers", ["method", "iterations", "seconds"], rows)
    write_figure("minimisers", figure)
