"""The sampler against hand-written ones and SuSiE, on simulated and real genotypes.

FASTGAMP_GENOTYPES may name a PLINK file set of real genotypes, which then gets rows of its own.
"""

# Each lambda is called at once, within its loop.
# ruff: noqa: B023

import os
import time
import tracemalloc

import numpy as np
import pysusie
from sklearn.metrics import r2_score

import fastgamp as fg
from fastgamp.sklearn import GAMPRegressor
from output import write_table
from problems import error, shared_module, standard

SEED = 1000


def timed(call):
    began = time.perf_counter()
    return call(), time.perf_counter() - began


def peak_bytes(call):
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def trait(X, effects, heritability, seed):
    """x, y, and the parameters (rho, var, noise) of the model that they come from."""
    (m, n), rng, var = X.shape, np.random.default_rng(seed), heritability / effects
    x = np.zeros(n)
    x[rng.choice(n, effects, replace=False)] = var**0.5 * rng.standard_normal(effects)
    y = X @ x + (1 - heritability) ** 0.5 * rng.standard_normal(m)
    return x, y - y.mean(), (effects / n, var, 1 - heritability)


def solve(X, y, model, **options):
    prior = fg.priors.BernoulliGaussian(model[0], 0, model[1])
    return fg.solve(X, y, prior, fg.channels.Gaussian(model[2]), **options)


def genomes(baselines, real):
    sets = {"simulated": standard(baselines.genotypes(2500, 8000, SEED))} | real
    for name, X in sets.items():
        At = np.ascontiguousarray(X.T, np.float32)
        for effects in (20, 100, 800):
            _, y, model = trait(X, effects, 0.5, SEED + effects)
            truth = X @ baselines.blocked(At, y, *model, 2500, SEED)[0]
            solve(X, y, model, method="gibbs", tol=0, max_iter=1)
            baselines.single_site(At, y, *model, 1, SEED)
            result, ours = timed(lambda: solve(X, y, model))
            (x, _), theirs = timed(lambda: baselines.single_site(At, y, *model, 1000, SEED))
            yield [
                f"{name}, {len(X):,} x {X.shape[1]:,}", effects, f"{result.residual:.1%}",
                f"{error(X @ result.x, truth):.1%}", f"{error(X @ x, truth):.1%}", f"{ours:.1f}",
                f"{theirs / ours:.1f}",
            ]  # fmt: skip


def loci(name, matrices):
    def ours(learn):
        def fit(X, y, model):
            result = solve(X, y, model, learn=learn)
            return result.inclusion_probability, fg.diagnostics.credible_sets(X, result)

        return fit

    def susie(X, y, _):
        fit = pysusie.susie(X, y)
        sets = fit.sets["cs"] or []
        return fit.pip, list(sets.values() if isinstance(sets, dict) else sets)

    cases = [(X, *trait(X, 3, 0.3, SEED + k)) for k, X in enumerate(matrices)]
    fits = {"fastgamp": ours(False), "fastgamp, learning": ours(["rho", "var"]), "SuSiE": susie}
    for label, fit in fits.items():
        fit(cases[0][0], *cases[0][2:])
        sure, held, sizes, seconds = [], [], [], 0.0
        for X, x, y, model in cases:
            (chance, sets), took = timed(lambda: fit(X, y, model))
            sure += list(x[chance > 0.95] != 0)
            held += [x[members].any() for members in sets]
            sizes, seconds = sizes + [len(members) for members in sets], seconds + took
        yield [
            name, label, f"{sum(sure)} of {len(sure)}", f"{sum(held)} of {len(held)}",
            f"{np.median(sizes):.0f}, {np.mean(sizes):.1f}", f"{seconds / len(cases):.2f}",
        ]  # fmt: skip


def estimator(baselines):
    G = baselines.genotypes(5000, 20_000, SEED + 1)
    X, train = standard(G.astype(np.float32)), np.ascontiguousarray(G[:4000])
    At = np.ascontiguousarray(X[:4000].T, np.float32)
    GAMPRegressor(method="gibbs").fit(G[:300, :1500], X[:300, 0] + X[:300, -1])
    for effects in (50, 1000):
        _, y, model = trait(X, effects, 0.5, SEED + effects)
        fit, ours = timed(lambda: GAMPRegressor().fit(train, y[:4000]))
        (x, _), theirs = timed(lambda: baselines.single_site(At, y[:4000], *model, 1000, SEED))
        extra = peak_bytes(lambda: GAMPRegressor().fit(train, y[:4000])) / train.nbytes
        scores = fit.score(G[4000:], y[4000:]), r2_score(y[4000:], X[4000:] @ x)
        yield [
            effects,
            *(f"{r2:.3f}" for r2 in scores),
            f"{ours:.1f}",
            f"{theirs / ours:.1f}",
            f"{extra:.1f}",
        ]


def widths(baselines):
    G = baselines.genotypes(2000, 50_000, SEED + 2)
    for n in (5000, 50_000):
        X = fg.operators.standardized(np.ascontiguousarray(G[:, :n]))
        _, y, model = trait(X, 50, 0.5, SEED)
        result, seconds = timed(lambda: solve(X, y, model))
        extra = peak_bytes(lambda: solve(X, y, model))
        yield [f"{n:,}", result.n_iter, f"{seconds:.1f}", f"{extra / 1e6:.0f}"]


def main():
    baselines, real = shared_module("baselines/sampling.py"), {}
    if path := os.environ.get("FASTGAMP_GENOTYPES"):
        real["real"] = fg.operators.plink(path).rows(slice(None))
    header = ["genotypes", "effects", "residual", "error of A x", "that of `single_site`"]
    write_table("sampling", [*header, "seconds", "times faster"], genomes(baselines, real))
    rows = list(
        loci("simulated", [standard(baselines.genotypes(600, 1000, SEED + k)) for k in range(100)])
    )
    for X in real.values():
        starts = np.linspace(0, X.shape[1] - 1000, 50).astype(int)
        rows += loci("real", [standard(X[-600:, k : k + 1000].round(9)) for k in starts])
    header = ["loci", "method", "true among probabilities over 0.95", "sets with a true effect"]
    write_table("loci", [*header, "median and mean size", "seconds"], rows)
    header = [
        "effects",
        "R²",
        "that of `single_site`",
        "seconds",
        "times faster",
        "extra memory over X",
    ]
    write_table("genomic_prediction", header, estimator(baselines))
    write_table("widths", ["columns", "iterations", "seconds", "extra MB"], widths(baselines))
