"""The estimates of one target, and their covariance."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._model.datafit import DataFit, NotFiniteError, Query
from .._model.information import PRESENCE, WEIGHT, Information
from .._model.loss import EXPECTED, OBSERVED, Loss
from .._placement.sources import DataStats
from .._solver.costs import has_gram
from .._solver.hessian.centring import Centring, means_of
from .._solver.hessian.levels import n_groups
from .._solver.problem import Problem
from . import sandwich
from .inverse import Inverse, weightings_of
from .likelihood import Goodness
from .request import MAX_COEFFICIENTS, Request
from .solves import Solver
from .terms import Terms, rows_at
from .whitening import Whitened

FAR = 0.5  # standard errors from the optimum, beyond which the table misleads
SCORE_ROUNDING = 3e-15  # of a score, over the size of its terms
NEGATIVE = 1e-9  # an eigenvalue, over the largest, that is no rounding


def _information(weightings: np.ndarray, datafit: DataFit, query: Query) -> Information:
    """With no weightings, it has no matrices."""
    sums, width = datafit.evaluate(query), query.coefficients.shape[1]
    counting = np.array([(WEIGHT, 0, 0), (PRESENCE, 0, 0)])
    weighted, present = datafit.weighted_products(query, counting, np.eye(1, width, width - 1))
    centring, products = Centring(means_of(weighted)), np.empty((0, width, width))
    if len(weightings):
        vectors = centring.of_step(np.eye(width), -1.0)
        products = centring.of_gradient(sandwich.products(weightings, vectors, datafit, query))
    totals = present[0], weighted[0, -1], float(sums.loss)
    return Information(*totals, centring.means[0], centring.of_gradient(sums.gradient), products)


class Estimates:
    """`place` gives the target's data fit under a loss."""

    goodness: Goodness | None = None
    n_clusters: tuple[int, ...] = ()
    is_repaired = is_overdispersed = False

    def __init__(
        self,
        model: Any,
        known: DataStats,
        target: int,
        loss: Loss,
        place: Callable[[Loss], DataFit],
        request: Request,
    ) -> None:
        self.model, self.size, self.request, self.place = model, known.size, request, place
        self.w = w = model._coefficients().reshape(known.n_targets, loss.n_outputs, -1)[target]
        self.is_family = hasattr(model, "_deviance")
        if self.is_family and not loss.is_quadratic:
            loss = replace(loss, information=OBSERVED if request.sandwich else EXPECTED)
        self.loss, self.datafit = loss, place(loss)
        self.separating = model._training.get("separating")
        is_narrow = has_gram(known.size, loss) and w.size <= MAX_COEFFICIENTS
        has_matrix = request.columns is None or request.needs_leverage or is_narrow
        meat = sandwich.meat_of(request) if request.sandwich in ("HC0", "HC1") else None
        self.weightings = weightings_of(loss, meat, self.separating is not None)[
            : None if has_matrix else 0
        ]
        self.found = found = self.datafit.reduce(partial(_information, self.weightings), Query(w))
        if not (np.isfinite(found.matrices).all() and math.isfinite(found.loss)):
            raise NotFiniteError
        if not found.weight:
            raise ValueError("Every sample_weight is zero; at least one must be non-zero.")
        self.penalty = model._fitted_penalties(known, found.weight)[target]
        self.ridges = self.penalty.per_coefficient(1, w.shape[1] - 1).ridge / self.penalty.C
        n_fields, n_levels = len(known.size.level_counts), sum(known.size.level_counts)
        self.has_free_levels = bool(n_fields and not self.ridges[-1 - n_levels : -1].any())
        self.groups = (
            n_groups(self.datafit, n_fields) if self.has_free_levels and n_fields > 1 else {}
        )
        # A reference level needs rows with a weight, and is better if those are not separated.
        merits = 2 * (found.means > 0) - np.isin(np.arange(w.shape[1]), self.separating or ())
        self.terms = Terms.of(model, loss.n_outputs, merits, request)
        self._estimate()

    def _estimate(self) -> None:
        (rows, offsets), n = rows_at(self.model, self.request), len(self.terms.combinations)
        combinations = (
            np.concatenate([self.terms.combinations, rows])
            if len(rows)
            else self.terms.combinations
        )
        inverse = (
            self._by_matrix(combinations) if len(self.weightings) else self._by_solves(combinations)
        )
        half, middle = self._covariance(inverse)
        values, self.status = np.tensordot(combinations, self.w), inverse.status[:n]
        self.coef, self.scores = values[:n], values[n:] + offsets
        self.status[~self.terms.combinations.any(axis=(1, 2))] = "reference"
        self.covariance = half[:n] @ middle @ half[:n].T
        if len(self.n_clusters) > 1:
            self._repair()
        variances = np.sum(half[n:] @ middle * half[n:], axis=1)
        self.score_errors = np.sqrt(
            np.where((inverse.status[n:] == "") & (variances >= 0), variances, np.nan)
        )
        slack = FAR * np.sqrt(abs(self.covariance.diagonal())) + 1e-6 * abs(self.coef).max()
        self.is_far = bool((abs(inverse.to_optimum[:n]) > slack)[self.status == ""].any())
        rounding = SCORE_ROUNDING**2 * self.sensitivity + 1e-6 * self.found.loss
        self.is_exact = self.loss.is_quadratic and self.found.loss - inverse.gain <= rounding
        self.covariance *= not self.is_exact

    def _by_matrix(self, combinations: np.ndarray) -> Inverse:
        def products(own: np.ndarray, vectors: np.ndarray) -> np.ndarray:
            return self.datafit.reduce(partial(sandwich.products, own, vectors), Query(self.w))

        found, has_intercept = self.found, self.model.fit_intercept
        whitened = Whitened.of(found, self.weightings, products, self.ridges, has_intercept)
        self.sensitivity = np.sum(found.about(0 * found.means).matrices[0].diagonal() * self.w**2)
        return Inverse.of(whitened, self.w, self.ridges, combinations, self.separating is not None)

    def _by_solves(self, combinations: np.ndarray) -> Inverse:
        # The vectors are on the host, whatever the data fit could keep on a device.
        solver = Solver(
            Problem(self.datafit, self.size, self.loss, self.penalty).counted(),
            self.w,
            self.found.means,
        )
        self.sensitivity = solver.point.details.sensitivity / solver.objective.C
        n_levels = sum(self.size.level_counts)
        n_unused = (
            np.sum(self.found.counts[-1 - n_levels : -1] < 0.5)
            + max(self.groups.values(), default=1)
            - 1
        )
        rank = (
            self._n_nominal() - n_unused
            if self.has_free_levels
            else self.w.size - len(self.w) * (not self.model.fit_intercept)
        )
        counts = self.request.sandwich in ("", "HC1") or self.is_family
        return solver.inverse(combinations, self.separating or [], int(rank), counts)

    def _n_nominal(self) -> int:
        """The coefficients, less a reference level for each column of levels."""
        n_fields = len(self.size.level_counts)
        n_terms = self.size.n_columns - n_fields + bool(self.model.fit_intercept or n_fields)
        return n_terms * max(len(self.w) - 1, 1)

    def _covariance(self, inverse: Inverse) -> tuple[np.ndarray, np.ndarray]:
        """Its halves and its middle. It also sets `df`."""
        request, vectors, half = self.request, inverse.vectors, inverse.half
        n_rows = self.found.weight if request.frequency_weights else self.found.n_rows
        self.df, n_left = math.inf, n_rows - inverse.n_parameters
        has_dispersion = self.model._has_dispersion() if self.is_family else self.loss.is_quadratic
        if n_left <= 0 and (request.sandwich == "HC1" or (has_dispersion and not request.sandwich)):
            raise ValueError("summary needs more rows than coefficients to estimate the noise.")
        if request.sandwich == "clusters":
            if len(half) < len(vectors):
                vectors, half = np.tensordot(half, vectors, 1), np.eye(len(half))
            own = self._n_nominal(), self.separating is not None, request
            middle, self.n_clusters = sandwich.by_clusters(
                self.size.level_counts, self.datafit, self.w, vectors, *own
            )
            self.df = (
                min(self.n_clusters) - 1
                if self.loss.is_quadratic and not self.is_family
                else math.inf
            )
        elif request.sandwich:
            middle = (
                sandwich.by_rows(self.datafit, self.w, vectors, request)
                if inverse.meat is None
                else inverse.meat
            )
            middle = middle * (n_rows / n_left if request.sandwich == "HC1" else 1)
        else:
            middle = inverse.bread
        if self.is_family:  # a deviance is 2φ times -log likelihood, and so are the squares
            datafit = (
                self.datafit
                if self.loss.is_quadratic
                else self.place(replace(self.loss, information=EXPECTED))
            )
            counts = n_rows, inverse.n_parameters, has_dispersion, request.frequency_weights
            self.goodness = Goodness.of(datafit, self.loss, self.w, self.found.loss, *counts)
            self.is_overdispersed = (
                not has_dispersion and self.goodness.pearson_chi2 > 1.5 * n_left > 0
            )
            return half, middle if request.sandwich else 2 * self.goodness.dispersion * middle
        if has_dispersion and not request.sandwich:
            self.df, middle = n_left, middle * (2 * self.found.loss / n_left)
        return half, middle

    def _repair(self) -> None:
        known = np.ix_(*[self.status == ""] * 2)
        values, vectors = np.linalg.eigh(self.covariance[known])
        scales = np.sqrt(abs(self.covariance[known].diagonal())) + 1e-150
        scaled = np.linalg.eigvalsh(self.covariance[known] / np.outer(scales, scales))
        if scaled.min(initial=0) < -NEGATIVE * scaled.max(initial=1):
            self.covariance[known] = vectors * values.clip(0) @ vectors.T
            self.is_repaired = True
