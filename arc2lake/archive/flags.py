"""Columns of whole numbers, which a cast would change without a word if they held anything else."""

import numpy as np

from arc2lake.errors import BadFile

_BINARY = (
    "{} holds binary digits, as lightkurve's to_csv() writes them, and not the flags' own values. "
    "Read that column as text, and turn each cell into a number with int(cell, 2)"
)
FEWEST_DIGITS = 3  # 10 and 11 could well be true flags


def whole_numbers(values: np.ndarray, what: str) -> np.ndarray:
    """As int64, with 0 for a missing value. Raises BadFile."""
    known = np.where(np.isnan(values), 0, values)
    if (wrong := known[(known != np.round(known)) | (known < -(2**31)) | (known >= 2**32)]).size:
        raise BadFile(f"{what} must hold whole numbers of up to 32 bits, but has {wrong[0]:.10g}")
    return known.astype("int64")


def quality_flags(values: np.ndarray, what: str) -> np.ndarray:
    """As int32, with 0 for a missing value. Raises BadFile."""
    if values.dtype.kind == "i" and values.dtype.itemsize <= 4:  # as in the missions' files
        return values
    distinct = np.unique(values[np.isfinite(values)])
    # A float keeps only the first fifteen digits.
    is_binary = all(set(f"{value:.13e}".partition("e")[0]) <= set("01.") for value in distinct.tolist())
    if is_binary and distinct.max(initial=0) >= 10 ** (FEWEST_DIGITS - 1):
        raise BadFile(_BINARY.format(what))
    return whole_numbers(values, what).astype("int32")
