"""Correct the stars of one shard."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from arc2lake import schema
from arc2lake.bridge import results, stars
from arc2lake.codes import Status
from arc2lake.errors import DamageError
from arc2lake.lake.codec import Arrays
from arc2lake.lake.groups import RAW
from arc2lake.lake.ledger.row_table import ShardTask
from arc2lake.science.correction import Method
from arc2lake.science.stage import columns_for, results_of
from arc2lake.settings import Resolved

NOT_SELECTED = ""


@dataclass(frozen=True)
class CorrectionTask(ShardTask):
    keys: list[str]  # a digest of all that decides each star's result
    settings: Resolved
    channels: dict[int, str]
    variables: list[str]

    @cached_property
    def table(self) -> schema.Table:
        return self.shard.group.known(results_of(self.settings.stages), self.variables)


def correct_shard(task: CorrectionTask) -> int:
    """Write one shard of results, and return how many stars had to be computed."""
    shard = task.shard
    group = task.shard.group
    task = replace(task, rows=list(task.rows))  # they are not taken in order
    arrays = schema.blank(task.table, shard.stars, task.settings.vectors, len(group.span.cadences))
    arrays["status"][:] = Status.NOT_SELECTED
    reused, kept_events = _reuse(task, arrays)
    wanted = [index for index, key in enumerate(task.keys) if key != NOT_SELECTED and index not in reused]
    events = []
    if wanted:
        columns = columns_for(task.settings.stages, task.settings)
        in_shard = stars.read_shard(replace(shard, group=group.sibling(RAW)), task.rows, columns)
        by_number = stars.read_channels(group, task.channels)
        wanted.sort(key=lambda index: task.rows[index].channel)  # a block's stars then share their vectors and gaps
        chosen = [in_shard[index] for index in wanted]
        channels = [by_number.get(task.rows[index].channel) for index in wanted]
        for block, corrections in Method(task.settings).correct_all(chosen, channels):
            for name, values in arrays.items():
                values[wanted[block]] = corrections[name]
            for star, found in zip(chosen[block], corrections["events"], strict=True):
                events += results.event_rows(star, found)
    arrays |= results.join([*kept_events, results.event_table(task.table, events)])
    shard.write(task.table, {**arrays, "keys": np.array(task.keys, "S16")}, task.earlier_receipts)
    return len(wanted)


def _reuse(task: CorrectionTask, arrays: Arrays) -> tuple[set[int], Sequence[Arrays]]:
    """Copy in the stars that the shard's earlier contents already got right, and return them with their events."""
    shard = task.shard
    if len(task.earlier_receipts) != 1:
        return set(), []
    try:
        return _copy_from(shard.receipt(task.earlier_receipts[0]), task, arrays)
    except DamageError:  # or this task ran before, and got part of the way
        return set(), []


def _copy_from(earlier: Arrays, task: CorrectionTask, arrays: Arrays) -> tuple[set[int], Sequence[Arrays]]:
    shard = task.shard
    pairs = zip(earlier["keys"], task.keys, strict=False)
    same = [index for index, (old, new) in enumerate(pairs) if new and old.decode() == new]
    if not same:
        return set(), []
    earlier |= replace(shard, stars=same[-1] + 1).read(task.table, shard.digests(earlier))
    for name, values in arrays.items():
        values[same] = earlier[name][same]
    theirs = np.isin(earlier["event_target"], [task.rows[index].target for index in same])
    return set(same), [{name: earlier[name][theirs] for name in schema.events(task.table)}]
