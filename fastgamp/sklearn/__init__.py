"""scikit-learn estimators. They need the extra ``sklearn``."""

from fastgamp._runtime.extras import require_extra

require_extra("sklearn", "sklearn")

from fastgamp.sklearn._bayesian import GAMPClassifier, GAMPRegressor  # noqa: E402
from fastgamp.sklearn._cross_validation import ElasticNetCV, LassoCV  # noqa: E402
from fastgamp.sklearn._elastic_net import ElasticNet, Lasso  # noqa: E402
from fastgamp.sklearn._logistic import LogisticRegression  # noqa: E402
from fastgamp.sklearn._multi_task import MultiTaskLasso  # noqa: E402

__all__ = [
    "ElasticNet",
    "ElasticNetCV",
    "GAMPClassifier",
    "GAMPRegressor",
    "Lasso",
    "LassoCV",
    "LogisticRegression",
    "MultiTaskLasso",
]
