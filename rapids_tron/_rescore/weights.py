"""Percolator's weights file."""

import re
from typing import IO

import numpy as np
import pyarrow as pa

from .._files.streams import FileError, Reader
from .matches import Matches, keyed
from .results import inert


def _written_names(matches: Matches) -> list[str]:
    return inert(pa.array([*matches.names, "m0"]), may_have_tabs=False).to_pylist()


def raw_weights(matches: Matches, weights: np.ndarray) -> np.ndarray:
    slopes = weights[:, :-1] / matches.scale
    return np.column_stack([slopes, weights[:, -1] - slopes @ matches.centre])


def write_weights(file: IO[bytes], matches: Matches, weights: np.ndarray) -> None:
    lines = [
        "# The linear model of each fold, in three lines: the names, with m0 for the bias,",
        "# then the weights of the normalised features,",
        "# then the weights of the features as the input has them.",
    ]
    names = _written_names(matches)
    for pair in zip(weights, raw_weights(matches, weights), strict=True):
        lines.append("\t".join(names))
        lines += ["\t".join(f"{weight + 0.0:.9g}" for weight in own) for own in pair]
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
        by_name = dict(zip(keyed(names), map(float, lines[2][1].split("\t")), strict=True))
        raw = np.asarray_chkfinite([by_name[key] for key in keyed(map(str.lower, wanted))])
    except ValueError:
        raise FileError(path, f"{len(names)} finite numbers are due", lines[2][0]) from None
    return np.append(raw[:-1] * matches.scale, raw[-1] + raw[:-1] @ matches.centre)
