"""Everything that exists only to read, or add to, the lakes of earlier releases.

A branch elsewhere that serves only those lakes calls something here. `tests/released` has a lake of each release.
"""

import json
import os
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from arc2lake.codes import NOISE_TOLERANCE, STAGES

Arrays = dict[str, np.ndarray]

# Needed for lakes of 7f7bec2, which had method 1, Kepler alone, and no manifests.

FIRST_METHOD = 1
CHECKSUMS = "_ledger/checksums.json"  # in place of a manifest
PENDING_VECTORS = "_ledger/pending.npz"  # a copy of the vectors, while their group was being written
FIRST_VECTORS = "_ledger/first.json"  # what the `cbv` group showed when it was left, since its runs recorded no vectors
FIRST_FILTERS = 6  # of a Selection
_CRC = "crc"  # a digest that shows damage, but cannot tell two sound chunks apart


def lacks_manifest(attributes: Mapping[str, Any]) -> bool:
    return "sealed" not in attributes


def crc_digest(checksum: int) -> str:
    return f"{_CRC} {checksum}"


def is_crc_digest(digest: str) -> bool:
    return digest.startswith(_CRC)


def digests_in(checksums: bytes) -> dict[str, str]:
    """From the content of CHECKSUMS. Raises ValueError if that is not JSON."""
    return {key: crc_digest(value) for key, value in json.loads(checksums).items()}


def method_of(attributes: Mapping[Any, Any]) -> int:
    """The version of the method that made a group. The first left no attribute."""
    return int(attributes.get("method_version", FIRST_METHOD))


def method_in_shared_digests(method_version: int, method_digest: str) -> str:
    """The first method named only its stars' results by itself, and not its channels or its unselected rows."""
    return "" if method_version == FIRST_METHOD else method_digest


def logged_node(node: str | int) -> str:
    """The log of inputs gave a quarter's number."""
    return node if isinstance(node, str) else f"q{node:02d}"


def digest_in_log_name(name: str) -> str | None:
    """The lists of the log were named at random."""
    digest = name[7:].split(".")[0]
    return digest if len(digest) > 8 else None


def lacks_logged_vectors(detail: str) -> bool:
    """The log did not say which vectors a CBV file held, so the file has to be read again."""
    return not detail


def take_record_name(arrays: Arrays, key: str) -> str:
    """A record did not hold its own name, and is trusted to be the one that its key says."""
    return str(arrays.pop("name", os.path.basename(key)))


def mask_fields(values: Mapping[str, Any]) -> tuple[Any, ...]:
    """A mask without its empty fields, which would change the digests of runs from before there were such fields."""
    return tuple(value for value in values.values() if value not in ((), ""))


def selection_fields(filters: list[Any]) -> list[Any]:
    """Stored trials are named by their selection, so later filters count only if one of them is given."""
    return filters if any(filters[FIRST_FILTERS:]) else filters[:FIRST_FILTERS]


# Needed for layout 1: 7f7bec2, and 5986575, which had method 2. Their ledgers did not name their fields or cubes.

ROW_FIELDS = (
    *("target", "channel", "data_release", "mag", "ra", "dec", "teff", "logg", "crowdsap", "flfrcsap"),
    *("checksum", "source", "member", "staged", "extent"),
)
_ORDER_OF_SETTINGS = (
    *("jumps", "detrend", "cbvs", "pointing", "max_cbvs", "n_cbv", "prior", "derive_cbvs", "quality_mask"),
    *("ephemerides", "exclude"),
)
_LATER_SETTINGS = {"cbvs": True, "pointing": True}
FIRST_METHOD_WITH_POINTING = 3
FIRST_METHOD_WITH_OWN_MASKS = 3  # before it, every star's digest held the masks of all the others
# Of the files that they skipped, as their logs name them.
KINDS_NOW_READ = ("K2", "short cadence", "QLP light curve (its flux is normalised, and has no errors)")
_RAW_CUBES = ("time", "sap_flux", "sap_flux_err", "pdcsap_flux", "quality")
_RUN_CUBES = ("jump_flux", "flux", "flux_err")


def as_recorded(settings: Mapping[str, Any]) -> dict[str, Any]:
    """In a fixed order, and with a later setting only if it was changed, so that earlier runs keep their digests."""
    ordered = dict.fromkeys(_ORDER_OF_SETTINGS) | dict(settings)
    return {name: value for name, value in ordered.items() if _LATER_SETTINGS.get(name, ...) != value}


def with_later_defaults(recorded: Mapping[str, Any]) -> dict[str, Any]:
    return {**_LATER_SETTINGS, **recorded} if recorded else {}


def filters_in_key(selection: Any) -> list[str]:
    """Likewise, each of these is part of a selection's name only if it is given."""
    later = ("campaigns", "authors")
    return [name for name in selection.filter_names() if name not in later or getattr(selection, name) is not None]


def sieve_in_log_name(name: str) -> int:
    """The name of a list of the log said nothing of its sources, which is as if every bit were set."""
    try:
        return int(name.split(".")[1], 16)
    except (ValueError, IndexError):
        return -1


def lacks_time_of_vectors(detail: str) -> bool:
    """The log did not say when a CBV file's cadences were, which is needed to use them at another cadence length."""
    return any(len(row) == 3 for row in json.loads(detail or "[]"))


def receipt_digests(receipt: Arrays, *, is_raw: bool) -> dict[str, str]:
    """By cube."""
    digests = receipt["digests"].tolist() if "digests" in receipt else map(crc_digest, receipt["checksums"].tolist())
    return dict(zip(_RAW_CUBES if is_raw else _RUN_CUBES, digests, strict=True))


def with_prior_on_the_sky(channel: Arrays) -> Arrays:
    """A channel's record. Its prior's width was measured in right ascension, and not in degrees on the sky."""
    if "centre" not in channel:
        return channel
    scale = channel["width"] * [1, np.cos(np.radians(channel["centre"][2])), 1]
    return channel | {"origin": channel["centre"], "scale": scale}


def noise_rose(cdpp: Any) -> Any:
    """Runs did not store `noise_rose`, but it follows from `cdpp` (..., stage)."""
    return cdpp[..., STAGES.index("arc2")] > NOISE_TOLERANCE * cdpp[..., STAGES.index("jump")]


# Needed for lakes of 0330ba3 too, which had method 3 and layout 2.

FIRST_METHOD_WITH_STAGES = 4  # before it, no digest held the list of stages, nor the positions of a channel's sample
INDEX_SUFFIX = "v1"  # its segments did not say what their entries hold, which was always this
INDEXED_OUTCOMES = (("status", "u1"), ("pointing_status", "u1"), ("noise_rose", "?"), ("lacks_level", "?"))
INDEXED_CUBES = (*_RAW_CUBES, "pos_corr1", "pos_corr2", "flux", "flux_err", "jump_flux", "pointing")
SCORES = (
    *("status", "prior", "n_cbv", "n_jumps", "sigma_rose", "added_noise", "residual_correlation"),
    *("sigma", "range", "cdpp"),
    *("jump_total", "pdc_disagreement", "noise_rose", "n_outliers", "slow_share", "pointing_status"),
)


def columns_read(run: Mapping[str, Any]) -> set[str]:
    """From a run's attributes. They did not name its columns, of which only the positions could be gained later."""
    if "columns" in run:
        return set(run["columns"])
    settings = with_later_defaults(run["settings"])
    has_use = run.get("mission") == "K2" or (settings["detrend"] and settings["pointing"])
    return {"pos_corr1", "pos_corr2"} if has_use and method_of(run) >= FIRST_METHOD_WITH_POINTING else set()


def in_released_order(names: Iterable[str]) -> list[str]:
    """A star's scores, with any later ones after those of the releases, so that no column of a table moves."""
    given = set(names)
    return [*(name for name in SCORES if name in given), *sorted(given.difference(SCORES))]
