"""The science of a run."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import takewhile
from typing import Any, Literal, Self

from arc2lake.arguments import whole
from arc2lake.errors import UsageError, listing
from arc2lake.missions import DEFAULT_PRODUCT, Catalog, Product
from arc2lake.settings.masks import (
    MATCH_DEGREES,
    CadenceRange,
    Ephemerides,
    Ephemeris,
    Placed,
    SkippedRow,
    is_at,
    stars_near,
)

DEFAULT_NAME = "arc2"
# What a setting reads as while it follows the product.
_DEFAULTS: dict[str, Any] = DEFAULT_PRODUCT.defaults._asdict()
_MASKS = DEFAULT_PRODUCT.telescope.quality_masks


class _NotesGivenArguments:
    """Tells the arguments that the user gave from those that `dataclasses.replace` copied.

    `replace(Settings(), prior="paper")` chooses a prior and `replace(Settings(), jumps=False)` does not, though both
    pass the same one. `replace` passes its changes first, and then the other fields in order, from `_left_alone` on.
    """

    def __new__(cls, *_: Any, **arguments: Any) -> Self:
        made = super().__new__(cls)
        if given := set(takewhile(lambda name: name != "_left_alone", arguments)):
            vars(made)["_given"] = given  # until `__post_init__` takes it
        return made


@dataclass(frozen=True, kw_only=True)
class Settings(_NotesGivenArguments):
    """How a run corrects its stars.

    The defaults of `max_cbvs`, `prior` and `quality_mask` follow the mission, though the attributes read as Kepler's. A
    value that you pass is your choice for every mission, even if you read it from other settings. So `Settings()` is
    not equal to `Settings(max_cbvs=8)`, since they differ for TESS. Settings cannot be changed, so use
    `dataclasses.replace` to make a variant.

    Args:
        jumps: Whether to find and remove dropouts.
        detrend: Whether to remove the shared trends and the effects of pointing. If false, only dropouts are removed.
        cbvs: Whether to fit co-trending basis vectors (CBVs). If false, none are needed, and the pointing is still
            corrected.
        pointing: Whether to remove TESS's jitter and K2's roll, by using the star's position on the detector.
        max_cbvs: The largest number of CBVs to try. The default is 8 for Kepler and K2, and 16 for TESS.
        n_cbv: Use exactly this number of CBVs for every star, in place of choosing it.
        prior: "paper" fits each star alone, as Aigrain et al. (2017) do. "ensemble" keeps a star's slow variability, by
            learning from the other stars of its channel how large the trends should be. Where those are too few, it
            uses a broad prior. The default is "paper" for Kepler, and "ensemble" for TESS and K2.
        derive_cbvs: Whether to find the CBVs from the lake's own stars, in place of using the mission's.
        quality_mask: The quality flags to keep out of the fits, as a number or as lightkurve's "none", "default",
            "hard" or "hardest". The default is 0 for Kepler, 1130799 for K2, and 62143 for TESS.
        ephemerides: Transits and eclipses to protect, as `Ephemeris` objects.
        exclude: Cadences to keep out of the fits, as `CadenceRange` objects.

    Example:
        >>> import dataclasses
        >>> for_rotation = arc2lake.Settings(prior="ensemble")
        >>> dataclasses.replace(for_rotation, jumps=False).prior
        'ensemble'
    """

    _left_alone: tuple[str, ...] = tuple(_DEFAULTS)
    _mask_name: str = ""  # if the mask was given by name, since each telescope has its own bits for a name
    jumps: bool = True
    detrend: bool = True
    cbvs: bool = True
    pointing: bool = True
    max_cbvs: int = _DEFAULTS["max_cbvs"]
    n_cbv: int | None = None
    prior: Literal["paper", "ensemble"] = _DEFAULTS["prior"]
    derive_cbvs: bool = False
    quality_mask: int | str = _DEFAULTS["quality_mask"]
    ephemerides: Collection[Ephemeris] = ()
    exclude: Collection[CadenceRange] = ()
    _skipped: tuple[SkippedRow, ...] = field(default=(), init=False, compare=False, repr=False)  # only for warnings

    def __post_init__(self) -> None:
        counts = range(1, DEFAULT_PRODUCT.telescope.most_vectors + 1)
        vars(self).update(max_cbvs=whole(self.max_cbvs, "max_cbvs", counts))
        given = vars(self).pop("_given", set())
        if "quality_mask" in given or self.quality_mask != _MASKS.get(self._mask_name):
            vars(self).update(_mask_name="")
        if isinstance(self.quality_mask, str) and not self.quality_mask.isdecimal():
            if (name := self.quality_mask.lower()) not in _MASKS:
                raise UsageError(f"quality mask {self.quality_mask!r} is not a number or one of {listing(_MASKS)}")
            vars(self).update(_mask_name=name, quality_mask=_MASKS[name])
        vars(self).update(quality_mask=whole(self.quality_mask, "quality_mask", range(2**31)))
        vars(self).update(_left_alone=tuple(name for name in self._following_the_product() if name not in given))
        vars(self).update(_skipped=tuple(getattr(self.ephemerides, "skipped", ())))
        vars(self).update(
            ephemerides=_masks(self.ephemerides, Ephemeris, "ephemerides", "arc2lake.read_ephemerides(path)")
        )
        vars(self).update(exclude=_masks(self.exclude, CadenceRange, "exclude", "[arc2lake.CadenceRange(first, last)]"))
        if self.n_cbv is not None:
            vars(self).update(n_cbv=whole(self.n_cbv, "n_cbv", counts))
        if self.prior not in ("paper", "ensemble"):
            raise UsageError(f"prior must be 'paper' or 'ensemble', not {self.prior!r}")
        if not self.fits_cbvs and (self.prior != "paper" or self.derive_cbvs or self.n_cbv):
            lacking = "CBVs" if self.detrend else "detrending"
            raise UsageError(f"a prior, derived CBVs or a number of CBVs has no effect without {lacking}")

    def _following_the_product(self) -> list[str]:
        """A value that is not the default was chosen, however it got here."""
        return [name for name in self._left_alone if getattr(self, name) == _DEFAULTS[name]]

    @property
    def fits_cbvs(self) -> bool:
        """Whether basis vectors are fitted."""
        return self.detrend and self.cbvs

    @property
    def removes_pointing(self) -> bool:
        """Whether the pointing stage runs, for the missions that have one."""
        return self.detrend and self.pointing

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

    def for_product(self, product: Product) -> "Settings":
        """The settings as they apply to one product: with its defaults, its quality bits, its stars and its clock."""
        own = {name: getattr(product.defaults, name) for name in self._following_the_product()}
        if not self.fits_cbvs:
            own["prior"] = "paper"
        if self._mask_name:
            own["quality_mask"] = product.telescope.quality_masks[self._mask_name]
        theirs = ("", product.catalog.name)
        ephemerides = Ephemerides(one.for_product(product) for one in self.ephemerides if one.catalog in theirs)
        ephemerides.skipped = [row for row in self._skipped if row.target.may_be_in(product.catalog)]
        exclude = [replace(one, catalog="") for one in self.exclude if one.catalog in theirs]
        return replace(self, ephemerides=ephemerides, exclude=exclude, **own)

    def for_targets(self, targets: Collection[int]) -> "Settings":
        """The same settings, without the masks of other stars."""
        ephemerides = [one for one in self.ephemerides if not one.target or one.target in targets]
        exclude = [one for one in self.exclude if not one.target or one.target in targets]
        return replace(self, ephemerides=ephemerides, exclude=exclude)

    def for_stars(self, stars: Collection[Placed]) -> "Settings":
        """The same, with the ephemerides at these stars' positions under their numbers."""
        own = self.for_targets({star.target for star in stars})
        matched = []
        for star in (star for star in stars if self._by_place and math.isfinite(star.dec)):
            near = self._by_place.get(round(star.dec / MATCH_DEGREES), ())
            matched += [replace(one, target=star.target, position=()) for one in near if is_at(star, one.position)]
        return replace(own, ephemerides=[*own.ephemerides, *matched])

    def skipped_rows_of(self, stars: Collection[Placed], catalog: Catalog) -> list[str]:
        """Which of these stars had a row in the table of ephemerides that could not be used."""
        targets = {star.target for star in stars}
        found = [(row.target.number, row.place) for row in self._skipped if row.target.number in targets]
        placed = [row for row in self._skipped if row.position]
        near = stars_near([row.position for row in placed], stars, MATCH_DEGREES)
        found += [(star.target, placed[index].place) for index, star in near]
        return [f"{catalog.star_name(target)} ({place})" for target, place in found]


def _masks(given: Any, kind: type, what: str, example: str) -> tuple[Any, ...]:
    masks = list(given) if isinstance(given, Iterable) else [] if given is None else [given]
    if not all(isinstance(one, kind) for one in masks):
        raise UsageError(f"{what} must be {kind.__name__} objects, such as {example}; not {given!r:.80}")
    return tuple(sorted(set(masks)))
