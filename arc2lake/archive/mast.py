"""Where the public archive keeps a quarter's files. Environment variables point these at a mirror."""

import os
import re
from collections.abc import Collection, Iterator

from arc2lake import mission
from arc2lake.archive.sources import Source, anonymous, discover
from arc2lake.errors import Arc2LakeError
from arc2lake.storage import Location, Options

KEYWORD = "mast"
_NAME = re.compile(r"kplr(\d{9})-(\d{13})_llc\.fits$")
_QUARTER_OF_STAMP = {quarter.stamp: number for number, quarter in mission.QUARTERS.items()} | {
    mission.MODULE_3_STAMP: 4
}


def light_curves_root(options: Options) -> Location:
    url = os.environ.get("ARC2LAKE_MAST_URL", "s3://stpubdata/kepler/public/lightcurves")
    return Location.of(url, anonymous(options))


def cbv_files(quarters: Collection[int]) -> list[Source]:
    root = Location.of(os.environ.get("ARC2LAKE_MAST_CBV_URL", "https://archive.stsci.edu/missions/kepler/cbv"))
    return [Source((root / mission.cbv_name(quarter)).url, is_public=True) for quarter in sorted(quarters)]


def light_curves(root: Location, quarters: Collection[int], targets: Collection[int]) -> Iterator[Source]:
    """Every key at which one of the stars could be."""
    stamps = [stamp for stamp, quarter in _QUARTER_OF_STAMP.items() if quarter in quarters]
    for target in sorted(targets):
        folder = root / f"{target:09d}"[:4] / f"{target:09d}"
        for stamp in stamps:
            yield Source((folder / mission.light_curve_name(target, stamp)).url, may_be_absent=True, is_public=True)


def prefixes(root: Location) -> list[Location]:
    """No prefix selects a quarter, so a whole one is found by listing all of these."""
    if not (found := [root / name for name in root.names() if re.fullmatch(r"\d{4}", name)]):
        raise Arc2LakeError(f"{root} holds no folders of light curves")
    return found


def list_prefix(task: tuple[Location, Collection[int]]) -> list[Source]:
    prefix, quarters = task
    found = discover([prefix.url], prefix.options)
    return [source._replace(is_public=True) for source in found if identify(source.url)[0] in quarters]


def identify(url: str) -> tuple[int, int]:
    """The quarter and target that an archive name stands for, or (−1, 0)."""
    match = _NAME.search(url)
    return (_QUARTER_OF_STAMP.get(match[2], -1), int(match[1])) if match else (-1, 0)
