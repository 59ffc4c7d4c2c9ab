"""What a run has to do in one quarter, and whether it can."""

import warnings
from dataclasses import dataclass
from typing import Any

from arc2lake.errors import Arc2LakeError
from arc2lake.lake import catalog, runs, shards
from arc2lake.lake.catalog import Catalog, Row
from arc2lake.lake.lease import Lease
from arc2lake.lake.shards import Shard
from arc2lake.lake.store import RAW, Group, check_run_name
from arc2lake.pipeline import channels
from arc2lake.pipeline.blocks import NOT_SELECTED, Block
from arc2lake.science.correction import METHOD_VERSION
from arc2lake.settings import Selection, Settings


@dataclass(frozen=True)
class Job:
    """What to correct."""

    name: str
    settings: Settings
    selection: Selection
    overwrite: bool

    def __post_init__(self) -> None:
        check_run_name(self.name)

    def selected(self, quarter: int, rows: list[Row]) -> list[Row]:
        return [row for row in rows if self.selection.has_star(quarter, row.channel, row.target)]

    def check(self, group: Group) -> bool:
        """Whether the quarter has stars to correct. Raises if it cannot be done."""
        rows = catalog.load_complete(group.lake, group.quarter).rows
        if not (chosen := self.selected(group.quarter, rows)):
            return False
        if not self.overwrite and (earlier := runs.load(group)):
            runs.refuse_changes(group, earlier, self.settings)
            if earlier.method_version > METHOD_VERSION:
                raise Arc2LakeError(f"{group.location} was made by a newer method than this one. Upgrade arc2lake.")
        if group.document() and "settings" not in group.attributes() and not runs.load(group):
            raise Arc2LakeError(f"{group.location} was not made by arc2lake, and is left as it is. Use another --name.")
        protected = {one.target for one in self.settings.ephemerides}
        if protected and protected.isdisjoint([0, *(row.target for row in chosen)]):
            warnings.warn(f"Q{group.quarter}: no ephemeris is for a star that is being corrected", stacklevel=2)
        channels.check_possible(group, self.settings, rows, chosen)
        return True


@dataclass(frozen=True)
class Plan:
    """A quarter's results as they should be. Stars that an earlier call selected stay selected."""

    group: Group
    lease: Lease
    listed: Catalog
    run: runs.Run
    preparations: list[channels.Preparation]
    keys: list[str]  # for each row, a digest of all that decides its result
    shards: list[Shard]
    changed_channels: list[int]  # whose vectors or prior differ from the earlier call's

    @classmethod
    def make(cls, group: Group, job: Job, lease: Lease, method_version: int = METHOD_VERSION) -> "Plan":
        listed, earlier = catalog.load_complete(group.lake, group.quarter), runs.load(group)
        targets = {row.target for row in job.selected(group.quarter, listed.rows)}
        targets.update(earlier.targets if earlier else ())
        chosen = [row for row in listed.rows if row.target in targets]
        preparations = channels.plan(group, job.settings, listed, {row.channel for row in chosen}, lease)
        shared = {task.number: task.fingerprint for task in preparations}
        method = shards.fingerprint(method_version, runs.described(job.settings), listed.shard_size)
        keys = [
            shards.fingerprint(method, row.key, shared.get(row.channel)) if row.target in targets else NOT_SELECTED
            for row in listed.rows
        ]
        before = earlier.channels if earlier else {}
        changed = [number for number, now in shared.items() if before.get(number, now) != now]
        run = runs.Run(job.settings, method_version, sorted(targets), shared)
        return cls(group, lease, listed, run, preparations, keys, shards.plan(group, keys, listed.shard_size), changed)

    @property
    def chosen(self) -> list[Row]:
        return [row for row, key in zip(self.listed.rows, self.keys, strict=True) if key != NOT_SELECTED]

    @property
    def attributes(self) -> dict[str, Any]:
        return {
            "settings": runs.described(self.run.settings),
            "inputs": f"{len(self.listed.rows):,} light curves of q{self.group.quarter:02d}/{RAW}",
            "fingerprint": shards.fingerprint([shard.fingerprint for shard in self.shards]),
            "channels": sorted({row.channel for row in self.chosen}),
        }

    def is_done(self) -> bool:
        is_published = (self.attributes | {"complete": True}).items() <= self.group.attributes().items()
        return is_published and not shards.unfinished(self.group, self.shards)

    def blocks(self) -> list[Block]:
        """A task for each shard that is not as it should be."""
        tasks = []
        for shard, receipts in shards.unfinished(self.group, self.shards):
            rows = self.listed.rows[shard.rows]
            needed = {row.channel: self.run.channels[row.channel] for row in rows if row.channel in self.run.channels}
            settings = self.run.settings.for_targets({row.target for row in rows})
            tasks.append(Block(shard, rows, self.keys[shard.rows], settings, needed, receipts, self.lease))
        return tasks
