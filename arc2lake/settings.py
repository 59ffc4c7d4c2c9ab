"""What a run computes, and on which stars."""

import math
import operator
from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from typing import Any, Literal

from arc2lake import mission
from arc2lake.errors import UsageError, listing

DEFAULT_NAME = "arc2"
_EARLIEST_BJD = 2_400_000.0


def _assign(instance: object, **values: object) -> None:
    for name, value in values.items():
        object.__setattr__(instance, name, value)


def _whole(value: Any, what: str, allowed: Collection[int] | None = None) -> int:
    try:
        number = operator.index(value)
    except TypeError:
        raise UsageError(f"{what} must be a whole number, not {value!r}") from None
    if allowed is not None and number not in allowed:
        choices = f"{allowed[0]} to {allowed[-1]}" if isinstance(allowed, range) else listing(allowed, 30)
        raise UsageError(f"{what} {number} is not possible: choose from {choices}")
    return number


@dataclass(frozen=True, order=True)
class Ephemeris:
    """A periodic signal to protect. `epoch` is BKJD or full BJD; `period` and `duration` are days.

    A `target` of 0 means every star.
    """

    target: int
    epoch: float
    period: float
    duration: float

    def __post_init__(self) -> None:
        epoch = float(self.epoch)
        epoch -= mission.BKJD_ZERO * (epoch > _EARLIEST_BJD)
        _assign(self, target=_whole(self.target, "target"), epoch=epoch)
        _assign(self, period=float(self.period), duration=float(self.duration))
        # Reduced Julian dates (about 55,000) could be MJD or BJD − 2,400,000, half a day apart.
        if not abs(epoch) < 20_000:
            raise UsageError(f"epoch {self.epoch} is neither BKJD (BJD − 2454833) nor a full BJD")
        if not (0 < self.period < math.inf and self.duration > 0):
            raise UsageError(f"period {self.period} and duration {self.duration} must both be positive")
        if self.duration >= self.period / 2:
            raise UsageError(
                f"a duration of {self.duration} days is half the {self.period}-day period or more; is it in hours?"
            )


@dataclass(frozen=True, order=True)
class CadenceRange:
    """Cadence numbers `first` to `last`, both included, to keep out of the fits. A `target` of 0 means every star."""

    first: int
    last: int
    target: int = 0

    def __post_init__(self) -> None:
        _assign(self, **{name: _whole(getattr(self, name), name) for name in ("first", "last", "target")})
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
    max_cbvs: int = 8
    n_cbv: int | None = None
    prior: Literal["paper", "ensemble"] = "paper"
    derive_cbvs: bool = False
    quality_mask: int | str = 0
    ephemerides: Collection[Ephemeris] = ()
    exclude: Collection[CadenceRange] = ()

    def __post_init__(self) -> None:
        counts = range(1, mission.MOST_VECTORS + 1)
        _assign(self, max_cbvs=_whole(self.max_cbvs, "max_cbvs", counts), quality_mask=_bits(self.quality_mask))
        _assign(self, ephemerides=tuple(sorted(set(self.ephemerides))), exclude=tuple(sorted(set(self.exclude))))
        if self.n_cbv is not None:
            _assign(self, n_cbv=_whole(self.n_cbv, "n_cbv", counts))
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

    def for_targets(self, targets: Collection[int]) -> "Settings":
        """The same settings, without the masks of other stars."""
        return replace(
            self,
            ephemerides=[one for one in self.ephemerides if not one.target or one.target in targets],
            exclude=[one for one in self.exclude if not one.target or one.target in targets],
        )


def _bits(mask: int | str) -> int:
    if not isinstance(mask, str):
        return _whole(mask, "quality_mask", range(2**31))
    if mask.isdecimal():
        return _bits(int(mask))
    if mask.lower() not in mission.QUALITY_MASKS:
        raise UsageError(f"quality mask {mask!r} is not a number or one of {listing(mission.QUALITY_MASKS)}")
    return mission.QUALITY_MASKS[mask.lower()]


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
        limits: dict[str, Collection[int] | None] = {
            "quarter": range(len(mission.QUARTERS)),
            "channel": mission.CHANNELS,
            "module": mission.MODULES,
            "output": range(1, 5),
            "target": None,
        }
        for what, allowed in limits.items():
            if (given := getattr(self, f"{what}s")) is not None:
                values = given if isinstance(given, Iterable) else [given]
                _assign(self, **{f"{what}s": frozenset(_whole(value, what, allowed) for value in values)})
        if self.modouts is not None:
            pairs = (
                (_whole(m, "module", limits["module"]), _whole(o, "output", limits["output"])) for m, o in self.modouts
            )
            _assign(self, modouts=frozenset(pairs))

    def has_quarter(self, quarter: int) -> bool:
        return self.quarters is None or quarter in self.quarters

    def has_star(self, quarter: int, channel: int, target: int) -> bool:
        module, output = modout = mission.modout_of(channel)
        return (
            self.has_quarter(quarter)
            and (self.targets is None or target in self.targets)
            and (self.channels is None or channel in self.channels)
            and (self.modules is None or module in self.modules)
            and (self.outputs is None or output in self.outputs)
            and (self.modouts is None or modout in self.modouts)
        )
