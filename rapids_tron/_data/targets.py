"""Labels, targets and weights: checks and codes on the host, and views of those on the device."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._runtime.threads import ThreadPool
from .blocks.arrays import DeviceArray, Mask

MAX_CLASSES = 100_000
PROBES = 512  # labels that are looked at to guess the classes


class Labels(NamedTuple):
    """A column on the device, and the bits of its distinct values as sorted int64."""

    column: DeviceArray
    keys: np.ndarray
    mask: Mask | None = None  # only features have nulls

    @property
    def values(self) -> np.ndarray:
        dtype = self.column.dtype
        return self.keys.astype(f"u{dtype.itemsize}").view(dtype)


class Window(NamedTuple):
    """For each label, the rows from a start to a stop; or all but those."""

    ends: np.ndarray  # (2, labels)
    is_inside: bool
    n_rows: int

    def has(self, places: Any) -> np.ndarray:
        """For each row, given the place of its label."""
        rows, (starts, stops) = np.arange(self.n_rows), self.ends[:, places]
        return ((starts <= rows) & (rows < stops)) == self.is_inside


@dataclass(frozen=True)
class Derived:
    """A vector that is yet to be worked out from columns on the device.

    A row's entry is the value of its label, times its factor. With no labels there is one value.
    In a fold, it is 0 outside the window.
    """

    labels: Labels | None
    values: np.ndarray  # for each key
    factors: DeviceArray | None = None
    window: Window | None = None

    def __len__(self) -> int:
        own = self.labels.column if self.labels else self.factors
        return self.window.n_rows if self.window else len(own)  # type: ignore[arg-type]

    @property
    def columns(self) -> list[DeviceArray | None]:
        return [self.labels.column if self.labels else None, self.factors]

    @property
    def keys(self) -> np.ndarray:
        return self.labels.keys if self.labels else np.zeros(1, np.int64)

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype

    @property
    def nbytes(self) -> int:
        return len(self) * self.dtype.itemsize

    @property
    def table_bytes(self) -> int:
        return (32 if self.window else 16) * len(self.values)


@dataclass(frozen=True)
class Stacked:
    """Several targets on the device."""

    targets: list[Derived]
    dtype = property(lambda self: self.targets[0].dtype)
    nbytes = property(lambda self: sum(own.nbytes for own in self.targets))
    table_bytes = property(lambda self: max(own.table_bytes for own in self.targets))
    columns = property(lambda self: [one for own in self.targets for one in own.columns])


class Tally(NamedTuple):
    """Weighted sums over rows, from which their accuracy or R² follows. Those of parts add up."""

    weight: float = 0.0
    errors: float = 0.0  # wrong labels, or squared residuals
    mean: float = 0.0  # of the targets
    variation: float = 0.0  # their squared distances from the mean

    @classmethod
    def of_errors(cls, is_wrong: np.ndarray, weights: np.ndarray | None) -> "Tally":
        weights = _weights_of(weights, len(is_wrong))
        return cls(float(weights.sum()), float(weights @ is_wrong))

    @classmethod
    def of_residuals(cls, y: Any, predictions: Any, weights: Any, offsets: Any) -> "Tally":
        """The mean and the variation are those of y less its offset."""
        y, weights = as_floats(y, "y"), _weights_of(weights, len(y))
        if not (total := float(weights.sum())):
            return cls()
        targets = y if offsets is None else y - offsets.ravel()
        mean = targets[0] + weights @ (targets - targets[0]) / total  # exact for a constant
        errors, variation = weights @ (y - predictions) ** 2, weights @ (targets - mean) ** 2
        return cls(total, float(errors), float(mean), float(variation))

    def merged(self, other: "Tally") -> "Tally":
        """By the update of Chan, Golub and LeVeque."""
        weight, gap = self.weight + other.weight, other.mean - self.mean
        share = other.weight / weight if weight else 0.0
        variation = self.variation + other.variation + gap * gap * self.weight * share
        return Tally(weight, self.errors + other.errors, self.mean + share * gap, variation)

    def score(self, classifies: bool) -> float:
        """As scikit-learn's, a constant target has an R² of 1 if it is met, and else of 0."""
        if not self.weight:
            raise ValueError("Every sample_weight is zero; at least one must be non-zero.")
        scale = self.weight if classifies else self.variation
        return float((scale - self.errors) / scale if scale else not self.errors)


def _weights_of(weights: np.ndarray | None, n_rows: int) -> np.ndarray:
    if weights is None:
        return np.ones(n_rows)
    return as_floats(as_column(weights, "sample_weight", n_rows), "sample_weight")


def is_continuous(classes: np.ndarray) -> bool:
    return classes.dtype.kind == "f" and len(classes) > 2 and (classes != np.round(classes)).any()


def as_column(values: np.ndarray, name: str, n_rows: int) -> np.ndarray:
    if values.dtype.kind == "c":
        raise ValueError(f"Complex data not supported in {name}.")
    if values.ndim != 1:
        if name != "y":
            raise ValueError(f"{name} must be 1-D, but has shape {values.shape}.")
        from sklearn.utils.validation import column_or_1d

        values = column_or_1d(values, warn=True)
    if len(values) != n_rows:
        raise ValueError(
            f"Found inconsistent numbers of samples: X has {n_rows} rows, {name} has {len(values)}."
        )
    return values


def as_floats(values: np.ndarray, name: str) -> np.ndarray:
    try:
        floats = np.ascontiguousarray(values, np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold numbers: {error}") from None
    _check_finite(floats, name)
    return floats


def check_weights(weights: np.ndarray) -> None:
    if weights.min() < 0:
        row = np.argmax(weights < 0)
        raise ValueError(f"sample_weight is negative in row {row}: {weights[row]}.")


def _check_finite(values: np.ndarray, name: str) -> None:
    if not np.isfinite(values).all():
        row = np.argmin(np.isfinite(values))
        what = "NaN" if np.isnan(values[row]) else "infinity"
        raise ValueError(f"Input {name} contains {what} in row {row}.")


def code_type(n_classes: int) -> type:
    return np.uint8 if n_classes <= 256 else np.int32


def encode_labels(y: np.ndarray, threads: ThreadPool) -> tuple[np.ndarray, np.ndarray]:
    """The sorted classes, and each row's place among them."""
    if y.dtype.kind == "O":
        return _encode_objects(y)
    probed = np.unique(y[:: max(1, len(y) // PROBES)])
    if len(probed) == 2 and y.dtype.kind in "biuf" and np.isfinite(probed).all():
        is_second = np.empty(len(y), bool)

        def count_matches(part: slice) -> int:
            np.equal(y[part], probed[1], out=is_second[part])
            return int(np.count_nonzero(is_second[part]) + np.count_nonzero(y[part] == probed[0]))

        if sum(threads.over(len(y), count_matches)) == len(y):
            return probed, is_second.view(np.uint8)
    classes = np.unique(np.concatenate(threads.over(len(y), lambda part: np.unique(y[part]))))
    if classes.dtype.kind == "f" and not np.isfinite(classes).all():
        _check_finite(y, "y")
    codes: np.ndarray = np.empty(len(y), code_type(len(classes)))
    threads.over(
        len(y), lambda part: np.copyto(codes[part], classes.searchsorted(y[part]), "unsafe")
    )
    return classes, codes


def _encode_objects(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Hashing is far quicker than sorting a column of Python strings."""
    import pyarrow as pa

    try:
        encoded = pa.array(y, from_pandas=True).dictionary_encode()
    except pa.ArrowException as error:
        raise ValueError(f"Unknown label type: y mixes types of values ({error}).") from None
    if encoded.null_count:
        raise ValueError(f"y has a missing label in row {np.argmax(encoded.is_null())}.")
    seen = encoded.dictionary.to_numpy(zero_copy_only=False)
    classes, rank = np.unique(seen, return_inverse=True)
    return classes, rank.astype(code_type(len(classes)))[encoded.indices.to_numpy()]


def check_classes(classes: np.ndarray, totals: Any) -> None:
    """`totals` is each class's sum of weights, or None if there are no weights."""
    if is_continuous(classes):
        raise ValueError("Unknown label type: continuous. For such targets, use LinearSVR.")
    if len(classes) > MAX_CLASSES:
        raise ValueError(
            f"y has {len(classes):,} classes, and the limit is {MAX_CLASSES:,}. Is it an id?"
        )
    present = classes if totals is None else classes[totals > 0]
    if len(present) < 2:
        where = "" if len(present) == len(classes) else " of non-zero weight"
        raise ValueError(
            f"y has only one class{where}, {present.tolist()}; at least 2 classes are needed."
        )
