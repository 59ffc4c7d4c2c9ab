"""A full-size quarter on two workers: python -m tests.benchmarks.quarter [STARS ...]

The 81 GB of input is streamed from a file system that makes each file when it is read. The lake goes
in the temporary folder, which needs 25 GB.
"""

import multiprocessing
import resource
import sys
import tempfile
from pathlib import Path

import dask
import fsspec
from astropy.io import fits

import arc2lake
from arc2lake.missions import KEPLER, kepler
from arc2lake.pipeline.local_cluster import LOCAL_CONFIG
from tests.benchmarks.inputs import copy_of, originals
from tests.benchmarks.scaling import cluster
from tests.benchmarks.stages import seconds


def register(files):
    class Generated(fsspec.AbstractFileSystem):
        """generated://COUNT is a folder of COUNT light curves."""

        protocol = "generated"

        def info(self, path, **_):
            return {"type": "directory"}

        def find(self, path, **_):
            return {f"{path}/{number:06d}_llc.fits": {"size": len(files[0])} for number in range(int(path))}

        def cat_file(self, path, **_):
            number = int(path.split("/")[1][:6])
            return copy_of(files, number, 1 + number // 32 % 84)  # KIC numbers sweep across channels, as on the sky

    fsspec.register_implementation("generated", Generated)


def for_every_channel(cbv, path):
    with fits.open(cbv) as units:
        tables = [units[1].copy() for _ in KEPLER.channels]
        for channel, table in enumerate(tables, start=1):
            table.header.update(
                zip(("CHANNEL", "MODULE", "OUTPUT"), (channel, *kepler.modout_of(channel)), strict=True)
            )
        fits.HDUList([units[0], *tables]).writeto(path)
    return path


def peak_mb():
    """Unlike ru_maxrss, this does not start from the peak of the parent process."""
    status = Path("/proc/self/status")
    if not status.exists():
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 10**6
    return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 // 10**6


def measure(stars, files, cbv):
    with tempfile.TemporaryDirectory() as temporary, dask.config.set(LOCAL_CONFIG), cluster(2) as client:
        scratch, options = Path(temporary), {"cbv": cbv, "client": client, "progress": False}
        register(files)
        client.run(register, files)
        lake, source = scratch / "lake", f"generated://{stars}"
        took = seconds(lambda: arc2lake.run(source, lake, **options))
        sizes = [path.stat().st_size for path in lake.rglob("*") if path.is_file()]
        print(f"{stars:,} stars: {took:.0f} s, {len(sizes):,} objects, {sum(sizes) / 1e9:.2f} GB")
        print(f"  peak memory: worker {max(client.run(peak_mb).values())} MB, client with scheduler {peak_mb()} MB")
        print(f"  the same command again: {seconds(lambda: arc2lake.run(source, lake, **options)):.0f} s")
        lookup = min(seconds(lambda: arc2lake.open_star(lake, 20_000_500).load()) for _ in range(2))
        print(f"  one star, stitched: {lookup:.2f} s")
        ensemble = {
            "name": "ensemble",
            "settings": arc2lake.Settings(prior="ensemble"),
            "client": client,
            "progress": False,
        }
        print(f"  correcting again with --prior ensemble: {seconds(lambda: arc2lake.correct(lake, **ensemble)):.0f} s")
        print(f"  peak memory by then: worker {max(client.run(peak_mb).values())} MB, client {peak_mb()} MB")
        page = scratch / "report.html"
        print(
            f"  report: {seconds(lambda: arc2lake.report(lake, page)):.0f} s, {page.stat().st_size / 1e6:.1f} MB",
            flush=True,
        )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        files, cbv = originals("field", Path(folder))
        cbv = for_every_channel(cbv, Path(folder) / "all_lcbv.fits")
        for size in map(int, sys.argv[1:] or (16_000, 160_000)):  # each in a new process, whose peak is its own
            process = multiprocessing.get_context("spawn").Process(target=measure, args=(size, files, cbv))
            process.start()
            process.join()
