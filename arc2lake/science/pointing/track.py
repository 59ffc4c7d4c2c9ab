"""Where a star was on the detector, from the shifts that its file gives."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from arc2lake.science.numerics.arrays import Flags, Floats, Ints, take_where
from arc2lake.science.numerics.compiled import kernel
from arc2lake.science.numerics.ranks import median, quantile
from arc2lake.science.pointing.whitening import bridge

LARGEST_SHIFT = 5.0  # pixels from the median. Files have shifts of hundreds where the mission's fit failed
FEWEST_FITTED = 100  # cadences
LEAST_FITTED = 0.1  # of the usable cadences
LEAP = 3.0  # times the median move from one cadence to the next
STRAY = 0.001  # the share of the fitted cadences that move further than a stray is out
SAMPLES = 256  # from which the median position is taken


@dataclass(frozen=True, eq=False)
class Track:
    """Arrays cover the `window` from the first flux to the last, so that rows with no flux change nothing."""

    window: slice
    cadences: int  # of the whole curve
    per_hour: float
    position: Floats  # (2, n): column and row, about their medians, in straight lines where they are not known
    placed: Flags  # (n,): it has a flux and a position
    fitted: Flags  # (n,): it is also usable, and the pointing was steady
    unplaced: int  # cadences that have a flux, but no position

    @classmethod
    def of(cls, column: Floats, row: Floats, has_flux: Flags, usable: Flags, per_hour: float) -> "Track | None":
        """None if there are too few positions to fit, or if they never change. Arrays are (N,)."""
        window = slice(int(has_flux.argmax()), has_flux.size - int(has_flux[::-1].argmax()))
        with np.errstate(invalid="ignore"):  # some files hold signalling NaNs
            position = np.array([column[window], row[window]], float)
            known = (has_flux[window] & np.isfinite(column[window]) & np.isfinite(row[window])).nonzero()[0]
        if known.size < FEWEST_FITTED:
            return None
        sample = position.take(known[:: max(1, known.size // SAMPLES)], axis=1)
        if (sample == sample[:, :1]).all():
            return None
        measured, placed = _centre(position, has_flux[window], median(sample[0]), median(sample[1]))
        fitted = measured & usable[window]
        if np.count_nonzero(fitted) < max(FEWEST_FITTED, LEAST_FITTED * np.count_nonzero(usable)):
            return None
        bridge(position, measured)
        unplaced = np.count_nonzero(has_flux) - np.count_nonzero(placed)
        return cls(window, has_flux.size, per_hour, position, placed, fitted, int(unplaced))

    def knots(self, days_apart: float) -> Ints:
        """Evenly spaced cadences, from 0 to n."""
        count = max(1, round(self.placed.size / (24 * days_apart * self.per_hour)))
        return np.arange(count + 1) * self.placed.size // count

    def on_all_cadences(self, values: Any, outside: float | bool) -> Any:
        whole = np.full(self.cadences, outside, values.dtype)
        whole[self.window] = values
        return whole

    def without_strays(self) -> "Track":
        """The same, but a cadence that is not fitted has no position if that is further out than the fit has seen."""
        if not (doubtful := (self.placed & ~self.fitted).nonzero()[0]).size:
            return self
        fitted = self.fitted.nonzero()[0]
        following = fitted.searchsorted(doubtful)
        before = fitted.take(following - 1, mode="clip")
        after = fitted.take(following, mode="clip")
        along = (doubtful - before) / np.maximum(1, after - before)
        nearby = self.position[:, before] + along * (self.position[:, after] - self.position[:, before])
        furthest = quantile(_moves(self.position, fitted), 1 - STRAY)
        strays = doubtful[np.hypot(*(self.position[:, doubtful] - nearby)) > furthest]
        placed = self.placed.copy()
        placed[strays] = False
        return replace(self, placed=placed, unplaced=self.unplaced + strays.size)

    def leaps(self) -> Flags:
        """The cadences (N,) into which the star moved far faster than it drifts, as when thrusters fire."""
        moves = np.concatenate([[0.0], _moves(self.position, np.arange(self.placed.size))])
        return np.asarray(self.on_all_cadences(moves > LEAP * median(take_where(moves, self.fitted)), False))

    @cached_property
    def along_and_across(self) -> Floats:
        """The position (2, n), turned so that the first axis is the one along which the star moves fastest."""
        moves = np.diff([take_where(axis, self.fitted) for axis in self.position])
        along = np.linalg.eigh(np.einsum("in,jn->ij", moves, moves))[1][:, 1]
        x, y = along * np.sign(along[np.abs(along).argmax()])
        return np.array([[x, y], [-y, x]]) @ self.position


@kernel
def _moves(position: Floats, cadence: Ints) -> Floats:
    """How far the star went from each of the cadences (m,) to the next, (m − 1,)."""
    moves = np.empty(cadence.size - 1)
    for i in range(moves.size):
        now = np.uint64(cadence[i])
        following = np.uint64(cadence[i + 1])
        along_columns = position[0, following] - position[0, now]
        along_rows = position[1, following] - position[1, now]
        moves[i] = math.sqrt(along_columns**2 + along_rows**2)
    return moves


@kernel
def _centre(position: Floats, has_flux: Flags, column: float, row: float) -> tuple[Flags, Flags]:
    """Subtract the median position. Returns the cadences with a sound one, without and with lone ones between them."""
    measured = np.empty(has_flux.size, np.bool_)
    for i in range(measured.size):
        position[0, i] -= column
        position[1, i] -= row
        measured[i] = has_flux[i] & (position[0, i] ** 2 + position[1, i] ** 2 < LARGEST_SHIFT**2)
    placed = measured.copy()
    for i in range(1, measured.size - 1):
        placed[i] |= has_flux[i] & measured[i - 1] & measured[i + 1]
    return measured, placed
