"""From a fitted model and one pass over its data to a `Summary`."""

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

MAX_VECTORS = 256  # of one product
FAR = 0.5  # standard errors from the optimum, beyond which the table misleads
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
    "not converged": "The fit did not converge, or the classes are separable, so the errors do not "
    "hold.",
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
    vectors = np.array_split(centring.of_step(units, -1.0), -(-len(units) // MAX_VECTORS))
    products = [datafit.weighted_products(query, weightings, some) for some in vectors]
    return Information(
        *(round(present[0, -1]), weighted[0, -1], float(sums.loss), centring.means[0]),
        centring.of_gradient(sums.gradient),
        centring.of_gradient(np.concatenate(products, axis=1)),
    )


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
        information = partial(_information, weightings_of(loss, meat))
        blocks = w.reshape(known.n_targets, loss.n_outputs, -1)
        found = [
            source.place(spec._replace(target=at)).reduce(information, Query(own))
            for at, own in enumerate(blocks)
        ]
        warn_of_shortage(source.report())
    if not all(np.isfinite(one.matrices).all() and math.isfinite(one.loss) for one in found):
        raise NotFiniteError
    if not found[0].weight:
        raise ValueError("Every sample_weight is zero; at least one must be non-zero.")
    penalties = model._fitted_penalties(known, found[0].weight)
    terms = _Terms.of(known.encoding, model.coef_names_, model.fit_intercept, loss.n_outputs)
    parts = [
        _Estimates.of(*own, loss, terms, request)
        for own in zip(found, blocks, penalties, strict=True)
    ]
    is_own_loss = not (loss.is_likelihood or request.robust)
    topics = {
        "penalty": any(penalty.is_present for penalty in penalties),
        "search": hasattr(model, "cv"),
        "levels": bool(known.encoding.levels),
        "classes": loss.is_coupled,
        "missing": known.encoding.means is not None,
        "class_weight": by_class is not None and not request.robust,
        "own loss": is_own_loss,
        "not identified": not all(part.is_identified.all() for part in parts),
        "not converged": not getattr(model, "fit_report_", {}).get("converged", True),
        "far": any(part.is_far for part in parts),
    }
    if topics["far"]:
        warnings.warn(NOTES["far"], stacklevel=4)
    outputs = known.classes[1:] if loss.is_coupled else np.arange(known.n_targets)  # type: ignore[index]
    notes = [NOTES[topic] for topic, applies in topics.items() if applies]
    return _table(parts, terms, outputs, request, found[0].n_rows, notes)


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
    def of(cls, encoding: Encoding, names: Any, has_intercept: bool, n_outputs: int) -> "_Terms":
        rows, first = np.eye(encoding.width + 1), encoding.width - sum(encoding.level_counts)
        # What takes up the reference levels: the intercept, or else all levels of one column.
        absorbing = slice(-1, None) if has_intercept else None
        for count in encoding.level_counts:
            if absorbing:
                rows[first : first + count, first] -= 1
                rows[absorbing, first] += 1
            absorbing, first = absorbing or slice(first, first + count), first + count
        order = np.arange(-has_intercept, encoding.width)
        classes = np.eye(n_outputs)[1:] - np.eye(1, n_outputs) if n_outputs > 1 else np.ones((1, 1))
        combinations = np.kron(classes, rows[order]).reshape(-1, n_outputs, len(rows))
        return cls(np.append(names, "intercept")[order], combinations)


class _Estimates(NamedTuple):
    coef: np.ndarray
    covariance: np.ndarray
    is_identified: np.ndarray
    df: float
    is_far: bool

    @classmethod
    def of(
        cls,
        found: Information,
        w: np.ndarray,
        penalty: Penalty,
        loss: Loss,
        terms: _Terms,
        request: Request,
    ) -> "_Estimates":
        covariance = Covariance.of(found, w, penalty, terms.combinations)
        matrix, is_identified, n_parameters, step = covariance
        df, coef = math.inf, np.tensordot(terms.combinations, w)
        if loss.is_quadratic and not request.robust:
            df = (found.weight if request.frequency_weights else found.n_rows) - n_parameters
            if df <= 0:
                raise ValueError("summary needs more rows than coefficients to estimate the noise.")
            matrix = matrix * (2 * found.loss / df)  # the squares are 2σ² times -log likelihood
        slack = FAR * np.sqrt(abs(matrix.diagonal())) + 1e-6 * abs(coef).max()
        return cls(coef, matrix, is_identified, df, bool((abs(step) > slack)[is_identified].any()))


def _table(
    parts: list[_Estimates], terms: _Terms, outputs: Any, request: Request, n_rows: int, notes: Any
) -> Summary:
    n_terms, is_reference = len(terms.combinations), ~terms.combinations.any(axis=(1, 2))
    coef = np.concatenate([part.coef for part in parts])
    status = np.full(len(coef), "", object)
    status[~np.concatenate([part.is_identified for part in parts])] = "not identified"
    status[np.tile(is_reference, len(parts))] = "reference"
    covariance = np.full((len(coef), len(coef)), np.nan)
    for at, part in enumerate(parts):
        own = slice(at * n_terms, (at + 1) * n_terms)
        covariance[own, own] = part.covariance
    covariance[status != ""] = covariance[:, status != ""] = np.nan
    df = np.repeat([part.df for part in parts], n_terms)
    errors = np.sqrt(abs(covariance.diagonal()))
    with np.errstate(all="ignore"):
        statistic, quantile = coef / errors, (1 + request.level) / 2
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
