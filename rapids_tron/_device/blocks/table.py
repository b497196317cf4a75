"""A few dense columns and a few categorical ones, which one kernel reads together."""

from ..._model.datafit import DIAGONAL
from ..._model.passes import Job, Pass
from ..row_step import Operands, RowStep
from .categorical import CategoricalBlock
from .dense.block import DenseBlock
from .dense.narrow import narrow_pass
from .dense.patches import Variant


class TableBlock:
    def __init__(self, numbers: DenseBlock, levels: CategoricalBlock) -> None:
        self.numbers, self.levels = numbers, levels
        self.n_columns = numbers.n_columns + levels.n_columns

    def run(
        self, kind: Pass, step: RowStep, job: Job, out: Operands, real: type, precise: bool
    ) -> None:
        variant = Variant(kind, step, real, job.curvature == DIAGONAL)
        narrow_pass(self.numbers, variant, job, out, self.levels)
