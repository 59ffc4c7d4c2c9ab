"""The figures of curves from pixels: python -m tests.benchmarks.pixels"""

import re
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import lightkurve
import numpy as np
from astropy.io import fits
from lightkurve.correctors import PLDCorrector
from scipy.ndimage import uniform_filter1d
from scipy.signal import savgol_filter
from scipy.stats import median_abs_deviation

import arc2lake
from arc2lake import Selection, Settings
from arc2lake.archive.reading import read_sources
from arc2lake.archive.sources import Source
from arc2lake.bridge import photometry, stars
from arc2lake.codes import Aperture
from arc2lake.science.correction import Method
from tests.benchmarks.joining import ON, row, spread
from tests.helpers import REAL_PIXELS
from tests.joining.scoring import true_flux

REAL = {
    "Kepler-8": "kplr*targ*",
    "EPIC 210994964": "*c04*",
    "EPIC 211956421": "*c05*",
    "EPIC 221312395, of campaign 9": "*c91*",
    "A saturated star in a cutout": "*s0016*",
    "A young star in a cutout": "*s0019*",
}
SIMULATED = {
    "Kepler": {"quarter": 9},
    "K2": {"campaign": 5},
    "TESS cutouts": {"sector": 2, "exptime": 1800, "jitter": 0.02},
}


def seconds(work):
    times = []
    for _ in range(3):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)


def as_a_worker(path):
    ((*_, file),) = read_sources([Source(str(path))], {})
    curve, _ = photometry.light_curve(photometry.Placed.of(file), Aperture.BEST)
    arrays = {name: curve.arrays[name] for name in curve.arrays.dtype.names}
    Method(Settings(cbvs=False).for_product(file.product)).correct(stars.star_of(curve.span, curve, arrays), None)


def by_pld(path):
    stamps = lightkurve.read(path)
    stamps = stamps[np.isfinite(stamps.flux.value).any(axis=(1, 2)) & (stamps.flux_err.value > 0).any(axis=(1, 2))]
    aperture = stamps.pipeline_mask if stamps.pipeline_mask.any() else stamps.create_threshold_mask(3)
    return PLDCorrector(stamps, aperture_mask=aperture).correct()


def noise_of(flux):
    """The robust scatter of means of 13 cadences, less a running quadratic of two days, in ppm."""
    flux = np.asarray(flux, float)[np.isfinite(flux)]
    means = uniform_filter1d(flux - savgol_filter(flux, 99, 2), 13)
    return 1e6 * median_abs_deviation(means, scale="normal") / np.median(flux)


def of_real(label, path):
    stamps = lightkurve.read(path)
    choices = "best", *["mission"] * bool(stamps.pipeline_mask.any())
    ours = [f"{noise_of(arc2lake.correct_light_curve(stamps, aperture=one)['flux']):,.0f}" for one in choices]
    times = seconds(lambda: as_a_worker(path)), seconds(lambda: by_pld(path))
    row(label, *[*ours, ""][:2], f"{noise_of(by_pld(path).flux.value):,.0f}", *(f"{1e3 * one:,.0f}" for one in times))


def of_signals():
    """They are put into the light of every pixel, at ten times the star's scatter, and the correction is not told."""
    rng = np.random.default_rng(0)
    kept = {"transits": [], "sinusoids": [], "flares": []}
    for pattern in ("*c04*", "*c05*", "*s0016*", "*s0019*"):
        stamps = lightkurve.read(next(REAL_PIXELS.glob(pattern)))
        plain = arc2lake.correct_light_curve(stamps * 1)["flux"].values
        size = 10 * np.clip(np.nanmedian(np.abs(np.diff(plain))) / np.nanmedian(plain), 3e-4, 5e-3)
        sky = np.quantile(stamps.flux.value, 0.1, axis=(1, 2), keepdims=True) if "s00" in pattern else 0
        for kind in list(kept) * 10:
            period = np.exp(rng.uniform(np.log(0.2 if kind == "sinusoids" else 2), np.log(12)))
            days = (stamps.time.value + rng.uniform(0, period)) % period
            shapes = {"transits": -1.0 * (days < 0.15), "sinusoids": np.sin(2 * np.pi * days / period)}
            signal = size * shapes.get(kind, 3 * np.exp(-days / 0.04))
            added = signal[:, None, None] * (stamps.flux.value - sky)
            ratio = arc2lake.correct_light_curve(stamps + added)["flux"].values / plain
            slope, level = np.polyfit(signal[np.isfinite(ratio)], ratio[np.isfinite(ratio)], 1)
            kept[kind].append(slope / level)
    for kind, shares in kept.items():
        print("Of {}, {:.1%} is kept, and {:.1%} in the worst tenth".format(kind, *np.quantile(shares, [0.5, 0.1])))


def of_simulated(label, folder, options):
    truth = arc2lake.simulate(folder / "sky", stars=60, author="pixels", dropouts=0, transits=0.6, seed=1, **options)
    positions = zip(truth["ra"].values, truth["dec"].values, strict=True)
    select = Selection(targets=dict(zip(truth["target"].values, positions, strict=True)))
    arc2lake.run(folder / "sky", folder / "lake", select=select, settings=Settings(prior="ensemble"), **ON)
    noise = {False: [], True: []}
    kept = []
    for star in arc2lake.open_stars(folder / "lake", list(select.targets)).values():
        true = true_flux(star, truth).astype(float)
        seen = np.isfinite(true)
        flux = star["flux"].values[seen]
        is_saturated = bool(star["flux_err"].median() < 4e-5)
        noise[is_saturated].append(np.diff(flux / true[seen]).std() / np.sqrt(2) / float(star["flux_err"].median()))
        if np.nanstd(true) > float(star["flux_err"].median()):
            kept.append(np.polyfit(true[seen], flux, 1)[0])
    row(label, *map(spread, noise.values()), "{:.1%} ({:.1%})".format(*np.quantile(kept, [0.5, 0.1])))


def memory_of_a_large_file(folder):
    """A sector at 20 s, with as many columns of images as the mission's files have."""
    arc2lake.simulate(folder, stars=1, sector=27, exptime=20, author="pixels", jitter=0.02)
    with fits.open(path := next(folder.glob("*tp.fits")), memmap=False) as units:
        like = units[1].columns["FLUX"]
        more = [fits.Column(name, like.format, dim=like.dim) for name in ("RAW_CNTS", "FLUX_BKG", "FLUX_BKG_ERR")]
        units[1] = fits.BinTableHDU.from_columns([*units[1].columns, *more], units[1].header)
        units.writeto(path, overwrite=True)
    script = "import arc2lake, sys; arc2lake.ingest(*sys.argv[1:]); print(open('/proc/self/status').read())"
    status = subprocess.run(
        [sys.executable, "-c", script, path, folder / "lake"], capture_output=True, text=True, check=True
    ).stdout
    peak = int(re.search(r"VmHWM:\s*(\d+)", status)[1])
    print(f"A file of {path.stat().st_size / 1e6:.0f} MB takes {peak / 1e3:.0f} MB to ingest")


def main():
    warnings.simplefilter("ignore")
    for label, pattern in REAL.items():
        of_real(label, next(REAL_PIXELS.glob(pattern)))
    of_signals()
    for label, options in SIMULATED.items():
        with tempfile.TemporaryDirectory() as folder:
            of_simulated(label, Path(folder), options)
    with tempfile.TemporaryDirectory() as folder:
        memory_of_a_large_file(Path(folder))


if __name__ == "__main__":
    main()
