"""scikit-learn's callbacks, which it has from 1.9 on: a task for the fit, and one a Newton step."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._tron.loop import Iteration, Point

try:
    from sklearn.callback import CallbackSupportMixin, with_callbacks
except ImportError:
    CallbackSupportMixin = type("CallbackSupportMixin", (), {})

    def with_callbacks(method: Any) -> Any:
        return method


__all__ = ["CallbackSupportMixin", "Tasks", "with_callbacks"]
ATTACHED = "_skl_callbacks", "_metadata_request"  # by the user; a clone has them too


class Tasks:
    """`attributes` gives those of a model with the given coefficients.

    With no `start`, the steps are those of many models, and are not reported.
    """

    def __init__(
        self,
        owner: Any,
        data: dict[str, Any],
        attributes: Callable[[np.ndarray], dict[str, Any]],
        start: np.ndarray | None,
        max_iter: int,
    ) -> None:
        self.arguments, self.attributes = {"estimator": owner, **data}, attributes
        self.n_left = 0 if start is None else max(max_iter, 1) + 1
        self.fit = owner._init_callback_context(max_subtasks=self.n_left)
        self.fit.call_on_fit_task_begin(**self.arguments)
        self.step = None if start is None else self._begun(start)

    def observe(self, _: Iteration, point: Point) -> None:
        self._advance(np.array(point.w))

    def _advance(self, w: np.ndarray) -> None:
        if self.step and self.n_left:  # a search for a start may take steps that are not counted
            self.step.call_on_fit_task_end(**self._at(w))
            self.step = self._begun(w)

    def finish(self, w: np.ndarray) -> None:
        if self.step and not self.step.task_id:  # every fit reports one
            self._advance(w)
        if self.step:  # that was not needed
            self.step.call_on_fit_task_end(estimator=self.arguments["estimator"])
        self.fit.call_on_fit_task_end(**self._at(w))

    def _begun(self, w: np.ndarray) -> Any:
        step, self.n_left = self.fit.subcontext(task_name="newton-iter"), self.n_left - 1
        step.call_on_fit_task_begin(**self._at(w))
        return step

    def _at(self, w: np.ndarray) -> dict[str, Any]:
        return self.arguments | {"reconstruction_attributes": lambda: self.attributes(w)}
