"""After the shards: gather each star's small results, and add the scores that need a whole channel."""

from collections import Counter
from typing import Any

import numpy as np

from arc2lake.codes import STAGES, PriorUsed, Status
from arc2lake.errors import Arc2LakeError
from arc2lake.lake import results
from arc2lake.lake.codec import Arrays
from arc2lake.lake.shards import Shard
from arc2lake.pipeline.cluster import Cluster
from arc2lake.pipeline.planning import Plan
from arc2lake.science import scores
from arc2lake.storage import concurrently


def gather(plan: Plan, cluster: Cluster) -> Arrays:
    """Every array of the run but the cubes."""
    blank = results.blank(len(plan.listed.rows), plan.run.settings.vectors, cadences=0)
    values, events = {name: array for name, array in blank.items() if array.size}, []
    receipts = concurrently(Shard.receipt, plan.shards, remote=not plan.group.location.is_local)
    for shard, receipt in zip(plan.shards, receipts, strict=True):
        if receipt is None:
            raise Arc2LakeError(f"shard {shard.index} of {plan.group} is not finished. Run the command again.")
        for name, array in values.items():
            array[shard.rows] = receipt[name]
        events.append({name: receipt[name] for name in results.EVENTS})
    values["residual_correlation"] = _correlations(plan, values["status"], values.pop("sketch"), cluster)
    return values | results.join(events)


def _correlations(plan: Plan, status: np.ndarray, sketches: np.ndarray, cluster: Cluster) -> np.ndarray:
    """Stars are compared in order of KIC, so that the order of the rows does not matter."""
    by_target = np.argsort([row.target for row in plan.listed.rows])
    corrected = by_target[status[by_target] == Status.OK]
    channel = np.array([row.channel for row in plan.listed.rows])[corrected]
    groups = (corrected[channel == number] for number in np.unique(channel))
    tasks = [(members, sketches[members]) for members in groups if members.size > 1]
    correlation, label = np.full(status.size, np.nan), f"Q{plan.group.quarter} scores"
    for (members, _), scored in cluster.map(label, score_channel, tasks, [1] * len(tasks), "channels"):
        correlation[members] = scored
    return correlation


def score_channel(task: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    return scores.shared_correlation(task[1])


def tally(values: Arrays) -> dict[str, Any]:
    """What the closing summary and `status` say, kept so that neither has to read the arrays."""
    counts = Counter(Status(code).name.lower() for code in values["status"].tolist())
    cdpp = [column[np.isfinite(column)] for column in values["cdpp"][values["status"] == Status.OK].T]
    return {
        "statuses": dict(sorted(counts.items())),
        "dropouts": int(values["n_jumps"].sum()),
        "sigma_rose": int(values["sigma_rose"].sum()),
        "prior_fallbacks": int((values["prior"] == PriorUsed.PAPER_AS_FALLBACK).sum()),
        "median_cdpp": {stage: float(np.median(one)) for stage, one in zip(STAGES, cdpp, strict=True) if one.size},
    }
