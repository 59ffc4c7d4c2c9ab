"""A named run in one quarter: its settings, its stars, and whether it is up to date."""

from collections.abc import Collection, Mapping
from dataclasses import astuple, fields
from typing import Any, NamedTuple

from arc2lake.errors import Arc2LakeError, listing
from arc2lake.lake import records, shards
from arc2lake.lake.store import Group, Lake, is_run
from arc2lake.settings import CadenceRange, Ephemeris, Settings

RECORD = "run.jsonl.gz"
_WORK = (shards.RECEIPTS, "channels")
_TABLES = {"ephemerides": Ephemeris, "exclude": CadenceRange}


class Run(NamedTuple):
    settings: Settings
    method_version: int
    targets: list[int]  # all that were ever selected
    channels: dict[int, str]  # the fingerprint of what each channel's stars share


def _plain(settings: Settings) -> dict[str, Any]:
    plain = {field.name: getattr(settings, field.name) for field in fields(settings)}
    return plain | {name: [astuple(row) for row in plain[name]] for name in _TABLES}


def described(settings: Settings) -> dict[str, Any]:
    """The settings for attributes and messages, where a table is given by its length and digest."""
    plain = _plain(settings)
    return plain | {
        name: f"{len(rows)} (digest {shards.fingerprint(rows)})" if (rows := plain[name]) else "none"
        for name in _TABLES
    }


def save(group: Group, run: Run) -> None:
    stored = run._asdict() | {"settings": _plain(run.settings), "channels": list(run.channels.items())}
    records.write(group.lake, group.ledger(RECORD), [stored])


def load(group: Group) -> Run | None:
    if not (stored := next(records.read(group.lake, group.ledger(RECORD)), None)):
        return None
    tables = {name: [kind(*row) for row in stored["settings"][name]] for name, kind in _TABLES.items()}
    return Run(
        Settings(**stored["settings"] | tables), stored["method_version"], stored["targets"], dict(stored["channels"])
    )


def load_existing(group: Group) -> Run:
    if not (run := load(group)):
        raise shards.damaged(group, group.ledger(RECORD), "it is missing")
    return run


def method_of(attributes: Mapping[Any, Any]) -> int:
    """The version of the method that made a group. The first left no attribute."""
    return int(attributes.get("method_version", 1))


def refuse_changes(group: Group, earlier: Run, settings: Settings) -> None:
    before, now = described(earlier.settings), described(settings)
    if changes := [f"{name} was {before[name]} and is now {now[name]}" for name in now if now[name] != before[name]]:
        raise Arc2LakeError(
            f"{group} of {group.lake.root} was made with other settings: {'; '.join(changes)}. "
            "Choose another --name, or discard it with --overwrite."
        )


def names(lake: Lake, quarter: int) -> list[str]:
    return [
        name for name, document in lake.groups(quarter).items() if is_run(name) and "settings" in document["attributes"]
    ]


def discard(group: Group) -> None:
    """Delete a run, with the vectors and injections that came from it."""
    for name in (group.lake.root / f"q{group.quarter:02d}").names():
        if name.startswith((f"{group.name}.cbv", f"{group.name}.inject")) and not is_run(name):
            group.lake.group(group.quarter, name).remove()
    group.remove(records_first=_WORK)


def forget_work(group: Group) -> None:
    """Keep the run's settings and selection, but have every star and channel computed again."""
    group.update(complete=False)
    for name in _WORK:
        (group.lake.root / group.ledger(name)).remove(recursive=True)


def out_of_date(group: Group) -> str:
    return f"{group} is out of date until it is corrected again."


def mark_outdated(lake: Lake, quarter: int, channels: set[int], *, vectors_only: bool = False) -> list[str]:
    """Mark the runs that new stars, or new ingested vectors, leave behind. Returns what to tell the user."""
    notes = []
    for group in (lake.group(quarter, name) for name in names(lake, quarter)):
        attributes = group.attributes()
        settings = attributes["settings"]
        if vectors_only and (not settings["detrend"] or settings["derive_cbvs"]):
            continue
        changes: dict[str, Any] = {"complete": False}
        learned = not vectors_only and (settings["prior"] == "ensemble" or settings["derive_cbvs"])
        if learned and (stale := channels & set(attributes["channels"])):
            changes["outdated_channels"] = sorted(stale.union(attributes.get("outdated_channels", [])))
            notes.append(f"{group} depended on the old ensemble in channel {listing(sorted(stale), 84)}.")
        group.update(**changes)
        notes.append(out_of_date(group))
    return notes


def finished(
    lake: Lake, name: str, quarters: Collection[int] | None = None, *, allow_unfinished: bool = False
) -> list[Group]:
    """A run's groups in some quarters, or in all that have it. An error says what the lake does have."""
    held = {quarter: names(lake, quarter) for quarter in lake.quarters()}
    having = [quarter for quarter, found in held.items() if name in found]
    if not having:
        known = sorted({run for found in held.values() for run in found})
        raise Arc2LakeError(f"{lake.root} has no run {name!r}. Its runs: {listing(known, 20)}.")
    if lacking := sorted(set(quarters or ()) - set(having)):
        missing = f"the run {name!r} of {lake.root} has no quarter {listing(lacking, 18)}"
        raise Arc2LakeError(f"{missing}. Its quarters: {listing(having, 18)}.")
    groups = [lake.group(quarter, name) for quarter in having if quarters is None or quarter in quarters]
    if not allow_unfinished and (unfinished := [group for group in groups if not group.attributes().get("complete")]):
        raise Arc2LakeError(
            f"{listing(unfinished, 18)} of {lake.root} is unfinished or out of date. Run its command again."
        )
    if not allow_unfinished and len({method_of(group.attributes()) for group in groups}) > 1:
        raise Arc2LakeError(
            f"the run {name!r} of {lake.root} is only partly computed with a newer method. Run its command again."
        )
    return groups
