"""The placements that a fit may use, fastest first, and the account of what became of them."""

import functools
import math
import numbers
import re
import threading
import warnings
from typing import Any, NamedTuple

from .._device.runtime import probe
from .._device.runtime.placement import BrokenDeviceError, DeviceMemoryError, Placement
from .._device.runtime.probe import require_gpu

BACKENDS = ("auto", "gpu", "mixed", "cpu")
# Host threads fit this many values in a few milliseconds, less than it takes to set up a device.
SMALL_INPUT_VALUES = 1 << 20
Failure = DeviceMemoryError | BrokenDeviceError


class Resources(NamedTuple):
    backend: str = "auto"
    limit: int | None = None
    resource: Any = None


def parse_bytes(size: Any) -> int | None:
    """Bytes from a number, or from text such as "512MB" (powers of 1000) or "2GiB" (of 1024)."""
    if size is None:
        return None
    is_number = isinstance(size, numbers.Real) and not isinstance(size, bool)
    if is_number and 0 <= float(size) < math.inf:
        return int(float(size))
    match = re.fullmatch(r"\s*(\d+\.?\d*|\.\d+)\s*(?:([kmgt])(i?))?b?\s*", str(size).lower())
    if not match:
        raise ValueError(f"device_memory_limit must be bytes or text such as '2GiB', not {size!r}.")
    return int(float(match[1]) * (1024 if match[3] else 1000) ** " kmgt".index(match[2] or " "))


def reason_to_stay(n_host_values: float) -> str | None:
    return "the input is small and on the host" if n_host_values < SMALL_INPUT_VALUES else None


@functools.cache
def _warn_once(message: str) -> None:
    warnings.warn(message, stacklevel=2)


class FallbackOrder:
    """Shared by all the batches of a fit, so that a failed placement is not tried again."""

    def __init__(self, resources: Resources, host_reason: str | None, top: Placement) -> None:
        """`host_reason` says why `auto` should stay on the host, if it should.

        `top` has each option of a placement on the GPU that this fit could use.
        """
        self.resources, self.top, self.lock = resources, top, threading.Lock()
        self.shortage: DeviceMemoryError | None = None
        self.peak_bytes = self.held_bytes = 0
        # Device vectors save more than X_I or the cached D does, so they are given up last.
        on_gpu = [
            Placement("gpu", compacts, holds_vectors, recomputes)
            for holds_vectors in sorted({top.holds_vectors, False}, reverse=True)
            for compacts in sorted({top.compacts, False}, reverse=True)
            for recomputes in sorted({top.recomputes, False})
        ]
        backend = resources.backend
        self.reason = f"backend={backend!r} was asked for"
        if backend in ("gpu", "mixed"):
            require_gpu(f"backend={backend!r}")
        if backend != "auto":
            self.placements = on_gpu if backend == "gpu" else [Placement(backend)]
        elif host_reason:
            self.placements, self.reason = [Placement("cpu")], host_reason
        elif probe.status().usable:
            self.placements = [*on_gpu, Placement("mixed"), Placement("cpu")]
            self.reason = "the fit needs only free GPU memory"
        else:
            self.placements, self.reason = [Placement("cpu")], probe.status().reason
            if probe.status().broken:
                _warn_once(f"Using host threads, because {self.reason}.")
        self.device = 0  # for host data: that of the caller's thread, which need not place it
        if self.placement.backend != "cpu":
            from .._device.runtime.context import current_device

            self.device = current_device()

    @property
    def placement(self) -> Placement:
        return self.placements[0]

    def step_down(self, failed: Placement, error: Failure) -> None:
        with self.lock:
            if failed != self.placement:  # another batch has seen to it
                return
            if isinstance(error, BrokenDeviceError):
                if self.resources.backend != "auto":
                    raise error
                self.placements, self.reason = [Placement("cpu")], str(error)
                _warn_once(f"Using host threads, because {self.reason}.")
                return
            if len(self.placements) == 1:
                backend = self.resources.backend
                raise MemoryError(
                    f"backend={backend!r} does not fit: {error}. backend='auto' would step down."
                )
            # A copy, without the traceback and the buffers that it holds.
            self.shortage = self.shortage or DeviceMemoryError(error.needed, error.free)
            self.placements = self.placements[1:]
            self.reason = f"{self.shortage}, so the fit ran {self._description()}"

    def _description(self) -> str:
        backend, compacts, holds_vectors, recomputes = self.placement
        if backend != "gpu":
            return "mixed, on the GPU and host threads" if backend == "mixed" else "on host threads"
        lacks = {
            "with its vectors on the host": self.top.holds_vectors and not holds_vectors,
            "with no copy of the active rows": self.top.compacts and not compacts,
            "with the curvature found anew for each product": recomputes,
        }
        return "on the GPU, " + " and ".join(text for text, applies in lacks.items() if applies)

    def account(self, n_bytes: int) -> None:
        with self.lock:
            self.held_bytes += n_bytes
            self.peak_bytes = max(self.peak_bytes, self.held_bytes)

    def report(self) -> dict[str, Any]:
        return {
            "backend": self.placement.backend,
            "compacted": self.placement.compacts,
            "device_vectors": self.placement.holds_vectors,
            "reason": self.reason,
            "peak_device_bytes": self.peak_bytes,
            "needed_device_bytes": self.shortage and self.shortage.needed,
            "free_device_bytes": self.shortage and self.shortage.free,
        }


def warn_of_shortage(report: dict[str, Any]) -> None:
    if report["needed_device_bytes"] is not None:
        warnings.warn(f"Short of GPU memory: {report['reason']}.", stacklevel=3)
