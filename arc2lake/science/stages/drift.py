"""K2's drift over a campaign, where no basis vectors were removed. Time and the star's slow motion stand in for them.

The terms are fitted as vectors are under a prior, and so the star's slow variability has the same protection.
"""

import numpy as np

from arc2lake import schema
from arc2lake.codes import Pointing, Suspicion
from arc2lake.science import metrics, pointing
from arc2lake.science.correction import Method
from arc2lake.science.cotrend import ensemble, slow
from arc2lake.science.cotrend.design import Basis
from arc2lake.science.linear_model import LinearModel
from arc2lake.science.numerics.arrays import Floats, take
from arc2lake.science.numerics.ranks import median
from arc2lake.science.pointing.track import Track
from arc2lake.science.points import Points
from arc2lake.science.stage import Curve, Removal, Stage, for_each

SMOOTH_DEGREE = 4  # of the motion across the roll. What its faster changes do has been removed with the roll
MOST_LOST = 0.5  # of the flux
SETTLING_HOURS = 36.0  # of the telescope's temperature, after it has turned to a new field
# The standard deviation by which each term usually moves a star, relative to its flux.
USUAL_SIZES = {"time": 0.02, "time_squared": 0.005, "settling": 0.003, "across": 0.005}
# Unlike real vectors, these terms have no steps or ramps by which a drift could be told from as smooth a signal.
MAY_BE_THE_STARS = 1 / 3  # the share of the drift that is counted as uncertain for that reason
UNUSUAL = (3.0, 4.5)  # times the usual sizes. Between these, a change goes from being a drift to being the star's


def remove(curve: Curve, method: Method) -> Removal:
    settings = method.settings
    is_wanted = settings.fits_cbvs and curve.trend is None
    if not is_wanted or curve.results["pointing_status"] not in (Pointing.REMOVED, Pointing.PARTLY_REMOVED):
        return Removal()
    track = pointing.track_of(curve, settings)
    assert track
    points = Points.without_outliers(curve.flux, curve.usable, curve.star.per_hour)
    design = _terms(track, points)
    sizes = np.array(list(USUAL_SIZES.values()))
    found = ensemble.fit(
        ensemble.of_widths(sizes), curve.star.traits, Basis(design).on(points.fitted), points, derived=True
    )
    size = float(np.linalg.norm(found.choice.plain.weights / sizes))
    share = max(found.choice.share, float(np.interp(size, UNUSUAL, (0.0, 1.0))))
    found = ensemble.Found.of(found.choice._replace(share=share), found.unit)
    model = found.weights @ design
    model += median(points.flux - take(model, points.cadence)) - points.level
    # A drift moves light out of the aperture, and so is a factor, unless the flux is too near zero to show that.
    is_relative = metrics.has_level(points.flux) and np.abs(model).max() < MOST_LOST * points.level
    removal = Removal(gain=1 / (1 + model / points.level)) if is_relative else Removal(model)
    removed = curve.whole_flux - removal.applied_to(curve.whole_flux)
    covariance = found.covariance + np.outer(found.weights, found.weights) * MAY_BE_THE_STARS**2
    terms = LinearModel.about("drift", removed, design, covariance)
    results = {"pointing": curve.results["pointing"] + removed / curve.star.flfrcsap, "slow_share": share}
    results["n_outliers"] = np.count_nonzero(curve.usable) - points.cadence.size
    doubts = found.choice.doubts(found.weights / found.unit)
    if size > UNUSUAL[0] and found.choice.evidence < slow.AMPLE_EVIDENCE:
        doubts |= Suspicion.SIGNAL_REMOVED if share < 0.5 else Suspicion.DRIFT_KEPT
    return removal._replace(variance=terms.variance, terms=lambda: terms, results=results, doubts=doubts)


def _terms(track: Track, points: Points) -> Floats:
    """In the order of USUAL_SIZES, (J, N), and with a mean of 0 and a standard deviation of 1 over the points."""
    hours = (np.arange(track.cadences) - track.window.start).clip(0) / track.per_hour
    time = 2 * hours / hours[points.cadence[-1]] - 1
    smooth = np.vstack([np.polynomial.legendre.legvander(time, SMOOTH_DEGREE).T, np.exp(-hours / SETTLING_HOURS)])
    placed = track.on_all_cadences(track.fitted, False)
    across = np.linalg.lstsq(smooth[:, placed].T, track.along_and_across[1, track.fitted])[0] @ smooth
    terms = np.array([smooth[1], smooth[2], smooth[-1], across])
    fitted = terms.take(points.cadence, axis=1)
    return np.asarray((terms - fitted.mean(axis=1)[:, None]) / np.maximum(fitted.std(axis=1), 1e-9)[:, None])


STAGE = Stage(for_each(remove), schema.POINTING, lambda _: schema.POSITIONS)
