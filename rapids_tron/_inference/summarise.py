"""From a fitted model and its data to a `Summary`."""

import math
import warnings
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from .._data.encoding import Encoding
from .._model.datafit import DataFit, NotFiniteError, Query, Size
from .._model.information import COUNTED_MEAT, MEAT, PRESENCE, WEIGHT, Information
from .._model.loss import Loss
from .._model.penalty import Penalty
from .._placement.fallback import warn_of_shortage
from .._placement.sources import DataStats, FitSpec, Source
from .._runtime.threads import open_threads
from .._solver.linalg.centring import Centring, means_of
from .covariance import MAX_COEFFICIENTS, Covariance, weightings_of
from .summary import Summary
from .whitening import Whitened

MAX_VECTORS = 256  # of one product
FAR = 0.5  # standard errors from the optimum, beyond which the table misleads
SCORE_ROUNDING = 3e-15  # of a score, over the size of its terms
NOTES = {
    "penalty": "The penalty pulls the coefficients towards 0, and the errors do not include that "
    "bias: the classical ones are a posterior's, with the penalty as the prior. For tests of the "
    "usual kind, fit with no penalty.",
    "search": "The errors take the penalty that cross-validation chose as given.",
    "levels": "A level's coefficient is its difference from its column's reference level.",
    "classes": "A class's coefficients are its differences from those of the first class.",
    "missing": "The errors take the imputed means as known.",
    "class_weight": "Class weights count as information here. Prefer robust=True.",
    "own loss": "Classical errors take the loss for a negative log-likelihood. If it is none, "
    "use robust=True.",
    "not identified": "The data cannot tell the terms that are not identified from a combination "
    "of others, so their values are arbitrary.",
    "separated": "Some rows are separable, so the terms that are separated have no finite "
    "estimate. The others are those of the limit, in which these rows count for nothing.",
    "exact": "The fit is exact: it leaves no noise, so there is nothing to test against.",
    "not converged": "The fit did not converge, so the errors do not hold.",
    "far": "The coefficients are not the optimum for these rows and weights, so the errors do not "
    "hold. Pass the data that the model was fitted to, or fit with a smaller tol.",
}


class Request(NamedTuple):
    robust: bool
    level: float
    frequency_weights: bool


def _information(weightings: np.ndarray, datafit: DataFit, query: Query) -> Information:
    sums, units = datafit.evaluate(query), np.eye(query.coefficients.shape[1])
    counting = np.array([(WEIGHT, 0, 0), (PRESENCE, 0, 0)])
    weighted, present = datafit.weighted_products(query, counting, units[-1:])
    centring = Centring(means_of(weighted))
    products = _products(weightings, centring.of_step(units, -1.0), datafit, query)
    return Information(
        *(round(present[0, -1]), weighted[0, -1], float(sums.loss), centring.means[0]),
        centring.of_gradient(sums.gradient),
        centring.of_gradient(products),
    )


def _products(weightings: np.ndarray, vectors: np.ndarray, datafit: DataFit, query: Query) -> Any:
    blocks = np.array_split(vectors, -(-len(vectors) // MAX_VECTORS))
    return np.hstack([datafit.weighted_products(query, weightings, some) for some in blocks])


def _measured(
    datafit: DataFit, w: np.ndarray, weightings: np.ndarray, penalty_of: Callable[[float], Penalty]
) -> "_Measured":
    found = datafit.reduce(partial(_information, weightings), query := Query(w))
    if not (np.isfinite(found.matrices).all() and math.isfinite(found.loss)):
        raise NotFiniteError
    if not found.weight:
        raise ValueError("Every sample_weight is zero; at least one must be non-zero.")
    penalty = penalty_of(found.weight)
    ridges = penalty.per_coefficient(1, w.shape[1] - 1).ridge / penalty.C

    def products(own: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        return datafit.reduce(partial(_products, own, vectors), query)

    whitened = Whitened.of(found, weightings, products, ridges, penalty.intercept is not None)
    return _Measured(w, found, whitened, ridges)


class _Measured(NamedTuple):
    """Of one target."""

    w: np.ndarray
    information: Information
    whitened: Whitened
    ridges: np.ndarray


def summarise(
    model: Any, data: tuple, request: Request, open_source: Callable[..., Source]
) -> Summary:
    w, known = model._coefficients(), _known_stats(model)
    _check(model, w, known, request)
    meat = (COUNTED_MEAT if request.frequency_weights else MEAT) if request.robust else None
    reading = model._with_targets(known.encoding.reading)
    with (
        open_threads(model.n_jobs) as threads,
        closing(open_source(*data, threads, model._resources(), reading)) as source,
    ):
        if getattr(model, "class_weight", None) == "balanced":
            known = replace(known, totals=source.stats(wants_totals=True).totals)
        loss, by_class = model._loss(known)
        spec = FitSpec(loss, model._resources(), known.classes, by_class, known)
        separating = model._training.get("separating")
        weightings, measured = weightings_of(loss, meat, separating is not None), []
        for at, own in enumerate(w.reshape(known.n_targets, loss.n_outputs, -1)):
            datafit = source.place(spec._replace(target=at))
            penalty_of = partial(_penalty_of, model, known, at)
            measured.append(_measured(datafit, own, weightings, penalty_of))
        warn_of_shortage(source.report())
    found = measured[0].information
    # A reference level needs rows with a weight, and is better if those are not separated.
    merits = 2 * (found.means > 0) - np.isin(range(len(found.means)), separating or ())
    terms = _Terms.of(
        known.encoding, model.coef_names_, model.fit_intercept, loss.n_outputs, merits
    )
    parts = [_Estimates.of(own, loss, terms, request, separating is not None) for own in measured]
    is_own_loss = not (loss.is_likelihood or request.robust)
    topics = {
        "penalty": any(own.ridges.any() for own in measured),
        "search": hasattr(model, "cv"),
        "levels": bool(known.encoding.levels),
        "classes": loss.is_coupled,
        "missing": known.encoding.means is not None,
        "class_weight": by_class is not None and not request.robust,
        "own loss": is_own_loss,
        "not identified": any("not identified" in part.status for part in parts),
        "separated": separating is not None,
        "exact": any(part.is_exact for part in parts),
        "not converged": not getattr(model, "fit_report_", {}).get("converged", True),
        "far": any(part.is_far for part in parts),
    }
    if topics["far"]:
        warnings.warn(NOTES["far"], stacklevel=4)
    outputs = known.classes[1:] if loss.is_coupled else np.arange(known.n_targets)  # type: ignore[index]
    notes = [NOTES[topic] for topic, applies in topics.items() if applies]
    return _table(parts, terms, outputs, request, found.n_rows, notes)


def _penalty_of(model: Any, known: DataStats, target: int, weight: float) -> Penalty:
    return model._fitted_penalties(known, weight)[target]


def _known_stats(model: Any) -> DataStats:
    """What the fit found, so that no pass is spent on finding it again."""
    encoding, names = model._encoding(), getattr(model, "feature_names_in_", None)
    classes = np.asarray(model.classes_) if model._classifies else None
    return DataStats(
        Size(model._training["n_rows"], encoding.width, 0, False),
        np.dtype(float),
        "numpy",
        None if names is None else list(names),
        classes,
        np.ones(1 if classes is None else len(classes)),
        encoding,
        1 if model._classifies else len(model._coefficients()),
    )


def _check(model: Any, w: np.ndarray, known: DataStats, request: Request) -> None:
    if not 0 < request.level < 1:
        raise ValueError(f"level must lie between 0 and 1, not {request.level!r}.")
    loss, penalty = model._loss(known)[0], model._fitted_penalties(known, 1.0)[0]
    n_coefficients = w.size // known.n_targets
    for applies, what in (
        (loss.has_active_set and not loss.is_quadratic, "an SVM, whose loss is no likelihood"),
        (model._is_one_vs_rest(), "LIBLINEAR's one-vs-rest model"),
        (penalty.is_present and penalty.l1_ratio, "an L1 penalty, which also selects the columns"),
        (penalty.bounds, "bounds or positive=True, at which estimates are not normal"),
        (n_coefficients > MAX_COEFFICIENTS, f"more than {MAX_COEFFICIENTS:,} coefficients"),
    ):
        if applies:
            raise ValueError(f"summary gives no standard errors for {what}.")


class _Terms(NamedTuple):
    """The table's rows, as combinations of the coefficients that data can identify."""

    names: np.ndarray
    combinations: np.ndarray  # (terms, outputs, columns + 1); all zero for a reference level

    @classmethod
    def of(
        cls, encoding: Encoding, names: Any, has_intercept: bool, n_outputs: int, merits: np.ndarray
    ) -> "_Terms":
        """A column's reference is the first of its levels with the highest merit."""
        rows, first = np.eye(encoding.width + 1), encoding.width - sum(encoding.level_counts)
        # What takes up the reference levels: the intercept, or else all levels of one column.
        absorbing = slice(-1, None) if has_intercept else None
        for count in encoding.level_counts:
            if absorbing:
                reference = first + merits[first : first + count].argmax()
                rows[first : first + count, reference] -= 1
                rows[absorbing, reference] += 1
            absorbing, first = absorbing or slice(first, first + count), first + count
        order = np.arange(-has_intercept, encoding.width)
        classes = np.eye(n_outputs)[1:] - np.eye(1, n_outputs) if n_outputs > 1 else np.ones((1, 1))
        combinations = np.kron(classes, rows[order]).reshape(-1, n_outputs, len(rows))
        return cls(np.append(names, "intercept")[order], combinations)


class _Estimates(NamedTuple):
    coef: np.ndarray
    covariance: np.ndarray
    status: np.ndarray
    df: float
    is_far: bool
    is_exact: bool

    @classmethod
    def of(
        cls, measured: _Measured, loss: Loss, terms: _Terms, request: Request, is_separated: bool
    ) -> "_Estimates":
        w, found, whitened, ridges = measured
        covariance = Covariance.of(whitened, w, ridges, terms.combinations, is_separated)
        matrix, status, n_parameters, step, gain = covariance
        df, coef = math.inf, np.tensordot(terms.combinations, w)
        if loss.is_quadratic and not request.robust:
            df = (found.weight if request.frequency_weights else found.n_rows) - n_parameters
            if df <= 0:
                raise ValueError("summary needs more rows than coefficients to estimate the noise.")
            matrix = matrix * (2 * found.loss / df)  # the squares are 2σ² times -log likelihood
        moments = found.about(0 * found.means).matrices[0].diagonal()
        rounding = SCORE_ROUNDING**2 * np.sum(moments * w**2) + 1e-6 * found.loss
        is_exact = loss.is_quadratic and found.loss - gain <= rounding
        slack = FAR * np.sqrt(abs(matrix.diagonal())) + 1e-6 * abs(coef).max()
        is_far = bool((abs(step) > slack)[status == ""].any())
        return cls(coef, matrix * (not is_exact), status, df, is_far, is_exact)


def _table(
    parts: list[_Estimates], terms: _Terms, outputs: Any, request: Request, n_rows: int, notes: Any
) -> Summary:
    n_terms, is_reference = len(terms.combinations), ~terms.combinations.any(axis=(1, 2))
    coef = np.concatenate([part.coef for part in parts])
    status = np.concatenate([part.status for part in parts])
    status[np.tile(is_reference, len(parts))] = "reference"
    covariance = np.full((len(coef), len(coef)), np.nan)
    for at, part in enumerate(parts):
        own = slice(at * n_terms, (at + 1) * n_terms)
        covariance[own, own] = part.covariance
    covariance[status != ""] = covariance[:, status != ""] = np.nan
    df = np.repeat([part.df for part in parts], n_terms)
    errors = np.sqrt(abs(covariance.diagonal()))
    with np.errstate(all="ignore"):
        statistic, quantile = np.where(errors > 0, coef / errors, np.nan), (1 + request.level) / 2
    if math.isfinite(df[0]):
        tails, reach = special.stdtr(df, -abs(statistic)), special.stdtrit(df, quantile) * errors
    else:
        tails, reach = special.ndtr(-abs(statistic)), special.ndtri(quantile) * errors
    return Summary(
        np.tile(terms.names, len(outputs)),
        np.repeat(outputs, len(terms.names)) if len(outputs) > 1 else None,
        *(coef, errors, statistic, 2 * tails, coef - reach, coef + reach, status, covariance),
        float(df.min()),
        request.level,
        n_rows,
        request.robust,
        notes,
    )
