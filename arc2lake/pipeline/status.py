"""`arc2lake status`: what a lake holds, read from the store alone."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from arc2lake.errors import listing, number_of
from arc2lake.lake import freshness, shards, vectors
from arc2lake.lake.contents import Contents
from arc2lake.lake.documents import LAYOUT, LEDGER
from arc2lake.lake.groups import groups_of, is_run
from arc2lake.lake.ledger import inputs
from arc2lake.lake.store import Lake
from arc2lake.storage import Options, PathLike
from arc2lake.summary import counted, set_aside

_OF_RUNS = (
    "method_version",
    "settings",
    "statuses",
    "noise_rose",
    "suspect",
    "suspect_reasons",
    "pointing",
    "cbv_files",
)
_SHOWN = ("complete", "arc2lake_version", *_OF_RUNS, "outdated", "partly_read", "origin", "test", "trials")


def status(lake: PathLike, *, storage_options: Options | None = None) -> dict[str, Any]:
    """Say what a lake holds, and how far each part of it has got.

    It is safe to call this while a run is in progress.

    Args:
        lake: The path or URL of the lake.
        storage_options: Options that fsspec needs to reach a remote lake, such as `{"profile": "mine"}` for S3.

    Returns:
        A dictionary of plain values. Its entry "groups" describes each group by its path, and "rejected", "skipped" and
        "duplicates" describe the input files that were left out.

    Example:
        >>> run = arc2lake.status("demo.zarr")["groups"]["q09/arc2"]
        >>> run["complete"], run["statuses"]
        (True, {'ok': 240})
    """
    opened = Lake.open(lake, storage_options)
    held = Contents.exact(opened)
    groups = {}
    for span in held.spans:
        for group in (group.checked() for group in groups_of(opened, span)):
            attributes = group.attributes()
            facts = {"complete": False} | {key: attributes[key] for key in _SHOWN if key in attributes}
            if freshness.is_outdated(held, str(group), attributes):
                facts |= {"complete": False, "outdated": True}
            if channels := freshness.changed_channels(held, attributes):
                facts["outdated_channels"] = channels
            if plan := shards.saved_plan(group):
                facts |= {"stars": sum(shard.stars for shard in plan), "shards": len(plan)}
                facts["shards_done"] = len(plan) - len(shards.unfinished(group, plan))
            if "origin" in attributes:
                facts["channels"] = sorted(vectors.describe(group))
            groups[str(group)] = facts
    return {
        "lake": str(opened.root),
        "layout": opened.as_opened.attributes[LAYOUT],
        "groups": groups,
        "ingest_unfinished": any(name.endswith(".json") for name in opened.names(f"{LEDGER}/staging")),
        **inputs.set_aside(opened),
    }


def describe(state: dict[str, Any]) -> str:
    """`status` as text."""
    lines = [f"Lake: {state['lake']} (layout {state['layout']})"]
    lines += [f"  {path:<24} {'; '.join(_details(facts))}" for path, facts in state["groups"].items()]
    lines += _settings_of_runs(state["groups"])
    if state["ingest_unfinished"]:
        lines.append("An ingest is under way or was interrupted.")
    return "\n".join(lines + set_aside(state["skipped"], state["duplicates"], state["rejected"]))


def _settings_of_runs(groups: dict[str, dict[str, Any]]) -> Iterator[str]:
    """Once for all the spans in which a run has the same."""
    nodes = defaultdict(list)
    for path, facts in groups.items():
        node, name = path.split("/")
        if "settings" in facts and is_run(name):
            nodes[name, ", ".join(f"{key}={value}" for key, value in facts["settings"].items())].append(node)
    return (f"Settings of {name} in {listing(own, 4)}: {settings}" for (name, settings), own in nodes.items())


def _details(facts: dict[str, Any]) -> Iterator[str]:
    yield "complete" if facts["complete"] else "out of date" if "outdated" in facts else "UNFINISHED"
    if "shards" in facts:
        yield number_of(facts["stars"], "star")
        if not facts["complete"] and "outdated" not in facts:
            yield f"{facts['shards_done']} of {facts['shards']} shards written"
    if "statuses" in facts:
        yield counted(facts["statuses"])
    if facts.get("suspect"):
        yield f"{facts['suspect']:,} suspect ({counted(facts['suspect_reasons'])})"
    elif facts.get("noise_rose"):
        yield f"noise rose in {number_of(facts['noise_rose'], 'star')}"
    if set(facts.get("pointing", ())) - {"removed"}:
        yield f"pointing: {counted(facts['pointing'])}"
    if "partly_read" in facts:
        yield f"{listing(facts['partly_read'])} read for only some stars: ingest the others' files again"
    if "origin" in facts:
        yield f"{facts['origin']} vectors for {number_of(len(facts['channels']), 'channel')}"
    if "trials" in facts:
        yield number_of(facts["trials"], "trial")
    if stale := facts.get("outdated_channels"):
        yield f"it learned from the stars of channel {listing(stale, 84)}, which have changed"
