"""Write a simulated quarter as MAST would."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from astropy.io import fits

from arc2lake.errors import UsageError
from arc2lake.missions import KEPLER, kepler
from arc2lake.settings import Selection
from arc2lake.simulator.sky import Detector, Shares, Sun, make_detector, make_sun
from arc2lake.storage import PathLike

FIRST_TARGET = 900_000_001  # far beyond the Kepler Input Catalog
_COMMON = {**KEPLER.identity, "ORIGIN": "arc2lake simulator", "DATA_REL": kepler.FINAL_RELEASE}
_FLUX = "e-/s"


def simulate(
    folder: PathLike,
    *,
    stars: int = 100,
    quarter: int = 9,
    channels: Sequence[int] = (41,),
    seed: int = 0,
    rotation: float = 0.3,
    transits: float = 0.15,
    flares: float = 0.1,
    dropouts: float = 0.2,
    lookalikes: float = 0.0,
) -> xr.Dataset:
    """Write light curves and a CBV file in MAST's format into a local folder, and return the truth.

    Every star has its channel's trends, thermal recoveries and gaps, and noise for its magnitude. PDCSAP_FLUX
    is what a perfect correction would give.

    Args:
        stars: How many, dealt evenly to `channels`.
        seed: The same seed gives the same stars, whatever their number.
        rotation, transits, flares, dropouts: The chance that a star has each.
        lookalikes: The chance that it has each thing that can pass for a dropout: a steep thermal recovery,
            a burst of noise, pointing spikes, a long eclipse, and a flare on an eclipsing binary.

    Returns:
        `signal`, `systematics` and `dropouts` (target, cadence) as fractions of `level`; `rotation_period`;
        and a table of every transit, flare, dropout and look-alike along `event`.
    """
    Selection(quarters=[quarter], channels=channels)
    if stars < 1 or not channels:
        raise UsageError("a simulation needs at least one star and one channel")
    Path(folder).mkdir(parents=True, exist_ok=True)
    shares, cadences = (
        Shares(rotation, transits, flares, dropouts, lookalikes),
        np.array(KEPLER.spans[quarter].cadences, "int32"),
    )
    detectors = {
        channel: make_detector(quarter, np.random.default_rng([seed, quarter, channel])) for channel in channels
    }
    _cbv_file(quarter, cadences, detectors).writeto(
        Path(folder, KEPLER.cbv_name(KEPLER.spans[quarter])), overwrite=True
    )

    targets, homes = FIRST_TARGET + np.arange(stars), np.resize(channels, stars)
    curves = {name: np.empty((stars, cadences.size), "float32") for name in ("signal", "systematics", "dropouts")}
    numbers = {name: np.empty(stars) for name in ("level", "kepmag", "rotation_period")}
    events = []
    for index, (target, channel) in enumerate(zip(targets.tolist(), homes.tolist(), strict=True)):
        sun = make_sun(detectors[channel], shares, np.random.default_rng([seed, target]))
        name = KEPLER.file_name(KEPLER.spans[quarter], target, "llc")
        _light_curve(target, quarter, channel, cadences, detectors[channel], sun).writeto(
            Path(folder, name), overwrite=True
        )
        for key, values in (curves | numbers).items():
            values[index] = getattr(sun, key)
        events += [(target, feature.kind, cadences[feature.at], feature.amplitude) for feature in sun.features]

    columns = {"event_target": int, "event_kind": str, "event_cadence": int, "event_amplitude": float}
    variables: dict[str, Any] = {name: (("target", "cadence"), values) for name, values in curves.items()}
    variables |= {name: ("target", values) for name, values in numbers.items()}
    variables |= {
        name: ("event", np.array([row[i] for row in events], kind)) for i, (name, kind) in enumerate(columns.items())
    }
    return xr.Dataset(
        variables, {"target": targets, "cadence": cadences, "channel": ("target", homes)}, {"quarter": quarter}
    )


def _place(channel: int) -> dict[str, int]:
    module, output = kepler.modout_of(channel)
    return {"CHANNEL": channel, "MODULE": module, "OUTPUT": output}


def _primary(cards: dict[str, Any]) -> fits.PrimaryHDU:
    return fits.PrimaryHDU(header=fits.Header(list((_COMMON | cards).items())))


def _light_curve(
    target: int, quarter: int, channel: int, cadences: np.ndarray, detector: Detector, sun: Sun
) -> fits.HDUList:
    ra, dec = 291 + 0.1 * channel + 0.7 * sun.position[0], 44.5 + 0.5 * sun.position[1]
    cards: dict[str, Any] = {"CREATOR": "arc2lake simulated lightcurve", "OBJECT": KEPLER.star_name(target)}
    cards |= {"KEPLERID": target, "QUARTER": quarter}
    primary = _primary(
        cards | _place(channel) | {"KEPMAG": round(sun.kepmag, 3), "RA_OBJ": round(ra, 6), "DEC_OBJ": round(dec, 6)}
    )
    errors = np.where(detector.observed, sun.error, np.nan)
    columns = [
        fits.Column(
            "TIME", "D", "BJD - 2454833", array=np.where(detector.quality == kepler.EARTH_POINT, np.nan, detector.time)
        ),
        fits.Column("CADENCENO", "J", array=cadences),
        fits.Column("SAP_FLUX", "E", _FLUX, array=sun.sap_flux),
        fits.Column("SAP_FLUX_ERR", "E", _FLUX, array=errors),
        fits.Column("PDCSAP_FLUX", "E", _FLUX, array=sun.ideal_flux),
        fits.Column("PDCSAP_FLUX_ERR", "E", _FLUX, array=errors / sun.flfrcsap),
        fits.Column("SAP_QUALITY", "J", array=detector.quality),
    ]
    header = fits.Header(
        [("BJDREFI", 2454833), ("BJDREFF", 0.0), ("CROWDSAP", sun.crowdsap), ("FLFRCSAP", sun.flfrcsap)]
    )
    return fits.HDUList([primary, fits.BinTableHDU.from_columns(columns, header, name="LIGHTCURVE")])


def _cbv_file(quarter: int, cadences: np.ndarray, detectors: dict[int, Detector]) -> fits.HDUList:
    units = fits.HDUList([_primary({"QUARTER": quarter})])
    for channel, detector in detectors.items():
        columns = [
            fits.Column("TIME_MJD", "D", array=detector.time + KEPLER.time_zero - 2400000.5),
            fits.Column("CADENCENO", "J", array=cadences),
            fits.Column("GAPFLAG", "J", array=(~detector.observed).astype(int)),
            *(fits.Column(f"VECTOR_{n}", "E", array=vector) for n, vector in enumerate(detector.vectors, start=1)),
        ]
        name = "MODOUT_{MODULE}_{OUTPUT}".format(**_place(channel))
        units.append(fits.BinTableHDU.from_columns(columns, fits.Header(list(_place(channel).items())), name=name))
    return units
