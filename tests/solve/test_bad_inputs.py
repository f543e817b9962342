"""Bad input gets an error that names the cause; a failed solve says so."""

import numpy as np
import pytest
from scipy import sparse

import fastgamp as fg
from problems import iid

A, _, Y, PRIOR, CHANNEL = iid(30, 20)
LASSO = {"prior": fg.priors.Laplace(), "mode": "max-sum"}


def spoiled(array, index, value):
    array = array.copy()
    array[index] = value
    return array


def malformed(part, index, value, kind=sparse.csr_array):
    matrix = kind(A)
    getattr(matrix, part)[index] = value
    return matrix


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"A": spoiled(A, (7, 3), np.nan)}, r"A\[7, 3\] is nan"),
        ({"A": np.asfortranarray(spoiled(A, (7, 3), -np.inf))}, r"A\[7, 3\] is -inf"),
        ({"A": sparse.csr_array(spoiled(A, (29, 19), np.inf))}, r"A\[29, 19\] is inf"),
        ({"A": spoiled(A, (7, 3), 1e200)}, "small enough to square"),
        ({"y": spoiled(Y, 4, np.nan)}, r"y\[4\] is nan"),
        ({"A": A.T}, r"\(20, 30\).*\(30,\).*A\.T"),
        ({"y": Y[None]}, r"y\.T"),
        ({"A": A[:, :0]}, "A is empty"),
        ({"A": A[0]}, "two dimensions"),
        ({"A": [[1, 2], [3]]}, "A must be a rectangular"),
        ({"A": A.astype(str)}, "A must hold numbers"),
        ({"A": np.ma.masked_less(A, 0)}, "A has masked"),
        ({"A": malformed("indices", 5, 20)}, "malformed CSR.*index 20"),
        ({"A": malformed("indices", 5, -1)}, "malformed CSR.*index -1"),
        ({"A": malformed("indptr", 5, 0)}, "malformed CSR.*indptr"),
        ({"A": malformed("indptr", -1, 10**6)}, "malformed CSR.*indptr"),
        ({"A": malformed("indices", 5, 30, sparse.csc_array)}, "malformed CSC"),
        ({"A": malformed("col", 5, 99, sparse.coo_array)}, "malformed COO"),
        ({"channel": fg.channels.Probit()}, r"labels.*y\[0\]"),
        ({"channel": fg.channels.Probit(), "y": np.arange(30) % 3 - 1}, "labels"),
        ({"channel": fg.channels.Quantized([0]), "y": np.arange(30)}, r"0 to 1.*y\[2\]"),
        ({"channel": fg.channels.Probit(), "y": Y > 0, "A": A * 1j}, "complex"),
        ({"prior": CHANNEL, "channel": PRIOR}, "swapped"),
        ({"prior": fg.priors.Laplace}, "instance"),
        ({"prior": fg.priors.Laplace(np.ones(7))}, "rate.*7 values.*20"),
        ({"mode": "map"}, "mode 'map'.*'sum-product', 'max-sum'"),
        ({"method": "magic"}, "method 'magic'.*'auto', 'gamp'"),
        ({"mode": "max-sum"}, "BernoulliGaussian.*point mass"),
        ({"method": "fista"}, "cannot give posterior means"),
        ({**LASSO, "method": "ista", "channel": fg.channels.Gaussian(0)}, "gradient of f_z"),
        ({**LASSO, "method": "admm", "damping": 0.5}, "damping does not apply"),
        ({"damping": 1}, "damping"),
        ({"tol": -1}, "tol"),
        ({"tol": np.nan}, "tol"),
        ({"max_iter": 0}, "max_iter"),
        ({"n_threads": 1.5}, "n_threads"),
        ({"callback": 3}, "callback"),
        ({"init": np.ones(3)}, r"init has shape \(3,\)"),
        ({"init": np.ones(20) * 1j}, "init is complex"),
    ],
)
def test_bad_argument(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fg.solve(**{"A": A, "y": Y, "prior": PRIOR, "channel": CHANNEL, **change})


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: fg.priors.Gaussian(var=-1), "var must be finite and not negative"),
        (lambda: fg.channels.Probit([1, np.nan]), r"var\[1\] is nan"),
        (lambda: fg.priors.BernoulliGaussian(1.5), r"rho must lie in \[0, 1\]"),
        (lambda: fg.priors.Laplace(1j), "rate.*real"),
        (lambda: fg.priors.Laplace("a"), "rate must hold numbers"),
        (lambda: fg.channels.Quantized([0, 2, 1]), r"sorted.*thresholds\[2\]"),
        (lambda: fg.options.LinearizedADMM(theta=2), "theta"),
        (lambda: fg.options.ADMM(x_step="lu"), "x_step.*'cg'"),
        (lambda: PRIOR.moments(0, -1), "r_var"),
    ],
)
def test_bad_parameter(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


@pytest.mark.parametrize(
    ("mean", "options", "cause"),
    [
        (0, {"max_iter": 1}, "max_iter=1"),
        (1, {"method": "gamp", "damping": 0}, "Try method='auto'"),
    ],
)
def test_failure_is_reported(mean, options, cause):
    A, x, _, prior, channel = iid(100, 200)
    with pytest.warns(fg.ConvergenceWarning, match=cause):
        result = fg.solve(A + mean, (A + mean) @ x, prior, channel, **options)
    assert not result.converged and np.isfinite(result.x_var).all()
    assert np.linalg.norm(result.x) < 10 * np.linalg.norm(x)


@pytest.mark.parametrize("method", ["auto", "gamp", "swept", "fista", "admm", "linearized-admm"])
def test_separable_classes_have_no_minimiser_under_a_flat_prior(method):
    model = fg.priors.Laplace(0), fg.channels.Probit()
    with pytest.warns(fg.ConvergenceWarning):
        result = fg.solve(A, A[:, 0] > 0, *model, mode="max-sum", method=method)
    assert not result.converged and np.isfinite(result.x).all()
