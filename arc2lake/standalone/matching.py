"""Which sets of vectors are for which light curve, and how their cadences lie over the curve's."""

import itertools
import math
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from arc2lake.errors import UsageError
from arc2lake.missions.span import SECONDS_IN_A_DAY
from arc2lake.science.channel import channel_over
from arc2lake.science.cotrend.resampling import Overlay
from arc2lake.science.numerics.bins import Bins
from arc2lake.science.numerics.sphere import LONGEST_LIGHT_TIME
from arc2lake.science.star import Channel
from arc2lake.standalone import cadences, conversion
from arc2lake.standalone.cadences import MOST_CADENCES, Numbering
from arc2lake.standalone.curve import Curve
from arc2lake.standalone.vector_sets import GivenVectors, sets_in

SPIKE = "spike"
_ELSEWHERE = "the CBVs share no cadence with the light curve: are they of another quarter, sector or campaign?"


class Match(NamedTuple):
    """One set of vectors, on consecutive cadences of its own."""

    kind: str
    values: np.ndarray  # (M, n)
    overlay: Overlay
    warning: str = ""


def for_one(curve: Curve, cbvs: Any) -> list[Match]:
    """Every set must be for the curve."""
    return _best_of_each_kind([_match(curve, one) for one in sets_in(cbvs)])


def for_each(curves: Sequence[Curve], cbvs: Any) -> list[list[Match]]:
    """Sets find their curves by sector, detector and time. Where those do not settle it, their order does."""
    sets = sets_in(cbvs)
    is_list = isinstance(cbvs, list | tuple)
    has_one_each = is_list and len(cbvs) == len(curves)
    if not any(one.has_only_rows for one in sets) and not (is_list and any(part is None for part in cbvs)):
        tried = [[_tried(curve, one) for one in sets] for curve in curves]
        users = [
            [curve for curve, row in zip(curves, tried, strict=True) if isinstance(row[at], Match)]
            for at in range(len(sets))
        ]
        unplaced = [
            theirs for one, theirs in zip(sets, users, strict=True) if not _place(one.meta or {}) and theirs[1:]
        ]
        spans_detectors = any(
            len({_place(curve.known.get("detector", {})) for curve in theirs}) > 1 for theirs in unplaced
        )
        if not spans_detectors and not (unplaced and has_one_each):
            chosen = [_chosen(index, curve, row) for index, (curve, row) in enumerate(zip(curves, tried, strict=True))]
            if unused := [at for at, theirs in enumerate(users) if not theirs]:
                warnings.warn(f"the CBVs at index {unused} are for none of the light curves", stacklevel=3)
            return chosen
    if not has_one_each:
        raise UsageError(f"CBVs that do not say which curve they are for must be a list of {len(curves)}, one for each")
    return [for_one(curve, part) for curve, part in zip(curves, cbvs, strict=True)]


def _place(meta: Any) -> tuple[tuple[str, int], ...]:
    """On the detector."""
    return tuple(pair for pair in conversion.detector_of(meta).items() if pair[0] in conversion.PLACE_KEYWORDS)


def _tried(curve: Curve, given: GivenVectors) -> Match | str:
    """The match, or why there is none."""
    try:
        return _match(curve, given)
    except UsageError as error:
        return str(error)


def _chosen(index: int, curve: Curve, tried: list[Match | str]) -> list[Match]:
    found = [one for one in tried if isinstance(one, Match)]
    causes = dict.fromkeys(one for one in tried if isinstance(one, str))
    if causes and all(match.kind == SPIKE for match in found):
        raise UsageError(f"no CBVs are for {curve}, which is at index {index}: {'; '.join(causes)}")
    return _best_of_each_kind(found)


def _best_of_each_kind(matches: list[Match]) -> list[Match]:
    """Of one kind at several cadence lengths, the curve's own is best, and then the finer ones."""
    best: dict[object, Match] = {}
    for number, match in enumerate(matches):
        rivals = match, best.get(match.kind or number, match)
        best[match.kind or number] = min(rivals, key=lambda one: (one.overlay.is_finer, abs(one.overlay.step - 1)))
    return list(best.values())


def _match(curve: Curve, given: GivenVectors) -> Match:
    _refuse_other_detector(curve, given)
    given.refuse_clocks(curve.numbering.step)
    size = int(curve.places[-1]) + 1
    time = given.times_on(curve.product.telescope)
    if _has_the_same_rows(curve, given, time):
        return Match(given.kind, curve.on_grid(given.values), Overlay(0, 1, size))

    rows = np.flatnonzero(np.isfinite(given.values).any(axis=0))
    stated = None
    if given.cadence is not None:
        stated, first_of_each = np.unique(np.nan_to_num(given.cadence[rows]).astype(int), return_index=True)
        rows = rows[first_of_each]
    if not rows.size:
        raise UsageError("the CBVs are all NaN")
    theirs = cadences.numbering(time[rows], stated)
    exact = cadences.length_near(curve.product, theirs.step)
    theirs = theirs._replace(
        step=exact[1] if exact else curve.numbering.step if math.isnan(theirs.step) else theirs.step
    )
    lag, warning = _lag(curve, theirs, time[rows])
    step = curve.numbering.step / theirs.step
    start = lag + step * curve.numbering.numbers[0]
    is_near = (theirs.numbers > start - MOST_CADENCES) & (theirs.numbers < start + step * size + MOST_CADENCES)
    numbers = theirs.numbers[is_near]
    if not ((numbers > start - max(1, step)) & (numbers < start + step * (size - 1) + max(1, step))).any():
        raise UsageError(_ELSEWHERE)
    values = np.full((len(given.values), numbers[-1] - numbers[0] + 1), np.nan)
    values[:, numbers - numbers[0]] = given.values[:, rows[is_near]]
    overlay = Overlay(start - numbers[0], step, size)
    if overlay.is_finer:
        fate = "are not used" if given.kind == SPIKE else "are interpolated, and faster systematics are left in"
        warning = f"{_lengths(curve, theirs, given.kind == SPIKE)}, so they {fate}"
    return Match(given.kind, values, overlay, warning)


def _lengths(curve: Curve, theirs: Numbering, are_spikes: bool = False) -> str:
    own, other = (f"{days * SECONDS_IN_A_DAY:.0f} s" for days in (curve.numbering.step, theirs.step))
    return f"the {'spike vectors' if are_spikes else 'CBVs'} are for cadences of {other}, not of {own}"


def _refuse_other_detector(curve: Curve, given: GivenVectors) -> None:
    ours = curve.known.get("detector", {})
    for key, theirs in conversion.detector_of(given.meta or {}).items():
        if theirs != ours.get(key, theirs):
            raise UsageError(f"the CBVs are of {key.lower()} {theirs}, not of {key.lower()} {ours[key]}")


def _has_the_same_rows(curve: Curve, given: GivenVectors, time: np.ndarray) -> bool:
    """As plain arrays must, and as vectors do that were aligned or interpolated to the curve."""
    telescope = curve.product.telescope
    own_time = curve.columns["time"]
    has_as_many = time.size == own_time.size
    has_numbers = given.cadence is not None and curve.numbering.is_stated
    if conversion.is_on_clock(time, telescope).any() and conversion.is_on_clock(own_time, telescope).any():
        apart = np.abs(time - own_time) if has_as_many else np.empty(0)
        apart = apart[np.isfinite(apart) & (own_time[: apart.size] != 0)]
        return bool(apart.size and apart.max() < LONGEST_LIGHT_TIME and not has_numbers)
    if not has_numbers and not has_as_many:
        raise UsageError(
            f"cbvs has shape {given.values.shape}, but its last axis must match the {own_time.size} rows of flux"
        )
    return not has_numbers


def _lag(curve: Curve, theirs: Numbering, time: np.ndarray) -> tuple[float, str]:
    """Where the curve's cadence number 0 falls among the vectors' numbers, and a warning if that is uncertain.

    The mission's numbers are exact, so they decide unless the times contradict them.
    """
    product = curve.product
    step = curve.numbering.step
    zero, knows_light_time = curve.spacecraft_zero()
    zeros = (time - theirs.numbers * theirs.step)[conversion.is_on_clock(time, product.telescope)]
    by_time = (zero - np.median(zeros)) / theirs.step if zeros.size else math.nan
    by_number = 0.0 if step == theirs.step else math.nan
    if product.fixed_spans and (lender := product.vector_span(product.fixed_spans[0])).cadence_days == theirs.step:
        by_number = product.fixed_spans[0].lag_behind(lender)
    are_numbered = theirs.is_stated and curve.numbering.is_stated and math.isfinite(by_number)
    if are_numbered and _numbers_hold(curve, theirs, by_number, by_time):
        return by_number, ""
    if math.isnan(by_time):
        raise UsageError(f"{_lengths(curve, theirs)}, so both need times, in {product.telescope.time_name} or BJD")
    is_safe = knows_light_time or not product.telescope.is_near_earth or theirs.step > 2 * LONGEST_LIGHT_TIME
    doubt = (
        "the CBVs are matched by time, but may be 8 minutes off: pass ra and dec, which give the light's travel time"
    )
    return round(by_time) if step == theirs.step else by_time, "" if is_safe else doubt


def _numbers_hold(curve: Curve, theirs: Numbering, by_number: float, by_time: float) -> bool:
    """Times that count from another zero are out by whole or half days, or miss the vectors altogether."""
    apart = abs(by_time - by_number) * theirs.step
    if not apart > LONGEST_LIGHT_TIME:
        return True
    ends = curve.numbering.numbers[[0, -1]] * curve.numbering.step / theirs.step

    def are_inside(lag: float) -> np.ndarray:
        return np.asarray((ends + lag > theirs.numbers[0] - 1) & (ends + lag < theirs.numbers[-1] + 1))

    has_other_zero = abs(math.remainder(apart, 0.5)) < LONGEST_LIGHT_TIME
    return bool(are_inside(by_number).all() and (has_other_zero or not are_inside(by_time).all()))


def channel_of(matches: list[Match], most: int, bins: Bins) -> tuple[Channel | None, int]:
    """The first `most` vectors of each set, and how many sets there are besides those of spike vectors.

    The sets take turns, so that the strongest vectors of each come first, as the prior and the choice of K expect.
    """
    for warning in dict.fromkeys(filter(None, (match.warning for match in matches))):
        warnings.warn(warning, stacklevel=4)
    smooth = [match for match in matches if match.kind != SPIKE]
    sharp = [match for match in matches if smooth and match.kind == SPIKE and not match.overlay.is_finer]
    parts = list(filter(None, (channel_over(one.overlay, one.values, most, bins, None) for one in smooth or matches)))
    if not parts:
        return None, 1
    turns = itertools.zip_longest(*(part.vectors for part in parts))
    vectors = np.array([vector for turn in turns for vector in turn if vector is not None])
    vectors[:, np.isnan(vectors).any(axis=0)] = np.nan
    spikes = np.nan_to_num(np.vstack([one.overlay.resampled(one.values) for one in sharp])) if sharp else None
    return Channel(vectors, np.logical_or.reduce([part.shared_steps for part in parts]), spikes=spikes), len(parts)
