"""Small tools that several test modules share."""

import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import xarray as xr
from astropy.io import fits

from arc2lake import Settings
from arc2lake.bridge.stars import star_of
from arc2lake.missions.products.kepler_long import KEPLER_LONG
from arc2lake.science.correction import Method
from arc2lake.simulator.detectors import make_ccd, make_detector, make_rolling, with_jitter
from arc2lake.simulator.sky import Shares, simulate_star
from arc2lake.version import __version__

ROOT = Path(__file__).parent.parent
REAL_DATA = Path(os.environ.get("ARC2LAKE_KEPLER_DATA", ROOT.parent / "shared" / "kepler"))
REAL_TESS_DATA = Path(os.environ.get("ARC2LAKE_TESS_DATA", ROOT.parent / "shared" / "tess"))
REAL_K2_DATA = Path(os.environ.get("ARC2LAKE_K2_DATA", ROOT.parent / "shared" / "k2"))
REAL_PIXELS = Path(os.environ.get("ARC2LAKE_PIXEL_DATA", ROOT.parent / "shared" / "pixels"))
SECTOR = "s0027-600s"
QUARTER = 1  # a short one, with a gap-free run of 1,639 cadences
COMMAND = [sys.executable, "-m", "arc2lake"]


def group(lake, name="arc2", quarter=QUARTER, **options):
    """`quarter` may also be the name of a sector's node."""
    node = quarter if isinstance(quarter, str) else f"q{quarter:02d}"
    return xr.open_zarr(str(lake), group=f"{node}/{name}", chunks=None, **options).load()


def assert_same_lake(one, other, names=("raw", "cbv", "arc2"), node=QUARTER, **options):
    """Every array, bit for bit. `options` are for opening `one`."""
    for name in names:
        ours = group(one, name, node, **options)
        theirs = group(other, name, node)
        if "target" in ours.dims:
            ours = ours.sortby("target")
            theirs = theirs.sortby("target")
        assert ours.attrs["complete"] and set(ours.variables) == set(theirs.variables)
        for key, variable in ours.variables.items():
            if variable.dtype.kind in "fiub":
                assert variable.values.tobytes() == theirs[key].values.tobytes(), f"{name}/{key}"


def edited(source, destination, change):
    """Copy a FITS file, letting `change` alter its units."""
    with fits.open(source, memmap=False) as units:
        change(units)
        units.writeto(destination, overwrite=True)
    return destination


def objects(lake, pattern="q*/*/*/c/*/0"):
    """When each shard of a local lake was last written."""
    cubes = ("sap_flux", "flux")
    return {path: path.stat().st_mtime_ns for path in Path(lake).glob(pattern) if path.parts[-4] in cubes}


def command(*words, **options):
    return subprocess.run([*COMMAND, *map(str, words)], capture_output=True, text=True, timeout=240, **options)


def start(*words, **options):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    # A background job inherits Ctrl-C as ignored.
    options.setdefault("preexec_fn", lambda: signal.signal(signal.SIGINT, signal.SIG_DFL))
    return subprocess.Popen([*COMMAND, *map(str, words)], text=True, start_new_session=True, **pipes, **options)


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.005)


def method_for(product=KEPLER_LONG, **settings):
    return Method(Settings(**settings).for_product(product))


def shifted(star, **positions):
    """The star with another `pos_corr1` or `pos_corr2`."""
    return star._replace(extras={**star.extras, **positions})


def suns(count, seed, rotation=0.0, transits=0.0, flares=0.0, dropouts=0.0, quarter=9):
    """A simulated channel as arrays: its detector, and each star as the truth and as the method takes it."""
    rng = np.random.default_rng(seed)
    detector = make_detector(quarter, rng)
    pairs = []
    for target in range(1, count + 1):
        sun = simulate_star(detector, Shares(rotation, transits, flares, dropouts), rng)
        pairs.append((sun, _as_star(target, detector, sun)))
    return detector, pairs


def tess_suns(count, seed, exptime=120, rotation=0.0, transits=0.0, flares=0.0, dropouts=0.0, jitter=0.0):
    """The same for a CCD of TESS."""
    rng = np.random.default_rng(seed)
    detector = make_ccd(1, exptime, rng)
    detector = with_jitter(detector, jitter, rng) if jitter else detector
    pairs = []
    for target in range(1, count + 1):
        sun = simulate_star(detector, Shares(rotation, transits, flares, dropouts), rng)
        pairs.append((sun, _as_star(target, detector, sun)))
    return detector, pairs


def k2_suns(count, seed):
    """The same for quiet stars of K2."""
    rng = np.random.default_rng(seed)
    detector = make_rolling(5, rng, rng)
    made = [simulate_star(detector, Shares(0, 0, 0, 0), rng) for _ in range(count)]
    return detector, [(sun, _as_star(target, detector, sun)) for target, sun in enumerate(made, start=1)]


def _as_star(target, detector, sun):
    header = SimpleNamespace(**vars(sun), target=target, ra=sun.position[0], dec=sun.position[1])
    arrays = {"time": detector.time, "sap_flux": sun.sap_flux, "pdcsap_flux": sun.ideal_flux}
    arrays |= {"sap_flux_err": np.full(detector.time.size, sun.error), "quality": detector.quality}
    if detector.roll or detector.jitter is not None:
        arrays |= {"pos_corr1": sun.motion.shifts[0], "pos_corr2": sun.motion.shifts[1]}
    return star_of(detector.span, header, arrays)


def damage_seed():
    """The commit, so that each one tries other cases of damage, and any run of the same one can be repeated."""
    if given := os.environ.get("ARC2LAKE_DAMAGE_SEED"):
        return given
    git = shutil.which("git") and subprocess.run(["git", "rev-parse", "HEAD"], cwd=ROOT, capture_output=True, text=True)
    return git.stdout[:7] if git and git.returncode == 0 else __version__
