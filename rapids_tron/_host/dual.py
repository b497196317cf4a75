"""Dual coordinate ascent on sparse rows (Hsieh et al. 2008; Shalev-Shwartz and Zhang 2013).

Each row has a multiplier α, and w = Σ αᵢyᵢxᵢ. A sweep raises the dual in one α at a time, so it
learns as it reads, where a Newton step's passes only measure. The dual is nowhere above the
optimum, and so tells how far a fit is from it. Where the sweeps are slow, TRON takes over.

Threads take shards of the rows, each with a copy of w, and average those after each sweep
(Ma et al. 2015). The shards are seeded, so a fit repeats bit for bit.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._model.datafit import InitialPoint, is_rough
from .._model.families import Hinge, Logistic, SquaredHinge
from .._model.loss import Loss
from .._model.penalty import Penalty
from .._model.rows import Rows
from .._runtime.threads import ThreadPool
from .blocks import sparse_dual
from .blocks.sparse import CsrView
from .blocks.sparse_dual import HINGE, LOGISTIC, RUN, SQUARED_HINGE, Totals

KINDS = {Logistic: LOGISTIC, SquaredHinge: SQUARED_HINGE, Hinge: HINGE}
LEAST_TOL = 1e-6  # beyond it, the sums' rounding would hide the gap
MAX_SHARDS = 4  # each more slows the sweeps' progress
SHARD_VALUES = 4  # for each column, that a shard must read to repay its copy of w
# A free intercept stands in as a column, whose square is this share of a mean ‖x‖², plus so much
# over the rows' total cost. With less it would move too slowly, and with more the rows would.
BIAS_SHARE, LEAST_BIAS = 0.05, 100.0
# Rows that are held so many times as hard as the others move are skipped, until the gap has fallen
# to this share of the last full sweep's.
REACH, FULL_SWEEP_AT = 2.0, 0.01
MARGIN = 0.8  # of the goal, for the error of an estimate of the gap
IDLE_SWEEP = 0.02  # the passes that one takes, if it skips every row
MAX_CHECKS = 3  # TRON takes over after so many false alarms
FAR = 0.01  # a gap, as a share of f, from which Newton's method does better to start at zero


class Budget(NamedTuple):
    """When the sweeps hand over, in passes."""

    full_sweep_after: int  # at the latest, so that their rate is known
    least: int  # before that rate is judged. The first sweeps tell little of it
    most_left: int  # that they would still take at that rate
    most: int


# The plain hinge waits longer: where its sweeps are slow, the method of multipliers is far slower.
SMOOTH_BUDGET, HINGE_BUDGET = Budget(3, 4, 25, 100), Budget(50, 100, 2000, 5000)


class DualAscent:
    def __init__(
        self,
        X: CsrView,
        n_columns: int,
        loss: Loss,
        rows: Rows,
        penalty: Penalty,
        tol: float,
        threads: ThreadPool,
    ) -> None:
        self.X, self.kind, self.threads = X, KINDS[type(loss)], threads
        self.wanted = max(tol, LEAST_TOL) ** 2
        self.table = np.zeros((n_rows := len(rows.y), 4))
        self.alphas, self.costs, self.norms, _ = self.table.T
        self.costs[:], self.norms[:] = (2.0 * rows.y - 1) * penalty.C, -1.0
        if rows.sample_weight is not None:
            self.costs *= rows.sample_weight
        self.signs, self.n_values = np.sign(self.costs), max(int(X.indptr[-1]), 1)
        self.intercept, self.bias_scale = penalty.intercept, 1 / (penalty.intercept or math.inf)
        if self.intercept == 0:
            some = X.data[: self.n_values : max(self.n_values >> 12, 1)].astype(float)
            mean_norm = some @ some / max(len(some), 1) * self.n_values / n_rows
            self.bias_scale = BIAS_SHARE * mean_norm + LEAST_BIAS / abs(self.costs).sum()
        self.width, self.n_passes = n_columns + 1, 0.0
        # At a kink, a score's rounding counts in full.
        real = np.float32 if is_rough(tol) and loss.is_smooth else np.float64
        self.copies = np.zeros((self._n_shards(self.n_values), self.width), real)
        self.runs, self.random = np.arange(-(-n_rows // RUN)), np.random.default_rng(0)

    def starts(self) -> Iterator[InitialPoint]:
        """Each point that may be within tol² of the optimum; and the last, if they become slow."""
        n_weighted, n_checks = np.count_nonzero(self.costs), 0
        full: list[tuple[float, float]] = []  # the passes and the gap after each full sweep
        last = found = Totals(n_values=self.n_values)
        reach, is_smooth = math.inf, self.kind != HINGE
        budget = SMOOTH_BUDGET if is_smooth else HINGE_BUDGET
        while self.n_passes < budget.most and n_checks < MAX_CHECKS:
            n_values = self.n_values if reach == math.inf else found.n_values
            before, found = found.gap, self._sweep(reach, self._n_shards(n_values))
            if not math.isfinite(found.gap + found.value):
                last = Totals(math.inf)
                break
            if found.n_rows == n_weighted:
                full.append((self.n_passes, found.gap))
                last, goal = found, self.wanted * found.value
                # The gap that was met on the way is that of the sweep's middle.
                fall = min(found.gap / before, 1.0) if before and is_smooth else 1.0
                gap = found.gap * math.sqrt(fall) / MARGIN
                if gap <= goal and gap + (slack := self._slack(goal)) <= goal:
                    n_checks += 1
                    yield self._point()._replace(floor=self._value() - slack)
                elif _is_slow(full, goal, budget):
                    break
            is_due = found.gap <= max(FULL_SWEEP_AT * last.gap, MARGIN**2 * goal)
            is_due |= self.n_passes > full[-1][0] + budget.full_sweep_after
            is_due |= not found.n_moved
            reach = math.inf if is_due else REACH * math.sqrt(found.squares / found.n_moved)
        if last.gap > FAR * last.value and (is_smooth or last.gap == math.inf):
            self.copies[0] = self.alphas[:] = 0.0
        yield self._point()

    def _point(self) -> InitialPoint:
        return InitialPoint(self.copies[:1].astype(float), self.n_passes)

    def multipliers(self, out: np.ndarray) -> None:
        """Each row's ẑ, for the method of multipliers to go on from."""
        np.divide(-self.alphas, self.costs, out=out, where=self.costs != 0)

    def _n_shards(self, n_values: float) -> int:
        if self.kind == HINGE:  # nothing damps its steps, so those of shards would swing for ever
            return 1
        most = min(self.threads.parts_for(n_values), MAX_SHARDS)
        return max(min(most, int(n_values / SHARD_VALUES / self.width)), 1)

    def _sweep(self, reach: float, n_shards: int) -> Totals:
        copies, totals = self.copies[:n_shards], np.zeros((n_shards, len(Totals._fields)))
        if self.intercept == 0:  # a free intercept is the multiplier of the constraint Σ αy = 0
            copies[0, -1] += self.bias_scale * (self.alphas @ self.signs)
        self.random.shuffle(self.runs)
        copies[1:], shards = copies[0], np.array_split(self.runs, n_shards)

        def sweep(k: int) -> None:
            how = self.kind, self.bias_scale, n_shards, reach
            sparse_dual.sweep(self.X, shards[k], self.table, copies[k], *how, totals[k])

        self.threads.run(sweep, n_shards)
        if n_shards > 1:
            copies[0] += copies[1:].sum(axis=0) if n_shards > 2 else copies[1]
            copies[0] /= n_shards
        found = Totals(*totals.sum(axis=0).tolist())
        self.n_passes += max(found.n_values / self.n_values, IDLE_SWEEP)
        return found

    def _value(self) -> float:
        """The dual's."""
        alphas, costs = self.alphas[self.costs != 0], abs(self.costs[self.costs != 0])
        if self.kind == LOGISTIC:
            q = np.clip(alphas / costs, 1e-300, 1 - 1e-16)
            value = -costs @ (q * np.log(q) + (1 - q) * np.log1p(-q))
        else:
            value = alphas @ (1 - (self.kind == SQUARED_HINGE) * alphas / costs / 4)
        w, b = self.copies[0, :-1].astype(float), float(self.copies[0, -1])
        of_intercept = self.intercept * b / 2 if self.intercept else self.alphas @ self.signs
        return float(value - w @ w / 2 - b * of_intercept)

    def _slack(self, goal: float) -> float:
        """How far the dual's value may lie above the optimum, if f is within `goal` of that.

        With a free intercept Σ αy is not quite 0, which costs it times the error of b. With w free
        to follow, f still curves in b by ΣD / (1 + Σ D‖x‖²) or more, and that limits the error.
        """
        if self.intercept != 0 or not (residual := abs(self.alphas @ self.signs)):
            return 0.0
        costs, is_inside = abs(self.costs), self.alphas > 0
        if self.kind == LOGISTIC:
            D = self.alphas * (1 - self.alphas / np.where(costs, costs, 1))
        else:  # a row at the plain hinge's kink holds its score
            D = is_inside * (
                2 * costs if self.kind == SQUARED_HINGE else 1e100 * (self.alphas < costs)
            )
        curvature = float(D.sum() / (1 + D @ self.norms))
        return float(residual) * math.sqrt(2 * goal / curvature) if curvature > 0 else math.inf


def _is_slow(full: list[tuple[float, float]], goal: float, budget: Budget) -> bool:
    (n_before, before), (n_passes, gap) = full[max(len(full) - 3, 0)], full[-1]
    if len(full) < 2 or n_passes < budget.least or gap <= goal:
        return False
    rate = math.log(max(before / gap, 1)) / (n_passes - n_before)
    return not goal > 0 or math.log(gap / goal) > rate * budget.most_left
