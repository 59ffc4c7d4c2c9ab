"""`arc2lake inject`: what a run's correction does to known signals."""

import itertools
import re
import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from arc2lake import run_spans, schema
from arc2lake.arguments import instance, whole
from arc2lake.bridge import stars
from arc2lake.errors import Arc2LakeError, UsageError, listing
from arc2lake.lake import injections
from arc2lake.lake.codec import fingerprint
from arc2lake.lake.contents import Contents
from arc2lake.lake.groups import RAW, Group
from arc2lake.lake.index import lookup
from arc2lake.lake.ledger import runs
from arc2lake.lake.ledger.lease import writing
from arc2lake.lake.ledger.row_table import Row
from arc2lake.lake.store import Lake
from arc2lake.pipeline.cluster import Cluster
from arc2lake.pipeline.hosts import eligible_stars
from arc2lake.pipeline.ingest import staging
from arc2lake.pipeline.inject_joined import inject_joined
from arc2lake.science.correction import METHOD_VERSION, Method
from arc2lake.science.injection import joined_trials
from arc2lake.science.injection.trials import Measures, Signal, Trial
from arc2lake.science.stage import columns_for
from arc2lake.settings import DEFAULT_NAME, Resolved, Selection
from arc2lake.storage import Options, PathLike

if TYPE_CHECKING:
    import xarray as xr
    from distributed import Client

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


def inject(
    lake: PathLike,
    signal: str | Signal = "sinusoids",
    *,
    trials: int = 500,
    seed: int = 0,
    label: str = "custom",
    joined: bool = False,
    name: str = DEFAULT_NAME,
    select: Selection | None = None,
    client: "Client | None" = None,
    workers: int | None = None,
    progress: bool = True,
    storage_options: Options | None = None,
) -> "xr.Dataset":
    """Measure what a run's correction does to signals that are added to its stars.

    Each trial adds a known signal to one star, and corrects the star with and without it, as the run did. The
    difference between the two is the recovered signal. The trials are stored beside the run, whose own results do not
    change.

    Args:
        lake: The path or URL of the lake.
        signal: The kind of signal. "sinusoids", "transits" and "steps" are the tests of Aigrain et al. (2017). The
            others are "slow_waves", "dropouts", "flares", "eclipses", "long_transits" and "comets". You can also give a
            function of the times (BKJD or BTJD) and a NumPy random generator, which returns the signal as a fraction of
            the star's flux.
        trials: The number of trials in each quarter, sector or campaign. No star is used twice until all have been
            used.
        seed: The seed that decides the stars and the signals.
        label: The name under which a function's trials are stored. They replace earlier trials with the same label,
            number and seed.
        joined: Whether to add each signal to all of a star's quarters, sectors or campaigns, and to score it after they
            are joined. The signal is then "slow_waves", "random_walks", "sinusoids" or a function. `trials` counts
            all the trials, and they are not stored.
        name: The name of the run whose settings, vectors and priors are used.
        select: Which stars to draw from. By default it is all that the run corrected.
        client: A Dask client whose cluster does the work. By default the current client is used. If there is none, a
            local cluster is started when the work is large enough to need one.
        workers: The largest number of worker processes for a local cluster. By default there is one for each core.
        progress: Whether to show progress bars on stderr.
        storage_options: Options that fsspec needs to reach a remote lake, such as `{"profile": "mine"}` for S3.

    Returns:
        An xarray Dataset along `trial`. `recovered_share` is the share of the signal that survived, and `pearson` is
        the correlation of the recovered signal with the injected one. Each named signal adds variables of its own.
        Joined trials have `relative_error`, and `stitched_error` for what dividing by medians would leave.

    Example:
        >>> trials = arc2lake.inject("demo.zarr", "transits", trials=20)
        >>> bool(trials["recovered_share"].median() > 0.9)
        True
    """
    known = joined_trials.SIGNALS if joined else injections.TESTS
    if not callable(signal) and not (isinstance(signal, str) and signal in known):
        if isinstance(signal, str) and signal in joined_trials.SIGNALS:
            raise UsageError(f"{signal} run through many spans, so they need --joined")
        what = "a joined signal" if joined else "the signal"
        raise UsageError(f"{what} must be a function or one of {listing(known)}, not {signal!r}")
    if not re.fullmatch(r"\w{1,40}", label, re.ASCII) or label in injections.PAPER_TESTS:
        raise UsageError(f"the label {label!r} must be letters, digits and '_', and not one of the paper's tests")
    trials = whole(trials, "trials")
    seed = whole(seed, "seed")
    if trials < 1 or seed < 0:
        raise UsageError("there must be at least one trial, and the seed cannot be negative")
    selection = instance(select, Selection, "select")
    held = Contents(Lake.open(lake, storage_options))
    groups = run_spans.begun(held, name, selection)
    if selection.targets:  # a span that has none of them need not be finished
        found = lookup.placed(held, [run.span for run in groups], selection.targets, with_planned=True)
        groups = [run for run in groups if found[run.span].stars.size] or groups
    groups = run_spans.finished(groups)
    with Cluster(client, workers, progress) as cluster:
        if joined:
            measured = inject_joined(groups, signal, trials, seed, selection, cluster)
        else:
            stored = [_inject_span(run, signal, trials, seed, label, selection, cluster) for run in groups]
            done = [group.checked() for group in stored if group]
            measured = injections.open_together(done).load().drop_encoding() if done else None
    if measured is None:
        raise Arc2LakeError(f"no corrected star of the run {name!r} is selected")
    if (made := groups[0].attributes()["method_version"]) != METHOD_VERSION:
        methods = listing([METHOD_VERSION] if joined else np.unique(measured["method_version"]))
        warnings.warn(
            f"the run {name!r} was made by method {made}; these trials measure method {methods}", stacklevel=2
        )
    return measured


def _inject_span(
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
