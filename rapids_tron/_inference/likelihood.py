"""How well a generalised linear model fits: its deviance, dispersion and likelihood."""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.special import gammaln, log_wright_bessel, xlogy

from .._model import links
from .._model.datafit import DIAGONAL, DataFit, InMemory, Query
from .._model.deviances import Binomial, NegativeBinomial
from .._model.information import PEARSON
from .._model.loss import Loss
from .._model.rows import Rows, RowSums
from .._placement.targets import host_rows

INTERCEPT_TOLERANCE = 1e-7  # the deviance is then off by about its square


class Goodness(NamedTuple):
    """As in statsmodels."""

    deviance: float
    pearson_chi2: float
    dispersion: float
    log_likelihood: float
    aic: float

    @classmethod
    def of(
        cls,
        datafit: DataFit,
        loss: Loss,
        w: np.ndarray,
        deviance: float,
        n_rows: float,
        n_parameters: float,
        has_dispersion: bool,
        counted: bool,
    ) -> "Goodness":
        """The data fit's D is the expected one. With `counted`, the weights are frequencies."""
        intercept = np.eye(1, w.size, w.size - 1)
        pearson = datafit.weighted_products(Query(w), np.array([(PEARSON, 0, 0)]), intercept)[
            0, 0, -1
        ]
        dispersion = 1.0
        if has_dispersion:
            dispersion = pearson / (n_rows - n_parameters) if n_rows > n_parameters else math.nan
        scale = deviance / n_rows if loss.is_quadratic else dispersion
        with np.errstate(all="ignore"):
            saturated = datafit.reduce(partial(_saturated, loss, scale, counted), Query(None))
            log_likelihood = float(saturated - np.float64(deviance) / (2 * scale))
        aic = 2 * (n_parameters - log_likelihood)
        return cls(deviance, float(pearson), float(dispersion), log_likelihood, float(aic))


@np.errstate(all="ignore")
def _saturated(loss: Loss, scale: float, counted: bool, part: InMemory, _: Query) -> float:
    """The log-likelihood of means that are y itself."""
    rows = host_rows(Rows(part.rows.y, part.rows.sample_weight))
    y, weights = rows.y, rows.sample_weight
    if weights is None:
        return _log_densities(loss, y, 1 / np.float64(scale)).sum()
    y, weights = y[weights > 0], weights[weights > 0]
    if counted:
        return weights @ _log_densities(loss, y, 1 / np.float64(scale))
    return _log_densities(loss, y, weights / scale).sum()


def _log_densities(loss: Loss, y: np.ndarray, precision: Any) -> np.ndarray:
    p = loss.parameter
    if isinstance(loss, Binomial):
        ways = (
            gammaln(precision + 1) - gammaln(precision * y + 1) - gammaln(precision * (1 - y) + 1)
        )
        return ways + precision * (xlogy(y, y) + xlogy(1 - y, 1 - y))
    if isinstance(loss, NegativeBinomial):
        ways = gammaln(y + 1 / p) - gammaln(1 / p) - gammaln(y + 1)
        return precision * (ways + xlogy(y, p * y) - (y + 1 / p) * np.log1p(p * y))
    if p == 1:
        return precision * (xlogy(y, y) - y - gammaln(y + 1))
    if p in (0, 3):
        return np.log(precision / (2 * np.pi * y**p)) / 2
    if p == 2:
        return xlogy(precision, precision) - precision - gammaln(precision) - np.log(y)
    if not 1 < p < 2:  # there is no closed form
        return np.full(len(y), np.nan)
    # A Poisson sum of gamma variables (Dunn and Smyth 2005). At a mean of 0, y is surely 0.
    precision, y, shape = np.broadcast_to(precision, y.shape)[y > 0], y[y > 0], (2 - p) / (p - 1)
    series = log_wright_bessel(shape, 0, (y * precision / (p - 1)) ** shape * precision / (2 - p))
    return precision * y ** (2 - p) / ((1 - p) * (2 - p)) - np.log(y) + series


def null_deviance(datafit: DataFit, loss: Loss, sums: RowSums, width: int) -> float:
    """That of the best model with only an intercept, and any offset."""
    mean, w = sums.y / sums.weight, np.zeros((1, width))
    if mean in (loss.domain.low, loss.domain.high):
        return 0.0
    if not sums.offset_squares:
        w[0, -1] = links.score_at(loss.link, mean)
        return float(datafit.evaluate(Query(w)).loss)

    def evaluated(intercept: float) -> tuple[float, float]:
        """The deviance, and Newton's step."""
        found = datafit.evaluate(Query(w + intercept * np.eye(1, width, width - 1), DIAGONAL))
        return float(found.loss), -found.gradient[0, -1] / found.curvature[0, -1]

    intercept = loss.initial_intercept(sums)
    deviance, step = evaluated(intercept)
    while abs(step) > INTERCEPT_TOLERANCE * (1 + abs(intercept)):
        trial, next_step = evaluated(intercept + step)
        if trial < deviance:
            intercept, deviance, step = intercept + step, trial, next_step
        else:
            step /= 2
    return deviance
