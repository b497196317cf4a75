"""LIBLINEAR's model file."""

import warnings
from typing import IO, Any, NamedTuple

import numpy as np

from .._data.encoding import Encoding
from .outputs import LINES_PER_WRITE
from .streams import FileError, Reader

SOLVERS = {
    0: "L2R_LR",
    1: "L2R_L2LOSS_SVC_DUAL",
    2: "L2R_L2LOSS_SVC",
    3: "L2R_L1LOSS_SVC_DUAL",
    4: "MCSVM_CS",
    5: "L1R_L2LOSS_SVC",
    6: "L1R_LR",
    7: "L2R_LR_DUAL",
    11: "L2R_L2LOSS_SVR",
    12: "L2R_L2LOSS_SVR_DUAL",
    13: "L2R_L1LOSS_SVR_DUAL",
    21: "ONECLASS_SVM",
}
CRAMMER_SINGER, ONE_CLASS = SOLVERS[4], SOLVERS[21]
# LIBLINEAR has no index 0, and stops reading after the last weight. So the weights of a
# zero-based file's first feature follow there, and the others keep the indices that they had.
INDEX_ZERO = b"index_0"
NO_MEANS = "LIBLINEAR's format holds no means, so the saved model will refuse missing values."


class Model(NamedTuple):
    solver: str
    labels: list[Any] | None  # in LIBLINEAR's order: with two, a positive score means the first
    coefficients: np.ndarray  # (outputs, columns + 1), the intercept last
    bias: float  # the value of the constant column, or negative for none
    zero_based: bool = False

    @property
    def is_logistic(self) -> bool:
        return "_LR" in self.solver


def check_columns(encoding: Encoding) -> None:
    if not encoding.is_plain:
        raise ValueError(
            "LIBLINEAR's format holds no categorical or list columns; use the native one."
        )


def write_liblinear(model: Model, file: IO[bytes]) -> None:
    if model.solver == CRAMMER_SINGER and len(model.coefficients) == 1:  # it has a column a class
        model = model._replace(coefficients=model.coefficients * [[1], [-1]])
    weights = model.coefficients[:, model.zero_based : -1].T
    header = [f"solver_type {model.solver}", f"nr_class {len(model.labels or 'ab')}"]
    if model.labels is not None and model.solver != ONE_CLASS:
        numbers = [int(c) if isinstance(c, str) and c.isdecimal() else c for c in model.labels]
        fitting = {c for c in numbers if not isinstance(c, str) and c == int(c) and abs(c) < 2**31}
        if len(fitting) < len(numbers):
            raise ValueError(f"LIBLINEAR's format holds only integer labels, not {model.labels}.")
        header.append("label " + " ".join(str(int(label)) for label in model.labels))
    header += [f"nr_feature {len(weights)}", f"bias {model.bias:.17g}"]
    header += [f"rho {0.0 - model.coefficients[0, -1]:.17g}"] * (model.solver == ONE_CLASS)
    file.write("\n".join([*header, "w", ""]).encode())
    _write_lines(weights, file)
    if model.bias >= 0:
        _write_lines(model.coefficients[:, -1:].T / (model.bias or 1), file)
    if model.zero_based:
        file.write(INDEX_ZERO + b"\n")
        _write_lines(model.coefficients[:, :1].T, file)


def _write_lines(weights: np.ndarray, file: IO[bytes]) -> None:
    line = "%.17g " * weights.shape[1] + "\n"
    for start in range(0, len(weights), LINES_PER_WRITE):
        part = weights[start : start + LINES_PER_WRITE] + 0.0  # no -0
        file.write((line * len(part) % tuple(part.ravel().tolist())).encode())


def read_liblinear(reader: Reader) -> Model:
    if not reader.head().lstrip().startswith("solver_type"):
        raise FileError(reader.name, "this is not a model file", 1)
    lines = b"".join(block for block, _ in reader.blocks()).split(b"\n")
    header: dict[str, list[str]] = {}
    for n_read, line in enumerate(lines, 1):  # noqa: B007  (the weights start after it)
        key, *values = line.decode(errors="replace").split() or [""]
        if key == "w":
            break
        header[key] = values
    try:
        (solver,), (n_classes,) = header["solver_type"], map(int, header["nr_class"])
        (n_features,), (bias,) = map(int, header["nr_feature"]), map(float, header["bias"])
        header |= {"label": ["1", "-1"]} if solver == ONE_CLASS else {"rho": ["0"]}
        (rho,) = map(float, header["rho"])
        labels = None if "SVR" in solver else [int(label) for label in header["label"]]
    except (KeyError, ValueError) as error:
        raise FileError(
            reader.name, f"a header item is missing or malformed: {error}", n_read
        ) from None
    if solver not in SOLVERS.values():
        raise FileError(reader.name, f"models of type {solver} are not supported", 1)
    if (
        n_features < 0
        or not np.isfinite(bias + rho)
        or n_classes < 2
        or len(set(labels or "ab")) != n_classes
    ):
        raise FileError(reader.name, "the header's counts and labels do not agree", n_read)
    width = n_classes if n_classes > 2 or solver == CRAMMER_SINGER else 1
    body, n_lines = b"\n".join(lines[n_read:]), n_features + (bias >= 0)
    main, zero_based, first = body.partition(INDEX_ZERO)
    weights = _numbers(reader.name, main, n_read + 1, n_lines, width)
    columns = [
        weights[:n_features],
        weights[n_features:] * bias if bias >= 0 else np.full((1, width), 0.0 - rho),
    ]
    if zero_based:
        columns.insert(0, _numbers(reader.name, first, n_read + n_lines + 1, 1, width))
    if reader.lacks_line_end and not lines[-2][-1:].isspace():
        cause = "the last line has no end, so its weight may have been cut short"
        warnings.warn(f"{reader.name}: {cause}", stacklevel=1)
    coefficients = np.concatenate(columns).T
    if n_classes == 2 == width:
        coefficients = coefficients[:1]  # as LIBLINEAR predicts
    return Model(solver, labels, np.ascontiguousarray(coefficients), bias, bool(zero_based))


def _numbers(name: str, text: bytes, first_line: int, n_lines: int, width: int) -> np.ndarray:
    tokens = text.split()
    if len(tokens) != n_lines * width:
        cause = f"{n_lines * width} weights are due, but there are {len(tokens)}"
        raise FileError(name, cause, first_line + min(len(tokens) // width, n_lines))
    weights = np.fromiter(map(_float_or_nan, tokens), float, len(tokens))
    if not np.isfinite(weights).all():
        at = int(np.argmin(np.isfinite(weights)))
        raise FileError(name, "a weight is not a finite number", first_line + at // width)
    return weights.reshape(n_lines, width)


def _float_or_nan(token: bytes) -> float:
    try:
        return float(token)
    except ValueError:
        return np.nan
