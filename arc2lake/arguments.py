"""Arguments as people have them, turned into plain values or a message that says what to pass."""

import operator
import os
import re
from collections.abc import Collection, Iterable
from typing import Any, NamedTuple, TypeVar

from arc2lake.codes import Aperture
from arc2lake.errors import UsageError, listing
from arc2lake.missions import CATALOGS, DEFAULT_PRODUCT, Catalog

T = TypeVar("T")
EARLIEST_BJD = 2_400_000.0  # a larger time is a full BJD
DEFAULT_TIME_ZERO = DEFAULT_PRODUCT.telescope.time_zero
_CATALOG_OF = {prefix.upper(): one.name for one in CATALOGS.values() for prefix in (one.name, *one.other_prefixes)}
STAR_PREFIX = f"(?i:{'|'.join(_CATALOG_OF)})"  # a pattern for what may stand before a star's number
PLANET = r"(?:\.\d\d| ?[b-i])?"  # and for what may follow it in the name of a planet or a candidate
_WITH_PLANET = re.compile(rf"\s*({STAR_PREFIX}[ _-]?\d+|\d{{5,}}){PLANET}\s*")  # a KOI or TOI has fewer digits
CATALOG_NAMES = " or ".join(CATALOGS)
_NUMBER = re.compile(rf"\s*({STAR_PREFIX}|Q|S|C)?[ _-]?(\d+)\s*", re.IGNORECASE)


class Target(NamedTuple):
    """A star's number, and the catalogue that it was said to be in. With none, it may be in any."""

    number: int
    catalog: str = ""

    def __str__(self) -> str:
        return f"{self.catalog} {self.number}".lstrip()

    def may_be_in(self, catalog: Catalog) -> bool:
        return self.catalog in ("", catalog.name)


def catalog_of(value: Any) -> str:
    """The catalogue that a target names, as "TIC 38846515" does. Empty if it names none."""
    if isinstance(value, Target):
        return value.catalog
    prefix = re.match(rf"\s*({STAR_PREFIX})", value) if isinstance(value, str) else None
    return _CATALOG_OF[prefix[1].upper()] if prefix else ""


def without_planet(name: Any) -> Any:
    """The star of a candidate such as "EPIC 211799258.01", which pandas may have made a float. Or else `name`."""
    is_candidate = isinstance(name, str) or (isinstance(name, float) and not name.is_integer())
    return named[1] if is_candidate and (named := _WITH_PLANET.fullmatch(str(name))) else name


def star_number(value: Any) -> int:
    return whole(without_planet(value), "target")


def target_of(value: Any) -> Target:
    return Target(star_number(value), catalog_of(value))


def targets_of(given: Any) -> frozenset[Target]:
    """From one value, or any collection of them."""
    return frozenset(map(target_of, several(given, "target")))


def whole(value: Any, what: str, allowed: Collection[int] | None = None) -> int:
    """From an integer, its text such as "KIC 757076", or a float that pandas made of it."""
    if isinstance(value, Target):
        value = value.number
    elif isinstance(value, str) and (digits := _NUMBER.fullmatch(value)):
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


def truth(value: Any, what: str) -> bool:
    """From a boolean of Python or NumPy, 0, 1 or None. Python would take any text for true, even "false"."""
    if getattr(value, "ndim", 0) or value not in (True, False, None):
        raise UsageError(f"{what} must be True or False, not {value!r:.80}")
    return bool(value)


def aperture_of(value: Any) -> Aperture:
    if not isinstance(value, str) or value.upper() not in Aperture.__members__:
        raise UsageError(f"aperture must be 'best' or 'mission', not {value!r:.80}")
    return Aperture[value.upper()]


def assign(frozen: object, **values: Any) -> None:
    """Set fields of a frozen dataclass, while it is being made."""
    for name, value in values.items():
        object.__setattr__(frozen, name, value)


def wholes(given: Any, what: str, allowed: Collection[int] | None = None) -> frozenset[int]:
    """From one value, or any collection of them."""
    return frozenset(whole(value, what, allowed) for value in several(given, what))


def several(given: Any, what: str) -> Iterable[Any]:
    if isinstance(given, os.PathLike) or (isinstance(given, str) and re.search(r"[./\\]", without_planet(given))):
        raise UsageError(f"{what}s must be numbers, not the file {given}: read it first, as with numpy.loadtxt")
    is_one = isinstance(given, str | Target) or not isinstance(given, Iterable) or getattr(given, "ndim", None) == 0
    return [given] if is_one else given


def is_date(value: Any) -> bool:
    """Whether it is an astropy Time, and not a TimeDelta."""
    return hasattr(value, "sidereal_time")


def in_days(value: Any, what: str, time_zero: float = DEFAULT_TIME_ZERO) -> Any:
    """A Quantity in days, or a Time in days from `time_zero`. Anything else is taken to be so already."""
    if is_date(value):
        return value.tdb.jd1 - time_zero + value.tdb.jd2
    try:
        return value.to_value("d") if hasattr(value, "to_value") else value
    except (TypeError, ValueError):
        raise UsageError(f"{what} must be a time, not in {value.unit!r}") from None


def one_time(value: Any, what: str, time_zero: float = DEFAULT_TIME_ZERO) -> float:
    if type(value) is float:
        return value
    days = in_days(value, what, time_zero)
    try:
        return float(days)
    except (TypeError, ValueError):
        raise UsageError(f"{what} must be one number of days, a Quantity or a Time, not {value!r:.80}") from None


def in_degrees(value: Any, what: str, per_degree: float = 1.0) -> float:
    """From a Quantity, or from a plain number in a unit of which a degree has `per_degree`."""
    try:
        return float(value.to_value("deg")) if hasattr(value, "to_value") else float(value) / per_degree
    except (TypeError, ValueError):
        raise UsageError(f"{what} must be one angle, not {value!r:.80}") from None


def position_of(value: Any) -> tuple[float, float]:
    """Right ascension and declination in degrees, from a pair or a SkyCoord."""
    pair = (value.icrs.ra, value.icrs.dec) if hasattr(value, "icrs") else value
    if isinstance(pair, str) or not isinstance(pair, Collection) or len(pair) != 2:
        raise UsageError(f"a position is (ra, dec) in degrees, or a SkyCoord, not {value!r:.80}")
    ra, dec = (in_degrees(one, what) for one, what in zip(pair, ("ra", "dec"), strict=True))
    if not (abs(ra) <= 360 and abs(dec) <= 90):
        raise UsageError(f"({ra:g}, {dec:g}) is not a position on the sky: give (ra, dec) in degrees")
    return ra, dec


def instance(value: Any, kind: type[T], what: str) -> T:
    """An argument of a settings class, or that class's default if it is None."""
    if value is not None and not isinstance(value, kind):
        raise UsageError(f"{what} must be an arc2lake.{kind.__name__}, not {value!r:.80}")
    return kind() if value is None else value
