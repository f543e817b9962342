"""`LassoCV` and `lasso_path` against scikit-learn and celer, on the same folds and grids."""

import time
import warnings

import numpy as np
from celer import celer_path
from sklearn import linear_model
from sklearn.model_selection import KFold

import fastgamp as fg
import problems
from fastgamp.sklearn import LassoCV
from output import write_table
from timing import best_times

FOLDS, TOL = KFold(5, shuffle=True, random_state=1), 1e-4


def celer_scores(X, y, alphas):
    """celer's own LassoCV does not start on the newest scikit-learn."""
    errors = []
    for train, test in FOLDS.split(X):
        x_mean, y_mean = X[train].mean(axis=0), y[train].mean()
        own = np.asfortranarray(X[train] - x_mean), y[train] - y_mean
        coefs = celer_path(*own, "lasso", alphas=alphas, tol=TOL)[1]
        errors.append(np.mean(((X[test] - x_mean) @ coefs + y_mean - y[test, None]) ** 2, axis=0))
    return np.mean(errors, axis=0)


def timed(call, *arguments):
    began = time.perf_counter()
    return call(*arguments), time.perf_counter() - began


def cross_validation(X, y):
    ours = LassoCV(cv=FOLDS).fit(X, y)
    (seconds,), scores = best_times(lambda: ours.fit(X, y)), ours.mse_path_.mean(axis=1)
    theirs, sklearn = timed(linear_model.LassoCV(cv=FOLDS, n_jobs=-1).fit, X, y)
    celer = timed(celer_scores, X, y, ours.alphas_)[1]
    # Both choices are scored on converged fits.
    excess = scores.min() / scores[np.abs(ours.alphas_ - theirs.alpha_).argmin()] - 1
    same = np.isclose(ours.alpha_, theirs.alpha_)
    return seconds, sklearn, celer, "the same" if same else f"error {excess:+.2%}"


def path(X, y):
    alphas = fg.lasso_path(X, y).rates / len(y)
    columns, options = np.asfortranarray(X), {"alphas": alphas, "tol": 1e-6}
    return best_times(
        lambda: fg.lasso_path(X, y),
        lambda: linear_model.lasso_path(columns, y, max_iter=10**5, **options),
        lambda: celer_path(columns, y, "lasso", **options),
        rounds=1,
    )


def main():
    warnings.simplefilter("ignore")
    rows, ratios = [], []
    for name in problems.REAL_SETS[:4]:
        X, y = problems.real_set(name, standardize=True)
        (*times, choice), along = cross_validation(X, y), path(X, y)
        ratios.append([min(own[1:]) / own[0] for own in (times, along)])
        cells = [f"{1e3 * seconds:,.0f}" for seconds in times]
        rows.append([name, *cells, choice, *(f"{ratio:.1f}" for ratio in ratios[-1])])
        print(rows[-1], along, flush=True)
    means = np.exp(np.log(ratios).mean(axis=0))
    rows.append(["geometric mean", *[""] * 4, *(f"{mean:.1f}" for mean in means)])
    header = ["data", "`LassoCV`, ms", "scikit-learn", "celer", "alpha, against scikit-learn's"]
    write_table("cross_validation", [*header, "speed-up", "speed-up of `lasso_path`"], rows)
