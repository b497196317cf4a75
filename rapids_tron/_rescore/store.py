"""The columns that training does not need. A large input's wait in a temporary file."""

import tempfile
import weakref
from collections.abc import Iterator
from typing import IO, Any

import numpy as np
import pyarrow as pa

HELD_BYTES = 32 << 20
SLAB_BYTES_A_ROW = 8  # of the whole: so that the number of passes does not grow with the input
ROWS_AT_ONCE = 1 << 16


class Store:
    """Blocks of rows, which may differ in their columns. What one lacks is null."""

    def __init__(self, may_spill: bool) -> None:
        self.blocks: list[Any] = []  # tables, or their places in the file
        self.edges, self.n_bytes, self.may_spill = [0], 0, may_spill
        self.types: dict[str, Any] = {}
        self.file: IO[bytes] | None = None

    def append(self, table: pa.Table) -> None:
        for name, own in zip(table.schema.names, table.schema.types, strict=True):
            own = own.value_type if pa.types.is_dictionary(own) else own
            own = pa.large_string() if own == pa.string_view() else own
            kinds = {self.types.get(name, own), own}
            common = pa.float64() if all(map(is_number, kinds)) else pa.string()
            self.types[name] = common if len(kinds) > 1 else own
        self.edges.append(self.edges[-1] + len(table))
        table = self._conformed(table, table.schema.names)
        self.n_bytes += table.nbytes
        spills = self.may_spill and self.n_bytes > HELD_BYTES
        self.blocks.append(self._spilled(table) if spills else table)

    def column(self, name: str) -> np.ndarray:
        """One of hashes."""
        values = np.empty(self.edges[-1], np.uint64)
        for at, first in enumerate(self.edges[:-1]):
            values[first : self.edges[at + 1]] = self._block(at, [name])[name].to_numpy()
        return values

    def take(self, rows: np.ndarray, names: list[str]) -> pa.Table:
        """In one pass. A name that no block has is left out."""
        names, order = [name for name in names if name in self.types], rows.argsort()
        cuts = (ordered := rows[order]).searchsorted(self.edges)
        parts = [
            self._block(at, names).take(ordered[cuts[at] : cuts[at + 1]] - first)
            for at, first in enumerate(self.edges[:-1])
            if cuts[at] < cuts[at + 1] or not at
        ]
        table = pa.concat_tables(parts).combine_chunks()
        del parts
        ordered[order] = np.arange(len(rows))
        return table.take(ordered)

    def batches(self, rows: np.ndarray, names: list[str]) -> Iterator[tuple[slice, pa.Table]]:
        """`take` a few rows at a time, with their place among `rows`."""
        n_rows = self.edges[-1]
        room = max(HELD_BYTES, SLAB_BYTES_A_ROW * n_rows)
        step = max(room * n_rows // max(self.n_bytes, 1), 1)
        for start in range(0, len(rows), step):
            slab = self.take(rows[start : start + step], names)
            for first in range(0, len(slab), ROWS_AT_ONCE):
                part = slab.slice(first, ROWS_AT_ONCE)
                yield slice(start + first, start + first + len(part)), part

    def _spilled(self, table: pa.Table) -> tuple[int, int]:
        try:
            if self.file is None:
                self.file = tempfile.TemporaryFile()  # noqa: SIM115  (it lives as long as the store)
                weakref.finalize(self, self.file.close)
            with pa.ipc.new_stream(sink := pa.BufferOutputStream(), table.schema) as writer:
                writer.write_table(table)
            return self.file.tell(), self.file.write(sink.getvalue())
        except OSError as error:
            where = f"a temporary file in {tempfile.gettempdir()} (set TMPDIR)"
            raise OSError(error.errno, error.strerror, where) from None

    def _block(self, at: int, names: list[str]) -> pa.Table:
        if isinstance(block := self.blocks[at], tuple) and self.file:
            self.file.seek(block[0])
            block = pa.ipc.open_stream(self.file.read(block[1])).read_all()
        return self._conformed(block, names)

    def _conformed(self, table: pa.Table, names: list[str]) -> pa.Table:
        def column(name: str) -> Any:
            if name not in table.schema.names:
                return pa.nulls(len(table), self.types[name])
            return (
                table[name]
                if table[name].type == self.types[name]
                else table[name].cast(self.types[name])
            )

        return pa.table(list(map(column, names)), names)


def is_number(kind: Any) -> bool:
    return pa.types.is_floating(kind) or pa.types.is_integer(kind) or pa.types.is_boolean(kind)
