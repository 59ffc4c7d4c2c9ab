"""Write a simulated quarter, sector or campaign as MAST would."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from astropy.io import fits
from numpy.random import default_rng

from arc2lake.arguments import whole
from arc2lake.errors import UsageError
from arc2lake.missions import Product, Span, k2, kepler, tess
from arc2lake.missions.products.k2_long import K2_LONG
from arc2lake.missions.products.kepler_long import FINAL_RELEASE, KEPLER_LONG
from arc2lake.missions.products.tess_spoc import TARGET_EXPTIMES, TESS_SPOC, full_frame_name, name_ending
from arc2lake.schema import POSITIONS
from arc2lake.simulator.detectors import Detector, make_ccd, make_detector, make_rolling, with_jitter
from arc2lake.simulator.sky import Shares, SimulatedStar, simulate_star
from arc2lake.storage import PathLike

FIRST_TARGETS = {kepler.KIC: 900_000_001, tess.TIC: 90_000_000_001, k2.EPIC: 800_000_001}  # far beyond each catalogue
DEMOS: dict[Product, dict[str, Any]] = {
    KEPLER_LONG: {"stars": 240, "channels": (1, 19, 41, 58)},
    TESS_SPOC: {"stars": 96, "sector": 1, "channels": (1, 6, 11, 14), "jitter": 0.02},
    K2_LONG: {"stars": 96, "campaign": 5, "channels": (1, 19, 41, 58)},
}
_COMMON = {"ORIGIN": "arc2lake simulator", "DATA_REL": FINAL_RELEASE}
_FLUX = "e-/s"


def simulate(
    folder: PathLike,
    *,
    stars: int = 100,
    quarter: int = 9,
    sector: int | None = None,
    exptime: int = 120,
    jitter: float = 0.0,
    campaign: int | None = None,
    channels: Sequence[int] | None = None,
    seed: int = 0,
    rotation: float = 0.3,
    transits: float = 0.15,
    flares: float = 0.1,
    dropouts: float = 0.2,
    lookalikes: float = 0.0,
) -> xr.Dataset:
    """Write light curves and CBV files in MAST's format into a local folder, and return the truth.

    Every star has its channel's trends, thermal recoveries and gaps, and noise for its magnitude. PDCSAP_FLUX
    is what a perfect correction would give.

    Args:
        stars: How many, dealt evenly to `channels`.
        sector: Simulate this sector of TESS, at cadences of `exptime` seconds, in place of Kepler's `quarter`.
        jitter: TESS's pointing jitter, in pixels. 0.02 is typical of the first sectors.
        campaign: Simulate this campaign of K2 instead, with its roll and thruster firings.
        channels: By default one: 41 for Kepler and K2, and 14 for TESS.
        seed: The same seed gives the same stars, whatever their number.
        rotation, transits, flares, dropouts: The chance that a star has each.
        lookalikes: The chance that it has each thing that can pass for a dropout: a steep thermal recovery,
            a burst of noise, pointing spikes, a long eclipse, and a flare on an eclipsing binary.

    Returns:
        `signal`, `systematics` and `dropouts` (target, cadence) as fractions of `level`; `pointing`, the relative
        change in flux that jitter or the roll makes; `rotation_period`; and a table of every transit, flare, dropout
        and look-alike along `event`.
    """
    if sector is not None and campaign is not None:
        raise UsageError("simulate a sector or a campaign, not both")
    if jitter and (sector is None or jitter < 0):
        raise UsageError("jitter is for a sector of TESS, and cannot be negative")
    product = TESS_SPOC if sector is not None else KEPLER_LONG if campaign is None else K2_LONG
    channels = [41 if sector is None else 14] if channels is None else channels
    if stars < 1 or not len(channels):
        raise UsageError("a simulation needs at least one star and one channel")
    channels = [whole(channel, "channel", product.telescope.channels) for channel in channels]
    if sector is not None:
        sector = whole(sector, "sector", range(1, 500))
        exptime = whole(exptime, "exptime", sorted(TESS_SPOC.exptimes))
        detectors = {one: make_ccd(sector, exptime, default_rng([seed, sector, one])) for one in channels}
        for channel in channels if jitter else ():
            detectors[channel] = with_jitter(detectors[channel], jitter, default_rng([seed, sector]))
    elif campaign is not None:
        campaign = whole(campaign, "campaign", product.span_numbers)
        seeds = [seed, campaign]
        detectors = {one: make_rolling(campaign, default_rng(seeds), default_rng([*seeds, one])) for one in channels}
    else:
        quarter = whole(quarter, "quarter", product.span_numbers)
        detectors = {one: make_detector(quarter, default_rng([seed, quarter, one])) for one in channels}
    span = detectors[channels[0]].span
    shares = Shares(rotation, transits, flares, dropouts, lookalikes)
    Path(folder).mkdir(parents=True, exist_ok=True)
    for name, units in (_kepler_cbvs if sector is None else _tess_cbvs)(span, detectors).items():
        units.writeto(Path(folder, name), overwrite=True)

    targets = FIRST_TARGETS[product.catalog] + np.arange(stars)
    homes = np.resize(channels, stars)
    cadences = _cadences(span)
    names = "signal", "systematics", "dropouts", "pointing"
    curves = {name: np.empty((stars, cadences.size), "float32") for name in names}
    numbers = {name: np.empty(stars) for name in ("level", "mag", "rotation_period")}
    events = []
    for index, (target, channel) in enumerate(zip(targets.tolist(), homes.tolist(), strict=True)):
        star = simulate_star(detectors[channel], shares, default_rng([seed, target]))
        _light_curve(target, channel, detectors[channel], star).writeto(
            Path(folder, _file_name(span, target)), overwrite=True
        )
        for key, values in (curves | numbers).items():
            values[index] = getattr(star, key)
        events += [(target, feature.kind, cadences[feature.at], feature.amplitude) for feature in star.features]

    numbers = {span.telescope.magnitude if name == "mag" else name: values for name, values in numbers.items()}
    columns = {"event_target": int, "event_kind": str, "event_cadence": int, "event_amplitude": float}
    variables: dict[str, Any] = {name: (("target", "cadence"), values) for name, values in curves.items()}
    variables |= {name: ("target", values) for name, values in numbers.items()}
    variables |= {
        name: ("event", np.array([row[i] for row in events], kind)) for i, (name, kind) in enumerate(columns.items())
    }
    return xr.Dataset(
        variables, {"target": targets, "cadence": cadences, "channel": ("target", homes)}, span.attributes
    )


def _cadences(span: Span) -> np.ndarray:
    return np.array(span.cadences, "int32")


def _file_name(span: Span, target: int) -> str:
    if span.product != TESS_SPOC:
        return span.product.export_name(span, target, "llc")
    return _spoc_name(span, f"{target:016d}", "lc")


def _spoc_name(span: Span, subject: str, kind: str) -> str:
    if span.exptime not in TARGET_EXPTIMES:
        return full_frame_name(span, subject, kind)
    return f"tess2018000000000-s{span.number:04d}-{subject}-0000-{name_ending(span, kind)}"


def _primary(span: Span, cards: dict[str, Any]) -> fits.PrimaryHDU:
    cards = {**span.product.identity, **_COMMON, span.product.span_word.upper(): span.number, **cards}
    return fits.PrimaryHDU(header=fits.Header(list(cards.items())))


def _light_curve(target: int, channel: int, detector: Detector, star: SimulatedStar) -> fits.HDUList:
    span = detector.span
    product = detector.span.product
    ra = 291 + 0.1 * channel + 0.7 * star.position[0]
    dec = 44.5 + 0.5 * star.position[1]
    cards: dict[str, Any] = {"CREATOR": "arc2lake simulated lightcurve", "OBJECT": span.catalog.star_name(target)}
    cards |= {span.catalog.keyword: target, **span.telescope.detector_keywords(channel)}
    cards[span.telescope.magnitude.upper()] = round(star.mag, 3)
    errors = np.where(detector.observed, star.error, np.nan)
    time = np.where(detector.quality == kepler.EARTH_POINT, np.nan, detector.time)
    columns = [
        fits.Column("TIME", "D", f"BJD - {product.telescope.time_zero:.0f}", array=time),
        fits.Column("CADENCENO", "J", array=_cadences(span)),
        fits.Column("SAP_FLUX", "E", _FLUX, array=star.sap_flux),
        fits.Column("SAP_FLUX_ERR", "E", _FLUX, array=errors),
        fits.Column("PDCSAP_FLUX", "E", _FLUX, array=np.where(detector.glare > 0, np.nan, star.ideal_flux)),
        fits.Column("PDCSAP_FLUX_ERR", "E", _FLUX, array=errors / star.flfrcsap),
        fits.Column(product.columns["quality"], "J", array=detector.quality),
    ]
    for name, shift in zip(POSITIONS, np.where(detector.observed, star.motion.shifts, np.nan), strict=True):
        if name in product.columns:
            columns.append(fits.Column(product.columns[name], "E", "pixel", array=shift))
    header = {
        "BJDREFI": int(span.telescope.time_zero),
        "BJDREFF": 0.0,
        "CROWDSAP": star.crowdsap,
        "FLFRCSAP": star.flfrcsap,
    }
    table = _table("LIGHTCURVE", header | {"TIMEDEL": span.cadence_days}, columns)
    return fits.HDUList([_primary(span, cards | {"RA_OBJ": round(ra, 6), "DEC_OBJ": round(dec, 6)}), table])


def _table(name: str, cards: Mapping[str, Any], columns: list[fits.Column]) -> fits.BinTableHDU:
    return fits.BinTableHDU.from_columns(columns, fits.Header([("EXTNAME", name), *cards.items()]))


def _vector_columns(vectors: np.ndarray) -> list[fits.Column]:
    return [fits.Column(f"VECTOR_{n}", "E", array=vector) for n, vector in enumerate(vectors, start=1)]


def _kepler_cbvs(span: Span, detectors: dict[int, Detector]) -> dict[str, fits.HDUList]:
    units = fits.HDUList([_primary(span, {})])
    for channel, detector in detectors.items():
        columns = [
            fits.Column("TIME_MJD", "D", array=detector.time + span.telescope.time_zero - 2400000.5),
            fits.Column("CADENCENO", "J", array=_cadences(span)),
            fits.Column("GAPFLAG", "J", array=(~detector.observed).astype(int)),
        ]
        place = span.telescope.detector_keywords(channel)
        units.append(
            _table("MODOUT_{MODULE}_{OUTPUT}".format(**place), place, columns + _vector_columns(detector.vectors))
        )
    return {span.product.cbv_name(span, FINAL_RELEASE): units}


def _tess_cbvs(span: Span, detectors: dict[int, Detector]) -> dict[str, fits.HDUList]:
    files = {}
    for channel, detector in detectors.items():
        place = span.telescope.detector_keywords(channel)
        units = fits.HDUList([_primary(span, {})])
        for kind, vectors in (("single-scale", detector.vectors), ("spike", detector.spikes)):
            columns = [
                fits.Column("TIME", "D", array=detector.time),
                fits.Column("CADENCENO", "J", array=_cadences(span)),
                fits.Column("GAP", "L", array=detector.quality != 0),
            ]
            units.append(
                _table(f"CBV.{kind}.{place['CAMERA']}.{place['CCD']}", place, columns + _vector_columns(vectors))
            )
        ccd = "{CAMERA}-{CCD}".format(**place)
        files[_spoc_name(span, ccd, "cbv")] = units
    return files
