"""One kernel for all vector work: it runs a program of formulas, rules and a few other steps.

A launch costs the host far more than such a step costs the device. A thread has the same entries
in every formula, so the blocks wait for one another only where a step needs other threads' results.

An instruction is its head, the address of its results, its vectors' addresses and its constants.
A constant is the address of a float64, with how that moves from row to row in its low bits; or,
complemented, a place among the program's numbers.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numba import cuda, int64, types
from numba.core import cgutils
from numba.cuda.extending import intrinsic

from ..._runtime.addresses import DOUBLE
from ..._runtime.sources import fingerprint
from ..._tron.vectors import FORMULAS, RULES, Constant, Formula
from ..layout import THREADS, WARP
from ..primitives.intrinsics import (
    EVERY_LANE,
    I64,
    add_warp_sum,
    advanced,
    global_pointer,
    part,
    pointer_at,
    shared_at,
    sync_grid,
    warp_sum,
)
from ..primitives.registers import scatter, series
from ..runtime.kernels import Kernel

MAX_WORDS, MAX_NUMBERS = 160, 48  # of a program
CONSTANTS_OFFSET = 8 * (MAX_WORDS + MAX_NUMBERS)  # in shared memory. Each warp has its own
SHARED_BYTES = CONSTANTS_OFFSET + 8 * THREADS
# The fields of a head, a byte each from the lowest on, and the values of the first.
KIND, NUMBER, LENGTH, N_VECTORS, WAITS, BY_ROW = range(0, 48, 8)
FORMULA, RULE, CLEAR, CENTRE, SUM_GROUPS, ADD_TO_GROUPS = range(6)
FOR_ALL_ROWS, FOR_EACH_ROW, LAST_ENTRIES = range(3)


class Shape(NamedTuple):
    n_rows: int
    width: int


class Signature(NamedTuple):
    """Of a formula or a rule."""

    number: int
    n_vectors: int
    written: tuple[int, ...]  # the places among its vectors of those that it changes
    n_results: int = 1


@functools.cache
def signatures() -> dict[Callable[..., Any], Signature]:
    found = {}
    for number, function in enumerate(_in_order(FORMULAS)):
        _, *hints, _ = function.__annotations__.values()
        n_vectors = sum(hint != Constant for hint in hints)
        operands = [np.ones(1) for _ in hints]
        *entries, _ = function(False, *operands)
        places = zip((0, n_vectors - 1), entries, strict=False)
        written = tuple(at for at, entry in places if entry is not operands[at])
        found[function] = Signature(number, n_vectors, written)
    for number, function in enumerate(_in_order(RULES)):
        n_results = len(function(*[1.0] * function.__code__.co_argcount))
        found[function] = Signature(number, 0, (), n_results)
    return found


def _in_order(functions: list[Formula]) -> list[Formula]:
    """Whatever that of the imports."""
    return sorted(functions, key=lambda function: (function.__module__, function.__name__))


def _cases(builder: Any, number: Any, functions: list[Formula]) -> Any:
    """Yields each function with the builder in its case of a switch."""
    done = builder.append_basic_block()
    switch = builder.switch(number, done)
    for function in functions:
        switch.add_case(I64(signatures()[function].number), case := builder.append_basic_block())
        builder.position_at_end(case)
        yield function
        builder.branch(done)
    builder.position_at_end(done)


def _called(context: Any, builder: Any, function: Any, kinds: Any, values: list[Any]) -> list[Any]:
    """Its results, as float64."""
    typing = context.typing_context
    callee = typing.resolve_value_type(function)
    call = typing.resolve_function_type(callee, tuple(kinds), {})
    results = context.get_function(callee, call)(builder, values)
    items = zip(
        cgutils.unpack_tuple(builder, results, len(call.return_type)), call.return_type, strict=True
    )
    return [context.cast(builder, item, kind, types.float64) for item, kind in items]


@intrinsic
def _apply(typing: Any, number: Any, entries: Any, vectors: Any, constants: Any) -> Any:
    """Rewrite a range of entries by a formula, and return the sum of its terms.

    `entries` is that range, which ends with its row. The others are arrays of its operands.
    """

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        number, entries, vectors, constants = arguments
        first, end, step = cgutils.unpack_tuple(builder, entries)
        last, total = builder.sub(end, I64(1)), cgutils.alloca_once_value(builder, DOUBLE(0))
        for function in _cases(builder, number, _in_order(FORMULAS)):
            _, n_vectors, written, _ = signatures()[function]
            n_operands = function.__code__.co_argcount - 1
            kinds = [types.boolean, *[types.float64] * n_operands]
            addresses = _items(builder, vectors, n_vectors)
            fixed = _items(builder, constants, n_operands - n_vectors)
            with cgutils.for_range_slice(builder, first, end, step, I64) as (at, _):
                own = [builder.gep(global_pointer(builder, x, DOUBLE), [at]) for x in addresses]
                operands = [builder.icmp_signed("==", at, last), *map(builder.load, own), *fixed]
                results = _called(context, builder, function, kinds, operands)
                for place in written:
                    builder.store(results[bool(place)], own[place])
                builder.store(builder.fadd(builder.load(total), results[-1]), total)
        return builder.load(total)

    return types.float64(types.int64, types.UniTuple(types.int64, 3), vectors, constants), emit


def _items(builder: Any, array: Any, count: int) -> list[Any]:
    return [builder.load(builder.gep(array, [I64(at)])) for at in range(count)]


@intrinsic
def _compute(typing: Any, number: Any, scalars: Any, results: Any) -> Any:
    """From and to arrays of float64."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        number, scalars, results = arguments
        for function in _cases(builder, number, _in_order(RULES)):
            count = function.__code__.co_argcount
            operands = _items(builder, scalars, count)
            found = _called(context, builder, function, [types.float64] * count, operands)
            for at, value in enumerate(found):
                builder.store(value, builder.gep(results, [I64(at)]))

    return types.void(types.int64, scalars, results), emit


@part
def _field(head: int, shift: int) -> int:
    return head >> shift & 255


@part
def _numbers() -> Any:
    return shared_at(8 * MAX_WORDS, np.float64)


@part
def _constants(words: Any, row: int, width: int) -> Any:
    """An array of the instruction's, for that row. The lanes of a warp fetch them side by side."""
    lane, at = cuda.threadIdx.x & WARP - 1, 2 + _field(words[0], N_VECTORS)
    own = shared_at(CONSTANTS_OFFSET + 8 * (cuda.threadIdx.x - lane), np.float64)
    cuda.syncwarp()
    if at + lane < _field(words[0], LENGTH):
        word = words[at + lane]
        if word < 0:
            own[lane] = _numbers()[~word]
        else:
            pitch = width if word & LAST_ENTRIES else word & FOR_EACH_ROW
            own[lane] = pointer_at(word & -8, np.float64)[row * pitch]
    cuda.syncwarp()
    return own


@part
def _first_column() -> int:
    return cuda.blockIdx.y * THREADS + cuda.threadIdx.x


@part
def _add_sum(address: int, value: float) -> None:
    if cuda.any_sync(EVERY_LANE, value != 0.0):
        add_warp_sum(address, value)


@part
def _formula(words: Any, shape: Shape) -> None:
    head, row = words[0], int64(cuda.blockIdx.x)
    while row < shape.n_rows:
        first, constants = row * shape.width, _constants(words, row, shape.width)
        entries = first + _first_column(), first + shape.width, cuda.gridDim.y * THREADS
        total = _apply(_field(head, NUMBER), entries, advanced(words, 2), constants)
        _add_sum(words[1] + 8 * row * _field(head, BY_ROW), total)
        row += cuda.gridDim.x


@part
def _rule(words: Any) -> None:
    scalars = _constants(words, 0, 0)
    if cuda.threadIdx.x == 0:
        _compute(_field(words[0], NUMBER), scalars, pointer_at(words[1], np.float64))


@part
def _clear(words: Any) -> None:
    """So many results."""
    at = _first_column() + cuda.blockIdx.x * cuda.gridDim.y * THREADS
    while at < words[2]:
        pointer_at(words[1], np.float64)[at] = 0.0
        at += cuda.gridDim.x * cuda.gridDim.y * THREADS


@part
def _centre(words: Any, shape: Shape) -> None:
    """The first vector becomes the second, less the mean of its rows."""
    out, x = pointer_at(words[2], np.float64), pointer_at(words[3], np.float64)
    j = _first_column() + cuda.blockIdx.x * cuda.gridDim.y * THREADS
    while j < shape.width:
        total = 0.0
        for row in range(shape.n_rows):
            total += x[row * shape.width + j]
        mean = total / shape.n_rows
        for row in range(shape.n_rows):
            out[row * shape.width + j] = x[row * shape.width + j] - mean
        j += cuda.gridDim.x * cuda.gridDim.y * THREADS


@part
def _entries_in(group: int, edges: Any, length: int) -> tuple[int, int]:
    """The range that this warp takes, of at most that length.

    Each group starts at another warp, so that short ones are taken side by side.
    """
    place = _first_column() // WARP - group
    while place < 0:
        place += cuda.gridDim.y * (THREADS // WARP)
    first = edges[group] + place * length
    return first, min(first + length, edges[group + 1])


@part
def _by_groups(words: Any, shape: Shape, adds: bool) -> None:
    """Sum a vector by `Groups`; or add to it their matrix, after the edges, times such sums."""
    x, n_groups = pointer_at(words[2], np.float64), words[4]
    edges, lane = pointer_at(words[3], np.int64), cuda.threadIdx.x & WARP - 1
    matrix = pointer_at(words[3] + 8 * (n_groups + 1), np.float64)
    row, length = int64(cuda.blockIdx.x), WARP * (shape.width // (cuda.gridDim.y * THREADS) + 1)
    while row < shape.n_rows:
        sums, own = words[1] + 8 * row * n_groups, advanced(x, row * shape.width)
        for lowest in range(0, n_groups, WARP):
            # The lanes find side by side the groups in which their warp has entries.
            first, end = _entries_in(min(lowest + lane, n_groups - 1), edges, length)
            has_entries = first < end and lowest + lane < n_groups
            left = int64(cuda.ballot_sync(EVERY_LANE, has_entries)) & EVERY_LANE
            while left:
                group = lowest + cuda.ffs(left) - 1
                left &= left - 1
                first, end = _entries_in(group, edges, length)
                if adds:
                    factors = advanced(matrix, group * n_groups)
                    gain = _dot(factors, pointer_at(sums, np.float64), n_groups)
                    for j in range(first + lane, end, WARP):
                        own[j] += gain
                else:
                    total = 0.0
                    for j in range(first + lane, end, WARP):
                        total += own[j]
                    add_warp_sum(sums + 8 * group, total)
        row += cuda.gridDim.x


@part
def _dot(x: Any, y: Any, length: int) -> float:
    """By a warp."""
    total = 0.0
    for at in range(cuda.threadIdx.x & WARP - 1, length, WARP):
        total += x[at] * y[at]
    return warp_sum(total)


@functools.cache
def interpreter() -> Kernel:
    def run_program(words: tuple, numbers: tuple, n_words: int, shape: Shape, counter: int) -> None:
        program, at = shared_at(0, np.int64), 0
        if cuda.threadIdx.x == 0:
            scatter(program, series(0, 1, MAX_WORDS), words)
            scatter(_numbers(), series(0, 1, MAX_NUMBERS), numbers)
        cuda.syncthreads()
        while at < n_words:
            instruction = advanced(program, at)
            head, kind = instruction[0], _field(instruction[0], KIND)
            if _field(head, WAITS):
                sync_grid(counter)
            if kind == FORMULA:
                _formula(instruction, shape)
            elif kind == CLEAR:
                _clear(instruction)
            elif kind == CENTRE:
                _centre(instruction, shape)
            elif kind != RULE:
                _by_groups(instruction, shape, kind == ADD_TO_GROUPS)
            elif cuda.blockIdx.x == cuda.blockIdx.y == 0 and cuda.threadIdx.x < WARP:
                _rule(instruction)
            at += _field(head, LENGTH)

    run_program.__annotations__ |= {"words": (int,) * MAX_WORDS, "numbers": (float,) * MAX_NUMBERS}
    run_program.__qualname__ += "_" + fingerprint(*signatures())
    return Kernel(run_program, is_cooperative=True, launch_bounds=(THREADS, 2))
