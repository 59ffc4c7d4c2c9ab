"""`arc2lake correct`: from raw cubes to results."""

import time
from contextlib import ExitStack
from typing import Any

import numpy as np
from distributed import Client

from arc2lake import mission
from arc2lake.errors import Arc2LakeError, listing
from arc2lake.lake import results, runs, schema, shards
from arc2lake.lake.codec import Arrays
from arc2lake.lake.lease import Lease, writing
from arc2lake.lake.store import RAW, Group, Lake
from arc2lake.pipeline import channels, gathering
from arc2lake.pipeline.blocks import correct_block
from arc2lake.pipeline.cluster import Cluster
from arc2lake.pipeline.planning import Job, Plan
from arc2lake.pipeline.summary import Summary
from arc2lake.science import ensemble
from arc2lake.science.correction import METHOD_VERSION
from arc2lake.settings import DEFAULT_NAME, Selection, Settings
from arc2lake.storage import Options, PathLike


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
        if not (work := [(group, lease) for group, lease in held if job.check(group)]):
            raise Arc2LakeError(
                f"no star of {lake.root} is selected. It has light curves in quarter {listing(present, 18)}."
            )
        older = _made_by_older_methods(lake, job, [group for group, _ in work])
        if older and _can_stand(work, job, older):
            for group, lease in work:
                summary.reused += len(Plan.make(group, job, lease, older[group.quarter].method_version).chosen)
                _tell(group, summary)
            summary.notes.append(
                f"The run {job.name!r} is kept as an earlier method made it. A newer method exists "
                f"(version {METHOD_VERSION}): to use it, give another --name, or --overwrite."
            )
            return
        jobs = [(group, job, lease) for group, lease in work]
        for quarter in sorted(older.keys() - {group.quarter for group, _ in work}):
            group, record = lake.group(quarter, job.name), older[quarter]
            own = Job(job.name, record.settings, Selection(targets=record.targets), overwrite=False)
            lease = next((lease for one, lease in held if one == group), None) or leases.enter_context(writing(group))
            jobs.append((group, own, lease))
        for group, own, lease in jobs:
            if own.overwrite:
                runs.discard(group)
            elif group.quarter in older:
                runs.forget_work(group)
                summary.notes.append(
                    f"{group} was computed again whole, with method {METHOD_VERSION}: the run had work to do, "
                    "and must not mix two methods."
                )
            plan = Plan.make(group, own, lease)
            computed = 0 if plan.is_done() else _carry_out(plan, cluster, summary)
            summary.corrected += computed
            summary.reused += len(plan.chosen) - computed
            _tell(group, summary)
    lake.consolidate()
    lake.sweep(before=started)


def _made_by_older_methods(lake: Lake, job: Job, asked: list[Group]) -> dict[int, runs.Run]:
    """The quarters of the run that an older method made, but for those that are about to be overwritten."""
    records = {}
    for group in (lake.group(quarter, job.name) for quarter in lake.quarters()):
        if group in asked:
            records[group.quarter] = None if job.overwrite else runs.load(group)
        elif "settings" in (attributes := group.attributes()) and runs.method_of(attributes) < METHOD_VERSION:
            records[group.quarter] = runs.load(group)
    return {quarter: run for quarter, run in records.items() if run and run.method_version < METHOD_VERSION}


def _can_stand(work: list[tuple[Group, Lease]], job: Job, older: dict[int, runs.Run]) -> bool:
    """Whether a run of an older method is all of that method, and has nothing to do."""
    lake = work[0][0].lake
    if job.overwrite or any(job.name in runs.names(lake, quarter) for quarter in lake.quarters() - older.keys()):
        return False
    return all(
        group.quarter in older and Plan.make(group, job, lease, older[group.quarter].method_version).is_done()
        for group, lease in work
    )


def _carry_out(plan: Plan, cluster: Cluster, summary: Summary) -> int:
    """Returns how many stars were computed."""
    group, settings = plan.group, plan.run.settings
    group.update(complete=False)
    runs.save(group, plan.run)
    shards.save_plan(group, plan.shards)
    _publish(plan, {}, {"complete": False})

    channels.prepare_all(group, plan.preparations, cluster)
    if settings.derive_cbvs:
        summary.notes += channels.publish_derived(group, plan.preparations)
    blocks = plan.blocks()
    sizes, label = [block.shard.stars for block in blocks], f"Q{group.quarter} correct"
    computed = sum(count for _, count in cluster.map(label, correct_block, blocks, sizes, "stars", compiles=True))

    values = gathering.gather(plan, cluster)
    plan.lease.check()
    _publish(plan, values, gathering.tally(values) | {"complete": True})
    channels.discard_others(group, plan.preparations)

    summary.notes = [note for note in summary.notes if note != runs.out_of_date(group)]
    if plan.changed_channels:
        cause, numbers = "ensemble" if settings.uses_ensemble else "CBVs", listing(plan.changed_channels, 84)
        summary.notes.append(f"{group}: the {cause} changed, so every star of channel {numbers} was corrected again.")
    return computed


def _publish(plan: Plan, values: Arrays, attributes: dict[str, Any]) -> None:
    rows = plan.listed.rows
    labels = {name: np.array([getattr(row, name) for row in rows]) for name in ("target", "channel", "kepmag")}
    labels["cadence"] = np.array(mission.QUARTERS[plan.group.quarter].cadences)
    labels |= results.axes(plan.run.settings.vectors)
    attributes = plan.attributes | attributes | {"method_version": plan.run.method_version}
    plan.group.publish(schema.RESULT, labels | values, attributes, plan.listed.shard_size)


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
