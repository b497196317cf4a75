"""The lasso and the elastic net, with alpha chosen along a path."""

import numbers
from dataclasses import field
from typing import Any, ClassVar

import numpy as np

from ..._model.penalty import Penalty
from ..._placement.training import Training
from ..._selection.cross_validation import cross_validate
from ..._solver.solution import Solution
from ..base import public
from ..least_squares import LeastSquares
from ..parameters import FRACTIONS, Rule
from .base import AlphaSearch


class ElasticNetSearch(AlphaSearch):
    """Chooses alpha and `l1_ratio` by the mean loss of the held-out rows."""

    alphas: Any
    eps: float
    l1_ratio: Any

    def _set_errors(self, errors: np.ndarray) -> None:
        raise NotImplementedError

    def _l1_ratio(self) -> float:
        return 1.0  # until the search has chosen

    def _grid(self, gradient: np.ndarray, penalty: Penalty, weight: float) -> np.ndarray:
        if not isinstance(self.alphas, numbers.Integral):
            return np.sort(np.array(self.alphas, float))[::-1]
        if not penalty.l1_ratio:
            raise ValueError(
                "Automatic alpha grid generation is not supported for l1_ratio=0. Give `alphas`."
            )
        own_penalty = penalty._replace(C=1.0).per_coefficient(1, len(gradient) - 1)
        violations = np.where(
            gradient > 0, gradient * (own_penalty.lower < 0), -gradient * (own_penalty.upper > 0)
        )
        largest = (
            violations[own_penalty.lasso > 0] / own_penalty.lasso[own_penalty.lasso > 0]
        ).max(initial=0) / (2 * weight)
        if largest <= (tiny := np.finfo(float).resolution):
            return np.full(int(self.alphas), tiny)
        return np.geomspace(largest, largest * self.eps, int(self.alphas))

    def _solve(self, training: Training, penalty: Penalty, params: Any = None) -> Solution:
        training = training.with_host_vectors()
        fits = self._fits(training, penalty, self._folds(training, penalty, params, True)[0])
        weight = training.stats.weight
        kinds = [penalty._replace(l1_ratio=float(ratio)) for ratio in np.ravel(self.l1_ratio)]
        gradient = fits.gradient()
        grids = np.array([self._grid(gradient, kind, weight) for kind in kinds])

        def penalties(fold: int) -> list[list[Penalty]]:
            own, pairs = fits.training_weight(fold), zip(kinds, grids, strict=True)
            return [[self._at_alpha(kind, alpha, own) for alpha in grid] for kind, grid in pairs]

        found = cross_validate(len(fits.folds), penalties, fits.path, fits.mean_losses)
        errors = np.moveaxis(np.array(found.scores), 0, -1)
        at, step = np.unravel_index(errors.mean(axis=2).argmin(), grids.shape)
        best = self._at_alpha(kinds[at], float(grids[at, step]), weight)
        solution = self._each_target(training, [best], [fits.start(best, found.mean[at, step])])

        self.alpha_ = float(grids[at, step])
        self._set_errors(errors.squeeze())
        is_one_grid = len(grids) == 1 or not isinstance(self.alphas, numbers.Integral)
        self.alphas_ = grids[0] if is_one_grid else grids
        if "l1_ratio" in vars(self):
            self.l1_ratio_ = best.l1_ratio
        self._set_path(grids[at], -errors[at].T, found.mean[at, :, 0, :-1])
        return solution._replace(n_passes=solution.n_passes + fits.counter.n_passes)


@public
class ElasticNetCV(ElasticNetSearch, LeastSquares):
    """`ElasticNet` with alpha and `l1_ratio` chosen by the held-out squared error.

    On few columns one pass serves every fold and every alpha.

    Parameters
    ----------
    l1_ratio : float or list of float
    alphas : int or list of float
        The values, or how many to spread from the least that leaves no coefficient down to `eps`
        times that.
    cv : int, splitter, list of (train, test) or None
        As in scikit-learn; by default five folds of adjacent rows.

    The others are as in `ElasticNet`.

    Attributes
    ----------
    alpha_, l1_ratio_ : float
    alphas_ : shape (n_alphas,), or (n_l1_ratios, n_alphas)
    mse_path_ : shape (n_alphas, n_folds), or (n_l1_ratios, n_alphas, n_folds)

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> ElasticNetCV(l1_ratio=[0.1, 1.0]).fit(*load_diabetes(return_X_y=True)).l1_ratio_
    1.0
    """

    _averages, _has_many_targets, _peer_class = True, False, "ElasticNet"
    _rules: ClassVar[dict[str, Rule]] = {"l1_ratio": FRACTIONS}
    l1_ratio: Any = 0.5
    eps: float = 1e-3
    alphas: Any = 100
    cv: Any = None
    penalty_factors: Any = None
    precompute: Any = "auto"
    copy_X: bool = True
    selection: str = "cyclic"
    random_state: Any = None

    def _set_errors(self, errors: np.ndarray) -> None:
        self.mse_path_ = errors


@public
class LassoCV(ElasticNetCV):
    """`Lasso` with alpha chosen by cross-validation: `ElasticNetCV` with `l1_ratio=1`.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> round(LassoCV().fit(*load_diabetes(return_X_y=True)).alpha_, 4)
    0.0038
    """

    _peer_class = "Lasso"
    l1_ratio: float = field(default=1.0, init=False)
