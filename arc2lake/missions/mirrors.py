"""The roots of the public archive. Environment variables point them at a mirror."""

import os
import re

_BUCKET = "s3://stpubdata"
_WEB = "https://archive.stsci.edu/missions"
_KEPLER_FOLDER = "/kepler/public/lightcurves"
_KEPLER_CBV_FOLDER = "/kepler/cbv"


def kepler_light_curves() -> str:
    return os.environ.get("ARC2LAKE_MAST_URL", _BUCKET + _KEPLER_FOLDER).rstrip("/")


def kepler_cbvs() -> str:
    return os.environ.get("ARC2LAKE_MAST_CBV_URL", _WEB + _KEPLER_CBV_FOLDER).rstrip("/")


def bucket() -> str:
    """Whoever has a mirror for Kepler does not want the real archive for TESS."""
    return os.environ.get("ARC2LAKE_MAST_TESS_URL", kepler_light_curves().removesuffix(_KEPLER_FOLDER)).rstrip("/")


def tess_cbvs() -> str:
    beside_keplers = kepler_cbvs().removesuffix(_KEPLER_CBV_FOLDER) + "/tess"
    return os.environ.get("ARC2LAKE_MAST_TESS_CBV_URL", beside_keplers).rstrip("/")


def _science_products() -> str:
    site = tess_cbvs().removesuffix("/tess").removesuffix("/missions")
    return os.environ.get("ARC2LAKE_MAST_HLSP_URL", f"{site}/hlsps").rstrip("/")


def tess_spoc_cbvs() -> str:
    return os.environ.get("ARC2LAKE_MAST_TESS_SPOC_CBV_URL", f"{_science_products()}/tess-spoc").rstrip("/")


def beside_bucket(folder: str) -> str:
    """On the archive's own host, which is ahead of the bucket. Empty if only the bucket has a mirror."""
    is_real = _science_products().startswith(_WEB.removesuffix("missions"))
    return "" if is_real and bucket() != _BUCKET else f"{_science_products()}/{folder}"


def k2_light_curves() -> str:
    beside_keplers = kepler_light_curves().removesuffix(_KEPLER_FOLDER) + "/k2/public/lightcurves"
    return os.environ.get("ARC2LAKE_MAST_K2_URL", beside_keplers).rstrip("/")


def k2_cbvs() -> str:
    beside_keplers = kepler_cbvs().removesuffix(_KEPLER_CBV_FOLDER) + "/k2/cbv"
    return os.environ.get("ARC2LAKE_MAST_K2_CBV_URL", beside_keplers).rstrip("/")


def pixels_beside(folder: str) -> str:
    """Kepler's and K2's pixel files have a tree of their own. TESS's lie among its light curves."""
    return re.sub(r"lightcurves(?=(/c\d+)?$)", "target_pixel_files", folder)


def light_curve_roots() -> list[str]:
    curves = [kepler_light_curves(), k2_light_curves()]
    return [*curves, *map(pixels_beside, curves), bucket()]
