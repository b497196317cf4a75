"""A ridge that only the model has, for a non-smooth loss whose penalty has none.

Few rows have curvature, so the Hessian is singular in directions along which f falls. A ridge in
proportion to the gradient's norm gives steps there a length, and vanishes at the optimum (Li,
Fukushima, Qi and Yamashita 2004).
"""

import math

import numpy as np

TOO_SHORT = 1.3  # a step's gain over its prediction, from which the ridge is what has stopped it
GROWTH = 4


class Damping:
    def __init__(self, reach: float, means: np.ndarray) -> None:
        """`reach` is how far a step with no curvature is to move the scores, at first."""
        self.reach, self.means = reach, means
        self.variances = np.zeros(len(means))  # when each column first had any
        self.value = self.enough = -math.inf  # the last f; and one that shows its step too short

    def ridges(self, value: float, gradient: np.ndarray, moments: np.ndarray) -> np.ndarray:
        """From the centred columns' gradient, and XᵀDX's diagonal. The intercept has none."""
        if value < self.enough:
            self.reach *= GROWTH
        if moments[-1]:
            squares = moments / moments[-1]
            variances = np.where(self.variances.any(), squares, squares - self.means**2)
            is_new = (self.variances == 0) & (variances > 1e-14 * squares)
            self.variances[:-1] = np.where(is_new, variances, self.variances)[:-1]
        norm = np.sqrt(np.sum(gradient**2 / self.variances, where=self.variances > 0))
        self.value = value
        return norm / self.reach * self.variances

    def expect(self, gain: float) -> None:
        self.enough = self.value - TOO_SHORT * gain
