"""What a fitted model tells of its columns: their levels, their means, their part in a score."""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from sklearn.utils.validation import check_is_fitted

from ..._data.inputs import library_of, lies_on_device
from ..._data.terms import Numbers
from ..._model.prediction import CONTRIBUTIONS
from ..._placement.frames import as_input
from ..._placement.moves import deliver, host_array
from .attributes import Fitted


class Explaining(Fitted):
    def _column_keys(self) -> list[Any]:
        check_is_fitted(self)
        return list(getattr(self, "feature_names_in_", range(self.n_features_in_)))

    @property
    def categories_(self) -> dict[Any, np.ndarray]:
        """For each categorical column, by name or else by position: its levels. Null is None."""
        keys, levels = self._column_keys(), self._encoding().levels
        return {keys[term.column]: np.fromiter(term.listed(), object) for term in levels}

    @property
    def imputed_values_(self) -> dict[Any, Any]:
        """With `missing="mean"`, what each column of numbers has in the place of a missing one."""
        keys, means = self._column_keys(), dict[int, Any]()
        for term in self._encoding().numeric:
            if term.means is not None and isinstance(term, Numbers):
                means |= zip(term.owners.tolist(), term.means.tolist(), strict=True)
            elif term.means is not None:
                means[term.column] = term.means.copy()
        return {keys[at]: means[at] for at in sorted(means)}

    def contributions(self, X: Any, *, output: Any = None) -> Any:
        """Each column's part of each row's score, and then the intercept's, in a table like X.

        A row adds up to x·w + b. With many classes or targets, `output` is the class, or the
        target's position, whose score is meant.
        """
        keys, model = self._column_keys(), self._model()
        model = model.of_output(self._place_of(output, len(model.linear.coef)))
        if "intercept" in keys:
            raise ValueError("X has a column named 'intercept', which is the last one's name.")
        if sp.issparse(X) or (hasattr(X, "format") and lies_on_device(X)):
            replace(model, needs_offset=False).predict(X)  # which names any fault
            (coef,), intercept = model.linear
            return _sparse_contributions(X, coef, intercept, self.memory_resource)
        found = self._predict_by(model, X, CONTRIBUTIONS, None, None, None)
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
