"""The part of `accuracy` on short cadence and on vectors of another cadence length, for which real files are few."""

import lightkurve
import numpy as np
from astropy.io import fits
from astropy.table import Table

import arc2lake
from arc2lake import Settings
from arc2lake.missions.products.kepler_long import KEPLER_LONG
from arc2lake.missions.products.kepler_short import KEPLER_SHORT
from arc2lake.science.channel import channel_from
from arc2lake.science.star import Piece
from arc2lake.standalone import conversion
from arc2lake.standalone.curve import Curve
from tests.helpers import REAL_DATA, REAL_TESS_DATA, method_for
from tests.tess.test_real_data import depth

HAT_P_7 = REAL_DATA / "odd/kplr010666592-2009131110544_slc.fits"
HAT_P_7_LONG = REAL_DATA / "short-cadence/kplr010666592-2009131105131_llc.fits"
GJ_1243 = REAL_DATA / "short-cadence/kplr009726699-2010203174610_slc.fits"
FALLS = 24
JUMPS_ONLY = Settings(detrend=False)


def read(path):
    return lightkurve.read(path, quality_bitmask="none")


def keplers_vectors(curve):
    path = next(REAL_DATA.glob(f"cbv/*q{curve.meta['QUARTER']:02d}*"))
    return Table(fits.getdata(path, "MODOUT_{MODULE}_{OUTPUT}".format(**curve.meta)))


def sap_of(curve):
    return curve["sap_flux"].filled(np.nan).value.astype(float)


def rms_ppm(one, other):
    return 1e6 * np.nanstd(one / np.nanmedian(one) - other / np.nanmedian(other))


def hat_p_7():
    short, long = map(read, (HAT_P_7, HAT_P_7_LONG))
    ours, ours_long = (arc2lake.correct_light_curve(one, keplers_vectors(one))["flux"].values for one in (short, long))
    sap = sap_of(short)
    in_transit = sap < np.nanquantile(sap, 0.04)
    ours_depth, sap_depth = (1 - np.nanmedian(flux[in_transit]) / np.nanmedian(flux) for flux in (ours, sap))
    yield "HAT-P-7's depth over that in SAP", f"{ours_depth * short.meta['CROWDSAP'] / sap_depth:.4f}"

    def binned(flux):
        return np.array([flux[abs(short.time.value - middle) < 0.0102].mean() for middle in long.time.value[1:-1]])

    pairs = (ours, ours_long), (sap, sap_of(long))
    yield "Short less long: ours, SAP", ", ".join(f"{rms_ppm(binned(one), other[1:-1]):.0f}" for one, other in pairs)


def falls(path):
    curve = read(path)
    sap = sap_of(curve)
    rng = np.random.default_rng(0)

    def removed_from(flux):
        given = {"time": curve.time.value, "quality": curve["quality"].value, "settings": JUMPS_ONLY}
        return flux - arc2lake.correct_light_curve(flux, **given)["jump_flux"].values

    def is_removed(size):
        fall = -size * np.nanmedian(sap) * (np.arange(sap.size) > rng.uniform(0.1, 0.9) * sap.size)
        return np.nanmedian(np.abs(removed_from(sap + fall) - fall)[fall < 0]) < -0.35 * fall.min()

    yield f"Cadences changed in {curve.label}", str(np.count_nonzero(np.abs(removed_from(sap)) > 0))
    counts = (f"{size:.1%}: {sum(is_removed(size) for _ in range(FALLS))}" for size in (0.001, 0.005, 0.01, 0.04))
    yield f"Falls removed in {curve.label}, of {FALLS}", ", ".join(counts)


def joins(prior):
    """The field stars are cut at their two longest gaps, and given steps there."""
    errors = []
    for path in sorted((REAL_DATA / "q09").iterdir()):
        given = read(path)
        curve = Curve.of(conversion.from_light_curve(given), KEPLER_LONG)
        star = curve.star(None)
        table = keplers_vectors(given)
        rows = np.searchsorted(table["CADENCENO"], star.first_cadence + np.arange(star.flux.size))
        channel = channel_from(np.array([table[f"VECTOR_{n}"][rows] for n in range(1, 9)], float), 8, star.bins)
        seen = np.flatnonzero(np.isfinite(star.flux))
        starts = np.sort(seen[1:][np.diff(seen).argsort()[-2:]])
        gain = np.array([1.0, 1.02, 0.97])[np.searchsorted(starts, np.arange(star.flux.size), "right")]
        pieces = tuple(Piece(start, star.crowdsap, star.flfrcsap) for start in (0, *starts.tolist()))
        cut = star._replace(flux=star.flux * gain, pieces=pieces)
        joined = method_for(KEPLER_SHORT, prior=prior).correct(cut, channel)
        errors.append(rms_ppm(joined.flux, method_for(prior=prior).correct(star, channel).flux))
    yield f"Joined less uncut, {prior}: median, worst", f"{np.median(errors):.0f}, {max(errors):.0f}"


def tess_planet():
    differences = []
    depths = []
    for path in sorted(REAL_TESS_DATA.glob("cbv/hlsp*")):
        own = Table(fits.getdata(path, 1))
        curve = read(next(REAL_TESS_DATA.glob(f"one-star/hlsp*-s{fits.getval(path, 'SECTOR'):04d}_*")))
        time = np.arange(own["TIME"][0], own["TIME"][-1], 120 / 86400)
        finer = {name: np.interp(time, own["TIME"], own[name]) for name in own.colnames if name.startswith("VECTOR")}
        finer |= {"TIME": time, "CADENCENO": np.arange(time.size)}
        ours, borrowed = (arc2lake.correct_light_curve(curve, one)["flux"].values for one in (own, Table(finer)))
        differences.append(rms_ppm(ours, borrowed))
        sap = np.where(np.isfinite(ours), sap_of(curve), np.nan)
        depths.append(depth(curve.time.value, ours) * curve.meta["CROWDSAP"] / depth(curve.time.value, sap))
    yield "TIC 38846515's depth over that in SAP", f"{min(depths):.3f} to {max(depths):.3f}"
    yield "Vectors at 2 less at 30 minutes", f"{min(differences):.0f} to {max(differences):.0f}"


def answers():
    for part in (hat_p_7(), falls(HAT_P_7), falls(GJ_1243), joins("paper"), joins("ensemble"), tess_planet()):
        yield from part
