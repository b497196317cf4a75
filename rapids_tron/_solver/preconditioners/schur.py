"""Columns of many levels and no penalty: the largest is eliminated, and the rest solved for.

A column's own block of the Hessian is diagonal, so its elimination is exact. What is left for the
other levels, the Schur complement, is a graph of how rows link them. Conjugate gradient on that
takes no pass over X. Its diagonal is the weight of those links alone, and so preconditions well
however few they are. Only long chains of levels are slow, and those have a sparse factor.
"""

import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from ..._model.datafit import InMemory, Query
from ..._tron.loop import Point
from ..._tron.subproblem import MAX_STEPS, Operator, Precondition
from ..hessian.factor import Factor
from ..objective import Objective
from ..tolerances import FLAT
from ..tuning import CHAIN_STEPS
from .base import Preconditioner, Scaling, on_host

LEVEL_SHIFT = 1e-14  # of the diagonal, since columns may be dependent
LEAST_GAIN = 1e-18  # of f. M is so near H that a smaller rᵀM⁻¹r is no step worth finding
LEAST_INNER = 1e-24  # likewise among the levels, whose diagonal understates a separating step
CONSTANT = 1e-26  # a variance, over its second moment, that is only rounding
FORCING = 1e-7


@dataclass
class Tables:
    """ΣD for each pair of levels. Those of the parts of the rows add up."""

    across: Any  # the largest column's levels by the others'
    among: Any  # the others' by the others', above the diagonal

    def __add__(self, other: "Tables") -> "Tables":
        return Tables(self.across + other.across, self.among + other.among)


def _tables(part: InMemory, query: Query) -> Tables:
    (levels, is_counted), counts = part.levels(), list(part.size.level_counts)
    D = part.on_backend(lambda backend: backend.row_derivatives(query))[1, 0].clip(0)
    if not is_counted.all():
        levels, D = [own[is_counted] for own in levels], D[is_counted]
    levels, at = list(levels), int(np.argmax(counts))
    largest, n_largest = levels.pop(at), counts.pop(at)
    *firsts, n_others = itertools.accumulate(counts, initial=0)
    others = [own + first for own, first in zip(levels, firsts, strict=True)]

    def total(pairs: Any, n_rows: int) -> Any:
        tables = [sp.csr_array((D, pair), (n_rows, n_others)) for pair in pairs]
        return sum(tables[1:], tables[0]) if tables else sp.csr_array((n_rows, n_others))

    across = total([(largest, own) for own in others], n_largest)
    return Tables(across, total(itertools.combinations(others, 2), n_others))


def _groups(counts: tuple[int, ...], across: Any, among: Any) -> list[tuple[int, np.ndarray]]:
    """For each column but the largest: its first level's place, and each level's group.

    A group is one that no row links to the rest by way of another column. It can rise as that
    column's levels fall, so more curvature for one of its levels changes no score of a step.
    """
    others, found = np.delete(counts, np.argmax(counts)), []
    spans = list(itertools.starmap(slice, itertools.pairwise(np.cumsum([0, *others]))))
    order = np.argsort(-others, kind="stable")
    for rank, own in enumerate(spans[at] for at in order):
        tables = [across[:, own] if len(spans) > 1 else across]
        tables += [among[spans[at]][:, own] for at in order[:rank]]
        found.append((own.start, max(map(_linked_columns, tables), key=np.max)))
    return found


def _linked_columns(table: Any) -> np.ndarray:
    n_rows, n = table.shape[0], sum(table.shape)
    ends = np.pad(table.indptr, (0, n - n_rows), "edge")
    graph = sp.csr_array((np.ones(table.nnz), table.indices + n_rows, ends), (n, n))
    return connected_components(graph, directed=False)[1][n_rows:]


class Elimination:
    """Of the Hessian at one point. The intercept takes no step, as any column's levels make one."""

    def __init__(self, objective: Objective, point: Point, is_chain: bool, groups: Any) -> None:
        size, scale, query = objective.size, point.details.scale, point.details.query
        edges = size.n_columns - sum(size.level_counts) + np.cumsum([0, *size.level_counts])
        at, self.n_numbers = int(np.argmax(size.level_counts)), edges[0]
        self.largest = slice(*edges[at : at + 2])
        self.others = np.r_[edges[0] : edges[at], edges[at + 1] : edges[-1]]
        tables = objective.datafit.reduce(_tables, query)
        self.across, self.among = scale * tables.across, scale * (tables.among + tables.among.T)
        self.back = self.across.T
        moments = abs(scale * np.asarray(point.details.moments)[0])
        diagonal = np.where(moments > 0, moments * (1 + LEVEL_SHIFT), 1.0)
        self.inverse, self.diagonal = 1 / diagonal[self.largest], diagonal[self.others]
        self.groups = groups or _groups(size.level_counts, self.across, self.among)
        for first, labels in self.groups:
            own = self.diagonal[first : first + len(labels)]
            order = np.lexsort((-own, labels))
            own[order[np.diff(labels[order], prepend=-1) > 0]] *= 2
        links = self.diagonal - self.across.power(2).T @ self.inverse
        self.links = np.maximum(links, LEVEL_SHIFT * self.diagonal)
        self._eliminate_numbers(objective, point, moments)
        self.factor = self._factored() if is_chain else None

    def _eliminate_numbers(self, objective: Objective, point: Point, moments: Any) -> None:
        """They are centred, by the largest column's levels, so a large mean costs no digits."""
        n, query, datafit = self.n_numbers, point.details.query, objective.datafit
        vectors, self.means = np.eye(n, len(moments)), np.zeros(n)
        if n:
            sums = datafit.product(query, np.eye(1, len(moments), len(moments) - 1))[0]
            self.means = np.nan_to_num(sums[:n] / sums[-1], posinf=0, neginf=0)
            vectors[:, self.largest] = -self.means[:, None]
            vectors = point.details.scale * datafit.block_product(query, vectors[None])[0]
        self.beside = vectors[:, self.largest].copy()
        whole = vectors[:, :n] - np.outer(self.beside.sum(axis=1), self.means)
        whole += np.diag(objective.ridges()[:n])
        self.variances, solved = whole.diagonal(), self.beside * self.inverse
        within = (whole + whole.T) / 2 - solved @ self.beside.T
        # A column that is constant within each of those levels takes no step.
        varies = within.diagonal() > 100 * FLAT * self.variances + CONSTANT * moments[:n]
        factor = Factor.of(np.nan_to_num(within * np.outer(varies, varies)), self.variances)
        # A row far on the wrong side leaves a gradient where there is no curvature.
        self.root = (factor.root + factor.flat / math.sqrt(FLAT)) * varies
        self.coupling = self.root @ (vectors[:, self.others] - (self.back @ solved.T).T)
        self.has_absorbed = factor.flat.any()

    def _factored(self) -> Any:
        matrix = sp.diags_array(self.diagonal) + self.among
        matrix -= self.back @ (sp.diags_array(self.inverse) @ self.across)
        return splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})

    def _product(self, v: np.ndarray) -> np.ndarray:
        out = self.diagonal * v - self.back @ (self.inverse * (self.across @ v))
        return out + self.among @ v - (self.coupling @ v) @ self.coupling

    def reaches(self, r: np.ndarray, has_intercept: bool) -> bool:
        """Whether r surely has no part along the entries that take no step."""
        return not self.has_absorbed and (not has_intercept or r[-1] == r[self.largest].sum())

    def solver(self, least: float) -> Operator:
        """H⁻¹r. A residual under `least`, or far under the first call's, is left."""

        def solve(residual: np.ndarray) -> np.ndarray:
            nonlocal least
            r, z, n = residual[0], np.zeros_like(residual), self.n_numbers
            own = self.inverse * r[self.largest]
            numbers = self.root @ (r[:n] - self.means * r[self.largest].sum() - self.beside @ own)
            rest = r[self.others] - self.back @ own - numbers @ self.coupling
            whole = r[self.largest] @ own + numbers @ numbers + rest @ (rest / self.links)
            least = max(least, FORCING**2 * whole)
            z[0, self.others] = rest = self._among_others(rest, least)
            z[0, :n] = numbers = (numbers - self.coupling @ rest) @ self.root
            own -= self.inverse * (self.across @ rest + numbers @ self.beside)
            z[0, self.largest] = own - self.means @ numbers
            return z

        return solve

    def _among_others(self, r: np.ndarray, least: float) -> np.ndarray:
        x, p, rz = np.zeros_like(r), np.zeros_like(r), 1.0
        for n_steps in range(MAX_STEPS):
            if n_steps == CHAIN_STEPS and not self.factor:
                self.factor = self._factored()
                return x + self._among_others(r, least)
            z = self.factor.solve(r) if self.factor else r / self.links
            before, rz = rz, r @ z
            p = z + rz / before * p
            if not rz > least or not (curvature := p @ (Hp := self._product(p))) > 0:
                return x + z  # which levels with next to no curvature still need
            x, r = x + rz / curvature * p, r - rz / curvature * Hp
        return x


class Schur(Preconditioner):
    is_exact, max_steps = True, 30
    latest: Elimination | None = None

    def at(self, objective: Objective, point: Point, scaling: Scaling) -> Precondition:
        if not (self.latest and objective.loss.is_quadratic):
            known = (bool(self.latest.factor), self.latest.groups) if self.latest else (False, None)
            self.latest = None  # before the next is made
            self.latest = Elimination(objective, point, *known)
        return self.anew(
            objective, LEAST_INNER * objective.light_magnitude(point) + 100 * point.resolution
        )

    def least_residual(self, objective: Objective, point: Point) -> float:
        return LEAST_GAIN * objective.light_magnitude(point) + 100 * point.resolution

    def anew(self, objective: Objective, least: float) -> Precondition:
        """At the latest point, for another solve."""
        assert self.latest is not None
        return on_host(self.latest.solver(least), objective.ops)
