"""The placements that a fit may use, fastest first, and the account of what became of them."""

import functools
import math
import numbers
import re
import threading
import warnings
from typing import Any, NamedTuple

from .._device import probe
from .._device.footprint import DeviceMemoryError
from .moves import require_gpu

BACKENDS = ("auto", "gpu", "mixed", "cpu")
DESCRIPTIONS = {
    "compact": "on the GPU with the active rows compacted",
    "gpu": "on the GPU",
    "mixed": "mixed, on the GPU and host threads",
    "cpu": "on host threads",
}
# Host threads fit this many values in a few milliseconds, less than it takes to set up a device.
SMALL_INPUT_VALUES = 1 << 20


class Resources(NamedTuple):
    backend: str = "auto"
    limit: int | None = None
    resource: Any = None


def parse_bytes(size: Any) -> int | None:
    """Bytes from a number, or from text such as "512MB" (powers of 1000) or "2GiB" (of 1024)."""
    if size is None:
        return None
    if (
        isinstance(size, numbers.Real)
        and not isinstance(size, bool)
        and 0 <= float(size) < math.inf
    ):
        return int(float(size))
    match = re.fullmatch(r"\s*(\d+\.?\d*|\.\d+)\s*(?:([kmgt])(i?))?b?\s*", str(size).lower())
    if not match:
        raise ValueError(f"device_memory_limit must be bytes or text such as '2GiB', not {size!r}.")
    return int(float(match[1]) * (1024 if match[3] else 1000) ** " kmgt".index(match[2] or " "))


@functools.cache
def _warn_once(message: str) -> None:
    warnings.warn(message, stacklevel=2)


class Ladder:
    """Shared by all the batches of a fit, so that a failed placement is not tried again."""

    def __init__(self, resources: Resources, host_reason: str | None, compacts: bool) -> None:
        """`host_reason` says why `auto` should stay on the host, if it should."""
        self.resources, self.lock = resources, threading.Lock()
        self.shortage: DeviceMemoryError | None = None
        self.peak_bytes = self.held_bytes = 0
        on_gpu = ["compact", "gpu"] if compacts else ["gpu"]
        backend = resources.backend
        self.reason = f"backend={backend!r} was asked for"
        if backend in ("gpu", "mixed"):
            require_gpu(f"backend={backend!r}")
        if backend != "auto":
            self.levels = on_gpu if backend == "gpu" else [backend]
        elif host_reason:
            self.levels, self.reason = ["cpu"], host_reason
        elif probe.status().usable:
            self.levels = [*on_gpu, "mixed", "cpu"]
            self.reason = "the fit needs only free GPU memory"
        else:
            self.levels, self.reason = ["cpu"], probe.status().reason
            if probe.status().broken:
                _warn_once(f"Using host threads, because {self.reason}.")

    @property
    def level(self) -> str:
        return self.levels[0]

    def step_down(self, failed: str, error: DeviceMemoryError) -> None:
        with self.lock:
            if failed != self.level:  # another batch has seen to it
                return
            if len(self.levels) == 1:
                backend = self.resources.backend
                raise MemoryError(
                    f"backend={backend!r} does not fit: {error}. backend='auto' would step down."
                )
            # A copy, without the traceback and the buffers that it holds.
            self.shortage = self.shortage or DeviceMemoryError(error.needed, error.free)
            self.levels = self.levels[1:]
            self.reason = f"{self.shortage}, so the fit ran {DESCRIPTIONS[self.level]}"

    def account(self, n_bytes: int) -> None:
        with self.lock:
            self.held_bytes += n_bytes
            self.peak_bytes = max(self.peak_bytes, self.held_bytes)

    def report(self) -> dict[str, Any]:
        return {
            "backend": "gpu" if self.level == "compact" else self.level,
            "compacted": self.level == "compact",
            "reason": self.reason,
            "peak_device_bytes": self.peak_bytes,
            "needed_device_bytes": self.shortage and self.shortage.needed,
            "free_device_bytes": self.shortage and self.shortage.free,
        }


def warn_of_shortage(report: dict[str, Any]) -> None:
    if report["needed_device_bytes"] is not None:
        warnings.warn(f"Short of GPU memory: {report['reason']}.", stacklevel=3)
