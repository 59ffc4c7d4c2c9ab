"""Input for the benchmarks: a few light curves, copied under as many numbers as are wanted."""

from pathlib import Path
from typing import NamedTuple

import arc2lake
from arc2lake.missions.products.k2_long import K2_LONG
from arc2lake.missions.products.kepler_long import KEPLER_LONG
from arc2lake.missions.products.tess_spoc import TESS_SPOC
from tests.helpers import REAL_DATA, REAL_K2_DATA, REAL_TESS_DATA

FIRST_COPY = 20_000_001
BUSY = {"rotation": 1, "transits": 0.7, "flares": 0.5}


class Originals(NamedTuple):
    product: object
    files: list[bytes]
    cbv: Path | None
    files_each: int = 1  # months of a star

    def size(self, number):
        return len(self.files[number % len(self.files)])

    def copy(self, number, channel=None):
        cards = {self.product.keywords["target"]: FIRST_COPY + number // self.files_each}
        if channel:
            cards |= self.product.telescope.detector_keywords(channel)
        original = self.files[number % len(self.files)]
        header = bytearray(original[:2880])
        for keyword, value in cards.items():
            at = header.index(f"{keyword:<8}=".encode()) + 10
            header[at : at + 20] = b"%20d" % value
        return b"".join([header, memoryview(original)[2880:]])

    def write(self, count, folder):
        folder.mkdir()
        for number in range(count):
            (folder / f"{number:06d}_lc.fits").write_bytes(self.copy(number))
        return folder


def simulated(folder, **options):
    truth = arc2lake.simulate(folder, **{"stars": 24} | options)
    files = [path.read_bytes() for path in sorted(folder.glob("*lc.fits"))]
    product = TESS_SPOC if "sector" in options else K2_LONG if "campaign" in options else KEPLER_LONG
    return Originals(product, files, next(folder.glob("*cbv.fits")), len(files) // truth.sizes["target"])


def originals(kind, scratch):
    """Kepler's "field" or "variable" stars, "TESS" ones at 120 s, or "K2" ones with no CBVs. Real, if possible."""
    folder = scratch / f"simulated-{kind}"

    def real(product, stars, cbv):
        return Originals(product, [path.read_bytes() for path in sorted(stars.iterdir())], cbv)

    if kind == "K2":
        if not REAL_K2_DATA.is_dir():
            return simulated(folder, campaign=5)._replace(cbv=None)
        return real(K2_LONG, REAL_K2_DATA / "c13", None)
    if kind == "TESS":
        if not REAL_TESS_DATA.is_dir():
            return simulated(folder, sector=1)
        return real(TESS_SPOC, REAL_TESS_DATA / "s0001-4-2", next(REAL_TESS_DATA.glob("cbv/tess*-s0001-4-2-*")))
    if not REAL_DATA.is_dir():
        return simulated(folder, **(BUSY if kind == "variable" else {}))
    if kind == "field":
        return real(KEPLER_LONG, REAL_DATA / "q09", next(REAL_DATA.glob("cbv/*q09*")))
    # There are no real vectors for these stars, but simulated ones cost the same to fit.
    return real(
        KEPLER_LONG,
        REAL_DATA / "q10-variables",
        simulated(folder, stars=1, quarter=10, channels=KEPLER_LONG.telescope.channels).cbv,
    )
