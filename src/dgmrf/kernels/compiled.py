"""The one way that kernels are compiled."""

from collections.abc import Callable
from typing import Any

from numba import njit

# Everything of fastmath but its promise that no NaN or infinity occurs: a failed solve must stay visible.
_FAST_MATH = {"reassoc", "contract", "arcp", "nsz"}


def compiled(function: Callable[..., Any]) -> Any:
    """Compile a serial kernel that releases the GIL, cached on disk where some folder is writable."""
    options: dict[str, Any] = {"nogil": True, "fastmath": _FAST_MATH, "error_model": "numpy"}
    try:
        return njit(cache=True, **options)(function)
    except RuntimeError:  # numba found nowhere to keep its cache
        return njit(**options)(function)
