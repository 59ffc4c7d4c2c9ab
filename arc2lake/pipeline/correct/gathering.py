"""After the shards: gather each star's small results, and add the scores that need a whole channel."""

from collections import Counter
from typing import Any, NamedTuple

import numpy as np

from arc2lake import schema
from arc2lake.bridge import results
from arc2lake.codes import STAGES, Pointing, PriorUsed, Status, Suspicion, names
from arc2lake.lake import harm
from arc2lake.lake.codec import Arrays
from arc2lake.pipeline.cluster import Cluster
from arc2lake.pipeline.correct.planning import Plan
from arc2lake.science import scores


class Scoring(NamedTuple):
    """The stars of one channel."""

    rows: np.ndarray
    corrected: np.ndarray
    sketches: np.ndarray


def gather(plan: Plan, cluster: Cluster) -> tuple[Arrays, dict[str, str]]:
    """Every array of the run but the cubes, and the digests of its shards."""
    table = plan.table
    blank = schema.blank(table, len(plan.listed.rows), plan.run.settings.vectors, cadences=0)
    values = {name: array for name, array in blank.items() if array.size}
    events = []
    # Sketches are kept by channel, so that tasks take slices, and by number, so that the order of rows does not matter.
    target, channel = (np.array([getattr(row, name) for row in plan.listed.rows]) for name in ("target", "channel"))
    order = np.lexsort((target, channel))
    sketches = values.pop("sketch")
    place = order.argsort()
    receipts = plan.group.lake.each(lambda shard: shard.receipt_and_digests(), plan.shards)
    shard_digests: dict[str, str] = {}
    for shard, (receipt, digests) in zip(plan.shards, receipts, strict=True):
        shard_digests |= digests
        for name, array in values.items():
            array[shard.rows] = receipt[name]
        sketches[place[shard.rows]] = receipt["sketch"]
        events.append({name: receipt[name] for name in schema.events(table)})
    values["residual_correlation"] = _correlations(plan, values["status"], order, channel[order], sketches, cluster)
    return values | results.join(events), shard_digests


def _correlations(
    plan: Plan, status: np.ndarray, order: np.ndarray, channel: np.ndarray, sketches: np.ndarray, cluster: Cluster
) -> np.ndarray:
    """A score for each row. `channel` and `sketches` are those of the rows in `order`."""
    corrected = status == Status.OK
    starts = np.flatnonzero(np.diff(channel)) + 1
    members = zip(np.split(order, starts), np.split(sketches, starts), strict=True)
    tasks = [Scoring(rows, corrected[rows], theirs) for rows, theirs in members if corrected[rows].sum() > 1]
    correlation = np.full(status.size, np.nan)
    label = f"{plan.group.span} scores"
    for task, scored in cluster.map(label, score_channel, tasks, "channels", is_small_job=True):
        correlation[task.rows[task.corrected]] = scored
    return correlation


def score_channel(task: Scoring) -> np.ndarray:
    return scores.shared_correlation(task.sketches[task.corrected])


def totals(values: Arrays) -> dict[str, Any]:
    """What the closing summary and `status` say, kept so that neither has to read the arrays."""
    counts = Counter(Status(code).name.lower() for code in values["status"].tolist())
    cdpp = [column[np.isfinite(column)] for column in values["cdpp"][values["status"] == Status.OK].T]
    outcomes = Counter(Pointing(code).name.lower() for code in values.get("pointing_status", np.empty(0)).tolist())
    del outcomes["not_tried"]
    reasons = values["suspect_reasons"]
    by_reason = [np.count_nonzero(reasons & reason.value) for reason in Suspicion]
    return {
        **({"pointing": dict(sorted(outcomes.items()))} if outcomes else {}),
        "statuses": dict(sorted(counts.items())),
        "dropouts": int(values["n_jumps"].sum()),
        "sigma_rose": int(values["sigma_rose"].sum()),
        "noise_rose": int(values["noise_rose"].sum()),
        "suspect": int(np.count_nonzero(reasons)),
        "suspect_reasons": {name: int(count) for name, count in zip(names(Suspicion), by_reason, strict=True) if count},
        "partly_uncovered": int(np.count_nonzero(values.get("n_uncovered", 0))),
        "centred_on_zero": int(harm.lacks_level(values["status"], values["range"]).sum()),
        "prior_fallbacks": int((values["prior"] == PriorUsed.BROAD).sum()),
        "median_cdpp": {stage: float(np.median(one)) for stage, one in zip(STAGES, cdpp, strict=True) if one.size},
    }
