"""What each stage costs a star, beside the I/O floor and lightkurve: python -m tests.benchmarks.stages [KIND ...]"""

import contextlib
import os
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from collections import Counter
from pathlib import Path
from unittest import mock

import numpy as np
from astropy.io import fits
from distributed import Client

import arc2lake
from arc2lake import schema
from arc2lake.archive import contents
from arc2lake.lake import codec
from arc2lake.lake.shards import Shard
from arc2lake.missions.products.kepler_long import KEPLER_LONG
from arc2lake.pipeline import cluster, local_cluster
from arc2lake.pipeline.correct import channels
from arc2lake.pipeline.ingest import raw, staging
from arc2lake.science import measuring, precompile
from arc2lake.science.cotrend import detrend, ensemble
from arc2lake.science.jumps import gp, noise, search
from arc2lake.science.stages import jitter, jumps, roll
from tests.benchmarks.inputs import originals

STARS = {"field": 2048, "variable": 2048, "TESS": 1024, "K2": 512}
REPEATS = 3
STAGES = {
    "read": [(staging, "stage")],
    "ingest write": [(raw, "write_shard")],
    "cube read": [(Shard, "read")],
    "channel": [(channels, "prepare")],
    "noise model": [(noise, "whiten")],
    "scan": [(search, "scan"), (gp, "outliers")],
    "classification": [(jumps, "find_events")],
    "fit": [(detrend, "fit_alone"), (ensemble, "fit")],
    "choice of K": [(detrend, "metrics_by_k")],
    "pointing": [],  # see `timing`
    "metrics": [(measuring, "measure")],
    "result write": [(Shard, "write")],
}


@contextlib.contextmanager
def timing(spent):
    """Run the pipeline's tasks in this process, and charge each stage its own time."""
    active = ["the rest"]

    def timed(stage, function):
        def call(*args, **kwargs):
            active.append(active[-1] if active[-1] in ("ingest write", "channel") else stage)
            began = time.perf_counter()
            result = function(*args, **kwargs)
            elapsed = time.perf_counter() - began
            spent[active.pop()] += elapsed
            spent[active[-1]] -= elapsed
            return result

        return call

    with contextlib.ExitStack() as stack:
        stack.enter_context(
            mock.patch.object(
                cluster.Cluster, "map", lambda _, __, do, tasks, *___, **____: ((one, do(one)) for one in tasks)
            )
        )
        for stage, places in STAGES.items():
            for owner, name in places:
                stack.enter_context(mock.patch.object(owner, name, timed(stage, getattr(owner, name))))
        for module in (roll, jitter):  # a stage does its work as its removals are taken
            whole = timed("pointing", lambda *args, remove=module.STAGE.remove: list(remove(*args)))
            stack.enter_context(mock.patch.object(module, "STAGE", module.STAGE._replace(remove=whole)))
        yield


def seconds(action):
    began = time.perf_counter()
    action()
    return time.perf_counter() - began


def run(folder, cbv, lake, **options):
    shutil.rmtree(lake, ignore_errors=True)
    return seconds(lambda: arc2lake.run(folder, lake, cbv=cbv, progress=False, **options))


def by_stage(folder, cbv, lake):
    with timing(spent := Counter()):
        total = run(folder, cbv, lake)
    spent["the rest"] += total
    return spent


def floor(folder, out):
    """Read the same files, and compress and write the same cubes."""
    paths = sorted(folder.iterdir())
    out = out.with_suffix(".floor")
    out.mkdir(exist_ok=True)
    first = contents.read(paths[0].read_bytes())
    cubes = [*first.arrays.dtype.names, "sap_flux", "pdcsap_flux", "sap_flux_err"]
    cubes += ["pos_corr1"] if "pos_corr1" in cubes else []  # which stands for the pointing's model
    size = schema.shard_stars(first.span)
    for start in range(0, len(paths), size):
        block = np.array([contents.read(path.read_bytes()).arrays for path in paths[start : start + size]])
        for number, name in enumerate(cubes):
            (out / f"{start}-{number}").write_bytes(codec.encode_shard(schema.RAW[name], block[name], size))


def with_sff(paths):
    """The nearest job for K2: read, remove the roll by self flat fielding, and estimate CDPP."""
    import lightkurve

    def correct(path):
        curve = lightkurve.KeplerLightCurve.read(str(path), format="kepler", flux_column="sap_flux")
        curve = curve.remove_nans().remove_nans("pos_corr1")
        positions = {"centroid_col": curve["pos_corr1"], "centroid_row": curve["pos_corr2"]}
        lightkurve.SFFCorrector(curve).correct(**positions).estimate_cdpp()

    return seconds(lambda: list(map(correct, paths)))


def with_lightkurve(paths, given):
    """The nearest job: read, fit as many CBVs as we do under one Gaussian prior, and estimate CDPP."""
    import lightkurve
    from lightkurve.correctors import cbvcorrector

    with fits.open(given.cbv) as units:
        if given.product is KEPLER_LONG:
            place = {name.lower(): fits.getval(paths[0], name) for name in ("MODULE", "OUTPUT")}
            vectors = cbvcorrector.KeplerCotrendingBasisVectors.from_hdu(units, **place)
        else:
            vectors = cbvcorrector.TessCotrendingBasisVectors.from_hdu(units, cbv_type="SingleScale")
    numbers = np.arange(1, given.product.defaults.max_cbvs + 1)

    def correct(path):
        corrector = cbvcorrector.CBVCorrector(lightkurve.read(path, flux_column="sap_flux"), do_not_load_cbvs=True)
        corrector.cbvs = [vectors.align(corrector.lc)]
        corrector.correct_gaussian_prior(cbv_type=["SingleScale"], cbv_indices=[numbers], alpha=1e-4).estimate_cdpp()

    return seconds(lambda: list(map(correct, paths)))


def measure(kind, scratch, client):
    """Milliseconds a star. Rounds are interleaved, and the best of each is kept: other load only ever adds time."""
    given = originals(kind, scratch)
    lake = scratch / "lake"
    stars = STARS[kind]
    folder = given.write(stars, scratch / kind)
    sample = sorted(folder.iterdir())[:8]
    os.sync()
    rounds = [
        (
            by_stage(folder, given.cbv, lake),
            run(folder, given.cbv, lake, client=client),
            seconds(lambda: floor(folder, lake)),
            (with_lightkurve(sample, given) if given.cbv else with_sff(sample)) * stars / len(sample),
        )
        for _ in range(REPEATS)
    ]
    stages, *others = zip(*rounds, strict=True)
    best = min(stages, key=Counter.total)
    costs = {stage: best[stage] for stage in (*STAGES, "the rest")} | {"all": best.total()}
    costs |= dict(zip(("on Dask", "I/O floor", "lightkurve"), map(min, others), strict=True))
    return {name: 1e3 * cost / stars for name, cost in costs.items()}


def main(scratch):
    warnings.simplefilter("ignore")
    precompile.all_kernels()  # or the first stage to run would pay for loading them
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "set_as_default": False}
    with Client(n_workers=1, threads_per_worker=1, **options) as client:
        columns = {kind: measure(kind, scratch, client) for kind in sys.argv[1:] or STARS}
    for costs in columns.values():
        costs["over the floor"] = costs["on Dask"] / costs["I/O floor"]
        costs["lightkurve over us"] = costs["lightkurve"] / costs["on Dask"]
    print(f"{'ms a star':<20}", *(f"{kind:>9}" for kind in columns))
    for name in costs:
        print(f"{name:<20}", *(f"{column[name]:9.2f}" for column in columns.values()))


if __name__ == "__main__":
    environment = {name: str(value) for name, value in local_cluster.WORKER_ENVIRONMENT.items()} | {
        "OMP_NUM_THREADS": "1"
    }
    if not environment.items() <= os.environ.items():  # measure in a process that is set up as a worker is
        sys.exit(
            subprocess.run(
                [sys.executable, "-m", __spec__.name, *sys.argv[1:]], env=os.environ | environment
            ).returncode
        )
    with tempfile.TemporaryDirectory() as temporary, local_cluster.dask.config.set(local_cluster.LOCAL_CONFIG):
        main(Path(temporary))
