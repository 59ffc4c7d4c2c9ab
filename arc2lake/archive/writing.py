"""Write FITS light curves: new ones that lightkurve reads, and MAST files with more columns."""

import io
import json
import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from astropy.io import fits

from arc2lake.archive.clocks import placement
from arc2lake.codes import Suspicion, names
from arc2lake.missions import Product, Span
from arc2lake.version import __version__

FLUX_UNIT = "e-/s"
Cards = Mapping[str, tuple[Any, str]]
_FORMS = {"float64": "D", "float32": "E", "int32": "J"}
_VERSION_CARD = {"ARC2VERS": (__version__, "version of arc2lake")}


def _set_cards(header: fits.Header, cards: Cards) -> None:
    for keyword, (value, comment) in cards.items():
        if isinstance(value, list):
            value = json.dumps(value, separators=(",", ":"))
        if isinstance(value, str) and len(value) > 20:  # astropy warns of a comment that does not fit
            comment = ""
        header[keyword] = (None if isinstance(value, float) and not math.isfinite(value) else value, comment)
    if any(isinstance(value, str) and len(value) > 66 for value in header.values()):
        header["LONGSTRN"] = ("OGIP 1.0", "long strings go on in CONTINUE cards")


def _column(product: Product, name: str, values: np.ndarray) -> fits.Column:
    unit = FLUX_UNIT if values.dtype.kind == "f" and not product.reader.is_normalised else None
    if name == "TIME":
        unit = f"BJD - {product.telescope.time_zero:.0f}"
    elif name.startswith("POS_CORR"):
        unit = "pixels"
    return fits.Column(name, _FORMS[values.dtype.name], unit, array=values)


def _to_bytes(units: fits.HDUList) -> bytes:
    buffer = io.BytesIO()
    units.writeto(buffer, checksum=True, output_verify="silentfix+ignore")
    return buffer.getvalue()


def light_curve(product: Product, primary_cards: Cards, table_cards: Cards, columns: Mapping[str, np.ndarray]) -> bytes:
    primary = fits.PrimaryHDU()
    table = fits.BinTableHDU.from_columns(
        [_column(product, name, values) for name, values in columns.items()], name="LIGHTCURVE"
    )
    identity = {
        "ORIGIN": ("arc2lake", "not a product of the mission"),
        "CREATOR": (f"arc2lake {__version__} lightcurve", ""),  # lightkurve looks for the last word
        **{keyword: (value, "") for keyword, value in product.reader.identity.items()},
        "REFERENC": ("Aigrain et al. 2017, arXiv:1706.03064", ""),
    }
    _set_cards(primary.header, {**identity, **primary_cards})
    zero = int(product.telescope.time_zero), "integer part of the BJD zero point"
    clock = {"TIMESYS": ("TDB", ""), "BJDREFI": zero, "BJDREFF": (0.0, ""), "TIMEUNIT": ("d", "")}
    # astropy's TimeSeries reads these two from the table.
    kind = {"EXTVER": (1, "extension version number"), "TELESCOP": (product.telescope.name, "")}
    _set_cards(table.header, {**kind, **clock, **table_cards, **_VERSION_CARD})
    return _to_bytes(fits.HDUList([primary, table]))


def extended(file: bytes, span: Span, columns: Mapping[str, np.ndarray], cards: Cards, outdated: str) -> bytes:
    """A copy of a light curve with more columns, given over the span's whole range, and more keywords.

    Columns and keywords that match the pattern `outdated` came from an earlier pass, and are dropped.
    """
    with fits.open(io.BytesIO(file)) as units:
        old = units[1]
        rows, places = placement(span, old.data["CADENCENO"], old.data["SAP_FLUX"])
        added = []
        for name, values in columns.items():
            by_row = np.full(len(old.data), np.nan, "float32")
            by_row[rows] = values[places]
            added.append(_column(span.product, name, by_row))
        stale = re.compile(outdated)
        kept = [
            column for column in old.columns if column.name.upper() not in columns and not stale.fullmatch(column.name)
        ]
        units[1] = fits.BinTableHDU.from_columns(kept + added, old.header)
        for keyword in set(filter(stale.fullmatch, units[1].header)):
            del units[1].header[keyword]
        _set_cards(units[1].header, {**cards, **_VERSION_CARD})
        return _to_bytes(units)


def metric_cards(
    sigma: np.ndarray, flux_range: np.ndarray, cdpp: np.ndarray, noise_rose: bool
) -> dict[str, tuple[Any, str]]:
    """Metrics by stage, under the keywords of the authors' package, and the flag of harm."""
    kinds = (("SIG", "scatter", sigma), ("RAN", "range", flux_range), ("CDPP", "6.5-hour CDPP", cdpp))
    cards: dict[str, tuple[Any, str]] = {
        f"{prefix}_{suffix}": (float(values[stage]), f"[ppm] {meaning}")
        for stage, prefix in enumerate(("SAP", "PDC", "JCR", "CBV"))
        for suffix, meaning, values in kinds
    }
    return cards | {"NOISROSE": (noise_rose, "noise_rose: the fit raised the CDPP by over 10%")}


def suspect_cards(reasons: Suspicion) -> dict[str, tuple[Any, str]]:
    return {
        "SUSPECT": (bool(reasons), "there is a reason to distrust the flux"),
        "SUSPWHY": (" ".join(names(reasons)), "the reasons"),
    }
