"""`arc2lake run` and `arc2lake demo`: ingest, then correct, on one cluster."""

import math
import tempfile
from dataclasses import replace
from typing import TYPE_CHECKING

from arc2lake.arguments import instance
from arc2lake.errors import Arc2LakeError, redact
from arc2lake.lake.groups import RAW, Group
from arc2lake.lake.ledger import row_table
from arc2lake.lake.store import Lake
from arc2lake.missions import product_called
from arc2lake.pipeline import unmatched
from arc2lake.pipeline.cluster import Cluster
from arc2lake.pipeline.correct.command import correct_on
from arc2lake.pipeline.correct.planning import Job
from arc2lake.pipeline.ingest.command import Paths, Request, ingest_on
from arc2lake.settings import DEFAULT_NAME, Selection, Settings
from arc2lake.storage import Options, PathLike
from arc2lake.summary import Summary

if TYPE_CHECKING:
    from distributed import Client


def run(
    sources: Paths,
    lake: PathLike,
    *,
    cbv: Paths | None = None,
    name: str = DEFAULT_NAME,
    settings: Settings | None = None,
    select: Selection | None = None,
    overwrite: bool = False,
    client: "Client | None" = None,
    workers: int | None = None,
    progress: bool = True,
    storage_options: Options | None = None,
    source_options: Options | None = None,
    shard_size: int | None = None,
    relist: bool = False,
) -> Summary:
    """Ingest `sources`, and correct what they hold. The arguments are those of `ingest` and `correct`."""
    job = Job(name, instance(settings, Settings, "settings"), instance(select, Selection, "select"), overwrite)
    fetch_cbvs = job.settings.fits_cbvs and not job.settings.derive_cbvs
    request = Request(
        sources, cbv, job.selection, source_options or {}, shard_size, relist, fetch_cbvs, is_for_one_run=True
    )
    with Cluster(client, workers, progress) as cluster:
        cluster.start_compiling()
        ingested = ingest_on(cluster, request, lake, storage_options)
        summary = ingested.summary
        try:
            if fetch_cbvs:
                unmatched.refuse_unused_cbvs(ingested.named, ingested.spans)
            job = replace(job, given=ingested.vectors, only_to_lend=set(ingested.named.values()) - ingested.spans)
            correct_on(cluster, job, ingested.lake, ingested.spans, summary)
        except Arc2LakeError as error:
            if summary.rejected:  # one of them may be the cause
                error.args = (redact(f"{error}\n{summary}"),)
            raise
    return summary


def demo(
    lake: PathLike = "demo.zarr",
    *,
    mission: str = "Kepler",
    client: "Client | None" = None,
    workers: int | None = None,
    progress: bool = True,
) -> Summary:
    """Simulate a small quarter, sector or campaign as MAST files, and run the real pipeline on it, offline."""
    from arc2lake.simulator.files import DEMOS, FIRST_TARGETS, simulate

    sky = DEMOS[product_called(mission)]
    opened = Lake.open(lake, create=True)
    for span in opened.spans():
        listed = row_table.load(Group(opened, span, RAW))
        if listed and any(row.target < FIRST_TARGETS.get(span.catalog, math.inf) for row in listed.rows):
            raise Arc2LakeError(
                f"{opened.root} holds real stars, and simulated ones should not join them. Name another lake."
            )
    with tempfile.TemporaryDirectory(prefix="arc2lake-simulated-") as folder:
        simulate(folder, **sky)
        summary = run(folder, lake, client=client, workers=workers, progress=progress)
    summary.notes.append("These data are simulated: none of the stars is real.")
    return summary
