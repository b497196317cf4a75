"""The columns' standard deviations, by which a penalty is standardised with no copy of X."""

from functools import partial

import numpy as np

from ..._model.datafit import DIAGONAL, DataFit, NotFiniteError, Query, Size
from .centring import Centring, cancelled_columns, is_constant, means_of


def deviations(squares: DataFit, size: Size) -> np.ndarray:
    """From a term of least squares, whose D is twice the weight. A constant column has 1."""
    query = Query(np.zeros((1, size.n_columns + 1)), DIAGONAL, products_follow=True)
    moments, product = squares.evaluate(query).curvature, partial(squares.block_product, query)
    if not np.isfinite(moments).all():
        raise NotFiniteError
    intercept = np.eye(1, size.n_columns + 1, size.n_columns)
    centring = Centring(means_of(squares.product(query, intercept)))
    variances = centring.of_diagonal(moments)
    cancelled = cancelled_columns(variances, moments, precise=True)
    centring.refine_means(product, cancelled, moments[:, -1])
    centring.refine_diagonal(variances, product, cancelled)
    varies = (variances > 0) & ~is_constant(variances, moments, size.n_rows)
    variances *= size.n_rows / max(size.n_rows - 1, 1) / moments[0, -1]
    return np.sqrt(np.where(varies, variances, 1.0))[0, :-1]
