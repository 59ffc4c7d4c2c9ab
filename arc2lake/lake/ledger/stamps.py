"""What the lake keeps of a star's pixels: its median image, and which of them were summed."""

import base64
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from arc2lake import schema
from arc2lake.lake.codec import Arrays

_PIXEL = np.dtype([("pixel_row", "<i2"), ("pixel_column", "<i2"), ("pixel_flux", "<f4"), ("pixel_summed", "?")])


class Stamp(NamedTuple):
    """But for the last, its fields are the variables of `schema.STAMPS`, in order."""

    aperture: int
    doubts: int
    row: float
    column: float
    checksum: int
    pixels: str  # packed, because a row table is JSON and has every star's

    @classmethod
    def of(
        cls,
        aperture: int,
        doubts: int,
        place: tuple[float, float],
        checksum: int,
        image: np.ndarray,
        summed: np.ndarray,
    ) -> "Stamp":
        used = np.isfinite(image)
        pixels = np.rec.fromarrays([*used.nonzero(), image[used], summed[used]], dtype=_PIXEL)
        return cls(int(aperture), int(doubts), *place, checksum, _packed(pixels))


def _packed(pixels: np.ndarray) -> str:
    return base64.b64encode(pixels.tobytes()).decode()


def as_arrays(stamps: Mapping[int, Stamp | None]) -> Arrays:
    """The raw group's, from each target's stamp. A curve that was exported and ingested again has none."""
    blank = Stamp._make([*(variable.fill for variable in schema.STAMPS.values()), ""])
    known = [stamp or blank for stamp in stamps.values()]
    pixels = [np.frombuffer(base64.b64decode(stamp.pixels), _PIXEL) for stamp in known]
    arrays = {name: np.array(values) for name, values in zip(schema.STAMPS, zip(*known, strict=True), strict=False)}
    arrays["pixel_target"] = np.repeat(list(stamps), [own.size for own in pixels])
    together = np.concatenate(pixels)
    return arrays | {name: together[name] for name in _PIXEL.names or ()}


def from_arrays(targets: Sequence[int], arrays: Mapping[str, Any]) -> list[Stamp | None]:
    """The reverse."""
    pixels = np.rec.fromarrays([arrays[name] for name in _PIXEL.names or ()], dtype=_PIXEL)
    owners, starts = np.unique(arrays["pixel_target"], return_index=True)
    order = starts.argsort()
    own = dict(zip(owners[order].tolist(), np.split(pixels, starts[order][1:]), strict=False))
    stars = zip(targets, *(arrays[name].tolist() for name in schema.STAMPS), strict=True)
    return [
        Stamp._make([*values, _packed(own.get(target, pixels[:0]))]) if values[0] else None for target, *values in stars
    ]
