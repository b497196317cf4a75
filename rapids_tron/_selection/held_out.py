"""Row by row, on the client: what a splitter or a scorer of any kind needs."""

from functools import partial
from typing import Any

import numpy as np

from .._model.datafit import DataFit, InMemory
from .._model.rows import Rows
from .._placement.clusters import coded_clusters
from .._placement.targets import host_rows
from .folds import by_part


def gathered_rows(datafit: DataFit) -> Rows:
    """y, the weights without those of the classes, and the values of any one clustering."""

    def fetched(part: InMemory) -> dict[str, Any]:
        _, weights, clusters = part.info
        found = host_rows(Rows(part.rows.y, weights)).given()
        for codes, values in (coded_clusters(own, len(found["y"])) for own in clusters):
            found["clusters"] = values.to_numpy(zero_copy_only=False)[codes]
        return found

    parts = by_part(datafit, fetched)
    return Rows(**{name: np.concatenate([own[name] for own in parts]) for name in parts[0]})


def gathered_scores(datafit: DataFit, w: np.ndarray) -> np.ndarray:
    """(rows, outputs), with the offsets."""
    return np.hstack(by_part(datafit, partial(_scores, w))).T


def _scores(w: np.ndarray, part: InMemory) -> np.ndarray:
    offset = host_rows(Rows(offset=part.rows.offset)).offset
    blocks = np.split(w, len(w) // part.loss.n_outputs)
    return np.vstack(list(map(part.scores, blocks))) + (0.0 if offset is None else offset)
