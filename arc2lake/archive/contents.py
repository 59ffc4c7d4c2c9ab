"""Tell from a file's content what it is, and read it if it is a light curve or CBV file."""

import math
from collections.abc import Iterator, Mapping
from functools import lru_cache
from itertools import chain
from typing import NamedTuple

import numpy as np

from arc2lake import schema
from arc2lake.archive import clocks, fits
from arc2lake.archive.clocks import placement
from arc2lake.archive.fits import Header, Unit
from arc2lake.archive.flags import quality_flags
from arc2lake.errors import BadFile
from arc2lake.missions import CATALOGS, Extent, Product, Span, claimant

STRAY = "stray file"
NO_SAP = "light curve with no SAP column"
Rows = slice | np.ndarray
_SHORT_CADENCE = Header(b"OBSMODE = 'short cadence'".ljust(fits.CARD))


class LightCurve(NamedTuple):
    span: Span
    target: int
    channel: int
    data_release: int
    mag: float
    ra: float
    dec: float
    teff: float
    logg: float
    crowdsap: float
    flfrcsap: float
    arrays: np.ndarray  # one record of `record_type`, with the product's extras
    extent: Extent | None  # of the arrays, unless they cover all of a span that a table gives
    lacks_flags: bool = False  # though its product needs them


class CbvFile(NamedTuple):
    span: Span
    data_release: int
    channels: dict[int, np.ndarray]  # (M, N) over the span. Spike vectors follow the mission's `most_vectors`
    zero: float | None = None  # the spacecraft's time at cadence number 0, unless a table gives it


class Skipped(NamedTuple):
    kind: str


@lru_cache(maxsize=64)
def record_type(cadences: int, extras: tuple[str, ...]) -> np.dtype:
    """One star's core curves and these extras, each over a whole range of cadences."""
    names = *schema.CORE_CURVES, *extras
    return np.dtype([(name, schema.RAW[name].dtype, cadences) for name in names], align=True)


def other_product(start_of_file: bytes) -> Skipped | None:
    """What the file is, if its first two headers show that it is not for us."""
    units = fits.units(start_of_file)
    whose = _whose(next(units), next(units, None))
    return whose if isinstance(whose, Skipped) else None


def _about_the_star(primary: Unit, first: Unit | None) -> Header:
    """A light curve that lightkurve wrote as a table has all its keywords there."""
    is_bare = not any(key in primary.header for key in ("TELESCOP", *(one.keyword for one in CATALOGS.values())))
    return primary.header.followed_by(first.header) if first and is_bare else primary.header


def _whose(primary: Unit, first: Unit | None) -> Product | Skipped:
    header = _about_the_star(primary, first)
    columns = first.columns if first else {}
    if not (product := claimant(header, has_vectors="VECTOR_1" in columns)):
        return Skipped("other FITS file")
    if kind := product.reader.other_kind(header):
        return Skipped(kind)
    if first is None:
        raise BadFile("it is truncated: nothing follows its first header")
    if "RAW_CNTS" in columns or first.header.text("EXTNAME") == "TARGETTABLES":  # `pixels` reads those
        return Skipped("pixel file")
    has_vectors = "VECTOR_1" in columns or first.header.text("EXTNAME").startswith("MODOUT")
    if has_vectors or product.reader.columns["sap_flux"] in columns:
        return product
    return Skipped(NO_SAP if "TIME" in columns else "other FITS file")


def read(file: bytes) -> LightCurve | CbvFile | Skipped:
    """Raises BadFile, with the cause."""
    units = fits.units(file)
    primary = next(units)
    first = next(units, None)
    if isinstance(product := _whose(primary, first), Skipped):
        return product
    assert first is not None
    if product.reader.columns["sap_flux"] not in first.columns:
        return _cbv_file(product, primary.header, chain([first], units))
    header = _about_the_star(primary, first)
    if _is_unlabelled_short_cadence(product, header, first):
        header = _SHORT_CADENCE.followed_by(header)
        product = claimant(header, has_vectors=False) or product
        if kind := product.reader.other_kind(header):
            return Skipped(kind)
    light_curve = _light_curve(product, header, first)
    for _ in units:  # a download that stopped after the table is still not to be trusted
        pass
    return light_curve


def _is_unlabelled_short_cadence(product: Product, header: Header, unit: Unit) -> bool:
    """lightkurve's `to_fits` drops OBSMODE, so only the times tell."""
    if "OBSMODE" not in product.reader.identity or header.text("OBSMODE") or "CADENCENO" not in unit.columns:
        return False
    table = unit.table("CADENCENO", product.reader.columns["sap_flux"])
    return 0 < clocks.step_of(unit, *table.values()) < product.cadence_days / 2


def _light_curve(product: Product, primary: Header, unit: Unit) -> LightCurve:
    if missing := [name for name in ("CADENCENO", "TIME") if name not in unit.columns]:
        raise BadFile(f"it has no {missing[0]} column")
    table = unit.table("CADENCENO", *(column for column in product.reader.columns.values() if column != "TIME"))
    cadence = clocks.numbers_in(table)
    flux = table[product.reader.columns["sap_flux"]]
    whole = clocks.span_of(product, primary, unit, cadence, flux)
    span = whole.over(clocks.month_in(whole, cadence, flux)) if product.has_months else whole
    rows, places = placement(span, cadence, flux)
    span, table["TIME"] = clocks.timed(span, unit, cadence, flux)
    clocks.refuse_made_up_numbers(span, cadence, table["TIME"], flux)
    if clocks.runs_across_parts(product, table["TIME"]):
        raise BadFile("it holds both halves of a split campaign, whose apertures differ: give each half's own file")
    if product.exptimes and not product.reader.is_normalised and "to_fits" in primary.text("CREATOR"):
        _refuse_if_normalised(flux)
    flags = product.reader.columns.get("quality", "")
    if flags and flags not in table and (renamed := unit.table("SAP_QUALITY", "QUALITY")):  # by lightkurve
        table[flags] = renamed.popitem()[1]
    if flags in table:
        table[flags] = quality_flags(table[flags], flags)
    named = {name: table[column] for name, column in product.reader.columns.items() if column in table}
    target = product.reader.target_of(product, primary)
    curve = described(span, target, primary, unit.header, record_of(span, named, rows, places))
    if product.has_months:
        curve = curve._replace(span=whole, extent=span.extent)
    return curve if flags in table else curve._replace(lacks_flags=bool(product.defaults.quality_mask))


def record_of(span: Span, table: Mapping[str, np.ndarray], rows: Rows, places: Rows) -> np.ndarray:
    """The `rows` of a table that has the lake's names, at their `places` in the span."""
    product = span.product
    arrays = np.empty((), record_type(span.extent.size, tuple(schema.extras_of(product))))
    with np.errstate(all="ignore"):
        for name in arrays.dtype.names or ():
            if name not in table or not isinstance(places, slice):
                arrays[name] = schema.RAW[name].fill
            if name in table:
                arrays[name][places] = table[name][rows]
        for name in schema.rounded_in(product):  # adding 0 turns −0 into 0, which compresses better
            arrays[name] = np.round(arrays[name] / product.reader.position_step) * product.reader.position_step + 0.0
    return arrays


def described(span: Span, target: int, primary: Header, of_table: Header, arrays: np.ndarray) -> LightCurve:
    product = span.product

    def known(name: str) -> float:
        value = primary.number(product.keywords[name])
        return math.nan if value == product.reader.blank_value else value

    return LightCurve(
        span=span,
        target=target,
        channel=product.telescope.channel_of(primary),
        data_release=_release(primary),
        mag=primary.number(product.keywords[product.telescope.magnitude]),
        ra=primary.number(product.keywords["ra"]),
        dec=primary.number(product.keywords["dec"]),
        teff=known("teff"),
        logg=known("logg"),
        crowdsap=of_table.number("CROWDSAP"),
        flfrcsap=of_table.number("FLFRCSAP"),
        arrays=arrays,
        extent=span.recorded_extent,
    )


def _refuse_if_normalised(flux: np.ndarray) -> None:
    """`to_fits` drops the name of the pipeline, so only the flux's level shows that it may not be the usual one."""
    if (values := flux[np.isfinite(flux)]).size and 0.5 < np.median(values) < 2:
        raise BadFile(
            "its flux is normalised, and it does not name its pipeline: save it with write(path), "
            'or give to_fits AUTHOR="QLP" if it is QLP\'s'
        )


def has_column(file: bytes, name: str) -> bool:
    try:
        return any(name in unit.columns for unit in fits.units(file))
    except BadFile:
        return False


def extra_column(file: bytes, span: Span, name: str) -> np.ndarray | None:
    """One more column of a sound light curve, over the span's whole range. None if the file lacks it."""
    table = list(fits.units(file))[1].table("CADENCENO", "SAP_FLUX", name)
    if name not in table:
        return None
    rows, places = placement(span, clocks.numbers_in(table), table["SAP_FLUX"])
    values = np.full(len(span.cadences), np.nan, "float32")
    values[places] = table[name][rows]
    return values


def _cbv_file(product: Product, primary: Header, units: Iterator[Unit]) -> CbvFile:
    channels: dict[int, np.ndarray] = {}
    spikes: dict[int, np.ndarray] = {}
    span = None
    zero = None
    has_invalid = False
    possible = [f"VECTOR_{n + 1}" for n in range(product.telescope.most_vectors)]
    for unit in units:
        kind = unit.header.text("EXTNAME").lower()
        has_invalid |= (is_invalid := is_marked_invalid(unit.header.get("CBVVALID")))
        is_wanted = unit.columns and "multiscale" not in kind and not is_invalid
        table = unit.table("CADENCENO", *possible) if is_wanted else {}
        if not table.get("VECTOR_1", np.empty(0)).size:  # a dead channel has no rows
            continue
        names = possible[: len(table) - 1]
        if set(table) != {"CADENCENO", *names}:
            raise BadFile(f"{unit.header.text('EXTNAME')} lacks CADENCENO or one of its vectors")
        cadence = clocks.numbers_in(table)
        if span is None:
            span = clocks.span_of(product, primary, unit, cadence, table["VECTOR_1"])
            zero = clocks.zero_of(span, unit, cadence)
        rows, places = placement(span, cadence, table["VECTOR_1"])
        vectors = np.full((len(names), span.extent.size), np.nan, "float32")
        vectors[:, places] = [table[name][rows] for name in names]
        if (channel := product.telescope.channel_of(unit.header)) in (found := spikes if "spike" in kind else channels):
            raise BadFile(f"it holds {product.telescope.channel_name(channel)} twice")
        if np.isfinite(vectors).any():
            found[channel] = vectors
    if span is None or not channels:
        raise BadFile(
            "it holds no basis vectors" + (" but those that CBVVALID marks as invalid" if has_invalid else "")
        )
    for channel in channels.keys() & spikes.keys():
        padding = np.full(
            (product.telescope.most_vectors - len(channels[channel]), span.extent.size), np.nan, "float32"
        )
        channels[channel] = np.concatenate([channels[channel], padding, spikes[channel]])
    return CbvFile(span, _release(primary), channels, zero)


def is_marked_invalid(cbvvalid: object) -> bool:
    """The mission's files have an integer, and other tools write a logical or text."""
    return str(cbvvalid).strip().upper() in ("0", "0.0", "F", "FALSE")


def _release(header: Header) -> int:
    if (release := header.integer("DATA_REL", 0)) > 9999:
        raise BadFile(f"DATA_REL {release} is impossible")
    return release
