"""The metrics of a block's curves, before and after their correction."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import lru_cache, reduce
from itertools import pairwise
from operator import or_
from typing import Any, NamedTuple

import numpy as np

from arc2lake import schema
from arc2lake.codes import NO_SUSPICION, NOISE_TOLERANCE, STAGES, Status, Suspicion
from arc2lake.science import metrics, scores
from arc2lake.science.block import Block
from arc2lake.science.numerics.arrays import Flags, Floats, Ints, take, total
from arc2lake.science.numerics.bins import Bins, bin_means
from arc2lake.science.numerics.compiled import kernel
from arc2lake.science.stage import Curve
from arc2lake.science.star import Star

TREND_TOLERANCE = 1.3  # slow changes that grow by more than this factor have been added to
SAP, PDC, JUMP, FINAL = range(len(STAGES))
# The measures of a curve, in its own units. The last is 1 or 0.
MEDIAN, MEAN, RANGE, SIGMA, CDPP, SLOW, HAS_LEVEL = _MEASURES = range(7)


class _Gaps(NamedTuple):
    """What is the same for all curves that are finite on the same cadences."""

    finite: Flags
    cadence: Ints
    before_gaps: Ints
    filled_bins: Ints
    smoothing_weights: Floats


@lru_cache(maxsize=16)
def _gaps(bins: Bins, pattern: bytes) -> _Gaps:
    finite = np.unpackbits(np.frombuffer(pattern, "uint8"), count=bins.cadences).view(bool)
    cadence = finite.nonzero()[0]
    filled = np.isfinite(bins.means(np.zeros(finite.size), finite)).nonzero()[0] if bins.width > 1 else cadence
    weights = metrics.smoothing_weights(filled, bins.per_hour) if filled.size else np.empty((3, 0))
    return _Gaps(finite, cadence, metrics.before_gaps(cadence), filled, weights)


def _by_gaps(curves: Floats, bins: Bins) -> Iterator[tuple[_Gaps, Ints]]:
    """The rows of `curves` (S, N) that have any flux, grouped by their gaps."""
    groups = defaultdict(list)
    for row, pattern in enumerate(np.packbits(np.isfinite(curves), axis=1)):
        groups[pattern.tobytes()].append(row)
    return ((_gaps(bins, pattern), np.array(rows)) for pattern, rows in groups.items() if any(pattern))


@kernel
def _measure(out: Floats, times: Floats, curves: Floats, rows: Ints, gaps: _Gaps, bins: Bins) -> None:
    """Fill in these rows of `out` (S, measures) for `curves` (S, N).

    The CDPP is taken in half-hour bins, so that its clipping means the same at every cadence length.
    """
    for row in rows:
        flux = take(curves[row], gaps.cadence)
        out[row, MEDIAN], out[row, RANGE] = metrics.level_and_range(flux)
        out[row, MEAN] = total(flux) / flux.size
        out[row, SIGMA] = metrics.scatter_between_gaps(flux, gaps.before_gaps)
        out[row, SLOW] = scores.slow_size(flux)
        out[row, HAS_LEVEL] = abs(out[row, MEDIAN]) > out[row, RANGE] or metrics.has_level(flux)
        if gaps.filled_bins.size:
            time = times[row]
            if bins.width > 1:
                time = bin_means(time, gaps.finite, bins.width, bins.lead)
                flux = take(bin_means(curves[row], gaps.finite, bins.width, bins.lead), gaps.filled_bins)
            time = take(time, gaps.filled_bins)
            out[row, CDPP] = metrics.cdpp(gaps.filled_bins, time, flux, gaps.smoothing_weights, bins.per_hour)


def _measures_of(star: Star, curves: Sequence[Floats]) -> Floats:
    """(curves, measures), on the cadences that the last has."""
    [(gaps, _)] = _by_gaps(curves[-1][None], star.bins)
    measures = np.full((len(curves), len(_MEASURES)), np.nan)
    for row, curve in enumerate(curves):
        _measure(measures[row : row + 1], star.time[None], curve[None], np.arange(1), gaps, star.bins)
    return measures


def is_cleaner(star: Star, after: Floats, before: Floats) -> bool:
    """Whether a fit lowered a curve's range, without a rise in its CDPP that would count as harm."""
    old, new = _measures_of(star, [before, after])
    return bool(new[RANGE] < old[RANGE] and not new[CDPP] > NOISE_TOLERANCE * old[CDPP])


def _harm(curve: Curve, first: Floats, last: Floats) -> tuple[Suspicion, float]:
    """Each stage is scored against its own input, so that the gain from one cannot hide the damage by another.

    Returns the doubts, and the point-to-point variance that was added. `first` and `last` are the measures of the SAP
    flux and of the result. All are on the scale of SAP.
    """
    changed = [flux for removal, flux in curve.history if removal.changes_shape]
    doubts = reduce(or_, (removal.doubts for removal, _ in curve.history), NO_SUSPICION)
    if not changed:
        return doubts, 0.0
    chain = [first, *(_measures_of(curve.star, changed[:-1]) if changed[1:] else ()), last]
    added = 0.0
    for (before, after), (old, new) in zip(pairwise([curve.star.flux, *changed]), pairwise(chain), strict=True):
        added += max(0.0, metrics.added_variance(before, after, 5 * old[SIGMA]))
        if new[CDPP] > NOISE_TOLERANCE * old[CDPP]:
            doubts |= Suspicion.NOISE_ADDED
        # A later stage may rightly remove a trend that this one has laid bare.
        if min(new[SLOW], last[SLOW]) > math.hypot(TREND_TOLERANCE * old[SLOW], np.nan_to_num(last[CDPP])):
            doubts |= Suspicion.TREND_ADDED
    return doubts, added


def measure(block: Block, curves: Sequence[Curve], results: dict[str, Any], variables: schema.Table) -> None:
    """Fill in σ, R and CDPP of every stage that exists, and the scores of the last.

    If the SAP flux has no level, nothing is given in ppm. The flags that compare two stages are still set.
    """
    measures = _of_each_stage(block, results)
    reasons = np.zeros(len(curves), int)
    added, disagreement = np.full((2, len(curves)), np.nan)
    for row in np.flatnonzero(results["status"] == Status.OK.value).tolist():
        curve = curves[row]
        reasons[row], variance = _harm(curve, measures[SAP, row], measures[FINAL, row] * curve.throughput)
        reasons[row] |= curve.star.doubts
        added[row] = math.sqrt(variance) / curve.throughput
        disagreement[row] = scores.disagreement(curve.flux, block.pdc_flux[row])
    crowdsap, flfrcsap = np.array([(star.crowdsap, star.flfrcsap) for star in block.stars]).T
    for crowded in (measures[SAP], measures[JUMP]):  # to the scale of PDCSAP
        crowded[:, [MEDIAN, MEAN]] -= ((1 - crowdsap) * crowded[:, MEDIAN])[:, None]
        crowded[:, :HAS_LEVEL] /= flfrcsap[:, None]
    lacks_level = measures[..., HAS_LEVEL] == 0
    is_hidden = lacks_level[SAP]
    measures[PDC, lacks_level[PDC]] = np.nan
    to_ppm = np.where(is_hidden, 1.0, metrics.ppm_per_flux(measures[..., MEDIAN]))
    sigma = measures[..., SIGMA] * to_ppm
    cdpp = measures[..., CDPP] * np.where(is_hidden, 1.0, metrics.ppm_per_flux(measures[..., MEAN]))
    heights = [sum(abs(one.shape.height) for one in events if one.corrected) for events in results["events"]]
    reasons[cdpp[FINAL] > NOISE_TOLERANCE * cdpp[JUMP]] |= Suspicion.NOISE_ADDED  # as by two stages together
    results |= {
        "sigma": sigma.T,
        "cdpp": cdpp.T,
        "range": (measures[..., RANGE] * to_ppm).T,
        "sigma_rose": sigma[FINAL] > NOISE_TOLERANCE * sigma[SAP],
        "noise_rose": reasons & Suspicion.NOISE_ADDED != 0,
        "suspect": reasons != 0,
        "suspect_reasons": reasons,
        "jump_total": np.where(np.isnan(measures[JUMP, :, MEDIAN]), np.nan, to_ppm[SAP] * heights / flfrcsap),
        "added_noise": added * to_ppm[FINAL],
        "pdc_disagreement": disagreement * np.where(lacks_level[PDC], np.nan, metrics.PPM),
    }
    for name in (name for name, variable in variables.items() if variable.units == "ppm"):
        results[name][is_hidden] = np.nan


def _of_each_stage(block: Block, results: dict[str, Any]) -> Floats:
    """The measures (stages, S, measures), with NaN for a stage that a star lacks.

    The sketches are filled in too, since they share the final flux's gaps.
    """
    bins = block.stars[0].bins
    measures = np.full((len(STAGES), len(block.stars), len(_MEASURES)), np.nan)
    is_changed = (results["n_jumps"] > 0) | np.array([len(star.pieces) > 1 for star in block.stars])
    for gaps, rows in _by_gaps(block.pdc_flux, bins):
        _measure(measures[PDC], block.time, block.pdc_flux, rows, gaps, bins)
    for gaps, rows in _by_gaps(block.flux, bins):
        _measure(measures[SAP], block.time, block.flux, rows, gaps, bins)
        searched = rows[np.isfinite(results["jump_flux"][rows, gaps.cadence[0]])]
        measures[JUMP, searched] = measures[SAP, searched]
        _measure(measures[JUMP], block.time, results["jump_flux"], searched[is_changed[searched]], gaps, bins)
    flux = results["flux"]
    if block.stars[0].unmasked is not None:  # flagged cadences are not measured, even if they are kept
        flux = np.where(np.isnan(block.flux), np.nan, flux)
    for gaps, rows in _by_gaps(flux, bins):
        _measure(measures[FINAL], block.time, flux, rows, gaps, bins)
        for row in rows.tolist():
            results["sketch"][row] = scores.sketch(gaps.cadence, take(flux[row], gaps.cadence), bins.cadences)
    return measures
