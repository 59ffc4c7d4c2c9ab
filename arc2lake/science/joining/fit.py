"""Fit the star and the instrument together over all the spans, and divide the instrument out of every cadence.

In bins, the logarithm of the flux is

    y = c s + m + e

where s is the star, which is continuous in time, c is each span's CROWDSAP, and m is the instrument. The result is
1 + (flux / exp(m) − 1) / c. The fitted s is never used for it, and serves only to tell m from the star.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from arc2lake.codes import NO_SUSPICION, Suspicion
from arc2lake.instrument import Drifts, Instrument
from arc2lake.science.joining import periods, terms
from arc2lake.science.joining.binning import Binned, Corrected, binned
from arc2lake.science.joining.evidence import Model
from arc2lake.science.joining.kalman import Solver
from arc2lake.science.joining.terms import Term, Timeline
from arc2lake.science.numerics.arrays import Floats
from arc2lake.science.numerics.blas import one_thread
from arc2lake.science.numerics.ranks import median, robust_scale

ROUNDS = 4  # at first, and again after each search for a period
MOST_PERIODS = 2  # a star's rotation may hide a longer period
LEAST_GAIN = 12.0  # in χ², for a period to get a term
LEFT_BY_PERIOD = 0.3  # of the sizes of the star's other terms, which until then had to follow the period too
# The errors allow for changes of the star that the data could not have shown. Smooth waves are the easiest to miss.
MOST_HIDDEN = 0.03  # of the flux
HIDDEN_PERIODS = (1.6, 3.2)  # spans
HIDDEN_QUALITY = 200.0
# A join is in doubt if its error is over both of these.
LEAST_DOUBT = 2e-3  # of the flux
DOUBTFUL_SHARE = 0.5  # of the robust scatter of the bins
MOST_DILUTED = 0.02  # the neighbours' share times the variance of the star. Beyond it, c s is too far from the truth
# These doubts about the fit of a span's vectors no longer hold.
DECIDED_AGAIN = Suspicion.TREND_ADDED | Suspicion.SIGNAL_REMOVED | Suspicion.DRIFT_KEPT


class Joined(NamedTuple):
    """The spans end to end as they were given, relative to the star's median flux. One that was left out is NaN."""

    flux: Floats
    flux_err: Floats
    trend_err: Floats
    level: float  # that median, in the units of the corrected flux
    doubts: Suspicion
    left_out: list[int]  # the places of spans that have a flux, but could not be joined


@one_thread()
def join(spans: Sequence[Corrected], instrument: Instrument, drifts: Drifts) -> Joined:
    """The spans may come in any order."""
    with np.errstate(all="ignore"):
        found = {at: one for at, span in enumerate(spans) if (one := binned(span, instrument, drifts))}
    found = dict(sorted(found.items(), key=lambda pair: pair[1].time[0]))
    left_out = [at for at, span in enumerate(spans) if at not in found and np.isfinite(span.flux).any()]
    curves = [np.full((3, span.flux.size), np.nan) for span in spans]
    doubts = NO_SUSPICION
    unit = 1.0
    if len(found) == 1 and (only := spans[min(found)]).is_detrended:  # the method has used all that there is to know
        curves[min(found)] = np.array([only.flux, only.flux_err, only.trend_err])
        doubts = only.doubts
    elif found:
        line = Timeline.of(list(found.values()))
        trend, error = _fit(line, drifts)
        for number, (at, bins) in enumerate(found.items()):
            own = line.span_of == number
            curves[at] = _without_trend(spans[at], bins, trend[own], error[own])
            doubts |= spans[at].doubts & ~(DECIDED_AGAIN if len(bins.vectors) else NO_SUSPICION)
        unit = float(np.median(np.exp(trend) * line.each("crowdsap") / line.each("flfrcsap")))
        doubts |= _doubts(line, drifts, line.each("log_flux") - trend, error)
    flux, flux_err, trend_err = np.concatenate(curves, axis=1)
    middle = abs(median(flux[np.isfinite(flux)])) if found else np.nan
    return Joined(flux / middle, flux_err / middle, trend_err / middle, unit * middle, doubts, left_out)


def _fit(line: Timeline, drifts: Drifts) -> tuple[Floats, Floats]:
    """m and its uncertainty, (B,)."""
    y = line.each("log_flux") + np.log(line.each("crowdsap") / line.each("flfrcsap"))
    y += drifts.year.decline * line.years() if drifts.year else 0.0
    is_known = line.each("has_known_scale").astype(bool)
    y = np.where(is_known, y - y[is_known].sum() / max(1, is_known.sum()), line.centred(y))
    smooth = terms.of_star(line, drifts)
    model = Model([*terms.of_instrument(line, drifts), *smooth], line.each("variance"), line.each("days"))
    model.refit(y, ROUNDS)
    for number in range(MOST_PERIODS):
        peak = periods.best_sinusoid(Solver(model.process()), line.time, y, drifts)
        if peak.gain < LEAST_GAIN:
            model.refit(y, ROUNDS)
            break
        model = model.with_terms(*terms.of_period(line, f"period {number}", peak.frequency, peak.size))
        for term in smooth:
            model.resize(term.family, LEFT_BY_PERIOD * model.size_of(term.family))
        model.refit(y, ROUNDS)
    process = model.process()
    fitted = (Solver(process).states(y) * process.loadings) @ ~model.is_star
    return line.each("log_flux") - y + fitted, _error(model, smooth, line, y, drifts)


def _error(model: Model, smooth: Sequence[Term], line: Timeline, y: Floats, drifts: Drifts) -> Floats:
    """Of m less its mean, since the result is divided by its own level."""
    frequencies = 2 * np.pi / (np.array(HIDDEN_PERIODS) * drifts.span_days)
    waves = [terms.oscillator(line, f"hidden at {one}", one, HIDDEN_QUALITY, 1e-6) for one in frequencies]
    model = model.with_terms(*waves)
    model.allow_for_hidden_changes(y, [term.family for term in (*smooth, *waves)], MOST_HIDDEN)
    process = model.process()
    days = line.each("days")
    return np.sqrt(Solver(process, process.loadings * ~model.is_star).variance(days / days.sum()))


def _without_trend(span: Corrected, bins: Binned, trend: Floats, error: Floats) -> Floats:
    """The flux and its two errors, (3, N). Of what the run removed, only the slow part is put back."""
    grid = bins.grid
    gain = np.exp(-grid.spread(trend)) / bins.crowdsap
    relative = gain * (span.flux * bins.flfrcsap + grid.spread(bins.removed))
    doubt = np.abs(relative) * np.exp(grid.spread(np.log(np.maximum(error, 1e-12))))
    return np.array([1 + relative - 1 / bins.crowdsap, gain * span.flux_err * bins.flfrcsap, doubt])


def _doubts(line: Timeline, drifts: Drifts, result: Floats, error: Floats) -> Suspicion:
    typical = np.sqrt(np.average(error**2, weights=line.each("days")))
    is_unsure = typical > max(LEAST_DOUBT, DOUBTFUL_SHARE * robust_scale(result - median(result)))
    is_unsure |= np.mean(1 - line.each("crowdsap")) * result.var() > MOST_DILUTED
    doubts = Suspicion.JOIN_UNSURE if is_unsure else NO_SUSPICION
    return doubts | Suspicion.LONG_GAP if line.after_long_gap(drifts).any() else doubts
