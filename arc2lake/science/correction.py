"""The whole method: one loop that takes a block of stars through a product's stages, and then the metrics."""

from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from types import SimpleNamespace
from typing import Any

import numpy as np

from arc2lake import schema
from arc2lake.codes import Status
from arc2lake.science import measuring
from arc2lake.science.block import Block
from arc2lake.science.cotrend.design import Basis
from arc2lake.science.numerics.arrays import Flags, Floats, extremes, take_where
from arc2lake.science.numerics.blas import one_thread
from arc2lake.science.stage import Curve, results_of, stage_called, stages_before
from arc2lake.science.star import FEWEST_POINTS, Channel, Masks, Star
from arc2lake.settings import Resolved

# Raise this when the same input would give other numbers, so that no run mixes two methods.
METHOD_VERSION = 4
# The square of a squared flux must fit in a float64. No float32 that is not 0 comes near either limit.
SMALLEST_FLUX = 1e-60
LARGEST_FLUX = 1e60
BLOCK_CADENCES = 320_000  # of all its stars. Half as many are 2% slower, and each array of a block takes 2.6 MB

Channels = Sequence[Channel | None]  # one for each star
Results = dict[str, Any]  # the variables of a run, and the list of `events`, each with a row for each star


class Method:
    """ARC2 under one product's settings. A star's result does not depend on which others are in its block."""

    def __init__(self, settings: Resolved) -> None:
        self.settings = settings
        self.variables = results_of(settings.stages)
        self._masks = Masks(settings)
        # The stars of a channel come one after another, so only the last is kept.
        self.basis_of = lru_cache(maxsize=1)(lambda channel: Basis(channel.vectors))

    def begin(self, block: Block, channels: Channels) -> list[Curve]:
        curves = []
        for star, channel in zip(block.stars, channels, strict=True):
            usable, protected = self._masks.apply(star)
            curves.append(Curve(star, channel, star.flux, usable, protected, _status(star.flux, usable)))
        return curves

    @one_thread()
    def apply(self, stages: Iterable[str], given: Iterable[Curve]) -> list[Curve]:
        """Data that cannot be corrected give a status, so any exception is a fault of the program."""
        curves = list(given)
        with np.errstate(all="ignore"):
            for stage in map(stage_called, stages):
                if rows := [row for row, curve in enumerate(curves) if curve.status == Status.OK]:
                    for row, outcome in zip(rows, stage.remove([curves[row] for row in rows], self), strict=True):
                        curves[row] = curves[row].after(outcome)
        return curves

    def prepared(self, star: Star, channel: Channel | None = None) -> Curve:
        """One star, as the first stage gets it."""
        return self.begin(Block.of([star], self.settings), [channel])[0]

    def before(self, stage: str, curve: Curve) -> Curve:
        """A prepared star, as this stage gets it."""
        return self.apply(stages_before(stage, self.settings), [curve])[0]

    def correct_block(self, stars: Sequence[Star], channels: Channels) -> Results:
        block = Block.of(stars, self.settings)
        curves = self.apply(self.settings.stages, self.begin(block, channels))
        with np.errstate(all="ignore"):
            rows = [{**curve.results, **_cubes(curve), "status": curve.status} for curve in curves]
        results: Results = {"events": [row.pop("events", []) for row in rows]}
        for name, blank in schema.blank(
            self.variables, 1, self.settings.vectors, stars[0].flux.size, wide=True
        ).items():
            unknown = blank[0]
            results[name] = np.array([row.pop(name, unknown) for row in rows], blank.dtype)
        assert not any(rows), "a stage gave a result that it has not declared"
        with np.errstate(all="ignore"):
            measuring.measure(block, curves, results, self.variables)
        return results

    def correct_all(self, stars: Sequence[Star], channels: Channels) -> Iterator[tuple[slice, Results]]:
        """Correct the stars of one span, a block at a time. Each block's results come with its place in `stars`."""
        size = max(1, BLOCK_CADENCES // stars[0].flux.size)
        for rows in (slice(start, start + size) for start in range(0, len(stars), size)):
            yield rows, self.correct_block(stars[rows], channels[rows])

    def correct(self, star: Star, channel: Channel | None) -> SimpleNamespace:
        """One star's results, as attributes."""
        return SimpleNamespace(**{name: rows[0] for name, rows in self.correct_block([star], [channel]).items()})


def _cubes(curve: Curve) -> dict[str, Floats]:
    if curve.status != Status.OK:
        return {}
    flux = curve.whole_flux
    noise, doubt = curve.errors()
    gaps = 0 * flux  # NaN where the flux is
    return {"flux": flux, "flux_err": noise + gaps, "trend_err": doubt + gaps}


def _status(flux: Floats, usable: Flags) -> Status:
    fitted = take_where(flux, usable)
    if fitted.size < FEWEST_POINTS:
        return Status.TOO_FEW_POINTS if np.isfinite(flux).any() else Status.ALL_NAN
    lowest, highest = extremes(fitted)
    if lowest == highest:
        return Status.CONSTANT
    return Status.OK if SMALLEST_FLUX < max(-lowest, highest) < LARGEST_FLUX else Status.NUMERICAL_FAILURE
