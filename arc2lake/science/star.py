"""What the method takes: one star's light curve, and what its channel shares."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from arc2lake.science.cotrend.ensemble import Prior
from arc2lake.science.numerics.arrays import Flags, Floats, Ints
from arc2lake.science.numerics.bins import Bins
from arc2lake.science.numerics.compiled import kernel
from arc2lake.settings import CadenceRange, Ephemeris, Resolved
from arc2lake.settings.masks import from_nearest

FEWEST_POINTS = 50


def per_hour(cadence_days: float) -> float:
    """Cadences in an hour. Durations are given in hours, and only true counts in cadences."""
    return 1 / (24 * cadence_days)


class Piece(NamedTuple):
    """A part of a light curve that has a scale of its own: a month of short cadence, or one of QLP's orbits."""

    start: int  # the index of its first cadence
    crowdsap: float
    flfrcsap: float


class Star(NamedTuple):
    """Arrays are (N,), on consecutive cadences from `first_cadence`."""

    target: int
    first_cadence: int
    cadence_days: float
    time: Floats
    flux: Floats
    flux_err: Floats
    pdc_flux: Floats
    quality: Ints
    crowdsap: float = 1.0
    flfrcsap: float = 1.0
    magnitude: float = np.nan
    ra: float = np.nan
    dec: float = np.nan
    extras: Mapping[str, Floats] = MappingProxyType({})  # further columns, under the lake's names
    pieces: tuple[Piece, ...] = ()  # if the files say where they start
    protected: Flags | None = None  # cadences to keep out of the fits, besides those that the settings name
    doubts: int = 0  # the bits of Suspicion that its photometry gave it
    unmasked: Floats | None = None  # the flux with its flagged cadences, if those are to be kept

    @property
    def whole_flux(self) -> Floats:
        return self.flux if self.unmasked is None else self.unmasked

    @property
    def traits(self) -> Floats:
        """What the mean of a prior depends on."""
        return np.array([self.magnitude, self.ra, self.dec], float)

    @property
    def per_hour(self) -> float:
        return per_hour(self.cadence_days)

    @property
    def bins(self) -> Bins:
        return Bins.of(self.first_cadence, self.flux.size, self.per_hour)


@dataclass(frozen=True, eq=False)
class Channel:
    vectors: Floats  # (M, N), NaN where they do not reach
    shared_steps: Flags  # (N,)
    prior: Prior | None = None
    spikes: Floats | None = None  # (S, N): vectors for what lasts only a few cadences

    @cached_property
    def reached(self) -> Flags:
        return np.asarray(np.isfinite(self.vectors).all(axis=0))

    @cached_property
    def spreads(self) -> Floats:
        """The standard deviation of each vector, (M,). It is never 0."""
        return np.maximum(self.vectors[:, self.reached].std(axis=1), 1e-30)


class Masks:
    """The cadences that the settings keep out of each star's fits."""

    def __init__(self, settings: Resolved) -> None:
        self._quality_bits = settings.quality_mask
        self._by_target: dict[int, list[Ephemeris | CadenceRange]] = defaultdict(list)
        masks: Iterable[Ephemeris | CadenceRange] = (*settings.ephemerides, *settings.exclude)
        for mask in masks:
            self._by_target[mask.target].append(mask)

    def apply(self, star: Star) -> tuple[Flags, Flags]:
        """The cadences that the fits may use, and those that the user protects."""
        protected = self._protected(star)
        return _usable(star.flux, star.quality, self._quality_bits, protected), protected

    def _protected(self, star: Star) -> Flags:
        """Cadences whose exposure touches a known signal or an excluded range."""
        protected = np.zeros(star.flux.size, bool) if star.protected is None else star.protected.copy()
        for mask in self._by_target.get(0, []) + self._by_target.get(star.target, []):
            if isinstance(mask, Ephemeris):
                protected |= np.abs(from_nearest(mask, star.time)) <= (mask.duration + star.cadence_days) / 2
            else:
                protected[max(0, mask.first - star.first_cadence) : max(0, mask.last + 1 - star.first_cadence)] = True
        return protected


@kernel
def _usable(flux: Floats, quality: Ints, masked_bits: int, protected: Flags) -> Flags:
    usable = np.empty(flux.size, np.bool_)
    for i in range(flux.size):
        usable[i] = (abs(flux[i]) < np.inf) & (np.int32(quality[i] & masked_bits) == np.int32(0)) & (not protected[i])
    return usable
