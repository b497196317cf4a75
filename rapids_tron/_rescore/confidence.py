"""False discovery rates, q-values and posterior error probabilities, from targets and decoys."""

import numpy as np

LAMBDAS = np.arange(1, 102) * 0.005
N_RESAMPLES, RESAMPLE_SIZE = 100, 1000


def _blocks(scores: np.ndarray, is_target: np.ndarray) -> tuple[np.ndarray, ...]:
    """For each run of equal scores: its size, and the targets and decoys down to it."""
    is_last = np.append(scores[1:] != scores[:-1], True)
    ends = np.arange(1, len(scores) + 1, dtype=np.int32)[is_last]
    n_targets = is_target.cumsum(dtype=np.int32)[is_last]
    return _steps(ends), n_targets, ends - n_targets


def _steps(counts: np.ndarray) -> np.ndarray:
    return np.diff(counts, prepend=np.int32(0))


def null_share(scores: np.ndarray, is_target: np.ndarray, random: np.random.Generator) -> float:
    """π₀, the share of targets that are wrong, by Storey's bootstrap."""
    _, n_targets, n_decoys = _blocks(scores, is_target)
    here = _steps(n_targets)
    decoys_above = n_decoys - _steps(n_decoys) / 2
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
        at = np.flatnonzero(decoys_here := _steps(n_decoys))
        targets_below = n_targets[-1] - n_targets[at] + _steps(n_targets)[at]
        chances = np.zeros(len(sizes))
        decoys_below = n_decoys[-1] - n_decoys[at] + decoys_here[at]
        chances[at] = (targets_below / (decoys_below) - pi0).clip(0, 1 - pi0)
        chances *= decoys_here
        false += chances.cumsum(out=chances)
    false /= np.maximum(n_targets, 1)
    return np.repeat(np.minimum.accumulate(false.clip(max=1, out=false)[::-1])[::-1], sizes)


def _lower_hull(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of running sums, whose slopes are then the isotonic regression of their terms."""
    while True:
        slopes = np.diff(y) / np.diff(x)
        stays = np.concatenate([[True], slopes[:-1] < slopes[1:], [True]])
        x, y, n_before = x[stays], y[stays], len(x)
        if len(x) > 0.9 * n_before:  # whole rounds no longer pay
            break
    hull: list[tuple[float, float]] = []
    for c in zip(x.tolist(), y.tolist(), strict=True):
        while len(hull) > 1:
            a, b = hull[-2:]
            if (b[1] - a[1]) * (c[0] - b[0]) < (c[1] - b[1]) * (b[0] - a[0]):
                break
            hull.pop()
        hull.append(c)
    x, y = np.transpose(hull)
    return x, y


def error_probabilities(scores: np.ndarray, is_target: np.ndarray) -> np.ndarray:
    """f / (1 - f), where f is a monotone fit of the decoys' share against the rank.

    Half a decoy is counted before the best match, so that none is ever called certain.
    """
    sizes, n_targets, n_decoys = _blocks(scores, is_target)
    ends = n_targets + n_decoys
    x, y = _lower_hull(np.append(np.array([-1, 0], np.int32), ends), np.append([-0.5, 0], n_decoys))
    shares = np.interp(ends - sizes / 2, (x[:-1] + x[1:]) / 2, np.diff(y) / np.diff(x))
    shares /= 1 - shares.clip(max=0.5, out=shares)
    return np.repeat(shares, sizes)
