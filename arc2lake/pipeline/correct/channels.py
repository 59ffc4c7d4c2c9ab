"""Before any star is corrected: prepare each channel's vectors and, if asked, learn from its stars."""

import heapq
import warnings
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from arc2lake.bridge import stars
from arc2lake.errors import Arc2LakeError, listing
from arc2lake.lake import vectors
from arc2lake.lake.codec import fingerprint
from arc2lake.lake.groups import CBV, RAW, Group
from arc2lake.lake.ledger import recorded, row_table, runs
from arc2lake.lake.ledger.row_table import Row, RowTable
from arc2lake.lake.vectors import VectorSet
from arc2lake.missions import Span
from arc2lake.pipeline.cluster import Cluster
from arc2lake.pipeline.correct import borrowing
from arc2lake.science.channel import channel_from, channel_over, derive_vectors, interpolated, learn_prior
from arc2lake.science.correction import Method
from arc2lake.science.numerics.bins import Bins
from arc2lake.science.stage import columns_for, stages_before
from arc2lake.science.star import Channel, per_hour
from arc2lake.settings import Resolved

# More stars than this improve neither the prior nor the vectors, and would cost memory.
MOST_LEARNED_FROM = 500
MOST_IN_SMALL_JOB = 128  # channels and stars


class NoVectors(Arc2LakeError):
    """A span can be given no vectors at all."""


@dataclass(frozen=True)
class ChannelTask:
    run: Group
    settings: Resolved
    number: int
    ingested: VectorSet | None
    teacher: Span  # whose stars are learned from
    sample: dict[int, Row]  # by position in its raw cubes
    shard_size: int
    method: str  # a digest of the method and its settings
    masks: dict[int, str]  # digests of the sample's own masks
    columns: Collection[str]  # those that are read of the sample

    @property
    def fingerprint(self) -> str:
        source = self.ingested and self.ingested.digest
        if self.ingested and self.ingested.lender:
            source = f"{source} of {self.ingested.lender}, lag {self.ingested.lag}"
        inputs = source, [row.key_of(self.columns) + self.masks.get(row.target, "") for row in self.sample.values()]
        return fingerprint(*inputs, self.method)

    @property
    def key(self) -> str:
        return stars.channel_key(self.number, self.fingerprint)


class _Ensemble(NamedTuple):
    """The stars that one channel can learn from."""

    span: Span
    listed: RowTable
    members: np.ndarray  # their positions in the span's raw cubes, in order of target

    def sample(self) -> dict[int, Row]:
        """Choosing by a hash of its number makes the sample the same however the lake was filled."""
        hashes = list(map(fingerprint, self.listed.headers["target"][self.members].tolist()))
        drawn = heapq.nsmallest(MOST_LEARNED_FROM, range(len(hashes)), key=hashes.__getitem__)
        return {at: self.listed.rows[at] for at in self.members[sorted(drawn)].tolist()}


def _ensembles(run: Group, listed: RowTable) -> dict[int, _Ensemble]:
    """By channel. Few stars have short cadence, so it learns from the long cadence wherever that has more."""
    tables = {run.span: listed}
    usual = Group(run.lake, run.span.product.vector_span(run.span), RAW)
    if run.span.product.is_on_request and usual.exists():
        tables[usual.span] = row_table.load_complete(usual)
    ensembles: dict[int, _Ensemble] = {}
    for span, table in tables.items():
        for number, members in table.by_channel.items():
            if number not in ensembles or members.size > ensembles[number].members.size:
                ensembles[number] = _Ensemble(span, table, members)
    return ensembles


def check_possible(
    run: Group, settings: Resolved, held: dict[int, VectorSet], listed: RowTable, chosen: RowTable
) -> None:
    """Refuse a span that cannot be detrended at all, and warn of vectors from another release."""
    if not settings.fits_cbvs:
        return
    if settings.derive_cbvs:
        fewest = run.span.product.instrument.fewest_to_derive
        ensembles = _ensembles(run, listed)
        most = max(len(ensembles[number].members) for number in chosen.by_channel)
        if most < fewest:
            raise NoVectors(
                f"deriving CBVs needs at least {fewest} stars in a channel, but {run.span} "
                f"has at most {most}. Ingest more stars, or give --cbv a CBV file."
            )
        return
    if not held and (run.span.product.instrument.needs_cbvs or settings.n_cbv):
        raise NoVectors(_lack_of_vectors(run, int(chosen.headers["data_release"].max())))
    needed = [held[number] for number in sorted(held.keys() & chosen.by_channel.keys())]
    for one in needed:
        own = one.extent(one.span_for(run.span))
        if one.lender and not borrowing.overlay(run.span, one).meets(own.size):
            raise Arc2LakeError(f"{one.origin} cannot be for {run.span}: its times are not those of the stars.")
        if not one.lender and not own.overlaps(run.span.extent):
            raise Arc2LakeError(
                f"{one.origin} cannot be for {run.span}: its cadences are {own.first} to {own.last}, "
                f"and the stars' are {run.span.first} to {run.span.last}. Give --cbv the right file."
            )
    for lender in sorted({one.span_for(run.span) for one in needed}):
        if lender.exptime > run.span.exptime and lender != run.span.product.vector_span(run.span):
            warnings.warn(f"{borrowing.described(run.span, lender)}, so faster systematics are left in", stacklevel=2)
    releases = set(chosen.headers[["channel", "data_release"]].tolist())
    pairs = {(held[channel].data_release, release) for channel, release in releases if channel in held}
    for theirs, ours in sorted(pairs):
        if theirs and ours and theirs != ours:
            warnings.warn(
                f"{run.span}: CBVs of data release {theirs} are used on light curves of release {ours}", stacklevel=2
            )


def _lack_of_vectors(run: Group, release: int) -> str:
    """It names the files that the user may have meant: those with no stars, or whose times are not known."""
    span = run.span
    strays = []
    for other in (Group(run.lake, one, CBV) for one in run.lake.spans() if one.product.mission == span.product.mission):
        if other.span.number == span.number or not other.sibling(RAW).exists():
            for one in list(vectors.describe(other).values())[:1]:
                is_untimed = other.span.number == span.number and one.zero is None and other.span.product.exptimes
                strays.append(f"{one.origin} is for {other.span}" + (" (ingest it again)" if is_untimed else ""))
    advice = f"Give --cbv the file {span.product.archive.cbv_name(span, release)} (or that of another release)"
    found = f" Of the files that the lake has, {listing(strays, 4)}." if strays else ""
    without = " With --cbv none, jumps and pointing are corrected without them." if span.product.motion else ""
    derive = "If you have dozens of stars on each channel, --cbv derive --prior ensemble finds vectors from them."
    return f"{span} has no CBVs. {advice}. {derive} With --no-detrend, only dropouts are removed.{without}{found}"


def plan(
    run: Group, settings: Resolved, held: dict[int, VectorSet], listed: RowTable, numbers: Collection[int], method: str
) -> list[ChannelTask]:
    if not settings.fits_cbvs:
        return []
    ensembles = _ensembles(run, listed) if settings.uses_ensemble else {}
    tasks = []
    for number in sorted(numbers):
        learns = number in ensembles and (
            number in held or settings.derive_cbvs or run.span.product.instrument.needs_cbvs
        )
        ensemble = ensembles[number] if learns else _Ensemble(run.span, listed, np.empty(0, int))
        teacher, shard_size, sample = ensemble.span, ensemble.listed.shard_size, ensemble.sample()
        narrowed = settings.for_stars(sample.values())
        if teacher != run.span:  # excluded ranges have the numbers of the run's own cadences
            narrowed = replace(
                narrowed, exclude=(), stages=teacher.product.stages, instrument=teacher.product.instrument
            )
        masks = recorded.masks_by_star(narrowed)
        columns = _columns_to_learn_from(narrowed)
        ingested = held.get(number)
        tasks.append(ChannelTask(run, narrowed, number, ingested, teacher, sample, shard_size, method, masks, columns))
    return tasks


def _columns_to_learn_from(settings: Resolved) -> set[str]:
    """Vectors are derived from stars whose dropouts have been found, for which the earlier stages are needed."""
    stages = (*stages_before("jumps", settings), "jumps") if settings.derive_cbvs else ()
    return columns_for(stages, settings) | ({"time"} if settings.ephemerides else set())


def prepare_all(run: Group, tasks: list[ChannelTask], cluster: Cluster) -> None:
    (run.location / stars.CHANNELS).make_folder()
    done = _prepared(run)
    waiting = [task for task in tasks if task.key not in done]
    is_small_job = len(waiting) + sum(len(task.sample) for task in waiting) <= MOST_IN_SMALL_JOB
    for _ in cluster.map(f"{run.span} channels", prepare, waiting, "channels", is_small_job=is_small_job):
        pass


def discard_others(run: Group, tasks: list[ChannelTask]) -> None:
    run.remove(sorted(_prepared(run) - {task.key for task in tasks}))


def _prepared(run: Group) -> set[str]:
    return {f"{stars.CHANNELS}/{name}" for name in (run.location / stars.CHANNELS).names()}


def prepare(task: ChannelTask) -> None:
    method = Method(task.settings)
    span = task.teacher
    channel = None
    made_from: list[int] = []
    if task.ingested or task.settings.derive_cbvs:
        sample = stars.Sample(Group(task.run.lake, span, RAW), task.sample, task.shard_size, task.columns)
        bins = Bins.of(span.first, span.extent.size, per_hour(span.cadence_days))
        if task.ingested:
            channel = _ingested_channel(task, task.ingested, bins)
        else:
            values, made_from = derive_vectors(method, sample)
            channel = channel_from(values.astype("float32"), task.settings.vectors, bins)
        if channel and task.settings.prior == "ensemble":
            channel = replace(channel, prior=learn_prior(method, sample, channel))
    if channel and span != task.run.span:
        channel = interpolated(channel, stars.overlay_by_table(task.run.span, span))
    stars.write_channel(task.run, task.key, channel, made_from)


def _ingested_channel(task: ChannelTask, one: VectorSet, bins: Bins) -> Channel | None:
    span = task.teacher
    lender = one.span_for(task.run.span)
    stack = vectors.read(Group(task.run.lake, lender, CBV), task.number, one.digest)
    if lender == span:
        values, spikes = stack.over(span)
        return channel_from(values, task.settings.vectors, bins, spikes)
    values, spikes = stack.over(lender.over(one.extent(lender)))
    return channel_over(borrowing.overlay(span, one), values, task.settings.vectors, bins, spikes)


def publish_derived(run: Group, fingerprints: dict[int, str]) -> None:
    """Store a run's derived vectors beside the ingested ones."""
    sets = {}
    values = {}
    n_stars = {}
    for number in fingerprints:
        channel, made_from = stars.read_channel(run, stars.channel_key(number, fingerprints[number]))
        if channel:
            values[number] = vectors.ChannelVectors.of(channel.vectors.astype("float32"), run.span)
            n_stars[number] = len(made_from)
            sets[number] = VectorSet(values[number].digest, 0, f"{run.span.node}/{RAW}")
    if sets:
        vectors.publish(runs.derived_vectors(run), sets, values, n_stars)
    else:
        runs.derived_vectors(run).delete()
