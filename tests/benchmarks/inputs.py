"""Input for the benchmarks: a few light curves, copied under as many KIC numbers as are wanted."""

import arc2lake
from arc2lake.missions import KEPLER, kepler
from tests.helpers import REAL_DATA

FIRST_COPY = 20_000_001


def originals(kind, scratch):
    """The bytes of "field" or "variable" stars, and a CBV file for their quarter. Real ones, if they are to hand."""
    folder = scratch / f"simulated-{kind}"
    if not REAL_DATA.is_dir():
        busy = {"rotation": 1, "transits": 0.7, "flares": 0.5} if kind == "variable" else {}
        arc2lake.simulate(folder, stars=40, **busy)
        return [path.read_bytes() for path in sorted(folder.glob("*_llc.fits"))], next(folder.glob("*_lcbv.fits"))
    if kind == "field":
        return [path.read_bytes() for path in sorted(REAL_DATA.glob("q09/*"))], next(REAL_DATA.glob("cbv/*q09*"))
    # There are no real vectors for these stars, but simulated ones cost the same to fit.
    arc2lake.simulate(folder, stars=1, quarter=10, channels=KEPLER.channels)
    return [path.read_bytes() for path in sorted(REAL_DATA.glob("q10-variables/*"))], next(folder.glob("*_lcbv.fits"))


def copy_of(files, number, channel=None):
    cards = {b"KEPLERID": FIRST_COPY + number}
    if channel:
        cards |= dict(zip((b"CHANNEL ", b"MODULE  ", b"OUTPUT  "), (channel, *kepler.modout_of(channel)), strict=True))
    original = files[number % len(files)]
    header = bytearray(original[:2880])
    for keyword, value in cards.items():
        at = header.index(keyword + b"=") + 10
        header[at : at + 20] = b"%20d" % value
    return b"".join([header, memoryview(original)[2880:]])


def write_copies(files, count, folder):
    folder.mkdir()
    for number in range(count):
        (folder / f"kplr{FIRST_COPY + number:09d}_llc.fits").write_bytes(copy_of(files, number))
    return folder
