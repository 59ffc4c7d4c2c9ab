"""`arc2lake run` and `arc2lake demo`: ingest, then correct, on one cluster."""

import math
import tempfile
from dataclasses import replace
from typing import TYPE_CHECKING

from arc2lake.arguments import aperture_of, instance
from arc2lake.errors import Arc2LakeError, redact
from arc2lake.lake.groups import RAW, Group
from arc2lake.lake.ledger import row_table
from arc2lake.lake.store import Lake
from arc2lake.missions import product_called
from arc2lake.pipeline import unmatched
from arc2lake.pipeline.cluster import Cluster
from arc2lake.pipeline.correct.command import correct_on
from arc2lake.pipeline.correct.planning import Job
from arc2lake.pipeline.ingest.command import Paths, Request, ingest_on, selection_of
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
    pixels: bool = False,
    aperture: str = "best",
) -> Summary:
    """Read light curves into a lake, and correct them.

    This is `ingest` followed by `correct`. If it is interrupted, call it again and it goes on where it stopped. In a
    script, put the call under `if __name__ == "__main__":`, because each worker of a local cluster imports the script
    again.

    Args:
        sources: The light curves, target pixel files or TESScut cutouts to read. Give a file, folder, glob, tarball,
            zip, list of files, download script or URL, or a list of these. The word "mast" stands for the public
            archive, and needs `select` to name quarters, sectors or campaigns.
        lake: The path or URL of the lake, which is created if it does not exist.
        cbv: Files of co-trending basis vectors (CBVs), or folders of them. CBV files among the sources are used too.
        name: The name of the run. A lake can hold several runs, each with its own settings.
        settings: How to correct the stars. By default each mission gets its usual settings. Every later call for the
            same run must give the same settings, or it is refused.
        select: Which stars to read and correct. By default it is all of those in the sources.
        overwrite: Whether to discard the run's earlier results in the selected quarters, sectors and campaigns.
        client: A Dask client whose cluster does the work. By default the current client is used. If there is none, a
            local cluster is started when the work is large enough to need one.
        workers: The largest number of worker processes for a local cluster. By default there is one for each core.
        progress: Whether to show progress bars on stderr.
        storage_options: Options that fsspec needs to reach a remote lake, such as `{"profile": "mine"}` for S3.
        source_options: Options that fsspec needs to reach remote sources, such as `{"anon": True}` for a public bucket.
        shard_size: The number of stars that are stored together, and that one task works on, in a new quarter, sector
            or campaign. The default is 256, and fewer at short cadence lengths.
        relist: Whether to list the public archive again, in place of using the listing that the lake has kept.
        pixels: Whether to use only pixel files, so that "mast" fetches them in place of light curves.
        aperture: Which pixels of a pixel file are summed. "best" chooses those that leave the least noise, and
            "mission" takes those of the mission's SAP flux. Files that the lake holds with the other are read again.

    Returns:
        A `Summary` of what was done. Print it to read it, or test its attribute `ok`.

    Example:
        >>> truth = arc2lake.simulate("quarter9", stars=12)
        >>> summary = arc2lake.run("quarter9", "lake.zarr", settings=arc2lake.Settings(prior="ensemble"))
        >>> summary.ok, summary.corrected
        (True, 12)
    """
    job = Job(name, instance(settings, Settings, "settings"), selection_of(select, pixels), overwrite)
    fetch_cbvs = job.settings.fits_cbvs and not job.settings.derive_cbvs
    request = Request(
        sources,
        cbv,
        job.selection,
        source_options or {},
        shard_size,
        relist,
        aperture_of(aperture),
        fetch_cbvs,
        is_for_one_run=True,
    )
    with Cluster(client, workers, progress) as cluster:
        cluster.start_compiling()
        ingested = ingest_on(cluster, request, lake, storage_options)
        summary = ingested.summary
        try:
            if fetch_cbvs:
                unmatched.refuse_unused_cbvs(ingested.named, ingested.spans)
                summary.notes += unmatched.note_unused_cbvs(ingested.named, ingested.vectors, ingested.channels)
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
    """Simulate a small quarter, sector or campaign, and correct it.

    The stars are written as FITS files in the mission's format, and go through the same pipeline as real ones. No
    network is needed.

    Args:
        lake: Where to write the lake. A lake that holds real stars is refused.
        mission: "Kepler" simulates 240 stars of quarter 9, "TESS" 96 stars of sector 1, and "K2" 96 stars of campaign
            5.
        client: A Dask client whose cluster does the work. By default the current client is used. If there is none, a
            local cluster is started when the work is large enough to need one.
        workers: The largest number of worker processes for a local cluster. By default there is one for each core.
        progress: Whether to show progress bars on stderr.

    Returns:
        A `Summary` of what was done. Print it to read it, or test its attribute `ok`.

    Example:
        >>> arc2lake.demo("tess.zarr", mission="TESS").ok
        True
    """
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
