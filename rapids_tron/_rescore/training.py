"""The semi-supervised loop of one fold. Its rows and labels are weights on the placed matrix."""

from typing import NamedTuple

import numpy as np

from .._model.penalties import Penalty
from .._model.terms import Rows
from .._placement.placed import PlacedTerm
from .._runtime.threads import Team
from .._solver.objective import Problem
from .._solver.solve import solve
from .._solver.start import Start
from .._tron.loop import Stopping
from .confidence import Accepted, accepted
from .matches import Matches
from .options import Options

C_POS, C_RATIOS = (10.0, 1.0, 0.1), (1.0, 3.0, 10.0)
# A gap of 1e-4, which is far below the objective's own sampling noise.
STOPPING = Stopping(tol=1e-2, max_iter=100)
MANY_MATCHES = 300_000  # among so many the best costs settle at once, and need no new search
Costs = tuple[float, float]  # Cpos, and Cneg / Cpos


class Subset(NamedTuple):
    targets: np.ndarray
    decoys: np.ndarray

    @classmethod
    def of(cls, is_member: np.ndarray, is_target: np.ndarray) -> "Subset":
        return cls(np.flatnonzero(is_member & is_target), np.flatnonzero(is_member & ~is_target))

    def accepted(self, scores: np.ndarray, fdr: float) -> Accepted:
        return accepted(scores.take(self.targets), scores.take(self.decoys), fdr)


def best_feature(matches: Matches, subset: Subset, fdr: float) -> tuple[np.ndarray, int]:
    """The single feature and sign that accept most targets, as weights; and how many."""
    counts = []
    for column in matches.features.T:
        targets, decoys = column.take(subset.targets), column.take(subset.decoys)
        counts += [
            accepted(targets, decoys, fdr).n_targets,
            accepted(-targets, -decoys, fdr).n_targets,
        ]
    best = int(np.argmax(counts))
    weights = np.zeros(len(matches.names) + 1)
    weights[best // 2] = -1 if best % 2 else 1
    return weights, counts[best]


def split_by_scan(matches: Matches, n_folds: int, random: np.random.Generator) -> np.ndarray:
    """Each match's fold. All matches of a scan stay together."""
    return (random.permutation(matches.scans.max() + 1) % n_folds).astype(np.int16)[matches.scans]


def _mean_of_the_best(results: list[tuple[int, np.ndarray]]) -> np.ndarray:
    """Yields within counting noise of the best are ties; picking one only adds variance."""
    best = max(count for count, _ in results)
    tied = [weights for count, weights in results if count >= best - 2 * best**0.5]
    return np.mean([weights / (np.linalg.norm(weights[:-1]) or 1) for weights in tied], axis=0)


class Learner:
    def __init__(self, matches: Matches, term: PlacedTerm, options: Options, team: Team) -> None:
        self.matches, self.term, self.options, self.team = matches, term, options, team
        self.n_fits = 0
        self.n_searches = options.max_iter if len(matches.is_target) < MANY_MATCHES else 2
        balance = matches.is_target.sum() / (~matches.is_target).sum()
        c_pos, c_neg = options.c_pos, options.c_neg
        if options.quick and not c_pos:
            c_pos = c_neg = 1.0
        ratios = [c_neg / c_pos] if c_pos and c_neg else [ratio * balance for ratio in C_RATIOS]
        self.grid: list[Costs] = [(C, r) for r in ratios for C in ([c_pos] if c_pos else C_POS)]

    def scores(self, weights: np.ndarray) -> np.ndarray:
        return self.term.scores(weights[None])[0]

    def learn(
        self, is_member: np.ndarray, weights: np.ndarray, random: np.random.Generator
    ) -> np.ndarray:
        options, subset = self.options, Subset.of(is_member, self.matches.is_target)
        starts: dict[float, Start] = {}
        winner = self.grid[0]
        scores, positives, counts = self.scores(weights), np.empty(0, int), []
        for iteration in range(options.max_iter):
            fdr = options.train_fdr if iteration else options.initial_fdr or options.train_fdr
            found, before = subset.accepted(scores, fdr), positives
            positives = subset.targets[scores.take(subset.targets) > found.threshold]
            counts.append(found.n_targets)
            has_levelled = options.quick and iteration > 2 and counts[-1] <= 1.01 * counts[-3]
            if not found.n_targets or np.array_equal(positives, before) or has_levelled:
                break  # the same labels would give the same model again
            labelled, searches = Subset(positives, subset.decoys), iteration < self.n_searches
            grid = self.grid if searches else [winner]
            if options.nested_folds > 1 and len(grid) > 1:
                grid = [self._nested_choice(is_member, labelled, dict(starts), random)]
            results = self._fit_grid(grid, labelled, subset, starts)
            winner = grid[int(np.argmax([count for count, _ in results]))]
            weights = _mean_of_the_best(results)
            scores = self.scores(weights)
        return weights

    def _nested_choice(
        self,
        is_member: np.ndarray,
        labelled: Subset,
        starts: dict[float, Start],
        random: np.random.Generator,
    ) -> Costs:
        folds = split_by_scan(self.matches, self.options.nested_folds, random)
        counts = np.zeros(len(self.grid), int)
        for fold in range(self.options.nested_folds):
            inner = Subset(*(rows[folds[rows] != fold] for rows in labelled))
            held_out = Subset.of(is_member & (folds == fold), self.matches.is_target)
            counts += [count for count, _ in self._fit_grid(self.grid, inner, held_out, starts)]
        return self.grid[len(counts) - 1 - counts[::-1].argmax()]

    def _fit_grid(
        self, grid: list[Costs], labelled: Subset, judged: Subset, starts: dict[float, Start]
    ) -> list[tuple[int, np.ndarray]]:
        """For each pair of costs, the yield on `judged` and the weights. Updates `starts`."""
        term, results, start = self.term, [], None
        for at, (c_pos, ratio) in enumerate(grid):
            is_new_ratio = not at or ratio != grid[at - 1][1]
            if is_new_ratio:
                row_weights = np.zeros(len(self.matches.is_target))
                row_weights[labelled.targets], row_weights[labelled.decoys] = 1.0, ratio
                term.set_rows(Rows(term.rows.targets, row_weights))
                start = starts.get(ratio)
            # Percolator halves its loss, and penalises the bias.
            problem = Problem(term, term.X.matrix.size, term.loss, Penalty(c_pos / 2, 1.0))
            solution = solve(problem, STOPPING, self.team, start, needs_evidence=False)
            self.n_fits += 1
            start, weights = solution.as_start(), solution.coefficients[0]
            if is_new_ratio:
                starts[ratio] = start
            # With many matches the penalty hardly matters, and the last model is already optimal.
            if is_new_ratio or solution.result.n_iter:
                count = judged.accepted(self.scores(weights), self.options.test_fdr).n_targets
            results.append((count, weights))
        return results
