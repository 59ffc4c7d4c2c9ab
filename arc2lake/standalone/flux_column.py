"""Which column of a LightCurve has not yet been corrected, and whether the user has changed another."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np

from arc2lake.errors import UsageError

# The uncorrected columns, in order of preference, for each that lightkurve makes `flux` from by default.
_UNCORRECTED = {
    "corr_flux": ("raw_flux",),  # eleanor
    "cal_psf_flux": ("psf_flux", "aperture_flux"),  # TGLC, which has no PSF photometry of saturated stars
    "cal_aper_flux": ("aperture_flux",),
    "psf_flux_cor": ("psf_flux_raw",),  # PATHOS
    "fcor": ("fraw",),  # K2SFF and EVEREST
    "flux": ("fraw",),  # EVEREST
}
_ONLY_CORRECTED = ("KEPSEISMIC", "K2SFF", "EVEREST")  # if their curves lack such a column
_FILES_OWN = re.compile(r"((pdc|ksp)?sap|det|sys_rm|corr|raw|pca|psf|aperture|cal_\w+|ap\d)_flux(?!.*err)\w*|fcor|fraw")
MOST_ROUNDING = 1e-6  # of float32, after a few operations

Reader = Callable[[str], np.ndarray]  # of a column, as floats


def uncorrected(curve: Any, read: Reader) -> str:
    """lightkurve's `flux` is what the file's own pipeline has corrected, unless it was asked for another column."""
    origin = str(curve.meta.get("FLUX_ORIGIN", "")).lower()
    if "sap_flux" in curve.colnames:
        return "flux" if origin == "sap_flux" else "sap_flux"
    if origin == "pdcsap_flux":
        raise UsageError("the light curve has only PDCSAP flux, which is already corrected: read it with its sap_flux")
    for name in _UNCORRECTED.get(origin, ()):
        if name in curve.colnames and np.isfinite(read(name)).any():
            return name
    if origin != "fraw" and (author := str(curve.meta.get("AUTHOR")).upper()) in _ONLY_CORRECTED:
        raise UsageError(f"this curve from {author} has only a flux that is already corrected: use the mission's own")
    return "flux"


def is_changed(curve: Any, read: Reader) -> bool:
    """Whether `flux` is no longer any of the file's own columns, up to a scale."""
    if curve.meta.get("FLUX_ORIGIN") == "flux":  # EVEREST's has no copy
        return False
    flux = read("flux")
    others = (name for name in curve.colnames if _FILES_OWN.fullmatch(name) and curve[name].ndim == 1)
    return not any(_is_in_proportion(flux, read(name)) for name in others)


def _is_in_proportion(flux: np.ndarray, column: np.ndarray) -> bool:
    known = np.isfinite(flux) & np.isfinite(column)
    if not column[known].any():
        return not np.isfinite(flux).any()
    flux, column = flux[known], column[known]
    scale = flux @ column / (column @ column)
    return bool(np.abs(flux - scale * column).max() <= MOST_ROUNDING * np.abs(flux).max())
