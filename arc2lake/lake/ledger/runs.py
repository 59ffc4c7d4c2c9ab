"""A named run in one span: its settings, its stars, and whether it is up to date."""

import logging
import re
import warnings
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from dataclasses import fields
from typing import Any, NamedTuple

from arc2lake.errors import Arc2LakeError, UsageError, listing
from arc2lake.lake import legacy, shards
from arc2lake.lake.contents import Contents
from arc2lake.lake.documents import LEDGER, METADATA, Attributes
from arc2lake.lake.groups import CBV, RAW, Group, groups_of
from arc2lake.lake.ledger import agreement, records
from arc2lake.lake.store import Lake
from arc2lake.lake.vectors import VectorSet
from arc2lake.missions import PRODUCTS, Product, Span
from arc2lake.settings import CadenceRange, Ephemeris, Resolved, Selection

log = logging.getLogger("arc2lake")
RECORD = f"{LEDGER}/run.jsonl.gz"
_TABLES = {"ephemerides": Ephemeris, "exclude": CadenceRange}
_OF_THE_PRODUCT = ("stages", "instrument")  # and so not recorded among the settings
_COMPANION = re.compile(r"\.(cbv|inject)\b")


class Unfinished(Arc2LakeError):
    """A run cannot be read in some span until its command is run again."""


class Run(NamedTuple):
    settings: Resolved
    method_version: int
    targets: list[int]  # all that were ever selected
    channels: dict[int, str]  # the fingerprint of what each channel's stars share
    vectors: dict[int, VectorSet]  # the ingested ones that it uses
    variables: list[str]  # that it was begun with, and keeps


def is_run(name: str) -> bool:
    return name.lower() not in (RAW, CBV) and not _COMPANION.search(name)


def check_name(name: str) -> None:
    if not isinstance(name, str):
        raise UsageError(f"a run's name must be text, not {name!r}")
    if not re.fullmatch(r"[A-Za-z0-9][\w.-]{0,63}", name, re.ASCII) or not is_run(name) or name == METADATA:
        raise UsageError(
            f"{name!r} cannot name a run: use letters, digits, '_', '-' and '.', "
            "and not 'raw', 'cbv', '.cbv' or '.inject'"
        )


def _plain(settings: Resolved) -> dict[str, Any]:
    plain = {field.name: getattr(settings, field.name) for field in fields(settings)}
    plain = legacy.as_recorded({name: value for name, value in plain.items() if name not in _OF_THE_PRODUCT})
    return plain | {name: [legacy.mask_fields(vars(mask)) for mask in plain[name]] for name in _TABLES}


def described(settings: Resolved) -> dict[str, Any]:
    """The settings for attributes and messages, where a table is given by its length and digest."""
    plain = _plain(settings)
    return plain | {
        name: f"{len(rows)} (digest {shards.fingerprint(rows)})" if (rows := plain[name]) else "none"
        for name in _TABLES
    }


def masks_by_star(settings: Resolved) -> dict[int, str]:
    """A digest of the masks that name each star."""
    found = defaultdict(list)
    for mask in (mask for table in _TABLES for mask in getattr(settings, table) if mask.target):
        found[mask.target].append(legacy.mask_fields(vars(mask)))
    return {target: shards.fingerprint(masks) for target, masks in found.items()}


def save(group: Group, run: Run) -> None:
    by_channel = {"channels": list(run.channels.items()), "vectors": list(run.vectors.items())}
    group.write(RECORD, records.encode_list([run._asdict() | {"settings": _plain(run.settings)} | by_channel]))


def load(group: Group) -> Run | None:
    if not (stored := next(records.read_list(group, RECORD), None)):
        return None
    tables = {name: [kind(*row) for row in stored["settings"][name]] for name, kind in _TABLES.items()}
    vectors = {number: VectorSet(*one) for number, one in stored.get("vectors", [])}
    of_product = {name: getattr(group.span.product, name) for name in _OF_THE_PRODUCT}
    settings = Resolved(**stored["settings"] | tables | of_product)
    return Run(
        settings=settings,
        method_version=stored["method_version"],
        targets=stored["targets"],
        channels=dict(stored["channels"]),
        vectors=vectors,
        variables=stored.get("variables", []),
    )


def load_existing(group: Group) -> Run:
    if not (run := load(group)):
        raise group.missing(RECORD)
    return run


def refuse_changes(group: Group, before: Mapping[str, Any], settings: Resolved) -> None:
    before = legacy.with_later_defaults(before)
    now = legacy.with_later_defaults(described(settings))
    if changes := [_change(name, before[name], now[name]) for name in now if now[name] != before[name]]:
        raise Arc2LakeError(
            f"{group} of {group.lake.root} was made with other settings: {'; '.join(changes)}. "
            "To add to this run, repeat the flags that it was made with. To try new settings, choose another --name, "
            "or discard the run's results with --overwrite."
        )


def _change(setting: str, before: Any, now: Any) -> str:
    if setting not in _TABLES:
        return f"{setting} was {before} and is now {now}"
    masks = "ephemerides" if setting == "ephemerides" else "excluded cadences"
    if before == "none":
        return f"it had no {masks}"
    return f"it had {masks}, and this command gives {'none' if now == 'none' else 'different ones'}"


def runs_of(lake: Lake, span: Span) -> list[Group]:
    return [group for group in groups_of(lake, span) if is_run(group.name)]


def derived_vectors(run: Group) -> Group:
    return run.sibling(f"{run.name}.cbv")


def injections_of(run: Group) -> list[Group]:
    return [group for group in groups_of(run.lake, run.span) if group.name.startswith(f"{run.name}.inject.")]


def discard(run: Group) -> None:
    """Delete a run, with the vectors and injections that came from it."""
    for group in (*injections_of(run), derived_vectors(run), run):
        group.delete()


def out_of_date(group: Group) -> str:
    return f"{group} is out of date until it is corrected again."


def outdate_companions(run: Group, fingerprint: str = "") -> None:
    """Withdraw what came from the run, unless it came from the run with this fingerprint."""
    if fingerprint != run.attributes().get("fingerprint") and derived_vectors(run).exists():
        derived_vectors(run).mark_incomplete(outdated=True)
    for group in injections_of(run):
        if group.attributes().get("run_fingerprint") != fingerprint:
            group.mark_incomplete(outdated=True)


def _runs_using(raw: Group, channels: set[int]) -> Iterator[tuple[Group, dict[str, Any], dict[str, Any], set[int]]]:
    """Each begun run of a span, with its attributes, its settings, and those of `channels` that it has corrected."""
    for group in runs_of(raw.lake, raw.span):
        attributes = group.attributes()
        if settings := legacy.with_later_defaults(attributes.get("settings", {})):
            yield group, attributes, settings, channels & set(attributes["channels"])


def _outdate(group: Group, **attributes: Any) -> str:
    outdate_companions(group)
    group.mark_incomplete(**attributes)
    return out_of_date(group)


def outdate_for_stars(raw: Group, channels: set[int]) -> list[str]:
    """Mark the runs that new or changed stars of these channels leave behind. Returns what to tell the user."""
    notes = []
    for group, attributes, settings, stale in _runs_using(raw, channels):
        changes = {}
        has_learned = settings["prior"] == "ensemble" and attributes.get("cbv_files") != []
        if stale and (has_learned or settings["derive_cbvs"]):
            changes["outdated_channels"] = sorted(stale.union(attributes.get("outdated_channels", [])))
            notes.append(f"{group} learned from the stars of channel {listing(sorted(stale), 84)}, which have changed.")
        notes.append(_outdate(group, **changes))
    return notes


def outdate_for_columns(raw: Group, channels: set[int], columns: Collection[str]) -> list[str]:
    """The same, for stars that have only gained these columns."""
    return [
        _outdate(group)
        for group, attributes, _, stale in _runs_using(raw, channels)
        if stale and not legacy.columns_read(attributes).isdisjoint(columns)
    ]


def outdate_for_vectors(raw: Group, changed: Span, channels: set[int]) -> list[str]:
    """The same, for new vectors of the raw group's own span, or of one that its runs may have borrowed from."""
    notes = []
    for group, attributes, settings, stale in _runs_using(raw, channels):
        if changed != raw.span:
            stale &= set(attributes.get("borrowed_vectors", {}).get(changed.node, ()))
        if stale and settings["detrend"] and settings["cbvs"] and not settings["derive_cbvs"]:
            notes.append(_outdate(group, outdated_vectors=sorted(stale.union(attributes.get("outdated_vectors", [])))))
    return notes


def begun(held: Contents, name: str, selection: Selection, *, with_unasked: bool = False) -> list[Group]:
    """A run's groups in the selected spans. Every span that the selection names must be among them.

    Kepler's short cadence is left out beside long cadence, unless it is asked for, so that adding it changes no answer.
    """
    lake = held.lake
    selected = [span for span in held.spans if is_run(str(name)) and selection.has_quarter(span)]
    wanted = [Group(lake, span, name) for span in held.of(name, selected)]
    unasked = [] if with_unasked else _unasked(wanted, selection)
    wanted = [group for group in wanted if group not in unasked]
    left_out = listing((group.span for group in unasked), 18)
    advice = f" To get {left_out}, ask for an exptime of {unasked[0].span.exptime}." if unasked else ""
    if not wanted or any(lacking([group.span for group in wanted], selection, product) for product in PRODUCTS):
        raise Arc2LakeError(_what_is_there(held, name, selection, advice))
    if advice:
        log.info(advice.lstrip())
    return wanted


def lacking(spans: Collection[Span], selection: Selection, product: Product) -> list[int]:
    """The quarters, sectors or campaigns that the selection names, and that are not among the spans."""
    found = _numbers(spans, product.mission)
    return sorted(one for one in selection.numbers_of(product) or () if product.numbers_meant_by(one).isdisjoint(found))


def _what_is_there(held: Contents, name: str, selection: Selection, advice: str) -> str:
    lake = held.lake
    having = list(held.of(name)) if is_run(str(name)) else []
    if not having:
        known = sorted({run.name for span in held.spans for run in runs_of(lake, span)})
        return f"{lake.root} has no run {name!r}. Its runs: {listing(known, 20)}."
    for product in PRODUCTS:
        if absent := lacking(having, selection, product):
            missing = f"the run {name!r} of {lake.root} has no {product.span_word} {listing(absent, 18)}"
            return f"{missing}. Its {product.span_word}s: {listing(_numbers(having, product.mission), 18)}."
    return f"the run {name!r} of {lake.root} lacks what was asked for. It has {listing(having, 18)}.{advice}"


def _unasked(groups: list[Group], selection: Selection) -> list[Group]:
    usual = {group.span.product.mission for group in groups if not group.span.product.is_on_request}
    optional = (group for group in groups if group.span.product.is_on_request and selection.exptimes is None)
    return [group for group in optional if group.span.product.mission in usual]


def _numbers(spans: Collection[Span], mission: str) -> list[int]:
    return sorted({span.number for span in spans if span.product.mission == mission})


def unfinished_error(groups: list[Group]) -> Unfinished:
    lake = groups[0].lake
    return Unfinished(f"{listing(groups, 18)} of {lake.root} is unfinished or out of date. Run its command again.")


def finished(wanted: list[Group], *, allow_unfinished: bool = False, quietly: bool = False) -> list[Group]:
    """Some of a run's groups, for checked reading."""
    groups = list(wanted[0].lake.each(Group.checked, wanted))
    if unfinished := [group for group in groups if not (group.document() if allow_unfinished else group.manifest)]:
        raise unfinished_error(unfinished)
    cautions = check_alike({group: group.attributes() for group in groups}, any_methods=allow_unfinished)
    for caution in () if quietly else cautions:
        warnings.warn(caution, stacklevel=3)
    return groups


def check_alike(groups: Mapping[Group, Attributes], *, any_methods: bool = False) -> list[str]:
    """Refuse groups of one run that two methods made. Returns a warning if their settings differ."""
    first = next(iter(groups))
    run = f"the run {first.name!r} of {first.lake.root}"
    methods = {(group.span.product, legacy.method_of(attributes)) for group, attributes in groups.items()}
    if not any_methods and len(methods) > len(dict(methods)):
        raise Arc2LakeError(f"{run} is only partly computed with a newer method. Run its command again.")
    # Jobs that began side by side, or an earlier release, may have given the name two meanings.
    found = agreement.differences({group.span: agreement.shared(one) for group, one in groups.items()})
    return [f"{run} mixes settings: {'; '.join(found)}"] if found else []
