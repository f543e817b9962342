"""Plain NumPy/SciPy versions of the paper's Algorithm 1, independent of the package."""

import itertools

import numpy as np
from scipy import sparse, special


def bernoulli_gaussian(rho, mean=0.0, var=1.0):
    def moments(r, r_var):
        log_odds = np.log(rho / (1 - rho)) + 0.5 * (
            np.log(r_var / (r_var + var)) + r**2 / r_var - (r - mean) ** 2 / (r_var + var)
        )
        slab = special.expit(log_odds)
        slab_mean, slab_var = (r * var + mean * r_var) / (var + r_var), var * r_var / (var + r_var)
        return slab * slab_mean, slab * slab_var + slab * (1 - slab) * slab_mean**2

    return moments


def soft_threshold(rate):
    def prox(r, r_var):
        x = np.sign(r) * np.maximum(np.abs(r) - rate * r_var, 0)
        return x, r_var * (x != 0)

    return prox


def gaussian_channel(y, var):
    return lambda p, p_var: ((y - p) / (p_var + var), 1 / (p_var + var))


def probit_channel(y, var):
    sign = 2.0 * y - 1

    def score(p, p_var):
        sd = np.sqrt(p_var + var)
        hazard = np.sqrt(2 / np.pi) / special.erfcx(-sign * p / sd / np.sqrt(2))
        return sign * hazard / sd, hazard * (hazard + sign * p / sd) / sd**2

    return score


def squared(A):
    return A.multiply(A).tocsr() if sparse.issparse(A) else A * A


def algorithm_1(A, S, prior, channel, x, x_var, iterations):
    s = np.zeros(A.shape[0], A.dtype)
    for _ in range(iterations):
        p_var = S @ x_var.astype(A.dtype, copy=False)
        p = A @ x.astype(A.dtype, copy=False) - s * p_var
        s, s_var = channel(p, p_var)
        r_var = 1 / (S.T @ s_var.astype(A.dtype, copy=False))
        r = x + r_var * (A.T @ s.conj().astype(A.dtype, copy=False)).conj()
        x, x_var = prior(r, r_var)
    return dict(x=x, x_var=x_var, p=p, p_var=p_var, s=s, s_var=s_var, r=r, r_var=r_var)


def enumerated_posterior(A, y, rho, var, noise):
    """The exact mean and variance under a Bernoulli-Gaussian prior, summed over all supports."""
    n = A.shape[1]
    logs, means, seconds = np.empty(2**n), np.zeros((2**n, n)), np.zeros((2**n, n))
    for code in range(2**n):
        on = (code >> np.arange(n)) & 1 == 1
        precision = A[:, on].T @ A[:, on] / noise + np.eye(on.sum()) / var
        covariance, pull = np.linalg.inv(precision), A[:, on].T @ y / noise
        means[code, on] = mean = covariance @ pull
        seconds[code, on] = mean**2 + covariance.diagonal()
        evidence = 0.5 * (pull @ mean - np.linalg.slogdet(var * precision)[1])
        logs[code] = evidence + on.sum() * np.log(rho / (1 - rho))
    weights = special.softmax(logs)
    return weights @ means, weights @ seconds - (weights @ means) ** 2


def enumerated_mixture(A, y, priors, noise, evidence=False):
    """Means, variances and P(x ≠ 0), where each prior lists its (weight, mean, variance)."""
    choices = np.array(list(itertools.product(*priors)))
    weights, means, variances = choices.transpose(2, 0, 1)
    root, n = np.sqrt(noise * np.ones(len(y))), A.shape[1]
    scaled = A / root[:, None] * np.sqrt(variances)[:, None]
    misfits = (y - means @ A.T) / root
    precisions = scaled.transpose(0, 2, 1) @ scaled + np.eye(n)
    covariances = np.linalg.inv(precisions)
    moves = np.einsum("cjk,cik,ci->cj", covariances, scaled, misfits, optimize=True)
    left = misfits - np.einsum("cij,cj->ci", scaled, moves)
    energies = (left**2).sum(1) + (moves**2).sum(1) + np.linalg.slogdet(precisions)[1]
    logs = np.log(weights).sum(1) - 0.5 * energies - np.log(root).sum()
    chances, firsts = special.softmax(logs), means + np.sqrt(variances) * moves
    mean = chances @ firsts
    var = chances @ ((firsts - mean) ** 2 + variances * covariances.diagonal(0, 1, 2))
    moments = mean, var, chances @ ((means != 0) | (variances != 0))
    return (*moments, special.logsumexp(logs)) if evidence else moments
