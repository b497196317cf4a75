"""Where compiled code is kept, and the word that a wait for the compiler gets."""

import atexit
import functools
import os
import pickle
import shutil
import sys
import tempfile
import zlib
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, event

SHIPPED = Path(__file__).parent.parent / "__pycache__" / "kernels"
TEMPORARY = "rapids_tron-temporary-"
NOTICE = (
    "rapids_tron is compiling kernels for this kind of data. `rapids-tron compile` does so ahead."
)


def _is_writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


@functools.cache
def folder() -> Path | None:
    """The first that can be written. Numba reads no other, so it gets links to the package's."""
    users = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "rapids_tron")
    wanted = [Path(numba.config.CACHE_DIR)] if numba.config.CACHE_DIR else [SHIPPED, users]
    if not (found := next(filter(_is_writable, wanted), None)):
        try:
            found = Path(tempfile.mkdtemp(prefix=TEMPORARY))
        except OSError:
            return None
        atexit.register(_remove, found, os.getpid())
    if found != SHIPPED and not numba.config.CACHE_DIR:
        _link_shipped(found)
    return found


def is_temporary() -> bool:
    return Path(folder() or TEMPORARY).name.startswith(TEMPORARY)


def _remove(temporary: Path, owner: int) -> None:
    if os.getpid() == owner:  # a forked child must leave it
        shutil.rmtree(temporary, ignore_errors=True)


def _link_shipped(target: Path) -> None:
    for path in SHIPPED.glob("*/*.nb[ic]"):
        with suppress(OSError):  # it is there already
            link = target / path.relative_to(SHIPPED)
            link.parent.mkdir(exist_ok=True)
            link.symlink_to(path)


class Locator:
    """Tells Numba where our kernels are cached. Their names hold a hash of their sources, so a
    file's date, its path and a function's line number are left out of it."""

    def __init__(self, path: Path) -> None:
        self.path = path

    @classmethod
    def from_function(cls, function: Any, file: str) -> "Locator | None":
        is_ours = str(function.__module__).startswith("rapids_tron.")
        return cls(root / function.__module__) if is_ours and (root := folder()) else None

    def ensure_cache_path(self) -> None:
        self.path.mkdir(parents=True, exist_ok=True)

    def get_cache_path(self) -> str:
        return str(self.path)

    def get_source_stamp(self) -> None:
        return None

    def get_disambiguator(self) -> str:
        return numba.__version__


def make_forgiving(module: Any) -> None:
    """Have one of Numba's modules take any fault in our kernels' files for a miss."""

    class Files(module.IndexDataCacheFile):
        def save(self, key: Any, data: Any) -> None:
            with suppress(OSError):  # such as a full disk
                super().save(key, (key, data))

        def load(self, key: Any) -> Any:
            """Processes that save at once can pick one name, so the index alone is no proof."""
            match super().load(key):
                case (saved_key, data) if saved_key == key:
                    return data
            return None

        def _load_index(self) -> dict:
            try:
                return super()._load_index()
            except Exception:  # unpickling can raise anything
                return {}

        def _dump(self, value: Any) -> bytes:
            """A wrong bit in machine code would go unnoticed. Pickle ignores what follows it."""
            return (content := super()._dump(value)) + _checksum(content)

        def _load_data(self, name: str) -> Any:
            content = Path(self._data_path(name)).read_bytes()
            return (
                pickle.loads(content)
                if content[-4:] == _checksum(content[:-4]) and content[4:]
                else None
            )

    theirs = module.IndexDataCacheFile

    def files(cache_path: str, *others: Any, **named: Any) -> Any:
        kind = Files if Path(cache_path).name.startswith("rapids_tron.") else theirs
        return kind(cache_path, *others, **named)

    module.IndexDataCacheFile = files


def _checksum(content: bytes) -> bytes:
    return zlib.crc32(content).to_bytes(4)


def is_watched() -> bool:
    """Whether a person sees standard error: on a terminal, or in a notebook."""
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())


class Notice(event.Listener):
    """Counts the compiler's passes over our functions, and at the first says one line."""

    n_passes = 0
    is_wanted = True

    def on_start(self, started: Any) -> None:
        if str(started.data["module"]).startswith("rapids_tron."):
            self.n_passes += 1
            if self.is_wanted and is_watched():
                print(NOTICE, file=sys.stderr, flush=True)
            self.is_wanted = False

    def on_end(self, ended: Any) -> None:
        pass


notice = Notice()
event.register("numba:run_pass", notice)
caching.CacheImpl._locator_classes.insert(0, Locator)
make_forgiving(caching)
