"""`arc2lake correct`: from raw cubes to results."""

from collections import defaultdict
from collections.abc import Collection
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any

import numpy as np

from arc2lake import schema
from arc2lake.arguments import instance
from arc2lake.errors import Arc2LakeError, listing
from arc2lake.lake import contents, shards
from arc2lake.lake.codec import Arrays
from arc2lake.lake.contents import Contents
from arc2lake.lake.documents import Attributes
from arc2lake.lake.groups import RAW, Group
from arc2lake.lake.index import upkeep
from arc2lake.lake.ledger import row_table, runs
from arc2lake.lake.ledger.lease import writing
from arc2lake.lake.ledger.row_table import RowTable
from arc2lake.lake.store import Lake
from arc2lake.missions import PRODUCTS, Span, rank
from arc2lake.pipeline import outdated, unmatched
from arc2lake.pipeline.cluster import Cluster
from arc2lake.pipeline.correct import borrowing, channels, gathering, other_spans
from arc2lake.pipeline.correct.planning import Job, Plan, SpanJob
from arc2lake.pipeline.correct.shard import correct_shard
from arc2lake.pipeline.correct.summarising import Outcome, summarise
from arc2lake.pipeline.ingest.command import finish_interrupted
from arc2lake.science.correction import METHOD_VERSION
from arc2lake.settings import DEFAULT_NAME, Selection, Settings
from arc2lake.storage import Options, PathLike
from arc2lake.summary import Summary, folded

if TYPE_CHECKING:
    from distributed import Client

Tables = dict[Span, RowTable]


def correct(
    lake: PathLike,
    *,
    name: str = DEFAULT_NAME,
    settings: Settings | None = None,
    select: Selection | None = None,
    overwrite: bool = False,
    client: "Client | None" = None,
    workers: int | None = None,
    progress: bool = True,
    storage_options: Options | None = None,
) -> Summary:
    """Correct the stars that a lake already holds.

    Calling it again computes only what is missing or out of date. To try other settings, give them a new `name`.

    Args:
        lake: The path or URL of the lake.
        name: The name of the run. A lake can hold several runs, each with its own settings.
        settings: How to correct the stars. By default each mission gets its usual settings. Every later call for the
            same run must give the same settings, or it is refused.
        select: Which stars to correct. Stars that no call has yet selected have the status `not_selected`. A narrower
            selection leaves earlier results in place.
        overwrite: Whether to discard the run's earlier results in the selected quarters, sectors and campaigns.
        client: A Dask client whose cluster does the work. By default the current client is used. If there is none, a
            local cluster is started when the work is large enough to need one.
        workers: The largest number of worker processes for a local cluster. By default there is one for each core.
        progress: Whether to show progress bars on stderr.
        storage_options: Options that fsspec needs to reach a remote lake, such as `{"profile": "mine"}` for S3.

    Returns:
        A `Summary` of what was done. Print it to read it, or test its attribute `ok`.

    Example:
        >>> settings = arc2lake.Settings(detrend=False)
        >>> arc2lake.correct("demo.zarr", name="jumps_only", settings=settings).corrected
        240
    """
    job = Job(name, instance(settings, Settings, "settings"), instance(select, Selection, "select"), overwrite)
    opened = Lake.open(lake, storage_options)
    opened.refuse_if_read_only()
    summary = Summary(str(opened.root))
    with Cluster(client, workers, progress) as cluster:
        cluster.check_reachable([opened.root.url])
        cluster.start_compiling()
        correct_on(cluster, job, opened, set(opened.spans()), summary)
    return summary


def correct_on(cluster: Cluster, job: Job, lake: Lake, spans: set[Span], summary: Summary) -> None:
    left_over = lake.half_written()
    present = list(Contents.now(lake).of(RAW))
    possible = (span for span in sorted(spans, key=lambda span: span.node) if job.selection.has_quarter(span))
    wanted = [span for span in possible if Group(lake, span, RAW).exists()]
    for raw in (Group(lake, span, RAW) for span in wanted):
        if not raw.checked().manifest:
            with writing(raw) as unfinished:
                finish_interrupted(unfinished, cluster, summary)
    with ExitStack() as leases:
        # Every span is checked before any is touched, so that a mistake costs no time and no results.
        held = {span: leases.enter_context(writing(Group(lake, span, job.name))) for span in wanted}
        tables = {span: row_table.load_complete(group) for span, group in held.items()}
        work = _checked(job, lake, held, tables, present, summary)
        for product in PRODUCTS:
            if theirs := {span: own for span, own in work.items() if span.product == product}:
                _correct_product(theirs, held, tables, leases, cluster, summary)
    summary.notes += outdated.announce(lake, wanted)
    contents.finish(lake)
    lake.remove(left_over)


def _checked(
    job: Job, lake: Lake, held: dict[Span, Group], tables: Tables, present: list[Span], summary: Summary
) -> dict[Span, SpanJob]:
    """The job of each span that has stars to correct."""
    jobs = {span: job.for_span(span, present) for span in held}
    chosen = {span: own for span, own in _chosen(jobs, held, tables, summary).items() if own.rows}
    if not chosen:
        cause = f"no star of {lake.root} is selected. It has light curves in {listing(present, 18)}."
        absent = unmatched.note_absent_targets(
            job.selection, {span.catalog: () for span in present}, "none of those selected"
        )
        raise Arc2LakeError(" ".join([cause, *absent]))
    work = {span: jobs[span] for span in chosen}
    other_spans.refuse_second_meaning(Contents.now(lake), job, work, chosen, present)
    if job.settings.ephemerides or job.settings.exclude:
        masked = {span.over(own.extent): own.rows for span, own in chosen.items()}
        summary.notes += unmatched.check_masks(job.settings, masked, {span: jobs[span].settings for span in masked})
    has_ingested = summary.added + summary.replaced + summary.unchanged  # an ingest names absent targets itself
    if job.selection.single_targets and not has_ingested:
        targets = defaultdict(set)
        for span, own in chosen.items():
            targets[span.catalog].update(own.headers["target"].tolist())
        where = "none of the selected quarters, sectors and channels"
        summary.notes += unmatched.note_absent_targets(job.selection, targets, where)
    return work


def _chosen(jobs: dict[Span, SpanJob], held: dict[Span, Group], tables: Tables, summary: Summary) -> Tables:
    """Each span's stars to correct.

    A span with no vectors stops the command, unless an earlier product has work to do: its files may be strays.
    """
    chosen: Tables = {}
    lacking: dict[Span, str] = {}
    for span, group in held.items():
        try:
            chosen[span] = jobs[span].check(group, tables[span])
        except channels.NoVectors as error:
            lacking[span] = str(error)
    earliest = min((rank(span) for span, own in chosen.items() if own.rows), default=len(PRODUCTS))
    if stopping := [span for span in lacking if rank(span) <= earliest]:
        others = f"\nCBVs are also lacking for {listing(stopping[1:], 18)}." if stopping[1:] else ""
        raise channels.NoVectors(lacking[stopping[0]] + others)
    for span, cause in lacking.items():
        if span.product.is_on_request and jobs[span].selection.exptimes is None:  # no earlier command may start to fail
            summary.notes.append(f"Not corrected: {cause}")
            continue
        summary.failed["no_cbvs"] += int(jobs[span].selects(span, tables[span]).sum())
        summary.notes.append(cause)
    return chosen


def _correct_product(
    work: dict[Span, SpanJob],
    held: dict[Span, Group],
    tables: Tables,
    leases: ExitStack,
    cluster: Cluster,
    summary: Summary,
) -> None:
    """A product's spans are read together, so they must all come from one method."""
    first = held[min(work)]
    job = work[min(work)]
    now = Contents.now(first.lake)
    same_product = [Group(now.lake, span, job.name) for span in now.spans if span.product == first.span.product]
    older = _made_by_older_methods(same_product, work, now.of(job.name, (group.span for group in same_product)))
    if older and (plans := _plans_with_nothing_to_do(same_product, work, tables, older)):
        for plan in plans:
            upkeep.update(held[plan.group.span])
        summarise([Outcome.of(plan, 0) for plan in plans], summary)
        summary.notes.append(
            f"The run {job.name!r} is kept as an earlier method made it. A newer method exists "
            f"(version {METHOD_VERSION}): to use it, give another --name, or --overwrite."
        )
        return
    for group in (group for group in same_product if group.span in older and group.span not in work):
        work[group.span] = SpanJob.of_record(job.name, runs.as_asked_today(older[group.span], group.span, job.settings))
        held[group.span] = held.get(group.span) or leases.enter_context(writing(group))
        tables[group.span] = row_table.load_complete(group)
    for span in (span for span, own in work.items() if own.overwrite):
        runs.discard(held[span])  # all before any is made again, so that no reader finds old beside new
    outcomes = []
    for span, own in work.items():
        outcomes.append(_finished(Plan.make(held[span], own, tables.pop(span)), cluster))
        upkeep.update(held[span])
    summarise(outcomes, summary)
    again = f"it was computed again in full, with method {METHOD_VERSION}, so that the run does not mix two versions."
    summary.notes += folded((held[span], again) for span in work if span in older)


def _finished(plan: Plan, cluster: Cluster) -> Outcome:
    return Outcome.of(plan, 0 if plan.is_done() else carry_out(plan, cluster))


def _made_by_older_methods(
    groups: list[Group], work: dict[Span, SpanJob], begun: dict[Span, Attributes]
) -> dict[Span, runs.Run]:
    """The spans of the run that an older method made, but for those that are about to be overwritten."""
    records = {}
    for group in groups:
        if group.span in work:
            records[group.span] = None if work[group.span].overwrite else runs.load(group)
        elif begun.get(group.span, {}).get("method_version", METHOD_VERSION) < METHOD_VERSION:
            records[group.span] = runs.load(group)
    return {span: run for span, run in records.items() if run and run.method_version < METHOD_VERSION}


def _plans_with_nothing_to_do(
    groups: list[Group], work: dict[Span, SpanJob], tables: Tables, older: dict[Span, runs.Run]
) -> list[Plan]:
    """The plans of a run that is all of an older method, if they hold nothing to do."""
    if any(group.span in work or group.exists() for group in groups if group.span not in older):
        return []
    plans = [Plan.make(one, work[one.span], tables[one.span]) for one in groups if one.span in work]
    return plans if all(plan.adds_nothing_to(older[plan.group.span]) for plan in plans) else []


def carry_out(plan: Plan, cluster: Cluster, damaged: Collection[int] = ()) -> int:
    """Write the shards that are missing or `damaged`, and publish the run. Returns how many stars were computed."""
    group = plan.group
    table = plan.table  # first, since it refuses a run that this version cannot write
    if cluster.helper:
        cluster.helper.tell(plan.run.settings, has_vectors=plan.has_vectors)
    group.mark_incomplete()
    shards.discard_if_narrower(group, table)
    runs.save(group, plan.run)
    shards.save_plan(group, plan.shards)
    _publish(plan, {}, {"complete": False})
    channels.prepare_all(group, plan.preparations, cluster)
    if plan.run.settings.derive_cbvs:
        channels.publish_derived(group, plan.run.channels)
    tasks = plan.tasks(damaged)
    label = f"{group.span} correct"
    computed = sum(
        count for _, count in cluster.map(label, correct_shard, tasks, "stars", lambda task: task.shard.stars)
    )
    values, shard_digests = gathering.gather(plan)
    channels.discard_others(group, plan.preparations)
    _publish(plan, values, gathering.totals(values) | {"complete": True}, shard_digests)
    return computed


def _publish(
    plan: Plan, values: Arrays, attributes: dict[str, Any], shard_digests: dict[str, str] | None = None
) -> None:
    headers = plan.listed.headers
    labels = {name: headers[name] for name in ("target", "channel")}
    labels[plan.group.span.telescope.magnitude] = headers["mag"]
    labels["cadence"] = np.array(plan.group.span.cadences)
    labels |= schema.axes(plan.run.settings.vectors)
    origins = sorted({one.origin for one in plan.run.vectors.values()})
    attributes = plan.attributes | attributes | {"method_version": plan.run.method_version, "cbv_files": origins}
    if lenders := borrowing.by_lender(plan.run.vectors):
        attributes["borrowed_vectors"] = lenders
    plan.group.publish(plan.table, labels | values, attributes, plan.listed.shard_size, shard_digests)
