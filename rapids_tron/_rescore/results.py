"""Percolator's output tables and weights file."""

import re
import warnings
from collections.abc import Iterator
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .._files.outputs import FORMULA, FORMULA_WARNING
from .._files.streams import FileError, Reader
from .._runtime.threads import Team
from .matches import Matches
from .pipeline import Outcome, Ranking

ROWS_PER_WRITE = 1 << 16
ORDER = (
    "PSMId",
    "filename",
    "score",
    "q-value",
    "posterior_error_prob",
    "peptide",
    "proteinIds",
    "rt",
)


def result_tables(
    matches: Matches, ranking: Ranking, targets: bool, step: int | None = None
) -> Iterator[pa.Table]:
    """The targets or the decoys of a ranking, `step` rows at a time."""
    kept = np.flatnonzero(ranking.is_target == targets)
    numbers = {
        "score": ranking.scores,
        "q-value": ranking.q,
        "posterior_error_prob": ranking.error_probabilities(),
    }
    text, step = matches.text, step or max(len(kept), 1)
    for start in range(0, max(len(kept), 1), step):
        at = kept[start : start + step]
        columns = {name: text[name].take(ranking.rows[at]) for name in text.schema.names}
        columns |= {name: values[at] for name, values in numbers.items()}
        yield pa.table({name: columns[name] for name in ORDER if name in columns})


def _as_text(column: Any, separator: str, may_have_tabs: bool) -> Any:
    if pa.types.is_floating(column.type):
        # Six significant digits, which float32 prints as they are.
        values = column.to_numpy()
        with np.errstate(divide="ignore"):
            unit = 10 ** (np.floor(np.log10(abs(values))).clip(min=-30) - 5)
        column = pa.array((np.round(values / unit) * unit).astype(np.float32))
        return pc.fill_null(column.cast(pa.string()), "")
    if pa.types.is_list(column.type) or pa.types.is_large_list(column.type):
        column = pc.binary_join(column.cast(pa.list_(pa.string())), "\t")
    column = _inert(pc.fill_null(column.cast(pa.string()), ""), may_have_tabs)
    return column if separator == "\t" else pc.replace_substring(column, "\t", separator)


def _inert(column: Any, may_have_tabs: bool) -> Any:
    """Text that keeps to its field and its line, and that a spreadsheet will not run."""
    column = column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column
    # Looking at the bytes spares most columns the patterns, which are far slower.
    text = np.frombuffer(column.buffers()[2] or b"", np.uint8)
    breaks = "[\n\r]" if may_have_tabs else "[\t\n\r]"
    if (text <= ord("\r")).any() and (example := _first_match(column, breaks)):
        warnings.warn(
            f"tabs and line breaks, as in {example!r}, are written as spaces", stacklevel=1
        )
        column = pc.replace_substring_regex(column, breaks, " ")
    starts = np.frombuffer(column.buffers()[1], np.int32, len(column), 4 * column.offset)
    firsts = np.append(text, np.uint8(0))[np.append(starts, np.flatnonzero(text == ord("\t")) + 1)]
    formula = f"(^|\t)({FORMULA})"
    if np.isin(firsts, list(b"=+-@")).any() and (example := _first_match(column, formula)):
        warnings.warn(FORMULA_WARNING.format(example), stacklevel=1)
        column = pc.replace_substring_regex(column, formula, r"\1'\2")
    return column


def _first_match(column: Any, pattern: str) -> str | None:
    found = column.filter(pc.match_substring_regex(column, pattern))
    return found[0].as_py()[:40] if len(found) else None


def _written_names(matches: Matches) -> list[str]:
    return _inert(pa.array([*matches.names, "m0"]), may_have_tabs=False).to_pylist()


def write_results(
    file: IO[bytes],
    matches: Matches,
    ranking: Ranking,
    targets: bool,
    with_rt: bool,
    separator: str,
    team: Team,
) -> None:
    def lines(table: pa.Table) -> tuple[str, bytes]:
        table = table.select([name for name in table.schema.names if with_rt or name != "rt"])
        joined = pc.binary_join_element_wise(
            *(
                _as_text(table[name], separator, name == "proteinIds")
                for name in table.schema.names
            ),
            "\t",
        )
        joined = joined.combine_chunks() if isinstance(joined, pa.ChunkedArray) else joined
        whole = pc.binary_join(pa.ListArray.from_arrays([0, len(joined)], joined), "\n")[0]
        return "\t".join(table.schema.names), whole.as_buffer().to_pybytes()

    parts = team.stream(lines, result_tables(matches, ranking, targets, ROWS_PER_WRITE))
    for number, (header, body) in enumerate(parts):
        file.write(header.encode() + b"\n" if number == 0 else b"")
        file.write(body + b"\n" if body else b"")


def raw_weights(matches: Matches, weights: np.ndarray) -> np.ndarray:
    slopes = weights[:, :-1] / matches.scale
    return np.column_stack([slopes, weights[:, -1] - slopes @ matches.centre])


def write_weights(file: IO[bytes], matches: Matches, outcome: Outcome) -> None:
    lines = [
        "# The linear model of each fold, in three lines: the names, with m0 for the bias,",
        "# then the weights of the normalised features,",
        "# then the weights of the features as the input has them.",
    ]
    names = _written_names(matches)
    for pair in zip(outcome.weights, raw_weights(matches, outcome.weights), strict=True):
        lines.append("\t".join(names))
        lines += ["\t".join(f"{weight + 0.0:.9g}" for weight in weights) for weights in pair]
    file.write("\n".join([*lines, ""]).encode())


def read_weights(path: str, matches: Matches) -> np.ndarray:
    """The first fold's raw weights, as weights of this input's normalised features."""
    with Reader(path) as reader:
        text = b"".join(block for block, _ in reader.utf8_blocks()).decode()
    lines = [
        (n, line.strip())
        for n, line in enumerate(text.split("\n"), 1)
        # A feature's name may start with # too.
        if line.strip()[:1] not in "#" or line.rstrip().lower().endswith("\tm0")
    ]
    if len(lines) < 3:
        raise FileError(path, "a weights file has names, normalised weights and raw weights")
    names = [name.strip().lower().removeprefix("'") for name in lines[0][1].split("\t")]
    wanted = [re.sub(r"[\t\n\r]", " ", name).removeprefix("'") for name in [*matches.names, "m0"]]
    if sorted(names) != sorted(name.lower() for name in wanted):
        raise FileError(
            path, f"the names are not those of the input's features, {wanted}", lines[0][0]
        )
    try:
        by_name = dict(zip(names, map(float, lines[2][1].split("\t")), strict=True))
        raw = np.asarray_chkfinite([by_name[name.lower()] for name in wanted])
    except ValueError:
        raise FileError(path, f"{len(names)} finite numbers are due", lines[2][0]) from None
    return np.append(raw[:-1] * matches.scale, raw[-1] + raw[:-1] @ matches.centre)
