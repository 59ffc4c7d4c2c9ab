"""The one home of numba's options."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# Reordered sums let loops use vector instructions. The other fast-math flags assume there are no NaNs.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract"}}


def kernel(function: Function, **options: Any) -> Function:
    """Compile on first use, and keep the machine code on disk wherever a folder is writable."""
    try:
        return cast(Function, numba.njit(cache=True, **_OPTIONS, **options)(function))
    except RuntimeError:
        return cast(Function, numba.njit(**_OPTIONS, **options)(function))


def inlined(function: Function) -> Function:
    """A kernel that does less work than a call costs, and so is compiled into the kernels that call it."""
    return kernel(function, forceinline=True)
