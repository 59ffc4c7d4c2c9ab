"""Simulated stars and vectors, in the layouts and under the names that the archive gives them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from astropy.io import fits

from arc2lake.missions import Span, kepler, tess
from arc2lake.missions.products import kepler_short, tess_qlp
from arc2lake.missions.products.kepler_long import FINAL_RELEASE
from arc2lake.missions.products.tess_spoc import TARGET_EXPTIMES, TESS_SPOC, full_frame_name, name_ending
from arc2lake.schema import POSITIONS
from arc2lake.science.numerics.sphere import light_time
from arc2lake.simulator.detectors import Detector
from arc2lake.simulator.sky import SimulatedStar

Files = dict[str, fits.HDUList]
_COMMON = {"ORIGIN": "arc2lake simulator", "DATA_REL": FINAL_RELEASE}
_FLUX = "e-/s"


def light_curves(span: Span, target: int, channel: int, detector: Detector, star: SimulatedStar) -> Files:
    """One star's files, by name."""
    if span.product == tess_qlp.TESS_QLP:
        return {tess_qlp.file_name(span, target): _qlp(span, target, channel, detector, star)}
    primary, curves = units = _light_curve(target, channel, detector, star)
    if not detector.months:
        return {file_name(span, target): units}
    stamps = kepler_short.MONTH_STAMPS[span.number][-len(detector.months) :]
    return {
        kepler_short.month_name(target, stamp): fits.HDUList(
            [primary, fits.BinTableHDU(curves.data[rows], curves.header)]
        )
        for stamp, rows in zip(stamps, detector.months, strict=True)
    }


def cbv_files(detectors: dict[int, Detector]) -> Files:
    span = next(iter(detectors.values())).span
    return (_tess_cbvs if span.product == TESS_SPOC else _kepler_cbvs)(span, detectors)


def _cadences(span: Span) -> np.ndarray:
    return np.array(span.cadences, "int32")


def file_name(span: Span, target: int) -> str:
    if span.product != TESS_SPOC:
        return span.product.archive.export_name(span, target, "llc")
    return _spoc_name(span, f"{target:016d}", "lc")


def _spoc_name(span: Span, subject: str, kind: str) -> str:
    if span.exptime not in TARGET_EXPTIMES:
        return full_frame_name(span, subject, kind)
    return f"tess2018000000000-s{span.number:04d}-{subject}-0000-{name_ending(span, kind)}"


def primary_of(span: Span, cards: dict[str, Any]) -> fits.PrimaryHDU:
    cards = {**span.product.reader.identity, **_COMMON, span.product.span_word.upper(): span.number, **cards}
    return fits.PrimaryHDU(header=fits.Header(list(cards.items())))


def star_cards(span: Span, target: int, channel: int, star: SimulatedStar) -> dict[str, Any]:
    cards: dict[str, Any] = {"CREATOR": "arc2lake simulated lightcurve", "OBJECT": span.catalog.star_name(target)}
    cards |= {span.catalog.keyword: target, **span.telescope.detector_keywords(channel)}
    cards[span.telescope.magnitude.upper()] = round(star.mag, 3)
    cards["RA_OBJ"], cards["DEC_OBJ"] = star.on_sky(channel)
    return cards


def _qlp(span: Span, target: int, channel: int, detector: Detector, star: SimulatedStar) -> fits.HDUList:
    """Each orbit is normalised, and gaps have no rows. The flattened flux, which we never read, is the noise alone."""
    is_early = span.number < tess_qlp.FIRST_SECTOR_OF_SECOND_LAYOUT
    flattened = "KSPSAP_FLUX" if is_early else "DET_FLUX"
    low_precision = tess_qlp.EARLY_LOW_PRECISION if is_early else tess_qlp.LATE_LOW_PRECISION
    cards = star_cards(span, target, channel, star)
    cards.update(ORIGIN="MIT/QLP", TEFF=-1.0, LOGG=-1.0)
    delay = light_time(span.telescope.time_zero + detector.time[::100], cards["RA_OBJ"], cards["DEC_OBJ"])
    orbits = np.split(star.sap_flux, [np.flatnonzero(detector.quality == tess.EARTH_POINT)[0]])
    flux = np.concatenate([orbit / np.nanmedian(orbit) for orbit in orbits])
    columns = {
        "TIME": ("D", detector.time + np.interp(detector.time, detector.time[::100], delay)),
        "CADENCENO": ("J", _cadences(span)),
        "SAP_FLUX": ("E", flux),
        flattened: ("E", 1 + star.noise / star.level),
        f"{flattened}_ERR": ("E", np.full(flux.size, star.error / star.level)),
        "QUALITY": ("J", np.where(detector.glare > 0, low_precision, detector.quality)),
        **({} if is_early else {"SYS_RM_FLUX": ("E", flux - star.systematics)}),
    }
    primary = primary_of(span, cards)
    for keyword in ("DATA_REL", "MISSION", "AUTHOR"):
        del primary.header[keyword]
    kept = [fits.Column(name, form, array=values[detector.observed]) for name, (form, values) in columns.items()]
    header = {"BJDREFI": int(span.telescope.time_zero), "TIMEDEL": span.cadence_days}
    return fits.HDUList([primary, table("LIGHTCURVE", header, kept)])


def _light_curve(target: int, channel: int, detector: Detector, star: SimulatedStar) -> fits.HDUList:
    span = detector.span
    product = detector.span.product
    errors = np.where(detector.observed, star.error, np.nan)
    time = np.where(detector.quality == kepler.EARTH_POINT, np.nan, detector.time)
    columns = [
        fits.Column("TIME", "D", f"BJD - {product.telescope.time_zero:.0f}", array=time),
        fits.Column("CADENCENO", "J", array=_cadences(span)),
        fits.Column("SAP_FLUX", "E", _FLUX, array=star.sap_flux),
        fits.Column("SAP_FLUX_ERR", "E", _FLUX, array=errors),
        fits.Column("PDCSAP_FLUX", "E", _FLUX, array=np.where(detector.glare > 0, np.nan, star.ideal_flux)),
        fits.Column("PDCSAP_FLUX_ERR", "E", _FLUX, array=errors / star.flfrcsap),
        fits.Column(product.reader.columns["quality"], "J", array=detector.quality),
    ]
    for name, shift in zip(POSITIONS, np.where(detector.observed, star.motion.shifts, np.nan), strict=True):
        if name in product.reader.columns:
            columns.append(fits.Column(product.reader.columns[name], "E", "pixel", array=shift))
    header = {
        "BJDREFI": int(span.telescope.time_zero),
        "BJDREFF": 0.0,
        "CROWDSAP": star.crowdsap,
        "FLFRCSAP": star.flfrcsap,
    }
    curves = table("LIGHTCURVE", header | {"TIMEDEL": span.cadence_days}, columns)
    return fits.HDUList([primary_of(span, star_cards(span, target, channel, star)), curves])


def table(name: str, cards: Mapping[str, Any], columns: list[fits.Column]) -> fits.BinTableHDU:
    return fits.BinTableHDU.from_columns(columns, fits.Header([("EXTNAME", name), *cards.items()]))


def _vector_columns(vectors: np.ndarray) -> list[fits.Column]:
    return [fits.Column(f"VECTOR_{n}", "E", array=vector) for n, vector in enumerate(vectors, start=1)]


def _kepler_cbvs(span: Span, detectors: dict[int, Detector]) -> dict[str, fits.HDUList]:
    units = fits.HDUList([primary_of(span, {})])
    for channel, detector in detectors.items():
        columns = [
            fits.Column("TIME_MJD", "D", array=detector.time + span.telescope.time_zero - 2400000.5),
            fits.Column("CADENCENO", "J", array=_cadences(span)),
            fits.Column("GAPFLAG", "J", array=(~detector.observed).astype(int)),
        ]
        place = span.telescope.detector_keywords(channel)
        units.append(
            table("MODOUT_{MODULE}_{OUTPUT}".format(**place), place, columns + _vector_columns(detector.vectors))
        )
    return {span.product.archive.cbv_name(span, FINAL_RELEASE): units}


def _tess_cbvs(span: Span, detectors: dict[int, Detector]) -> dict[str, fits.HDUList]:
    files = {}
    for channel, detector in detectors.items():
        place = span.telescope.detector_keywords(channel)
        units = fits.HDUList([primary_of(span, {})])
        for kind, vectors in (("single-scale", detector.vectors), ("spike", detector.spikes)):
            columns = [
                fits.Column("TIME", "D", array=detector.time),
                fits.Column("CADENCENO", "J", array=_cadences(span)),
                fits.Column("GAP", "L", array=detector.quality != 0),
            ]
            units.append(
                table(f"CBV.{kind}.{place['CAMERA']}.{place['CCD']}", place, columns + _vector_columns(vectors))
            )
        ccd = "{CAMERA}-{CCD}".format(**place)
        files[_spoc_name(span, ccd, "cbv")] = units
    return files
