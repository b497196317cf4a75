"""TRON for any smooth function, with the interface of `scipy.optimize.minimize`."""

import inspect
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from . import loop
from .subproblem import Model, Step
from .vectors import Vectors


class _Function:
    def __init__(self, fun: Any, jac: Any, hess: Any, hessp: Any, args: tuple) -> None:
        self.fun, self.jac, self.hess, self.hessp, self.args = fun, jac, hess, hessp, args
        self.n_evaluations, self.least_noise = 0, 0.0

    def evaluate(self, w: np.ndarray, step: np.ndarray | None = None) -> loop.Point:
        """The loop's vectors have one row, which is what the user's functions see."""
        self.n_evaluations += 1
        value = self.fun(w.flatten(), *self.args)
        value, gradient = value if self.jac is True else (value, self.jac(w.flatten(), *self.args))
        gradient = _vector(gradient, w, "The gradient")
        norm, slope = np.linalg.norm(gradient), 0 if step is None else np.vdot(gradient, step)
        value = np.asarray(value).item()
        if step is None:  # a function that falls to zero keeps some of its first value's rounding
            self.least_noise = 1e-20 * abs(value)
        noise = max(1e-14 * abs(value), self.least_noise)
        return loop.Point(w, value, gradient, float(norm), noise, slope=float(slope))

    def model(self, point: loop.Point) -> tuple[loop.Point, Model]:
        w = point.w
        matrix = self.hess(w.flatten(), *self.args) if self.hess else None

        def product(v: np.ndarray, unless: float) -> tuple[np.ndarray, float]:
            out = matrix @ v[0] if self.hess else self.hessp(w.flatten(), v.flatten(), *self.args)
            out = _vector(out, v, "The Hessian-vector product")
            return out, float(np.vdot(v, out))

        return point, Model(lambda r: (r.copy(), np.vdot(r, r)), product)

    def learn(self, step: Step) -> None:
        """A user's function has no shortcuts to choose among."""

    def drop_shortcut(self, point: loop.Point, stalled: bool) -> None:
        return None


def _vector(values: Any, like: np.ndarray, what: str) -> np.ndarray:
    vector = np.array(values, float).ravel()
    if vector.size != like.size:
        raise ValueError(f"{what} has {vector.size} entries, but x0 has {like.size}.")
    return vector.reshape(like.shape)


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: tuple = (),
    *,
    jac: Callable[..., Any] | bool | None = None,
    hess: Callable[..., Any] | None = None,
    hessp: Callable[..., Any] | None = None,
    tol: float | None = None,
    maxiter: int = 1000,
    callback: Callable[..., Any] | None = None,
    disp: bool = False,
    bounds: Any = None,
    constraints: Any = (),
) -> OptimizeResult:
    """Minimise `fun(x, *args)` by the trust-region Newton method.

    Call it directly, or pass it as `method=` to `scipy.optimize.minimize`.

    Parameters
    ----------
    jac : function of (x, *args), or True
        The gradient. True means that `fun` returns both.
    hessp, hess : functions of (x, v, *args), and of (x, *args)
        The Hessian times v, or else the matrix.
    tol : float
        It ends when the gradient's norm is at most this (1e-6), or as small as rounding allows.
    callback : function
        As in SciPy. It may raise StopIteration.

    Returns
    -------
    scipy.optimize.OptimizeResult

    Examples
    --------
    >>> from scipy.optimize import rosen, rosen_der, rosen_hess_prod
    >>> minimize(rosen, [0, 0], jac=rosen_der, hessp=rosen_hess_prod).x.round(3)
    array([1., 1.])
    """
    if bounds is not None or constraints:
        raise ValueError("TRON does not support bounds or constraints.")
    if not (jac is True or callable(jac)) or not (callable(hessp) or callable(hess)):
        raise ValueError("TRON needs jac, and hessp or hess, as functions.")
    function = _Function(fun, jac, hess, hessp, args if isinstance(args, tuple) else (args,))
    first = function.evaluate(np.array(x0, float).reshape(1, -1))
    if not math.isfinite(first.value + first.gradient_norm):
        raise ValueError("The function or its gradient is not finite at x0.")
    wants_result = callback and set(inspect.signature(callback).parameters) == {
        "intermediate_result"
    }
    interrupted = False

    def observe(step: loop.Iteration, point: loop.Point) -> None:
        nonlocal interrupted
        if disp:
            print(f"iter {step.iteration:3d}  f {point.value:.10e}  |g| {point.gradient_norm:.3e}")
        try:
            if callback and step.accepted:
                state = OptimizeResult(x=point.w.flatten(), fun=point.value)
                callback(state if wants_result else state.x)
        except StopIteration:
            interrupted = True

    limit = 1e-6 if tol is None else tol
    stopping = loop.Stopping(
        0.0, maxiter, lambda point: interrupted or point.gradient_norm <= limit
    )
    result = loop.minimize(function, first, stopping, Vectors(first.w.shape), observe)
    if interrupted:
        status, message = 99, "The callback raised StopIteration."
    elif result.converged:
        status, message = 0, "Converged."
    elif result.n_iter >= maxiter:
        status, message = 1, "The limit on iterations was reached."
    else:
        status, message = 2, "No step lowers the function. Check its derivatives."
    return OptimizeResult(
        x=result.point.w[0],
        fun=result.point.value,
        jac=result.point.gradient[0],
        success=status == 0,
        status=status,
        message=message,
        nit=result.n_iter,
        nfev=function.n_evaluations,
        njev=function.n_evaluations,
        nhev=result.n_cg_iter,
    )
