"""Write a simulated quarter, sector or campaign as MAST would."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.random import default_rng

from arc2lake.arguments import whole
from arc2lake.errors import UsageError
from arc2lake.missions import Product, k2, kepler, tess
from arc2lake.missions.products.k2_long import K2_LONG
from arc2lake.missions.products.kepler_long import KEPLER_LONG
from arc2lake.missions.products.kepler_short import KEPLER_SHORT
from arc2lake.missions.products.tess_qlp import TESS_QLP
from arc2lake.missions.products.tess_spoc import TESS_SPOC, USUAL_EXPTIME
from arc2lake.missions.tess import full_frame_exptime
from arc2lake.settings import Selection
from arc2lake.simulator import formats
from arc2lake.simulator.detectors import at_short_cadence, make_ccd, make_detector, make_rolling, with_jitter
from arc2lake.simulator.sky import Shares, simulate_star
from arc2lake.storage import PathLike

FIRST_TARGETS = {kepler.KIC: 900_000_001, tess.TIC: 90_000_000_001, k2.EPIC: 800_000_001}  # far beyond each catalogue
DEMOS: dict[Product, dict[str, Any]] = {
    KEPLER_LONG: {"stars": 240, "channels": (1, 19, 41, 58)},
    TESS_SPOC: {"stars": 96, "sector": 1, "channels": (1, 6, 11, 14), "jitter": 0.02},
    K2_LONG: {"stars": 96, "campaign": 5, "channels": (1, 19, 41, 58)},
}


def simulate(
    folder: PathLike,
    *,
    stars: int = 100,
    quarter: int = 9,
    sector: int | None = None,
    exptime: int = 120,
    author: str = "SPOC",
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
    """Write simulated light curves and CBV files in the mission's format, and return the truth about them.

    Every star has gaps, thermal recoveries, white noise for its magnitude, and its channel's trends with amplitudes
    that depend on its magnitude and position. No star has granulation or pulsation. The column PDCSAP_FLUX holds what a
    perfect correction would give. The stars' numbers start at 900000001 for Kepler, 90000000001 for TESS and 800000001
    for K2.

    Args:
        folder: The local folder in which to write the files.
        stars: The number of stars, which are shared evenly among `channels`.
        quarter: The Kepler quarter to simulate.
        sector: Simulate this TESS sector instead, with two orbits, momentum dumps, stray light and spike vectors.
        exptime: The sector's cadence length in seconds. For a quarter, 60 gives short cadence: one file for each month,
            with a step of about 1% between the months, and the CBVs of the long cadence.
        author: "QLP" gives the files of that pipeline, in the layout and at the cadence length that it has for the
            sector, and with each orbit normalised alone.
        jitter: The size of TESS's pointing jitter, in pixels. 0.02 is typical of the first sectors.
        campaign: Simulate this K2 campaign instead, with thruster firings and a roll that changes direction halfway.
        channels: The channels to put the stars on. By default there is one: 41 for Kepler and K2, and 14 for TESS.
        seed: The random seed. The same seed gives the same stars, however many you ask for.
        rotation: The chance that a star has spots.
        transits: The chance that a star has a transiting planet.
        flares: The chance that a star flares.
        dropouts: The chance that a star has a dropout.
        lookalikes: The chance that a star has each of the things that can be mistaken for a dropout: a steep thermal
            recovery, a burst of noise, pointing spikes, a long eclipse, and a flare on an eclipsing binary.

    Returns:
        An xarray Dataset of the truth. `signal`, `systematics` and `dropouts` are curves for each star, as fractions of
        its `level`. `pointing` is the relative change in flux that jitter, the roll or a month's aperture makes.
        `rotation_period` is in days, and is NaN for a star without spots. The variables along `event` list every
        transit, flare, dropout and look-alike.

    Example:
        >>> truth = arc2lake.simulate("sector27", stars=5, sector=27, exptime=600)
        >>> truth["signal"].dims
        ('target', 'cadence')
    """
    if sector is not None and campaign is not None:
        raise UsageError("simulate a sector or a campaign, not both")
    if jitter and (sector is None or jitter < 0):
        raise UsageError("jitter is for a sector of TESS, and cannot be negative")
    is_qlp = not Selection(authors=[author]).has_author(TESS_SPOC)
    if is_qlp and (sector is None or exptime not in (USUAL_EXPTIME, full_frame_exptime(whole(sector, "sector")))):
        raise UsageError("QLP needs a sector of TESS, whose full frames decide its exptime")
    product = TESS_SPOC if sector is not None else KEPLER_LONG if campaign is None else K2_LONG
    channels = [41 if sector is None else 14] if channels is None else channels
    if stars < 1 or not len(channels):
        raise UsageError("a simulation needs at least one star and one channel")
    channels = [whole(channel, "channel", product.telescope.channels) for channel in channels]
    if sector is not None:
        sector = whole(sector, "sector", range(1, 500))
        exptime = full_frame_exptime(sector) if is_qlp else whole(exptime, "exptime", sorted(TESS_SPOC.exptimes))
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
    shares = Shares(rotation, transits, flares, dropouts, lookalikes)
    Path(folder).mkdir(parents=True, exist_ok=True)
    _write(folder, formats.cbv_files(detectors))
    if product == KEPLER_LONG and exptime == KEPLER_SHORT.rounded_exptime:
        detectors = {channel: at_short_cadence(detector) for channel, detector in detectors.items()}
    span = detectors[channels[0]].span
    if is_qlp:
        span = TESS_QLP.span(span.number, span.exptime).over(span.extent)

    targets = FIRST_TARGETS[product.catalog] + np.arange(stars)
    homes = np.resize(channels, stars)
    cadences = np.array(span.cadences, "int32")
    names = "signal", "systematics", "dropouts", "pointing"
    curves = {name: np.empty((stars, cadences.size), "float32") for name in names}
    numbers = {name: np.empty(stars) for name in ("level", "mag", "rotation_period")}
    events = []
    for index, (target, channel) in enumerate(zip(targets.tolist(), homes.tolist(), strict=True)):
        star = simulate_star(detectors[channel], shares, default_rng([seed, target]))
        _write(folder, formats.light_curves(span, target, channel, detectors[channel], star))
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


def _write(folder: PathLike, files: formats.Files) -> None:
    for name, units in files.items():
        units.writeto(Path(folder, name), overwrite=True)
