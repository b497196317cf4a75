import multiprocessing
import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import joblib
import pytest
from numba.core.dispatcher import Dispatcher
from numpy.testing import assert_allclose, assert_array_equal
from support import problem
from threadpoolctl import threadpool_info, threadpool_limits

from rapids_tron import LogisticRegression


def fitted(n_jobs=2, density=None):
    X, y = problem(20_000, 80, density=density)
    return LogisticRegression(n_jobs=n_jobs, backend="cpu").fit(X, y)


def coefficients(_=None):
    return fitted().coef_


@pytest.mark.parametrize("density", [None, 0.9])
def test_results_repeat_bit_for_bit(density):
    assert_array_equal(fitted(5, density).coef_, fitted(5, density).coef_)
    assert_allclose(fitted(64, density).coef_, fitted(1, density).coef_, atol=1e-3)


def test_limits_are_obeyed_and_left_as_they_were():
    with threadpool_limits(1):
        assert fitted(None).fit_report_.n_threads == fitted(-1).fit_report_.n_threads == 1
    before = threadpool_info()
    assert fitted(3).fit_report_.n_threads == 3
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(coefficients, range(4)))
    assert threadpool_info() == before
    for result in results:
        assert_array_equal(result, results[0])


@pytest.mark.filterwarnings("ignore:.*fork")
def test_under_joblib_and_after_a_fork():
    here = coefficients()
    with multiprocessing.get_context("fork").Pool(1) as pool:
        X, y = problem(20_000, 80)
        model = LogisticRegression(n_jobs=2, backend="cpu")
        assert_array_equal(pool.apply_async(model.fit, (X, y)).get(60).coef_, here)
    first, second = joblib.Parallel(2)([joblib.delayed(model.fit)(X, y)] * 2)
    assert_array_equal(first.coef_, second.coef_)
    # They load Numba's cache, whose code can round otherwise than what this process compiled.
    assert_allclose(first.coef_, here, rtol=1e-13)


def test_verbose_shows_progress_and_ctrl_c_stops_the_fit():
    code = """
import numpy as np, rapids_tron, signal
signal.signal(signal.SIGINT, signal.default_int_handler)
X = np.random.default_rng(0).normal(size=(3000, 1500))
while True:
    rapids_tron.LogisticRegression(verbose=True, tol=0, backend="cpu").fit(X, X[:, 0] > 0)
"""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", code], **pipes) as child:
        try:
            assert child.stdout.readline().startswith("iter   1  objective")
            os.kill(child.pid, signal.SIGINT)
            assert "KeyboardInterrupt" in child.communicate(timeout=60)[1]
        finally:
            child.kill()


def test_no_two_compiled_functions_share_a_name():
    """Cached code from different processes is linked by name."""
    fitted(density=0.9), fitted()
    modules = [module for name, module in sys.modules.items() if name.startswith("rapids_tron._")]
    values = [value for module in modules for value in vars(module).values()]
    functions = {value.py_func for value in values if isinstance(value, Dispatcher)}
    assert len({(one.__module__, one.__qualname__) for one in functions}) == len(functions) > 20


def test_works_where_no_cache_can_be_written():
    from rapids_tron._runtime.jit import disk_cached

    def decorator(cache=False):
        if cache:
            raise RuntimeError("cannot cache function: no locator available")
        return lambda function: function

    assert disk_cached(decorator, lambda: 7)() == 7


FIRST_USE = """
from concurrent.futures import ThreadPoolExecutor
import importlib

def fit(path):
    module, _, name = f"rapids_tron.{path}".rpartition(".")
    getattr(importlib.import_module(module), name)().fit([[0.0], [1], [2], [3]], [0, 1, 0, 1])

with ThreadPoolExecutor(4) as pool:
    list(pool.map(fit, ["LogisticRegression", "svm.LinearSVC", "Lasso", "linear_model.Ridge"]))
"""


def test_first_use_from_several_threads():
    for _ in range(3):  # it is a race
        run = subprocess.run([sys.executable, "-c", FIRST_USE], capture_output=True, text=True)
        assert run.returncode == 0, run.stderr
