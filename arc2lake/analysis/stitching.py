"""One star's curves from each of its spans, stitched end to end into one Dataset."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from functools import cache, partial
from typing import Any

import numpy as np
import xarray as xr

from arc2lake import schema
from arc2lake.analysis.finding import Located
from arc2lake.codes import ANY_SUSPICION, NO_LEVEL, Status, Suspicion
from arc2lake.errors import listing
from arc2lake.lake import harm
from arc2lake.lake.index import curves
from arc2lake.lake.index.curves import VARIABLES, Chunk, StarInSource
from arc2lake.missions import Product, Span

# The curve by whose median each flux is divided.
_SCALES = {name: one.relative_to or name for name, one in VARIABLES.items() if one.units == schema.FLUX}
Parts = Sequence[StarInSource]


def cautions(star: Located, normalize: bool, joined: bool = False) -> Iterator[str]:
    """What a user who reads the star should be warned of. A join has more to say once it is made."""
    yield from star.notes
    for source, entry in star.parts:
        span = source.run.span
        if normalize and not joined and entry["lacks_level"]:
            place = f"{span.catalog.star_name(star.number)} in {span}"
            yield f"{place}: {NO_LEVEL}, so it cannot be divided by its median; pass normalize=False"
        if entry["status"] != Status.OK:
            yield lack_of_flux(span, star.number, int(entry["status"]))
    yield from () if joined else suspicions(star.parts, ANY_SUSPICION)


def suspicions(parts: Parts, among: Suspicion) -> Iterator[str]:
    doubted = defaultdict(list)
    for source, entry in parts:
        for doubt in harm.explained(source.run.span.product, entry, among=among):
            doubted[doubt].append(source.run.span)
    return (suspicion(spans, int(parts[0].entry["target"]), doubt) for doubt, spans in doubted.items())


def suspicion(spans: Sequence[Span], number: int, doubt: str) -> str:
    return f"{spans[0].catalog.star_name(number)} is suspect in {listing(spans, 18)}: {doubt}"


def lack_of_flux(span: Span, number: int, status: int) -> str:
    return f"{span.catalog.star_name(number)} has no corrected flux in {span}: {Status(status).name.lower()}"


def names_of(parts: Parts) -> list[str]:
    """The cubes that any of the parts has, with those of every product first."""
    usual = schema.cubes(schema.EVERY_RUN | schema.JUMPS | schema.raw_with([]))
    hidden = (*usual, *schema.rounded_in(parts[0].source.run.span.product))
    further = (name for name in (*schema.RESULT, *schema.RAW) if name in VARIABLES and name not in hidden)
    return [*usual, *(name for name in further if any(name in part.source.layout.cubes for part in parts))]


def from_rows(parts: Parts, rows: Mapping[Chunk, np.ndarray], normalize: bool) -> xr.Dataset:
    """In memory, from the star's rows of its chunks."""
    names = names_of(parts)
    pieces = [curves.curves_of(part, rows, names) for part in parts]
    values = {name: [piece[name] for piece in pieces] for name in names}
    levels = {name: _levels(values[name]) for name in names if _SCALES.get(name) == name} if normalize else {}
    stitched = {name: _stitched(name, values[name], levels.get(_SCALES.get(name, ""))) for name in names}
    return _as_dataset(parts, stitched, normalize)


def lazily(parts: Parts, normalize: bool) -> xr.Dataset:
    """Each curve is one Dask task, which fetches its chunks from all the spans side by side."""
    import dask
    import dask.array

    size = sum(part.source.layout.cadences for part in parts)
    # Given as arguments, the parts would be taken apart by Dask, and their storage options might be shown.
    pieces = {name: dask.delayed(partial(_read, parts, name))() for name in names_of(parts)}
    arrays = {}
    for name, own in pieces.items():
        levels = dask.delayed(_levels)(pieces[_SCALES[name]]) if normalize and name in _SCALES else None
        dtype = VARIABLES[name].dtype if levels is None else float
        arrays[name] = dask.array.from_delayed(dask.delayed(partial(_stitched, name))(own, levels), (size,), dtype)
    return _as_dataset(parts, arrays, normalize)


def _read(parts: Parts, name: str) -> list[np.ndarray]:
    offsets = {chunk: part.offset for part in parts for chunk in curves.chunks_of(part, [name]).values()}
    rows = {chunk: values[offsets[chunk]].copy() for chunk, values in curves.fetch(offsets)}
    return [curves.curves_of(part, rows, [name])[name] for part in parts]


def _levels(pieces: list[np.ndarray]) -> list[float]:
    finite = (piece[np.isfinite(piece)].astype(float) for piece in pieces)
    return [(float(np.median(values)) if values.size else 0.0) or np.nan for values in finite]


def _stitched(name: str, pieces: list[np.ndarray], levels: list[float] | None) -> np.ndarray:
    if levels is None:
        return np.concatenate(pieces)
    pairs = zip((piece.astype(float) for piece in pieces), levels, strict=True)
    if _SCALES[name] != name:
        return np.concatenate([piece / abs(level) for piece, level in pairs])
    # A negative median must not turn transits into flares.
    return np.concatenate([(piece - level) / abs(level) + 1 for piece, level in pairs])


@cache
def _attributes(product: Product, normalize: bool) -> dict[str, dict[str, Any]]:
    plain = {name: variable._replace(applies_to=None) for name, variable in VARIABLES.items()}
    found = {name: one.attributes for name, one in schema.named(plain | {"cadence": schema.CADENCE}, product).items()}
    for name in _SCALES if normalize else ():
        found[name] = {"units": "1", "long_name": f"{found[name]['long_name']}, over the {product.span_word}'s median"}
    return found


def _as_dataset(parts: Parts, arrays: Mapping[str, Any], normalize: bool) -> xr.Dataset:
    spans = [part.source.run.span for part in parts]
    layouts = [part.source.layout for part in parts]
    described = _attributes(spans[0].product, normalize)
    described = described | {name: described[name] | own for name, own in parts[0].source.own_attributes.items()}
    cadence = np.concatenate([np.arange(one.cadences, dtype="int32") + one.first_cadence for one in layouts])
    variables = {name: ("cadence", values, described[name]) for name, values in {**arrays, "cadence": cadence}.items()}
    coordinates: dict[str, Any] = {name: variables.pop(name) for name in ("time", "cadence")}
    for label in spans[0].labels:
        coordinates[label] = (
            "cadence",
            np.repeat([span.labels[label] for span in spans], [one.cadences for one in layouts]),
        )
    first = parts[0].entry
    attributes = {"target": int(first["target"]), spans[0].telescope.magnitude: float(first["mag"])}
    attributes |= {"ra": float(first["ra"]), "dec": float(first["dec"])}
    channels = sorted({int(part.entry["channel"]) for part in parts})
    return xr.Dataset(variables, coordinates, {**attributes, "channels": channels, **spans[0].product.attributes})
