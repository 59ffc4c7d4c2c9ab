"""Where the public archive keeps a quarter's files. Environment variables point these at a mirror."""

import itertools
import os
import re
from collections.abc import Collection, Iterator

from arc2lake.archive.sources import Source, anonymous, discover
from arc2lake.errors import Arc2LakeError
from arc2lake.missions import KEPLER, Span
from arc2lake.storage import Location, Options

KEYWORD = "mast"


def light_curves_root(options: Options) -> Location:
    url = os.environ.get("ARC2LAKE_MAST_URL", KEPLER.light_curves_url)
    return Location.of(url, anonymous(options))


def cbv_files(spans: Collection[Span]) -> list[Source]:
    root = Location.of(os.environ.get("ARC2LAKE_MAST_CBV_URL", KEPLER.cbvs_url))
    return [Source((root / KEPLER.cbv_name(span)).url, is_public=True) for span in spans]


def light_curves(root: Location, spans: Collection[Span], targets: Collection[int]) -> Iterator[Source]:
    """Every key at which one of the stars could be."""
    for target, span in itertools.product(sorted(targets), spans):
        for key in KEPLER.archive_keys(span, target):
            yield Source((root / key).url, may_be_absent=True, is_public=True)


def prefixes(root: Location) -> list[Location]:
    """No prefix selects a quarter, so a whole one is found by listing all of these."""
    if not (found := [root / name for name in root.names() if re.fullmatch(r"\d{4}", name)]):
        raise Arc2LakeError(f"{root} holds no folders of light curves")
    return found


def list_prefix(task: tuple[Location, Collection[Span]]) -> list[Source]:
    prefix, spans = task
    found = discover([prefix.url], prefix.options)
    return [source._replace(is_public=True) for source in found if KEPLER.identify(source.url)[0] in spans]
