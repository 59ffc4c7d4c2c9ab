"""Write simulated quarters, sectors or campaigns as MAST would."""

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
from arc2lake.missions.products.pixels import AUTHOR as PIXELS
from arc2lake.missions.products.tess_qlp import TESS_QLP
from arc2lake.missions.products.tess_spoc import TESS_SPOC, USUAL_EXPTIME
from arc2lake.missions.tess import full_frame_exptime
from arc2lake.settings import Selection
from arc2lake.simulator import formats, stamps
from arc2lake.simulator.pixel_formats import pixel_file
from arc2lake.simulator.sky import Shares, simulate_star
from arc2lake.simulator.survey import Survey
from arc2lake.simulator.truth import Truth, together
from arc2lake.simulator.visits import visit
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
    quarter: int | Sequence[int] = 9,
    sector: int | Sequence[int] | None = None,
    exptime: int = 120,
    author: str = "SPOC",
    jitter: float = 0.0,
    campaign: int | Sequence[int] | None = None,
    channels: Sequence[int] | None = None,
    seed: int = 0,
    rotation: float = 0.3,
    transits: float = 0.15,
    flares: float = 0.1,
    dropouts: float = 0.2,
    lookalikes: float = 0.0,
    slow_signals: float = 0.0,
) -> xr.Dataset:
    """Write simulated light curves and CBV files in the mission's format, and return the truth about them.

    Every star has gaps, thermal recoveries, white noise for its magnitude, and its channel's trends with amplitudes
    that depend on its magnitude and position. No star has granulation or pulsation. The column PDCSAP_FLUX holds what a
    perfect correction would give. The stars' numbers start at 900000001 for Kepler, 90000000001 for TESS and 800000001
    for K2.

    Give a list of quarters, sectors or campaigns to see the same stars in all of them. Each star's aperture then
    changes from one to the next. Kepler also turns to another channel in each season, and its drift repeats every year.

    Args:
        folder: The local folder in which to write the files.
        stars: The number of stars, which are shared evenly among `channels`.
        quarter: The Kepler quarter to simulate, or several.
        sector: Simulate this TESS sector instead, or several, with two orbits, momentum dumps, stray light and
            spike vectors.
        exptime: The sector's cadence length in seconds. For a quarter, 60 gives short cadence: one file for each month,
            with a step of about 1% between the months, and the CBVs of the long cadence. A campaign is always at
            long cadence.
        author: "QLP" gives the files of that pipeline, in the layout and at the cadence length that it has for the
            sector, and with each orbit normalised alone. "pixels" gives target pixel files, or TESScut's cutouts at the
            cadence lengths of TESS's full frames. Half of those stars have neighbours, and some are saturated.
        jitter: The size of TESS's pointing jitter, in pixels. 0.02 is typical of the first sectors.
        campaign: Simulate this K2 campaign instead, or several, with thruster firings and a roll that changes direction
            halfway.
        channels: The channels to put the stars on. By default there is one: 41 for Kepler and K2, and 14 for TESS.
        seed: The random seed. The same seed gives the same stars, however many you ask for.
        rotation: The chance that a star has spots.
        transits: The chance that a star has a transiting planet.
        flares: The chance that a star flares.
        dropouts: The chance that a star has a dropout.
        lookalikes: The chance that a star has each of the things that can be mistaken for a dropout: a steep thermal
            recovery, a burst of noise, pointing spikes, a long eclipse, and a flare on an eclipsing binary.
        slow_signals: The chance that a star has a signal that lasts for many quarters, sectors or campaigns. Three in
            four are waves of 0.5 to 5%, whose amplitude and phase wander. The others are random walks of 5%.

    Returns:
        An xarray Dataset of the truth. `signal`, `systematics` and `dropouts` are curves for each star, as fractions of
        its `level`. `pointing` is the relative change in flux that jitter, the roll or a month's aperture makes.
        `rotation_period` is in days, and is NaN for a star without spots. The variables along `event` list every
        transit, flare, dropout and look-alike. With `slow_signals`, `slow_period` is in days, and is NaN for a star
        without a wave. With a list of spans, `level` is a curve too, and `brightness` is the star's own light, which a
        join should give. With pixels, `brightness` is there too, and so are `ra` and `dec`, by which a cutout is known.

    Example:
        >>> truth = arc2lake.simulate("sector27", stars=5, sector=27, exptime=600)
        >>> truth["signal"].dims
        ('target', 'cadence')
    """
    if sector is not None and campaign is not None:
        raise UsageError("simulate a sector or a campaign, not both")
    if jitter and (sector is None or jitter < 0):
        raise UsageError("jitter is for a sector of TESS, and cannot be negative")
    product = TESS_SPOC if sector is not None else KEPLER_LONG if campaign is None else K2_LONG
    asked: Any = next(one for one in (sector, campaign, quarter) if one is not None)
    is_several = bool(np.ndim(asked))
    possible = range(1, 500) if product == TESS_SPOC else product.span_numbers
    numbers = sorted({whole(one, product.span_word, possible) for one in (asked if is_several else [asked])})
    (author,) = Selection(authors=[author]).authors or ()
    is_qlp = author == TESS_QLP.author
    if author == PIXELS and exptime == KEPLER_SHORT.rounded_exptime:
        raise UsageError("there are no simulated pixel files of short cadence")
    if is_qlp and (sector is None or exptime not in (USUAL_EXPTIME, *map(full_frame_exptime, numbers))):
        raise UsageError("QLP needs a sector of TESS, whose full frames decide its exptime")
    channels = [41 if sector is None else 14] if channels is None else channels
    if stars < 1 or not len(channels) or not numbers:
        raise UsageError(f"a simulation needs at least one star and one channel, and a {product.span_word}")
    channels = [whole(channel, "channel", product.telescope.channels) for channel in channels]
    if sector is not None and not is_qlp:
        exptime = whole(exptime, "exptime", sorted(TESS_SPOC.exptimes))
    survey = Survey(TESS_QLP if is_qlp else product, exptime, jitter, seed, is_several)
    views = sorted((survey.view(number, channels) for number in numbers), key=lambda view: view.time[0])
    shares = Shares(rotation, transits, flares, dropouts, lookalikes)
    homes = dict(enumerate(np.resize(channels, stars).tolist(), FIRST_TARGETS[product.catalog]))
    slow = {target: survey.slow_signal(target, slow_signals, views) for target in homes}
    Path(folder).mkdir(parents=True, exist_ok=True)
    truths = []
    for view in views:
        _write(folder, formats.cbv_files(view.with_vectors))
        truth = Truth(view, homes, is_several, has_pixels=author == PIXELS)
        for target, home in homes.items():
            channel, detector = view.detectors[home]
            seen = visit(detector, views[0].time[0], [seed, target]) if is_several else None
            own = signal.flux(detector.time) if (signal := slow[target]) else 0.0
            star = simulate_star(detector, shares, default_rng([seed, target]), own, seen)
            if author == PIXELS:
                sources = stamps.with_field(star, detector, default_rng([seed, target, 2]))
                frames = stamps.frames_of(
                    sources, star.motion.shifts, detector, default_rng([seed, target, view.span.number, 3])
                )
                _write(folder, pixel_file(target, channel, detector, star, frames))
            else:
                _write(folder, formats.light_curves(view.span, target, channel, detector, star))
            truth.add(star)
        truths.append(truth.as_dataset())
    found = together(truths) if is_several else truths[0]
    periods = [getattr(signal, "period", np.nan) for signal in slow.values()]
    return found.assign(slow_period=("target", periods)) if slow_signals else found


def _write(folder: PathLike, files: formats.Files) -> None:
    for name, units in files.items():
        units.writeto(Path(folder, name), overwrite=True)
