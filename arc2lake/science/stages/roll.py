"""K2's motion of about a pixel. It dwarfs all else, so it is fitted first, and the later stages are told of it."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from arc2lake import schema
from arc2lake.codes import Pointing
from arc2lake.science import metrics, pointing
from arc2lake.science.correction import Method
from arc2lake.science.numerics.arrays import Flags, Floats, take_where, widen
from arc2lake.science.numerics.ranks import median, quantile
from arc2lake.science.pointing import fitting, terms
from arc2lake.science.pointing.slow_part import slow_part
from arc2lake.science.pointing.track import LEAST_FITTED, Track
from arc2lake.science.pointing.whitening import bridge
from arc2lake.science.stage import Curve, Removal, Stage, for_each
from arc2lake.settings import Resolved

ROLL_HOURS = 12.0  # two turns of the roll
ROLL_KNOT_DAYS = 5.0
RARE_DOUBT = 5.0  # times the model's median uncertainty: the star was rarely at such a position
LOWEST_FOR_LOGARITHM = 0.002  # the flux must be positive from this quantile up
_ROLL = fitting.Plan(orders=(2, 24, 24), longest_hole=12, is_thorough=True)
_ROLL_OF_VECTOR = fitting.Plan(orders=(2,), longest_hole=12)


def remove(curve: Curve, method: Method) -> Removal:
    """The search for jumps needs the fit even if the roll is to be left in."""
    settings = method.settings
    is_removed = settings.removes_pointing
    track = pointing.track_of(curve, settings) if is_removed or settings.jumps else None
    found = fit(curve, track) if track else None
    handed_on: dict[str, object] = {"steps": np.ones(curve.flux.size, bool)}
    if track and found and found.model is not None:
        residue = np.where(track.on_all_cadences(track.placed, False), 0.0 if is_removed else found.model, np.nan)
        steps = _possible_firings(curve._replace(flux=curve.flux - residue), settings)
        handed_on = {"residue": residue, "steps": steps}
    if track and is_removed and curve.channel:
        handed_on["channel"] = replace(curve.channel, vectors=_vectors_without_roll(track, curve.channel.vectors))
    return (found if found and is_removed else pointing.left_in(curve, settings))._replace(handed_on=handed_on)


def _possible_firings(curve: Curve, settings: Resolved) -> Flags:
    """Early files have no flags for them, and a reader may drop their rows. Only the positions rule one out."""
    is_missing = np.isnan(curve.flux)
    track = pointing.track_of(curve._replace(usable=curve.usable & ~is_missing), settings)
    return widen(is_missing | track.leaps(), 1, 2) if track else np.ones(is_missing.size, bool)


def fit(curve: Curve, track: Track) -> Removal | None:
    """The median flux is kept. None for a curve that gaps have left too broken up.

    The roll loses a share of the light, so the fit is to the logarithm, unless the flux is too near zero to have one.
    """
    flux = curve.flux
    seen = flux[track.window]
    fitted = take_where(seen, track.fitted)
    is_relative = quantile(fitted, LOWEST_FOR_LOGARITHM) > 0 and metrics.has_level(fitted)
    chosen = track.fitted & (seen > 0) if is_relative else track.fitted
    model, doubt = _roll_model(track, np.log(seen) if is_relative else seen, chosen, terms.ROLL_WAVES, _ROLL)
    if not model.any():
        return None
    if track.unplaced:
        usual = slow_part(model, track.placed, round(2 * ROLL_HOURS * track.per_hour))
        doubt = np.where(track.placed, doubt, pointing.fill_unplaced(model, track, usual))
    doubt = track.on_all_cadences(doubt, 0.0)
    model = track.on_all_cadences(model, 0.0)
    among = track.on_all_cadences(track.fitted, False)
    level = median(fitted)
    status = Pointing.PARTLY_REMOVED if _has_masked_stretch(track) else pointing.status_of(track)
    if not is_relative:
        model = model + median(take_where(flux - model, among)) - level
        return Removal(model, doubt**2, results=pointing.results(curve, model, status))
    gain = np.exp(-model)
    gain *= level / median(take_where(flux * gain, among))
    model = flux * (1 - gain)
    return Removal(model, (doubt * level) ** 2, gain, pointing.results(curve, model, status))


def _vectors_without_roll(track: Track, vectors: Floats) -> Floats:
    """The slow trends (M, N) of K2's basis vectors. They hold the roll as well, which must not be removed twice."""
    from scipy.signal import savgol_filter  # the import is slow

    width = 2 * round(ROLL_HOURS * track.per_hour) + 1
    trends = vectors.copy()
    for trend in trends[:, track.window]:
        known = track.fitted & np.isfinite(trend)
        if not known.any():
            continue
        steadied = trend - _roll_model(track, trend, known, 2, _ROLL_OF_VECTOR)[0]
        bridge(steadied[None], known)
        np.copyto(trend, savgol_filter(steadied, width, 2), where=np.isfinite(trend))
    return trends


def _roll_model(track: Track, curve: Floats, fitted: Flags, waves: int, plan: fitting.Plan) -> tuple[Floats, Floats]:
    """What the motion does, and its uncertainty, less what the changing weights would do to a star that stayed still.

    The fit cannot tell the latter from the star's own slow changes, and so must leave it in the flux.
    """
    design = terms.of_roll(track, waves)
    knots = track.knots(ROLL_KNOT_DAYS)
    found = fitting.fit(design, curve, fitted, knots, plan)
    usual = design.usual & fitted
    counts = np.add.reduceat(usual.astype(int), knots[:-1])
    means = np.add.reduceat(design.values * usual, knots[:-1], axis=1) / np.maximum(counts, 1)
    if counts.any():
        bridge(means, counts > 0)  # or a long gap would leave a step
    drift = np.cumsum((means.T * np.diff(found.weights, axis=0)).sum(axis=1))
    model: Floats = found.model - np.interp(np.arange(curve.size), knots, np.r_[0.0, drift])
    variance = np.empty(curve.size)
    for block, (start, stop) in enumerate(pairwise(knots)):
        offsets = design.values[:, start:stop] - means[:, block, None]
        covariance = found.covariances[block : block + 2].mean(axis=0)
        variance[start:stop] = (covariance @ offsets * offsets).sum(axis=0)
    doubt = np.sqrt(np.abs(variance))
    is_rare = track.placed & (~design.usual | (doubt > RARE_DOUBT * median(doubt)))
    if is_rare.any():  # any departure there may be the motion's doing
        departure = curve - model - slow_part(curve - model, fitted, round(ROLL_HOURS * track.per_hour))
        doubt[is_rare] = np.fmax(doubt, np.abs(departure))[is_rare]
    return model - median(take_where(model, fitted)), doubt


def _has_masked_stretch(track: Track) -> bool:
    """Whether masks hide so long a stretch from the fit that the roll's pattern there is only a guess."""
    starts = track.knots(ROLL_KNOT_DAYS)[:-1]
    placed, fitted = (np.add.reduceat(flags.astype(int), starts) for flags in (track.placed, track.fitted))
    return bool(placed[fitted < LEAST_FITTED * placed].sum() > pointing.MOST_UNPLACED * track.placed.size)


STAGE = Stage(for_each(remove), schema.POINTING, lambda _: schema.POSITIONS)
