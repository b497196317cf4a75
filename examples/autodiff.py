"""TRON on a model that is not linear, with derivatives from autograd; JAX's would do too."""

import autograd
import autograd.numpy as np
from scipy import optimize

import rapids_tron

hours, truth = np.linspace(0, 4, 200), np.array([2.0, 1.3, 0.5])


def curve(parameters):
    height, rate, floor = parameters
    return height * np.exp(-rate * hours) + floor


observed = curve(truth) + np.random.default_rng(0).normal(0, 0.02, len(hours))


def squared_error(parameters):
    return np.sum((curve(parameters) - observed) ** 2)


result = optimize.minimize(
    squared_error,
    np.ones(3),
    method=rapids_tron.minimize,
    jac=autograd.grad(squared_error),
    hessp=autograd.hessian_vector_product(squared_error),
)
print(result.x.round(2), "after", result.nit, "Newton steps")
assert result.success
assert np.allclose(result.x, truth, atol=0.05)
