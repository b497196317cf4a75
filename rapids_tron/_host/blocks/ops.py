"""The host's operations on each kind of block."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..._data.blocks.arrays import Block
from ..._data.blocks.categorical import Categorical
from ..._data.blocks.dense import Dense
from ..._data.blocks.sparse import Csr
from ..._model.datafit import Size
from ..._model.passes import Job
from ..._runtime.threads import ThreadPool
from ..row_step import Step
from .categorical import CategoricalBlock
from .compact import compact_csr, compact_dense
from .dense import DenseBlock
from .sparse import SparseBlock

Totals = tuple[float, np.ndarray, np.ndarray | None]  # the loss, Xᵀẑ and the curvature


class HostBlock(Protocol):
    size: Size

    def run(self, step: Step, job: Job, coefficients: np.ndarray, precise: bool) -> Totals: ...


class BlockOps(NamedTuple):
    open: Callable[[Any, ThreadPool], HostBlock]
    # A copy of some columns; None if it would not repay its time and its memory.
    compact: Callable[[Any, np.ndarray, ThreadPool], Block | None] = lambda *_: None
    scores_in_own_type: bool = False  # with many outputs, unless the pass is to be precise


OPS: dict[type, BlockOps] = {
    Dense: BlockOps(DenseBlock, compact_dense, scores_in_own_type=True),
    Csr: BlockOps(SparseBlock, compact_csr),
    Categorical: BlockOps(CategoricalBlock),  # codes are compact already
}
