"""Where a rescoring runs. If the device is short of memory, it starts again on the host."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from ..._device.runtime.placement import BrokenDeviceError, DeviceMemoryError, Placement
from ..._placement.fallback import FallbackOrder, Resources, reason_to_stay
from ..._runtime.threads import ThreadPool
from ..matches import Matches
from .host import HostRounds, gram_of_changes
from .protocol import Rounds

T = TypeVar("T")


class MixedRounds:
    """The paper's TRON-SVM-MIX: scores and active sets on the device, their sums on the host."""

    def __init__(self, device: Any, matches: Matches) -> None:
        self.device, self.matches = device, matches

    def gram_changes(
        self, weights: np.ndarray, ratios: np.ndarray, selection: np.ndarray, is_first: bool
    ) -> np.ndarray:
        models, rows, signs = self.device.changed_rows(weights, selection, is_first)
        is_target = self.matches.is_target[rows]
        change = models, rows, 2.0 * is_target - 1, signs * np.where(is_target, 1.0, ratios[models])
        return gram_of_changes(self.matches.features, len(weights), [change])

    def __getattr__(self, name: str) -> Any:
        return getattr(self.device, name)


def run_placed(
    work: Callable[[Rounds], T],
    matches: Matches,
    spectra: np.ndarray | None,
    resources: Resources,
    threads: ThreadPool,
) -> tuple[T, dict[str, Any]]:
    """Also returns the report of the placement."""
    data = matches.features, matches.is_target, matches.scans, spectra
    fallback = FallbackOrder(resources, reason_to_stay(matches.features.size), Placement("gpu"))
    if resources.backend == "auto":  # mixed needs as much memory as the device alone
        fallback.placements = [
            placement for placement in fallback.placements if placement.backend != "mixed"
        ]
    while fallback.placement.backend != "cpu":
        from ..._device.runtime.memory import Workspace
        from .device import DeviceRounds

        try:
            with Workspace(resources.resource, resources.limit, fallback.device) as space:
                rounds: Any = DeviceRounds(*data, space)
                fallback.account(space.n_bytes)
                result = work(
                    rounds if fallback.placement.backend == "gpu" else MixedRounds(rounds, matches)
                )
            return result, fallback.report()
        except (DeviceMemoryError, BrokenDeviceError) as error:
            fallback.step_down(fallback.placement, error)
    return work(HostRounds(*data, threads)), fallback.report()
