"""Poisson regression: a loss of one's own, compiled into the fused kernels."""

import math

import numpy as np

from rapids_tron import CustomLossRegressor


def poisson(count, z):
    """The loss at the score z, and its first two derivatives in z."""
    mean = math.exp(z)
    return mean - count * z, mean - count, mean


random, truth = np.random.default_rng(0), [0.5, -0.3, 0.0]
X = random.normal(size=(20_000, 3))
counts = random.poisson(np.exp(1 + X @ truth))

model = CustomLossRegressor(poisson).fit(X, counts)
print("coefficients:", model.coef_.round(2), "intercept:", model.intercept_.round(2))
print("expected counts:", np.exp(model.predict(X[:3])).round(1))
assert np.allclose(model.coef_, truth, atol=0.02)
