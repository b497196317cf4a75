"""The course of a rescoring: train, compare with the best single feature, and rank."""

import functools
import warnings
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._placement.fallback import Resources, warn_of_shortage
from .._runtime.threads import ThreadPool
from .hashing import numbered
from .matches import Matches
from .options import Options
from .ranking import CHARTED_Q, Outcome, Ranking
from .rounds.placement import run_placed
from .rounds.protocol import Rounds, accepted, best_of_each
from .rounds.splits import N_FOLDS
from .training import CannotLearnError, Learner, Log, rescaled


class Scored(NamedTuple):
    scores: np.ndarray
    weights: np.ndarray  # of each fold


def direction_weights(matches: Matches, direction: str) -> np.ndarray:
    folded = [name.lower() for name in matches.names]
    name = direction.lower() if direction.lower() in folded else direction.lower().removeprefix("-")
    if name not in folded:
        raise ValueError(f"The direction {direction!r} is none of the features {matches.names}.")
    weights = np.zeros(len(folded) + 1)
    weights[folded.index(name)] = 1 if name == direction.lower() else -1
    return weights


def _mode(spectra: np.ndarray, is_target: np.ndarray, asked: str) -> str:
    if asked == "auto":
        has_target = np.zeros(len(spectra), bool)
        has_target[spectra[is_target]] = True
        asked = "mix-max" if has_target[spectra[~is_target]].any() else "concatenated"
    if asked == "mix-max" and abs((balance := is_target.sum() / (~is_target).sum()) - 1) > 0.1:
        message = f"Mix-max expects one target for each decoy, not {balance:.2f}."
        warnings.warn(f"{message} Consider target-decoy competition.", stacklevel=4)
    return asked


def _in_order(scores: np.ndarray, seed: int) -> np.ndarray:
    """Shuffled first, or ties in the competition would go to whichever the file lists first."""
    np.random.default_rng(seed).shuffle(shuffled := np.arange(len(scores), dtype=np.int32))
    return shuffled[np.argsort(-scores[shuffled])]


def _on_percolators_scale(scored: Scored, is_target: np.ndarray, fdr: float) -> Scored:
    """The threshold of acceptance is 0, and the median decoy -1."""
    targets, decoys = scored.scores[is_target], scored.scores[~is_target]
    passing = targets[targets > accepted(targets, decoys, fdr, extra=1).threshold]
    threshold = passing.min() if len(passing) else scored.scores.max()
    spread = max(threshold - np.median(decoys), 0) or 1.0
    return Scored((scored.scores - threshold) / spread, rescaled(scored.weights, threshold, spread))


def _give_up(error: CannotLearnError, options: Options, instead: str) -> None:
    if not options.no_terminate:
        raise ValueError(str(error)) from None
    warnings.warn(f"{error} {instead}", stacklevel=2)


def _train(
    matches: Matches, options: Options, first: np.ndarray | None, log: Log, rounds: Rounds
) -> tuple[Scored, Scored | None, int]:
    """By the best single feature, and by the model if there is one; and the number of fits."""
    learner = Learner(rounds, len(matches.names), matches.is_target, options, log)
    single, count = learner.best_feature(learner.everything)
    start, learnt = None if first is None else first[None], None
    try:
        if not count and start is None:
            raise CannotLearnError(
                "No feature separates targets from decoys: none accepts a target at the training "
                "FDR. Raise that, or give a direction."
            )
        if options.static and start is not None:
            learnt = Scored(learner.scores(start), start.repeat(N_FOLDS, axis=0))
        else:
            learnt = Scored(*learner.cross_validate(start))
    except CannotLearnError as error:
        _give_up(error, options, "The matches are ranked by one feature.")
    return Scored(learner.scores(single), single.repeat(N_FOLDS, axis=0)), learnt, learner.n_fits


def _lacks_evidence(is_target: np.ndarray, options: Options) -> bool:
    n_targets, n_decoys = int(is_target.sum()), int((~is_target).sum())
    for applies, cause in (
        (not len(is_target), "There are no matches."),
        (not n_decoys, "There are no decoys (label -1)."),
        (not n_targets, "There are no targets (label 1)."),
        (
            n_decoys < N_FOLDS and not options.static,
            f"Too few matches are decoys: only {n_decoys}.",
        ),
    ):
        if applies:
            _give_up(CannotLearnError(cause), options, "None is accepted: every q-value is 1.")
            return True
    return False


def _without_evidence(matches: Matches, options: Options) -> Outcome:
    rows, n_rows = np.arange(len(matches.is_target)), len(matches.is_target)
    psms = Ranking.of(rows, np.zeros(n_rows), matches.is_target, "none", options.seed)
    report = {"backend": "cpu", "reason": "there is nothing to train", "n_fits": 0}
    weights = np.zeros((N_FOLDS, len(matches.names) + 1))
    return Outcome(
        psms,
        *_peptides(matches, psms, "none", options),
        np.ones(0),
        "none",
        weights,
        "none",
        False,
        report,
    )


def _peptides(matches: Matches, psms: Ranking, mode: str, options: Options) -> tuple[Any, Any]:
    if options.only_psms or "peptide" not in matches.text.types:
        return None, None
    numbers = numbered(matches.keys.column("peptide")[psms.rows])
    best, places = best_of_each(numbers), np.empty(len(numbers), np.int32)
    places[numbers[best]] = np.arange(len(best))
    return Ranking.of(
        psms.rows[best], psms.scores[best], psms.is_target[best], mode, options.seed
    ), places[numbers]


def run_pipeline(
    matches: Matches,
    options: Options,
    resources: Resources,
    threads: ThreadPool,
    first: np.ndarray | None = None,
    log: Log = lambda line: None,
) -> Outcome:
    """`first` is the initial direction, if given. The features are used up."""
    is_target, seed, fdr = matches.is_target, options.seed, options.test_fdr
    if _lacks_evidence(is_target, options):
        return _without_evidence(matches, options)
    spectra = matches.spectra() if options.best_positive else None
    work = functools.partial(_train, matches, options, first, log)
    (single, learnt, n_fits), report = run_placed(work, matches, spectra, resources, threads)
    warn_of_shortage(report)
    matches.features = matches.scans = np.empty(0)  # which makes room for the lists
    spectra = matches.spectra()
    mode = _mode(spectra, is_target, options.mode)

    def ranked(scored: Scored) -> Ranking:
        rows = _in_order(scored.scores, seed)
        rows = rows[best_of_each(spectra[rows])] if mode == "tdc" else rows
        return Ranking.of(rows, scored.scores[rows], is_target[rows], mode, seed)

    name = "-" * int(single.weights.sum() < 0) + matches.names[int(abs(single.weights[0]).argmax())]
    psms = ranked(single)
    n_single, baseline = psms.count(fdr), psms.q[psms.is_target & (psms.q <= max(CHARTED_Q, fdr))]
    del psms
    log(f"The best single feature, {name}, finds {n_single} matches.")
    final, fell_back = learnt or single, learnt is None
    psms = ranked(final)
    if psms.count(fdr) < n_single:
        fell_back = not (options.override or options.static)
        action = f"{name} is used" if fell_back else "the model is kept"
        message = (
            f"The model finds {psms.count(fdr)} matches and {name} alone {n_single}; {action}."
        )
        warnings.warn(message, stacklevel=3)
        final, psms = (single, ranked(single)) if fell_back else (final, psms)
    if not options.static:
        final = _on_percolators_scale(final, is_target, options.train_fdr)
        psms = replace(psms, scores=final.scores[psms.rows])
    if not psms.count(fdr) and not fell_back:
        warnings.warn(f"No match passes q < {fdr:g}.", stacklevel=3)
    weights, report = final.weights, report | {"n_fits": n_fits}
    del single, learnt, final
    return Outcome(
        psms,
        *_peptides(matches, psms, mode, options),
        baseline,
        name,
        weights,
        mode,
        fell_back,
        report,
    )
