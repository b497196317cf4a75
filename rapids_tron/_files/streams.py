"""Opening files: compression, encodings and line ends are dealt with here and nowhere else."""

import bz2
import codecs
import gzip
import lzma
import os
import re
import sys
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from typing import Any

import numpy as np
from tqdm import tqdm

from .._runtime.host_memory import free_bytes

BLOCK_BYTES = 4 << 20
MAX_LINE_BYTES = 64 << 20
# Compressed data is refused once it has come to both so many bytes and so many times its size.
MAX_EXPANDED_BYTES, MAX_EXPANSION = 1 << 30, 500
CHECKED_BYTES, RESERVE_BYTES = 32 << 20, 256 << 20  # how often free memory is looked at; the least


def _open_zstd(raw: Any) -> Any:
    import pyarrow as pa

    return pa.CompressedInputStream(raw, "zstd")


def _open_zip(raw: Any) -> Any:
    """Its one file. Models and workbooks have several, and stay as they are."""
    if raw.seekable():
        with suppress(zipfile.BadZipFile, RuntimeError):
            archive = zipfile.ZipFile(raw)
            names = [name for name in archive.namelist() if not re.search(r"^__MACOSX|/$", name)]
            if len(names) == 1 and names != ["model.json"]:
                return archive.open(names[0])
        raw.seek(0)
    return raw


DECOMPRESSORS: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
    b"\x28\xb5\x2f\xfd": _open_zstd,
    b"PK\x03\x04": _open_zip,
}
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
BINARY_FORMATS = {
    b"PAR1": "Parquet",
    b"ARROW1": "Arrow",
    b"\xff\xff\xff\xff": "Arrow stream",
    b"PK\x03\x04": "zip or Excel",
    b"\xd0\xcf\x11\xe0": "Excel",
}


class FileError(ValueError):
    def __init__(self, name: Any, cause: str, line: int | None = None) -> None:
        super().__init__(f"{name}: {cause}" if line is None else f"{name}, line {line}: {cause}")

    def __reduce__(self) -> Any:
        return ValueError, self.args


def binary_format(start: bytes) -> str | None:
    """From a file's first bytes. A header of text may begin as ORC does."""
    if start.startswith(b"ORC") and re.search(rb"[\0-\x08]", start[:64]):
        return "ORC"
    return next((name for magic, name in BINARY_FORMATS.items() if start.startswith(magic)), None)


def progress_bar(description: str, total: int | None, shown: bool, **options: Any) -> tqdm:
    """Drawn only on a terminal, and only once the work has taken a second."""
    hidden = None if shown else True
    return tqdm(desc=description, total=total, disable=hidden, delay=1, leave=False, **options)


class Reader:
    """A file, or standard input for "-", whose start can be looked at before it is read."""

    def __init__(self, path: Any, encoding: str | None = None, progress: bool = False) -> None:
        self.path = os.fspath(path)
        self.name = "standard input" if self.path == "-" else self.path
        self.encoding, self.progress = encoding, progress
        self.is_held = False  # the caller keeps all that it reads, and is yet to convert it
        self.lacks_line_end = False  # its last line does, once `blocks` has come to it
        self._n_read = 0

    def __enter__(self) -> "Reader":
        with ExitStack() as stack:
            raw: Any = sys.stdin.buffer
            if self.path != "-":
                raw = stack.enter_context(open(self.path, "rb"))
            size = os.path.getsize(self.path) if os.path.isfile(self.path) else None
            bar = progress_bar(
                f"Reading {self.name}", size, self.progress, unit="B", unit_scale=True
            )
            self._bar, self._raw, self._size = stack.enter_context(bar), raw, size
            start = raw.peek(8)
            opener = next(
                (o for magic, o in DECOMPRESSORS.items() if start.startswith(magic)), None
            )
            self._source = stack.enter_context(opener(raw)) if opener else raw
            self.is_plain_file = bool(size) and not opener
            self._first = self._read()
            self.format = binary_format(self._first) or "text"
            self._wide_encoding = _wide_encoding(self._first)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *error: Any) -> None:
        self._stack.close()

    def head(self) -> str:
        """The first whole lines, leniently decoded."""
        text = self._first[: 1 << 20].decode(self._wide_encoding or "utf-8-sig", "replace")
        lines = text.replace("\r\n", "\n").replace("\r", "\n")
        return lines if len(self._first) <= 1 << 20 else lines.rpartition("\n")[0] or lines

    def everything(self) -> bytes:
        self.is_held = True
        return b"".join(self._raw_blocks())

    def blocks(self) -> Iterator[tuple[bytes, int]]:
        """Blocks of whole lines that end in a newline, each with the number of its first line."""
        if self.format != "text":
            raise FileError(self.name, f"this is a {self.format} file, not text")
        rest, line = b"", 1
        for block in self._narrow_blocks():
            held = b""
            if b"\r" in block or rest.endswith(b"\r"):
                block, rest = rest + block, b""
                held = b"\r" if block.endswith(b"\r") else b""  # its \n may be in the next block
                block = block.removesuffix(held).replace(b"\r\n", b"\n").replace(b"\r", b"\n")
            end = block.rfind(b"\n") + 1
            if len(rest) + (block.find(b"\n") if end else len(block)) > MAX_LINE_BYTES:
                cause = f"the line is longer than {MAX_LINE_BYTES >> 20} MiB"
                raise FileError(self.name, cause, line)
            if end:
                lines, rest = b"".join((rest, memoryview(block)[:end])), b""
                yield lines, line
                # Several times as fast as bytes.count, and the parsers wait for this thread.
                line += int(np.count_nonzero(np.frombuffer(lines, np.uint8) == ord("\n")))
            rest += block[end:] + held
        if rest := rest.rstrip(b"\r\x1a"):  # DOS marks the end of a file with Ctrl-Z
            self.lacks_line_end = True
            yield rest + b"\n", line

    def utf8_blocks(self) -> Iterator[tuple[bytes, int]]:
        """As `blocks`, for formats in which text matters and not only numbers."""
        encoding = None if self._wide_encoding else self.encoding
        for block, line in self.blocks():
            if block.isascii():
                yield block, line
                continue
            try:
                text = block.decode(encoding or "utf-8")
            except UnicodeDecodeError as error:
                at = line + block.count(b"\n", 0, error.start)
                if encoding and encoding == self.encoding:
                    raise FileError(self.name, f"this is not {encoding} text", at) from None
                if not encoding:
                    cause = "not UTF-8, so read as Windows-1252; if wrongly, give --encoding"
                    warnings.warn(str(FileError(self.name, cause, at)), stacklevel=2)
                encoding = "cp1252"
                text = block.decode(encoding, "replace")
            yield text.encode(), line

    def _read(self) -> bytes:
        try:
            block = self._source.read(BLOCK_BYTES)
        except (EOFError, OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
            raise FileError(self.name, f"the file is damaged or cut short ({error})") from None
        self._bar.update(self._raw.tell() - self._bar.n if self._size else len(block))
        if self._n_read % CHECKED_BYTES + len(block) >= CHECKED_BYTES:
            self._check_size()
        self._n_read += len(block)
        return block

    def _check_size(self) -> None:
        size = f"{self._n_read / 1e9:,.1f} GB"
        if self._size and self._n_read > max(MAX_EXPANDED_BYTES, MAX_EXPANSION * self._raw.tell()):
            cause = f"it expands over {MAX_EXPANSION} times, to more than {size}"
            raise FileError(self.name, f"{cause}; if that is right, decompress it first")
        if free_bytes() < RESERVE_BYTES + 2 * self._n_read * self.is_held:
            verb = "holds" if self.is_plain_file else "expands to"
            raise FileError(self.name, f"it {verb} more than {size}, for which memory is too short")

    def _raw_blocks(self) -> Iterator[bytes]:
        yield self._first
        yield from iter(self._read, b"")

    def _narrow_blocks(self) -> Iterator[bytes]:
        """Blocks in which an ASCII character is one byte."""
        blocks = self._raw_blocks()
        if not self._wide_encoding:
            yield next(blocks).removeprefix(codecs.BOM_UTF8)
            yield from blocks
            return
        try:
            yield from (text.encode() for text in codecs.iterdecode(blocks, self._wide_encoding))
        except UnicodeError:
            raise FileError(self.name, f"this is not valid {self._wide_encoding} text") from None


def _wide_encoding(start: bytes) -> str | None:
    for mark, encoding in MARKS.items():
        if start.startswith(mark):
            return encoding
    zeros = "".join("x" if byte else "0" for byte in start[:4])
    return {"x0x0": "utf-16-le", "0x0x": "utf-16-be"}.get(zeros)
