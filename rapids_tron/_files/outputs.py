"""Writing files: whole or not at all, and with text that stays text."""

import errno
import io
import os
import shutil
import sys
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

LINES_PER_WRITE = 1 << 16
# What a spreadsheet would work out. It leaves alone numbers, and peptides such as -.M[+16]K.R.
FORMULA = r"(?:=[^\t]|[-+@](?:[\d.]+[-+*/&^=(|!]|[^.\d\t][^\t]*[-+*/&^=(|!]|\(|\d[^\t]*[(|!]))"
FORMULA_WARNING = (
    "text that a spreadsheet would run as a formula, such as {!r}, is written after a '"
)


def is_standard_output(path: Any) -> bool:
    with suppress(OSError):
        if str(path).startswith(("/dev/", "/proc/")) or os.path.islink(path):
            return os.path.samestat(os.stat(path), os.fstat(1))
    return str(path) == "-"


def refuse_overwriting(outputs: list[Any], inputs: list[Any]) -> None:
    taken = {os.path.realpath(path) for path in inputs if path}
    for path in outputs:
        if (
            path
            and not is_standard_output(path)
            and (os.path.isfile(path) or not os.path.exists(path))
        ):
            if os.path.realpath(path) in taken:
                raise ValueError(f"{path} is named twice: writing it would destroy the other use")
            taken.add(os.path.realpath(path))


class _Named(io.FileIO):
    """Python's errors in writing name no file."""

    title = ""

    def write(self, content: Any) -> Any:
        with _naming(self.title):
            return super().write(content)


@contextmanager
def _naming(title: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise type(error)(error.errno, error.strerror, title) from None


def _open(path: Path, mode: str, title: str) -> IO[bytes]:
    with _naming(title):
        raw = _Named(path, mode)
    raw.title = title
    return io.BufferedWriter(raw)


@contextmanager
def atomic_output(path: Any) -> Iterator[IO[bytes]]:
    """A file that replaces `path` only once it is whole. "-" is standard output."""
    target, title = Path(path), os.fspath(path)
    if is_standard_output(path):
        try:
            yield sys.stdout.buffer
            sys.stdout.buffer.flush()
        except OSError as error:
            if error.errno == errno.ENOSPC and not error.filename:
                error.filename = "standard output"
            raise
        return
    is_descriptor = title.startswith(("/dev/fd/", "/dev/std", "/proc/self/fd/"))
    if target.exists() and (is_descriptor or not target.is_file()):  # such as /dev/null or a pipe
        with _open(target, "a", title) as stream:
            yield stream
        return
    target = target.resolve()
    if target.exists() and not (target.stat().st_mode & 0o222 and os.access(target, os.W_OK)):
        raise PermissionError(errno.EACCES, "the file is read-only", title)
    draft = target.with_name(f".{uuid.uuid4().hex}.part")
    file = _open(draft, "x", title)
    try:
        with file:
            yield file
            file.flush()
            with _naming(title):
                os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
