"""The metrics of each stage of one star's correction, and the signs that it did harm."""

import math
from typing import NamedTuple

import numpy as np

from arc2lake.codes import NOISE_TOLERANCE, STAGES, Status
from arc2lake.science import metrics, scores
from arc2lake.science.numerics.arrays import Flags, Floats, take, total
from arc2lake.science.numerics.bins import Bins
from arc2lake.science.numerics.recent import Recent
from arc2lake.science.result import Correction
from arc2lake.science.star import Star

SAP, PDC, JUMP, FINAL = range(len(STAGES))


class _Measures(NamedTuple):
    """Of one curve, in its own units."""

    median: float
    mean: float
    range: float
    sigma: float
    cdpp: float
    has_level: bool

    def uncrowded(self, star: Star) -> "_Measures":
        """What they would be on the scale of PDCSAP."""
        neighbours = (1 - star.crowdsap) * self.median
        values = self.median - neighbours, self.mean - neighbours, self.range, self.sigma, self.cdpp
        return _Measures._make([*(value / star.flfrcsap for value in values), self.has_level])


class _Meter:
    """Measures curves that are finite on the same cadences."""

    def __init__(self, finite: Flags, bins: Bins) -> None:
        self.cadence = finite.nonzero()[0]
        self._finite = finite
        self._bins = bins
        self._filled = np.isfinite(bins.means(np.zeros(finite.size), finite)).nonzero()[0]
        self._weights = metrics.smoothing_weights(self._filled, bins.per_hour) if self._filled.size else np.empty(0)

    def measure(self, time: Floats, curve: Floats) -> _Measures:
        flux = take(curve, self.cadence)
        median, span = metrics.level_and_range(flux)
        sigma = metrics.scatter(self.cadence, flux)
        has_level = abs(median) > span or metrics.has_level(flux)  # the first is quick, and nearly always enough
        return _Measures(median, total(flux) / flux.size, span, sigma, self._cdpp(time, curve), has_level)

    def _cdpp(self, time: Floats, curve: Floats) -> float:
        """In half-hour bins, so that its clipping means the same at every cadence length."""
        if not self._filled.size:
            return math.nan
        if self._bins.width > 1:
            time, curve = (self._bins.means(values, self._finite) for values in (time, curve))
        filled = self._filled
        return metrics.cdpp(filled, take(time, filled), take(curve, filled), self._weights, self._bins.per_hour)


def _meter(flux: Floats, bins: Bins, recent: Recent) -> _Meter | None:
    finite = np.isfinite(flux)
    key = bins, np.packbits(finite).tobytes()
    return recent.get(key, flux.size, lambda: _Meter(finite, bins) if finite.any() else None)


def is_cleaner(star: Star, after: Floats, before: Floats, recent: Recent) -> bool:
    """Whether a fit lowered a curve's range, without a rise in its CDPP that would count as harm."""
    meter = _meter(before, star.bins, recent)
    assert meter
    new, old = (meter.measure(star.time, curve) for curve in (after, before))
    return new.range < old.range and not new.cdpp > NOISE_TOLERANCE * old.cdpp


def measure(star: Star, result: Correction, recent: Recent) -> None:
    """Fill in σ, R and CDPP of every stage that exists, and the scores of the last.

    If the SAP flux has no level, nothing is given in ppm. The flags that compare two stages are still set.
    """
    stages: dict[int, _Measures] = {}
    if meter := _meter(star.pdc_flux, star.bins, recent):
        stages[PDC] = meter.measure(star.time, star.pdc_flux)
    if meter := _meter(star.flux, star.bins, recent):
        stages[SAP] = meter.measure(star.time, star.flux).uncrowded(star)
        if (result.n_jumps or len(star.pieces) > 1) and np.isfinite(result.jump_flux[meter.cadence[0]]):
            stages[JUMP] = meter.measure(star.time, result.jump_flux).uncrowded(star)
        elif np.isfinite(result.jump_flux[meter.cadence[0]]):
            stages[JUMP] = stages[SAP]
        if result.status == Status.OK:
            stages[FINAL] = meter.measure(star.time, result.flux)
            result.sketch = scores.sketch(meter.cadence, take(result.flux, meter.cadence), star.flux.size)

    if SAP in stages and not stages[SAP].has_level:
        result.sigma_by_k[:] = result.range_by_k[:] = np.nan
        if FINAL in stages:
            result.sigma_rose = bool(stages[FINAL].sigma > NOISE_TOLERANCE * stages[SAP].sigma)
            result.noise_rose = bool(stages[FINAL].cdpp > NOISE_TOLERANCE * stages[JUMP].cdpp)
        return
    if PDC in stages and not stages[PDC].has_level:
        del stages[PDC]
    _fill_in_ppm(star, result, stages)


def _fill_in_ppm(star: Star, result: Correction, stages: dict[int, _Measures]) -> None:
    to_ppm = {stage: metrics.ppm_per_flux(measures.median) for stage, measures in stages.items()}
    for stage, measures in stages.items():
        result.range[stage] = measures.range * to_ppm[stage]
        result.sigma[stage] = measures.sigma * to_ppm[stage]
        result.cdpp[stage] = measures.cdpp * metrics.ppm_per_flux(measures.mean)
    if JUMP in stages:
        heights = sum(abs(event.shape.height) for event in result.events if event.corrected)
        result.jump_total = to_ppm[SAP] * heights / star.flfrcsap
    if FINAL in stages:
        result.sigma_rose = bool(result.sigma[FINAL] > NOISE_TOLERANCE * result.sigma[SAP])
        result.noise_rose = bool(result.cdpp[FINAL] > NOISE_TOLERANCE * result.cdpp[JUMP])
        added = metrics.added_variance(result.jump_flux / star.flfrcsap, result.flux, 5 * stages[JUMP].sigma)
        result.added_noise = 0.0 if added < 0 else math.sqrt(added) * to_ppm[FINAL]
        if PDC in stages:
            result.pdc_disagreement = metrics.PPM * scores.disagreement(result.flux, star.pdc_flux)
