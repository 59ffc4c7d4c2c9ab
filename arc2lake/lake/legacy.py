"""Presents the lakes of earlier releases as today's. `tests/released` has a lake of each.

    Release   Layout  Method
    7f7bec2   1       1       Kepler alone, and no manifests
    5986575   1       2
    0330ba3   2       3       the index; but groups did not state their digests, nor runs what they were made from

Each function is called where one kind of record is read or replaced, and leaves a record of today as it is.
"""

import json
import os
import re
from collections.abc import Callable, Collection, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from arc2lake.codes import NOISE_TOLERANCE, STAGES
from arc2lake.errors import DamageError
from arc2lake.lake.codec import Arrays, fingerprint
from arc2lake.lake.documents import (
    ALL_STARS,
    ANY_OTHER,
    DIGESTS,
    LAYOUT,
    MADE_FROM,
    METADATA,
    STATE,
    Attributes,
    Document,
    cubes_of,
    shard_size_of,
    state_of,
)
from arc2lake.lake.ledger import recorded
from arc2lake.lake.ledger.manifest import CRC, SOUND, Manifest
from arc2lake.missions import Span

if TYPE_CHECKING:
    from arc2lake.lake.groups import Group
    from arc2lake.lake.ledger.inputs import Input
    from arc2lake.lake.ledger.row_table import RowTable
    from arc2lake.lake.ledger.runs import Run

FIRST_OF_TODAY = 4  # the first method that is not presented here
CHECKSUMS = "_ledger/checksums.json"  # 7f7bec2 had it in place of a manifest
SUPERSEDED = (CHECKSUMS, "_ledger/pending.npz")  # once a group has been published again
FIRST_VECTORS = "_ledger/first.json"  # what its `cbv` group showed, since its runs recorded no vectors
FIRST_DIGESTS = "first_digests"  # an attribute: those of a raw group as an earlier release left it
INDEX_SUFFIX = "v1"
ROW_FIELDS = (
    *("target", "channel", "data_release", "mag", "ra", "dec", "teff", "logg", "crowdsap", "flfrcsap"),
    *("checksum", "source", "member", "staged", "extent"),
)
_AS_LEFT = "as an earlier release left them"  # the digest of its vectors
_RAW_CUBES = ("time", "sap_flux", "sap_flux_err", "pdcsap_flux", "quality")
_POSITIONS = ("pos_corr1", "pos_corr2")
INDEX_FIELDS = (
    (("status", "u1"), ("pointing_status", "u1"), ("noise_rose", "?"), ("lacks_level", "?")),
    (*_RAW_CUBES, *_POSITIONS, "flux", "flux_err", "jump_flux", "pointing"),
)
_KINDS_NOW_READ = ("K2", "short cadence", "pixel file", "QLP light curve (its flux is normalised, and has no errors)")


def keeps_index(layout: int) -> bool:
    """A release of layout 1 may yet write to such a lake, and would keep neither the index nor the listing right."""
    return layout > 1


def has_own_masks(method: int) -> bool:
    """Or else every star's digest held the masks of all the others."""
    return method >= 3


def mask_today(span: Span, prior: str, mask: int) -> int:
    """What the default mask has become, if `mask` was that.

    Until method 4, QLP's lacked bit 29, and Kepler had none under any prior.
    """
    before = 62143 | 2**30 if span.product.author == "QLP" else span.product.defaults.quality_mask
    return span.product.mask_under(prior) if mask == before else mask


def attributes(stored: Attributes) -> dict[str, Any]:
    """An old raw group and its old runs all get the digest "N stars", for as long as that part stays as it was left."""
    if LAYOUT not in stored:
        return dict(stored)
    now = {STATE: state_of(stored), **stored}
    if "settings" in now or "test" in now:
        now.setdefault("method_version", 1)
    if "settings" in now and MADE_FROM not in now:
        now[MADE_FROM] = _made_from(now)
    if now.get("origin") == "ingested":
        now.setdefault(DIGESTS, {ANY_OTHER: _AS_LEFT})
    if "stars" in now and DIGESTS not in now:
        now[DIGESTS] = {ANY_OTHER: f"{now['stars']:,} stars"}
    elif first := now.get(FIRST_DIGESTS):
        changed = {part: digest for part, digest in now[DIGESTS].items() if digest != first.get(part)}
        now[DIGESTS] = changed | {ANY_OTHER: first[ANY_OTHER]}
    return now


def _made_from(run: Attributes) -> dict[str, dict[str, str]]:
    count, *_, raw = run["inputs"].split()  # as in "1,024 light curves of q09/raw"
    stars = dict.fromkeys([ALL_STARS, *_columns(run)], f"{count} stars")
    settings = recorded.in_full(run["settings"])
    if settings["derive_cbvs"] or (settings["prior"] == "ensemble" and run.get("cbv_files") != []):
        stars |= dict.fromkeys(map(str, run["channels"]), f"{count} stars")
    found = {raw: stars | dict.fromkeys(map(str, run.get("outdated_channels", ())), "outdated")}
    if settings["detrend"] and settings["cbvs"] and not settings["derive_cbvs"]:
        for node, numbers in {raw.split("/")[0]: run["channels"], **run.get("borrowed_vectors", {})}.items():
            replaced = run.get("outdated_vectors", ())
            found[f"{node}/cbv"] = {str(one): "outdated" if one in replaced else _AS_LEFT for one in numbers}
    return found


def _columns(run: Attributes) -> tuple[str, ...]:
    settings = recorded.in_full(run["settings"])
    has_use = run.get("mission") == "K2" or (
        run.get("mission") == "TESS" and settings["detrend"] and settings["pointing"]
    )
    return _POSITIONS if has_use and run["method_version"] >= 3 else ()


def first_digests(raw: "Group", digests_as_it_is: Callable[[], dict[str, str]]) -> dict[str, Any]:
    """What a raw group that is about to change must add to its attributes, so that its old runs stay valid."""
    stored = raw.document().get("attributes", {})
    if stored and DIGESTS not in stored:
        return {FIRST_DIGESTS: digests_as_it_is() | attributes(stored)[DIGESTS]}
    return {name: value for name, value in stored.items() if name == FIRST_DIGESTS}


def differs_from_its_stars(group: "Group", read: Callable[[], tuple["Run", "RowTable"]]) -> bool:
    """Only its fingerprint tells exactly, if a run's raw group stated no digests. `read` gives its record and rows."""
    parts = group.attributes().get(MADE_FROM, {}).get(f"{group.span.node}/raw", {})
    if not parts.get(ALL_STARS, "").endswith(" stars"):
        return False
    run, table = read()
    targets = set(run.targets)
    settings = run.settings
    masks = {}
    if has_own_masks(run.method_version):
        masks = recorded.masks_by_star(settings.for_stars([row for row in table.rows if row.target in targets]))
        settings = settings.for_targets(())
    bounds = table.extent[:2] if table.extent else ()
    stages = settings.stages if run.method_version >= FIRST_OF_TODAY else ()
    method = fingerprint(run.method_version, recorded.described(settings), table.shard_size, *bounds, *stages)
    keys = []
    for row in table.rows:
        own = [masks[row.target]] if row.target in masks else []
        key = fingerprint(method, row.key_of(parts), run.channels.get(row.channel), *own)
        keys.append(key if row.target in targets else method if run.method_version > 1 else "")
    size = table.shard_size
    shards = [fingerprint(size, keys[start : start + size], *bounds) for start in range(0, len(keys), size)]
    return bool(fingerprint(shards) != group.attributes()["fingerprint"])


def manifest_key(stored: Attributes) -> str | None:
    return None if "sealed" in stored else CHECKSUMS


def manifest_of(group: "Group", document: Document) -> Manifest | None:
    """For a group that has checksums in place of one."""
    if not manifest_key(document.get("attributes", {})) or (data := group.lake.read(f"{group}/{CHECKSUMS}")) is None:
        return None
    if not document:
        raise group.damaged(METADATA, "it is missing or cannot be read")
    try:
        digests = {key: f"{CRC} {value}" for key, value in json.loads(data).items()}
    except ValueError:
        raise group.damaged(CHECKSUMS, "it is not JSON") from None
    size = shard_size_of(document)
    for name, array in cubes_of(document).items():
        digests |= {f"{name}/c/{index}/0": SOUND for index in range(-(-array["shape"][0] // size))}
    return Manifest(document, digests, size)


def record(arrays: Arrays, key: str) -> Arrays:
    """A receipt or a channel. Without its own name inside, it is trusted to be the one that its key says."""
    arrays.setdefault("name", np.array(os.path.basename(key)))
    if "checksums" in arrays:
        arrays.setdefault("digests", np.array([f"{CRC} {value}" for value in arrays["checksums"].tolist()]))
    if "digests" in arrays:
        arrays.setdefault("cubes", np.array(("jump_flux", "flux", "flux_err") if "keys" in arrays else _RAW_CUBES))
    if "centre" in arrays:  # the prior's width was measured in right ascension, and not in degrees on the sky
        scale = arrays["width"] * [1, np.cos(np.radians(arrays["centre"][2])), 1]
        arrays |= {"origin": arrays["centre"], "scale": scale}
    return arrays


def run_record(stored: Mapping[str, Any], run: "Group", description: str) -> dict[str, Any]:
    """Method 1 recorded no vectors, and used those that the `cbv` group showed."""
    now = {"variables": [], "vectors": [], **stored}
    if "vectors" not in stored and stored["settings"]["detrend"] and not stored["settings"]["derive_cbvs"]:
        cbv = run.sibling("cbv").checked()
        now["vectors"] = [(row[0], row[1:]) for row in cbv.read_json(FIRST_VECTORS) or cbv.read_json(description) or ()]
    return now if MADE_FROM in now else now | {MADE_FROM: run.attributes().get(MADE_FROM, {})}


def keep_first_vectors(cbv: "Group", description: str) -> None:
    """Before the group changes."""
    try:
        cbv.checked().read_json(FIRST_VECTORS)
    except DamageError as error:
        if error.key.endswith(FIRST_VECTORS):  # the runs that relied on it then go by the vectors shown
            cbv.write(FIRST_VECTORS, b"[]")
    if manifest_key(cbv.attributes()) and not cbv.read(FIRST_VECTORS) and (shown := cbv.read(description)):
        cbv.write(FIRST_VECTORS, shown)


def noise_rose(cdpp: Any) -> Any:
    """Methods 1 and 2 did not store it, but it follows from `cdpp` (..., stage)."""
    return cdpp[..., STAGES.index("arc2")] > NOISE_TOLERANCE * cdpp[..., STAGES.index("jump")]


def attributes_of_cubes(cubes: Collection[str]) -> dict[str, dict[str, str]]:
    """Before there was a `trend_err`, `flux_err` held a part of it."""
    long_name = "uncertainty of the corrected flux, with that of the weights"
    return {} if "trend_err" in cubes else {"flux_err": {"long_name": long_name}}


def logged_node(node: str | int) -> str:
    return node if isinstance(node, str) else f"q{node:02d}"


def logged(one: "Input") -> "Input":
    """A file that was skipped, or whose vectors or times were not noted, loses its stamp, and so is read again."""
    rows = json.loads(one.detail or "[]") if one.outcome == "cbv" else None
    lacks_times = one.span and one.span.product.exptimes and any(len(row) == 3 for row in rows or ())
    is_unread = rows == [] or lacks_times or (one.outcome == "skipped" and one.detail in _KINDS_NOW_READ)
    return one._replace(stamp="unknown") if is_unread else one


def log_name(name: str) -> tuple[str | None, int]:
    """The digest and the sieve in the name of a list of the log. Without a sieve, it is as if every bit were set."""
    digest, _, rest = name[7:].partition(".")
    sieve = rest.partition(".")[0]
    return digest if len(digest) > 8 else None, int(sieve, 16) if re.fullmatch("[0-9a-f]+", sieve) else -1
