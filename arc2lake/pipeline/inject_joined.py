"""`inject --joined`: signals that run through all of a star's spans. These trials are not stored."""

import itertools
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from arc2lake import run_spans, schema
from arc2lake.bridge import stars
from arc2lake.errors import UsageError
from arc2lake.lake.codec import fingerprint
from arc2lake.lake.groups import RAW, Group
from arc2lake.lake.ledger import runs
from arc2lake.lake.ledger.row_table import Row
from arc2lake.missions import Span
from arc2lake.pipeline.cluster import Cluster
from arc2lake.pipeline.hosts import eligible_stars
from arc2lake.science.correction import METHOD_VERSION, Method
from arc2lake.science.injection.joined_trials import Host, JoinedTrial
from arc2lake.science.injection.trials import Measures, Signal
from arc2lake.settings import Resolved, Selection

if TYPE_CHECKING:
    import xarray as xr


class Place(NamedTuple):
    """Where a star is in one span, and what its run was given there."""

    run: Group
    position: int
    row: Row
    shard_size: int
    settings: Resolved
    channels: dict[int, str]

    def host(self) -> Host:
        columns = {*schema.CORE_CURVES, *schema.EXTRAS}
        [star] = stars.Sample(self.run.sibling(RAW), {self.position: self.row}, self.shard_size, columns)
        return Host(Method(self.settings), star, stars.read_channels(self.run, self.channels).get(self.row.channel))


@dataclass(frozen=True)
class Trials:
    """Those of one star."""

    places: list[Place]
    test: str | Signal
    seed: int
    numbers: list[int]


def inject_joined(
    groups: Sequence[Group], test: str | Signal, trials: int, seed: int, selection: Selection, cluster: Cluster
) -> "xr.Dataset | None":
    """None if no star is selected."""
    import xarray as xr

    if len(missions := dict.fromkeys(run.span.product.mission for run in groups)) > 1:
        raise UsageError(f"the run has {' and '.join(missions)}, which are never joined: select the spans of one")
    eligible = {target for run in groups for target in _targets(run, selection)}
    hosts = sorted(eligible, key=lambda target: fingerprint(seed, target))[:trials]
    if not hosts:
        return None
    numbers = defaultdict(list)
    for number, target in zip(range(trials), itertools.cycle(hosts)):
        numbers[target].append(number)
    places: dict[int, dict[Span, Place]] = defaultdict(dict)
    for place in (place for run in groups for place in _places(run, hosts)):
        places[place.row.target][place.run.span] = place
    tasks = [
        Trials([own[span] for span in run_spans.without_repeats(list(own))[0]], test, seed, numbers[target])
        for target, own in places.items()
    ]
    measured: dict[int, Measures] = {}
    for _, measures in cluster.map("joined", run_trials, tasks, "trials", lambda task: len(task.numbers)):
        measured |= measures
    table = schema.JOINED_TRIAL | (schema.JOINED_SURVIVAL if test == "survival" else {})
    variables = {
        name: ("trial", np.array([measured[at].get(name, one.fill) for at in range(trials)], one.dtype), one.attributes)
        for name, one in schema.named(table, groups[0].span.product).items()
    }
    return xr.Dataset(variables, attrs={"trials": trials, "seed": seed, "method_version": METHOD_VERSION})


def _targets(run: Group, selection: Selection) -> list[int]:
    listed, positions = eligible_stars(run, selection)
    return [listed.rows[at].target for at in positions]


def _places(run: Group, targets: list[int]) -> Iterator[Place]:
    """A star that was selected on one channel is joined across all that it falls on."""
    listed, positions = eligible_stars(run, Selection(targets=targets))
    record = runs.load_existing(run)
    plain = run.over(listed.extent).sibling(run.name)
    for at in positions:
        row = listed.rows[at]
        channels = {row.channel: record.channels[row.channel]} if record.channels else {}
        yield Place(plain, at, row, listed.shard_size, record.settings.for_stars([row]), channels)


def run_trials(task: Trials) -> dict[int, Measures]:
    first = task.places[0]
    span = first.run.span
    trial = JoinedTrial([place.host() for place in task.places], span.product.drifts)
    star = {"target": first.row.target, span.telescope.magnitude: first.row.mag}
    return {
        number: {"trial": number, **star, **trial.run(task.test, np.random.default_rng([task.seed, number]))}
        for number in task.numbers
    }
