"""From matches to scores, and from scores to ranked lists with their error rates."""

import warnings
from collections.abc import Callable
from contextlib import closing
from typing import Any, NamedTuple

import numpy as np

from .._model.losses import Loss, squared_hinge
from .._placement.ladder import Resources, warn_of_shortage
from .._placement.sources import Part, Recipe
from .._runtime.threads import Team
from .._solver.costs import is_narrow
from .confidence import accepted, best_of_each, error_probabilities, null_share, q_values
from .matches import Matches
from .options import Options
from .training import Learner, Subset, best_feature, split_by_scan

N_FOLDS = 3
# The luck of one split matters only in small searches, which are also quick to repeat.
MAX_REPEATS, MATCHES_TO_REPEAT = 5, 300_000


class Ranking(NamedTuple):
    """Best first."""

    rows: np.ndarray
    scores: np.ndarray
    is_target: np.ndarray
    q: np.ndarray
    pi0: float

    def count(self, fdr: float) -> int:
        return int(np.count_nonzero(self.is_target & (self.q < fdr)))

    def error_probabilities(self) -> np.ndarray:
        return error_probabilities(self.scores, self.is_target)


class Outcome(NamedTuple):
    psms: Ranking
    peptides: Ranking | None
    baseline: Ranking  # by the best single feature
    baseline_name: str
    weights: np.ndarray  # (folds, features + 1), for normalised features
    mode: str
    fell_back: bool
    report: dict[str, Any]


def _ranked(
    rows: np.ndarray, scores: np.ndarray, matches: Matches, mode: str, seed: int
) -> Ranking:
    scores, is_target = scores[rows], matches.is_target[rows]
    pi0 = null_share(scores, is_target, np.random.default_rng(seed)) if mode == "mix-max" else 1.0
    return Ranking(rows, scores, is_target, q_values(scores, is_target, pi0), pi0)


def rank_psms(scores: np.ndarray, matches: Matches, mode: str, seed: int) -> Ranking:
    # Shuffled first, or ties in the competition would go to whichever the file lists first.
    shuffled = np.random.default_rng(seed).permutation(len(scores))
    rows = shuffled[np.argsort(-scores[shuffled])]
    rows = rows[best_of_each(matches.spectra[rows])] if mode == "tdc" else rows
    return _ranked(rows, scores, matches, mode, seed)


def _mode(matches: Matches, asked: str) -> str:
    is_target, spectra = matches.is_target, matches.spectra
    if asked == "auto":
        has_both = (np.bincount(spectra, is_target) * np.bincount(spectra, ~is_target)).any()
        asked = "mix-max" if has_both else "concatenated"
    if asked == "mix-max" and abs((balance := is_target.sum() / (~is_target).sum()) - 1) > 0.1:
        message = f"Mix-max expects one target for each decoy, not {balance:.2f}."
        warnings.warn(f"{message} Consider target-decoy competition.", stacklevel=4)
    return asked


def direction_weights(matches: Matches, direction: str) -> np.ndarray:
    folded = [name.lower() for name in matches.names]
    name = direction.lower() if direction.lower() in folded else direction.lower().removeprefix("-")
    if name not in folded:
        raise ValueError(f"The direction {direction!r} is none of the features {matches.names}.")
    weights = np.zeros(len(folded) + 1)
    weights[folded.index(name)] = 1 if name == direction.lower() else -1
    return weights


def _decoy_scale(decoys: np.ndarray) -> tuple[float, float]:
    """The shift and scale that align the folds: by the median and the upper tail of their decoys.

    Percolator aligns each fold's threshold of acceptance, which a few decoys can move far.
    """
    median, tail = np.quantile(decoys, (0.5, 0.97))
    return median, tail - median or 1.0


def _percolator_scale(scores: np.ndarray, is_target: np.ndarray, fdr: float) -> tuple[float, float]:
    """The shift and scale that put the threshold of acceptance at 0 and the median decoy at -1."""
    targets, decoys = scores[is_target], scores[~is_target]
    passing = targets[targets > accepted(targets, decoys, fdr, extra=1).threshold]
    threshold = passing.min() if len(passing) else scores.max()
    spread = threshold - np.median(decoys)
    return threshold, spread if spread > 0 else 1.0


def _rescaled(weights: np.ndarray, shift: float, scale: float) -> np.ndarray:
    return np.append(weights[:-1], weights[-1] - shift) / scale


def _cross_validated(
    learner: Learner, first: np.ndarray | None, log: Callable[[str], None]
) -> tuple[np.ndarray, np.ndarray]:
    """Each match's score from models that never saw its scan, and the first split's weights."""
    matches, options = learner.matches, learner.options
    n_rows, random = len(matches.is_target), np.random.default_rng(options.seed)
    repeats = options.repeats or int(np.clip(MATCHES_TO_REPEAT // n_rows, 1, MAX_REPEATS))
    trains = np.ones(n_rows, bool)
    if options.max_train:
        trains = random.random(matches.scans.max() + 1)[matches.scans] < options.max_train / n_rows
    total, models = np.zeros(n_rows), []
    for repeat in range(repeats):
        folds = split_by_scan(matches, N_FOLDS, random)
        for fold in range(N_FOLDS):
            is_member = trains & (folds != fold)
            held_out = Subset.of(folds == fold, matches.is_target)
            training = Subset.of(is_member, matches.is_target)
            if not all(map(len, (*training, *held_out))):
                raise ValueError(
                    f"Too few matches ({n_rows}): each of {N_FOLDS} folds needs targets and decoys."
                )
            start = first
            if start is None:
                start = best_feature(matches, training, options.initial_fdr or options.train_fdr)[0]
            weights = learner.learn(is_member, start, random)
            scores = learner.scores(weights)
            shift, scale = _decoy_scale(scores[held_out.decoys])
            for rows in held_out:
                total[rows] += (scores[rows] - shift) / scale
            models.append(_rescaled(weights, shift, scale))
            count = held_out.accepted(scores, options.test_fdr).n_targets
            log(f"Split {repeat + 1} of {repeats}, fold {fold + 1}: {count} held-out targets pass.")
    shift, scale = _percolator_scale(total / repeats, matches.is_target, options.train_fdr)
    first_split = [_rescaled(weights, shift, scale) for weights in models[:N_FOLDS]]
    return (total / repeats - shift) / scale, np.array(first_split)


def run_pipeline(
    matches: Matches,
    options: Options,
    resources: Resources,
    team: Team,
    first: np.ndarray | None = None,
    static: bool = False,
    log: Callable[[str], None] = lambda line: None,
) -> Outcome:
    """`first` is the initial direction, if given; `static` scores with it and does not train."""
    mode, seed = _mode(matches, options.mode), options.seed
    everything = Subset.of(np.ones(len(matches.is_target), bool), matches.is_target)
    single, count = best_feature(matches, everything, options.initial_fdr or options.train_fdr)
    if not count and first is None:
        raise ValueError(
            "No feature separates targets from decoys: none accepts a target at the training FDR. "
            "Raise that, or give a direction."
        )
    name = "-" * int(single.sum() < 0) + matches.names[int(abs(single).argmax())]
    loss = Loss(squared_hinge, 2)
    with closing(Part(matches.features, matches.is_target, None, True, team)) as part:
        recipe = Recipe(loss, is_narrow(part.X.matrix.size, loss), resources)
        learner = Learner(matches, part.place(recipe), options, team)
        baseline = rank_psms(learner.scores(single), matches, mode, seed)
        log(f"The best single feature, {name}, finds {baseline.count(options.test_fdr)} matches.")
        if static and first is not None:
            scores, weights = learner.scores(first), np.tile(first, (N_FOLDS, 1))
        else:
            scores, weights = _cross_validated(learner, first, log)
        psms = rank_psms(scores, matches, mode, seed)
        n_learned, n_single = psms.count(options.test_fdr), baseline.count(options.test_fdr)
        fell_back = n_learned < n_single and not (options.override or static)
        if n_learned < n_single:
            action = f"{name} is used" if fell_back else "the model is kept"
            warnings.warn(
                f"The model finds {n_learned} matches and {name} alone {n_single}; {action}.",
                stacklevel=3,
            )
        if fell_back:
            psms, scores, weights = baseline, learner.scores(single), np.tile(single, (N_FOLDS, 1))
        report = part.report() | {"n_fits": learner.n_fits}
    warn_of_shortage(report)
    peptides = None
    if matches.peptides is not None:
        rows = psms.rows[best_of_each(matches.peptides[psms.rows])]
        peptides = _ranked(rows, scores, matches, mode, seed)
    return Outcome(psms, peptides, baseline, name, weights, mode, fell_back, report)
