"""The metrics of each stage of a block's correction, and the signs that it did harm."""

from collections import defaultdict
from collections.abc import Iterator
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from arc2lake import schema
from arc2lake.codes import NOISE_TOLERANCE, STAGES, Status
from arc2lake.science import metrics, scores
from arc2lake.science.block import Block
from arc2lake.science.numerics.arrays import Flags, Floats, Ints, take, total
from arc2lake.science.numerics.bins import Bins, bin_means
from arc2lake.science.numerics.compiled import kernel
from arc2lake.science.star import Star

SAP, PDC, JUMP, FINAL = range(len(STAGES))
# The measures of a curve, in its own units. The last is 1 or 0.
MEDIAN, MEAN, RANGE, SIGMA, CDPP, HAS_LEVEL = _MEASURES = range(6)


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
        out[row, HAS_LEVEL] = abs(out[row, MEDIAN]) > out[row, RANGE] or metrics.has_level(flux)
        if gaps.filled_bins.size:
            time = times[row]
            if bins.width > 1:
                time = bin_means(time, gaps.finite, bins.width, bins.lead)
                flux = take(bin_means(curves[row], gaps.finite, bins.width, bins.lead), gaps.filled_bins)
            time = take(time, gaps.filled_bins)
            out[row, CDPP] = metrics.cdpp(gaps.filled_bins, time, flux, gaps.smoothing_weights, bins.per_hour)


def is_cleaner(star: Star, after: Floats, before: Floats) -> bool:
    """Whether a fit lowered a curve's range, without a rise in its CDPP that would count as harm."""
    [(gaps, _)] = _by_gaps(after[None], star.bins)
    new, old = measures = np.full((2, len(_MEASURES)), np.nan)
    _measure(measures, np.array([star.time, star.time]), np.array([after, before]), np.arange(2), gaps, star.bins)
    return bool(new[RANGE] < old[RANGE] and not new[CDPP] > NOISE_TOLERANCE * old[CDPP])


def measure(block: Block, results: dict[str, Any], variables: schema.Table) -> None:
    """Fill in σ, R and CDPP of every stage that exists, and the scores of the last.

    If the SAP flux has no level, nothing is given in ppm. The flags that compare two stages are still set.
    """
    measures = _of_each_stage(block, results)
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
    added, disagreement = np.full((2, len(block.stars)), np.nan)
    for row in np.flatnonzero(results["status"] == Status.OK.value).tolist():
        before = results["jump_flux"][row] / flfrcsap[row]
        added[row] = metrics.added_variance(before, results["flux"][row], 5 * measures[JUMP, row, SIGMA])
        disagreement[row] = scores.disagreement(results["flux"][row], block.pdc_flux[row])
    results |= {
        "sigma": sigma.T,
        "cdpp": cdpp.T,
        "range": (measures[..., RANGE] * to_ppm).T,
        "sigma_rose": sigma[FINAL] > NOISE_TOLERANCE * sigma[SAP],
        "noise_rose": cdpp[FINAL] > NOISE_TOLERANCE * cdpp[JUMP],
        "jump_total": np.where(np.isnan(measures[JUMP, :, MEDIAN]), np.nan, to_ppm[SAP] * heights / flfrcsap),
        "added_noise": np.where(added < 0, 0.0, np.sqrt(added) * to_ppm[FINAL]),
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
    for gaps, rows in _by_gaps(flux := results["flux"], bins):
        _measure(measures[FINAL], block.time, flux, rows, gaps, bins)
        for row in rows.tolist():
            results["sketch"][row] = scores.sketch(gaps.cadence, take(flux[row], gaps.cadence), bins.cadences)
    return measures
