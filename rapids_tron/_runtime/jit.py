"""The one way in which host kernels are compiled."""

import functools
from collections.abc import Callable
from typing import Any

import numba

from . import cache  # noqa: F401  (registers its Locator)
from .sources import fingerprint

# Sums may be reordered, so that loops vectorise. NaN and infinity keep their meaning, because
# the kernels find bad input by letting it reach the loss.
FAST_MATH = {"reassoc", "contract", "nsz", "arcp"}


def _name_by_closure(function: Callable[..., Any]) -> None:
    """Numba tells closures apart by a counter of its process, so in cached code from two processes
    different ones could have one symbol, and the first to be loaded would be called for both."""
    for cell in function.__closure__ or ():
        function.__qualname__ += f"_{getattr(cell.cell_contents, '__name__', cell.cell_contents)}"


def disk_cached(decorator: Callable[..., Any], function: Callable[..., Any], **options: Any) -> Any:
    """Apply a Numba decorator with the disk cache on, if there is a folder that it can write to."""
    # Numba watches only the kernel's own file, and would run stale helpers after an upgrade.
    function.__qualname__ += "_" + fingerprint(function)
    _name_by_closure(function)
    try:
        return decorator(cache=True, **options)(function)
    except RuntimeError:
        return decorator(**options)(function)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that releases the GIL and allocates nothing (so counts no references)."""
    return disk_cached(
        numba.njit, function, nogil=True, fastmath=FAST_MATH, error_model="numpy", _nrt=False
    )


def helper(function: Callable[..., Any], inline: bool = False) -> Any:
    """Compile a function that only kernels call. With no Python entry, it compiles faster."""
    _name_by_closure(function)
    return numba.njit(
        fastmath=FAST_MATH,
        error_model="numpy",
        _nrt=False,
        no_cpython_wrapper=True,
        no_cfunc_wrapper=True,
        forceinline=inline,
    )(function)


inlined = functools.partial(helper, inline=True)
