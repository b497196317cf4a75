import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from rapids_tron._host.simd import elementary  # noqa: F401
from rapids_tron._model import families

SCALAR = [families.logistic, families.squared_hinge, families.squared_epsilon_insensitive]


@pytest.mark.parametrize("loss", SCALAR)
@given(y=st.sampled_from([-1.0, 1.0]), z=st.floats(-30, 30))
def test_derivatives_match_finite_differences(loss, y, z):
    step = 1e-6
    below, here, above = (np.array(loss(y, z + shift, 0.3)) for shift in (-step, 0, step))
    differences = (above - below) / (2 * step)
    assert differences[0] == pytest.approx(here[1], abs=1e-5)
    # At a kink the difference lies between the curvatures on its two sides.
    assert min(below[2], above[2]) - 1e-5 <= differences[1] <= max(below[2], above[2]) + 1e-5
    assert min(below[2], above[2]) - 1e-5 <= here[2] <= max(below[2], above[2]) + 1e-5


def test_host_polynomials_are_accurate_to_rounding():
    exp = numba.njit(lambda x: families.exp_of_negative(x))
    log1p = numba.njit(lambda x: families.log1p_of_fraction(x))
    x = -np.append(np.linspace(0, 199, 5001), np.logspace(-20, 0, 200))
    assert_allclose([exp(value) for value in x], np.exp(x), rtol=1e-15)
    x = np.append(np.linspace(0, 1, 5001), np.logspace(-80, 0, 200))
    assert_allclose([log1p(value) for value in x], np.log1p(x), rtol=1e-15)
    assert exp(-np.inf) == exp(-1e300) == 0
    assert np.isnan(exp(np.nan))
