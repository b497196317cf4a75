"""The paper's naive port, TRON-LR-GPU⁰: z comes to the host after every product."""

import numpy as np
from scipy.special import expit

from rapids_tron._device.datafit import DeviceDataFit
from rapids_tron._device.footprint import Footprint
from rapids_tron._device.runtime.memory import Workspace
from rapids_tron._device.runtime.placement import Placement
from rapids_tron._model.datafit import DataFit, Evaluation, Query
from rapids_tron._model.families import Logistic
from rapids_tron._model.penalty import Penalty
from rapids_tron._model.rows import Rows
from rapids_tron._placement.frames import as_input
from rapids_tron._runtime.threads import ThreadPool
from rapids_tron._solver.newton.matrix_free import MatrixFree
from rapids_tron._solver.objective import Objective
from rapids_tron._solver.problem import Problem
from rapids_tron._tron.loop import Stopping, minimize
from rapids_tron._tron.vectors import Vectors

from .workloads import C


class NaiveDataFit(DataFit):
    """Built from the library's own kernels, so that only the pattern of transfers differs."""

    def __init__(self, workload, space):
        self.X, self.y, matrix = workload.X, workload.y, as_input(workload.X).matrix
        self.size, self.loss = matrix.size, Logistic(2)
        footprint = Footprint(matrix, 1)
        rows = Rows(np.ones(len(self.y), np.uint8), np.ones(len(self.y)))
        space.reserve(footprint.placement(Placement("gpu"), self.loss, rows, direct=False))
        self.device = DeviceDataFit(footprint, space, self.loss, rows, ThreadPool(1))

    def times(self, vector):
        return self.device.scores(vector)[0]

    def transposed_times(self, u):
        """At w = 0 a row's slope is -y/2, so weights of 2|u| and labels of -sign(u) give Xᵀu."""
        self.device.set_rows(Rows((u < 0).astype(np.uint8), 2 * abs(u)))
        return self.device.evaluate(Query(np.zeros((1, self.size.n_columns + 1)))).gradient

    def evaluate(self, query):
        margins = self.y * self.times(query.coefficients)
        wrong = expit(-margins)
        self.D = wrong * (1 - wrong)
        # The paper's preconditioner is on the host too.
        squares = self.X.power(2) if self.size.is_sparse else self.X**2
        diagonal = np.append(self.D @ squares, self.D.sum())[None]
        gradient = self.transposed_times(-self.y * wrong)
        return Evaluation(len(self.y), np.logaddexp(0, -margins).sum(), gradient, diagonal)

    def product(self, query, vectors):
        return self.transposed_times(self.D * self.times(vectors))


def naive_fit(workload, tol):
    """The objective, the passes over X and the peak of device memory."""
    ops = Vectors((1, workload.X.shape[1] + 1))
    with Workspace(None, None, 0) as space:
        datafit = NaiveDataFit(workload, space)
        problem = Problem(datafit, datafit.size, datafit.loss, Penalty(C, None)).counted()
        solver = MatrixFree(Objective(problem, ops))
        result = minimize(solver, solver.evaluate(ops.zeros()), Stopping(tol, 100), ops)
        return result.point.value, 2 * problem.counter.n_passes, space.n_bytes
