"""Which product a light curve in memory is, how long its cadences are, and which cadence each row is."""

import itertools
import math
import warnings
from typing import NamedTuple

import numpy as np

from arc2lake.archive.clocks import MOST_THINNING, runs_across_parts
from arc2lake.errors import UsageError
from arc2lake.missions import DEFAULT_PRODUCT, PRODUCTS, Product
from arc2lake.missions.span import SECONDS_IN_A_DAY

STEP_TOLERANCE = 0.01
EXACT_STEP = 0.001
TOO_ALIKE = 0.05  # cadence lengths as close as 1765 and 1800 s do not show which mission a curve is from
MOST_CADENCES = 500_000
MOST_ROUNDING = 0.02  # days; coarser times do not give the length of a cadence
# Of float32, from a full BJD down to a time since the mission's zero; and of short formats.
_ROUNDINGS = sorted([*(2.0**-bits for bits in range(2, 15)), *(10.0**-digits for digits in range(1, 6))], reverse=True)
MOST_OUT_OF_ORDER = 0.01  # of the times. So few are passed over, if cadence numbers place their rows
CLOCK_DRIFT = 2e-4  # the most by which barycentric time gains on the spacecraft's


class Numbering(NamedTuple):
    numbers: np.ndarray  # of each row
    step: float  # days
    is_stated: bool  # or else the numbers count from the first row


def product_spaced_as(time: np.ndarray) -> Product:
    """The product whose cadences are as far apart as the rows, or else the default. `time` is on that one's clock."""
    step = usual_step(time, None)
    if abs(step / DEFAULT_PRODUCT.cadence_days - 1) < TOO_ALIKE:
        is_exact = abs(step / DEFAULT_PRODUCT.cadence_days - 1) < EXACT_STEP
        return _flying_at(float(np.nanmax(time))) if is_exact else DEFAULT_PRODUCT
    spaced = (one for one in PRODUCTS if any(abs(step / days - 1) < EXACT_STEP for days in _lengths(one)))
    return next(spaced, DEFAULT_PRODUCT)


def _flying_at(time: float) -> Product:
    """The latest mission with the default's cadences that had begun by then."""
    alike = (one for one in reversed(PRODUCTS) if one.cadence_days == DEFAULT_PRODUCT.cadence_days and not one.pixels)
    begun = (one for one in alike if one.telescope.plausible_times[0] < time < one.telescope.plausible_times[1])
    return next(begun, DEFAULT_PRODUCT)


def _lengths(product: Product) -> list[float]:
    return [exptime / SECONDS_IN_A_DAY for exptime in product.exptimes] or [product.cadence_days]


def length_near(product: Product, step: float) -> tuple[Product, float] | None:
    """The product, or another of its mission, that has cadences of about `step` days; and their exact length."""
    for one in (product, *(other for other in PRODUCTS if other.mission == product.mission)):
        for days in _lengths(one):
            if abs(step / days - 1) < STEP_TOLERANCE:
                return one, days
    return None


def _is_timed(time: np.ndarray) -> np.ndarray:
    """A row without a time has NaN or 0."""
    return np.asarray(np.isfinite(time) & (time != 0))


def rounding_of(time: np.ndarray) -> float:
    """The step in days to which times were rounded, by float32 or by a short format. 0 if they were not."""
    timed = time[_is_timed(time)]
    if (some := np.concatenate([timed[:50], timed[-50:]])).size < 20:
        return 0.0
    steps = (step for step in _ROUNDINGS if np.abs(some / step - np.round(some / step)).max() < 1e-4)
    single = np.spacing(np.float32(np.abs(some).max())) if (some == some.astype("float32")).all() else 0.0
    return max(next(steps, 0.0), float(single))


def usual_step(time: np.ndarray, cadence: np.ndarray | None) -> float:
    """Days from one cadence to the next. NaN if the times do not tell."""
    timed = np.flatnonzero(_is_timed(time))
    with np.errstate(all="ignore"):
        steps = np.diff(time[timed]) / np.diff(timed if cadence is None else cadence[timed])
    rounding = rounding_of(time)
    may_repeat = 0 < rounding < MOST_ROUNDING
    if not steps.size or not (steps >= 0 if may_repeat else steps > 0).all():
        return math.nan
    shortest = np.quantile(steps, 0.1)
    single = steps[steps <= max(1.5 * shortest, shortest + 1.01 * rounding * may_repeat)]
    # Rounded steps take two or three values, of which the median is one, and their errors cancel in the mean.
    return float(np.mean(single) if rounding else np.median(single)) or math.nan


def numbering(time: np.ndarray, stated: np.ndarray | None, most_thinning: float = MOST_THINNING) -> Numbering:
    """The rows' numbers and their measured step, which is NaN if there are no times in order.

    Stated numbers give way to times that contradict them: a cutout's rows are numbered straight across its gaps.
    """
    time = time if stated is None else _without_strays(time)
    by_rows = usual_step(time, None)
    if math.isnan(by_rows):
        return Numbering(np.arange(time.size) if stated is None else stated, by_rows, stated is not None)
    if stated is not None and (np.diff(stated) > 0).all() and np.median(np.diff(stated)) <= most_thinning:
        step = usual_step(time, stated)
        timed = _is_timed(time)
        apart = np.diff(stated[timed])
        slack = 0.5 + rounding_of(time) / step + CLOCK_DRIFT * apart
        if (np.abs(np.diff(time[timed]) / step - apart) < slack).all():
            return Numbering(stated, step, True)
    return Numbering(_counted(time, by_rows), by_rows, False)


def _without_strays(time: np.ndarray) -> np.ndarray:
    """With NaN for the few times that repeat or go back, so that the others can still be checked."""
    timed = np.flatnonzero(_is_timed(time))
    wrong = np.flatnonzero(np.diff(time[timed]) <= 0)
    if wrong.size > MOST_OUT_OF_ORDER * timed.size:
        return time
    kept = time.copy()
    kept[timed[wrong]] = kept[timed[wrong + 1]] = np.nan
    return kept


def _counted(time: np.ndarray, step: float) -> np.ndarray:
    """From 0. Rows without a time count as one cadence each."""
    timed = np.flatnonzero(_is_timed(time))
    steps = np.ones(time.size, int)
    steps[timed[1:]] += np.round(np.diff(time[timed]) / step).astype(int) - np.diff(timed)
    return np.cumsum(steps) - 1


def of_one_span(product: Product, time: np.ndarray, stated: np.ndarray | None) -> tuple[Product, Numbering]:
    """The product of the mission that the rows are, and their numbers at its exact cadence length.

    Anything but one span of the mission's own cadences is refused. `time` may be all NaN.
    """
    found = numbering(time, stated)
    _check_rounding(product, time, found)
    if math.isnan(found.step) and product.exptimes:
        raise UsageError(f"a {product.mission} light curve needs time, in increasing order, to show its cadence length")
    exact = length_near(product, product.cadence_days if math.isnan(found.step) else found.step)
    timed = time[_is_timed(time)]
    _check_cadence_is_supported(product, timed, found.step)
    if runs_across_parts(product, timed):
        warnings.warn(
            "the rows run from one half of a split campaign into the other, whose aperture differs, so the flux "
            "may step there: pass the two halves as a list, with joined=True",
            stacklevel=4,
        )
    if not exact:
        thinned = numbering(time, stated, math.inf)
        if not (exact := length_near(product, thinned.step)) or exact[0].is_on_request:
            raise UsageError(_wrong_step(product, found.step))
        warnings.warn(
            f"the rows are {found.step / thinned.step:.0f} cadences apart, as bins are. That is too sparse to find "
            "jumps or to measure the noise: correct the curve before you bin or thin it",
            stacklevel=4,
        )
        found = thinned
    product, step = exact
    numbers = found.numbers if found.is_stated else _counted(time, step)
    _refuse_several_spans(product, time, numbers if found.is_stated else None)
    runs_backwards = (np.diff(timed) < 0).sum() > MOST_OUT_OF_ORDER * time.size
    if runs_backwards or (np.diff(numbers) < 1).any() or numbers[-1] - numbers[0] >= MOST_CADENCES:
        raise UsageError(f"the rows must be {_cadences_of(product)} of one {product.span_word}, in order and each once")
    return product, Numbering(numbers, step, found.is_stated)


def _check_cadence_is_supported(product: Product, timed: np.ndarray, step: float) -> None:
    """Arrays of a cadence that one mission lacks pass for those of another mission of the same telescope."""
    flying = _flying_at(timed.min()) if timed.size and product.telescope is DEFAULT_PRODUCT.telescope else product
    for days, why in flying.unsupported_cadences.items():
        if abs(step / days - 1) < STEP_TOLERANCE:
            if flying is product:
                raise UsageError(f"{why}. Use the star's long cadence")
            warnings.warn(f"the times are of {flying.mission}'s years, and {why}: it stays in the flux", stacklevel=5)


def _check_rounding(product: Product, time: np.ndarray, found: Numbering) -> None:
    """Times that are rounded to half a cadence or more do not show which cadences are missing."""
    rounding = rounding_of(time)
    repeats = (np.diff(time[time != 0]) == 0).sum() > MOST_OUT_OF_ORDER * time.size
    is_even = rounding and abs(math.remainder(found.step, rounding)) < 1e-3 * rounding  # as bins or row numbers are
    if not rounding or not (repeats or (rounding > found.step / 2 and not is_even)):
        return
    cause = f"the times are rounded to {rounding * SECONDS_IN_A_DAY:.0f} s, as float32 or a short format leaves them"
    if not found.is_stated or (math.isnan(found.step) and product.exptimes):
        remedy = ", or give cadence" if rounding < MOST_ROUNDING else ""
        raise UsageError(f"{cause}, which is too coarse to tell the cadences apart: give them in full{remedy}")
    if repeats:
        warnings.warn(f"{cause}, so ephemerides and the result's times are no finer than that", stacklevel=6)


def _cadences_of(product: Product) -> str:
    return f"{product.cadence_name.replace('-', ' ')}s"


def _wrong_step(product: Product, step: float) -> str:
    if product.exptimes:
        return f"the rows are {step * SECONDS_IN_A_DAY:.3g} s apart, as none of {product.mission}'s are: are they bins?"
    own = (one for one in PRODUCTS if one.mission == product.mission and not one.pixels)
    lengths = " or ".join(f"{_cadences_of(one)} of {1440 * one.cadence_days:.3g} minutes" for one in own)
    others = dict.fromkeys(one.mission for one in PRODUCTS if one.exptimes)
    return (
        f"the rows must be {lengths}, but are {1440 * step:.3g} minutes apart: are they bins, or is time not in days? "
        + " ".join(f"For {other}, pass mission={other!r}." for other in others)
    )


def _refuse_several_spans(product: Product, time: np.ndarray, cadence: np.ndarray | None) -> None:
    margin = 3 * DEFAULT_PRODUCT.cadence_days / product.cadence_days
    for one, other in itertools.pairwise(product.fixed_spans):
        if cadence is None:
            cadence = one.first + (time[np.isfinite(time)] - one.extent.start) / one.cadence_days
        before = cadence < one.last + margin
        after = cadence > other.first - margin
        if before.any() and after.any() and (before | after).all():
            raise UsageError(
                f"the rows run from {one} into a later {product.span_word}: correct each alone, and then stitch"
            )
