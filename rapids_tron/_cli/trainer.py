"""LIBLINEAR's problems and stopping rule: one-vs-rest, a penalised bias, a gradient test."""

import math
import warnings
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._data.reviews import review_classes
from .._data.targets import check_classes
from .._model.datafit import Query
from .._model.penalty import Penalty
from .._model.rows import Rows
from .._placement.training import Training
from .._solver.formulas import weighted_squares
from .._solver.solution import Solution
from .._solver.solve import solve, solver_vectors
from .._tron.loop import Iteration, Point, Stopping
from .._tron.vectors import Vector

MAX_ITER = 1000
# The gradient test is relative to the first gradient, which one huge column makes easy to pass.
# So the estimated gap must also be within this much of -e.
GAP_PER_TOLERANCE = 0.1


class Settings(NamedTuple):
    tolerance: float
    tol_share: float | None  # of the tolerance, as our `tol`; None for LIBLINEAR's gradient test
    l1_ratio: float
    bias: float
    free_bias: bool
    logs: bool


def label_order(classes: np.ndarray, codes: np.ndarray) -> list[int]:
    """The classes by first appearance, except that -1 and +1 become +1 and -1."""
    check_classes(classes, None)
    review_classes(len(classes), len(codes))
    first_rows = np.full(len(classes), len(codes))
    np.minimum.at(first_rows, codes, np.arange(len(codes)))
    return [1, 0] if classes.tolist() == [-1, 1] else first_rows.argsort().tolist()


def class_weights_of(pairs: list[list[str]], labels: list[Any]) -> np.ndarray:
    weights = np.ones(len(labels))
    for name, text in pairs:
        name = name.strip()
        try:
            label, weight = name if isinstance(labels[0], str) else float(name), float(text)
        except ValueError:
            raise ValueError(f"-w{name} {text} is not a label and a weight") from None
        if not 0 <= weight < math.inf:
            raise ValueError(f"the weight in -w{name} {text} must be a number, 0 or more")
        if label in labels:
            weights[labels.index(label)] *= weight
        else:
            warnings.warn(f"class label {name} specified in weight is not found", stacklevel=1)
    return weights


def log_iteration(step: Iteration, point: Point) -> None:
    if step.on_boundary:
        print("cg reaches trust region boundary")
    print(
        f"iter {step.iteration:2d} act {step.actual:5.3e} pre {step.predicted:5.3e} "
        f"delta {step.radius:5.3e} f {step.objective:5.3e} |g| {step.gradient_norm:5.3e} "
        f"CG {step.n_cg_iter:3d}",
        flush=True,
    )


class Trainer:
    """`targets` are places in LIBLINEAR's order of labels, or the values for regression."""

    def __init__(
        self, training: Training, targets: np.ndarray, class_weights: Any, settings: Settings
    ) -> None:
        self.targets, self.class_weights, self.settings = targets, class_weights, settings
        self.threads = training.threads
        self.loss, self.names = training.spec.loss, training.in_memory().X.columns
        intercept = None if settings.bias <= 0 else 0.0 if settings.free_bias else settings.bias**-2
        self.problem = training.problem(Penalty(1.0, intercept, settings.l1_ratio))
        n_classes = 0 if class_weights is None else len(class_weights)
        self.n_outputs = n_classes if n_classes > 2 else 1

    def fit(
        self, C: float, used: np.ndarray | None = None, starts: list[Solution] | None = None
    ) -> list[Solution]:
        """One solution for each output, on the rows that `used` marks."""
        return [
            self._fit_one(k, C, used, starts[k] if starts else None) for k in range(self.n_outputs)
        ]

    def predict(self, coefficients: np.ndarray, rows: np.ndarray) -> np.ndarray:
        datafit = self.problem.local
        assert datafit is not None
        scores = np.array([datafit.scores(w[None])[0, rows] for w in coefficients])
        return scores[0] if self.class_weights is None else label_places(scores)

    def _fit_one(
        self, k: int, C: float, used: np.ndarray | None, start: Solution | None
    ) -> Solution:
        tolerance, tol_share, _, bias, _, logs = self.settings
        targets, weights = self.targets, None if used is None else used.astype(float)
        if self.class_weights is not None:
            is_positive = targets == k
            targets, positive = is_positive.view(np.uint8), self.class_weights[k]
            negative = self.class_weights[1] if self.n_outputs == 1 else 1.0
            if positive != 1 or negative != 1:
                weights = np.where(is_positive, positive, negative) * (
                    1 if weights is None else weights
                )
            counted = is_positive if used is None else is_positive[used]
            n_positive = int(np.count_nonzero(counted))
            share = max(min(n_positive, len(counted) - n_positive), 1) / len(counted)
        else:
            share = 1.0
        problem = self.problem.with_rows(Rows(targets, weights))
        problem = replace(problem, penalty=problem.penalty._replace(C=C))
        ops = solver_vectors(problem, self.threads)

        def norm(gradient: Vector) -> float:
            """In LIBLINEAR's coordinates, where the bias's weight is b / B."""
            squares = ops.apply(weighted_squares, (gradient,), (1.0, max(bias, 0.0) ** 2))
            return math.sqrt(float(squares))

        if tol_share:
            stopping = Stopping(tol_share * tolerance, MAX_ITER)
        else:
            limit = (
                tolerance * share * C * norm(problem.datafit.evaluate(Query(ops.zeros())).gradient)
            )
            tol = math.sqrt(GAP_PER_TOLERANCE * tolerance)
            stopping = Stopping(tol, MAX_ITER, lambda point: norm(point.gradient) <= limit)
        solution = solve(
            problem,
            stopping,
            self.threads,
            start and start.as_start(),
            log_iteration if logs else None,
        )
        if solution.status.reason:
            advice = f"it took {solution.result.n_iter} steps. Try a larger -e"
            warnings.warn(solution.status.describe(self.names, advice), stacklevel=1)
        return solution


def label_places(scores: np.ndarray) -> np.ndarray:
    """From (outputs, rows) scores. A lone score of exactly 0 means the second label."""
    return (scores[0] <= 0).astype(int) if len(scores) == 1 else scores.argmax(axis=0)
