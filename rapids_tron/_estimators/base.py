"""The base of all estimators: their conversions, and scikit-learn's protocols."""

from dataclasses import field
from typing import Any, Self, dataclass_transform

import numpy as np
from sklearn.base import clone
from sklearn.utils.validation import check_is_fitted

from .. import _blank
from .._compat.callbacks import ATTACHED
from .fitted.migrations import migrated
from .parameters import Kind, one_of, with_parameters
from .revisiting import Revisiting

PUBLIC: set[type] = set()


@dataclass_transform(eq_default=False, kw_only_default=True, field_specifiers=(field,))
def public(kind: Kind) -> Kind:
    """As `with_parameters`. Stored models name such a class alone, and outlive any move of it."""
    PUBLIC.add(kind)
    return with_parameters(kind)


class LinearModel(Revisiting):
    @classmethod
    def from_sklearn(cls, model: Any) -> Self:
        """Ours for a scikit-learn estimator of the same name, with its objective and its fit."""
        from .._compat.conversions import converted

        return converted(cls, model)

    def as_sklearn(self, *, pipeline: bool | None = None, offset: Any = None) -> Any:
        """A fitted scikit-learn estimator that predicts what this one does.

        With `pipeline=True` it is a `Pipeline`, which also reads levels, lists and missing values.
        By default it is one if the model has any of those. The peer takes no offset, so a model
        that was fitted with one needs `offset=0`, and the peer then predicts its rates.
        """
        from .._compat.conversions import to_sklearn

        if not one_of(True, False, None)[0](pipeline):
            raise ValueError(f"pipeline must be True, False or None, not {pipeline!r}.")
        return to_sklearn(self, pipeline, offset)

    def as_cuml(self, *, offset: Any = None) -> Any:
        """A fitted cuML estimator that predicts what this one does. It needs cuML and a GPU."""
        from .._compat.conversions import to_cuml

        check_is_fitted(self)
        return to_cuml(self, offset)

    def _peer(self) -> tuple[str, dict[str, Any]]:
        """The class of scikit-learn's that predicts as this one does, and its settings."""
        raise NotImplementedError

    def _chosen(self, name: str, otherwise: Any) -> Any:
        """A setting, or what cross-validation has made of it."""
        found = vars(self).get(name + "_", otherwise)
        return found if name == "alpha" else float(np.ravel(found)[0])

    def _settings_with_C(self) -> dict[str, Any]:
        C = self._chosen("C", self._C(self._training["n_rows"]))
        return {"C": C, "tol": self.tol, "max_iter": self.max_iter}

    def __sklearn_clone__(self) -> Self:
        parameters = self.get_params(deep=False)
        shared = {
            name: parameters.pop(name)
            for name in ("memory_resource", "client")
            if name in parameters
        }
        other = type(self)(**shared, **clone(parameters, safe=False))
        other.__dict__.update({name: vars(self)[name] for name in ATTACHED if name in vars(self)})
        if hasattr(other, "_metadata_request"):
            other._metadata_request = clone(other._metadata_request, safe=False)
        return other

    def __reduce_ex__(self, protocol: Any) -> Any:
        if type(self) not in PUBLIC:
            return super().__reduce_ex__(protocol)
        return _blank, (type(self).__name__,), self.__getstate__()

    def __getstate__(self) -> dict[str, Any]:
        """A memory resource belongs to one process, so a pickle leaves it behind."""
        state = {name: value for name, value in vars(self).items() if name != "_tasks"}
        return state | {"memory_resource": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(migrated(state, self._get_param_names()))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse, tags.input_tags.allow_nan = True, self.missing == "mean"
        tags.target_tags.multi_output = self._has_many_targets and not self._classifies
        return tags
