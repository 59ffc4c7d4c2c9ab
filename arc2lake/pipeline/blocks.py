"""Correct the stars of one shard."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from arc2lake import mission
from arc2lake.codes import Status
from arc2lake.lake import results, schema, stars
from arc2lake.lake.catalog import Row
from arc2lake.lake.codec import Arrays
from arc2lake.lake.lease import Lease
from arc2lake.lake.shards import Shard
from arc2lake.lake.store import RAW
from arc2lake.science.correction import Method
from arc2lake.settings import Settings

NOT_SELECTED = ""


@dataclass(frozen=True)
class Block:
    shard: Shard
    rows: list[Row]
    keys: list[str]  # a digest of all that decides each star's result
    settings: Settings
    channels: dict[int, str]
    earlier_receipts: list[str]
    lease: Lease


def correct_block(task: Block) -> int:
    """Write one shard of results, and return how many stars had to be computed."""
    shard, group = task.shard, task.shard.group
    span = mission.QUARTERS[group.quarter]
    arrays = results.blank(shard.stars, task.settings.vectors, len(span.cadences))
    arrays["status"][:] = Status.NOT_SELECTED
    reused, kept_events = _reuse(task, arrays)
    wanted = [index for index, key in enumerate(task.keys) if key != NOT_SELECTED and index not in reused]
    events = []
    if wanted:
        raw = Shard(group.lake.group(group.quarter, RAW), shard.index, shard.size, shard.stars, "")
        block = list(stars.as_stars(group.quarter, task.rows, raw.read(schema.RAW)))
        channels, method = stars.read_channels(group, task.channels), Method(task.settings)
        for index in wanted:
            correction = method.correct(block[index], channels.get(task.rows[index].channel))
            for name, values in arrays.items():
                values[index] = getattr(correction, name)
            events += results.event_rows(block[index], correction.events)
    table = results.join([*kept_events, results.event_table(events)])
    task.lease.check()
    shard.withdraw(task.earlier_receipts)
    shard.write(schema.RESULT, {**arrays, **table, "keys": np.array(task.keys, "S16")})
    return len(wanted)


def _reuse(task: Block, arrays: Arrays) -> tuple[set[int], Sequence[Arrays]]:
    """Copy in the stars that the shard's earlier contents already got right, and return them with their events."""
    shard = task.shard
    earlier = shard.receipt(task.earlier_receipts[0]) if len(task.earlier_receipts) == 1 else None
    if earlier is None:
        return set(), []
    same = [
        index
        for index, (old, new) in enumerate(zip(earlier["keys"], task.keys, strict=False))
        if new and old.decode() == new
    ]
    if not same:
        return set(), []
    earlier |= Shard(shard.group, shard.index, shard.size, same[-1] + 1, "").read(schema.RESULT)
    for name, values in arrays.items():
        values[same] = earlier[name][same]
    theirs = np.isin(earlier["event_target"], [task.rows[index].target for index in same])
    return set(same), [{name: earlier[name][theirs] for name in results.EVENTS}]
