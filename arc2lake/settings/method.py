"""The science of a run."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal

from arc2lake.arguments import may_be_of, whole
from arc2lake.errors import UsageError, listing
from arc2lake.missions import KEPLER, Mission
from arc2lake.settings.masks import MATCH_DEGREES, CadenceRange, Ephemerides, Ephemeris, Placed, is_at

DEFAULT_NAME = "arc2"


# A setting that follows the mission reads as Kepler's value, which programs rely on. Its type marks it, and so
# the mark survives `dataclasses.replace`.
class _UsualNumber(int): ...


class _UsualWord(str): ...


class _NamedMask(int):
    name: str


_USUAL: dict[str, Any] = {
    name: _UsualWord(value) if isinstance(value, str) else _UsualNumber(value)
    for name, value in KEPLER.defaults.items()
}


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The science of a run. Three defaults follow the mission, and read here as Kepler's.

    Attributes:
        jumps: Find and remove dropouts.
        detrend: Fit and remove the CBVs.
        max_cbvs: Try K = 1 … max_cbvs. Kepler: 8; TESS: 16.
        n_cbv: Use exactly this K for every star.
        prior: "paper" fits each star alone. "ensemble" learns a prior from the channel's quiet stars, or uses a broad
            one where they are too few, and keeps a star's slow variability. Kepler: "paper"; TESS: "ensemble".
        derive_cbvs: Find the vectors from the lake's own stars, instead of using ingested ones.
        quality_mask: Quality bits to keep out of the fits, or lightkurve's "none", "default", "hard" or "hardest".
            Kepler: 0; TESS: 62143.
        ephemerides: Transits and eclipses to keep out of the fits.
        exclude: Cadence ranges to keep out of the fits.
    """

    jumps: bool = True
    detrend: bool = True
    max_cbvs: int = _USUAL["max_cbvs"]
    n_cbv: int | None = None
    prior: Literal["paper", "ensemble"] = _USUAL["prior"]
    derive_cbvs: bool = False
    quality_mask: int | str = _USUAL["quality_mask"]
    ephemerides: Collection[Ephemeris] = ()
    exclude: Collection[CadenceRange] = ()
    _skipped: tuple[tuple[int, tuple[float, ...], str], ...] = field(default=(), init=False, compare=False, repr=False)

    def __post_init__(self) -> None:
        counts = range(1, KEPLER.most_vectors + 1)
        if not isinstance(self.max_cbvs, _UsualNumber):
            vars(self).update(max_cbvs=whole(self.max_cbvs, "max_cbvs", counts))
        vars(self).update(quality_mask=_bits(self.quality_mask))
        vars(self).update(_skipped=tuple(getattr(self.ephemerides, "skipped", ())))
        vars(self).update(
            ephemerides=_masks(self.ephemerides, Ephemeris, "ephemerides", "arc2lake.read_ephemerides(path)")
        )
        vars(self).update(exclude=_masks(self.exclude, CadenceRange, "exclude", "[arc2lake.CadenceRange(first, last)]"))
        if self.n_cbv is not None:
            vars(self).update(n_cbv=whole(self.n_cbv, "n_cbv", counts))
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

    def for_mission(self, mission: Mission) -> "Settings":
        """The settings as they apply to one mission: with its defaults, its quality bits, its stars and its clock."""
        own = {name: value for name, value in mission.defaults.items() if _is_usual(getattr(self, name))}
        if not self.detrend:
            own["prior"] = "paper"
        if isinstance(self.quality_mask, _NamedMask):
            own["quality_mask"] = mission.quality_masks[self.quality_mask.name]
        theirs = ("", mission.catalog)
        ephemerides = Ephemerides(one.for_mission(mission) for one in self.ephemerides if one.catalog in theirs)
        ephemerides.skipped = [row for row in self._skipped if may_be_of(row[0], mission)]
        exclude = [one.for_mission(mission) for one in self.exclude if one.catalog in theirs]
        return replace(self, ephemerides=ephemerides, exclude=exclude, **own)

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

    def skipped_rows_of(self, stars: Collection[Placed], mission: Mission = KEPLER) -> list[str]:
        """Which of these stars had a row in the table of ephemerides that could not be used."""
        targets = {star.target for star in stars}
        found = [(target, place) for target, _, place in self._skipped if target in targets]
        bands = defaultdict(list)
        for star in (star for star in stars if math.isfinite(star.dec)) if self._skipped else ():
            bands[round(star.dec / MATCH_DEGREES)].append(star)
        for _, position, place in (row for row in self._skipped if row[1]):
            near = (star for offset in (-1, 0, 1) for star in bands[round(position[1] / MATCH_DEGREES) + offset])
            found += [(star.target, place) for star in near if is_at(star, position)]
        return [f"{mission.star_name(target)} ({place})" for target, place in found]


def _masks(given: Any, kind: type, what: str, example: str) -> tuple[Any, ...]:
    masks = list(given) if isinstance(given, Iterable) else [] if given is None else [given]
    if not all(isinstance(one, kind) for one in masks):
        raise UsageError(f"{what} must be {kind.__name__} objects, such as {example}; not {given!r:.80}")
    return tuple(sorted({tuple(vars(one).values()): one for one in masks}.values()))


def _is_usual(value: object) -> bool:
    return isinstance(value, _UsualNumber | _UsualWord)


def _bits(mask: int | str) -> int:
    if isinstance(mask, _UsualNumber | _NamedMask):
        return mask
    if not isinstance(mask, str):
        return whole(mask, "quality_mask", range(2**31))
    if mask.isdecimal():
        return _bits(int(mask))
    if mask.lower() not in KEPLER.quality_masks:
        raise UsageError(f"quality mask {mask!r} is not a number or one of {listing(KEPLER.quality_masks)}")
    bits = _NamedMask(KEPLER.quality_masks[mask.lower()])
    bits.name = mask.lower()
    return bits
