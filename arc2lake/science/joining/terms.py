"""The terms of the joined model, for the instrument and for the star, over the B bins of all the spans."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import legvander

from arc2lake.instrument import Drifts, Year
from arc2lake.science.joining.binning import Binned
from arc2lake.science.numerics.arrays import Flags, Floats, Ints

USUALLY_MISSED = 0.2  # of a star's light, by its aperture
ANY_LEVEL = 0.5  # so wide that only the data decide
LONG_GAP = 1.5  # spans
LEVEL_AFTER_LONG_GAP = 0.03  # a pipeline's model of the apertures changes from one year to another
LEFT_BY_VECTORS = 0.3  # of the drift that a star has without them
TREND_DEGREE = 3
FIRST_SLOPE = 0.5  # for each pixel. If it began small, the star would take a drift that does not repeat
VECTOR_SPREADS = (2.0, 0.7)  # a star may be unlike its neighbours, but is much the same in each span

SEASONS = 4
SEASON_DEGREE = 6
# The sizes of the terms that repeat each year, on the scale of those in `Drifts`.
SEASON_LEVEL = 0.03
SEASON_SLOPE = 0.14
SEASON_TREND = 0.02
SEASON_DETAIL = 3e-4
DECLINE_ERROR = 0.003
SHARED_PARTS = 2  # of a season's drift: what all its apertures have, and the chief way in which they differ
UNSHARED = 20.0  # a span's own terms are this much larger, if its aperture is like no other of its season

SHORTEST_LENGTH = 1.5  # bins
LONGEST_LENGTH = 400.0  # days, at least
LENGTH_RATIO = 5.0
STAR_SIZE = 3e-4
FIRST_STAR_SIZE = 0.01  # if it began small, the instrument would take a slow signal and not give it back
COHERENT_CYCLES = 3.0  # over which a period keeps its amplitude and phase
MATERN = 0.5  # the quality factor at which an oscillator is a Matérn-3/2 process


class Family(NamedTuple):
    """Terms that share a size. The logarithm of its square has a normal prior."""

    name: str
    size: float
    spread: float = 1.0  # of that prior. 0 fixes the size
    member_spread: float = 1.5  # of each span's, gap's or season's size about the family's
    is_star: bool = False
    first: float = 0.0  # the size from which the fit starts, if that is another


class Term(NamedTuple):
    """`shape` times a weight, or times an oscillator. Either starts again wherever `fresh` is set."""

    family: Family
    shape: Floats
    fresh: Flags
    member: Ints
    turns: Floats | None = None  # (B, 2, 2), for an oscillator


class Timeline(NamedTuple):
    """The bins of a star's spans, in order of time."""

    spans: Sequence[Binned]
    span_of: Ints
    time: Floats

    @classmethod
    def of(cls, spans: Sequence[Binned]) -> "Timeline":
        span_of = np.arange(len(spans)).repeat([span.time.size for span in spans])
        return cls(spans, span_of, np.concatenate([span.time for span in spans]))

    def each(self, field: str) -> Floats:
        """A field of the spans, for every bin."""
        values = [getattr(span, field) for span in self.spans]
        return np.concatenate(values, axis=-1) if np.ndim(values[0]) else np.array(values)[self.span_of]

    def centred(self, values: Floats) -> Floats:
        """Less each span's mean."""
        return np.asarray(values - (np.bincount(self.span_of, values) / np.bincount(self.span_of))[self.span_of])

    def after_long_gap(self, drifts: Drifts) -> Flags:
        return np.asarray(np.diff(self.time, prepend=self.time[0]) > LONG_GAP * drifts.span_days)

    def years(self) -> Floats:
        return np.asarray((self.time - self.time.mean()) / 365.25)

    @property
    def first(self) -> Flags:
        return np.asarray(np.arange(self.time.size) == 0)


def _own(family: Family, shape: Floats, fresh: Flags) -> Term:
    return Term(family, shape, fresh, np.cumsum(fresh) - 1)


def _fixed(size: float, shape: Floats, fresh: Flags) -> Term:
    return _own(Family("fixed", size, 0.0, 0.0), shape, fresh)


def turns_of(time: Floats, fresh: Flags, frequency: float, quality: float) -> Floats:
    """A (B, 2, 2) for x″ + (ω / Q) x′ + ω² x = noise, whose state is (x, x′ / ω). Spans that overlap are not linked."""
    step = np.diff(time, prepend=time[0])
    is_linked = ~fresh & (step >= 0)
    step = np.abs(step)
    damping = frequency / (2 * quality)
    ringing = math.sqrt(frequency**2 - damping**2)
    cos = np.cos(ringing * step)
    sin = step * np.sinc(ringing * step / np.pi)  # over the frequency, which may be 0
    turns = np.array([[cos + damping * sin, frequency * sin], [-frequency * sin, cos - damping * sin]])
    return np.moveaxis(turns * np.exp(-damping * step) * is_linked, -1, 0)


def oscillator(line: Timeline, name: str, frequency: float, quality: float, first: float = FIRST_STAR_SIZE) -> Term:
    """A part of the star, at an angular `frequency`. The light of its neighbours dilutes it."""
    family = Family(name, STAR_SIZE, 5.0, 0.0, is_star=True, first=first)
    term = _own(family, line.each("crowdsap"), line.first)
    return term._replace(turns=turns_of(line.time, line.first, frequency, quality))


def of_period(line: Timeline, name: str, frequency: float, first: float) -> list[Term]:
    """A cosine and a sine whose amplitudes change smoothly.

    One ringing oscillator would do with half the states, but its spectrum has wide wings, which let drifts in.
    """
    swell = oscillator(line, name, math.sqrt(3) * frequency / (2 * np.pi * COHERENT_CYCLES), MATERN, first)
    return [swell._replace(shape=swell.shape * wave(frequency * line.time)) for wave in (np.cos, np.sin)]


def of_star(line: Timeline, drifts: Drifts) -> list[Term]:
    """Smooth changes with no period, on every time scale. Together they can follow a random walk."""
    shortest = SHORTEST_LENGTH * drifts.bin_days
    lengths = shortest * LENGTH_RATIO ** np.arange(1 + math.ceil(math.log(LONGEST_LENGTH / shortest, LENGTH_RATIO)))
    return [oscillator(line, f"star over {days:g} days", math.sqrt(3) / days, MATERN) for days in lengths]


def of_instrument(line: Timeline, drifts: Drifts) -> Iterator[Term]:
    """The more light an aperture misses, the more its flux depends on the star's position and on the focus."""
    flfrcsap = line.each("flfrcsap")  # which is 1 if the file does not give it
    missed = np.where(flfrcsap == 1, USUALLY_MISSED, (1 - flfrcsap).clip(0) + drifts.least_missed)
    level_scale = missed / USUALLY_MISSED
    drift_scale = (
        level_scale * np.array([LEFT_BY_VECTORS if len(one.vectors) else 1 for one in line.spans])[line.span_of]
    )
    new_span = np.diff(line.span_of, prepend=-1) > 0
    yield _fixed(ANY_LEVEL, np.ones(line.time.size), line.first)
    if not (is_known := line.each("has_known_scale")).all():
        yield _fixed(ANY_LEVEL, 1.0 - is_known, new_span)

    unlike = 1.0
    if drifts.year:
        repeating, unshared = _of_seasons(line, drifts.year, missed, level_scale, drift_scale)
        yield from repeating
        unlike = np.hypot(1, UNSHARED * unshared)
    else:
        yield _fixed(LEVEL_AFTER_LONG_GAP, np.ones(line.time.size), line.first | line.after_long_gap(drifts))
    yield _own(Family("level", drifts.level), unlike * level_scale, new_span)
    for axis in line.each("position"):
        yield _own(
            Family("slope", drifts.slope, first=FIRST_SLOPE), unlike * drift_scale * line.centred(axis), new_span
        )
    for shape in _polynomials(2 * line.centred(line.time) / drifts.span_days, TREND_DEGREE):
        yield _own(Family("trend", drifts.trend), unlike * drift_scale * line.centred(shape), new_span)
    most = max(len(span.vectors) for span in line.spans)
    padded = np.hstack([np.pad(span.vectors, ((0, most - len(span.vectors)), (0, 0))) for span in line.spans])
    for number, vector in enumerate(padded, start=1):
        yield _own(Family(f"vector {number}", 1.0, *VECTOR_SPREADS), vector, new_span)

    new_segment = np.concatenate([span.grid.starts_segment for span in line.spans])
    yield _own(Family("step", drifts.step), level_scale, new_segment)
    for ramp in line.each("ramps"):
        yield _own(Family("ramp", drifts.ramp), level_scale * ramp, line.each("after_gap").astype(bool))
    wander = _own(Family("wander", drifts.wander), drift_scale, new_span)
    yield wander._replace(turns=turns_of(line.time, new_span, math.sqrt(3) / drifts.wander_days, MATERN))


def _polynomials(phase: Floats, degree: int) -> Floats:
    """Legendre's from the first degree on, (degree, B), each as much smaller as a drift's usually is."""
    return np.asarray((legvander(phase, degree)[:, 1:] / np.arange(1, degree + 1) ** 1.5).T)


def _of_seasons(
    line: Timeline, year: Year, missed: Floats, level_scale: Floats, drift_scale: Floats
) -> tuple[list[Term], Floats]:
    """The terms that repeat each year, and the share of each span's drift that they cannot describe.

    Apertures change between years, but each takes the brightest pixels first. So two of one season that miss the same
    share of the light are the same, and their drifts are correlated by the ratio of those shares.
    """
    seasons = SEASONS * (line.time - year.first_roll) / year.days
    number = np.floor(seasons - line.centred(seasons))
    polynomials = _polynomials(2 * (seasons - number) - 1, SEASON_DEGREE)
    shapes = [(Family("season's level", SEASON_LEVEL), level_scale)]
    shapes += [(Family("season's slope", SEASON_SLOPE), drift_scale * axis) for axis in line.each("position")]
    shapes += [(Family("season's trend", SEASON_TREND), drift_scale * one) for one in polynomials[:TREND_DEGREE]]
    detail = Family("season's detail", SEASON_DETAIL * (TREND_DEGREE + 1) ** 1.5)
    details = [(detail, drift_scale * one) for one in polynomials[TREND_DEGREE:]]

    terms = [_fixed(DECLINE_ERROR, line.years(), line.first)]
    firsts = np.flatnonzero(np.diff(line.span_of, prepend=-1))
    season_of = number[firsts].astype(int) % SEASONS
    described = np.zeros(firsts.size)
    for season in np.unique(season_of):
        own = missed[firsts[season_of == season]]
        strengths, parts = np.linalg.eigh(np.minimum.outer(own, own) / np.maximum.outer(own, own))
        for rank, part in enumerate((parts * np.sqrt(strengths.clip(0))).T[::-1][:SHARED_PARTS]):
            share = np.zeros(firsts.size)
            share[season_of == season] = part
            described += share**2
            member = np.full(line.time.size, season)
            for family, shape in shapes if rank else shapes + details:
                terms.append(Term(family, share[line.span_of] * shape, line.first, member))
    return terms, np.sqrt((1 - described).clip(0))[line.span_of]
