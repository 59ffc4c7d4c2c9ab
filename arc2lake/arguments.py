"""Arguments as people have them, turned into plain values or a message that says what to pass."""

import operator
import os
import re
from collections.abc import Collection, Iterable
from typing import Any, TypeVar

from arc2lake.errors import UsageError, listing
from arc2lake.missions import KEPLER

T = TypeVar("T")


def whole(value: Any, what: str, allowed: Collection[int] | None = None) -> int:
    """From an integer, its text such as "KIC 757076", or a float that pandas made of it."""
    if isinstance(value, str) and (digits := re.fullmatch(r"\s*(?:KIC|kplr|Q)?[ _-]?(\d+)\s*", value, re.IGNORECASE)):
        value = int(digits[1])
    elif isinstance(value, float) and value.is_integer():
        value = int(value)
    try:
        number = operator.index(value.item() if getattr(value, "ndim", None) == 0 else value)
    except TypeError:
        raise UsageError(f"{what} must be a whole number, not {value!r:.80}") from None
    if allowed is not None and number not in allowed:
        choices = f"{allowed[0]} to {allowed[-1]}" if isinstance(allowed, range) else listing(allowed, 30)
        raise UsageError(f"{what} {number} is not possible: choose from {choices}")
    return number


def wholes(given: Any, what: str, allowed: Collection[int] | None = None) -> frozenset[int]:
    """From one value, or any collection of them."""
    if isinstance(given, os.PathLike) or (isinstance(given, str) and re.search(r"[./\\]", given)):
        raise UsageError(f"{what}s must be numbers, not the file {given}: read it first, as with numpy.loadtxt")
    is_one = isinstance(given, str) or not isinstance(given, Iterable) or getattr(given, "ndim", None) == 0
    return frozenset(whole(value, what, allowed) for value in ([given] if is_one else given))


def in_days(value: Any, what: str) -> Any:
    """A Quantity in days, or a Time in BKJD. Anything else is taken to be so already."""
    if hasattr(value, "sidereal_time"):  # a Time, and not a TimeDelta
        return value.tdb.jd1 - KEPLER.time_zero + value.tdb.jd2
    try:
        return value.to_value("d") if hasattr(value, "to_value") else value
    except (TypeError, ValueError):
        raise UsageError(f"{what} must be a time, not in {value.unit!r}") from None


def one_time(value: Any, what: str) -> float:
    if type(value) is float:
        return value
    days = in_days(value, what)
    try:
        return float(days)
    except (TypeError, ValueError):
        raise UsageError(f"{what} must be one number of days, a Quantity or a Time, not {value!r:.80}") from None


def instance(value: Any, kind: type[T], what: str) -> T:
    """An argument of a settings class, or that class's default if it is None."""
    if value is not None and not isinstance(value, kind):
        raise UsageError(f"{what} must be an arc2lake.{kind.__name__}, not {value!r:.80}")
    return kind() if value is None else value
