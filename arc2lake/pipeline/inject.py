"""The trials of `arc2lake inject` in one span, which are stored beside the run."""

import itertools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from arc2lake import schema
from arc2lake.bridge import stars
from arc2lake.errors import Arc2LakeError
from arc2lake.lake import injections
from arc2lake.lake.codec import fingerprint
from arc2lake.lake.groups import RAW, Group
from arc2lake.lake.ledger import runs
from arc2lake.lake.ledger.lease import writing
from arc2lake.lake.ledger.row_table import Row
from arc2lake.pipeline.cluster import Cluster
from arc2lake.pipeline.hosts import eligible_stars
from arc2lake.pipeline.ingest import staging
from arc2lake.science.correction import METHOD_VERSION, Method
from arc2lake.science.injection.trials import Measures, Signal, Trial
from arc2lake.science.stage import columns_for
from arc2lake.settings import Resolved, Selection

TRIALS_PER_TASK = 50


class Host(NamedTuple):
    """One trial's star. Sorted, the trials of a star and of its neighbours in the cubes come together."""

    position: int
    trial: int
    row: Row


@dataclass(frozen=True)
class Trials:
    run: Group
    settings: Resolved
    channels: dict[int, str]
    test: str | Signal
    seed: int
    hosts: list[Host]
    shard_size: int


def inject_span(
    run: Group, test: str | Signal, trials: int, seed: int, label: str, selection: Selection, cluster: Cluster
) -> Group | None:
    kind = test if isinstance(test, str) else label
    group = injections.group_for(
        run, kind, trials, seed, "" if selection.has_whole_spans else f"-{staging.selection_key(selection)[:6]}"
    )
    with writing(group) as group:
        record = runs.load_existing(run)
        listed, eligible = eligible_stars(run, selection)
        rows = listed.rows
        shard_size = listed.shard_size
        run = run.over(listed.extent)
        table = schema.named(schema.TRIAL | (schema.TRIALS[test] if isinstance(test, str) else {}), run.span.product)
        _refuse_mixture(run, kind, table)
        if not eligible:
            return None
        attributes = {"complete": True, "test": kind, "trials": trials, "seed": seed, "run": run.name}
        attributes["run_fingerprint"] = run.attributes()["fingerprint"]
        if isinstance(test, str) and attributes.items() <= group.attributes().items():
            return group

        eligible.sort(key=lambda at: fingerprint(seed, rows[at].target))
        hosts = sorted(Host(at, trial, rows[at]) for trial, at in zip(range(trials), itertools.cycle(eligible)))
        tasks = []
        for some in (hosts[start : start + TRIALS_PER_TASK] for start in range(0, trials, TRIALS_PER_TASK)):
            channels = {row.channel: record.channels[row.channel] for _, _, row in some if record.channels}
            settings = record.settings.for_stars([host.row for host in some])
            tasks.append(Trials(run.sibling(run.name), settings, channels, test, seed, some, shard_size))
        measured: dict[int, Measures] = {}
        for _, measures in cluster.map(f"{run.span} {kind}", run_trials, tasks, "trials", lambda task: len(task.hosts)):
            measured |= measures
        columns = {name: np.array([measured[number][name] for number in range(trials)]) for name in table}
        group.publish(table, columns, attributes | {"method_version": METHOD_VERSION})
    return group


def _refuse_mixture(run: Group, kind: str, table: schema.Table) -> None:
    """A function's label may be the name of one of our signals, but their trials must not be counted together."""
    for other in injections.stored(run).get(kind, []):
        if other.variables() != set(table):
            raise Arc2LakeError(f"{other} holds trials of another signal called {kind!r}. Delete that folder first.")


def run_trials(task: Trials) -> dict[int, Measures]:
    rows = {position: row for position, _, row in task.hosts}
    channels = stars.read_channels(task.run, task.channels)
    method = Method(task.settings)
    span = task.run.span
    columns = {*schema.CORE_CURVES, *columns_for(task.settings.stages, task.settings)}
    measured = {}
    for (position, row), star in zip(
        rows.items(), stars.Sample(task.run.sibling(RAW), rows, task.shard_size, columns), strict=True
    ):
        host = Trial(method, star, channels.get(row.channel), span.product.periods)
        for number in (one.trial for one in task.hosts if one.position == position):
            measures = host.run(task.test, np.random.default_rng([task.seed, span.number, number]))
            measured[number] = {"trial": number, "target": row.target, span.telescope.magnitude: row.mag, **measures}
    return measured
