"""The directions that move no score, where no Gram matrix can be had to show them.

Those among two columns of levels follow from the rows' codes. Any other is what a solve leaves of
a probe r: r - H⁺Hr, for whichever inverse H⁺ the preconditioner leads to.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import lsqr

from ..._tron.subproblem import Model
from ..costs import MAX_BLOCK_VALUES
from ..hessian.levels import null_directions
from ..newton.matrix_free import MatrixFree
from ..objective import Objective
from ..preconditioners.block import Balancing
from ..problem import Problem
from ..run import Run
from ..shortcuts import Event
from ..solution import Solution

LEFT = 1e-4  # of the coefficients' norm, or of a random probe's typical entry: nothing to find
NULL = 1e-25  # a direction's curvature, over that of its entries alone
FORCING, MAX_SOLVES = 1e-5, 8  # for one probe
MAX_FITS, SPARE_PASSES = 30, 5000  # that the search may cost


class Ties:
    def __init__(self, problem: Problem, counts: np.ndarray) -> None:
        """`counts` marks the entries that count in the norm."""
        self.problem, self.counts = problem, counts
        self.of_levels = sp.csr_array((len(counts), 0))
        if problem.size.level_counts:
            has_intercept = problem.penalty.intercept is not None
            self.of_levels = null_directions(problem.datafit, problem.size, has_intercept)
        self.found = np.empty((0, len(counts)))  # orthonormal, and orthogonal to those

    def shortened(self, w: np.ndarray) -> np.ndarray:
        if self.of_levels.size:
            counted = self.of_levels[self.counts]
            shares = [lsqr(counted, row[self.counts], 0, 1e-14, 1e-14)[0] for row in w]
            w = w - (self.of_levels @ np.transpose(shares)).T
        for _ in range(2):  # Gram-Schmidt needs a second round to be exact
            w = w - (w * self.counts) @ self.found.T @ self.found
        return w

    def search(self, run: Run, solution: Solution) -> None:
        """Until the coefficients have no part left along any."""
        solver, point = run.solver, run.point
        if solution.status.reason or point.gradient is None or not isinstance(solver, MatrixFree):
            solver = MatrixFree(Objective(self.problem, solver.ops))
            point = solver.evaluate(solver.objective.origin())  # where every row has curvature
        solver.note(Event.ROUNDING)
        model, diagonal = solver.latest_model(point), solver.diagonal(point)
        most_passes = MAX_FITS * self.problem.counter.n_passes + SPARE_PASSES
        random = np.random.default_rng(0)
        while self.found.size < MAX_BLOCK_VALUES and self.problem.counter.n_passes < most_passes:
            held = solver.preconditioner
            if held.is_exact or isinstance(held, Balancing):  # whose M⁻¹ may be singular
                probe, least = random.normal(size=diagonal.shape) / np.sqrt(diagonal), LEFT
            else:
                # M⁻¹w leads to the ties that w lies along, however many others there are.
                w = self.shortened(solution.coefficients) * self.counts
                probe, squares = model.precondition(w)
                least = (LEFT**2 * np.vdot(w, w)) / diagonal.max()
                probe *= np.sum(w**2 / diagonal, where=diagonal > 0) / squares
            probe[~(diagonal > 0)] = 0.0
            if not self._add_null_part(probe, least, solver, model, diagonal):
                return

    def _add_null_part(
        self, r: np.ndarray, least: float, solver: MatrixFree, model: Model, diagonal: np.ndarray
    ) -> bool:
        """Whether it has one whose Σ Hⱼⱼ rⱼ² exceeds `least`."""
        assert model.product is not None
        r = solver.ops.centred(r) if solver.loss.is_coupled else r
        for _ in range(MAX_SOLVES):
            r = self.shortened(r)
            if not (size := np.vdot(r, diagonal * r)) > least:
                return False
            Hr, curvature = model.product(r, 0.0)
            if curvature <= NULL * size:
                return self._add(r)
            r = r + solver.solved(model, Hr, FORCING).s
        return False

    def _add(self, directions: np.ndarray) -> bool:
        """Each output's row is one."""
        left, values, _ = np.linalg.svd(directions * self.counts, full_matrices=False)
        is_new = values > LEFT * np.linalg.norm(directions)
        self.found = np.vstack([self.found, (left[:, is_new] / values[is_new]).T @ directions])
        return bool(is_new.any())
