"""Structured priors and the softmax, against the scripts and libraries that people use instead."""

# Each lambda is called at once, within its loop.
# ruff: noqa: B023

import warnings

import numpy as np
from sklearn import datasets, linear_model

import fastgamp as fg
from fastgamp.channels import Gaussian
from fastgamp.priors import BernoulliGaussian, Grouped, Joint, Laplace, Markov
from fastgamp.sklearn import LogisticRegression
from output import write_table
from problems import real_set, shared_module
from timing import best_times

SEEDS = 500, 501, 502
joint, imaging = (shared_module(f"baselines/{name}.py") for name in ("joint", "imaging"))


def structured(inner, n, columns, group):
    return Joint(inner) if columns > 1 else Grouped(inner, np.arange(n) // group)


def kind(columns, group):
    return f"{columns} columns" if columns > 1 else f"groups of {group}"


def errors(A, Y, X, var, columns, group):
    """Of the default solve, of learning from a poor guess, and of the oracle."""
    y, n = Y if columns > 1 else Y[:, 0], len(X)
    known = fg.solve(A, y, structured(BernoulliGaussian(0.1), n, columns, group), Gaussian(var))
    guess = structured(BernoulliGaussian(0.5), n, columns, group), Gaussian()
    estimates = known.x, fg.solve(A, y, *guess, learn=True).x, joint.support_oracle(A, Y, X, var)
    return [joint.nmse_db(x.reshape(X.shape), X) for x in estimates]


def supports():
    for columns, group in (8, 1), (1, 8):
        for n in 1000, 2000, 4000, 8000:
            each = []
            for seed in SEEDS:
                A, Y, X, var = joint.problem(n // 5, n, columns=columns, group=group, seed=seed)
                theirs = joint.nmse_db(joint.block_amp(A, Y, 0.1, group)[0], X)
                each.append([*errors(A, Y, X, var, columns, group), theirs])
            y, prior = Y.squeeze(), structured(BernoulliGaussian(0.1), n, columns, group)
            ours, learning, theirs = best_times(
                lambda: fg.solve(A, y, prior, Gaussian(var)),
                lambda: fg.solve(A, y, prior, Gaussian(), learn=True),
                lambda: joint.block_amp(A, Y, 0.1, group),
                rounds=4,
            )
            figures = *np.median(each, 0), theirs / ours, theirs / learning
            yield [kind(columns, group), f"{n // 5:,} x {n:,}", *(f"{v:.1f}" for v in figures)]


def chained(A, correlation):
    for j in range(1, A.shape[1]):
        A[:, j] = correlation * A[:, j - 1] + (1 - correlation**2) ** 0.5 * A[:, j]
    return A


def supports_correlated():
    changes = {
        "neighbouring columns at 0.5": lambda A: chained(A, 0.5),
        "neighbouring columns at 0.9": lambda A: chained(A, 0.9),
        "neighbouring rows at 0.9": lambda A: chained(A.T, 0.9).T,
        "a mean of half a deviation": lambda A: A + 0.5 * A.std(),
    }
    for name, change in changes.items():
        row = [name]
        for columns, group in (8, 1), (1, 8):
            each = []
            for seed in SEEDS:
                A, Y, X, var = joint.problem(200, 1000, columns=columns, group=group, seed=seed)
                noise, A = Y - A @ X, change(A)
                *ours, oracle = errors(A, A @ X + noise, X, var, columns, group)
                each.append(np.subtract(ours, oracle))
            row += [f"{excess:.1f}" for excess in np.median(each, 0)]
        yield row


def runs():
    prior, noise = Markov(BernoulliGaussian(0.1), 20), Gaussian(0.005)
    for seed in SEEDS:
        rng = np.random.default_rng(seed)
        A, x = rng.standard_normal((800, 4000)) / 800**0.5, np.zeros(4000)
        while abs(np.mean(x != 0) - 0.1) > 0.01:
            x = prior.sample(4000, rng)
        y = noise.sample(A @ x, rng)
        learned = fg.solve(A, y, Markov(BernoulliGaussian(0.5), 2), Gaussian(), learn=True)
        results = fg.solve(A, y, prior, noise), learned, fg.solve(A, y, prior.prior, noise)
        yield [f"{np.mean(x != 0):.3f}", *(f"{joint.nmse_db(r.x, x):.1f}" for r in results)]


def fastest(fits, is_accurate, ours, tols):
    """Our seconds, and the seconds and name of the best peer, each at its loosest tolerance."""
    calls = {}
    for name, fit in fits.items():
        if tol := next((tol for tol in tols if is_accurate(fit(tol))), None):
            calls[name] = lambda fit=fit, tol=tol: fit(tol)
    seconds, *others = best_times(ours, *calls.values(), rounds=4)
    theirs, name = min(zip(others, calls, strict=True))
    return [f"{1e3 * seconds:.0f}", f"{1e3 * theirs:.0f} ({name})", f"{theirs / seconds:.1f}"]


def group_peers(A, Y, rate, group):
    import celer
    import skglm

    options, F = {"alpha": rate / len(A), "fit_intercept": False}, np.asfortranarray(A)
    if group > 1:
        homes = {"celer": celer.GroupLasso, "skglm": skglm.GroupLasso}
        return {
            name: lambda tol, own=own: own(group, tol=tol, **options).fit(F, Y[:, 0]).coef_
            for name, own in homes.items()
        }

    def by_celer(tol):
        # Its estimator does not run on recent scikit-learn.
        return celer.homotopy.mtl_path(F, Y, alphas=[options["alpha"]], tol=tol)[1][..., 0].T

    homes = {"scikit-learn": linear_model.MultiTaskLasso, "skglm": skglm.MultiTaskLasso}
    return {"celer": by_celer} | {
        name: lambda tol, own=own: own(tol=tol, max_iter=10**5, **options).fit(F, Y).coef_.T
        for name, own in homes.items()
    }


def group_lasso():
    rng = np.random.default_rng(SEEDS[0])
    matrices = {
        "independent, 500 x 2,000": rng.standard_normal((500, 2000)),
        "independent, 1,000 x 5,000": rng.standard_normal((1000, 5000)),
        "neighbours at 0.8, 500 x 2,000": chained(rng.standard_normal((500, 2000)), 0.8),
    }
    for name in "riboflavin", "wheat":
        A = real_set(name)[0]
        matrices[name] = np.ascontiguousarray(
            ((A - A.mean(0)) / A.std(0))[:, : A.shape[1] // 5 * 5]
        )
    for name, A in matrices.items():
        for columns, group, share in (10, 1, 0.1), (10, 1, 0.02), (1, 5, 0.1), (1, 5, 0.02):
            (m, n), count = A.shape, A.shape[1] // group
            is_active = (rng.permutation(count) < 0.1 * m / group).repeat(group)
            Y = A @ (rng.standard_normal((n, columns)) * is_active[:, None])
            Y += 0.1 * Y.std() * rng.standard_normal(Y.shape)
            rate = share * np.linalg.norm((A.T @ Y).reshape(count, -1), axis=1).max()
            prior = structured(Laplace(rate), n, columns, group)

            def objective(x):
                penalty = rate * np.linalg.norm(x.reshape(count, -1), axis=1).sum()
                return 0.5 * np.sum((Y - A @ x.reshape(n, -1)) ** 2) + penalty

            def ours():
                return fg.solve(A, Y.squeeze(), prior, Gaussian(), mode="max-sum").x

            bound, fits = objective(ours()) * (1 + 1e-6), group_peers(A, Y, rate, group)
            times = fastest(fits, lambda x: objective(x) <= bound, ours, 0.1 ** np.arange(2, 10))
            yield [name, kind(columns, group), share, *times]


def total_variation():
    cases = [("coins", 128, 0.25, 0.002), ("grass", 128, 0.25, 0.01), ("coins", 128, 0.1, 0.002)]
    for name, size, ratio, rate in [*cases, ("immunohistochemistry", 256, 0.25, 0.004)]:
        image = photograph(name, size)
        A, y = imaging.problem(image, ratio, seed=SEEDS[0])
        model = fg.priors.TotalVariation(rate, image.shape), Gaussian()

        def objective(x):
            x = x.reshape(image.shape)
            slopes = np.diff(x, axis=0, append=x[-1:]), np.diff(x, axis=1, append=x[:, -1:])
            return 0.5 * np.sum((y - A @ x.ravel()) ** 2) + rate * np.hypot(*slopes).sum()

        least, count = objective(fg.solve(A, y, *model, mode="max-sum", tol=1e-6).x), 100
        while objective(imaging.tv_min(A, y, image.shape, rate, count)) > least * (1 + 1e-4):
            count = int(1.15 * count)
        ours, theirs = best_times(
            lambda: fg.solve(A, y, *model, mode="max-sum"),
            lambda: imaging.tv_min(A, y, image.shape, rate, int(count / 1.15)),
            rounds=3,
        )
        excess = objective(fg.solve(A, y, *model, mode="max-sum").x) / least - 1
        yield [
            f"{name}, {size}",
            ratio,
            rate,
            f"{excess:.0e}",
            f"{ours:.2f}",
            f"{theirs / ours:.1f}",
        ]


def photograph(name, size=128):
    if name != "coins":
        return imaging.photograph(name, size)
    from skimage.data import coins

    return coins()[:256, :256].reshape(size, 2, size, 2).mean((1, 3)) / 255


def denoiser():
    for name in "coins", "immunohistochemistry", "grass":
        image = photograph(name)
        for ratio in 0.1, 0.25:
            A, y = imaging.problem(image, ratio, seed=SEEDS[1])
            for function in imaging.tv, imaging.nlm:
                model = fg.priors.Denoiser(function, image.shape), Gaussian(0.005**2)
                calls = (
                    lambda: fg.solve(A, y, *model).x,
                    lambda: imaging.damp(A, y, image.shape, function),
                    lambda: imaging.dvamp(A, y, image.shape, function, 0.005**2),
                )
                ours, *theirs = (imaging.psnr(call(), image) for call in calls)
                own, other = best_times(calls[0], calls[1 + np.argmax(theirs)])
                shown = f"{ours:.2f}", f"{max(theirs):.2f}", f"{own / other:.1f}"
                yield [name, ratio, function.__name__, *shown]


def multinomial():
    X, y = datasets.load_digits(return_X_y=True)
    forms = {"raw": X, "over 16": X / 16, "standardized": (X - X.mean(0)) / X.std(0).clip(1e-9)}
    for name, A in forms.items():

        def fit(solver, tol):
            return linear_model.LogisticRegression(solver=solver, tol=tol, max_iter=10**4).fit(A, y)

        def error(model):
            return np.abs(model.predict_proba(A) - exact).max()

        def ours():
            return LogisticRegression(multi_class="multinomial").fit(A, y)

        exact, solvers = fit("newton-cholesky", 1e-10).predict_proba(A), ("lbfgs", "newton-cg")
        fits = {own: lambda tol, own=own: fit(own, tol) for own in (*solvers, "newton-cholesky")}
        times = fastest(fits, lambda model: error(model) < 1e-3, ours, 0.1 ** np.arange(3, 9))
        yield [name, f"{error(ours()):.0e}", *times]


TABLES = {
    supports: "structure;A;known;learned;oracle;`block_amp`;times faster;the same, learning",
    supports_correlated: "A;8 columns;learned;groups of 8;learned",
    runs: "share active;`Markov`;learned;separable",
    group_lasso: "A;structure;rate over the largest;ms;fastest peer;times faster",
    total_variation: "photograph;m/n;rate;above the least;seconds;times faster",
    denoiser: "photograph;m/n;function;ours;theirs;our time over theirs",
    multinomial: "pixels;error of probabilities;ms;fastest solver;times faster",
}


def main():
    warnings.simplefilter("ignore")
    warnings.simplefilter("error", fg.ConvergenceWarning)
    for table, header in TABLES.items():
        write_table(table.__name__, header.split(";"), table())
