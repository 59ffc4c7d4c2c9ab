"""Target pixel files and TESScut cutouts. They are read in pieces, and only their fluxes and errors are kept."""

import math
import re
import zlib
from collections.abc import Callable, Mapping
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from arc2lake.archive import fits
from arc2lake.archive.contents import Skipped
from arc2lake.archive.fits import Header, Unit
from arc2lake.errors import BadFile
from arc2lake.missions import Product, claimant, of_pixels

MOST_VALUES = 40_000_000  # pixels times cadences. A file of the missions then has about 800 MB
PIECE_BYTES = 2**22
MOST_APERTURE_BYTES = 2**23
PEEK_BYTES = 2**15  # in which the first image column is described
IMAGES = ("FLUX", "FLUX_ERR")
SCALARS = ("TIME", "TIMECORR", "CADENCENO", "QUALITY", "POS_CORR1", "POS_CORR2")
FRAME_NAMES = "FFI_FILE"
COLLECTED = 1  # the bits of the aperture image
SUMMED = 2
_WCS = re.compile(r"(CRPIX|CRVAL|CDELT)[12]|(PC|CD)[12]_[12]")


class PixelFile(NamedTuple):
    product: Product
    header: Header  # the primary one, followed by the table's
    columns: Mapping[str, np.ndarray]  # images are (N, H, W)
    aperture: np.ndarray  # (H, W), of bits
    place: tuple[float, float]  # the target's row and column. NaN if they are not known
    first_frame: str  # the name of the first full frame, if it is a cutout
    checksum: int = 0

    @property
    def is_cutout(self) -> bool:
        return bool(self.first_frame) or "astrocut" in self.header.text("CREATOR").lower()


def product_of(header: Header) -> Product | Skipped:
    if not (usual := claimant(header, has_vectors=False)):
        return Skipped("other FITS file")
    if kind := usual.reader.other_kind(header):
        return Skipped(kind)
    return Skipped("short-cadence pixel file") if usual.has_months else of_pixels(usual)


def first_units(start: bytes) -> tuple[Unit, Unit] | None:
    """The primary unit and the table, if these are the first bytes of a pixel file."""
    try:
        primary, table = islice(fits.units(start), 2)
        return (primary, table) if "FLUX" in table.columns and table.columns["FLUX"].repeat > 1 else None
    except (BadFile, ValueError):
        return None


def type_of(column: str) -> str:
    return "float32" if column in IMAGES else "float64"


def check_size(rows: int, pixels: int) -> None:
    if rows * pixels > MOST_VALUES or rows > fits.MOST_ROWS:
        raise BadFile(
            f"it has {pixels:,} pixels in each of {rows:,} cadences, beyond the limit of {MOST_VALUES:,} in all: "
            "cut a smaller stamp around the star"
        )


def read(primary: Unit, table: Unit, take: Callable[[int], bytes]) -> PixelFile | Skipped:
    """`take` gives the file's next bytes, from its start. It may give fewer than were asked for."""
    if isinstance(product := product_of(primary.header), Skipped):
        return product
    rows, stride = (table.header.integer(axis) for axis in ("NAXIS2", "NAXIS1"))
    check_size(rows, table.columns["FLUX"].repeat)
    checksum = 0

    def next_bytes(size: int, *, may_end: bool = False) -> bytes:
        nonlocal checksum
        pieces = []
        while size and (piece := take(min(size, PIECE_BYTES))):
            pieces.append(piece)
            size -= len(piece)
            checksum = zlib.crc32(piece, checksum)
        if size and not may_end:
            raise BadFile("it is truncated: it ends inside its table of pixels")
        return b"".join(pieces)

    start = next_bytes(table.start)
    wanted = {name: column for name, column in table.columns.items() if name in (*SCALARS, *IMAGES)}
    if odd := [name for name, one in wanted.items() if not one.dtype or (one.scale, one.zero) != (1, 0)]:
        raise BadFile(f"column {odd[0]} does not hold plain numbers")
    columns = {name: np.empty((rows, one.repeat), type_of(name)) for name, one in wanted.items()}
    first_frame = ""
    for first in range(0, rows, at_once := 1 + PIECE_BYTES // stride):
        piece = next_bytes((count := min(at_once, rows - first)) * stride)
        for name, one in wanted.items():
            strides = stride, np.dtype(one.dtype).itemsize
            with np.errstate(invalid="ignore"):  # some files hold signalling NaNs
                columns[name][first : first + count] = np.ndarray(
                    (count, one.repeat), one.dtype, piece, one.offset, strides
                )
        if not first and (names := table.columns.get(FRAME_NAMES)):
            first_frame = piece[names.offset : names.offset + names.repeat].decode(errors="replace")
    next_bytes(table.stop - table.start - rows * stride)
    image = next(islice(fits.units(start[: primary.stop] + next_bytes(MOST_APERTURE_BYTES, may_end=True)), 1, 2), None)
    while next_bytes(PIECE_BYTES, may_end=True):  # only at its end does gzip vouch for the content
        pass
    if image is None:
        raise BadFile("it is truncated, or has no aperture image")
    header = primary.header.followed_by(table.header)
    return of_parts(product, header, columns, image.header, image.image(), first_frame)._replace(checksum=checksum)


def of_parts(
    product: Product,
    header: Header,
    columns: Mapping[str, np.ndarray],
    aperture_header: Header,
    aperture: np.ndarray,
    first_frame: str,
) -> PixelFile:
    """`columns` have a row for each cadence, in any shape."""
    if missing := [name for name in ("TIME", "FLUX") if name not in columns]:
        raise BadFile(f"it has no {missing[0]} column")
    if not (rows := len(columns["TIME"])):
        raise BadFile("its table has no rows")
    shapes = {name: (rows, *aperture.shape) if name in IMAGES else (rows,) for name in (*SCALARS, *IMAGES)}
    if odd := [name for name in columns if columns[name].size != math.prod(shapes[name])]:
        raise BadFile(f"column {odd[0]} does not fit an aperture image of {aperture.shape[1]} by {aperture.shape[0]}")
    shaped = {
        name: columns[name].reshape(shape) if name in columns else np.full(shape, np.nan, "float32")
        for name, shape in shapes.items()
    }
    bits = np.nan_to_num(aperture).astype(int)
    return PixelFile(product, header, shaped, bits, _place(header, aperture_header), first_frame)


def _place(header: Header, of_aperture: Header) -> tuple[float, float]:
    """Distortion is left out, since the reference pixel is at the target or very near it."""
    cards: dict[str, Any] = {key: of_aperture.number(key) for key in of_aperture if _WCS.fullmatch(key)}
    for axis in (1, 2):  # lightkurve's cutout() moves only those of the table
        if math.isfinite(moved := header.number(f"{axis}CRPX5")):
            cards[f"CRPIX{axis}"] = moved
    position = header.number("RA_OBJ"), header.number("DEC_OBJ")
    if not all(map(math.isfinite, (*position, *(cards.get(f"CRPIX{axis}", math.nan) for axis in (1, 2))))):
        return math.nan, math.nan
    from astropy.wcs import WCS  # the import is slow

    known = {key: value for key, value in cards.items() if math.isfinite(value)}
    try:
        column, row = WCS({**known, "CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN"}, fix=False).wcs_world2pix(*position, 0)
    except ValueError:  # its matrix is singular
        return math.nan, math.nan
    return float(row), float(column)
