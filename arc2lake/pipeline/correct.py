"""`arc2lake correct`: from raw cubes to results."""

import time
import warnings
from collections import Counter
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import numpy as np
from distributed import Client

from arc2lake import mission
from arc2lake.codes import STAGES, PriorUsed, Status
from arc2lake.errors import Arc2LakeError, listing
from arc2lake.lake import catalog, results, runs, schema, shards, stars
from arc2lake.lake.catalog import Catalog
from arc2lake.lake.codec import Arrays
from arc2lake.lake.lease import Lease, writing
from arc2lake.lake.shards import Shard
from arc2lake.lake.store import RAW, Group, Lake, check_run_name
from arc2lake.pipeline import channels
from arc2lake.pipeline.blocks import NOT_SELECTED, Block, correct_block
from arc2lake.pipeline.cluster import Cluster
from arc2lake.pipeline.summary import Summary
from arc2lake.science import ensemble, scores
from arc2lake.science.correction import METHOD_VERSION
from arc2lake.settings import DEFAULT_NAME, Selection, Settings
from arc2lake.storage import Options, PathLike, concurrently


@dataclass(frozen=True)
class Job:
    """What to correct."""

    name: str
    settings: Settings
    selection: Selection
    overwrite: bool

    def __post_init__(self) -> None:
        check_run_name(self.name)


def correct(
    lake: PathLike,
    *,
    name: str = DEFAULT_NAME,
    settings: Settings | None = None,
    select: Selection | None = None,
    overwrite: bool = False,
    client: Client | None = None,
    workers: int | None = None,
    progress: bool = True,
    storage_options: Options | None = None,
) -> Summary:
    """Correct a lake's stars. Calling it again computes only what is missing or out of date.

    Args:
        lake: The lake's path or URL.
        name: The run's name, which is that of its group in each quarter.
        settings: The science. A name keeps the settings that it was first given.
        select: Which stars to correct. The others get the status `not_selected`, until a later call selects them.
        overwrite: Discard the run's results in the selected quarters first.
        client, workers, progress, storage_options: As for `ingest`.
    """
    job = Job(name, settings or Settings(), select or Selection(), overwrite)
    opened = Lake.open(lake, storage_options)
    summary = Summary(str(opened.root))
    with Cluster(client, workers, progress) as cluster:
        correct_on(cluster, job, opened, set(opened.quarters()), summary)
    return summary


def correct_on(cluster: Cluster, job: Job, lake: Lake, quarters: set[int], summary: Summary) -> None:
    started = time.time()
    present = [quarter for quarter in lake.quarters() if RAW in lake.groups(quarter)]
    groups = [
        lake.group(quarter, job.name)
        for quarter in present
        if quarter in quarters and job.selection.has_quarter(quarter)
    ]
    with ExitStack() as leases:
        # Every quarter is checked before any is touched, so that a mistake costs no time and no results.
        held = [(group, leases.enter_context(writing(group))) for group in groups]
        if not (work := [(group, lease) for group, lease in held if _check(group, job)]):
            raise Arc2LakeError(
                f"no star of {lake.root} is selected. It has light curves in quarter {listing(present, 18)}."
            )
        for group, lease in work:
            if job.overwrite:
                runs.discard(group)
            _correct_quarter(group, job, lease, cluster, summary)
    lake.consolidate()
    lake.sweep(before=started)


def _check(group: Group, job: Job) -> bool:
    """Whether the quarter has stars to correct. Raises if it cannot be done."""
    rows = catalog.load_complete(group.lake, group.quarter).rows
    chosen = [row for row in rows if job.selection.has_star(group.quarter, row.channel, row.target)]
    if not chosen:
        return False
    if (earlier := runs.load(group)) and not job.overwrite:
        runs.refuse_changes(group, earlier, job.settings, METHOD_VERSION)
    if not earlier and group.document() and "settings" not in group.attributes():
        raise Arc2LakeError(
            f"{group} of {group.lake.root} was not made by arc2lake, and is left as it is. Choose another --name."
        )
    protected = {one.target for one in job.settings.ephemerides}
    if protected and protected.isdisjoint([0, *(row.target for row in chosen)]):
        warnings.warn(f"Q{group.quarter}: none of the ephemerides is for a star that is being corrected", stacklevel=2)
    channels.check_possible(group, job.settings, rows, chosen)
    return True


def _correct_quarter(group: Group, job: Job, lease: Lease, cluster: Cluster, summary: Summary) -> None:
    listed, earlier, settings = catalog.load_complete(group.lake, group.quarter), runs.load(group), job.settings
    targets = {row.target for row in listed.rows if job.selection.has_star(group.quarter, row.channel, row.target)}
    targets.update(earlier.targets if earlier else ())
    chosen = [row for row in listed.rows if row.target in targets]
    preparations = channels.plan(group, settings, listed.rows, {row.channel for row in chosen}, lease)
    shared = {task.number: task.fingerprint for task in preparations}
    method = shards.fingerprint(METHOD_VERSION, runs.described(settings), listed.shard_size)
    keys = [
        shards.fingerprint(method, row.key, shared.get(row.channel)) if row.target in targets else NOT_SELECTED
        for row in listed.rows
    ]
    plan = shards.plan(group, keys, listed.shard_size)
    waiting = shards.unfinished(group, plan)
    attributes = {
        "settings": runs.described(settings),
        "inputs": f"{len(listed.rows):,} light curves of q{group.quarter:02d}/{RAW}",
        "fingerprint": shards.fingerprint([shard.fingerprint for shard in plan]),
        "channels": sorted({row.channel for row in chosen}),
    }

    computed, stored = 0, group.attributes()
    if waiting or not stored.get("complete") or stored["fingerprint"] != attributes["fingerprint"]:
        summary.notes = [note for note in summary.notes if not note.startswith(f"{group} is out of date")]
        if earlier and (
            changed := sorted(number for number, old in earlier.channels.items() if shared.get(number, old) != old)
        ):
            cause = "ensemble" if settings.uses_ensemble else "CBVs"
            summary.notes.append(
                f"{group}: the {cause} changed, so every star of channel {listing(changed, 84)} was corrected again."
            )
        group.update(complete=False)
        runs.save(group, runs.Run(settings, METHOD_VERSION, sorted(targets), shared))
        shards.save_plan(group, plan)
        _publish(group, listed, settings, {}, attributes | {"complete": False})
        channels.prepare_all(group, preparations, cluster)
        if settings.derive_cbvs:
            summary.notes += channels.publish_derived(group, preparations)
        blocks = [_block(shard, receipts, listed, keys, settings, shared, lease) for shard, receipts in waiting]
        sizes = [block.shard.stars for block in blocks]
        computed = sum(
            count for _, count in cluster.map(f"Q{group.quarter} correct", correct_block, blocks, sizes, "stars")
        )
        values = _gather(group, plan, listed, settings, cluster)
        lease.check()
        _publish(group, listed, settings, values, attributes | _tally(values) | {"complete": True})
        for name in set((group.lake.root / group.ledger(stars.CHANNELS)).names()) - {
            task.name for task in preparations
        }:
            (group.lake.root / group.ledger(f"{stars.CHANNELS}/{name}")).remove()
    summary.corrected += computed
    summary.reused += len(chosen) - computed
    _tell(group, summary)


def _block(
    shard: Shard,
    receipts: list[str],
    listed: Catalog,
    keys: list[str],
    settings: Settings,
    shared: dict[int, str],
    lease: Lease,
) -> Block:
    rows = listed.rows[shard.rows]
    needed = {row.channel: shared[row.channel] for row in rows if row.channel in shared}
    return Block(
        shard, rows, keys[shard.rows], settings.for_targets({row.target for row in rows}), needed, receipts, lease
    )


def _publish(group: Group, listed: Catalog, settings: Settings, values: Arrays, attributes: dict[str, Any]) -> None:
    labels = {name: np.array([getattr(row, name) for row in listed.rows]) for name in ("target", "channel", "kepmag")}
    labels["cadence"] = np.array(mission.QUARTERS[group.quarter].cadences)
    group.publish(schema.RESULT, labels | results.axes(settings.vectors) | values, attributes, listed.shard_size)


def _gather(group: Group, plan: list[Shard], listed: Catalog, settings: Settings, cluster: Cluster) -> Arrays:
    """The small results of every shard, from their receipts, and the scores that need a whole channel."""
    values = {name: array for name, array in results.blank(len(listed.rows), settings.vectors, 0).items() if array.size}
    events = []
    for shard, receipt in zip(plan, concurrently(Shard.receipt, plan, remote=not group.location.is_local), strict=True):
        if receipt is None:
            raise Arc2LakeError(f"shard {shard.index} of {group} is not finished. Run the command again.")
        for name, array in values.items():
            array[shard.rows] = receipt[name]
        events.append({name: receipt[name] for name in results.EVENTS})

    sketches, correlation = values.pop("sketch"), np.full(len(listed.rows), np.nan)
    by_target = np.argsort([row.target for row in listed.rows])
    corrected = by_target[values["status"][by_target] == Status.OK]
    channel = np.array([row.channel for row in listed.rows])[corrected]
    tasks = [
        (members, sketches[members])
        for number in np.unique(channel)
        if (members := corrected[channel == number]).size > 1
    ]
    for (members, _), scored in cluster.map(
        f"Q{group.quarter} scores", score_channel, tasks, [1] * len(tasks), "channels"
    ):
        correlation[members] = scored
    return values | results.join(events) | {"residual_correlation": correlation}


def score_channel(task: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    return scores.shared_correlation(task[1])


def _tally(values: Arrays) -> dict[str, Any]:
    """What the closing summary and `status` say, kept so that neither has to read the arrays."""
    counts = Counter(Status(code).name.lower() for code in values["status"].tolist())
    cdpp = values["cdpp"][values["status"] == Status.OK]
    medians = {
        stage: float(np.median(known))
        for stage, column in zip(STAGES, cdpp.T, strict=True)
        if (known := column[np.isfinite(column)]).size
    }
    return {
        "statuses": dict(sorted(counts.items())),
        "dropouts": int(values["n_jumps"].sum()),
        "sigma_rose": int(values["sigma_rose"].sum()),
        "prior_fallbacks": int((values["prior"] == PriorUsed.PAPER_AS_FALLBACK).sum()),
        "median_cdpp": medians,
    }


def _tell(group: Group, summary: Summary) -> None:
    tally = group.attributes()
    statuses = dict(tally["statuses"])
    statuses.pop("not_selected", None)
    line = f"{group}: {statuses.pop('ok', 0):,} corrected, dropouts removed: {tally['dropouts']:,}"
    line += f", σ up by over 10%: {tally['sigma_rose']:,}"
    if cdpp := ", ".join(
        f"{stage.upper()} {value:.0f}" for stage, value in tally["median_cdpp"].items() if stage != "jump"
    ):
        line += f"; median CDPP (ppm): {cdpp}"
    summary.notes.append(line)
    summary.failed.update(statuses)
    if tally["prior_fallbacks"]:
        summary.notes.append(
            f"{group}: {tally['prior_fallbacks']:,} stars got the paper's fit, "
            f"in channels with under {ensemble.FEWEST_STARS} sound stars."
        )
