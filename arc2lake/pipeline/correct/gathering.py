"""After the shards: gather each star's small results, and add the scores that need a whole channel."""

import math
from collections import Counter, defaultdict
from collections.abc import Mapping
from contextlib import ExitStack
from tempfile import SpooledTemporaryFile
from typing import IO, Any

import numpy as np

from arc2lake import schema
from arc2lake.bridge import results
from arc2lake.codes import STAGES, Pointing, PriorUsed, Status, Suspicion, names
from arc2lake.lake import codec, harm
from arc2lake.lake.codec import Arrays
from arc2lake.lake.shards import Shard
from arc2lake.pipeline.correct.planning import Plan
from arc2lake.science import scores
from arc2lake.science.numerics.blas import one_thread

MOST_SKETCH_BYTES = 2**21  # of a channel, before they wait on disk


def gather(plan: Plan) -> tuple[Arrays, dict[str, str]]:
    """The run's small arrays, and the digests of its shards and of all that is written here.

    The arrays with an entry for each vector take 1.4 GB for a million stars, so they are written a chunk at a time.
    """
    table = plan.table
    count = len(plan.listed.rows)
    by_vector = {name: one for name, one in schema.per_star(table).items() if {"k", "vector"}.intersection(one.dims)}
    like = schema.blank(table, stars=1, vectors=0, cadences=0)
    values = {name: one.repeat(count, axis=0) for name, one in like.items() if one.size and name != "sketch"}
    events: list[Arrays] = []
    digests: dict[str, str] = {}
    with ExitStack() as files:
        sketches = {
            number: files.enter_context(SpooledTemporaryFile(MOST_SKETCH_BYTES)) for number in plan.listed.by_channel
        }
        for start in range(0, count, codec.TABLE_CHUNK_ROWS):
            rows = slice(start, min(count, start + codec.TABLE_CHUNK_ROWS))
            found = _receipts(plan, rows, [*values, *by_vector, "sketch"], events, digests)
            for name, array in values.items():
                array[rows] = found[name]
            digests |= plan.group.write_chunk(by_vector, found, start, count)
            for number, file in sketches.items():
                file.write(found["sketch"][plan.listed.headers["channel"][rows] == number].tobytes())
        values["residual_correlation"] = _correlations(plan, values["status"] == Status.OK, sketches)
    return values | results.join(events), digests


def _receipts(plan: Plan, rows: slice, names: list[str], events: list[Arrays], digests: dict[str, str]) -> Arrays:
    """The named arrays of some rows. The shards that start among those add to the `events` and the `digests`."""
    size = plan.listed.shard_size
    shards = plan.shards[rows.start // size : math.ceil(rows.stop / size)]
    pieces = defaultdict(list)
    for shard, (receipt, own) in zip(shards, plan.group.lake.each(Shard.receipt_and_digests, shards), strict=True):
        for name in names:
            pieces[name].append(receipt[name][max(0, rows.start - shard.rows.start) : rows.stop - shard.rows.start])
        if shard.rows.start >= rows.start:
            events.append({name: receipt[name] for name in schema.events(plan.table)})
            digests |= own
    return {name: np.concatenate(pieces.pop(name)) for name in names}


def _correlations(plan: Plan, is_corrected: np.ndarray, sketches: Mapping[int, IO[bytes]]) -> np.ndarray:
    """A score for each row. Stars are taken in order of number, so that the order of the rows does not matter."""
    correlation = np.full(is_corrected.size, np.nan)
    for number, members in plan.listed.by_channel.items():
        sketches[number].seek(0)
        by_row = np.frombuffer(sketches[number].read(), "float32").reshape(members.size, -1)
        scored = members[is_corrected[members]]
        with one_thread():
            correlation[scored] = scores.shared_correlation(by_row[np.sort(members).searchsorted(scored)])
    return correlation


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
