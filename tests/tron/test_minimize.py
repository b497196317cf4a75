import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize
from scipy.optimize import rosen, rosen_der, rosen_hess, rosen_hess_prod

from rapids_tron import minimize

ROSENBROCK = {"jac": rosen_der, "hessp": rosen_hess_prod}


@pytest.mark.parametrize("start", [[-1.2, 1], [0, 1], [1.3, 0.7, 0.8, 1.9, 1.2]])
@pytest.mark.parametrize("curvature", [{"hessp": rosen_hess_prod}, {"hess": rosen_hess}])
def test_is_a_scipy_method_that_handles_negative_curvature(start, curvature):
    result = optimize.minimize(rosen, start, method=minimize, jac=rosen_der, tol=1e-9, **curvature)
    assert result.success
    assert_allclose(result.x, 1, atol=1e-7)


@given(seed=st.integers(0, 1000), n=st.integers(1, 12))
def test_solves_quadratics(seed, n):
    random = np.random.default_rng(seed)
    root, b = random.normal(size=(n, n)), random.normal(size=n)
    A = root @ root.T + 0.01 * np.eye(n)
    result = minimize(
        lambda x, A: (x @ A @ x / 2 - b @ x, A @ x - b),
        np.zeros(n),
        (A,),
        jac=True,
        hessp=lambda x, v, A: A @ v,
        tol=1e-10,
    )
    assert result.success
    assert_allclose(result.x, np.linalg.solve(A, b), atol=1e-6)


def test_steps_back_from_where_the_function_is_undefined():
    result = minimize(
        lambda x: x[0] - np.log(x[0]) if x[0] > 0 else np.nan,
        [50.0],
        jac=lambda x: 1 - 1 / x,
        hessp=lambda x, v: v / x**2,
    )
    assert result.x == pytest.approx(1, abs=1e-5)


def test_says_why_it_stopped(capsys):
    assert minimize(rosen, [-1.2, 1], maxiter=2, disp=True, **ROSENBROCK).status == 1
    assert "iter   2" in capsys.readouterr().out
    wrong = minimize(rosen, [-1.2, 1], jac=lambda x: -rosen_der(x), hessp=rosen_hess_prod)
    assert not wrong.success

    def stop(intermediate_result):
        raise StopIteration

    stopped = minimize(rosen, [-1.2, 1], callback=stop, **ROSENBROCK)
    assert (stopped.status, stopped.nit) == (99, 1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"jac": rosen_der}, "hessp"),
        ({**ROSENBROCK, "bounds": [(0, 1)] * 2}, "bounds"),
        ({**ROSENBROCK, "jac": lambda x: x[:1]}, "gradient has 1 entries"),
        ({**ROSENBROCK, "jac": lambda x: x * np.nan}, "not finite"),
    ],
)
def test_refuses_what_it_cannot_do(options, message):
    with pytest.raises(ValueError, match=message):
        minimize(rosen, [0.0, 0.0], **options)


def test_a_step_that_overflows_ends_the_search():
    found = minimize(np.sum, [1.0], jac=lambda x: [1e150], hessp=lambda x, v: 1e-300 * v)
    assert not found.success
