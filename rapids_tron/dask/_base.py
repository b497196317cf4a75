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
from .._estimators.base import LinearModel, local_source
from .._model.prediction import SCORES, Prediction
from .._model.rows import Rows
from .._placement.sources import Source
from .._sums.blocks import aligned_blocks, tasks_on, unpacked, whole_rows
from .._sums.cluster import Cluster


def _empty_like(block: Any, shape: tuple[int, ...], dtype: np.dtype) -> Any:
    """CuPy's, if the other blocks' results are: Dask cannot join those to NumPy's."""
    if lies_on_device(block) and dtype.kind in "biuf":
        return np.empty_like(block.data if hasattr(block, "format") else block, dtype, shape=shape)
    return np.empty(shape, dtype)


def _predict_block(
    block: Any, offset: Any, model: LinearModel, prediction: Prediction, width: int
) -> Any:
    if isinstance(offset, str):
        block, offset = without_columns(block, [offset]), block[offset]
    if block.shape[0]:
        offset = offset[:, 0] if getattr(offset, "ndim", 1) == 2 else offset
        return model._predict(block, prediction.kind, prediction.labels, offset=offset)
    if not hasattr(block, "columns"):
        return _empty_like(block, (0, width) if width > 1 else (0,), prediction.dtype)
    empty = block.iloc[:, 0].isna().astype(prediction.dtype).rename(None)
    return type(block)(dict.fromkeys(range(width), empty)) if width > 1 else empty


def _score_block(block: tuple, model: Any) -> Tally:
    X, fields = unpacked(*block)
    rows = Rows(**fields)
    if not X.shape[0]:
        return Tally()
    if tally := model._tally_on_device(X, rows):
        return tally
    truth, weights = model._truth(X, rows.y, rows.sample_weight)
    total = len(truth) if weights is None else weights.sum()
    if not total:
        return Tally()
    if model._classifies:
        return Tally(total, total * (1 - model._accuracy(X, Rows(truth, weights, rows.offset))))
    mean = np.average(truth, weights=weights)
    residuals = truth - model._predict(X, output="numpy", offset=rows.offset)
    error, spread = (np.average(v**2, weights=weights) for v in (residuals, truth - mean))
    return Tally(total, total * error, mean, total * spread)


class Distributed(LinearModel):
    _local: ClassVar[Any]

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

    def _predict(
        self,
        X: Any,
        kind: int = SCORES,
        labels: np.ndarray | None = None,
        output: str | None = None,
        offset: Any = None,
    ) -> Any:
        model = self.get_combined_model()
        if not dask.is_dask_collection(X):
            return model._predict(X, kind, labels, output, offset)
        if offset is not None:
            self._check_offset(len(self._coefficients()))
        features = without_columns(X, [offset]) if isinstance(offset, str) else X
        levels = vars(self).get("_columns", {}).get("levels", ())
        kinds = (
            [X.dtype]
            if isinstance(X, da.Array)
            else [t for at, t in enumerate(features.dtypes) if at not in levels]
        )
        kinds = [getattr(t, "numpy_dtype", t) for t in kinds]
        kinds = [t for t in kinds if isinstance(t, np.dtype) and t.kind in "biuf"]
        prediction = model._prediction(kind, labels, np.result_type(self._coef.dtype, *kinds))
        dtype, width = prediction.dtype, prediction.width(len(self._coefficients()))
        prediction = prediction._replace(kind=kind, labels=labels)  # as `_predict` takes them
        model.output_type = None  # blocks keep their kind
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

    def _score_by_blocks(self, X: Any, rows: Rows) -> float:
        """Accuracy or R², summed on the workers."""
        scores, y = [], rows.y
        with self._connected() as client:
            for own, truth in self.get_combined_model()._by_target(y):
                others = (
                    [name for name in y if name != truth]
                    if isinstance(y, list) and truth is not y
                    else []
                )
                features = without_columns(X, others) if others else X
                tasks = tasks_on(
                    aligned_blocks(features, replace(rows, y=truth)), _score_block, own
                )
                tally = functools.reduce(Tally.merged, client.compute(tasks, sync=True))
                scores.append(tally.score(self._classifies))
        return float(np.mean(scores))

    def _accuracy(self, X: Any, rows: Rows) -> float:
        is_lazy = dask.is_dask_collection(X)
        return (
            self._score_by_blocks(X, rows)
            if is_lazy
            else self.get_combined_model()._accuracy(X, rows)
        )

    def _determination(self, X: Any, rows: Rows) -> float:
        is_lazy = dask.is_dask_collection(X)
        return (
            self._score_by_blocks(X, rows)
            if is_lazy
            else self.get_combined_model()._determination(X, rows)
        )

    def __reduce_ex__(self, protocol: Any) -> Any:
        if not type(self).__module__.startswith(f"{__package__}."):
            return super().__reduce_ex__(protocol)
        from . import _blank

        return _blank, (type(self).__name__,), self.__getstate__()

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"client": None}
