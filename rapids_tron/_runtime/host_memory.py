"""How much more host memory this process can have, so that a hopeless request fails at once."""

import contextlib
import math
import re
from pathlib import Path

CHECKED_BYTES = 64 << 20  # less is not worth asking about


def _kilobytes(path: str, name: str) -> int:
    found = re.search(rf"^{name}:\s*(\d+)", Path(path).read_text(), re.MULTILINE)
    return 1024 * int(found[1] if found else "")


def free_bytes() -> float:
    """The least that the machine, `ulimit -v` and the container allow. Infinite off Linux."""
    limits = [math.inf]
    with contextlib.suppress(OSError, ValueError):
        limits.append(sum(_kilobytes("/proc/meminfo", n) for n in ("MemAvailable", "SwapFree")))
        import resource

        if (allowed := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            limits.append(allowed - _kilobytes("/proc/self/status", "VmSize"))
        allowed = int(Path("/sys/fs/cgroup/memory.max").read_text())  # or "max"
        limits.append(allowed - _kilobytes("/proc/self/status", "RssAnon"))
    return max(min(limits), 0)


def require(n_bytes: float, what: str) -> None:
    if n_bytes > CHECKED_BYTES and n_bytes > (free := free_bytes()):
        sizes = f"{n_bytes / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB is free"
        raise MemoryError(f"{what} needs at least {sizes}.")
