"""Lakes of many sectors and many stars: python -m tests.benchmarks.many [adding] [mapping] [index]"""

import os
import resource
import shutil
import sys
import tempfile
import warnings
from pathlib import Path

import dask
import numpy as np

import arc2lake
from arc2lake import schema
from arc2lake.analysis.finding import Finder
from arc2lake.arguments import Target
from arc2lake.codes import STAGES
from arc2lake.lake.contents import Contents
from arc2lake.lake.groups import Group
from arc2lake.lake.index import upkeep
from arc2lake.lake.store import INDEX, Lake
from arc2lake.missions.products.tess_spoc import TESS_SPOC
from arc2lake.pipeline.local_cluster import LOCAL_CONFIG
from tests.benchmarks.inputs import simulated
from tests.benchmarks.scaling import best, cluster
from tests.benchmarks.stages import seconds
from tests.many.sectors import simulate_sector
from tests.servers import web_server

MAPPED_STARS = 20_000
MAPPED_SECTORS = 3
LOOPED_STARS = 300
INDEXED_SECTORS = 100
STARS_IN_A_SECTOR = 100_000


def adding(scratch):
    """Small sectors, so that little hides the cost of the others. The same one is added to both lakes."""
    lakes = {1: scratch / "one", 29: scratch / "many"}
    options = {"progress": False, "workers": 1}
    for sector in range(1, 30):
        arc2lake.run(simulate_sector(scratch, sector), lakes[29], **options)
    arc2lake.run(scratch / "s1", lakes[1], **options)
    sky = simulate_sector(scratch, 30)
    took = {count: [] for count in lakes}
    for turn in range(9):
        for count, lake in lakes.items():
            copy = shutil.copytree(lake, scratch / f"{count}-{turn}")
            os.sync()  # or the copy is still being written
            took[count].append(seconds(lambda copy=copy: arc2lake.run(sky, copy, **options)))
    second, last = map(min, took.values())
    print(f"the second sector takes {second:.2f} s and the thirtieth {last:.2f} s: {last / second:.2f} times")


def scatter(star):
    return {"scatter": np.nanstd(star["flux"].values)}


def mapping(scratch):
    lake = scratch / "lake"
    settings = arc2lake.Settings(jumps=False, cbvs=False, pointing=False)  # which only makes the lake sooner
    with cluster(2) as client:
        on = {"client": client, "progress": False}
        for sector in range(1, MAPPED_SECTORS + 1):
            stars = simulated(scratch / f"s{sector}", sector=sector, exptime=1800).write(
                MAPPED_STARS, scratch / "stars"
            )
            arc2lake.run(stars, lake, settings=settings, **on)
            shutil.rmtree(stars)
    with cluster(2) as client:  # new workers, whose memory is that of the map alone
        compare_with_a_loop(lake, {"client": client, "progress": False})


def compare_with_a_loop(lake, on):
    targets = arc2lake.list_stars(lake)["target"].unique()[:LOOPED_STARS]
    mapped = seconds(lambda: arc2lake.map_stars(lake, scatter, **on))
    looped = seconds(lambda: [scatter(arc2lake.open_star(lake, target).load()) for target in targets])
    together = seconds(lambda: list(map(scatter, arc2lake.open_stars(lake, targets).values())))
    each = 1e3 * np.array([mapped / MAPPED_STARS, looped / LOOPED_STARS, together / LOOPED_STARS])
    print(f"map_stars takes {mapped:.0f} s. In ms a star, map_stars, open_star and open_stars take {each.round(1)}")
    peaks = on["client"].run(lambda: resource.getrusage(resource.RUSAGE_SELF).ru_maxrss).values()
    print(f"the loop takes {each[1] / each[0]:.0f} times as long. A worker's peak memory is {max(peaks) / 1024:.0f} MB")


def made_up_digest(rng):
    sizes = " ".join(map(str, rng.integers(50_000, 70_000, 16)))
    return f"chunks {rng.bytes(17 * 4).hex(' ', 4)} sizes {sizes}"


def without_cubes(lake, sector, rng):
    """A sector whose small arrays and manifests are whole. Its stars come from a sky of three million."""
    targets = 600 * np.sort(rng.choice(3_000_000, STARS_IN_A_SECTOR, replace=False))
    values = {
        "target": targets,
        "cadence": np.arange(1200),
        "channel": targets % 16 + 1,
        "tessmag": 10 + np.sin(targets),
    }
    own = {"raw": {"ra": targets * np.pi % 360, "dec": np.degrees(np.arcsin(targets * np.e % 2 - 1))}}
    own["arc2"] = {"stage": list(STAGES), "status": 0 * targets, "noise_rose": targets < 0}
    own["arc2"]["range"] = np.ones((targets.size, 4))
    for name, variables in (("raw", schema.RAW), ("arc2", schema.RESULT)):
        arrays = values | own[name]
        table = {
            key: one
            for key, one in schema.named(variables, TESS_SPOC).items()
            if key in arrays or one.dims == schema.CUBE
        }
        digests = {
            f"{cube}/c/{shard}/0": made_up_digest(rng)
            for cube in schema.cubes(table)
            for shard in range(-(-targets.size // 256))
        }
        group = Group(lake, TESS_SPOC.span(sector, 1800), name)
        group.publish(table, arrays, {"complete": True, "stars": targets.size, "method_version": 4}, 256, digests)
    return group, int(targets[5000])


def index(scratch):
    lake = Lake.open(scratch / "lake", create=True)
    rng = np.random.default_rng(0)
    took = []
    for sector in range(1, INDEXED_SECTORS + 1):
        run, target = without_cubes(lake, sector, rng)
        took.append(seconds(lambda run=run: upkeep.update(run)))
    size = sum(path.stat().st_size for path in (scratch / "lake" / INDEX).iterdir())
    print(f"{INDEXED_SECTORS * STARS_IN_A_SECTOR:,} light curves: the index has {size / 1e6:.0f} MB")
    print(
        f"indexing a sector takes {np.mean(took[:10]):.1f} s in the first ten, {np.mean(took[-10:]):.1f} s in the last"
    )
    searches = {
        "finding a star's chunks": lambda place: Finder.of(Contents(Lake.open(place)), "arc2").one(Target(target)),
        "list_stars by number": lambda place: arc2lake.list_stars(place, target),
        "list_stars within 10 arcminutes": lambda place: arc2lake.list_stars(place, near=(100, 20), radius=600),
        "list_stars, whole": arc2lake.list_stars,
    }
    with web_server(scratch / "lake", starts=[], listings=False) as (url, requests):
        for name, search in searches.items():
            (local,) = best(3, lambda search=search: search(scratch / "lake"))
            requests.clear()
            search(url)
            print(f"{name}: {local:.2f} s on a disk, and {len(requests)} requests to a web host")


if __name__ == "__main__":
    warnings.filterwarnings("ignore", ".*CDPP")
    parts = {part.__name__: part for part in (adding, mapping, index)}
    for name in sys.argv[1:] or parts:
        with tempfile.TemporaryDirectory() as temporary, dask.config.set(LOCAL_CONFIG):
            parts[name](Path(temporary))
