"""The parts of a stored table, each of which gives its own columns batch by batch."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Protocol

import pyarrow as pa
import pyarrow.parquet as pq

from ..streams import FileError

VALUE_BYTES = {"DOUBLE": 8, "INT64": 8, "FLOAT": 4}


class TablePart(Protocol):
    name: str
    keys: dict[str, Any]  # the scalars of columns that are the same in all its rows

    def describe(self) -> tuple[pa.Schema, int]:
        """Also its count of rows."""

    def batches(self, columns: list[str], n_rows: int) -> Iterator[pa.RecordBatch]:
        """With those of the columns that it has."""

    def least_bytes(self, columns: list[str]) -> int:
        """What the values take once read, if that is known."""
        return 0


def stamp_of(filesystem: Any, path: str) -> tuple:
    info = filesystem.get_file_info(path)
    return info.size, info.mtime_ns


def refuse_change(name: str, before: tuple, now: tuple) -> None:
    if before != now:
        raise FileError(name, "the file has changed since it was first read")


class File(TablePart):
    """A Parquet, ORC or Arrow file. Nothing of it is kept, so that there can be very many."""

    def __init__(
        self, name: str, form: str, open: Callable[[], Any], stamp: Callable[[], tuple] = tuple
    ) -> None:
        self.name, self.form, self.open, self.stamp = name, form, open, stamp
        self.keys, self.first_stamp = {}, stamp()

    @classmethod
    def at(cls, filesystem: Any, path: str, form: str) -> "File":
        return cls(
            path, form, lambda: filesystem.open_input_file(path), lambda: stamp_of(filesystem, path)
        )

    def describe(self) -> tuple[pa.Schema, int]:
        with self._opened() as source:
            if self.form == "Parquet":
                return (file := pq.ParquetFile(source)).schema_arrow, file.metadata.num_rows
            if self.form == "ORC":
                return (file := _orc(source)).schema, file.nrows
            schema = self._arrow(source).schema
            return schema, sum(map(len, self._arrow_batches(source, [0])))

    def batches(self, columns: list[str], n_rows: int) -> Iterator[pa.RecordBatch]:
        with self._opened() as source:
            if self.form == "Parquet":
                file = pq.ParquetFile(source, buffer_size=1 << 20, pre_buffer=False)
                yield from file.iter_batches(n_rows, columns=_among(columns, file.schema_arrow))
                return
            if self.form == "ORC":
                own = _among(columns, (file := _orc(source)).schema)
                batches = (file.read_stripe(at, own) for at in range(file.nstripes))
            else:
                schema = self._arrow(source).schema
                fields = sorted(map(schema.get_field_index, _among(columns, schema)))
                batches = self._arrow_batches(source, fields)  # type: ignore[assignment]
            for batch in batches:
                batch.validate(full=True)  # Arrow's own formats are read on trust
                yield from (batch.slice(first, n_rows) for first in range(0, len(batch), n_rows))

    def least_bytes(self, columns: list[str]) -> int:
        if self.form != "Parquet":
            return 0
        with self._opened() as source:
            counts, wanted = pq.ParquetFile(source).metadata, set(columns)
        groups = map(counts.row_group, range(counts.num_row_groups))
        return sum(
            chunk.num_values * VALUE_BYTES.get(chunk.physical_type, 1)
            for group in groups
            for chunk in map(group.column, range(group.num_columns))
            if not wanted.isdisjoint([chunk.path_in_schema, chunk.path_in_schema.split(".")[0]])
        )

    @contextmanager
    def _opened(self) -> Iterator[Any]:
        refuse_change(self.name, self.first_stamp, self.stamp())
        try:
            with self.open() as source:
                yield source
        except MemoryError:
            raise
        except (pa.ArrowException, OSError) as error:
            raise FileError(self.name, f"the {self.form} file is damaged ({error})") from None
        refuse_change(self.name, self.first_stamp, self.stamp())

    def _arrow(self, source: Any, fields: list[int] | None = None) -> Any:
        source.seek(0)
        opener = pa.ipc.open_file if self.form == "Arrow" else pa.ipc.open_stream
        return opener(source, options=pa.ipc.IpcReadOptions(included_fields=fields))

    def _arrow_batches(self, source: Any, fields: list[int]) -> Iterator[pa.RecordBatch]:
        file = self._arrow(source, fields)
        return map(file.get_batch, range(file.num_record_batches)) if self.form == "Arrow" else file


def _among(columns: list[str], schema: pa.Schema) -> list[str]:
    """With none of them there, any one will tell how many rows there are."""
    names = set(schema.names)
    return [name for name in columns if name in names] or schema.names[:1]


def _orc(source: Any) -> Any:
    from pyarrow import orc

    return orc.ORCFile(source)


class Scanned(TablePart):
    """A whole `Dataset` that only Arrow's scanner can read, such as one with a filter."""

    def __init__(self, dataset: Any) -> None:
        self.name, self.keys, self.dataset = "the Dataset", {}, dataset
        files = dataset.files if getattr(dataset, "filesystem", None) else []
        self.stamps = {path: stamp_of(dataset.filesystem, path) for path in files}

    def describe(self) -> tuple[pa.Schema, int]:
        return self.dataset.schema, self.dataset.count_rows()

    def batches(self, columns: list[str], n_rows: int) -> Iterator[pa.RecordBatch]:
        self._refuse_changes()
        options = {"batch_size": n_rows, "batch_readahead": 1, "fragment_readahead": 1}
        yield from self.dataset.to_batches(columns=columns, **options)
        self._refuse_changes()

    def _refuse_changes(self) -> None:
        for path, before in self.stamps.items():
            refuse_change(path, before, stamp_of(self.dataset.filesystem, path))
