"""The lasso solvers that fastgamp races, each as a function of (A, y, rate, tol)."""

import importlib.util

import numpy as np
from scipy import sparse

import problems


def scikit_learn(A, y, rate, tol):
    from sklearn.linear_model import Lasso

    model = Lasso(rate / len(y), fit_intercept=False, tol=tol, max_iter=10**6, copy_X=False)
    return model.fit(A, y).coef_


def celer(A, y, rate, tol):
    from celer import Lasso

    return Lasso(rate / len(y), fit_intercept=False, tol=tol, max_iter=1000).fit(A, y).coef_


def skglm(A, y, rate, tol):
    from skglm import Lasso

    model = Lasso(rate / len(y), fit_intercept=False, tol=1e3 * tol * rate / len(y), max_iter=1000)
    return model.fit(A, y).coef_


def adelie(A, y, rate, tol):
    import adelie as ad

    X = ad.matrix.sparse(A, n_threads=1) if sparse.issparse(A) else A
    state = ad.grpnet(
        X, ad.glm.gaussian(y), lmda_path=np.array([rate / len(y)]), intercept=False,
        tol=1e-3 * tol**2 / 1e-4, max_iters=10**7, early_exit=False, progress_bar=False,
    )  # fmt: skip
    return state.betas.toarray()[-1]


def ours(A, y, rate, tol):
    return problems.lasso(A, y, rate, tol=tol).x


def installed():
    """adelie pins an old NumPy, so it races only where it has been installed by hand."""
    peers = {"celer": celer, "skglm": skglm, "scikit-learn": scikit_learn}
    return peers | ({"adelie": adelie} if importlib.util.find_spec("adelie") else {})


def by_columns(A):
    """The layout that every peer prefers."""
    return sparse.csc_matrix(A) if sparse.issparse(A) else np.asfortranarray(A)
