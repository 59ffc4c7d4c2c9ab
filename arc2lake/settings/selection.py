"""Which stars to work on."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, fields
from functools import cached_property

from arc2lake.arguments import may_be_of, targets_of, whole, wholes
from arc2lake.errors import UsageError
from arc2lake.missions import KEPLER, MISSIONS, TESS, Mission, Span, kepler, tess

_OUTPUTS = range(1, 5)
_ALLOWED: dict[str, Collection[int]] = {
    "quarter": range(len(KEPLER.spans)),
    "channel": KEPLER.channels,
    "module": kepler.MODULES,
    "output": _OUTPUTS,
    "sector": tess.SECTORS,
    "exptime": tess.EXPTIMES,
    "camera": tess.CAMERAS,
    "ccd": tess.CCDS,
}
_OWN_FILTERS = {KEPLER: ("quarters", "modules", "outputs", "modouts"), TESS: ("sectors", "exptimes", "cameras", "ccds")}


@dataclass(frozen=True, kw_only=True)
class Selection:
    """Which stars to work on. A star must pass every filter that is given for its mission.

    Filters of only one mission leave out the other. `channels` and `targets` are for both.

    Attributes:
        quarters, modules, outputs, modouts: Kepler's. `modouts` are (module, output) pairs.
        sectors, exptimes, cameras, ccds: TESS's. `exptimes` are cadence lengths in seconds.
        targets: Numbers, or text such as "KIC 757076" and "TIC 38846515", which is of that mission alone.
    """

    quarters: Collection[int] | None = None
    channels: Collection[int] | None = None
    modules: Collection[int] | None = None
    outputs: Collection[int] | None = None
    modouts: Collection[tuple[int, int]] | None = None
    targets: Collection[int] | None = None
    sectors: Collection[int] | None = None
    exptimes: Collection[int] | None = None
    cameras: Collection[int] | None = None
    ccds: Collection[int] | None = None

    def __post_init__(self) -> None:
        for what, allowed in _ALLOWED.items():
            if (given := getattr(self, f"{what}s")) is not None:
                vars(self)[f"{what}s"] = wholes(given, what, allowed)
        if self.targets is not None:
            vars(self)["targets"] = targets_of(self.targets)
        if self.modouts is not None:
            pairs = list(self.modouts) if isinstance(self.modouts, Iterable) else [self.modouts]
            if not all(isinstance(pair, Collection) and len(pair) == 2 for pair in pairs):
                raise UsageError(f"modouts must be a list of (module, output) pairs, not {pairs!r:.80}")
            checked = ((whole(m, "module", kepler.MODULES), whole(o, "output", _OUTPUTS)) for m, o in pairs)
            vars(self)["modouts"] = frozenset(checked)

    @property
    def _filters(self) -> dict[str, Collection[object] | None]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @cached_property
    def _missions(self) -> list[Mission]:
        named = [one for one in MISSIONS if any(self._filters[name] is not None for name in _OWN_FILTERS[one])]
        return named or list(MISSIONS)

    @cached_property
    def _targets(self) -> dict[Mission, set[int]]:
        return {one: {int(target) for target in self.targets or () if may_be_of(target, one)} for one in MISSIONS}

    def has_quarter(self, quarter: int | Span) -> bool:
        """Whether it has one of Kepler's quarters, by number, or any span."""
        mission, number = (quarter.mission, quarter.number) if isinstance(quarter, Span) else (KEPLER, quarter)
        return (
            mission in self._missions
            and _passes(number, getattr(self, f"{mission.span_word}s"))
            and (not isinstance(quarter, Span) or not mission.exptimes or _passes(quarter.exptime, self.exptimes))
        )

    def has_star(self, quarter: int | Span, channel: int, target: int) -> bool:
        mission = quarter.mission if isinstance(quarter, Span) else KEPLER
        is_wanted = self.targets is None or target in self._targets[mission]
        return is_wanted and self.has_quarter(quarter) and channel in self._channels[mission]

    @cached_property
    def _channels(self) -> dict[Mission, set[int]]:
        return {one: {channel for channel in one.channels if self._has_channel(one, channel)} for one in MISSIONS}

    def _has_channel(self, mission: Mission, channel: int) -> bool:
        detector = mission.detector(channel)
        return (
            _passes(channel, self.channels)
            and all(_passes(number, getattr(self, f"{name}s")) for name, number in detector.items())
            and (mission is not KEPLER or _passes(tuple(detector.values()), self.modouts))
        )


def _passes(value: object, wanted: Collection[object] | None) -> bool:
    return wanted is None or value in wanted
