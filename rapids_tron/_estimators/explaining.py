"""What a fitted model tells of its columns: their levels, their means, their part in a score."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from sklearn.utils.validation import check_is_fitted

from .._data.inputs import library_of, lies_on_device
from .._model.prediction import CONTRIBUTIONS
from .._placement.frames import as_input
from .._placement.moves import deliver, host_array
from .fitted import Fitted


class Explaining(Fitted):
    def _column_keys(self) -> list[Any]:
        check_is_fitted(self)
        return list(getattr(self, "feature_names_in_", range(self.n_features_in_)))

    @property
    def categories_(self) -> dict[Any, np.ndarray]:
        """For each categorical column, by name or else by position: its levels. Null is None."""
        keys, levels = self._column_keys(), self._encoding().levels
        return {keys[at]: np.array(own.to_pylist(), object) for at, own in levels.items()}

    @property
    def imputed_values_(self) -> dict[Any, Any]:
        """With `missing="mean"`, what each column of numbers has in the place of a missing one."""
        keys, encoding = self._column_keys(), self._encoding()
        if encoding.means is None:
            return {}
        owners = encoding.owners[: len(encoding.means)]
        means = dict(zip(owners.tolist(), encoding.means.tolist(), strict=True))
        means |= {at: encoding.means[owners == at] for at in encoding.lengths}
        return {keys[at]: means[at] for at in sorted(means)}

    def contributions(self, X: Any, *, output: Any = None) -> Any:
        """Each column's part of each row's score, and then the intercept's, in a table like X.

        A row adds up to x·w + b. With many classes or targets, `output` is the class, or the
        target's position, whose score is meant.
        """
        keys, (coef, intercepts) = self._column_keys(), self._linear()
        at = self._place_of(output, len(coef))
        coef, intercept = coef[at], np.broadcast_to(intercepts, len(coef))[at]
        if "intercept" in keys:
            raise ValueError("X has a column named 'intercept', which is the last one's name.")
        model = type(self).__new__(type(self))
        model.__dict__.update(vars(self), _coef=coef, _intercept=intercept)
        if sp.issparse(X) or (hasattr(X, "format") and lies_on_device(X)):
            model._predict(X)  # which names any fault
            return _sparse_contributions(X, coef, intercept, self.memory_resource)
        found = model._predict(X, CONTRIBUTIONS)
        if not hasattr(found, "columns"):
            return found
        if library_of(found) == "pyarrow":
            return found.rename_columns([*map(str, keys), "intercept"])
        if library_of(found) == "pandas" and hasattr(X, "columns"):
            found, keys = type(X)(found) if library_of(X) == "pandas" else found, list(X.columns)
        found.columns = [*keys, "intercept"]
        return found

    def _place_of(self, output: Any, n_outputs: int) -> int:
        known = self.classes_.tolist() if self._classifies else list(range(n_outputs))
        if n_outputs == 1 and output is None:
            return 0
        if n_outputs == 1 or output not in known:
            wanted = (
                "None, as the model has one score" if n_outputs == 1 else f"one of {known[:20]}"
            )
            raise ValueError(f"output must be {wanted}; not {output!r}.")
        return known.index(output)


def _sparse_contributions(X: Any, coef: np.ndarray, intercept: float, resource: Any) -> Any:
    """SciPy works out those of CuPy's matrix too."""
    if sp.issparse(X):
        return sp.hstack([X.multiply(coef), np.full((X.shape[0], 1), intercept)], "csr")
    (block,) = as_input(X := X if X.format == "csr" else X.tocsr()).matrix.blocks
    found = _sparse_contributions(block.map(host_array).in_float64(), coef, intercept, None)
    arrays = found.data.astype(np.result_type(block.dtype, coef)), found.indices, found.indptr
    sent = [deliver(own[None], True, "cupy", None, resource, block.arrays) for own in arrays]
    if not all(map(lies_on_device, sent)):  # the pool is full
        return sp.csr_array(arrays, found.shape)
    return type(X)(tuple(sent), shape=found.shape)
