"""The one home of numba's options."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.extending import register_jitable

from arc2lake.science.numerics import kernel_cache

Function = TypeVar("Function", bound=Callable[..., Any])

# Reordered sums let loops use vector instructions. The other fast-math flags assume there are no NaNs.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"reassoc", "contract"}, "no_cfunc_wrapper": True}


def kernel(function: Function) -> Function:
    """Compile on first use, and keep the machine code on disk.

    A kernel is compiled again inside each kernel that calls it, so one that only joins others up is better as Python.
    """
    dispatcher = numba.njit(nogil=True, **_OPTIONS)(function)
    kernel_cache.attach(dispatcher)
    return cast(Function, dispatcher)


def part(function: Function) -> Function:
    """What only kernels call, and so needs no machine code for being called from Python."""
    return cast(Function, register_jitable(**_OPTIONS)(function))


def inlined(function: Function) -> Function:
    """A part that does less work than a call costs."""
    return cast(Function, register_jitable(forceinline=True, **_OPTIONS)(function))
