"""The files that the public archive has for a selection. Listing takes long, so the lake keeps the list."""

import datetime
from collections import defaultdict

from arc2lake.archive import mast
from arc2lake.archive.sources import Source
from arc2lake.errors import listing
from arc2lake.lake.documents import LEDGER
from arc2lake.lake.ledger import records
from arc2lake.lake.store import Lake
from arc2lake.missions import Span, identify
from arc2lake.pipeline.cluster import Cluster
from arc2lake.settings import Selection
from arc2lake.storage import Location, Options
from arc2lake.summary import Summary

FOLDER = f"{LEDGER}/listings"


def light_curves(
    lake: Lake, selection: Selection, options: Options, cluster: Cluster, summary: Summary, *, relist: bool
) -> list[Source]:
    sources: list[Source] = []
    by_root = defaultdict(list)
    dates: dict[Span, str] = {}
    for span in mast.spans_of(selection):
        roots = mast.roots_of(span, options)
        if selection.targets is not None and not selection.target_ranges:
            sources += mast.light_curves(span, selection.targets_in(span.catalog), options)
        elif not relist and (kept := _kept(lake, span, roots)):
            dates[span] = kept[0]
            sources += kept[1]
        else:
            by_root[roots[0].url].append(span)
    for spans in by_root.values():
        root, prefixes = mast.prefixes(spans, options)
        listed = cluster.map("list", mast.list_prefix, prefixes, "folders")
        found = sorted(source for _, some in listed for source in some)
        for span in spans:
            _keep(lake, span, root, [source for source in found if identify(source.url)[0] == span])
        sources += found
    if dates:
        summary.notes.append(
            f"The files of {listing(dates, 18)} are as listed on {min(dates.values())}. --relist looks again."
        )
    return sources


def _key(span: Span) -> str:
    return f"{FOLDER}/{span.node}.jsonl.gz"


def _keep(lake: Lake, span: Span, root: Location, sources: list[Source]) -> None:
    """Keys are kept without the root, whose URL may hold a password."""
    if all(source.url.startswith(root.url) for source in sources):
        heading = {"root": str(root), "date": datetime.date.today().isoformat()}
        keys = [(source.url.removeprefix(root.url), source.stamp) for source in sources]
        lake.write(_key(span), records.encode_list([heading, *keys]))


def _kept(lake: Lake, span: Span, roots: list[Location]) -> tuple[str, list[Source]] | None:
    """The date and the files. A list that is damaged, empty or of another mirror is simply made again."""
    if not records.is_whole_list(data := lake.read(_key(span)) or b""):
        return None
    heading, *keys = records.decode_list(data)
    theirs = (root for root in roots if str(root) == heading["root"])
    sources = [Source(root.url + key, stamp, is_public=True) for root in theirs for key, stamp in keys]
    return (heading["date"], sources) if sources else None
