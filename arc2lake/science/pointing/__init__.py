"""What a star's motion on the detector does to its flux. It is our extension of the paper.

One fit serves the stages `roll` and `jitter`. They differ in their terms, and in how much of the model is subtracted.
"""

import numpy as np

from arc2lake import schema
from arc2lake.codes import Pointing
from arc2lake.science.linear_model import LinearModel
from arc2lake.science.numerics.arrays import Floats, take_where, total
from arc2lake.science.pointing.fitting import Fit
from arc2lake.science.pointing.track import Track
from arc2lake.science.stage import Curve, Removal
from arc2lake.settings import Resolved

MOST_UNPLACED = 0.01  # of the cadences, in a star that counts as wholly corrected


def track_of(curve: Curve, settings: Resolved) -> Track | None:
    """Where the star was, if its positions are enough for a fit."""
    column, row = map(curve.star.extras.get, schema.POSITIONS)
    if column is None or row is None:
        return None
    steady = curve.usable & (curve.star.quality & settings.instrument.unsteady_bits == 0)
    return Track.of(column, row, np.isfinite(curve.flux), steady, curve.star.per_hour)


def noise_of_unplaced(model: Floats, track: Track, usual: Floats | float) -> Floats:
    """A cadence without a position gets only the `usual` part of the model (n,). The variance (N,) of the rest."""
    rest = take_where(model - usual, track.placed)
    rest -= total(rest) / rest.size
    return np.multiply(~track.on_all_cadences(track.placed, False), rest @ rest / rest.size)


def linear_model(name: str, removed: Floats, changes: Floats, found: Fit, track: Track) -> LinearModel:
    """`changes` (T + 1, J, n) are what each of the fit's weights does to what is `removed` (N,)."""
    assert found.joint_covariance
    rows = np.array([track.on_all_cadences(row, 0.0) for row in changes.reshape(-1, changes.shape[-1])])
    return LinearModel.about(name, removed, rows, found.joint_covariance())


def status_of(track: Track) -> Pointing:
    return Pointing.PARTLY_REMOVED if track.unplaced > MOST_UNPLACED * track.placed.size else Pointing.REMOVED


def results(curve: Curve, model: Floats | float, status: Pointing) -> dict[str, Floats | Pointing]:
    """The model is stored on the scale of PDCSAP, so that adding it to the final flux undoes the stage."""
    stored = np.where(np.isnan(curve.star.whole_flux), np.nan, model * (1 / curve.star.flfrcsap))
    return {"pointing": stored, "pointing_status": status}


def left_in(curve: Curve, settings: Resolved) -> Removal:
    status = Pointing.NO_POSITIONS if settings.removes_pointing else Pointing.NOT_TRIED
    return Removal(results=results(curve, 0.0, status))
