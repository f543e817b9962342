import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_diabetes
from sklearn.preprocessing import PolynomialFeatures, scale

from fastgamp.sklearn import GAMPRegressor

# The diabetes data of Efron, Hastie, Johnstone and Tibshirani, with all pairwise products.
data, products = load_diabetes(), PolynomialFeatures(interaction_only=True, include_bias=False)
X = scale(products.fit_transform(data.data))
model = GAMPRegressor().fit(X, data.target)

top = np.argsort(model.inclusion_probability_)[-12:]
names = products.get_feature_names_out(data.feature_names)[top]
figure, (left, right) = plt.subplots(1, 2, figsize=(8, 4), sharey=True, layout="constrained")
left.barh(names, model.inclusion_probability_[top])
left.set_xlabel("probability of an effect")
right.errorbar(model.coef_[top], names, xerr=2 * model.coef_std_[top], fmt="o")
right.axvline(0, color="grey", linewidth=0.8)
right.set_xlabel("effect of one deviation, ± 2 posterior deviations")
figure.savefig("selection.png", dpi=90)
