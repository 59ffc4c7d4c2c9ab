"""What a run computes, and on which stars."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, Protocol

from arc2lake.arguments import one_time, whole, wholes
from arc2lake.errors import UsageError, listing
from arc2lake.missions import KEPLER, Span, kepler

DEFAULT_NAME = "arc2"
BY_POSITION = -1  # the target of an ephemeris whose star is known only by its place
MATCH_DEGREES = 4 / 3600  # a pixel
_EARLIEST_BJD = 2_400_000.0


def _assign(instance: object, **values: object) -> None:
    vars(instance).update(values)


class Placed(Protocol):
    @property
    def target(self) -> int: ...
    @property
    def ra(self) -> float: ...
    @property
    def dec(self) -> float: ...


def is_at(star: Placed, position: tuple[float, ...]) -> bool:
    ra, dec = position
    return math.hypot((star.ra - ra) * math.cos(math.radians(dec)), star.dec - dec) < MATCH_DEGREES


@dataclass(frozen=True, order=True)
class Ephemeris:
    """A periodic signal to protect. `epoch` is BKJD, BJD or a Time; `period` and `duration` are days or Quantities.

    A `target` of 0 means every star, and one of −1 the stars within 4 arcseconds of `position`, (ra, dec) in degrees.
    """

    target: int
    epoch: float
    period: float
    duration: float
    position: tuple[float, ...] = field(default=(), repr=False)

    def __post_init__(self) -> None:
        target = self.target if type(self.target) is int else whole(self.target, "target")
        epoch = one_time(self.epoch, "epoch")
        period, duration = one_time(self.period, "period"), one_time(self.duration, "duration")
        if epoch > _EARLIEST_BJD:
            epoch -= KEPLER.time_zero
        _assign(self, target=target, epoch=epoch, period=period, duration=duration, position=tuple(self.position))
        # Reduced Julian dates (about 55,000) could be MJD or BJD − 2,400,000, half a day apart.
        if not abs(epoch) < 20_000:
            raise UsageError(f"epoch {epoch} is neither BKJD (BJD − 2454833) nor a full BJD")
        if not (0 < period < math.inf and duration > 0):
            raise UsageError(f"period {period} and duration {duration} must both be positive")
        if duration >= period / 2:
            raise UsageError(f"a duration of {duration:.4g} days is half the {period}-day period or more")
        if len(self.position) != (2 if target == BY_POSITION else 0):
            raise UsageError("an ephemeris has a position, (ra, dec), if and only if its target is −1")


class Ephemerides(list[Ephemeris]):
    """A table's ephemerides. `skipped` has the target, position and place of each row that could not be used."""

    def __init__(self, ephemerides: Iterable[Ephemeris] = ()) -> None:
        super().__init__(ephemerides)
        self.skipped: list[tuple[int, tuple[float, ...], str]] = []

    def __add__(self, other: Any) -> Any:
        both = Ephemerides([*self, *other])
        both.skipped = self.skipped + getattr(other, "skipped", [])
        return both


@dataclass(frozen=True, order=True)
class CadenceRange:
    """Cadence numbers `first` to `last`, both included, to keep out of the fits. A `target` of 0 means every star."""

    first: int
    last: int
    target: int = 0

    def __post_init__(self) -> None:
        _assign(self, **{name: whole(getattr(self, name), name) for name in ("first", "last", "target")})
        if self.first > self.last:
            raise UsageError(f"the cadence range {self.first}-{self.last} ends before it starts")


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The science of a run. The defaults are the paper's fit, after jump correction.

    Attributes:
        jumps: Find and remove dropouts.
        detrend: Fit and remove the CBVs.
        max_cbvs: Try K = 1 … max_cbvs.
        n_cbv: Use exactly this K for every star.
        prior: "paper" fits each star alone; "ensemble" shrinks towards the channel's quiet stars.
        derive_cbvs: Find the vectors from the lake's own stars, instead of using ingested ones.
        quality_mask: SAP_QUALITY bits to keep out of the fits, or "none", "default", "hard" or "hardest".
        ephemerides: Transits and eclipses to keep out of the fits.
        exclude: Cadence ranges to keep out of the fits.
    """

    jumps: bool = True
    detrend: bool = True
    max_cbvs: int = KEPLER.defaults["max_cbvs"]
    n_cbv: int | None = None
    prior: Literal["paper", "ensemble"] = KEPLER.defaults["prior"]
    derive_cbvs: bool = False
    quality_mask: int | str = KEPLER.defaults["quality_mask"]
    ephemerides: Collection[Ephemeris] = ()
    exclude: Collection[CadenceRange] = ()
    _skipped: tuple[tuple[int, tuple[float, ...], str], ...] = field(default=(), init=False, compare=False, repr=False)

    def __post_init__(self) -> None:
        counts = range(1, KEPLER.most_vectors + 1)
        _assign(self, max_cbvs=whole(self.max_cbvs, "max_cbvs", counts), quality_mask=_bits(self.quality_mask))
        _assign(self, _skipped=tuple(getattr(self.ephemerides, "skipped", ())))
        _assign(self, ephemerides=_masks(self.ephemerides, Ephemeris, "ephemerides", "arc2lake.read_ephemerides(path)"))
        _assign(self, exclude=_masks(self.exclude, CadenceRange, "exclude", "[arc2lake.CadenceRange(first, last)]"))
        if self.n_cbv is not None:
            _assign(self, n_cbv=whole(self.n_cbv, "n_cbv", counts))
        if self.prior not in ("paper", "ensemble"):
            raise UsageError(f"prior must be 'paper' or 'ensemble', not {self.prior!r}")
        if not self.detrend and (self.prior != "paper" or self.derive_cbvs or self.n_cbv):
            raise UsageError("a prior, derived CBVs or a number of CBVs has no effect without detrending")

    @property
    def vectors(self) -> int:
        """How many vectors are fitted."""
        return max(self.max_cbvs, self.n_cbv or 0)

    @property
    def uses_ensemble(self) -> bool:
        """Whether a star's flux depends on the other stars of its channel."""
        return self.prior == "ensemble" or self.derive_cbvs

    @cached_property
    def _by_place(self) -> dict[int, list[Ephemeris]]:
        """The ephemerides that have a position, in bands of declination."""
        bands = defaultdict(list)
        for one in (one for one in self.ephemerides if one.position):
            for offset in (-1, 0, 1):
                bands[round(one.position[1] / MATCH_DEGREES) + offset].append(one)
        return dict(bands)

    def for_targets(self, targets: Collection[int]) -> "Settings":
        """The same settings, without the masks of other stars."""
        ephemerides = [one for one in self.ephemerides if not one.target or one.target in targets]
        exclude = [one for one in self.exclude if not one.target or one.target in targets]
        return replace(self, ephemerides=ephemerides, exclude=exclude)

    def for_stars(self, stars: Collection[Placed]) -> "Settings":
        """The same, with the ephemerides at these stars' positions under their numbers."""
        own, matched = self.for_targets({star.target for star in stars}), []
        for star in (star for star in stars if self._by_place and math.isfinite(star.dec)):
            near = self._by_place.get(round(star.dec / MATCH_DEGREES), ())
            matched += [replace(one, target=star.target, position=()) for one in near if is_at(star, one.position)]
        return replace(own, ephemerides=[*own.ephemerides, *matched])

    def skipped_rows_of(self, stars: Collection[Placed]) -> list[str]:
        """Which of these stars had a row in the table of ephemerides that could not be used."""
        targets = {star.target for star in stars}
        found = [(target, place) for target, _, place in self._skipped if target in targets]
        bands = defaultdict(list)
        for star in (star for star in stars if math.isfinite(star.dec)) if self._skipped else ():
            bands[round(star.dec / MATCH_DEGREES)].append(star)
        for _, position, place in (row for row in self._skipped if row[1]):
            near = (star for offset in (-1, 0, 1) for star in bands[round(position[1] / MATCH_DEGREES) + offset])
            found += [(star.target, place) for star in near if is_at(star, position)]
        return [f"KIC {target} ({place})" for target, place in found]


def _masks(given: Any, kind: type, what: str, example: str) -> tuple[Any, ...]:
    masks = list(given) if isinstance(given, Iterable) else [] if given is None else [given]
    if not all(isinstance(one, kind) for one in masks):
        raise UsageError(f"{what} must be {kind.__name__} objects, such as {example}; not {given!r:.80}")
    return tuple(sorted(set(masks)))


def _bits(mask: int | str) -> int:
    if not isinstance(mask, str):
        return whole(mask, "quality_mask", range(2**31))
    if mask.isdecimal():
        return _bits(int(mask))
    if mask.lower() not in KEPLER.quality_masks:
        raise UsageError(f"quality mask {mask!r} is not a number or one of {listing(KEPLER.quality_masks)}")
    return KEPLER.quality_masks[mask.lower()]


@dataclass(frozen=True, kw_only=True)
class Selection:
    """Which stars to work on. A star must pass every filter that is given. `modouts` are (module, output) pairs."""

    quarters: Collection[int] | None = None
    channels: Collection[int] | None = None
    modules: Collection[int] | None = None
    outputs: Collection[int] | None = None
    modouts: Collection[tuple[int, int]] | None = None
    targets: Collection[int] | None = None

    def __post_init__(self) -> None:
        limits: dict[str, Collection[int] | None] = {"quarter": range(len(KEPLER.spans)), "target": None}
        limits |= {"channel": KEPLER.channels, "module": kepler.MODULES, "output": range(1, 5)}
        for what, allowed in limits.items():
            if (given := getattr(self, f"{what}s")) is not None:
                _assign(self, **{f"{what}s": wholes(given, what, allowed)})
        if self.modouts is not None:
            _assign(self, modouts=list(self.modouts) if isinstance(self.modouts, Iterable) else [self.modouts])
            if not all(isinstance(pair, Collection) and len(pair) == 2 for pair in self.modouts):
                raise UsageError(f"modouts must be a list of (module, output) pairs, not {self.modouts!r:.80}")
            pairs = (
                (whole(m, "module", limits["module"]), whole(o, "output", limits["output"])) for m, o in self.modouts
            )
            _assign(self, modouts=frozenset(pairs))

    def has_quarter(self, quarter: int | Span) -> bool:
        return self.quarters is None or (quarter.number if isinstance(quarter, Span) else quarter) in self.quarters

    def has_star(self, quarter: int | Span, channel: int, target: int) -> bool:
        module, output = modout = kepler.modout_of(channel)
        return (
            self.has_quarter(quarter)
            and (self.targets is None or target in self.targets)
            and (self.channels is None or channel in self.channels)
            and (self.modules is None or module in self.modules)
            and (self.outputs is None or output in self.outputs)
            and (self.modouts is None or modout in self.modouts)
        )
