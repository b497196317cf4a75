"""Each place's part in a round, against plain NumPy; and the grid's solver against LIBLINEAR's."""

import contextlib
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.svm import LinearSVC
from support import GPU, MIXED

from rapids_tron._rescore.rounds.host import HostRounds
from rapids_tron._rescore.rounds.placement import MixedRounds
from rapids_tron._rescore.rounds.protocol import accepted
from rapids_tron._rescore.rounds.splits import Split, group_of
from rapids_tron._runtime.threads import ThreadPool
from rapids_tron._solver.newton.batched import minimise_all

N_ROWS, SPLIT = 3001, Split(7, 2, 0.9)
random = np.random.default_rng(0)
IS_TARGET, SCANS = random.random(N_ROWS) < 0.5, (np.arange(N_ROWS) // 3).astype(np.uint32)
# In eighths, scores have ties and no rounding. 23 features need two blocks of threads.
X = (4 * random.normal(6 * (IS_TARGET & (SCANS % 2 == 0)) * np.eye(23, 1) / 2)).round().astype("f4")
WEIGHTS = (np.eye(1, 24) + random.integers(-1, 2, (3, 24)) / 8) / 4
SELECTION = np.indices(SPLIT.shape)[0] != 1
IS_SELECTED = SELECTION.ravel()[group_of(SCANS.astype(np.int64), SPLIT)]
SCORES = WEIGHTS[:, :-1] @ X + WEIGHTS[:, -1:]
TARGETS, DECOYS = IS_SELECTED & IS_TARGET, IS_SELECTED & ~IS_TARGET
pytestmark = pytest.mark.parametrize("backend", ["cpu", GPU, MIXED])


@contextlib.contextmanager
def placed(backend, spectra=None):
    with contextlib.ExitStack() as stack:
        if backend == "cpu":
            rounds = HostRounds(X.copy(), IS_TARGET, SCANS, spectra, ThreadPool(2))
        else:
            from rapids_tron._device.runtime.memory import Workspace
            from rapids_tron._rescore.rounds.device import DeviceRounds

            space = stack.enter_context(Workspace(None, None, 0))
            rounds = DeviceRounds(X, IS_TARGET, SCANS, spectra, space)
        if backend == "mixed":
            rounds = MixedRounds(rounds, SimpleNamespace(features=X, is_target=IS_TARGET))
        rounds.split(Split(1, 1, 1.0))
        rounds.split(SPLIT)
        yield rounds


@pytest.fixture(autouse=True)
def short_chunks(monkeypatch):
    for name, value in (("CHUNK_ROWS", 200), ("CHANGES_AT_ONCE", 500), ("ROW_WORK", 1000)):
        monkeypatch.setattr(f"rapids_tron._rescore.rounds.host.{name}", value)


def test_selections_and_scores(backend):
    with placed(backend) as rounds:
        assert rounds.sizes(SELECTION) == (TARGETS.sum(), DECOYS.sum())
        for sign, fdr in ((1, 0.01), (1, 0.3), (-1, 0.01), (1, 1.0), (0, 0.5)):
            found = rounds.accepted(sign * WEIGHTS, SELECTION, fdr)
            for (count, threshold), z in zip(found, sign * SCORES, strict=True):
                assert (
                    count == sum(z[TARGETS] > threshold) == accepted(z[TARGETS], z[DECOYS], fdr)[0]
                )
        for rank in (0, 30, DECOYS.sum() - 1):
            assert (
                rounds.decoy_score(WEIGHTS[:1], SELECTION, rank)
                == np.sort(SCORES[0, DECOYS])[-1 - rank]
            )
        rounds.add_scores(WEIGHTS[:1], SELECTION)
        rounds.add_scores(WEIGHTS[1:2], SELECTION | True)
        assert_array_equal(rounds.take_scores(), SCORES[0] * IS_SELECTED + SCORES[1])
        assert not rounds.take_scores().any()


@pytest.mark.parametrize("spectra", [None, SCANS.astype(np.int32)], ids=["all", "best"])
def test_a_grid_is_solved_on_the_chosen_rows(backend, spectra):
    C, ratios, grams = np.array([10, 1, 0.01]), np.array([1.0, 3, 10]), []

    def grams_at(w):
        grams.append(rounds.gram_changes(w, ratios, SELECTION, not grams))
        return sum(grams)

    with placed(backend, spectra) as rounds:
        for at, is_new in ((1, True), (0, True), (0, False)):
            found, has_changed = rounds.choose_positives(WEIGHTS[[at]], SELECTION, 0.05)
            assert has_changed == is_new
            models = minimise_all(grams_at, 30 * WEIGHTS, C)
    rows = np.flatnonzero(TARGETS & (SCORES[0] > found.threshold))
    if spectra is not None:
        rows = rows[np.argsort(-SCORES[0, rows], kind="stable")]
        rows = rows[np.unique(spectra[rows], return_index=True)[1]]
    rows = np.append(rows, np.flatnonzero(DECOYS))
    for w, c_pos, ratio in zip(models, C, ratios, strict=True):
        peer = LinearSVC(C=c_pos / 2, class_weight={0: ratio}, tol=1e-10, dual=False)
        peer.fit(X.T[rows], 1 * IS_TARGET[rows])
        assert_allclose(w, np.append(peer.coef_, peer.intercept_), atol=2e-3)
