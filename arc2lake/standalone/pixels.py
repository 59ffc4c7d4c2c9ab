"""lightkurve's pixel objects, measured as the lake measures their files."""

import warnings
from os import PathLike
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from arc2lake import schema
from arc2lake.archive import fits, pixels
from arc2lake.archive.contents import Skipped
from arc2lake.arguments import aperture_of
from arc2lake.bridge import photometry
from arc2lake.codes import Aperture
from arc2lake.errors import BadFile, UsageError
from arc2lake.missions import WHY_UNREAD
from arc2lake.science.photometry.measuring import Measured
from arc2lake.standalone import conversion


class Photometry(NamedTuple):
    found: Measured
    shown: np.ndarray  # the places, among the span's cadences, of the rows that the object's quality mask leaves

    def added_to(self, dataset: xr.Dataset, columns: dict[str, np.ndarray]) -> xr.Dataset:
        names = {"sap_flux": "flux", "sap_flux_err": "flux_err"} | {name: name for name in schema.POSITIONS}
        curves = {name: ("cadence", columns[own], schema.RAW[name].attributes) for name, own in names.items()}
        images = {
            "image": (("row", "column"), self.found.image, schema.PIXELS["pixel_flux"].attributes),
            "aperture": (("row", "column"), self.found.aperture, schema.PIXELS["pixel_summed"].attributes),
        }
        return dataset.assign(curves | images)


def measured(stamps: Any, aperture: Any) -> dict[str, Any]:
    """The arguments that a TargetPixelFile stands for.

    The rows that its quality mask hides are used, as in a lake. But lightkurve's arithmetic passes over those rows, so
    they have no flux unless the object is just as it was read from a file.
    """
    try:
        file = _as_file(stamps.hdu)
        if not isinstance(stamps.path, str | PathLike):
            flux = np.where(stamps.quality_mask[:, None, None], file.columns["FLUX"], np.nan)
            file = file._replace(columns={**file.columns, "FLUX": flux})
        placed = photometry.Placed.of(file)
        curve, found = photometry.light_curve(placed, _checked(aperture, file.aperture.shape))
    except BadFile as error:
        raise UsageError(f"the pixel file cannot be used: {error}") from None
    span = curve.span
    place = np.zeros(placed.time.size, int)
    place[placed.rows] = np.arange(span.extent.size)[placed.places]
    names = {"flux": "sap_flux", "flux_err": "sap_flux_err"} | {
        name: name for name in ("time", "quality", *schema.POSITIONS)
    }
    known: dict[str, Any] = {argument: curve.arrays[name] for argument, name in names.items()}
    known |= {
        name: value for name in ("crowdsap", "flfrcsap", "ra", "dec") if np.isfinite(value := getattr(curve, name))
    }
    detector = {span.product.span_word.upper(): span.number, **span.telescope.detector_keywords(curve.channel)}
    return known | {
        "cadence": np.array(span.cadences),
        "target": (span.catalog.is_unnamed(curve.target) and conversion.number_in(stamps.targetid)) or curve.target,
        "detector": conversion.detector_of(detector),
        "product": span.product,
        "photometry": Photometry(found, place[stamps.quality_mask]),
    }


def _checked(aperture: Any, shape: tuple[int, ...]) -> Aperture | np.ndarray:
    if aperture is None or isinstance(aperture, str):
        return aperture_of(aperture or "best")
    mask = conversion.floats(aperture, "aperture")
    if mask.shape != shape or not np.isin(mask, (0, 1)).all() or not mask.any():
        raise UsageError(f"aperture must be 'best', 'mission', or a boolean image of shape {shape} with a true pixel")
    return np.asarray(mask == 1)


def _as_file(units: Any) -> pixels.PixelFile:
    if len(units) < 3 or np.ndim(units[2].data) != 2:
        raise BadFile("it has no aperture image")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Card is too long")  # of comments, which are not read
        primary, table, image = (
            fits.Header(unit.header.tostring(endcard=False, padding=False).encode()) for unit in units[:3]
        )
    if isinstance(product := pixels.product_of(primary), Skipped):
        raise BadFile(WHY_UNREAD.get(product.kind, f"arc2lake reads no {product.kind}"))
    data = units[1].data
    pixels.check_size(len(data), units[2].data.size)
    with np.errstate(invalid="ignore"):
        columns = {
            name: np.asarray(data[name], pixels.type_of(name))
            for name in (*pixels.SCALARS, *pixels.IMAGES)
            if name in data.names
        }
    first_frame = str(data[pixels.FRAME_NAMES][0]) if pixels.FRAME_NAMES in data.names and len(data) else ""
    return pixels.of_parts(product, primary.followed_by(table), columns, image, units[2].data, first_frame)
