import matplotlib.pyplot as plt
import numpy as np

import fastgamp as fg

# Each chromosome is a mosaic of twelve founders', so that neighbouring variants are much alike.
(people, variants), rng = (600, 400), np.random.default_rng(3)
founders = (np.cumsum(rng.random((12, variants)) < 0.05, axis=1) + np.arange(12)[:, None]) % 2
segment = np.cumsum(rng.random((2 * people, variants)) < 0.01, axis=1)
origin = np.take_along_axis(rng.integers(0, 12, segment.shape), segment, axis=1)
calls = founders[origin, np.arange(variants)].reshape(2, people, variants).sum(0, np.int8)

effects, age = np.zeros(variants), rng.uniform(20, 70, people)
effects[[60, 210, 330]] = 0.6, -0.5, 0.7
trait = 170 + 0.1 * age + calls @ effects + rng.standard_normal(people)
calls[rng.random(calls.shape) < 0.01] = -127

# From files, this would be fg.operators.plink("study").
X = fg.operators.standardized(calls)
A = fg.operators.hstack([X, age, np.ones(people)])
prior = fg.priors.Blocks([fg.priors.BernoulliGaussian(0.01), fg.priors.Flat()], [variants, 2])
result = fg.solve(A, trait, prior, fg.channels.Gaussian(), learn=["rho", "var"])

sets = fg.diagnostics.credible_sets(A, result)
print(result.method, result.residual, [members.tolist() for members in sets])
figure, ax = plt.subplots(figsize=(8, 3.2), layout="constrained")
fg.plot.inclusion(result, sets, ax, truth=[*effects, 0, 0]).set_xlim(-3, variants - 1)
figure.savefig("fine_mapping.png", dpi=90)
