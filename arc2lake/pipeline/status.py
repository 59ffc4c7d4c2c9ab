"""`arc2lake status`: what a lake holds, read from the store alone."""

from typing import Any

from arc2lake.errors import listing
from arc2lake.lake import inputs, shards, vectors
from arc2lake.lake.groups import groups_of
from arc2lake.lake.store import LEDGER, Lake
from arc2lake.pipeline.summary import counted, named
from arc2lake.storage import Options, PathLike

_SHOWN = (
    "complete",
    "arc2lake_version",
    "method_version",
    "settings",
    "statuses",
    "cbv_files",
    "outdated",
    "outdated_channels",
    "origin",
    "test",
    "trials",
)


def status(lake: PathLike, *, storage_options: Options | None = None) -> dict[str, Any]:
    """What a lake holds and how far each group has got, as plain values. It is safe to call during a run."""
    opened = Lake.open(lake, storage_options)
    groups = {}
    for quarter in opened.quarters():
        for group in (group.checked() for group in groups_of(opened, quarter)):
            attributes = group.attributes()
            facts = {"complete": False} | {key: attributes[key] for key in _SHOWN if key in attributes}
            if plan := shards.saved_plan(group):
                facts |= {"stars": sum(shard.stars for shard in plan), "shards": len(plan)}
                facts["shards_done"] = len(plan) - len(shards.unfinished(group, plan))
            if "origin" in attributes:
                facts["channels"] = sorted(vectors.describe(group))
            groups[str(group)] = facts
    return {
        "lake": str(opened.root),
        "layout": opened.document()["attributes"]["arc2lake_layout"],
        "groups": groups,
        "ingest_unfinished": any(name.endswith(".json") for name in (opened.root / LEDGER / "staging").names()),
        **inputs.set_aside(opened),
    }


def describe(state: dict[str, Any]) -> str:
    """`status` as text."""
    lines = [f"Lake: {state['lake']} (layout {state['layout']})"]
    for path, facts in state["groups"].items():
        details = ["complete" if facts["complete"] else "out of date" if "outdated" in facts else "UNFINISHED"]
        if "shards" in facts:
            details.append(f"{facts['stars']:,} stars")
            details += [f"{facts['shards_done']} of {facts['shards']} shards written"] * (not facts["complete"])
        details += [counted(facts["statuses"])] if "statuses" in facts else []
        details += (
            [f"{facts['origin']} vectors for {len(facts['channels'])} of 84 channels"] if "origin" in facts else []
        )
        details += [f"{facts['trials']:,} trials"] if "trials" in facts else []
        if stale := facts.get("outdated_channels"):
            details.append(f"depended on the old ensemble in channel {listing(stale, 84)}")
        lines.append(f"  {path:<24} {'; '.join(details)}")
    lines += ["An ingest is under way or was interrupted."] * state["ingest_unfinished"]
    lines += [f"Skipped: {counted(state['skipped'])}"] * bool(state["skipped"])
    return "\n".join(
        lines + named("Duplicates passed over", state["duplicates"]) + named("Rejected", state["rejected"])
    )
