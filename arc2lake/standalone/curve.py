"""One light curve in memory, checked, and placed on consecutive cadences."""

import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from arc2lake import schema
from arc2lake.archive import flags
from arc2lake.errors import BadFile, UsageError
from arc2lake.missions import Product
from arc2lake.science.numerics.sphere import light_time
from arc2lake.science.star import Star
from arc2lake.standalone import cadences, conversion

MOST_SHARE = 1.5  # the mission's crowding keywords can be a little over 1
MOST_TIMED = 200  # rows for which the light's travel time is computed
_COLUMNS = ("time", "cadence", "flux_err", "quality", "pdc", "timecorr", *schema.EXTRAS)


@dataclass(frozen=True)
class Curve:
    product: Product
    known: dict[str, Any]  # the arguments that were given, or that a LightCurve stands for
    columns: dict[str, np.ndarray]  # on the rows, and NaN if not given
    numbering: cadences.Numbering

    @classmethod
    def of(cls, known: dict[str, Any], product: Product) -> "Curve":
        columns = _columns(known, product)
        try:
            stated = flags.whole_numbers(columns["cadence"], "cadence") if "cadence" in known else None
            flags.quality_flags(columns["quality"], "quality")
        except BadFile as error:
            raise UsageError(str(error)) from None
        product, numbering = cadences.of_one_span(product, columns["time"], stated)
        number = known.get("detector", {}).get(product.span_word.upper())
        if np.ptp(numbering.numbers) * numbering.step > product.longer_spans.get(number, product.usual_most_days):
            usual = f"any {product.span_word}" if product.fixed_spans else f"most {product.span_word}s"
            warnings.warn(f"the light curve is longer than {usual}, but is taken for one", stacklevel=3)
        return cls(product, known, columns, numbering)

    def __str__(self) -> str:
        word = self.product.span_word
        number = self.known.get("detector", {}).get(word.upper())
        return "the light curve" if number is None else f"the light curve of {word} {number}"

    @property
    def places(self) -> np.ndarray:
        """Of its rows, among its consecutive cadences."""
        return np.asarray(self.numbering.numbers - self.numbering.numbers[0])

    @property
    def shown(self) -> np.ndarray:
        """Which of its rows the user's object has. A pixel file's are all used, but its quality mask hides some."""
        return np.asarray(self.known["photometry"].shown if "photometry" in self.known else np.arange(self.places.size))

    def on_grid(self, array: np.ndarray) -> np.ndarray:
        grid = np.full((*array.shape[:-1], self.places[-1] + 1), np.nan)
        grid[..., self.places] = array
        return grid

    def spacecraft_zero(self) -> tuple[float, bool]:
        """The spacecraft's time at cadence number 0, and whether the light's travel time could be allowed for."""
        telescope = self.product.telescope
        timed = np.flatnonzero(conversion.is_on_clock(self.columns["time"], telescope))
        if not (rows := timed[:: 1 + timed.size // MOST_TIMED]).size:
            return math.nan, False
        time = self.columns["time"][rows]
        zeros = time - self.numbering.numbers[rows] * self.numbering.step
        delay = self.columns["timecorr"][rows]
        if np.isnan(delay).all() and telescope.is_near_earth:
            delay = light_time(telescope.time_zero + time, *self.position)
        is_known = bool(np.isfinite(delay).any())
        return float(np.nanmedian(zeros - delay if is_known else zeros)), is_known

    @property
    def position(self) -> tuple[float, float]:
        return conversion.degrees(self.known.get("ra"), "ra"), conversion.degrees(self.known.get("dec"), "dec")

    def star(self, mask: Any) -> Star:
        known = self.known
        step = self.numbering.step
        grids = {name: self.on_grid(values) for name, values in self.columns.items()}
        ra, dec = self.position
        return Star(
            target=known.get("target", 0),
            first_cadence=int(self.numbering.numbers[0]),
            cadence_days=step,
            time=grids["time"] if "time" in known else np.arange(grids["time"].size) * step,
            flux=grids["flux"],
            flux_err=grids["flux_err"],
            pdc_flux=grids["pdc"],
            quality=flags.whole_numbers(grids["quality"], "quality").astype("int32"),
            crowdsap=_share(known.get("crowdsap", 1.0), "crowdsap"),
            flfrcsap=_share(known.get("flfrcsap", 1.0), "flfrcsap"),
            ra=ra,
            dec=dec,
            extras={name: grids[name] for name in schema.EXTRAS},
            doubts=known["photometry"].found.doubts if "photometry" in known else 0,
            protected=None if mask is None else self.on_grid(self._checked_mask(mask)) == 1,
        )

    def _checked_mask(self, mask: Any) -> np.ndarray:
        """It is on the rows that the user sees. A pixel file hides some."""
        values = np.nan_to_num(conversion.floats(mask, "mask"))
        if values.shape != self.shown.shape or not np.isin(values, (0, 1)).all():
            raise UsageError(
                f"mask must have one boolean for each of the {self.shown.size} rows of {self}, "
                "and be True for the cadences to protect"
            )
        if values.mean() > 0.5:
            warnings.warn(
                f"mask protects {values.mean():.0%} of {self}. True keeps a cadence out of the fits, which is the "
                "opposite of lightkurve's cadence_mask: did you mean ~mask?",
                stacklevel=4,
            )
        on_rows = np.zeros(self.places.size)
        on_rows[self.shown] = values
        return on_rows


def _columns(known: dict[str, Any], product: Product) -> dict[str, np.ndarray]:
    flux = conversion.floats(known["flux"], "flux")
    if flux.ndim != 1 or not flux.size:
        raise UsageError(f"flux must be one curve, not an array of shape {flux.shape}")
    columns = {"flux": flux}
    for name in _COLUMNS:
        values = known.get(name, np.full(flux.size, np.nan))
        columns[name] = (
            conversion.on_clock(values, product.telescope) if name == "time" else conversion.floats(values, name)
        )
        if name == "quality" and columns[name].shape == () and columns[name] == 0:
            columns[name] = np.zeros(flux.size)
        if columns[name].shape != flux.shape:
            raise UsageError(f"{name} has shape {columns[name].shape}, but must match the {flux.size} rows of flux")
    return columns


def _share(value: Any, name: str) -> float:
    share = conversion.floats(value, name)
    if share.size != 1 or share < 0 or share > MOST_SHARE:
        raise UsageError(f"{name} must be a share between 0 and 1, not {value!r:.40}")
    return share.item() if share > 0 else 1.0
