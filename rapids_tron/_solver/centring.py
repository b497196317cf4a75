"""A diagonal preconditioner that knows the columns' means.

Columns that are not centred, such as counts, give XᵀDX one huge eigenvalue, which no diagonal can
remove. So M is a diagonal of variances plus m μμᵀ, with μ the means and m the intercept's entry.
All arrays are (outputs, columns + 1), and the means end in 0.
"""

import numpy as np

from .._tron.subproblem import Operator
from .._tron.vectors import Vectors

LEAST_VARIANCE = 0.1  # as a share of the second moment, since the means may be from an older D


def variances(moments: np.ndarray, means: np.ndarray, ops: Vectors) -> np.ndarray:
    out = np.empty(moments.shape)

    def fill(part: slice) -> None:
        own = np.square(means[:, part], out=out[:, part])
        own *= -moments[:, -1:]
        own += moments[:, part]
        np.maximum(own, LEAST_VARIANCE * moments[:, part], out=own)

    ops.team.over(moments.shape[1], fill, len(moments))
    return out


def with_intercept(diagonal: np.ndarray, means: np.ndarray, ops: Vectors) -> Operator:
    """M⁻¹r: into the centred coordinates, through the diagonal, and back."""

    def solve(r: np.ndarray) -> np.ndarray:
        centred = r.copy()
        for mean, line in zip(means, centred.reshape(means.shape), strict=True):
            ops.combine(-line[-1], mean, 1.0, line)
        z = ops.apply(np.divide, centred, diagonal.ravel())
        for mean, line in zip(means, z.reshape(means.shape), strict=True):
            line[-1] -= ops.dot(mean, line)
        return z

    return solve


def without_intercept(diagonal: np.ndarray, means: np.ndarray, ops: Vectors) -> Operator:
    """M⁻¹r by the Sherman-Morrison formula."""
    leans = ops.apply(np.divide, means.ravel(), diagonal.ravel()).reshape(means.shape)
    gains = 1 / (1 / diagonal[:, -1] + np.array(list(map(ops.dot, means, leans))))

    def solve(r: np.ndarray) -> np.ndarray:
        z = ops.apply(np.divide, r, diagonal.ravel())
        for mean, lean, gain, line in zip(means, leans, gains, z.reshape(means.shape), strict=True):
            ops.combine(-gain * ops.dot(mean, line), lean, 1.0, line)
        return z

    return solve
