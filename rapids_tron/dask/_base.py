"""What a local estimator needs to fit, predict and score on Dask collections."""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, ClassVar, Self

import dask
import dask.array as da
import numpy as np
from distributed import Client, default_client
from sklearn.utils.validation import check_is_fitted

from .._data.inputs import lies_on_device, without_columns
from .._data.targets import Tally
from .._estimators.base import LinearModel
from .._estimators.fitted.model import Model
from .._estimators.fitting import local_source
from .._model.prediction import CONTRIBUTIONS, Prediction
from .._model.rows import Rows
from .._placement.sources import Source
from .._sums.blocks import aligned_blocks, tasks_on, unpacked, whole_rows
from .._sums.cluster import Cluster

DESCRIPTION = """`rapids_tron.{name}` on a cluster. Takes `client`, and the same keywords.

{objective}

Examples
--------
>>> import dask.array as da
>>> x = da.arange(8, chunks=4)
>>> {name}({settings}).fit(x[:, None], 1 + x % 2).n_features_in_
1
"""


def _empty_like(block: Any, shape: tuple[int, ...], dtype: np.dtype) -> Any:
    """CuPy's, if the other blocks' results are: Dask cannot join those to NumPy's."""
    if lies_on_device(block) and dtype.kind in "biuf":
        return np.empty_like(block.data if hasattr(block, "format") else block, dtype, shape=shape)
    return np.empty(shape, dtype)


def _predict_block(
    block: Any, offset: Any, model: Model, prediction: Prediction, width: int
) -> Any:
    if isinstance(offset, str):
        block, offset = without_columns(block, [offset]), block[offset]
    if block.shape[0]:
        offset = offset[:, 0] if getattr(offset, "ndim", 1) == 2 else offset
        return model.predict(block, prediction.kind, prediction.labels, offset=offset)
    if not hasattr(block, "columns"):
        return _empty_like(block, (0, width) if width > 1 else (0,), prediction.dtype)
    empty = block.iloc[:, 0].isna().astype(prediction.dtype).rename(None)
    return type(block)(dict.fromkeys(range(width), empty)) if width > 1 else empty


def _tally_block(block: tuple, model: Model) -> Tally:
    X, fields = unpacked(*block)
    return model.tally(X, Rows(**fields)) if X.shape[0] else Tally()


def _for_workers(model: Model) -> Model:
    """A memory resource belongs to one process, and blocks keep their kind."""
    return replace(model, resources=model.resources._replace(resource=None), output_type=None)


def _blank(name: str) -> object:
    return object.__new__(_OURS[name])


_blank.__module__ = "rapids_tron.dask"  # by which stored pickles know it
_OURS: dict[str, type] = {}


class Distributed(LinearModel):
    """Each of ours is a subclass of this and of a local estimator, whose description it takes."""

    _local: ClassVar[Any]

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if cls.__module__ == __package__:
            _OURS[cls.__name__], cls._local = cls, cls.__bases__[-1]
            cls.__doc__ = DESCRIPTION.format(
                name=cls.__name__,
                objective=(cls._local.__doc__ or "").partition("\n\n")[0],
                settings="cv=2" if hasattr(cls, "cv") else "",
            )

    def __init__(self, *, client: Client | None = None, **parameters: Any) -> None:
        self.__dict__.update(vars(self._local(**parameters)), client=client)

    client: Client | None

    @classmethod
    def _get_param_names(cls) -> list[str]:
        return ["client", *cls._local._get_param_names()]

    @contextmanager
    def _connected(self) -> Iterator[Client]:
        try:
            client = self.client or default_client()
        except ValueError:
            client = None
        if client:
            yield client
        else:  # threads, since the kernels release the GIL and a script then needs no main guard
            # The worker counts the caller's memory as its own, so a pause might never end.
            with (
                dask.config.set({"distributed.worker.memory.pause": False}),
                Client(processes=False, n_workers=1, dashboard_address=None) as own,
            ):
                yield own

    @contextmanager
    def _source_for(self, X: Any) -> Iterator[Callable[..., Source]]:
        if not dask.is_dask_collection(X):
            yield local_source
            return
        with self._connected() as client:
            yield functools.partial(Cluster, client, n_jobs=self.n_jobs)

    def _fit(self, X: Any, rows: Rows, **options: Any) -> Self:
        """X and the rows' vectors are Dask collections with the same row partitions.

        If X is a frame, the others may instead name its columns.
        """
        if not dask.is_dask_collection(X):
            raise TypeError(f"X must be a Dask collection, not {type(X).__name__}.")
        return super()._fit(X, rows, **options)

    @classmethod
    def from_sklearn(cls, model: Any) -> Self:
        distributed = cls()
        distributed.__dict__.update(vars(cls._local.from_sklearn(model)))
        return distributed

    def get_combined_model(self) -> Any:
        """The same fitted model as a local estimator."""
        check_is_fitted(self)
        model = self._local()
        state = {name: value for name, value in vars(self).items() if name != "client"}
        model.__dict__.update(state)
        return model

    def predict(self, X: Any, delayed: bool = True, **offset: Any) -> Any:
        """A lazy collection of the same kind as X; with `delayed=False`, one that is persisted."""
        result = super().predict(X, **offset)
        return result if delayed else result.persist(scheduler=self.client)

    def _predict_by(self, model: Model, X: Any, *arguments: Any) -> Any:
        if not dask.is_dask_collection(X):
            return model.predict(X, *arguments)
        kind, labels, _, offset = arguments
        if kind != CONTRIBUTIONS:
            model.check_offset(offset)
        model = _for_workers(model)
        features = without_columns(X, [offset]) if isinstance(offset, str) else X
        levels = {term.column for term in model.encoding.levels}
        kinds = (
            [X.dtype]
            if isinstance(X, da.Array)
            else [t for at, t in enumerate(features.dtypes) if at not in levels]
        )
        kinds = [getattr(t, "numpy_dtype", t) for t in kinds]
        kinds = [t for t in kinds if isinstance(t, np.dtype) and t.kind in "biuf"]
        prediction = model.prediction(kind, labels, np.result_type(self._coef.dtype, *kinds))
        dtype, width = prediction.dtype, prediction.width(len(model.linear.coef))
        prediction = prediction._replace(kind=kind, labels=labels)  # as `predict` takes them
        if not isinstance(X, da.Array):
            meta = _predict_block(features._meta, None, model, prediction, width)
            return X.map_partitions(
                _predict_block, offset, model, prediction, width, meta=meta, enforce_metadata=False
            )
        X = whole_rows(X)
        if np.ndim(offset):
            offset = da.asarray(offset)[:, None]
            offset = offset.rechunk({0: X.chunks[0]}) if np.isfinite(X.shape[0]) else offset
        shape = {"chunks": (X.chunks[0], (width,))} if width > 1 else {"drop_axis": 1}
        meta = _empty_like(X._meta, (0,) * (1 + (width > 1)), dtype)
        return X.map_blocks(
            _predict_block,
            offset,
            model=model,
            prediction=prediction,
            width=width,
            meta=meta,
            dtype=dtype,
            **shape,
        )

    def _tally(self, model: Model, X: Any, rows: Rows, y: Any) -> Tally:
        if not dask.is_dask_collection(X):
            return super()._tally(model, X, rows, y)
        model.check_offset(rows.offset)
        if isinstance(rows.y, list) and isinstance(y, str):  # the other targets are no features
            X = without_columns(X, set(rows.y) - {y})
        blocks = aligned_blocks(X, replace(rows, y=y))
        with self._connected() as client:
            tasks = tasks_on(blocks, _tally_block, _for_workers(model))
            return functools.reduce(Tally.merged, client.compute(tasks, sync=True))

    def __reduce_ex__(self, protocol: Any) -> Any:
        if type(self) not in _OURS.values():
            return super().__reduce_ex__(protocol)
        return _blank, (type(self).__name__,), self.__getstate__()

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"client": None}
