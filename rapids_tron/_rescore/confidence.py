"""False discovery rates, q-values and posterior error probabilities, from targets and decoys."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import isotonic_regression

LAMBDAS = np.arange(1, 102) * 0.005
N_RESAMPLES, RESAMPLE_SIZE = 100, 1000


class Accepted(NamedTuple):
    n_targets: int
    threshold: float  # the accepted targets score above it


def accepted(targets: np.ndarray, decoys: np.ndarray, fdr: float, extra: int = 0) -> Accepted:
    """The most targets that can be taken at (decoys + extra) / targets ≤ fdr.

    Only the best few decoys can matter, so only the top of each list is sorted.
    """
    n_relevant = min(len(decoys), int(fdr * len(targets)) + 1)
    top = np.sort(np.partition(decoys, -n_relevant)[-n_relevant:])[::-1] if n_relevant else decoys
    cuts = np.append(top, -np.inf) if n_relevant <= fdr * len(targets) else top
    above = np.sort(targets[targets > cuts[-1]])
    counts = len(above) - above.searchsorted(cuts, "right")
    counts[np.arange(len(cuts)) + extra > fdr * counts] = 0
    best = counts.argmax()
    return Accepted(int(counts[best]), float(cuts[best]) if counts[best] else np.inf)


def best_of_each(groups: np.ndarray) -> np.ndarray:
    """Of a list in order of score, the places of each group's first member."""
    firsts = np.full(groups.max() + 1, len(groups))
    np.minimum.at(firsts, groups, np.arange(len(groups)))
    return np.sort(firsts[firsts < len(groups)])


def _blocks(scores: np.ndarray, is_target: np.ndarray) -> tuple[np.ndarray, ...]:
    """For each run of equal scores: its size, and the targets and decoys down to it."""
    ends = np.append(np.flatnonzero(np.diff(scores)) + 1, len(scores))
    n_targets = is_target.cumsum()[ends - 1]
    return np.diff(ends, prepend=0), n_targets, ends - n_targets


def null_share(scores: np.ndarray, is_target: np.ndarray, random: np.random.Generator) -> float:
    """π₀, the share of targets that are wrong, by Storey's bootstrap."""
    _, n_targets, n_decoys = _blocks(scores, is_target)
    here = np.diff(n_targets, prepend=0)
    decoys_above = n_decoys - np.diff(n_decoys, prepend=0) / 2
    p = np.repeat((1 + decoys_above) / (1 + n_decoys[-1]), here)

    def estimates(ordered: np.ndarray) -> np.ndarray:
        return (1 - ordered.searchsorted(LAMBDAS) / len(ordered)) / (1 - LAMBDAS)

    if not len(p) or not (whole := estimates(p)).any():
        return 1.0  # no target looks like a decoy, so there is nothing to go by: be cautious
    usable = whole > 0
    draws = np.sort(random.choice(p, (N_RESAMPLES, min(len(p), RESAMPLE_SIZE))))
    errors = sum(np.square(estimates(draw)[usable] - whole[usable].min()) for draw in draws)
    return min(1.0, float(whole[usable][np.argmin(errors)]))


def q_values(scores: np.ndarray, is_target: np.ndarray, pi0: float = 1.0) -> np.ndarray:
    """Of a list with the best score first. A π₀ below 1 makes it mix-max."""
    sizes, n_targets, n_decoys = _blocks(scores, is_target)
    false = pi0 * (n_decoys + 1.0)
    if pi0 < 1:  # add the matches that are wrong although the right peptide was in the database
        decoys_here = np.diff(n_decoys, prepend=0)
        targets_below = n_targets[-1] - np.append(0, n_targets[:-1])
        decoys_below = np.maximum(n_decoys[-1] - n_decoys + decoys_here, 1)
        chance = (targets_below - pi0 * decoys_below) / ((1 - pi0) * decoys_below)
        false += (1 - pi0) * np.cumsum(decoys_here * chance.clip(0, 1))
    rates = np.minimum(false / np.maximum(n_targets, 1), 1)
    return np.repeat(np.minimum.accumulate(rates[::-1])[::-1], sizes)


def error_probabilities(scores: np.ndarray, is_target: np.ndarray) -> np.ndarray:
    """f / (1 - f), where f is a monotone fit of the decoys' share against the rank.

    Half a decoy is counted before the best match, so that none is ever called certain.
    """
    sizes, _, n_decoys = _blocks(scores, is_target)
    shares = np.append(0.5, np.diff(n_decoys, prepend=0) / sizes)
    fit = isotonic_regression(shares, weights=np.append(1, sizes))
    edges = np.cumsum(np.append([0, 1], sizes))
    middles = (edges[fit.blocks[:-1]] + edges[fit.blocks[1:]]) / 2
    smooth = np.interp((edges[1:-1] + edges[2:]) / 2, middles, fit.x[fit.blocks[:-1]]).clip(max=0.5)
    return np.repeat(smooth / (1 - smooth), sizes)
