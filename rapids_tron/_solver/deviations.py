"""The columns' standard deviations, by which a penalty is standardised with no copy of X."""

from functools import partial

import numpy as np

from .._model.datafit import DIAGONAL, NotFiniteError, Query, Size, Term
from .linalg.centring import Centring, is_constant, lost_columns
from .newton.grams import means_of


def deviations(squares: Term, size: Size) -> np.ndarray:
    """From a term of least squares, whose D is twice the weight. A constant column has 1."""
    query = Query(np.zeros((1, size.n_columns + 1)), DIAGONAL, products_follow=True)
    moments, product = squares.evaluate(query).curvature, partial(squares.block_product, query)
    if not np.isfinite(moments).all():
        raise NotFiniteError
    intercept = np.eye(1, size.n_columns + 1, size.n_columns)
    centring = Centring(means_of(squares.product(query, intercept)))
    variances = centring.of_diagonal(moments)
    lost = lost_columns(variances, moments, precise=True)
    centring.mend_means(product, lost, moments[:, -1])
    centring.mend_diagonal(variances, product, lost)
    varies = (variances > 0) & ~is_constant(variances, moments, size.n_rows)
    variances *= size.n_rows / max(size.n_rows - 1, 1) / moments[0, -1]
    return np.sqrt(np.where(varies, variances, 1.0))[0, :-1]
