"""K2's motion of about a pixel. It dwarfs all else, so it is fitted first, and the later stages are told of it."""

from dataclasses import replace

import numpy as np

from arc2lake import schema
from arc2lake.codes import NO_SUSPICION, Pointing, Suspicion
from arc2lake.science import metrics, pointing
from arc2lake.science.correction import Method
from arc2lake.science.numerics.arrays import Flags, Floats, take_where, widen
from arc2lake.science.numerics.ranks import median, quantile
from arc2lake.science.pointing import fitting, terms
from arc2lake.science.pointing.roll_model import KNOT_DAYS, RollModel
from arc2lake.science.pointing.slow_part import running_quadratic, slow_part
from arc2lake.science.pointing.track import LEAST_FITTED, Track
from arc2lake.science.pointing.whitening import bridge
from arc2lake.science.points import Points
from arc2lake.science.stage import Curve, Removal, Stage, for_each
from arc2lake.settings import Resolved

ROLL_HOURS = 12.0  # two turns of the roll
LEAST_ROLL = 0.05  # of all the motion along it
MOST_AT_FIRINGS = 2.0
FEWEST_FIRINGS = 30
RARE_DOUBT = 5.0  # times the model's median uncertainty: the star was rarely at such a position
LOWEST_FOR_LOGARITHM = 0.002  # the flux must be positive from this quantile up
_ROLL = fitting.Plan(orders=(2, 24, 24), longest_hole=12, is_thorough=True)
_ROLL_OF_VECTOR = fitting.Plan(orders=(2,), longest_hole=12)


def remove(curve: Curve, method: Method) -> Removal:
    """The search for jumps needs the fit even if the roll is to be left in."""
    settings = method.settings
    is_removed = settings.removes_pointing
    track = pointing.track_of(curve, settings) if is_removed or settings.jumps else None
    found = fit(curve, track) if track and _has_roll(track) else None
    handed_on: dict[str, object] = {"steps": np.ones(curve.flux.size, bool)}
    if track and found:
        left = 0.0 if is_removed else curve.flux - found.applied_to(curve.flux)
        residue = np.where(track.on_all_cadences(track.placed, False), left, np.nan)
        steps = _possible_firings(curve._replace(flux=curve.flux - residue), settings)
        handed_on = {"residue": residue, "steps": steps}
    if track and is_removed and curve.channel:
        handed_on["channel"] = replace(curve.channel, vectors=_vectors_without_roll(track, curve.channel.vectors))
    removal = found if found and is_removed else pointing.left_in(curve, settings)
    is_left = removal.results["pointing_status"] > Pointing.REMOVED
    is_left |= is_removed and steps_at_firings(removal.applied_to(curve.flux)) > MOST_AT_FIRINGS
    return removal._replace(handed_on=handed_on, doubts=Suspicion.ROLL_LEFT if is_left else NO_SUSPICION)


def _has_roll(track: Track) -> bool:
    """Positions that only drift, such as smoothed ones, would be fitted to the star's own slow changes."""
    along = track.along_and_across[0]
    fast = along - slow_part(along, track.fitted, round(ROLL_HOURS * track.per_hour))
    return bool(fast[track.fitted].std() > LEAST_ROLL * along[track.fitted].std())


def steps_at_firings(flux: Floats) -> float:
    """How much more the flux changes across a lone missing cadence, as at a firing, than across any other.

    This does not rely on the positions, and so shows a roll that poor ones have left in. It is 1 with too few firings.
    """
    changes = np.abs(flux[2:] - flux[:-2])
    is_missing = np.isnan(flux[1:-1])
    across, others = (changes[np.isfinite(changes) & chosen] for chosen in (is_missing, ~is_missing))
    return float(np.divide(median(across), median(others))) if min(across.size, others.size) >= FEWEST_FIRINGS else 1.0


def _possible_firings(curve: Curve, settings: Resolved) -> Flags:
    """Early files have no flags for them, and a reader may drop their rows. Only the positions rule one out."""
    is_missing = np.isnan(curve.flux)
    track = pointing.track_of(curve._replace(usable=curve.usable & ~is_missing), settings)
    return widen(is_missing | track.leaps(), 1, 2) if track else np.ones(is_missing.size, bool)


def fit(curve: Curve, track: Track) -> Removal | None:
    """The median flux is kept. None for a curve that gaps have left too broken up.

    The roll loses a share of the light, so the fit is to the logarithm, unless the flux is too near zero to have one.
    """
    seen = curve.flux[track.window]
    fitted = take_where(seen, track.fitted)
    level = median(fitted)
    is_relative = quantile(fitted, LOWEST_FOR_LOGARITHM) > 0 and metrics.has_level(fitted)
    unit = level if is_relative else 1.0
    calm = Points.without_outliers(seen, track.fitted, track.per_hour).fitted
    chosen = track.fitted & (calm | ~terms.is_common(track))
    chosen = chosen & (seen > 0) if is_relative else chosen
    values = np.log(seen) if is_relative else seen
    roll = RollModel.of(track, chosen, terms.ROLL_WAVES)
    found = roll.fit(values, _ROLL)
    if not found.model.any():
        return None
    model = roll.values(found)
    variance = roll.variance(found)
    usual = slow_part(model, track.placed, round(2 * ROLL_HOURS * track.per_hour))
    noise = pointing.noise_of_unplaced(model, track, usual)
    noise[track.window] += _noise_at_rare_positions(track, values - model, variance, roll)
    model = track.on_all_cadences(np.where(_is_near_a_position(track), model, usual), 0.0)
    among = track.on_all_cadences(track.fitted, False)
    if is_relative:
        gain = np.exp(-model)
        removal = Removal(gain=gain * (level / median(take_where(curve.flux * gain, among))))
    else:
        removal = Removal(model + median(take_where(curve.flux - model, among)) - level)
    removed = curve.whole_flux - removal.applied_to(curve.whole_flux)
    # What the model misses at every position, as when the positions themselves are noisy, shows in the scatter.
    stated = take_where(curve.star.flux_err, among)
    stated = stated[np.isfinite(stated)]
    missed = (unit * found.noise) ** 2 - (median(stated) ** 2 if stated.size else 0.0)
    status = Pointing.PARTLY_REMOVED if _has_masked_stretch(track) else pointing.status_of(track)
    return removal._replace(
        variance=track.on_all_cadences(variance * unit**2, 0.0),
        noise=noise * unit**2 + max(0.0, missed),
        terms=lambda: pointing.linear_model("roll", removed, roll.changes() * unit, found, track),
        results=pointing.results(curve, removed, status),
    )


def _noise_at_rare_positions(track: Track, left: Floats, variance: Floats, roll: RollModel) -> Floats:
    """A variance (n,). Where the star has rarely been, any departure may be the motion's doing."""
    is_rare = track.placed & (~roll.design.usual | (variance > RARE_DOUBT**2 * median(variance)))
    if not is_rare.any():
        return np.zeros(left.size)
    departure = left - slow_part(left, roll.fitted, round(ROLL_HOURS * track.per_hour))
    return np.where(is_rare, np.fmax(variance, departure**2), 0.0)


def _is_near_a_position(track: Track) -> Flags:
    """The cadences that have one, and lone ones between those."""
    near = track.placed.copy()
    near[1:-1] |= track.placed[:-2] & track.placed[2:]
    return near


def _vectors_without_roll(track: Track, vectors: Floats) -> Floats:
    """The slow trends (M, N) of K2's basis vectors. They hold the roll as well, which must not be removed twice."""
    trends = vectors.copy()
    within = trends[:, track.window]
    is_reached = np.isfinite(within).all(axis=0)
    if (known := track.fitted & is_reached).any():
        roll = RollModel.of(track, known, waves=2)
        steadied = np.array([one - roll.values(roll.fit(one, _ROLL_OF_VECTOR)) for one in within])
        bridge(steadied, known)
        np.copyto(within, running_quadratic(steadied, round(ROLL_HOURS * track.per_hour)), where=is_reached)
    return trends


def _has_masked_stretch(track: Track) -> bool:
    """Whether masks hide so long a stretch from the fit that the roll's pattern there is only a guess."""
    starts = track.knots(KNOT_DAYS)[:-1]
    placed, fitted = (np.add.reduceat(flags.astype(int), starts) for flags in (track.placed, track.fitted))
    return bool(placed[fitted < LEAST_FITTED * placed].sum() > pointing.MOST_UNPLACED * track.placed.size)


STAGE = Stage(for_each(remove), schema.POINTING, lambda _: schema.POSITIONS)
