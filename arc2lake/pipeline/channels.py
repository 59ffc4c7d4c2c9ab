"""Before any star is corrected: prepare each channel's vectors and, if asked, learn from its stars."""

import warnings
from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from arc2lake import mission
from arc2lake.errors import Arc2LakeError, listing
from arc2lake.lake import shards, stars, vectors
from arc2lake.lake.catalog import Catalog, Row
from arc2lake.lake.lease import Lease
from arc2lake.lake.store import CBV, RAW, Group
from arc2lake.pipeline.cluster import Cluster
from arc2lake.science import basis
from arc2lake.science.channel import channel_from, derive_vectors, learn_prior
from arc2lake.science.correction import Method
from arc2lake.settings import Settings

# More stars than this improve neither the prior nor the vectors, and would cost memory.
MOST_LEARNED_FROM = 500


@dataclass(frozen=True)
class Preparation:
    run: Group
    settings: Settings
    number: int
    ingested: vectors.Described | None
    sample: dict[int, Row]  # by position in the raw cubes
    shard_size: int
    lease: Lease

    @property
    def fingerprint(self) -> str:
        return shards.fingerprint(self.ingested and self.ingested.digest, [row.key for row in self.sample.values()])

    @property
    def name(self) -> str:
        return stars.channel_name(self.number, self.fingerprint)


def check_possible(run: Group, settings: Settings, rows: list[Row], chosen: list[Row]) -> None:
    """Refuse a quarter that cannot be detrended at all, and warn of vectors from another release."""
    if not settings.detrend:
        return
    if settings.derive_cbvs:
        wanted = {row.channel for row in chosen}
        most = int(np.bincount([row.channel for row in rows if row.channel in wanted]).max())
        if most < basis.FEWEST_STARS:
            raise Arc2LakeError(
                f"deriving CBVs needs at least {basis.FEWEST_STARS} stars in a channel, but Q{run.quarter} "
                f"has at most {most}. Ingest more stars, or give --cbv a CBV file."
            )
        return
    group = run.lake.group(run.quarter, CBV)
    held = vectors.describe(group)
    if vectors.is_interrupted(group):
        raise Arc2LakeError(f"the ingest of {group} was interrupted: run it again")
    if not held:
        release = max(row.data_release for row in chosen) or mission.FINAL_RELEASE
        raise Arc2LakeError(
            f"Q{run.quarter} has no CBVs. Give --cbv the file {mission.cbv_name(run.quarter, release)} "
            "(or that of another release), or use --cbv derive or --no-detrend."
        )
    pairs = {(held[row.channel].data_release, row.data_release) for row in chosen if row.channel in held}
    for theirs, ours in sorted(pairs):
        if theirs and ours and theirs != ours:
            warnings.warn(
                f"Q{run.quarter}: CBVs of data release {theirs} are used on light curves of release {ours}",
                stacklevel=2,
            )


def plan(run: Group, settings: Settings, listed: Catalog, numbers: set[int], lease: Lease) -> list[Preparation]:
    if not settings.detrend:
        return []
    held = {} if settings.derive_cbvs else vectors.describe(run.lake.group(run.quarter, CBV))
    members = defaultdict(list)
    for position, row in enumerate(listed.rows if settings.uses_ensemble else []):
        members[row.channel].append((position, row))
    tasks = []
    for number in sorted(numbers):
        # Choosing by a hash of the KIC number makes the sample the same however the lake was filled.
        drawn = sorted(members[number], key=lambda member: shards.fingerprint(member[1].target))[:MOST_LEARNED_FROM]
        sample = dict(sorted(drawn, key=lambda member: member[1].target))
        narrowed = settings.for_targets({row.target for row in sample.values()})
        tasks.append(Preparation(run, narrowed, number, held.get(number), sample, listed.shard_size, lease))
    return tasks


def prepare_all(run: Group, tasks: list[Preparation], cluster: Cluster) -> None:
    done = set((run.lake.root / run.ledger(stars.CHANNELS)).names())
    waiting = [task for task in tasks if task.name not in done]
    for _ in cluster.map(f"Q{run.quarter} channels", prepare, waiting, [1] * len(waiting), "channels", compiles=True):
        pass


def discard_others(run: Group, tasks: list[Preparation]) -> None:
    folder = run.lake.root / run.ledger(stars.CHANNELS)
    for name in set(folder.names()) - {task.name for task in tasks}:
        (folder / name).remove()


def prepare(task: Preparation) -> None:
    lake, quarter, method = task.run.lake, task.run.quarter, Method(task.settings)
    channel, made_from = None, list[int]()
    if task.ingested or task.settings.derive_cbvs:
        sample = stars.read_stars(lake.group(quarter, RAW), task.sample, task.shard_size) if task.sample else []
        if task.ingested:
            values = vectors.read(lake.group(quarter, CBV), task.ingested)
        else:
            values, made_from = derive_vectors(method, sample)
        channel = channel_from(values.astype("float32"), task.settings.vectors)
        if channel and task.settings.prior == "ensemble":
            channel = channel._replace(prior=learn_prior(method, sample, channel.vectors))
    task.lease.check()
    stars.write_channel(task.run, task.name, channel, made_from)


def publish_derived(run: Group, tasks: list[Preparation]) -> list[str]:
    """Store a run's derived vectors beside the ingested ones. Returns what to tell the user."""
    derived = {}
    for task in tasks:
        channel, made_from = stars.read_channel(run, task.name)
        if channel:
            derived[task.number] = vectors.Vectors(channel.vectors, 0, f"q{run.quarter:02d}/{RAW}", len(made_from))
    if derived:
        vectors.publish(run.companion("cbv"), derived, "derived")
    lacking = [task.number for task in tasks if task.number not in derived]
    reason = f"it has under {basis.FEWEST_STARS} sound stars, or they share no trend above their noise"
    return [f"Q{run.quarter}: no CBVs could be derived for channel {listing(lacking, 84)}: {reason}."] * bool(lacking)
