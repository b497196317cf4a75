"""The estimators for Dask collections."""

import functools
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, ClassVar, Self

import dask
import dask.array as da
import numpy as np
from distributed import Client, default_client
from sklearn.utils.validation import check_is_fitted

from .._data.inputs import lies_on_device
from .._data.targets import Tally
from .._estimators import classifiers, least_squares, regressors
from .._estimators.base import LinearModel
from .._inference.summarise import Request, summarise
from .._inference.summary import Summary
from .._model.prediction import LABELS, SCORES, Prediction
from .._model.rows import Rows
from .._sums.blocks import aligned_blocks, tasks_on, unpacked, whole_rows
from .._sums.cluster import Cluster


def _empty_like(block: Any, shape: tuple[int, ...], dtype: np.dtype) -> Any:
    """CuPy's, if the other blocks' results are: Dask cannot join those to NumPy's."""
    if lies_on_device(block) and dtype.kind in "biuf":
        return np.empty_like(block.data if hasattr(block, "format") else block, dtype, shape=shape)
    return np.empty(shape, dtype)


def _predict_block(block: Any, model: LinearModel, prediction: Prediction, width: int) -> Any:
    if block.shape[0]:
        return model._predict(block, prediction.kind, prediction.labels)
    if not hasattr(block, "columns"):
        return _empty_like(block, (0, width) if width > 1 else (0,), prediction.dtype)
    empty = block.iloc[:, 0].isna().astype(prediction.dtype).rename(None)
    return type(block)(dict.fromkeys(range(width), empty)) if width > 1 else empty


def _score_block(block: tuple, model: Any) -> Tally:
    X, fields = unpacked(*block)
    y, weights = fields["y"], fields.get("sample_weight")
    if not X.shape[0]:
        return Tally()
    if tally := model._tally_on_device(X, y, weights):
        return tally
    truth, weights = model._truth(X, y, weights)
    total = len(truth) if weights is None else weights.sum()
    if not total:
        return Tally()
    if model._classifies:
        return Tally(total, total * (1 - model.score(X, truth, weights)))
    mean = np.average(truth, weights=weights)
    residuals = truth - model._predict(X, output="numpy")
    error, spread = (np.average(v**2, weights=weights) for v in (residuals, truth - mean))
    return Tally(total, total * error, mean, total * spread)


class _Distributed(LinearModel):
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

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """X, y and sample_weight are Dask collections with the same row partitions.

        If X is a frame, y and sample_weight may instead name its columns.
        """
        with self._connected() as client:
            cluster = functools.partial(Cluster, client, n_jobs=self.n_jobs)
            return self._fit(X, Rows(y, sample_weight), cluster)

    def _summary(self, data: tuple, request: Request) -> Summary:
        if not dask.is_dask_collection(data[0]):
            return super()._summary(data, request)
        with self._connected() as client:
            cluster = functools.partial(Cluster, client, n_jobs=self.n_jobs)
            return summarise(self, data, request, cluster)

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

    def predict(self, X: Any, delayed: bool = True) -> Any:
        """A lazy collection of the same kind as X; with `delayed=False`, one that is persisted."""
        result = super().predict(X)
        return result if delayed else result.persist(scheduler=self.client)

    def _predict(
        self,
        X: Any,
        kind: int = SCORES,
        labels: np.ndarray | None = None,
        output: str | None = None,
    ) -> Any:
        model = self.get_combined_model()
        if not dask.is_dask_collection(X):
            return model._predict(X, kind, labels, output)
        levels = vars(self).get("_columns", {}).get("levels", ())
        kinds = (
            [X.dtype]
            if isinstance(X, da.Array)
            else [t for at, t in enumerate(X.dtypes) if at not in levels]
        )
        kinds = [getattr(t, "numpy_dtype", t) for t in kinds]
        kinds = [t for t in kinds if isinstance(t, np.dtype) and t.kind in "biuf"]
        dtype = (
            labels.dtype
            if labels is not None and kind == LABELS
            else np.result_type(self._coef.dtype, *kinds)
        )
        prediction = Prediction(kind, dtype, labels)
        width = prediction.width(len(self._coefficients()))
        model.output_type = None  # blocks keep their kind
        if not isinstance(X, da.Array):
            meta = _predict_block(X._meta, model, prediction, width)
            return X.map_partitions(
                _predict_block, model, prediction, width, meta=meta, enforce_metadata=False
            )
        X = whole_rows(X)
        shape = {"chunks": (X.chunks[0], (width,))} if width > 1 else {"drop_axis": 1}
        meta = _empty_like(X._meta, (0,) * (1 + (width > 1)), dtype)
        return X.map_blocks(
            _predict_block,
            model=model,
            prediction=prediction,
            width=width,
            meta=meta,
            dtype=dtype,
            **shape,
        )

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Accuracy or R², summed on the workers."""
        model = self.get_combined_model()
        if not dask.is_dask_collection(X):
            return model.score(X, y, sample_weight)
        scores = []
        with self._connected() as client:
            for own, truth in model._by_target(y):
                others = [name for name in y if name != truth] if isinstance(y, list) else []
                features = X.drop(columns=others) if others else X
                tasks = tasks_on(
                    aligned_blocks(features, Rows(truth, sample_weight)), _score_block, own
                )
                tally = functools.reduce(Tally.merged, client.compute(tasks, sync=True))
                scores.append(tally.score(self._classifies))
        return float(np.mean(scores))

    def __reduce_ex__(self, protocol: Any) -> Any:
        if type(self).__module__ != __name__:
            return super().__reduce_ex__(protocol)
        from . import _blank

        return _blank, (type(self).__name__,), self.__getstate__()

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"client": None}


class LogisticRegression(_Distributed, classifiers.LogisticRegression):
    """`rapids_tron.LogisticRegression` on a cluster. Takes `client`, and the same keywords.

    Minimises ½‖w‖² + C Σ sᵢ log(1 + exp(-yᵢ(xᵢ·w + b))), or the same with an L1 or mixed penalty.

    Examples
    --------
    >>> import dask.array as da
    >>> x = da.arange(4, chunks=2)
    >>> LogisticRegression().fit(x[:, None], x > 1).score(x[:, None], x > 1)
    1.0
    """

    _local = classifiers.LogisticRegression


class LinearSVC(_Distributed, classifiers.LinearSVC):
    """`rapids_tron.LinearSVC` on a cluster. Takes `client`, and the same keywords.

    Minimises ½‖w‖² + C Σ sᵢ max(0, 1 - yᵢ(xᵢ·w + b))², or the same without the square.

    Examples
    --------
    >>> import dask.array as da
    >>> x = da.arange(4, chunks=2)
    >>> LinearSVC().fit(x[:, None], x > 1).score(x[:, None], x > 1)
    1.0
    """

    _local = classifiers.LinearSVC


class LinearSVR(_Distributed, regressors.LinearSVR):
    """`rapids_tron.LinearSVR` on a cluster. Takes `client`, and the same keywords.

    Minimises ½‖w‖² + C Σ sᵢ max(0, |xᵢ·w + b - yᵢ| - epsilon)², or the same without the square.

    Examples
    --------
    >>> import dask.array as da
    >>> x = da.arange(4, chunks=2)
    >>> LinearSVR(C=0.1).fit(x[:, None], 2 * x).coef_.round(3)
    array([1.])
    """

    _local = regressors.LinearSVR


class LinearRegression(_Distributed, least_squares.LinearRegression):
    """`rapids_tron.LinearRegression` on a cluster. Takes `client`, and the same keywords.

    Minimises Σ sᵢ (yᵢ - xᵢ·w - b)².

    Examples
    --------
    >>> import dask.array as da
    >>> x = da.arange(4, chunks=2)
    >>> LinearRegression().fit(x[:, None], 2 * x).coef_.round(3)
    array([2.])
    """

    _local = least_squares.LinearRegression


class Ridge(_Distributed, least_squares.Ridge):
    """`rapids_tron.Ridge` on a cluster. Takes `client`, and the same keywords.

    Minimises Σ sᵢ (yᵢ - xᵢ·w - b)² + alpha ‖w‖².

    Examples
    --------
    >>> import dask.array as da
    >>> x = da.arange(4, chunks=2)
    >>> Ridge(alpha=5).fit(x[:, None], 2 * x).coef_.round(3)
    array([1.])
    """

    _local = least_squares.Ridge


class Lasso(_Distributed, least_squares.Lasso):
    """`rapids_tron.Lasso` on a cluster. Takes `client`, and the same keywords.

    Minimises Σ sᵢ (yᵢ - xᵢ·w - b)² / (2 Σ sᵢ) + alpha ‖w‖₁.

    Examples
    --------
    >>> import dask.array as da
    >>> x = da.arange(4, chunks=2)
    >>> Lasso().fit(x[:, None], 2 * x).coef_.round(3)
    array([1.2])
    """

    _local = least_squares.Lasso


class ElasticNet(_Distributed, least_squares.ElasticNet):
    """`rapids_tron.ElasticNet` on a cluster. Takes `client`, and the same keywords.

    Minimises Σ sᵢ (yᵢ - xᵢ·w - b)² / (2 Σ sᵢ) + alpha (l1_ratio ‖w‖₁ + (1 - l1_ratio) ½‖w‖²).

    Examples
    --------
    >>> import dask.array as da
    >>> x = da.arange(4, chunks=2)
    >>> ElasticNet().fit(x[:, None], 2 * x).coef_.round(3)
    array([1.143])
    """

    _local = least_squares.ElasticNet
