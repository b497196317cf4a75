"""Generalised linear models, with the objective of glum and of scikit-learn."""

import math
from typing import Any, ClassVar

from .._data.frames import Reading
from .._data.inputs import is_stored
from .._inference.likelihood import null_deviance
from .._model import links
from .._model.datafit import NotFiniteError, Query
from .._model.deviances import Binomial, deviance_of
from .._model.loss import Loss
from .._model.rows import Rows
from .._placement.sources import DataStats
from .._placement.training import Training
from .._solver.problem import Problem
from .._solver.solution import Solution, Start
from .base import public
from .least_squares import AlphaRegressor
from .parameters import FRACTION, NOT_NEGATIVE, REAL, Rule, one_of, or_none, with_parameters
from .regressors import OffsetRegressor


class GeneralizedLinearModel(OffsetRegressor, AlphaRegressor):
    _averages = True
    family: str
    link: str

    def _deviance(self) -> Loss:
        return deviance_of(self.family, self.link)

    def _has_dispersion(self) -> bool:
        """Whether the family leaves it to be estimated. If not, it is 1."""
        return not self.family.startswith(("poisson", "binomial", "negative.binomial"))

    def _link(self) -> int:
        return self._deviance().link

    def _peer(self) -> tuple[str, dict[str, Any]]:
        loss, alpha = self._deviance(), self._chosen("alpha", getattr(self, "alpha", 0)) or 0
        if loss.link > links.LOG:
            raise ValueError("scikit-learn has no regressor with the binomial family's links.")
        power = 1 if self.family.startswith("negative") else loss.parameter
        return "TweedieRegressor", {"alpha": alpha, "power": power, "link": links.NAMES[loss.link]}

    def _with_targets(self, reading: Reading) -> Reading:
        loss = self._deviance()
        return (
            super()
            ._with_targets(reading)
            ._replace(
                domain=loss.domain,
                takes_words=isinstance(loss, Binomial),
                has_exposure=loss.link in links.OF_EXPOSURES,
            )
        )

    def _loss(self, stats: DataStats) -> tuple[Loss, None]:
        loss, sums = self._deviance(), stats.sums
        if (
            sums
            and self.fit_intercept
            and not loss.domain.low < sums.y / sums.weight < loss.domain.high
        ):
            raise ValueError(
                f"y is {sums.y / sums.weight:g} in every row with a weight, which is at the end of "
                "the family's range, so the intercept has no optimum."
            )
        return loss, None

    def _minimise(
        self, training: Training, problem: Problem, start: Start | None, tol: float | None = None
    ) -> Solution:
        try:
            return super()._minimise(training, problem, start, tol)
        except NotFiniteError:
            if problem.loss.needs_positive_scores and not self.fit_intercept:
                raise ValueError(
                    "With the identity link, this family needs an intercept or a positive offset, "
                    "so that the fit can start with every mean above 0."
                ) from None
            raise

    def linear_predictor(self, X: Any, *, offset: Any = None) -> Any:
        """The score x·w + b + offset, which is the link of the mean."""
        return self._predict(X, offset=offset)

    def score(self, X: Any, y: Any, sample_weight: Any = None, *, offset: Any = None) -> float:
        """D², the share of the deviance that X explains, beyond the intercept and any offset."""
        model = self._model()
        if not is_stored(X, y) and not hasattr(X, "dask"):
            model.columns.check_names(X)
        with self._placed(X, Rows(y, sample_weight, offset)) as datafit:
            sums = datafit.reduce(lambda part, _: part.row_sums(), Query(None))
            if not sums.weight:
                raise ValueError("Every sample_weight is zero; at least one must be non-zero.")
            deviance = float(datafit.evaluate(Query(w := model.linear.joined())).loss)
            baseline = null_deviance(datafit, self._deviance(), sums, w.shape[1])
        # As scikit-learn's R², that of a constant y is 1 if it is met, and else 0.
        return 1 - deviance / baseline if baseline else float(not deviance)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        try:
            tags.target_tags.positive_only = self._deviance().domain.low > -math.inf
        except ValueError:  # which `fit` will raise
            return tags
        return tags


@public
class GeneralizedLinearRegressor(GeneralizedLinearModel):
    """Minimises half the mean deviance + alpha (l1_ratio ‖w‖₁ + (1 - l1_ratio) ½‖w‖²), as glum's.

    `fit`, `predict`, `score` and `summary` take an `offset`, such as the log of an exposure.

    Parameters
    ----------
    family : str
        "normal", "binomial", "poisson", "gamma", "inverse.gaussian", "tweedie (1.5)" with any
        power, or "negative.binomial (0.5)" with any θ in the variance μ + θμ². The binomial's y is
        a share of successes, whose weights are the counts of trials; or two words, of which the
        later in sorted order is the success.
    link : "auto", "log", "identity", "logit", "probit" or "cloglog"
        The last three are the binomial's. "auto" is the logit for that, the identity for the
        normal family, and else the log.
    alpha, l1_ratio : float

    The others are as in `ElasticNet`.

    Examples
    --------
    >>> import numpy as np
    >>> claims, years = [2, 3, 8, 12], np.array([1, 1.5, 1, 1.5])
    >>> model = GeneralizedLinearRegressor(family="poisson")
    >>> model.fit([[0], [0], [1], [1]], claims, offset=np.log(years))
    GeneralizedLinearRegressor(family='poisson')
    >>> model.predict([[0], [1]], offset=0).round(3)
    array([2., 8.])
    """

    _rules: ClassVar[dict[str, Rule]] = {"alpha": or_none(NOT_NEGATIVE), "l1_ratio": FRACTION}
    family: str = "normal"
    link: str = "auto"
    alpha: float | None = 0
    l1_ratio: float = 0
    tol: float = 1e-5
    warm_start: bool = False
    penalty_factors: Any = None
    standardization: bool = False


@with_parameters
class RidgeFamily(GeneralizedLinearModel):
    """What scikit-learn's three share."""

    _rules: ClassVar[dict[str, Rule]] = {
        "alpha": NOT_NEGATIVE,
        "solver": one_of("tron", "lbfgs", "newton-cholesky", "newton-cg"),
        "power": REAL,
    }
    alpha: float = 1.0
    solver: str = "lbfgs"
    max_iter: int = 100
    warm_start: bool = False
    penalty_factors: Any = None
    standardization: bool = False


@public
class PoissonRegressor(RidgeFamily):
    """Minimises half the mean Poisson deviance + alpha ½‖w‖², with the log link.

    The parameters are scikit-learn's, and the rest is as in `GeneralizedLinearRegressor`.

    Examples
    --------
    >>> PoissonRegressor(alpha=0).fit([[0], [1], [2]], [1, 2, 4]).predict([[3]]).round(3)
    array([8.])
    """

    family, link = "poisson", "log"

    def _peer(self) -> tuple[str, dict[str, Any]]:
        return "PoissonRegressor", {"alpha": self.alpha}


@public
class GammaRegressor(RidgeFamily):
    """Minimises half the mean gamma deviance + alpha ½‖w‖², with the log link.

    The parameters are scikit-learn's, and the rest is as in `GeneralizedLinearRegressor`.

    Examples
    --------
    >>> GammaRegressor(alpha=0).fit([[0], [1], [2]], [1, 2, 4]).predict([[3]]).round(3)
    array([8.])
    """

    family, link = "gamma", "log"

    def _peer(self) -> tuple[str, dict[str, Any]]:
        return "GammaRegressor", {"alpha": self.alpha}


@public
class TweedieRegressor(RidgeFamily):
    """Minimises half the mean Tweedie deviance + alpha ½‖w‖². The variance is μ to the `power`.

    The parameters are scikit-learn's, and the rest is as in `GeneralizedLinearRegressor`.

    Examples
    --------
    >>> model = TweedieRegressor(power=1.5, alpha=0).fit([[0], [1], [2]], [1, 2, 4])
    >>> model.predict([[3]]).round(3)
    array([8.])
    """

    power: float = 0.0
    link: str = "auto"
    family = property(lambda self: f"tweedie ({self.power})")
