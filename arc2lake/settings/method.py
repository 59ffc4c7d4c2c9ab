"""The science of a run: what a user asks for, and what that comes to for one product."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, Literal, Self

from arc2lake.arguments import assign, truth, whole
from arc2lake.errors import UsageError, listing
from arc2lake.instrument import Instrument
from arc2lake.missions import DEFAULT_PRODUCT, Catalog, Product
from arc2lake.settings.masks import MATCH_DEGREES, CadenceRange, Ephemeris, Placed, as_table, stars_near

DEFAULT_NAME = "arc2"
_COUNTS = range(1, DEFAULT_PRODUCT.telescope.most_vectors + 1)
_NOT_GIVEN: Any = ...
_MASKS = DEFAULT_PRODUCT.telescope.quality_masks


@dataclass(frozen=True, kw_only=True)
class _Common:
    """The settings whose defaults are the same for every product."""

    jumps: bool = True
    detrend: bool = True
    cbvs: bool = True
    pointing: bool = True
    n_cbv: int | None = None
    derive_cbvs: bool = False
    keep_flagged: bool = False
    ephemerides: Collection[Ephemeris] = ()
    exclude: Collection[CadenceRange] = ()

    def __post_init__(self) -> None:
        assign(
            self,
            **{one.name: truth(getattr(self, one.name), one.name) for one in fields(_Common) if one.type is bool},
            n_cbv=None if self.n_cbv is None else whole(self.n_cbv, "n_cbv", _COUNTS),
            ephemerides=as_table(self.ephemerides, Ephemeris, "ephemerides", "arc2lake.read_ephemerides(path)"),
            exclude=as_table(self.exclude, CadenceRange, "exclude", "[arc2lake.CadenceRange(first, last)]"),
        )

    @property
    def fits_cbvs(self) -> bool:
        return self.detrend and self.cbvs

    @property
    def removes_pointing(self) -> bool:
        return self.detrend and self.pointing

    @property
    def vectors(self: Any) -> int:
        """How many vectors are fitted."""
        return max(self.max_cbvs, self.n_cbv or 0)

    @property
    def uses_ensemble(self: Any) -> bool:
        """Whether a star's flux depends on the other stars of its channel."""
        return self.prior == "ensemble" or self.derive_cbvs

    def for_targets(self, targets: Collection[int]) -> Self:
        """The same settings, without the masks of other stars."""
        ephemerides = [one for one in self.ephemerides if not one.target or one.target in targets]
        exclude = [one for one in self.exclude if not one.target or one.target in targets]
        return replace(self, ephemerides=ephemerides, exclude=exclude)


@dataclass(frozen=True, kw_only=True)
class Resolved(_Common):
    """Settings as they apply to one product: with its stages, defaults, quality bits, stars and clock."""

    stages: tuple[str, ...]
    instrument: Instrument
    max_cbvs: int
    prior: str
    quality_mask: int

    def for_stars(self, stars: Collection[Placed]) -> Self:
        """As `for_targets`, and with the ephemerides at these stars' positions under their numbers."""
        if not self.ephemerides and not self.exclude:
            return self
        own = self.for_targets({star.target for star in stars})
        placed = [one for one in self.ephemerides if one.position]
        near = stars_near([one.position for one in placed], stars, MATCH_DEGREES)
        matched = [replace(placed[index], target=star.target, position=()) for index, star in near]
        return replace(own, ephemerides=[*own.ephemerides, *matched])


@dataclass(frozen=True, kw_only=True, init=False)
class Settings(_Common):
    """How a run corrects its stars.

    `max_cbvs`, `prior` and `quality_mask` are left to the mission unless you give them, though their attributes then
    read as Kepler's. A value that you give is your choice for every mission, even if you read it from other settings.
    So `Settings()` is not equal to `Settings(max_cbvs=8)`, since they differ for TESS. Settings cannot be changed, so
    use `dataclasses.replace` to make a variant, in which None takes back a choice. To save them, use
    `dataclasses.asdict`.

    Args:
        jumps: Whether to find and remove dropouts.
        detrend: Whether to remove the shared trends and the effects of pointing. If false, only dropouts are removed.
        cbvs: Whether to fit co-trending basis vectors (CBVs). If false, none are needed, and the pointing is still
            corrected. If true and K2 has none, its drift is fitted without them.
        pointing: Whether to remove TESS's jitter and K2's roll, by using the star's position on the detector.
        max_cbvs: The largest number of CBVs to try. The default is 8 for Kepler and K2, and 16 for TESS.
        n_cbv: Use exactly this number of CBVs for every star, in place of choosing it.
        prior: "paper" fits each star alone, as Aigrain et al. (2017) do. "ensemble" keeps a star's slow variability, by
            learning from the other stars of its channel how large the trends should be. Where those are too few, it
            uses a broad prior. The default is "paper" for Kepler, and "ensemble" for TESS and K2.
        derive_cbvs: Whether to find the CBVs from the lake's own stars, in place of using the mission's.
        quality_mask: The quality flags to keep out of the fits, as a number or as lightkurve's "none", "default",
            "hard" or "hardest". Where such a flag means that the flux is not the star's, the corrected flux is NaN. The
            default is 1130799 for K2, and 62143 for TESS. For Kepler it is 0, but 1130799 with `prior="ensemble"`.
        keep_flagged: Whether cadences with those flags keep their corrected flux. They still stay out of the fits.
        ephemerides: Transits and eclipses to protect, as `Ephemeris` objects.
        exclude: Cadences to keep out of the fits, as `CadenceRange` objects.
        chosen: Those of `max_cbvs`, `prior` and `quality_mask` that were given, as pairs of name and value. This is
            where `asdict` and `replace` carry them, and you need not pass it yourself.

    Example:
        >>> import dataclasses
        >>> for_rotation = arc2lake.Settings(prior="ensemble")
        >>> dataclasses.replace(for_rotation, jumps=False).prior
        'ensemble'
        >>> arc2lake.Settings(**dataclasses.asdict(for_rotation)) == for_rotation
        True
    """

    # Not three fields, since `replace` passes every field on, and a default would then look like a choice.
    chosen: tuple[tuple[str, Any], ...] = field(default_factory=tuple)

    def __init__(
        self,
        *,
        jumps: bool = True,
        detrend: bool = True,
        cbvs: bool = True,
        pointing: bool = True,
        max_cbvs: int | None = _NOT_GIVEN,
        n_cbv: int | None = None,
        prior: Literal["paper", "ensemble"] | None = _NOT_GIVEN,
        derive_cbvs: bool = False,
        quality_mask: int | str | None = _NOT_GIVEN,
        keep_flagged: bool = False,
        ephemerides: Collection[Ephemeris] = (),
        exclude: Collection[CadenceRange] = (),
        chosen: Iterable[tuple[str, Any]] | Mapping[str, Any] = (),
    ) -> None:
        assign(self, jumps=jumps, detrend=detrend, cbvs=cbvs, pointing=pointing, derive_cbvs=derive_cbvs)
        assign(self, n_cbv=n_cbv, keep_flagged=keep_flagged, ephemerides=ephemerides, exclude=exclude)
        self.__post_init__()
        given = {"max_cbvs": max_cbvs, "prior": prior, "quality_mask": quality_mask}
        choices = dict(chosen) | {name: value for name, value in given.items() if value is not _NOT_GIVEN}
        choices = {name: value for name, value in choices.items() if value is not None}
        assign(self, chosen=tuple((name, _checked(name, choices[name])) for name in sorted(choices)))
        if not self.fits_cbvs and (self.uses_ensemble or self.n_cbv):
            lacking = "CBVs" if self.detrend else "detrending"
            raise UsageError(f"a prior, derived CBVs or a number of CBVs has no effect without {lacking}")

    @property
    def max_cbvs(self) -> int:
        return self._values_for(DEFAULT_PRODUCT)["max_cbvs"]

    @property
    def prior(self) -> str:
        return self._values_for(DEFAULT_PRODUCT)["prior"]

    @property
    def quality_mask(self) -> int:
        return self._values_for(DEFAULT_PRODUCT)["quality_mask"]

    def _values_for(self, product: Product) -> dict[str, Any]:
        """Each telescope has its own bits for the name of a mask. Without vectors, no prior is learned."""
        values = product.defaults._asdict() | ({} if self.fits_cbvs else {"prior": "paper"}) | dict(self.chosen)
        mask = dict(self.chosen).get("quality_mask", product.mask_under(values["prior"]))
        return values | {"quality_mask": product.telescope.quality_masks.get(mask, mask)}

    def for_product(self, product: Product) -> Resolved:
        theirs = ("", product.catalog.name)
        values = {one.name: getattr(self, one.name) for one in fields(_Common)} | self._values_for(product)
        values["ephemerides"] = [one.for_product(product) for one in self.ephemerides if one.catalog in theirs]
        values["exclude"] = [replace(one, catalog="") for one in self.exclude if one.catalog in theirs]
        return Resolved(stages=product.stages, instrument=product.instrument, **values)

    def skipped_rows_of(self, stars: Collection[Placed], catalog: Catalog) -> list[str]:
        """Which of these stars had a row in the table of ephemerides that could not be used."""
        targets = {star.target for star in stars}
        skipped = [row for row in getattr(self.ephemerides, "skipped", ()) if row.target.may_be_in(catalog)]
        found = [(row.target.number, row.place) for row in skipped if row.target.number in targets]
        placed = [row for row in skipped if row.position]
        near = stars_near([row.position for row in placed], stars, MATCH_DEGREES)
        found += [(star.target, placed[index].place) for index, star in near]
        return [f"{catalog.star_name(target)} ({place})" for target, place in found]


def _checked(name: str, value: Any) -> int | str:
    if name == "max_cbvs":
        return whole(value, name, _COUNTS)
    if name == "prior":
        if value not in ("paper", "ensemble"):
            raise UsageError(f"prior must be 'paper' or 'ensemble', not {value!r}")
        return value
    if name != "quality_mask":
        raise UsageError(f"chosen can hold only max_cbvs, prior and quality_mask, not {name!r:.40}")
    if not isinstance(value, str) or value.isdecimal():
        return whole(value, name, range(2**31))
    if value.lower() not in _MASKS:
        raise UsageError(f"quality mask {value!r} is not a number or one of {listing(_MASKS)}")
    return value.lower()
