"""What each stage costs a star, beside the I/O floor and lightkurve: python -m tests.benchmarks.stages"""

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
from arc2lake.archive import products
from arc2lake.lake import codec, schema
from arc2lake.lake.shards import Shard
from arc2lake.pipeline import cluster, local_cluster
from arc2lake.pipeline.ingest import raw, staging
from arc2lake.science import correction, jumps, metrics
from arc2lake.science.cotrend import detrend
from arc2lake.science.jumps import gp, noise, search
from tests.benchmarks.inputs import originals, write_copies

STARS, REPEATS = 2048, 4
STAGES = {
    "read": [(staging, "stage")],
    "ingest write": [(raw, "write_shard")],
    "cube read": [(Shard, "read")],
    "noise model": [(noise, "whiten")],
    "scan": [(search, "scan"), (gp, "outliers")],
    "classification": [(jumps, "find_events")],
    "VB": [(detrend, "fit_alone")],
    "choice of K": [(detrend, "residuals"), (metrics, "level_range_scatter")],
    "metrics": [(correction.Method, "_measure")],
    "result write": [(Shard, "write")],
}


@contextlib.contextmanager
def timing(spent):
    """Run the pipeline's tasks in this process, and charge each stage its own time."""
    active = ["the rest"]

    def timed(stage, function):
        def call(*args, **kwargs):
            active.append(active[-1] if active[-1] == "ingest write" else stage)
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
        yield


def seconds(action):
    began = time.perf_counter()
    action()
    return time.perf_counter() - began


def run(folder, cbv, lake, **options):
    shutil.rmtree(lake, ignore_errors=True)
    return seconds(lambda: arc2lake.run(folder, lake, cbv=cbv, progress=False, **options))


def by_stage(folder, cbv, lake, settings=None):
    with timing(spent := Counter()):
        total = run(folder, cbv, lake, settings=settings)
    spent["the rest"] += total
    return Counter({stage: 1e3 * value / STARS for stage, value in spent.items()})


def floor(folder, out):
    """Read the same files, and compress and write the same eight cubes."""
    paths, out = sorted(folder.iterdir()), out.with_suffix(".floor")
    out.mkdir(exist_ok=True)
    cubes = [*schema.cubes(schema.RAW), "sap_flux", "pdcsap_flux", "sap_flux_err"]
    for start in range(0, STARS, schema.SHARD_STARS):
        block = np.array(
            [products.read(path.read_bytes()).arrays for path in paths[start : start + schema.SHARD_STARS]]
        )
        for number, name in enumerate(cubes):
            (out / f"{start}-{number}").write_bytes(
                codec.encode_shard(schema.RAW[name], block[name], schema.SHARD_STARS)
            )


def with_lightkurve(paths, cbv):
    """The nearest job: read, regress on 8 CBVs, and estimate CDPP."""
    import lightkurve

    table = fits.getdata(cbv)
    vectors = np.array([table[f"VECTOR_{k}"] for k in range(1, 9)], float).T
    for path in paths:
        curve = lightkurve.read(path, quality_bitmask="none", flux_column="sap_flux").remove_nans()
        design = lightkurve.DesignMatrix(vectors[np.asarray(curve.cadenceno) - table["CADENCENO"][0]]).append_constant()
        lightkurve.RegressionCorrector(curve).correct(design).estimate_cdpp()


def main(scratch):
    warnings.simplefilter("ignore")
    lake, sets = scratch / "lake", {}
    for kind in ("field", "variable"):
        files, cbv = originals(kind, scratch)
        sets[kind] = write_copies(files, STARS, scratch / kind), cbv
    os.sync()
    folder, cbv = sets["field"]
    sample = sorted(folder.iterdir())[:10]
    with Client(
        n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0", set_as_default=False
    ) as client:
        # Rounds are interleaved, and the best of each is kept: other load on the machine only ever adds time.
        rounds = [
            {
                **{kind: by_stage(*sets[kind], lake) for kind in sets},
                "ensemble": by_stage(folder, cbv, lake, arc2lake.Settings(prior="ensemble")),
                "on Dask": Counter(all=1e3 * run(folder, cbv, lake, client=client) / STARS),
                "floor": Counter(all=1e3 * seconds(lambda: floor(folder, lake)) / STARS),
                "lightkurve": Counter(all=1e3 * seconds(lambda: with_lightkurve(sample, cbv)) / len(sample)),
            }
            for _ in range(REPEATS)
        ]
    best = {name: min((one[name] for one in rounds), key=Counter.total) for name in rounds[0]}
    total = {name: costs.total() for name, costs in best.items()}
    print(f"{'ms a star':<16}{'field':>8}{'variable':>10}")
    for stage in (*STAGES, "the rest"):
        print(f"{stage:<16}{best['field'][stage]:8.2f}{best['variable'][stage]:10.2f}")
    print(f"{'all':<16}{total['field']:8.2f}{total['variable']:10.2f}")
    print(f"{'Dask overhead':<16}{total['on Dask'] - total['field']:8.2f}")
    ours = total["on Dask"]
    own_io = sum(best["field"][stage] for stage in ("read", "ingest write", "cube read", "result write"))
    print(f"on Dask {ours:.2f} ms: {ours / total['floor']:.1f} times the I/O floor of {total['floor']:.2f} ms")
    print(f"  and {ours / own_io:.1f} times its own I/O stages, {own_io:.2f} ms")
    print(f"lightkurve {total['lightkurve']:.0f} ms: {total['lightkurve'] / ours:.0f} times the pipeline on Dask")
    print(f"variable over field: {total['variable'] / total['field']:.2f}")
    print(f"ensemble over default: {total['ensemble'] / total['field']:.2f}")


if __name__ == "__main__":
    environment = {name: str(value) for name, value in local_cluster.WORKER_ENVIRONMENT.items()} | {
        "OMP_NUM_THREADS": "1"
    }
    if not environment.items() <= os.environ.items():  # measure in a process that is set up as a worker is
        sys.exit(subprocess.run([sys.executable, "-m", __spec__.name], env=os.environ | environment).returncode)
    with tempfile.TemporaryDirectory() as temporary, local_cluster.dask.config.set(local_cluster.LOCAL_CONFIG):
        main(Path(temporary))
