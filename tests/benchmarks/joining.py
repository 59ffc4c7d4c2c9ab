"""The figures of the join: python -m tests.benchmarks.joining

Real stars get signals by `inject`. Simulated ones have their own, and stand in where no real star has the data.
"""

import tempfile
import time
import warnings
from pathlib import Path
from unittest import mock

import numpy as np

import arc2lake
from arc2lake import Selection, Settings
from arc2lake.analysis import joining
from arc2lake.science.joining.fit import join
from tests.helpers import REAL_DATA, REAL_TESS_DATA
from tests.joining.scoring import error, means, relative_error, scatter_beyond_pdc, true_flux

ON = {"progress": False}
KEPLER_STARS = [757450, 892667, 892772, 1164109, 10797460]
YEARS = {"quarter": range(1, 18)}
SIMULATED = {
    "Kepler, 17 quarters": (YEARS, Settings()),
    "The same with `--prior ensemble`": (YEARS, Settings(prior="ensemble")),
    "Kepler, 4 quarters, `--prior ensemble`": ({"quarter": range(5, 9)}, Settings(prior="ensemble")),
    "TESS, 13 sectors": ({"sector": range(1, 14), "exptime": 1800, "jitter": 0.02}, Settings()),
    "QLP, 13 sectors": ({"sector": range(1, 14), "author": "QLP"}, Settings()),
    "K2, campaigns 5, 16 and 18": ({"campaign": [5, 16, 18]}, Settings()),
}


def row(*cells):
    print("| " + " | ".join(cells) + " |", flush=True)


def spread(values):
    return "{:.2f} ({:.2f})".format(*np.quantile(values, [0.5, 0.9]))


def of_real(label, lake, targets, days):
    for signal, count in (("slow_waves", 100), ("random_walks", 40)):
        trials = arc2lake.inject(lake, signal, trials=count, joined=True, select=Selection(targets=targets), **ON)
        lost = trials["relative_error"].values > 0.5
        errors = f"{trials['stitched_error'].median():.2f}", spread(trials["relative_error"])
        flagged = f"{trials['suspect'].values[lost].sum()} of {lost.sum()}"
        row(f"{label}, `{signal}`", *errors, spread(trials["rms_error"] / trials["stated_error"]), flagged)
    for target, star in arc2lake.open_stars(lake, targets, joined=True).items():
        doubt = f"trend_err {1e6 * star['trend_err'].median():.0f} ppm, suspect {bool(star['suspect'])}"
        print(f"  {target}: {1e6 * scatter_beyond_pdc(star, days):.0f} ppm beyond PDC, {doubt}")


def of_simulated(label, folder, options, settings):
    truth = arc2lake.simulate(folder / "sky", stars=60, slow_signals=0.5, rotation=0, seed=1, **options)
    arc2lake.run(folder / "sky", folder / "lake", settings=settings, **ON)
    varying = []
    others = []
    for target in truth["target"].values:
        star, stitched = (arc2lake.open_star(folder / "lake", target, joined=one).load() for one in (True, False))
        if means(star["time"].values, true_flux(star, truth), 10).std() < 1e-3:
            others.append(error(star, truth, 3))
            continue
        stated = np.sqrt(float((star["trend_err"] ** 2).mean()))
        varying.append(
            (relative_error(stitched, truth), relative_error(star, truth), error(star, truth) / stated, star["suspect"])
        )
    before, after, ratios, suspect = np.array(varying, float).T
    flagged = f"{suspect[after > 0.5].sum():.0f} of {(after > 0.5).sum()}"
    row(label, f"{np.median(before):.2f}", spread(after), spread(ratios), flagged, f"{1e6 * np.median(others):.0f}")


def seconds_to_join(lake, target, **spans):
    """The best of several rounds, without the reading."""
    with mock.patch.object(joining, "join", wraps=join) as spy:
        arc2lake.open_star(lake, target, joined=True, **spans)
    times = []
    for _ in range(7):
        start = time.process_time()
        join(*spy.call_args.args)
        times.append(time.process_time() - start)
    return min(times)


def main(root):
    warnings.simplefilter("ignore")
    arc2lake.run([REAL_DATA / "years", REAL_DATA / "one-star"], root / "kepler", settings=Settings(cbvs=False), **ON)
    arc2lake.run(list(REAL_TESS_DATA.glob("year/*.fits")), root / "tess", cbv=[REAL_TESS_DATA / "year/cbv"], **ON)
    print(f"17 real quarters take {seconds_to_join(root / 'kepler', KEPLER_STARS[-1]):.3f} s")
    arc2lake.simulate(root / "sky", stars=1, sector=range(1, 65), exptime=1800, rotation=0)
    arc2lake.run(root / "sky", root / "long", **ON)
    few, many = (seconds_to_join(root / "long", 90000000001, sectors=range(1, count + 1)) for count in (16, 64))
    print(f"64 sectors take {many / few:.1f} times as long as 16")
    of_real("Kepler", root / "kepler", KEPLER_STARS, 3)
    of_real("TESS", root / "tess", [38846515], 1)
    for label, (options, settings) in SIMULATED.items():
        with tempfile.TemporaryDirectory() as folder:
            of_simulated(label, Path(folder), options, settings)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
