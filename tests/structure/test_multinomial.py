"""The softmax channel, against quadrature, the logistic channel and scikit-learn."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse, special
from sklearn import datasets, linear_model

import fastgamp as fg
from fastgamp.channels import Logistic, Multinomial
from fastgamp.channels.multinomial import CountedMultinomial
from fastgamp.priors import BernoulliGaussian, Flat, Gaussian, Joint, Laplace
from fastgamp.sklearn import GAMPClassifier, LogisticRegression

pytestmark = pytest.mark.filterwarnings("error", "ignore::FutureWarning")


@pytest.mark.parametrize(
    ("p", "p_var", "count"),
    [
        ([0, 1, -1], [1, 2, 0.5], 1),
        ([0, 1, -1], [1e-8, 0, 1e-4], 1),
        ([0, 30, -1], [4, 1, 0.5], 1),
        ([3, 1, -1], [9, 4, 0.01], 1),
        ([0, 1, -1], [1, 2, 0.5], 0.3),
        ([0, 1, -1], [1, 2, 0.5], 4),
    ],
)
def test_moments_match_a_grid(p, p_var, count):
    nodes, weights = np.polynomial.hermite_e.hermegauss(70)
    z = np.stack(np.meshgrid(*np.transpose(p + np.sqrt(p_var) * nodes[:, None]), indexing="ij"), -1)
    mass = (
        np.einsum("i,j,k", *[weights / weights.sum()] * 3) * special.softmax(z, -1)[..., 0] ** count
    )
    mean = np.tensordot(mass, z, 3) / mass.sum()
    kernel = CountedMultinomial(3, count).bind(np.eye(3)[0], "sum-product")
    belief = kernel(np.array(p), np.array(p_var))
    np.testing.assert_allclose(belief.mean, mean, atol=3e-4)
    np.testing.assert_allclose(
        belief.var, np.tensordot(mass, (z - mean) ** 2, 3) / mass.sum(), 1e-3, 1e-9
    )
    assert belief.log_z.sum() == pytest.approx(np.log(mass.sum()), abs=1e-4)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.floats(-60, 60), st.floats(-6, 2.3), st.sampled_from(["moments", "prox"]))
def test_two_classes_are_logistic(margin, log_var, mode):
    var = 10**log_var
    z, z_var = getattr(Multinomial(2), mode)(1, [7, 7 + margin], var)
    difference, spread = getattr(Logistic(), mode)(1, margin, 2 * var)
    assert z[1] - z[0] == pytest.approx(difference, abs=1e-3 * var**0.5)
    np.testing.assert_allclose(z_var, spread / 4 + var / 2, rtol=3e-3)


@pytest.fixture(scope="module")
def digits():
    X, y = datasets.load_digits(return_X_y=True)
    return X[y < 4][:240], y[y < 4][:240]


@pytest.mark.parametrize("stored", [np.asarray, sparse.csr_array, np.int8])
def test_the_estimator_matches_scikit_learn(digits, stored):
    (X, y), weights = digits, np.arange(240) % 3 / 2
    theirs = linear_model.LogisticRegression(solver="newton-cholesky", tol=1e-10).fit(X, y, weights)
    ours = LogisticRegression(multi_class="multinomial").fit(stored(X), y, weights)
    np.testing.assert_allclose(ours.predict_proba(X), theirs.predict_proba(X), atol=1e-4)
    np.testing.assert_allclose(ours.intercept_, theirs.intercept_, atol=1e-2)


def test_two_classes_in_the_estimator_are_a_softmax_too(digits):
    X, y = digits[0], digits[1] % 2
    ours = LogisticRegression(multi_class="multinomial", fit_intercept=False).fit(X, y)
    x = fg.solve(X, y, Gaussian(), Multinomial(2), mode="max-sum", tol=1e-9).x
    np.testing.assert_allclose(ours.coef_[0], x[:, 1], atol=1e-5)
    np.testing.assert_allclose(ours.predict_proba(X), special.softmax(X @ x, axis=1), atol=1e-5)


def classes(m=150, n=60, seed=0):
    rng = np.random.default_rng(seed)
    A, x = rng.standard_normal((m, n)), Joint(BernoulliGaussian(0.1, 0, 4)).sample((n, 3), rng)
    return A, Multinomial(3).sample(A @ x, rng), x


@pytest.mark.parametrize("method", ["newton", "gamp", "fista", "admm"])
def test_the_lasso_is_stationary(method):
    A, y, _ = classes()
    x = fg.solve(A, y, Laplace(2), Multinomial(3), mode="max-sum", method=method).x
    pull = A.T @ (np.eye(3)[y] - special.softmax(A @ x, axis=1))
    np.testing.assert_allclose(pull[x != 0], 2 * np.sign(x[x != 0]), atol=1e-4)
    assert np.abs(pull).max() < 2 + 1e-4 and 0 < np.count_nonzero(x) < x.size


def test_a_joint_lasso_selects_whole_features():
    A, y, _ = classes()
    x = fg.solve(A, y, Joint(Laplace(6)), Multinomial(3), mode="max-sum").x
    pull = np.linalg.norm(A.T @ (np.eye(3)[y] - special.softmax(A @ x, axis=1)), axis=1)
    np.testing.assert_allclose(pull[x.any(axis=1)], 6, atol=1e-4)
    assert pull.max() < 6 + 1e-4 and np.array_equal(x.any(axis=1), x.all(axis=1))


def test_a_class_that_can_be_separated_has_no_minimiser():
    X, y = datasets.load_iris(return_X_y=True)
    A = np.column_stack([X, np.ones(150)])
    with pytest.warns(fg.ConvergenceWarning, match="no minimiser"):
        fg.solve(A, y, Flat(), Multinomial(3), mode="max-sum")
    assert fg.solve(A[:, [1, 4]], y, Flat(), Multinomial(3), mode="max-sum").converged


def test_the_posterior_mean_matches_importance_sampling():
    rng = np.random.default_rng(0)
    A, y, x = rng.standard_normal((12, 2)), rng.integers(0, 3, 12), rng.normal(size=(10**5, 2, 3))
    weights = special.softmax(special.log_softmax(A @ x, axis=2)[:, range(12), y].sum(axis=1))
    result = fg.solve(A, y, Gaussian(), Multinomial(3))
    np.testing.assert_allclose(result.x, np.tensordot(weights, x, 1), atol=0.05)


def test_the_classifier_learns_a_softmax():
    (A, y, x), names = classes(1300), np.array(["a", "b", "c"])
    model = GAMPClassifier(multi_class="multinomial").fit(A[:300], names[y[:300]])
    true, ours = special.softmax(A[300:] @ x, axis=1), model.predict_proba(A[300:])
    assert special.rel_entr(true, ours).sum(axis=1).mean() < 0.08
    assert model.coef_.shape == model.inclusion_probability_.shape == (3, 60)
    assert np.array_equal(model.predict(A[300:]), names[ours.argmax(axis=1)])


@pytest.mark.parametrize(
    ("y", "message"),
    [
        ([0, 3], r"from 0 to 2, but y\[1\]"),
        ([0.5, 1], "whole"),
        (np.eye(2, 3), "argmax"),
        ([1j, 0], "real"),
    ],
)
def test_bad_labels(y, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fg.solve(np.eye(2), y, Gaussian(), Multinomial(3))
