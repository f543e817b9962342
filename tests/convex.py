"""Untidy convex problems, and an optimiser for them that shares no code with the package.

It is a log-barrier method in extended precision, on the split x = u - v.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse, special

import fastgamp as fg

LONG = np.longdouble
TROUBLES = ("outliers", "scales", "means", "weights", "start", "faint penalty", "correlation")


class Case(NamedTuple):
    A: np.ndarray
    y: np.ndarray
    loss: str
    weights: np.ndarray
    l1: np.ndarray
    l2: np.ndarray
    positive: bool
    init: np.ndarray | None
    is_sparse: bool
    troubles: tuple

    def solve(self, **options):
        channel = {
            "squares": lambda: fg.channels.Gaussian(1 / self.weights),
            "probit": lambda: fg.channels.Probit(1 / self.weights),
            "absolute": lambda: fg.channels.Laplace(1 / self.weights),
            "logistic": fg.channels.Logistic,
            "poisson": fg.channels.Poisson,
        }[self.loss]()
        A = sparse.csr_array(self.A) if self.is_sparse else self.A
        prior = fg.priors.ElasticNet(self.l1, self.l2, self.positive)
        return fg.solve(A, self.y, prior, channel, mode="max-sum", init=self.init, **options)

    def rows(self, z):
        """Each row's loss above its least, and its first two derivatives."""
        y, w, sign = self.y, self.weights, 2 * self.y - 1
        if self.loss == "squares":
            return w * (z - y) ** 2 / 2, w * (z - y), w
        if self.loss == "absolute":
            return w * np.abs(z - y), None, None
        if self.loss == "poisson":
            return np.exp(z) - y * z + special.xlogy(y, y) - y, np.exp(z) - y, np.exp(z)
        if self.loss == "logistic":
            miss = np.exp(-np.logaddexp(0, sign * z))
            return (
                np.logaddexp(0, -sign * z),
                -sign * miss,
                miss * np.exp(-np.logaddexp(0, -sign * z)),
            )
        t = (sign * z * np.sqrt(w)).astype(float)
        hazard = np.sqrt(2 / np.pi) / special.erfcx(-t / np.sqrt(2))
        bend = np.where(t < -1e4, 1, hazard * (hazard + t))
        return -special.log_ndtr(t), -sign * np.sqrt(w) * hazard, w * bend

    def objective(self, x):
        x = x.astype(LONG)
        return self.rows(self.A @ x)[0].sum() + self.l1 @ np.abs(x) + self.l2 @ x**2 / 2


def generate(seed, losses=("squares", "logistic", "poisson", "probit")):
    """A problem that has a minimiser, with each of the troubles at odds of two in five."""
    rng = np.random.default_rng(seed)
    troubles = tuple(name for name in TROUBLES if rng.random() < 0.4)
    loss, n = rng.choice(losses), int(rng.integers(2, 25))
    is_wide = rng.random() < 0.2
    m = int(rng.integers(max(2, n // 2), n + 2) if is_wide else rng.integers(3 * n, 8 * n + 30))
    A = rng.standard_normal((m, n))
    if "correlation" in troubles:
        A += 10 ** rng.uniform(0, 2) * rng.standard_normal((m, 1))
    if is_sparse := rng.random() < 0.25:
        A *= rng.random((m, n)) < 0.5
    if has_intercept := rng.random() < 0.6:
        A[:, 0] = 1
    z = A @ (rng.standard_normal(n) * (rng.random(n) < 0.5))
    z *= rng.uniform(0.5, 3) / (z.std() + np.abs(z.mean()) or 1)
    if loss in ("squares", "absolute"):
        y = z + 10 ** rng.uniform(-3, 0) * rng.standard_normal(m)
    else:
        y = 1.0 * (
            rng.poisson(np.exp(z.clip(-8, 8))) if loss == "poisson" else z > rng.logistic(size=m)
        )
    for row in rng.integers(m, size=rng.integers(1, 4) * ("outliers" in troubles)):
        A[row, rng.integers(1, n)] *= 10 ** rng.uniform(0, 4)
        y[row] = 1 - y[row] if loss in ("logistic", "probit") else np.round(10 ** rng.uniform(1, 6))
    weights = np.ones(m)
    if "weights" in troubles and loss not in ("logistic", "poisson"):
        weights = 10 ** (rng.uniform(-1, 1, m) * rng.uniform(1, 8 if loss == "squares" else 4))
    strength = 10 ** (rng.uniform(-10, -4) if "faint penalty" in troubles else rng.uniform(-2, 1))
    kinds = [(1, 0), (0, 1), (1, 1)] + [(0, 0)] * (not is_wide)
    l1, l2 = np.outer(kinds[rng.integers(len(kinds))], np.full(n, strength))
    l1[0], l2[0] = (0, 0) if has_intercept else (l1[0], l2[0])
    if "means" in troubles:
        A[:, 1:] += (rng.random(n - 1) < 0.3) * 10 ** rng.uniform(1, 7, n - 1)
    if "scales" in troubles:
        A[:, 1:] *= 10 ** rng.uniform(-8, 8, n - 1)
    if loss not in ("squares", "absolute"):
        # Rows that occur with both outcomes, and span the unpenalised columns, hold them finite.
        twins = np.arange(m if not (l1 + l2).any() else 1)
        twins = twins[: 2 * n] if not is_sparse else twins
        other = y[twins] + 1 if loss == "poisson" else 1 - y[twins]
        A, y, weights = np.vstack([A, A[twins]]), np.r_[y, other], np.r_[weights, weights[twins]]
    init = None
    if "start" in troubles:
        init = rng.standard_normal(n) * 10 ** rng.uniform(-2, 6)
        init /= np.abs(A).max(axis=0).clip(1e-12) if rng.random() < 0.5 else 1
    positive = bool(rng.random() < 0.15)
    return Case(A, y, str(loss), weights, l1, l2, positive, init, bool(is_sparse), troubles)


def _solved(root, slope):
    """(rootᵀ·root)⁻¹·slope, by Gram-Schmidt, since LAPACK has no extended precision."""
    n, q = root.shape[1], root.copy()
    r = np.zeros((n, n), LONG)
    for j in range(n):
        r[j, j] = np.sqrt(q[:, j] @ q[:, j] + 1e-34 * root[:, j] @ root[:, j]) + LONG(1e-300)
        r[j, j + 1 :] = q[:, j] @ q[:, j + 1 :] / r[j, j]
        q[:, j + 1 :] -= np.outer(q[:, j] / r[j, j], r[j, j + 1 :])
    out = slope.copy()
    for j in range(n):
        out[j] = (out[j] - r[:j, j] @ out[:j]) / r[j, j]
    for j in reversed(range(n)):
        out[j] = (out[j] - r[j, j + 1 :] @ out[j + 1 :]) / r[j, j]
    return out


def _smoothed(t, rate, mu):
    """rate·|t| under the barrier, minimised over the split, and its first two derivatives."""
    root = np.sqrt(mu**2 + (rate * t) ** 2)
    return (
        root - mu * np.log1p(root / mu),
        rate**2 * t / (mu + root),
        rate**2 * mu / (root * (mu + root)),
    )


def optimum(case):
    A = case.A.astype(LONG)

    def barrier(x, mu):
        z = A @ x
        rows = _smoothed(z - case.y, case.weights, mu) if case.loss == "absolute" else case.rows(z)
        own = _smoothed(x, case.l1, mu)
        if case.positive:
            # The pull towards 0 keeps the barrier bounded, and vanishes with it.
            own = (
                (case.l1 + mu * size) * x - mu * np.log(x),
                case.l1 + mu * (size - 1 / x),
                mu / x**2,
            )
        value = rows[0].sum() + own[0].sum() + case.l2 @ x**2 / 2
        return value, rows[1] @ A + own[1] + case.l2 * x, rows[2], own[2] + case.l2

    size = np.abs(A).max(axis=0).clip(1e-12) * 1e-3
    x = 1e-5 / size * case.positive
    mu = case.objective(x)
    with np.errstate(all="ignore"):
        while mu > 1e-12 * case.objective(x) and mu > 1e-60:
            mu /= 30
            for _ in range(60):
                value, slope, rows, own = barrier(x, mu)
                root = np.vstack([A * np.sqrt(rows)[:, None], np.diag(np.sqrt(own))])
                step = -_solved(root, slope)
                if not -slope @ step > 1e-2 * mu:
                    break
                for length in 0.5 ** np.arange(100):
                    if barrier(x + length * step, mu)[0] < value + 1e-4 * length * (slope @ step):
                        x = x + length * step
                        break
                else:
                    break
    return x


def excess(case, x, best):
    """x's relative excess over the objective of `best`, beyond the rounding of a double x."""
    least = case.objective(best)
    jitter = 1 + 1e-15 * np.random.default_rng(0).choice([-1, 1], (4, x.size)).astype(LONG)
    floor = max(abs(case.objective(best * each) - least) for each in jitter)
    return float((case.objective(x) - least - floor) / (least + LONG(1e-300)))
