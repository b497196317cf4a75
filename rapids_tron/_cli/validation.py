"""`train -v` and `train -C`. Folds are row weights."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager

import numpy as np

from .._files.streams import progress_bar
from .._model.penalty import Penalty
from .._selection.cross_validation import Path, cross_validate
from .._solver.solution import Solution
from .trainer import Trainer

MAX_C, MAX_REGRESSION_C = 2**10, 2**20
N_EPSILONS = 20
UNCHANGED_TO_STOP = 5


def random_folds(n_rows: int, n_folds: int) -> np.ndarray:
    return np.random.default_rng(0).permutation(n_rows) % n_folds


def held_out_predictions(
    trainer: Trainer, C: float, folds: np.ndarray, starts: dict[int, list[Solution]]
) -> np.ndarray:
    """`starts` holds each fold's last solutions, and is updated."""

    def fit(fold: int, grid: list[Penalty]) -> Path:
        starts[fold] = solutions = trainer.fit(grid[0].C, folds != fold, starts.get(fold))
        w = np.concatenate([one.coefficients for one in solutions])
        return Path(w[None], np.array([sum(one.result.n_iter for one in solutions)]))

    def predict(fold: int, path: np.ndarray) -> np.ndarray:
        return trainer.predict(path[0], np.flatnonzero(folds == fold))

    grids, predictions = [[trainer.problem.penalty._replace(C=C)]], np.empty(len(folds))
    by_fold = cross_validate(folds.max() + 1, lambda _: grids, fit, predict).scores
    predictions[folds.argsort(kind="stable")] = np.concatenate([own for (own,) in by_fold])
    return predictions


def squared_errors(predictions: np.ndarray, truth: np.ndarray) -> tuple[float, float]:
    """The mean squared error and the squared correlation."""
    a, b = predictions - predictions.mean(), truth - truth.mean()
    spreads = float((a @ a) * (b @ b))
    correlation = float(a @ b) ** 2 / spreads if spreads else math.nan
    return float(np.mean((predictions - truth) ** 2)), correlation


def report(trainer: Trainer, C: float, folds: np.ndarray) -> None:
    predictions = held_out_predictions(trainer, C, folds, {})
    if trainer.class_weights is not None:
        print(f"Cross Validation Accuracy = {100 * np.mean(predictions == trainer.targets):g}%")
        return
    error, correlation = squared_errors(predictions, trainer.targets)
    print(f"Cross Validation Mean squared error = {error:g}")
    print(f"Cross Validation Squared correlation coefficient = {correlation:g}")


def _least_useful_C(trainer: Trainer, largest_square: float) -> float:
    """LIBLINEAR's first C: the power of two below which w is too small to matter."""
    y = trainer.targets
    if trainer.class_weights is not None:
        least = 1 / ((1 + trainer.loss.has_active_set) * len(y) * largest_square)
    else:
        loss = np.square(np.maximum(abs(y) - trainer.loss.parameter, 0)).sum()
        least = 0.01 * loss / (8 * abs(y).sum() ** 2 * largest_square) if loss else MAX_REGRESSION_C
    return 2.0 ** math.floor(math.log2(least))


def _best_C(trainer: Trainer, C: float, folds: np.ndarray, quiet: bool) -> tuple[float, float]:
    """Double C until the models stop changing. Returns the least error, and its C."""
    classifies = trainer.class_weights is not None
    limit, results, n_unchanged = max(C, MAX_C if classifies else MAX_REGRESSION_C), [], 0
    starts: dict[int, list[Solution]] = {}
    while limit >= C and n_unchanged < UNCHANGED_TO_STOP:
        predictions = held_out_predictions(trainer, C, folds, starts)
        if classifies:
            error = float(np.mean(predictions != trainer.targets))
            line = f"log2c={math.log2(C):7.2f}\trate={100 * (1 - error):g}"
        else:
            error = squared_errors(predictions, trainer.targets)[0]
            log_p = math.log2(trainer.loss.parameter) if trainer.loss.parameter else -math.inf
            line = f"log2c={math.log2(C):7.2f}\tlog2p={log_p:7.2f}\tMean squared error={error:g}"
        if not quiet:
            print(line, flush=True)
        results.append((error, C))
        solutions = [one for own in starts.values() for one in own]
        has_coefficient = any(s.coefficients[0, :-1].any() for s in solutions)
        is_empty = trainer.settings.l1_ratio and not has_coefficient
        moved = is_empty or any(one.result.n_iter for one in solutions)  # L1 starts at 0
        C, n_unchanged = 2 * C, 0 if moved else n_unchanged + 1
    return min(results)


def search(
    open_trainer: Callable[[float], AbstractContextManager[Trainer]],
    targets: np.ndarray | None,
    first: tuple[float | None, float | None],
    largest_square: float,
    folds: np.ndarray,
    quiet: bool,
) -> None:
    """`targets` is None for classes. `first` holds -c and -p, which bound the search if given."""
    first_C, largest_epsilon = first
    epsilons = [0.0]
    if targets is not None:
        grid = abs(targets).max() * np.arange(N_EPSILONS)[::-1] / N_EPSILONS
        epsilons = [p for p in grid if largest_epsilon is None or p <= largest_epsilon]
    results = []
    for epsilon in progress_bar("Searching", None, quiet, iterable=epsilons):
        with open_trainer(epsilon) as trainer:
            C = first_C or _least_useful_C(trainer, largest_square or 1.0)
            results.append((*_best_C(trainer, C, folds, quiet), epsilon))
    error, C, epsilon = min(results)
    if targets is None:
        print(f"Best C = {C:g}  CV accuracy = {100 * (1 - error):g}%")
    else:
        print(f"Best C = {C:g} Best p = {epsilon:g}  CV MSE = {error:g}")
