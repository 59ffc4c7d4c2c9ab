"""A run's settings as the lake records them. Digests are made of these forms, so none of them may change."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

from arc2lake.lake.codec import fingerprint
from arc2lake.missions import Product
from arc2lake.settings import CadenceRange, Ephemeris, Resolved

Described = Mapping[str, Any]  # as in a run's attribute `settings`
TABLES = {"ephemerides": Ephemeris, "exclude": CadenceRange}
_FIRST = ("jumps", "detrend", "cbvs", "pointing", "max_cbvs", "n_cbv", "prior", "derive_cbvs", "quality_mask", *TABLES)
_UNLESS_CHANGED = {"cbvs": True, "pointing": True, "keep_flagged": False}
_OF_THE_PRODUCT = ("stages", "instrument")


def _filled(mask: Ephemeris | CadenceRange) -> tuple[Any, ...]:
    return tuple(value for value in vars(mask).values() if value not in ((), ""))


def plain(settings: Resolved) -> dict[str, Any]:
    names = [*_FIRST, *(field.name for field in fields(settings) if field.name not in _OF_THE_PRODUCT)]
    values = {name: value for name in names if (value := getattr(settings, name)) != _UNLESS_CHANGED.get(name, ...)}
    return values | {name: list(map(_filled, values[name])) for name in TABLES}


def from_plain(values: Mapping[str, Any], product: Product) -> Resolved:
    tables = {name: [kind(*row) for row in values[name]] for name, kind in TABLES.items()}
    return Resolved(**{**values, **tables} | {name: getattr(product, name) for name in _OF_THE_PRODUCT})


def described(settings: Resolved) -> dict[str, Any]:
    """For attributes and messages, where a table is given by its length and digest."""
    values = plain(settings)
    return values | {
        name: f"{len(rows)} (digest {fingerprint(rows)})" if (rows := values[name]) else "none" for name in TABLES
    }


def in_full(settings: Described) -> dict[str, Any]:
    return {**_UNLESS_CHANGED, **settings} if settings else {}


def masks_by_star(settings: Resolved) -> dict[int, str]:
    """A digest of the masks that name each star."""
    found = defaultdict(list)
    for mask in (mask for table in TABLES for mask in getattr(settings, table) if mask.target):
        found[mask.target].append(_filled(mask))
    return {target: fingerprint(masks) for target, masks in found.items()}
