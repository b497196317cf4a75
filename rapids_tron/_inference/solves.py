"""H⁻¹c with no matrix: a solve for each combination, by the fit's own conjugate gradient."""

import math

import numpy as np

from .._model.datafit import NotFiniteError
from .._solver.hessian.centring import Centring
from .._solver.newton.matrix_free import MatrixFree
from .._solver.objective import Objective
from .._solver.preconditioners.schur import Schur
from .._solver.problem import Problem
from .._solver.shortcuts import Event
from .._tron.subproblem import Step
from .._tron.vectors import Vectors
from .inverse import Inverse

FORCING = 1e-6  # the errors' relative error is about this
MAX_INFLATION = 1e9  # of a variance by the other columns. Beyond, the term is not identified
N_PROBES = 16  # of Hutchinson's estimate of a trace
MAX_ROUNDS = 3


class Solver:
    def __init__(self, problem: Problem, w: np.ndarray, means: np.ndarray) -> None:
        self.objective = objective = Objective(problem, Vectors(w.shape))
        self.steps = MatrixFree(objective)
        objective.note(Event.ROUNDING)
        self.point = self.steps.evaluate(w)
        if not math.isfinite(self.point.value):
            raise NotFiniteError
        self.model = self.steps.model(self.point)[1]
        self.centring = Centring(np.tile(means * objective.has_intercept, (len(w), 1)))
        moments = self.steps.diagonal(self.point)
        self.diagonal = np.maximum(self.centring.of_diagonal(moments), 1e-14 * moments)

    def inverse(
        self, combinations: np.ndarray, separating: list[int], n_nominal: int, counts: bool
    ) -> Inverse:
        """With `counts` and a penalty, the count of parameters is the hat matrix's trace."""
        vectors, status = np.zeros(combinations.shape), np.full(len(combinations), "", object)
        for at, c in enumerate(combinations):
            if c[:, separating].any():
                status[at] = "separated"
            elif (found := self.solved(c)) is None:
                status[at] = "not identified"
            else:
                vectors[at] = found
        bread = np.tensordot(combinations, vectors, ((1, 2), (1, 2))) * (status == "")[:, None]
        step = -np.tensordot(vectors, self.point.gradient) / self.objective.C
        n_parameters = n_nominal - self._penalised_share() if counts else n_nominal
        return Inverse(
            vectors,
            np.eye(len(vectors)),
            (bread + bread.T) / 2,
            None,
            status,
            n_parameters,
            step,
            0.0,
        )

    def solved(self, c: np.ndarray) -> np.ndarray | None:
        """For the data fit's Hessian, which is f's over C. None if c is not in its range."""
        if not c.any():
            return c
        centred = self.centring.of_gradient(c)
        if (centred[self.diagonal <= 0] != 0).any():
            return None
        alone = np.sum(centred**2 / self.diagonal, where=self.diagonal > 0)
        for _ in range(MAX_ROUNDS):
            step = self.steps.solved(self.model, c, FORCING, MAX_INFLATION * alone)
            if step.predicted >= MAX_INFLATION * alone / 4:
                return None
            if not step.cut_short:
                return -self.objective.C * step.s if self._solves(c, step) else None
            self.steps.learn(step)  # which takes a dearer preconditioner
            self.model = self.steps.model(self.point)[1]
        raise ValueError(
            "The columns are so strongly correlated that conjugate gradient finds no errors. "
            "Leave some out, or fit with a penalty."
        )

    def _solves(self, c: np.ndarray, step: Step) -> bool:
        """A preconditioner may leave a direction out, of which its residual says nothing."""
        own = self.steps.preconditioner
        if not isinstance(own, Schur) or (
            own.latest and own.latest.reaches(c[0], self.objective.has_intercept)
        ):
            return True
        assert self.model.product is not None
        residual = self.centring.of_gradient(c + self.model.product(step.s, 0.0)[0])
        sizes = [
            np.sum(v**2 / self.diagonal, where=self.diagonal > 0)
            for v in (residual, self.centring.of_gradient(c))
        ]
        return bool(sizes[0] <= FORCING * sizes[1])

    def _penalised_share(self) -> float:
        """tr(H⁻¹R), for the ridges R."""
        roots, random = np.sqrt(self.objective.ridges()), np.random.default_rng(0)
        shape = N_PROBES * roots.any(), *self.objective.ops.shape
        probes = roots * random.choice([-1.0, 1.0], shape)
        steps = (self.steps.solved(self.model, c, FORCING) for c in probes)
        return sum(2 * step.predicted for step in steps) / N_PROBES
