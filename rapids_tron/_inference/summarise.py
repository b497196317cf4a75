"""From a fitted model and its data to a `Summary`."""

import math
import warnings
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from .._model import links
from .._model.datafit import DataFit
from .._model.loss import Loss
from .._model.rows import Rows
from .._placement.fallback import warn_of_shortage
from .._placement.sources import FitSpec
from .estimates import Estimates
from .notes import NOTES, level_notes
from .request import Request
from .summary import Summary


def summarise(model: Any, X: Any, rows: Rows, request: Request) -> Summary:
    known = model._known_stats()
    loss, w = model._loss(known)[0], model._coefficients()
    request.check(model, loss, model._fitted_penalties(known, 1.0)[0], w[: loss.n_outputs])
    with model._opened_again(X, rows) as source:
        if getattr(model, "class_weight", None) == "balanced":
            known = replace(known, totals=source.stats(wants_totals=True).totals)
        loss, by_class = model._loss(known)
        spec = FitSpec(loss, model._resources(), known.classes, by_class, known)

        def place(target: int, own: Loss) -> DataFit:
            return source.place(spec._replace(target=target, loss=own))

        parts = [
            Estimates(model, known, at, loss, partial(place, at), request)
            for at in range(known.n_targets)
        ]
        warn_of_shortage(source.report())
    first = parts[0]
    topics = {
        "penalty": any(part.ridges.any() for part in parts),
        "search": hasattr(model, "cv"),
        "levels": "reference" in first.status
        or (bool(known.encoding.levels) and request.columns is None),
        "classes": loss.is_coupled,
        "missing": known.encoding.imputes,
        "class_weight": by_class is not None and not request.sandwich,
        "own loss": not (loss.is_likelihood or request.sandwich),
        "overdispersed": first.is_overdispersed and not request.sandwich,
        "not identified": any("not identified" in part.status for part in parts),
        "separated": first.separating is not None,
        "exact": any(part.is_exact for part in parts),
        "repaired": any(part.is_repaired for part in parts),
        "not converged": not getattr(model, "fit_report_", {}).get("converged", True),
        "far": any(part.is_far for part in parts),
    }
    if topics["far"]:
        warnings.warn(NOTES["far"], stacklevel=3)
    notes = [NOTES[topic] for topic, applies in topics.items() if applies]
    notes += level_notes(model, first.found.counts, first.groups) if first.has_free_levels else []
    outputs = known.classes[1:] if loss.is_coupled else np.arange(known.n_targets)
    summary = _table(parts, outputs, request, notes)
    if request.at is not None:
        link = links.LOGIT if model._classifies else model._link()
        reach = _quantile(first.df, request.level) * first.score_errors
        ends = (links.means_at(link, first.scores + side * reach) for side in (0, -1, 1))
        summary.mean, summary.mean_lower, summary.mean_upper = ends
    return summary


def _quantile(df: Any, level: float) -> Any:
    share = (1 + level) / 2
    return special.stdtrit(df, share) if np.isfinite(df).all() else special.ndtri(share)


def _table(parts: list[Estimates], outputs: Any, request: Request, notes: list[str]) -> Summary:
    first, n_terms = parts[0], len(parts[0].coef)
    coef = np.concatenate([part.coef for part in parts])
    status = np.concatenate([part.status for part in parts])
    covariance = np.full((len(coef), len(coef)), np.nan)
    for at, part in enumerate(parts):
        own = slice(at * n_terms, (at + 1) * n_terms)
        covariance[own, own] = part.covariance
    covariance[status != ""] = covariance[:, status != ""] = np.nan
    df = np.repeat([part.df for part in parts], n_terms)
    errors = np.sqrt(abs(covariance.diagonal()))
    with np.errstate(all="ignore"):
        statistic, reach = (
            np.where(errors > 0, coef / errors, np.nan),
            _quantile(df, request.level) * errors,
        )
    tails = (
        special.stdtr(df, -abs(statistic))
        if math.isfinite(df[0])
        else special.ndtr(-abs(statistic))
    )
    return Summary(
        np.tile(first.terms.names, len(outputs)),
        np.repeat(outputs, len(first.terms.names)) if len(outputs) > 1 else None,
        *(coef, errors, statistic, 2 * tails, coef - reach, coef + reach, status, covariance),
        float(df.min()),
        request.level,
        first.found.n_rows,
        bool(request.sandwich),
        notes,
        request.sandwich or "classical",
        first.n_clusters,
        np.tile(first.terms.columns, len(outputs)),
        **first.goodness._asdict() if first.goodness else {},
    )
