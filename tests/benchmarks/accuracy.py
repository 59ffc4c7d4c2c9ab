"""The tables of docs/explanation/accuracy.md, from real stars: python -m tests.benchmarks.accuracy [PART ...]

The parts are noise, signals, slow, jumps and cadences. docs/reference/tried.md says which files are needed.
"""

import sys
import tempfile
import warnings
from functools import cache, partial
from pathlib import Path

import dask
import numpy as np

import arc2lake
from arc2lake import Settings
from arc2lake.analysis.trial_statistics import DAMAGED, KEPT
from arc2lake.pipeline.local_cluster import LOCAL_CONFIG
from tests.benchmarks import accuracy_of_cadences
from tests.benchmarks.scaling import cluster
from tests.helpers import REAL_DATA, REAL_K2_DATA, REAL_TESS_DATA
from tests.k2.test_real_data import noise_over_ours

FIELD = [REAL_DATA / "q09", *REAL_DATA.glob("cbv/*q09*")]
SECTOR = [*sorted(REAL_TESS_DATA.glob("s0001-*")), *REAL_TESS_DATA.glob("cbv/tess*")]
RUNS = {  # the sources, the settings, and the trials in each quarter, sector or campaign
    "Kepler": (FIELD, Settings(), 2000),
    "Kepler, ensemble": (FIELD, Settings(prior="ensemble"), 2000),
    "Kepler, derive": (FIELD, Settings(derive_cbvs=True), 2000),
    "Kepler, derive, ensemble": (FIELD, Settings(derive_cbvs=True, prior="ensemble"), 2000),
    "field": (FIELD, Settings(detrend=False), 2000),
    "variable": (REAL_DATA / "q10-variables", Settings(detrend=False), 2000),
    "rough": (REAL_DATA / "rough", Settings(detrend=False), 350),
    "TESS": (SECTOR, Settings(), 1000),
    "TESS, derive": (SECTOR, Settings(derive_cbvs=True), 1000),
    "K2": (REAL_K2_DATA / "c13", Settings(), 500),
    "K2 originals": (REAL_K2_DATA / "mission", Settings(), 0),
}
WITH_CBVS = [name for name in RUNS if name.startswith(("Kepler", "TESS"))]
THRUSTER_DAYS = 12 * 0.020434


def wave(shortest, longest, time, rng):
    period = np.exp(rng.uniform(np.log(shortest), np.log(longest)))
    return 1e-3 * np.sin(2 * np.pi * (time / period + rng.random()))


def binary(time, rng):
    """V-shaped eclipses of 20% and 10% that last five hours, and an ellipsoidal variation of 0.5%."""
    period = rng.uniform(1, 10)
    phase = time / period + rng.random()
    days_from = [period * np.abs((phase + offset) % 1 - 0.5) for offset in (0.5, 0)]
    eclipses = np.array([0.2, 0.1]) @ np.maximum(0, 1 - np.array(days_from) / (2.5 / 24))
    return -eclipses - 0.005 * np.cos(4 * np.pi * phase)


OWN_SIGNALS = {
    "pulsations": partial(wave, 0.05, 1.0),
    "thruster_period": partial(wave, THRUSTER_DAYS, THRUSTER_DAYS),
    "binaries": binary,
}


class Lakes:
    """Each run and each series of trials is made once, when a table first needs it."""

    def __init__(self, scratch, client):
        self.scratch = scratch
        self.on = {"client": client, "progress": False}
        self.lake = cache(self._lake)
        self.trials = cache(self._trials)

    def _lake(self, run):
        sources, settings, _ = RUNS[run]
        path = self.scratch / f"{list(RUNS).index(run)}.zarr"
        assert arc2lake.run(sources, path, settings=settings, **self.on).ok
        return path

    def _trials(self, run, signal):
        given = {"signal": OWN_SIGNALS[signal], "label": signal} if signal in OWN_SIGNALS else {"signal": signal}
        return arc2lake.inject(self.lake(run), trials=RUNS[run][2], **given, **self.on).to_dataframe()

    def metrics(self, run):
        return arc2lake.open_metrics(self.lake(run)).compute()


def row(*cells):
    print("|", " | ".join(cells), "|", flush=True)


def spread(ratios):
    return [f"{value:.2f}" for value in np.nanquantile(ratios, [0.1, 0.5, 0.9, 1])]


def noise(lakes):
    row("Run", "Ours over theirs", "Best tenth", "Median", "Worst tenth", "Worst star", "Which is")
    for run in (*WITH_CBVS, "K2 originals"):
        metrics = lakes.metrics(run)
        for name in ("cdpp", "sigma", "range"):
            ratios = (metrics[name].sel(stage="arc2") / metrics[name].sel(stage="pdc")).to_series()
            row(run, f"{name}, beside PDC", *spread(ratios), str(ratios.idxmax()[1]))
    ratios = [1 / noise_over_ours(lakes.lake("K2"), path, "K2SC_FLUX") for path in RUNS["K2"][0].iterdir()]
    for name, own in zip(("six hours", "between cadences"), np.transpose(ratios), strict=True):
        row("K2", f"{name}, beside K2SC", *spread(own), "")


def signals(lakes):
    runs = "Kepler", "Kepler, ensemble", "TESS", "K2"
    row("Share kept: median (worst tenth)", *runs)
    for signal in ("transits", "flares", *OWN_SIGNALS, "sinusoids", "slow_waves"):
        shares = (lakes.trials(run, signal)["recovered_share"] for run in runs)
        row(signal, *(f"{one.median():.1%} ({one.quantile(0.1):.1%})" for one in shares))
    for signal in ("transits", "flares", "binaries"):
        errors = (lakes.trials(run, signal)["rms_error"] for run in runs)
        row(f"{signal}, rms error in ppm", *(f"{one.median():.0f} ({one.quantile(0.9):.0f})" for one in errors))


def slow(lakes):
    row("Run", "Rotation recovered", "Slow waves kept", "Slow waves distorted", "Stars with a slow term")
    for run in (*WITH_CBVS, "K2"):
        waves = lakes.trials(run, "slow_waves")
        outcomes = lakes.trials(run, "sinusoids")["pearson"] > 0.9, waves["relative_error"] < KEPT
        shares = lakes.metrics(run)["slow_share"].to_series().droplevel(0)
        stars = ", ".join(map(str, shares.index[shares > 0]))
        row(run, *(f"{one.mean():.1%}" for one in (*outcomes, waves["rough_error"] > 1)), stars)


def jumps(lakes):
    runs = "field", "variable", "rough", "TESS", "K2"

    def of_each(signal):
        return [lakes.trials(run, signal) for run in runs]

    row("Signal", *runs)
    for low, high in ((-10, -5), (-5, -3), (5, 10)):
        removed = (one["corrected"][one["height"].between(low, high)] for one in of_each("steps"))
        row(f"Steps of {low} to {high} σ removed", *(f"{one.mean():.0%}" for one in removed))
    row("dropouts left", *(f"{(one['lasting_error'] > 0.25).mean():.0%}" for one in of_each("dropouts")))
    row("transits", *(f"{one['n_damaged'].sum():,} of {one['n_transits'].sum():,}" for one in of_each("transits")))
    for signal in ("flares", "long_transits", "eclipses", "comets"):
        row(
            signal,
            *(f"{(one['moved'] > DAMAGED).mean():.1%} (most {one['moved'].max():.1f})" for one in of_each(signal)),
        )
    row("Removed with nothing added", *(f"{lakes.metrics(run)['n_jumps'].sum().item():.0f}" for run in runs))


def cadences(_):
    for question, answer in accuracy_of_cadences.answers():
        row(question, answer)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", ".*CBVs of data release")
    parts = {part.__name__: part for part in (noise, signals, slow, jumps, cadences)}
    with tempfile.TemporaryDirectory() as temporary, dask.config.set(LOCAL_CONFIG), cluster(2) as client:
        lakes = Lakes(Path(temporary), client)
        for name in sys.argv[1:] or parts:
            print(f"\n{name}")
            parts[name](lakes)
