"""What a run has to do in one span, and whether it can."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import repeat
from typing import Any

import numpy as np

from arc2lake import schema
from arc2lake.errors import Arc2LakeError
from arc2lake.lake import freshness, shards, vectors
from arc2lake.lake.codec import fingerprint
from arc2lake.lake.contents import Contents
from arc2lake.lake.documents import ALL_STARS, MADE_FROM, Attributes
from arc2lake.lake.groups import CBV, RAW, Group
from arc2lake.lake.ledger import recorded, runs
from arc2lake.lake.ledger.row_table import Row, RowTable
from arc2lake.lake.shards import Shard
from arc2lake.lake.vectors import VectorSet
from arc2lake.missions import Span
from arc2lake.pipeline.correct import borrowing, channels, refusals
from arc2lake.pipeline.correct.shard import NOT_SELECTED, CorrectionTask
from arc2lake.science.correction import METHOD_VERSION
from arc2lake.science.stage import columns_for, results_of
from arc2lake.settings import CadenceRange, Ephemeris, Resolved, Selection, Settings


@dataclass(frozen=True)
class Job:
    """What a command is to correct."""

    name: str
    settings: Settings
    selection: Selection
    overwrite: bool
    given: dict[Span, dict[int, VectorSet]] = field(default_factory=dict)  # by span and channel
    only_to_lend: Collection[Span] = ()  # those whose vectors were named, though none of their stars was given

    def __post_init__(self) -> None:
        runs.check_name(self.name)

    def for_span(self, span: Span, present: Collection[Span]) -> "SpanJob":
        """Excluded ranges are in long cadences wherever they could be, as long as the command also takes those."""
        settings = self.settings.for_product(span.product)
        usual = span.product.vector_span(span)
        if (
            span.product.is_on_request
            and self.selection.has_quarter(usual)
            and usual.product in {one.product for one in present}
        ):
            settings = replace(settings, exclude=[_at_the_same_time(one, usual, span) for one in settings.exclude])
        return SpanJob(self.name, settings, self.selection, self.overwrite, self.given, self.only_to_lend)


@dataclass(frozen=True)
class SpanJob:
    """A job as it applies to one span."""

    name: str
    settings: Resolved
    selection: Selection
    overwrite: bool = False
    given: dict[Span, dict[int, VectorSet]] = field(default_factory=dict)
    only_to_lend: Collection[Span] = ()

    @classmethod
    def of_record(cls, name: str, run: runs.Run) -> "SpanJob":
        """The job that would make a run again."""
        return cls(name, run.settings, Selection(targets=run.targets))

    def selects(self, span: Span, listed: RowTable) -> np.ndarray:
        """Whether it has each row."""
        channels, targets = (listed.headers[name].tolist() for name in ("channel", "target"))
        return np.fromiter(map(self.selection.has_star, repeat(span), channels, targets), bool)

    def vectors_for(self, group: Group, listed: RowTable, earlier: runs.Run | None) -> dict[int, VectorSet]:
        """Those it is given; else those it used before, unless an ingest has replaced them; else the lake's.

        Borrowed vectors never displace a span's own, unless they could have been given for nothing else.
        """
        if not self.settings.fits_cbvs or self.settings.derive_cbvs:
            return {}
        span = group.span
        made_from = {MADE_FROM: earlier.made_from if earlier else {}}
        replaced = freshness.changed_channels(Contents.exact(group.lake), made_from, CBV)
        used = {number: one for number, one in earlier.vectors.items() if number not in replaced} if earlier else {}
        held = vectors.describe(group.sibling(CBV)) | used
        given = {
            number: one
            for number, one in borrowing.borrow(span, listed, listed.by_channel.keys(), self.given).items()
            if number not in held or held[number].lender or one.span_for(span) in self.only_to_lend
        }
        given |= self.given.get(span, {})
        # The same vectors under another file's name are no change.
        held |= {
            number: one for number, one in given.items() if number not in used or used[number].digest != one.digest
        }
        lacking = listed.by_channel.keys() - held.keys()
        return held | (borrowing.borrow(span, listed, lacking, borrowing.in_lake(group)) if lacking else {})

    def check(self, group: Group, listed: RowTable) -> RowTable:
        """Those of the span's stars that are to be corrected. Raises if it cannot be done."""
        chosen = listed.where(self.selects(group.span, listed))
        if not chosen.rows:
            return chosen
        group.refuse_if_foreign()
        earlier = None if self.overwrite else runs.load(group.checked())
        earlier = earlier and runs.as_asked_today(earlier, group.span, self.settings)
        before = recorded.described(earlier.settings) if earlier else group.attributes().get("settings")
        if before and not self.overwrite:
            is_addition = earlier and _only_adds_masks(earlier.settings, self.settings, listed.rows)
            compared = _with_masks_of(earlier.settings, self.settings) if earlier and is_addition else self.settings
            refusals.refuse_changes(f"{group} of {group.lake.root}", before, recorded.described(compared))
        if earlier and earlier.method_version > METHOD_VERSION:
            raise Arc2LakeError(f"{group.location} was made by a newer method than this one. Upgrade arc2lake.")
        if self.settings.derive_cbvs:
            runs.derived_vectors(group).refuse_if_foreign()
        held = self.vectors_for(group, listed, earlier)
        channels.check_possible(group.over(listed.extent), self.settings, held, listed, chosen)
        return chosen


def _only_adds_masks(before: Resolved, now: Resolved, rows: Sequence[Row]) -> bool:
    """Whether these stars keep all their masks, and any new ones are for single stars."""

    def masks(settings: Resolved) -> set[Ephemeris | CadenceRange]:
        own = settings.for_stars(rows)
        return {*own.ephemerides, *own.exclude}

    old = masks(before)
    new = masks(now)
    return old <= new and all(mask.target for mask in new - old)


def _with_masks_of(other: Resolved, settings: Resolved) -> Resolved:
    return replace(settings, ephemerides=other.ephemerides, exclude=other.exclude)


def _at_the_same_time(cadences: CadenceRange, long: Span, short: Span) -> CadenceRange:
    if cadences.first > long.product.fixed_spans[-1].last:
        return cadences
    lag = long.lag_behind(short)
    ratio = long.cadence_days / short.cadence_days
    first = max(0, round(lag + ratio * (cadences.first - 0.5) + 0.5))
    return replace(cadences, first=first, last=max(first, round(lag + ratio * (cadences.last + 0.5) - 0.5)))


@dataclass(frozen=True)
class Plan:
    """A span's results as they should be. Stars that an earlier call selected stay selected."""

    group: Group
    listed: RowTable
    chosen: RowTable  # those of its rows that have been selected
    run: runs.Run
    preparations: list[channels.ChannelTask]
    keys: list[str]  # for each row, a digest of all that decides its result
    shards: list[Shard]
    changed_channels: list[int]  # whose vectors or prior differ from the earlier call's

    @classmethod
    def make(cls, group: Group, job: SpanJob, listed: RowTable) -> "Plan":
        """`listed` was read under the group's lease, which keeps the writers of its raw group away."""
        settings = job.settings
        stated = _stated_by_sources(group, settings)
        earlier = runs.load(group)
        group = group.over(listed.extent)
        selected = listed.headers["target"][job.selects(group.span, listed)]
        targets = np.union1d(selected, np.array(earlier.targets if earlier else (), int))
        is_chosen = np.isin(listed.headers["target"], targets)
        chosen = listed.where(is_chosen)
        described = recorded.described(settings.for_targets(()))
        masks = recorded.masks_by_star(settings.for_stars(chosen.rows))
        method = fingerprint(METHOD_VERSION, described, listed.shard_size, *shards.bounds(group.span), *settings.stages)
        held = job.vectors_for(group, listed, earlier)
        preparations = channels.plan(group, settings, held, listed, chosen.by_channel, method)
        shared = {task.number: task.fingerprint for task in preparations}
        columns = columns_for(settings.stages, settings)

        def key_of(row: Row) -> str:
            own = [masks[row.target]] if row.target in masks else []
            return fingerprint(method, row.key_of(columns), shared.get(row.channel), *own)

        keys = [key_of(row) if has else NOT_SELECTED for row, has in zip(listed.rows, is_chosen.tolist(), strict=True)]
        continued = earlier if earlier and earlier.method_version == METHOD_VERSION else None
        before = continued.channels if continued else {}
        changed = [number for number, now in shared.items() if before.get(number, now) != now]
        used = {task.number: task.ingested for task in preparations if task.ingested}
        variables = (continued and continued.variables) or list(
            schema.named(results_of(settings.stages), group.span.product)
        )
        plan = shards.plan(group, [key or method for key in keys], listed.shard_size)
        parts = _parts_used(group, preparations, columns)
        made_from = {path: freshness.digests_in(stated[path], own) for path, own in parts.items() if path in stated}
        run = runs.Run(settings, METHOD_VERSION, targets.tolist(), shared, used, variables, made_from)
        return cls(group, listed, chosen, run, preparations, keys, plan, changed)

    @cached_property
    def table(self) -> schema.Table:
        """A run keeps the variables that it was begun with, so that none is stored for only some of its stars."""
        return self.group.known(results_of(self.run.settings.stages), self.run.variables)

    @property
    def has_vectors(self) -> bool:
        return bool(self.run.vectors or self.run.settings.derive_cbvs)

    @property
    def attributes(self) -> dict[str, Any]:
        return {
            "settings": recorded.described(self.run.settings),
            "inputs": f"{len(self.listed.rows):,} light curves of {self.group.span.node}/{RAW}",
            "fingerprint": fingerprint([shard.fingerprint for shard in self.shards]),
            "channels": list(self.chosen.by_channel),
            MADE_FROM: self.run.made_from,
        }

    def is_done(self) -> bool:
        # The fingerprint holds all of the settings that matter to these stars.
        wanted = {name: value for name, value in self.attributes.items() if name != "settings"} | {"complete": True}
        is_published = wanted.items() <= self.group.attributes().items()
        return is_published and not shards.unfinished(self.group, self.shards)

    def adds_nothing_to(self, older: runs.Run) -> bool:
        """Whether the run as an older method made it has all these stars, with these masks and these vectors."""

        def asked_of(run: runs.Run) -> tuple[object, ...]:
            digests = [one and one.digest for one in map(run.vectors.get, self.run.channels)]
            return run.targets, recorded.masks_by_star(run.settings.for_stars(self.chosen.rows)), digests

        attributes = self.group.attributes()
        return (
            attributes.get("complete", False)
            and asked_of(older) == asked_of(self.run)
            and not freshness.is_outdated(Contents.exact(self.group.lake), str(self.group), attributes)
            and not runs.differs_from_its_stars(self.group)
        )

    def tasks(self, damaged: Collection[int] = ()) -> list[CorrectionTask]:
        """A task for each shard that is not as it should be."""
        tasks = []
        waiting = shards.unfinished(self.group, [one for one in self.shards if one.index not in damaged])
        variables = self.run.variables
        for shard, receipts in [*waiting, *((one, []) for one in self.shards if one.index in damaged)]:
            rows = self.listed.rows[shard.rows]
            present = set(self.listed.headers["channel"][shard.rows].tolist())
            needed = {number: self.run.channels[number] for number in sorted(present.intersection(self.run.channels))}
            settings = self.run.settings.for_stars(rows)
            tasks.append(CorrectionTask(shard, rows, receipts, self.keys[shard.rows], settings, needed, variables))
        return tasks


def _stated_by_sources(run: Group, settings: Resolved) -> dict[str, Attributes]:
    """The attributes of each group that the run may be made from, by path.

    They are read before those groups' contents, so that a change in between leaves the run out of date.
    """
    sources = {run.sibling(RAW)}
    if settings.uses_ensemble and run.span.product.is_on_request:
        sources.add(Group(run.lake, run.span.product.vector_span(run.span), RAW))
    if settings.fits_cbvs and not settings.derive_cbvs:
        sources.update(Group(run.lake, one, CBV) for one in run.lake.spans() if one.observation == run.span.observation)
    return {str(group): group.attributes() for group in sources}


def _parts_used(
    run: Group, preparations: list[channels.ChannelTask], columns: Collection[str]
) -> dict[str, list[object]]:
    """By the path of their group. A channel also depends on any that could displace its teacher or its lender."""
    own = run.span
    parts: dict[str, list[object]] = defaultdict(list)
    parts[f"{own.node}/{RAW}"] += [ALL_STARS, *sorted(set(columns).difference(schema.CORE_CURVES))]
    for task in preparations:
        lender = task.ingested.span_for(own) if task.ingested else own
        for span in sorted({own, lender}):
            parts[f"{span.node}/{CBV}"].append(task.number)
        for span in sorted({own, own.product.vector_span(own)}) if task.sample else ():
            parts[f"{span.node}/{RAW}"].append(task.number)
    return parts
