"""Simulated stars that stand in for MAST and for the reader's own files, under the numbers that the manual uses.

`python -m tests.manual.stand_ins SCRIPT` runs a script with lightkurve's downloads taken from these files.
"""

import os
import runpy
import shutil
import sys
from functools import partial
from pathlib import Path
from unittest import mock

from astropy.io import fits

import arc2lake
from arc2lake.missions import tess
from arc2lake.missions.products import kepler_long

TESS_STARS = {1: 284073126, 2: 38846515}  # by sector
KEPLER_STARS = 6036286, 9579641
K2_STAR = 211117077
CUTOUT = 68.959732, -64.02704


def simulate_as(targets, folder, **options):
    """Returns the light curves' paths, by target, and the path of the vectors."""
    truth = arc2lake.simulate(folder, stars=len(targets), **options)
    paths = {}
    for made, target, path in zip(truth["target"].values, targets, sorted(folder.glob("*lc.fits")), strict=True):
        name = path.name.replace(str(made), str(target).zfill(len(str(made))))
        paths[target] = path.rename(path.with_name(name))
        with fits.open(paths[target], "update") as units:
            header = units[0].header
            header["TICID" if "TICID" in header else "KEPLERID"] = target
            header["OBJECT"] = header["OBJECT"].replace(str(made), str(target))
    return paths, next(folder.glob("*cbv.fits"))


def put(path, folder, name=None):
    folder.mkdir(parents=True, exist_ok=True)
    shutil.copy(path, folder / (name or path.name))


def write(root):
    """`bucket` and `web` mirror the archive, and `home` has the files that the manual supposes the reader to have."""
    paths, vectors = simulate_as(KEPLER_STARS, root / "made/kepler", quarter=5)
    for target, path in paths.items():
        put(path, root / "bucket/kepler/public/lightcurves" / kepler_long.folder_of(target))
        put(path, root / "home/my_files")
    put(vectors, root / "web/kepler/cbv")
    put(vectors, root / "home/my_cbvs")

    paths, vectors = simulate_as([K2_STAR], root / "made/k2", campaign=4)
    put(paths[K2_STAR], root / "bucket/k2/public/lightcurves/c4/211100000/17000")
    put(vectors, root / "web/k2/cbv")

    pixels = root / "made/pixels"
    arc2lake.simulate(pixels / "k2", stars=1, campaign=4, author="pixels")
    with fits.open(next(pixels.glob("k2/*targ.fits"))) as units:
        units[0].header.update(KEPLERID=K2_STAR, OBJECT=f"EPIC {K2_STAR}")
        (folder := root / "bucket/k2/public/target_pixel_files/c4/211100000/17000").mkdir(parents=True)
        units.writeto(folder / f"ktwo{K2_STAR}-c04_lpd-targ.fits.gz")
    arc2lake.simulate(pixels / "tess", stars=1, sector=1, exptime=1800, author="pixels", jitter=0.02)
    with fits.open(next(pixels.glob("tess/*astrocut.fits"))) as units:
        units[0].header.update(RA_OBJ=CUTOUT[0], DEC_OBJ=CUTOUT[1])
        units[2].header.update(CRVAL1=CUTOUT[0], CRVAL2=CUTOUT[1])
        (root / "home/my_cutouts").mkdir()
        units.writeto(root / "home/my_cutouts/tess-s0001-4-2_astrocut.fits")
    put(next(pixels.glob("tess/*cbv.fits")), root / "home/my_cbvs")

    scripts = root / "web/tess/download_scripts/sector"
    scripts.mkdir(parents=True)
    for sector, target in TESS_STARS.items():
        paths, vectors = simulate_as([target], root / f"made/s{sector}", sector=sector, jitter=0.02)
        put(paths[target], root / f"bucket/tess/public/tid/s{sector:04d}" / tess.folder_of(target))
        put(paths[target], root / "home", "my_tess_star.fits")
        place = f"ffi/s{sector:04d}/2018/206/4-2"
        put(vectors, root / "web/tess" / place)
        put(vectors, root / "tess_vectors")
        (scripts / f"tesscurl_sector_{sector}_cbv.sh").write_text(f"curl -O http://127.0.0.1/{place}/{vectors.name}\n")


def replace_downloads(root):
    """The search keeps its real signature, and lightkurve still reads every file itself."""
    import lightkurve
    from lightkurve import correctors

    def search(target, **_):
        path = next(root.glob(f"made/*/*{target.split()[1]}*lc.fits"))
        return mock.Mock(spec=["download"], download=lambda: lightkurve.read(path))

    lightkurve.search_lightcurve = mock.create_autospec(lightkurve.search_lightcurve, side_effect=search)
    cutout = mock.Mock(spec=["download"], download=lambda **_: lightkurve.read(next(root.glob("home/my_cutouts/*"))))
    lightkurve.search_tesscut = mock.create_autospec(lightkurve.search_tesscut, return_value=cutout)
    correctors.load_tess_cbvs = partial(correctors.load_tess_cbvs, str(root / "tess_vectors"))
    correctors.load_kepler_cbvs = partial(correctors.load_kepler_cbvs, str(root / "web/kepler/cbv"))


if __name__ == "__main__":
    replace_downloads(Path(os.environ["ARC2LAKE_STAND_INS"]))
    runpy.run_path(sys.argv[1], run_name="__main__")
