"""The semi-supervised training, fold by fold. It sees the matches only through `Rounds`."""

from collections.abc import Callable
from functools import partial

import numpy as np

from .._solver.newton.batched import minimise_all
from .options import Options
from .rounds.protocol import MOST_MODELS, Rounds
from .rounds.splits import N_FOLDS, Split

C_POS, C_RATIOS = (10.0, 1.0, 0.1), (1.0, 3.0, 10.0)
MANY_MATCHES = 300_000  # among so many the best costs settle at once, and need no new search
MAX_REPEATS = 10  # the luck of one split matters only in small searches, which are quick to repeat
MAX_DRAWS = 20  # of a split, in search of one that gives each fold targets and decoys
Log = Callable[[str], None]


class CannotLearnError(ValueError):
    """The matches are well formed, but no model can be trained on them."""


def rescaled(weights: np.ndarray, shift: float, scale: float) -> np.ndarray:
    return (weights - shift * np.eye(1, weights.shape[-1], weights.shape[-1] - 1)[0]) / scale


def _mean_of_the_best(counts: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Yields within counting noise of the best are ties; picking one only adds variance."""
    tied = weights[counts >= counts.max() - 2 * counts.max() ** 0.5]
    norms = np.linalg.norm(tied[:, :-1], axis=1, keepdims=True)
    return (tied / np.where(norms, norms, 1)).mean(axis=0, keepdims=True)


class Learner:
    """A single model is (1, features + 1)."""

    def __init__(
        self, rounds: Rounds, n_features: int, is_target: np.ndarray, options: Options, log: Log
    ) -> None:
        self.rounds, self.n_features, self.options, self.log = rounds, n_features, options, log
        self.n_rows = len(is_target)
        self.n_fits = 0
        self.random = np.random.default_rng(options.seed)
        self.n_searches = options.max_iter if self.n_rows < MANY_MATCHES else 2
        self.first_fdr = options.initial_fdr or options.train_fdr
        balance = is_target.sum() / max((~is_target).sum(), 1)
        c_pos, c_neg = options.c_pos, options.c_neg
        if options.quick and not c_pos:
            c_pos = c_neg = 1.0
        ratios = [c_neg / c_pos] if c_pos and c_neg else [ratio * balance for ratio in C_RATIOS]
        # Cpos, and Cneg / Cpos.
        self.grid = np.array([(C, r) for r in ratios for C in ([c_pos] if c_pos else C_POS)], float)
        self._split()

    def best_feature(self, selection: np.ndarray) -> tuple[np.ndarray, int]:
        """The single feature and sign that accept most targets; and how many."""
        units = np.kron(np.eye(self.n_features, self.n_features + 1), [[1], [-1]]) + 0.0
        batches = (units[at : at + MOST_MODELS] for at in range(0, len(units), MOST_MODELS))
        counts = np.concatenate([self._yields(some, selection, self.first_fdr) for some in batches])
        return units[[counts.argmax()]], int(counts.max())

    def scores(self, weights: np.ndarray) -> np.ndarray:
        self.rounds.add_scores(weights, self.everything)
        return self.rounds.take_scores()

    def cross_validate(self, first: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """Each match's score from models that never saw its scan, and the first split's weights."""
        repeats = self.options.repeats or int(np.clip(MANY_MATCHES // self.n_rows, 1, MAX_REPEATS))
        models = []
        for repeat in range(repeats):
            for fold, (training, held_out) in enumerate(self._folds(is_drawn=not repeat)):
                title = f"Split {repeat + 1} of {repeats}, fold {fold + 1}"
                report = partial(self._report, title, held_out)
                start = self.best_feature(training)[0] if first is None else first
                models.append(self._aligned(self._learn(training, start, report), held_out))
                self.rounds.add_scores(models[-1] / repeats, held_out)
                report("", models[-1])
        return self.rounds.take_scores(), np.concatenate(models[:N_FOLDS])

    def _report(self, title: str, held_out: np.ndarray, stage: str, weights: np.ndarray) -> None:
        (count,) = self._yields(weights, held_out, self.options.test_fdr)
        self.log(f"{title}{stage}: {count} held-out targets pass.")

    def _yields(self, weights: np.ndarray, selection: np.ndarray, fdr: float) -> np.ndarray:
        accepted = self.rounds.accepted(weights, selection, fdr)
        return np.array([found.n_targets for found in accepted])

    def _split(self) -> None:
        share = min((self.options.max_train or self.n_rows) / self.n_rows, 1.0)
        split = Split(int(self.random.integers(2**31)), self.options.nested_folds, share)
        self.rounds.split(split)
        self.everything = np.ones(split.shape, bool)
        self.fold_of, self.inner_fold_of, self.trains = np.indices(split.shape)

    def _folds(self, is_drawn: bool) -> list[tuple[np.ndarray, np.ndarray]]:
        for draw in range(MAX_DRAWS):
            if draw or not is_drawn:
                self._split()
            tests = [self.fold_of == fold for fold in range(N_FOLDS)]
            folds = [(~test & (self.trains == 1), test) for test in tests]
            can_test = all(all(self.rounds.sizes(test)) for test in tests)
            if can_test and all(all(self.rounds.sizes(training)) for training, _ in folds):
                return folds
        if can_test:
            raise CannotLearnError(
                f"Training on {self.options.max_train} matches (-N) leaves a fold with no targets "
                "or no decoys."
            )
        n_targets, n_decoys = self.rounds.sizes(self.everything)
        needs = f"each of {N_FOLDS} folds needs targets and decoys"
        if min(n_targets, n_decoys) < N_FOLDS**2:
            raise CannotLearnError(
                f"Too few matches ({n_targets} targets, {n_decoys} decoys): {needs}."
            )
        raise CannotLearnError(
            f"Too few different values of ScanNr: a scan's matches share a fold, and {needs}."
        )

    def _aligned(self, weights: np.ndarray, held_out: np.ndarray) -> np.ndarray:
        """With the other folds, by the median and the upper tail of their decoys.

        Percolator aligns each fold's threshold of acceptance, which a few decoys can move far.
        """
        n_decoys = self.rounds.sizes(held_out)[1]
        median, tail = (
            self.rounds.decoy_score(weights, held_out, int(share * n_decoys))
            for share in (0.5, 0.03)
        )
        return rescaled(weights, median, tail - median or 1.0)

    def _learn(
        self, training: np.ndarray, weights: np.ndarray, report: Callable[[str, np.ndarray], None]
    ) -> np.ndarray:
        options, counts, chosen = self.options, [], np.arange(len(self.grid))
        self.summed: tuple[bytes, np.ndarray] | None = None
        for iteration in range(options.max_iter):
            fdr = options.train_fdr if iteration else self.first_fdr
            found, are_new = self.rounds.choose_positives(weights, training, fdr)
            counts.append(found.n_targets)
            has_levelled = options.quick and iteration > 2 and counts[-1] <= 1.01 * counts[-3]
            if not found.n_targets or (iteration and not are_new) or has_levelled:
                break  # the same labels would give the same model again
            if not iteration:  # few rows lie within the margin of this start
                shift = found.threshold if np.isfinite(found.threshold) else 0.0
                start = rescaled(weights, shift, float(np.linalg.norm(weights[0, :-1])) or 1.0)
                models = start.repeat(len(self.grid), axis=0)
            if options.nested_folds > 1 and len(self.grid) > 1 and iteration < self.n_searches:
                chosen = self._nested_choice(training, models)
            models[chosen] = self._fit(chosen, training, models)
            weights = models[chosen]
            if len(chosen) > 1:
                yields = self._yields(weights, training, options.test_fdr)
                weights = _mean_of_the_best(yields, weights)
                chosen = chosen if iteration + 1 < self.n_searches else chosen[[yields.argmax()]]
            if options.test_each_iteration:
                report(f", iteration {iteration + 1}", weights)
        return weights

    def _nested_choice(self, training: np.ndarray, starts: np.ndarray) -> np.ndarray:
        counts, everyone = np.zeros(len(self.grid), int), np.arange(len(self.grid))
        for fold in range(self.options.nested_folds):
            models = self._fit(everyone, training & (self.inner_fold_of != fold), starts)
            held_out = training & (self.inner_fold_of == fold)
            counts += self._yields(models, held_out, self.options.test_fdr)
        return everyone[[-1 - counts[::-1].argmax()]]

    def _fit(self, chosen: np.ndarray, selection: np.ndarray, starts: np.ndarray) -> np.ndarray:
        (C, ratios), key = self.grid[chosen].T.copy(), chosen.tobytes() + selection.tobytes()

        def grams_at(weights: np.ndarray) -> np.ndarray:
            before = self.summed[1] if self.summed and self.summed[0] == key else None
            changes = self.rounds.gram_changes(weights, ratios, selection, before is None)
            self.summed = key, changes if before is None else before + changes
            return self.summed[1]

        self.n_fits += len(chosen)
        return minimise_all(grams_at, starts[chosen], C)
