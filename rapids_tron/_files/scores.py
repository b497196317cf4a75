"""Predictions as a table, beside the columns that join them back to their rows."""

import warnings
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet as pq

from .._data.tables import as_text, is_text, value_type
from .outputs import FORMULA, FORMULA_WARNING


class ScoreTable:
    def __init__(self, file: IO[bytes], is_parquet: bool, kept: Any, labels: Any) -> None:
        """`kept` has a row for each prediction, or no column."""
        self.file, self.is_parquet, self.kept, self.labels = file, is_parquet, kept, labels
        self.writer: Any = None

    def write(self, first: int, predictions: np.ndarray, probabilities: Any) -> None:
        """With labels, a prediction is the place of one."""
        own = {
            "prediction": pa.array(self.labels).take(predictions) if self.labels else predictions
        }
        pairs = zip(self.labels or (), probabilities, strict=False)
        own |= {f"probability_{label}": column for label, column in pairs}
        names = self.kept.schema.names if self.kept is not None else []
        if taken := own.keys() & names:
            raise ValueError(
                f"--keep names {min(taken)!r}, which the predictions need for themselves"
            )
        columns = {name: self.kept[name].slice(first, len(predictions)) for name in names}
        table = pa.table(columns | own)
        if not self.is_parquet:
            names = table.schema.names
            header = _for_csv(pa.chunked_array([names]), "").to_pylist()
            table = pa.table(list(map(_for_csv, table.columns, names)), header)
        kind = pq.ParquetWriter if self.is_parquet else pyarrow.csv.CSVWriter
        self.writer = self.writer or kind(self.file, table.schema)
        self.writer.write_table(table)

    def close(self) -> None:
        if self.writer:
            self.writer.close()


def _for_csv(column: Any, name: str) -> Any:
    if pa.types.is_nested(column.type):
        raise ValueError(f"CSV cannot hold column {name!r}; write to a name that ends in .parquet")
    if not is_text(value_type(column)):
        return column
    is_formula = pc.match_substring_regex(column := as_text(column), "^" + FORMULA)
    if pc.any(is_formula).as_py():
        warnings.warn(FORMULA_WARNING.format(column.filter(is_formula)[0].as_py()), stacklevel=1)
        return pc.replace_substring_regex(column, f"^({FORMULA})", r"'\1")
    return column
