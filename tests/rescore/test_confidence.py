"""The vectorised estimates against their definitions, written out as loops."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.stats import norm

from rapids_tron._rescore import confidence
from rapids_tron._rescore.rounds.protocol import accepted

LISTS = st.lists(st.tuples(st.integers(0, 12), st.booleans()), min_size=1, max_size=60)


def ranked(pairs):
    scores, is_target = np.array(sorted(pairs, reverse=True), float).T
    return scores, is_target > 0


@given(LISTS, st.sampled_from([1.0, 0.6]))
def test_q_values(pairs, pi0):
    scores, is_target = ranked(pairs)
    targets, decoys = scores[is_target], scores[~is_target]

    def rate(s):
        false = pi0 * (sum(decoys >= s) + 1)
        for z in decoys[decoys >= s] if pi0 < 1 else ():
            t, d = sum(targets <= z), sum(decoys <= z)
            false += (1 - pi0) * np.clip((t - pi0 * d) / ((1 - pi0) * d), 0, 1)
        return min(1, false / max(1, sum(targets >= s)))

    expected = [min(rate(lower) for lower in set(scores) if lower <= s) for s in scores]
    assert_allclose(confidence.q_values(scores, is_target, pi0), expected)


@given(LISTS, st.sampled_from([0.01, 0.25, 0.5]), st.integers(0, 1))
def test_accepted(pairs, fdr, extra):
    scores, is_target = ranked(pairs)
    targets, decoys = scores[is_target], scores[~is_target]
    passing = [
        sum(targets >= s) for s in scores if sum(decoys >= s) + extra <= fdr * sum(targets >= s)
    ]
    found = accepted(targets, decoys, fdr, extra)
    assert found.n_targets == sum(targets > found.threshold) == max(passing, default=0)


def test_null_share_and_error_probabilities_of_a_known_mixture():
    random = np.random.default_rng(0)
    targets = random.normal(size=40_000) + 4 * (np.arange(40_000) < 12_000)
    scores, is_target = ranked(
        [(s, 1) for s in targets] + [(s, 0) for s in random.normal(size=40_000)]
    )
    assert confidence.null_share(scores, is_target, random) == pytest.approx(0.7, abs=0.02)
    truth = np.minimum(1, norm.pdf(scores) / (0.7 * norm.pdf(scores) + 0.3 * norm.pdf(scores - 4)))
    estimate = confidence.error_probabilities(scores, is_target)
    assert np.abs(estimate - truth).mean() < 0.01
    assert estimate.min() > 0
