"""Five-fold prediction on the real sets, beside cross-validated penalties."""

import time
import warnings

import numpy as np
from scipy import sparse
from sklearn import linear_model, metrics, model_selection, pipeline, preprocessing

from fastgamp.sklearn import GAMPClassifier, GAMPRegressor
from output import write_table
from problems import real_set


def scaled(model, X):
    return pipeline.make_pipeline(
        preprocessing.StandardScaler(with_mean=not sparse.issparse(X)), model
    )


def held_out(model, X, y, predict, folds):
    """The predictions for every row from the other folds, and the seconds of one fit."""
    pieces, order, began = [], [], time.perf_counter()
    for train, test in folds(5, shuffle=True, random_state=0).split(X, y):
        pieces.append(predict(model.fit(X[train], y[train]), X[test]))
        order.append(test)
    seconds = (time.perf_counter() - began) / 5
    return np.concatenate(pieces)[np.argsort(np.concatenate(order))], f"{seconds:.1f}"


def regression(name):
    (X, y), folds = real_set(name), model_selection.KFold
    out, seconds = held_out(
        GAMPRegressor(), X, y, lambda m, X: np.column_stack(m.predict(X, return_std=True)), folds
    )
    peers = linear_model.LassoCV(alphas=30), linear_model.RidgeCV(np.geomspace(1e-6, 1e5, 34))
    means = [
        out[:, 0],
        *(held_out(scaled(p, X), X, y, lambda m, X: m.predict(X), folds)[0] for p in peers),
    ]
    covered = np.mean(np.abs(y - out[:, 0]) <= 1.96 * out[:, 1])
    return [
        name,
        *(f"{metrics.r2_score(y, mean):.3f}" for mean in means),
        f"{covered:.0%}",
        seconds,
    ]


def classification(name):
    (X, y), cells = real_set(name), []
    peer = linear_model.LogisticRegressionCV(scoring="neg_log_loss")
    for model in (peer if sparse.issparse(X) else scaled(peer, X), GAMPClassifier()):
        chance, seconds = held_out(
            model, X, y, lambda m, X: m.predict_proba(X)[:, 1], model_selection.StratifiedKFold
        )
        cells = [f"{np.mean((chance > 0.5) == y):.1%}, {metrics.log_loss(y, chance):.3f}", *cells]
    return [name, *cells, seconds]


def main():
    warnings.simplefilter("ignore")
    header = ["data", "GAMPRegressor", "LassoCV", "RidgeCV", "inside the 95% interval", "seconds"]
    write_table(
        "regression", header, map(regression, ("riboflavin", "gasoline", "wheat", "well1850"))
    )
    header = ["data", "GAMPClassifier", "LogisticRegressionCV", "seconds"]
    write_table("classification", header, map(classification, ("colon", "sms_spam")))
