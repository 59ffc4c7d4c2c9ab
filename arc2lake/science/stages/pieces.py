"""Join the pieces of a light curve: months of short cadence with apertures of their own, or orbits normalised alone.

Equal medians would erase a star's slow changes. So the step at each join is fitted together with the basis vectors
and with the star's own spectrum, which says how far the star could have moved during the gap.
"""

import itertools

import numpy as np

from arc2lake import schema
from arc2lake.instrument import Instrument
from arc2lake.science import metrics
from arc2lake.science.correction import Method
from arc2lake.science.cotrend import ensemble, spectral
from arc2lake.science.cotrend.design import Basis
from arc2lake.science.linear_model import LinearModel
from arc2lake.science.numerics.arrays import Floats, Ints
from arc2lake.science.numerics.ranks import median
from arc2lake.science.points import Points
from arc2lake.science.stage import Curve, Removal, Stage, for_each

STEP_PRIOR = 1.0  # of the flux level: so wide that only the data decide
LEAST_SIGNIFICANCE = 2.0
ROUNDS = 2  # the second corrects for the change of scale that the first has found, if that matters


def remove(curve: Curve, method: Method) -> Removal:
    """As if every piece had the first one's scale. The gain is that of the star's changes too."""
    star = curve.star
    flux = curve.flux
    if len(star.pieces) < 2:
        return Removal()
    windows = [slice(*ends) for ends in itertools.pairwise([0, *(piece.start for piece in star.pieces[1:]), flux.size])]
    seen = [pair for pair in zip(star.pieces, windows, strict=True) if np.isfinite(flux[pair[1]]).any()]
    if len(seen) < 2:
        return Removal()
    parts = [flux[window][np.isfinite(flux[window])] for _, window in seen]
    levels = np.array([median(part) for part in parts])
    has_level = all(map(metrics.has_level, parts)) and bool((levels > 0).all())
    dilutions = np.array([star.crowdsap / (piece.crowdsap if piece.crowdsap > 0 else 1.0) for piece, _ in seen])

    def moved(steps: Floats) -> Removal:
        model = np.zeros(flux.size)
        gain = np.ones(flux.size)
        new_levels = levels - np.r_[0.0, np.cumsum(steps)]
        gains = dilutions * (new_levels / levels if has_level and (new_levels > 0).all() else 1.0)
        for (_, window), level, new_level, own in zip(seen, levels, new_levels, gains, strict=True):
            model[window] = own * level - new_level
            gain[window] = own
        return Removal(model, gain=gain)

    starts = np.array([window.start for _, window in seen[1:]])
    steps = np.diff(levels)  # a first guess, which keeps large steps from being taken for wild cadences
    swing = max(metrics.level_and_range(part)[1] for part in parts)
    for _ in range(ROUNDS):
        left, covariance = _steps(curve.after(moved(steps)), starts, method.settings.instrument)
        errors = np.sqrt(covariance.diagonal())
        steps = steps + left
        if (abs(left) * swing < errors * abs(levels[0])).all():
            break
    trusted = np.maximum(0.0, 1 - (LEAST_SIGNIFICANCE * errors / np.maximum(abs(steps), 1e-300)) ** 2)
    removal = moved(steps * trusted)
    joined = removal.applied_to(curve.whole_flux)
    covariance += np.diag((steps * (1 - trusted)) ** 2)
    terms = LinearModel.about("joins", curve.whole_flux - joined, _step_terms(starts, flux.size), covariance)
    return removal._replace(variance=terms.variance, terms=lambda: terms, results={"jump_flux": joined})


def _step_terms(starts: Ints, size: int) -> Floats:
    return (np.arange(size) >= starts[:, None]).astype(float)


def _steps(curve: Curve, starts: Ints, instrument: Instrument) -> tuple[Floats, Floats]:
    """The height of a step at each of `starts`, and their covariance."""
    curve = curve.within_reach() or curve._replace(channel=None)
    points = Points.without_outliers(curve.flux, curve.usable, curve.star.per_hour)
    terms = _step_terms(starts, curve.flux.size)
    variances = np.full(starts.size, STEP_PRIOR**2)
    if curve.channel:
        terms = np.vstack([terms, curve.channel.vectors])
        spreads = np.maximum(curve.channel.vectors[:, points.cadence].std(axis=1), 1e-30)
        variances = np.r_[variances, ensemble.broad(spreads, instrument).covariance.diagonal()]
    binned = points.binned(Basis(terms).on(points.fitted))
    fit = spectral.infer(binned, np.zeros(variances.size), np.diag(1 / variances), slow_term=True)
    return fit.weights[: starts.size] * points.unit, fit.covariance[: starts.size, : starts.size] * points.unit**2


STAGE = Stage(for_each(remove), schema.JUMPS)
