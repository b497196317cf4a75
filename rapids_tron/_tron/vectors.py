"""The solver's vector work, as formulas of single entries that can run wherever the vectors lie.

A vector is a table of rows: for a linear model, one for each output, which ends in the intercept.
A formula takes whether the entry is its row's last, that entry of each vector, and constants. It
returns the first vector's new entry, perhaps the last vector's too, and a term of a sum. NumPy
applies it to whole arrays, and the host compiles it into a kernel. The device compiles all formulas
into one, which runs those that have been queued.

A rule is a function of scalars alone. With rules, a loop's decisions can be queued too.
"""

from collections.abc import Callable
from typing import Annotated, Any, NamedTuple

import numpy as np
from numba.extending import register_jitable

Vector = Any  # an array, or a handle of device memory
# A sum that the device may still be working on. It serves as a constant of later formulas as it
# is, while `float()` waits for it.
Scalar = Any
Formula = Callable[..., tuple[Any, ...]]
Rule = Callable[..., tuple[float, ...]]
Constant = Annotated[Any, "the same along a row"]
FORMULAS: list[Formula] = []
RULES: list[Rule] = []
inlined = register_jitable(forceinline=True, error_model="numpy")


def formula(function: Formula) -> Formula:
    FORMULAS.append(function)
    return inlined(function)


def rule(function: Rule) -> Rule:
    RULES.append(function)
    return inlined(function)


def is_known(scalar: Scalar) -> bool:
    """Whether `float()` has it without a wait."""
    return isinstance(scalar, float) or scalar.values is not None


@inlined
def store(found: tuple, first: Any, last: Any, at: int) -> float:
    """For a kernel: write what a formula has returned, and give its term."""
    first[at] = found[0]
    if len(found) > 2:
        last[at] = found[1]
    return found[-1]


class LastEntries(NamedTuple):
    """A constant that has, on each row, the value of that row's last entry in `vector`."""

    vector: Vector


class Groups(NamedTuple):
    """Runs of entries, which reach to the end of each row; and a matrix with a row for each."""

    edges: np.ndarray
    matrix: np.ndarray


@formula
def zero(is_last: Any, _: Any) -> Any:
    return 0.0, 0.0


@formula
def _dot(is_last: Any, x: Any, y: Any) -> Any:
    return x, x * y


@formula
def _combine(is_last: Any, y: Any, x: Any, a: Constant, b: Constant) -> Any:
    return a * x + b * y, 0.0


@formula
def _linear(is_last: Any, _: Any, x: Any, y: Any, a: Constant, b: Constant) -> Any:
    return a * x + b * y, 0.0


@formula
def _subtract_quotient(
    is_last: Any, y: Any, x: Any, numerator: Constant, denominator: Constant
) -> Any:
    y = y - numerator / denominator * x
    return y, y * y


class Vectors:
    """Vectors of one shape, (rows, width), as NumPy arrays."""

    is_on_host = True

    def __init__(self, shape: tuple[int, int]) -> None:
        self.shape = shape
        self.is_last = np.zeros(shape[1], bool)
        self.is_last[-1:] = True

    def empty(self) -> Vector:
        return np.empty(self.shape)

    def zeros(self) -> Vector:
        return np.zeros(self.shape)

    def from_host(self, values: np.ndarray) -> Vector:
        return np.ascontiguousarray(values, float).reshape(self.shape)

    def to_host(self, x: Vector) -> np.ndarray:
        return np.asarray(x)

    def centred(self, x: Vector) -> Vector:
        """x less the mean of its rows."""
        return np.asarray(x) - np.mean(x, axis=0)

    def turned(self, x: Vector, Q: np.ndarray, U: np.ndarray, back: bool = False) -> Vector:
        """QᵀxU, or QxUᵀ. A device keeps its copies of Q and U until it is given others."""
        return Q @ np.asarray(x) @ U.T if back else Q.T @ np.asarray(x) @ U

    def add_by_groups(self, z: Vector, r: Vector, groups: Groups) -> None:
        """Each entry of z gains its group's entry of the matrix times the groups' sums of r."""
        gains = np.add.reduceat(np.asarray(r), groups.edges[:-1], axis=1) @ groups.matrix.T
        np.asarray(z)[:, groups.edges[0] :] += gains.repeat(np.diff(groups.edges), axis=1)

    def apply(
        self, function: Formula, vectors: tuple, constants: tuple = (), by_row: bool = False
    ) -> Scalar:
        """Rewrite vectors by a formula, and return the sum of its terms: all, or each row's.

        A constant is a number, the sums of an earlier call, or `LastEntries`.
        """
        arrays = list(map(np.asarray, vectors))
        with np.errstate(all="ignore"):
            *entries, terms = function(self.is_last, *arrays, *map(as_column, constants))
            for array, new in zip((arrays[0], arrays[-1]), entries, strict=False):
                if new is not array:
                    array[...] = new
            if isinstance(terms, float):
                return terms
            return terms.sum(axis=1) if by_row else float(terms.sum())

    def compute(self, function: Rule, *scalars: Scalar) -> tuple[Scalar, ...]:
        return function(*map(float, scalars))

    def dot(self, x: Vector, y: Vector) -> Scalar:
        return self.apply(_dot, (x, y))

    def combine(self, a: float, x: Vector, b: float, y: Vector) -> None:
        """Set y to a·x + b·y."""
        self.apply(_combine, (y, x), (a, b))

    def add(self, x: Vector, y: Vector) -> Vector:
        self.apply(_linear, (out := self.empty(), x, y), (1.0, 1.0))
        return out

    def scaled(self, a: float, x: Vector) -> Vector:
        self.apply(_linear, (out := self.empty(), x, x), (a, 0.0))
        return out

    def subtract_quotient(
        self, numerator: Scalar, denominator: Scalar, x: Vector, y: Vector
    ) -> Scalar:
        """Set y to y - (numerator / denominator)·x with no wait for either, and return ‖y‖²."""
        return self.apply(_subtract_quotient, (y, x), (numerator, denominator))


def as_column(constant: Any) -> Any:
    """A formula's constant as a NumPy number, or as a column with one for each row."""
    if isinstance(constant, float):
        return np.float64(constant)
    if isinstance(constant, LastEntries):
        return np.asarray(constant.vector)[:, -1:]
    return np.asarray(constant, float).reshape(-1, 1)
