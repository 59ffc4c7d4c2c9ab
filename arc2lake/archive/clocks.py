"""Which span a file's table is of, where in it each row goes, and from when its times count."""

import math
import statistics
from functools import lru_cache

import numpy as np

from arc2lake.archive.fits import Header, Unit
from arc2lake.errors import BadFile
from arc2lake.missions import Extent, Product, Span
from arc2lake.missions.span import LONGEST_SPAN_DAYS

MOST_CLOCK_ERROR = 5.0  # days
# From the mission's zero, where no table gives a span's dates. Modified Julian dates lie beyond these.
PLAUSIBLE_DAYS = (1000, 50_000)
MOST_WANDER = 0.02  # days; light takes 0.012 to cross the Earth's orbit
CLOCK_TOLERANCE = 0.002  # a cadence length that is not a known one has been rounded to a second
MOST_THINNING = 2  # rows whose numbers are usually further apart than this are taken for bins
SAMPLED_ROWS = 64
LEAST_HALF_GAP = 0.3  # days, on either side of the time at which the parts of a span meet
MOST_PADDING_DAYS = 15  # beyond the data; rows further out have no real cadence number


def span_of(product: Product, primary: Header, unit: Unit, cadence: np.ndarray, data: np.ndarray) -> Span:
    """If no table gives the span's extent, it is the file's own, with no start yet."""
    if not cadence.size:
        raise BadFile("its table has no rows")
    if product.fixed_spans:
        return product.reader.span_of(product, primary, np.fmax.reduce(cadence), math.nan)
    step = step_of(unit, cadence, data)
    return over_rows(product.reader.span_of(product, primary.followed_by(unit.header), math.nan, step), cadence, data)


def over_rows(span: Span, cadence: np.ndarray, data: np.ndarray) -> Span:
    """A span that no table gives, with the extent of a file."""
    extent = _extent(span, cadence, data)
    if not span.could_hold(extent.size) or not 0 <= extent.first <= extent.last < 2**31:
        raise BadFile(
            f"its cadences run from {extent.first} to {extent.last}; "
            f"a {span.product.span_word} has under {LONGEST_SPAN_DAYS} days"
        )
    return span.over(extent)


def step_of(unit: Unit, cadence: np.ndarray, data: np.ndarray) -> float:
    """Days from one cadence number to the next, over most of the table. NaN if its times do not tell."""
    return step_between(cadence, _stated_times(unit, 0.0), data) if "TIME" in unit.columns else math.nan


def step_between(cadence: np.ndarray, time: np.ndarray, data: np.ndarray) -> float:
    numbers, time = _sample(cadence, time, data)
    return statistics.median((np.diff(time) / np.diff(numbers)).tolist() or [math.nan])


def _sample(cadence: np.ndarray, time: np.ndarray, data: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The numbers and times of a few dozen rows with data, in order."""
    for stride in (1 + cadence.size // SAMPLED_ROWS, 1):
        numbers, days, values = (column[::stride].astype(float) for column in (cadence, time, data))
        rows = np.flatnonzero(np.isfinite(numbers + days + values) & (days != 0) & (values != 0))
        if rows.size > SAMPLED_ROWS // 8:
            break
    rows = rows[:: 1 + rows.size // (SAMPLED_ROWS + 1)]
    numbers, first_of_each = np.unique(numbers[rows], return_index=True)
    return numbers, days[rows[first_of_each]]


def refuse_made_up_numbers(span: Span, cadence: np.ndarray, time: np.ndarray, flux: np.ndarray) -> None:
    """A lake joins stars and vectors by the mission's cadence numbers, which times alone cannot give."""
    if float(cadence[-1]) - float(cadence[0]) != cadence.size - 1:
        apart = np.diff(np.unique(cadence[np.isfinite(cadence)]))
        if apart.size > SAMPLED_ROWS // 8 and (usual := np.median(apart)) > MOST_THINNING:
            raise BadFile(f"its rows are {usual:.0f} cadences apart, as bins are: ingest the curve before binning")
    elif _ends_agree(span, cadence, time, flux):  # as in every file of the archive, and quick to see
        return
    numbers, days = _sample(cadence, time, flux)
    zeros = np.sort(days - numbers * span.cadence_days)[1:-1]  # one wild time does no harm
    if zeros.size and zeros[-1] - zeros[0] > MOST_WANDER + CLOCK_TOLERANCE * (days[-1] - days[0]):
        raise BadFile(
            f"its cadence numbers and its times disagree by {zeros[-1] - zeros[0]:.2f} days, as when rows are "
            "numbered straight across a gap. A lake needs the mission's CADENCENO; correct_light_curve does not"
        )


def _ends_agree(span: Span, cadence: np.ndarray, time: np.ndarray, flux: np.ndarray) -> bool:
    """Whether the first and last times are as far apart as their numbers say, at a cadence length of the product's."""
    first = _first_with_data(time, flux)
    last = time.size - 1 - _first_with_data(time[::-1], flux[::-1])
    if first < 0 or (span.product.exptimes and span.exptime not in span.product.exptimes):
        return False
    by_number = (float(cadence[last]) - float(cadence[first])) * span.cadence_days
    return abs(float(time[last]) - float(time[first]) - by_number) < MOST_WANDER


def month_in(span: Span, cadence: np.ndarray, data: np.ndarray) -> Extent:
    """The part of a span that a file covers."""
    rows, _ = placement(span, cadence, data)
    if not (inside := cadence[rows]).size:
        raise BadFile(f"none of its cadences is in {span} ({span.first} to {span.last})")
    first = int(inside.min())
    return Extent(first, int(inside.max()), span.time_of(first))


def zero_of(span: Span, unit: Unit, cadence: np.ndarray) -> float | None:
    """The time at which a table's cadence number would have been 0. None if that is unknown, or not needed."""
    if not span.product.exptimes or "TIME" not in unit.columns:
        return None
    time = _stated_times(unit, span.telescope.time_zero).astype(float)
    time = np.where(time > span.telescope.time_zero, time - span.telescope.time_zero, time)
    timed = (time > PLAUSIBLE_DAYS[0]) & (time < PLAUSIBLE_DAYS[1])
    return float(np.median((time - cadence * span.cadence_days)[timed])) if timed.any() else None


def _extent(span: Span, cadence: np.ndarray, data: np.ndarray) -> Extent:
    if _counts_from(cadence, cadence[0]):
        return Extent(int(cadence[0]), int(cadence[-1]), math.nan)
    numbered = cadence[np.isfinite(cadence) & (cadence > 0)]
    used = cadence[np.isfinite(cadence) & np.isfinite(data) & (data != 0)]
    if not used.size:
        raise BadFile("it has no data, and its cadence numbers are not in order")
    first = int(used.min())
    last = int(used.max())
    margin = MOST_PADDING_DAYS / span.cadence_days
    near = numbered[(numbered > first - margin) & (numbered < last + margin)]
    return Extent(int(near.min(initial=first)), int(near.max(initial=last)), math.nan)


def _counts_from(cadence: np.ndarray, first: int) -> bool:
    return cadence.dtype == "int32" and cadence.tobytes() == _counting(int(first), cadence.size)


@lru_cache(maxsize=64)
def _counting(first: int, size: int) -> bytes:
    return (first + np.arange(size)).astype("int32").tobytes()


def numbers_in(table: dict[str, np.ndarray]) -> np.ndarray:
    """CADENCENO, gathered once from the file's rows, since every check of the clock goes through it."""
    column = table["CADENCENO"]
    return column.astype(column.dtype.newbyteorder("="))


def placement(span: Span, cadence: np.ndarray, data: np.ndarray) -> tuple[slice | np.ndarray, slice | np.ndarray]:
    """Which rows to take, and where in the span each goes. Rows without data may be padding, with any number."""
    if cadence.size == span.extent.size and _counts_from(cadence, span.first):
        return slice(None), slice(None)
    inside = (cadence >= span.first) & (cadence <= span.last) & (cadence == np.round(cadence))
    has_data = np.isfinite(data) & (inside | (data != 0))
    if (has_data & ~inside).any():
        stray = cadence[has_data & ~inside][0]
        raise BadFile(f"it has data at cadence {stray}, outside {span} ({span.first} to {span.last})")
    numbers, counts = np.unique(cadence[has_data], return_counts=True)
    if (counts > 1).any():
        raise BadFile(f"cadence {numbers[counts > 1][0]} appears twice")
    rows = np.concatenate([np.flatnonzero(has_data), np.flatnonzero(inside & ~has_data)])
    places, first_of_each = np.unique(cadence[rows].astype(int) - span.first, return_index=True)
    return rows[first_of_each], places


def _stated_times(unit: Unit, time_zero: float) -> np.ndarray:
    if unit.columns["TIME"].repeat != 2:
        return unit.table("TIME")["TIME"]
    days, fraction = unit.pair("TIME")
    return np.asarray(days + (np.nan_to_num(unit.header.number("JDREF")) - time_zero) + fraction)


def _first_with_data(time: np.ndarray, data: np.ndarray) -> int:
    """−1 if there is none. It is nearly always among the first rows."""
    for start in range(0, time.size, 16):
        for row, (day, value) in enumerate(
            zip(time[start : start + 16].tolist(), data[start : start + 16].tolist(), strict=True), start
        ):
            if day and value and math.isfinite(day + value):
                return row
    return -1


def timed(span: Span, unit: Unit, cadence: np.ndarray, flux: np.ndarray) -> tuple[Span, np.ndarray]:
    return on_clock(span, unit.header, _stated_times(unit, span.telescope.time_zero), cadence, flux)


def on_clock(
    span: Span, header: Header, time: np.ndarray, cadence: np.ndarray, flux: np.ndarray
) -> tuple[Span, np.ndarray]:
    """The span with its start, and times from the mission's zero. These are often changed without their header."""
    ours = span.telescope.time_zero
    if (row := _first_with_data(time, flux)) < 0:
        return span, time
    stated = sum(filter(math.isfinite, map(header.number, ("BJDREFI", "BJDREFF"))))
    for zero in (stated or ours, ours, 0.0):
        days = float(time[row]) + (zero - ours)
        if span.recorded_extent and PLAUSIBLE_DAYS[0] < days < PLAUSIBLE_DAYS[1]:
            span = span.over(span.extent._replace(start=days - (int(cadence[row]) - span.first) * span.cadence_days))
        if abs(days - span.time_of(float(cadence[row]))) < MOST_CLOCK_ERROR:
            return span, time if zero == ours else time.astype(float) + (zero - ours)
    forms = f"{span.telescope.time_name}, BJD, nor counted from BJDREFI"
    raise BadFile(f"its TIME at cadence {cadence[row]} is {time[row]}: neither {forms}")


def runs_across_parts(product: Product, time: np.ndarray) -> bool:
    """The two halves of a campaign are no longer than a whole one, so only their times show them."""
    return any(
        (time < middle).any() and (time > middle).any() and not (np.abs(time - middle) < LEAST_HALF_GAP).any()
        for middle in product.parts_meet
    )
