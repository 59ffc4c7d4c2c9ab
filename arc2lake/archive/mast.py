"""Where the public archive keeps a span's files. Environment variables point these at a mirror."""

import os
import re
from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

from arc2lake.archive.sources import Source, anonymous, discover
from arc2lake.errors import Arc2LakeError, UsageError, listing
from arc2lake.missions import KEPLER, TESS, Span, identify, tess
from arc2lake.settings import Selection
from arc2lake.storage import ABOUT_THE_FILE, Location, Options, cause_of, concurrently

KEYWORD = "mast"
_KEPLER_FOLDER, _KEPLER_CBV_FOLDER = "/kepler/public/lightcurves", "/kepler/cbv"
_BUCKET, _MISSIONS = "s3://stpubdata", "https://archive.stsci.edu/missions"
_SPOC_EXPTIMES = (20, 120)
MOST_SCRIPT_BYTES = 2**20


def _kepler_url() -> str:
    return os.environ.get("ARC2LAKE_MAST_URL", _BUCKET + _KEPLER_FOLDER).rstrip("/")


def _kepler_cbv_url() -> str:
    return os.environ.get("ARC2LAKE_MAST_CBV_URL", _MISSIONS + _KEPLER_CBV_FOLDER).rstrip("/")


def _bucket_url() -> str:
    """Whoever has a mirror for Kepler does not want the real archive for TESS."""
    return os.environ.get("ARC2LAKE_MAST_TESS_URL", _kepler_url().removesuffix(_KEPLER_FOLDER)).rstrip("/")


def _tess_cbv_url() -> str:
    return os.environ.get("ARC2LAKE_MAST_TESS_CBV_URL", _kepler_cbv_url().removesuffix(_KEPLER_CBV_FOLDER) + "/tess")


def holds(url: str) -> bool:
    return url.startswith((Location.of(_kepler_url()).url, Location.of(_bucket_url()).url))


def spans_of(selection: Selection) -> list[Span]:
    if not selection.quarters and not selection.sectors:
        raise UsageError("the source 'mast' needs --quarters or --sectors")
    spans = [KEPLER.spans[number] for number in sorted(selection.quarters or ())]
    for sector in sorted(selection.sectors or ()):
        offered = (*_SPOC_EXPTIMES, tess.full_frame_exptime(sector))
        if not (exptimes := sorted(set(selection.exptimes or TESS.exptimes[:1]).intersection(offered))):
            raise UsageError(f"the archive can have sector {sector} only at {listing(offered)} s")
        spans += [TESS.span(sector, exptime) for exptime in exptimes]
    return spans


def root_of(span: Span, options: Options) -> Location:
    """The folder that has the span's light curves. Kepler's has every quarter's."""
    if span.mission is KEPLER:
        url = _kepler_url()
    elif span.exptime in _SPOC_EXPTIMES:
        url = f"{_bucket_url()}/tess/public/tid/s{span.number:04d}"
    else:
        url = f"{_bucket_url()}/mast/hlsp/tess-spoc/s{span.number:04d}/target"
    return Location.of(url, anonymous(options))


def light_curves(span: Span, targets: Collection[int], options: Options) -> list[Source]:
    """Every key at which one of the stars is, or could be."""
    root, sector = root_of(span, options), f"s{span.number:04d}"

    def places(target: int) -> list[Location]:
        if span.mission is KEPLER:
            return [root / key for key in KEPLER.archive_keys(span, target)]
        folder = root / "/".join(re.findall(r"\d{4}", tic := f"{target:016d}"))
        if span.exptime not in _SPOC_EXPTIMES:
            return [folder / f"hlsp_tess-spoc_tess_phot_{tic}-{sector}_tess_v1_lc.fits"]
        # The names hold two numbers that only a listing gives. A name without them stands for a star that is absent.
        names = [name for name in _names(folder) if identify(name) == (span, target)]
        absent = f"tess-{sector}-{tic}-0000-{'a_fast-' if span.exptime == 20 else 's_'}lc.fits"
        return [folder / name for name in names or [absent]]

    found = concurrently(places, sorted(targets), remote=span.mission is TESS and not root.is_local)
    return [Source(place.url, may_be_absent=True, is_public=True) for some in found for place in some]


def _names(folder: Location) -> list[str]:
    try:
        return folder.names()
    except ABOUT_THE_FILE as error:
        raise Arc2LakeError(f"cannot list {folder}: {cause_of(error)}") from None


class Prefix(NamedTuple):
    """A part of the archive that one task lists."""

    folder: Location
    spans: Collection[Span]


def prefixes(spans: list[Span], options: Options) -> list[Prefix]:
    """For spans that share a root. No prefix selects a quarter or a camera, so all of these must be listed."""
    folders = [root := root_of(spans[0], options)]
    for _ in range(1 if spans[0].mission is KEPLER else 2):  # nearly every TIC number starts with 0000
        folders = [one / name for one in folders for name in _names(one) if re.fullmatch(r"\d{4}", name)]
    if not folders:
        raise Arc2LakeError(f"{root} holds no folders of light curves")
    return [Prefix(folder, spans) for folder in folders]


def list_prefix(task: Prefix) -> list[Source]:
    found = discover([task.folder.url], task.folder.options)
    return [source._replace(is_public=True) for source in found if identify(source.url)[0] in task.spans]


def cbv_files(span: Span, selection: Selection, options: Options) -> list[Source]:
    if span.mission is KEPLER:
        return [Source((Location.of(_kepler_cbv_url()) / KEPLER.cbv_name(span)).url, is_public=True)]
    urls = _spoc_cbvs(span) if span.exptime in _SPOC_EXPTIMES else _full_frame_cbvs(span, options)
    anyone = replace(selection, targets=None)
    wanted = {tess.camera_and_ccd(channel) for channel in TESS.channels if anyone.has_star(span, channel, 0)}
    places = (re.search(r"[-_]([1-4])-([1-4])-(\d{4}-\w_(fast-)?|s\d{4}_tess_v\d+_)cbv\.fits$", url) for url in urls)
    return [Source(one.string, is_public=True) for one in places if one and (int(one[1]), int(one[2])) in wanted]


def _spoc_cbvs(span: Span) -> list[str]:
    """Only the sector's download script has their names. It is read, and never run or followed to another host."""
    root = Location.of(_tess_cbv_url())
    script = root / f"download_scripts/sector/tesscurl_sector_{span.number}_cbv.sh"
    try:
        text = script.read(0, MOST_SCRIPT_BYTES).decode(errors="replace")
    except ABOUT_THE_FILE as error:
        raise Arc2LakeError(f"{script}: {cause_of(error)}. Give --cbv the files, or use --cbv derive.") from None
    stems = set(re.findall(r"/(ffi/s\d{4}/\d{4}/\d{3}/\d-\d/tess[\ds-]+)-s_cbv\.fits", text))
    return [(root / f"{stem}-{'a_fast-' if span.exptime == 20 else 's_'}cbv.fits").url for stem in sorted(stems)]


def _full_frame_cbvs(span: Span, options: Options) -> list[str]:
    """Their folder is not known, so all that lies beside the light curves' is searched."""
    stars = root_of(span, options)
    sector = Location(stars.url.removesuffix("/target"), stars.options)
    others = [
        (sector / name).url
        for name in _names(sector)
        if name.endswith("cbv.fits") or re.fullmatch(r"(?!target$)[\w-]+", name)
    ]
    return [source.url for source in discover(others, stars.options)]
