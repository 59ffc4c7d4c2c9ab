"""Arguments as people have them, turned into plain values or a message that says what to pass."""

import operator
import os
import re
from collections.abc import Collection, Iterable
from typing import Any, TypeVar

from arc2lake.errors import UsageError, listing
from arc2lake.missions import KEPLER, Mission

T = TypeVar("T")
EARLIEST_BJD = 2_400_000.0  # a larger time is a full BJD
_NUMBER = re.compile(r"\s*(KIC|kplr|TIC|Q|S)?[ _-]?(\d+)\s*", re.IGNORECASE)


class Target(int):
    """A star's number, and the catalogs that it was said to be in. With none, it is that of either mission."""

    catalogs: frozenset[str] = frozenset()

    @classmethod
    def of(cls, number: int, catalogs: Iterable[str]) -> "Target":
        target = cls(number)
        target.catalogs = frozenset(catalogs)
        return target


def catalogs_of(value: Any) -> frozenset[str]:
    """Those that a target names, as "TIC 38846515" does."""
    if isinstance(value, str) and (match := _NUMBER.fullmatch(value)) and len(match[1] or "") > 1:
        return frozenset([match[1].upper().replace("KPLR", "KIC")])
    return value.catalogs if isinstance(value, Target) else frozenset()


def may_be_of(target: Any, mission: Mission) -> bool:
    return mission.catalog in (catalogs_of(target) or (mission.catalog,))


def targets_of(given: Any) -> frozenset[int]:
    """Like `wholes`, but numbers remember their catalogs."""
    found: dict[int, frozenset[str]] = {}
    for value in _several(given, "target"):
        number, named = whole(value, "target"), catalogs_of(value)
        earlier = found.get(number, named)
        found[number] = named | earlier if named and earlier else frozenset()
    return frozenset(Target.of(number, named) if named else number for number, named in found.items())


def whole(value: Any, what: str, allowed: Collection[int] | None = None) -> int:
    """From an integer, its text such as "KIC 757076", or a float that pandas made of it."""
    if isinstance(value, str) and (digits := _NUMBER.fullmatch(value)):
        value = int(digits[2])
    elif isinstance(value, float) and value.is_integer():
        value = int(value)
    try:
        number = int(operator.index(value.item() if getattr(value, "ndim", None) == 0 else value))
    except TypeError:
        raise UsageError(f"{what} must be a whole number, not {value!r:.80}") from None
    if allowed is not None and number not in allowed:
        choices = f"{allowed[0]} to {allowed[-1]}" if isinstance(allowed, range) else listing(allowed, 30)
        raise UsageError(f"{what} {number} is not possible: choose from {choices}")
    return number


def wholes(given: Any, what: str, allowed: Collection[int] | None = None) -> frozenset[int]:
    """From one value, or any collection of them."""
    return frozenset(whole(value, what, allowed) for value in _several(given, what))


def _several(given: Any, what: str) -> Iterable[Any]:
    if isinstance(given, os.PathLike) or (isinstance(given, str) and re.search(r"[./\\]", given)):
        raise UsageError(f"{what}s must be numbers, not the file {given}: read it first, as with numpy.loadtxt")
    is_one = isinstance(given, str) or not isinstance(given, Iterable) or getattr(given, "ndim", None) == 0
    return [given] if is_one else given


def is_date(value: Any) -> bool:
    """Whether it is an astropy Time, and not a TimeDelta."""
    return hasattr(value, "sidereal_time")


def in_days(value: Any, what: str, mission: Mission = KEPLER) -> Any:
    """A Quantity in days, or a Time on the mission's clock. Anything else is taken to be so already."""
    if is_date(value):
        return value.tdb.jd1 - mission.time_zero + value.tdb.jd2
    try:
        return value.to_value("d") if hasattr(value, "to_value") else value
    except (TypeError, ValueError):
        raise UsageError(f"{what} must be a time, not in {value.unit!r}") from None


def one_time(value: Any, what: str, mission: Mission = KEPLER) -> float:
    if type(value) is float:
        return value
    days = in_days(value, what, mission)
    try:
        return float(days)
    except (TypeError, ValueError):
        raise UsageError(f"{what} must be one number of days, a Quantity or a Time, not {value!r:.80}") from None


def instance(value: Any, kind: type[T], what: str) -> T:
    """An argument of a settings class, or that class's default if it is None."""
    if value is not None and not isinstance(value, kind):
        raise UsageError(f"{what} must be an arc2lake.{kind.__name__}, not {value!r:.80}")
    return kind() if value is None else value
