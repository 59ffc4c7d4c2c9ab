"""The second half of an ingest: give a quarter's new stars their rows, and write the shards that they touch."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from arc2lake import mission
from arc2lake.archive.products import record_type
from arc2lake.errors import listing
from arc2lake.lake import catalog, codec, runs, schema, shards, vectors
from arc2lake.lake.catalog import Catalog, Row
from arc2lake.lake.inputs import Input, Outcome, file_name
from arc2lake.lake.lease import Lease, writing
from arc2lake.lake.shards import Shard
from arc2lake.lake.store import CBV, RAW, Group, Lake
from arc2lake.pipeline import staging
from arc2lake.pipeline.cluster import Cluster
from arc2lake.pipeline.staging import Offer
from arc2lake.pipeline.summary import Summary


@dataclass(frozen=True)
class Assembly:
    shard: Shard
    rows: list[Row]
    earlier_receipts: list[str]
    lease: Lease


def commit(
    lake: Lake, quarter: int, offers: list[Offer], shard_size: int, cluster: Cluster, summary: Summary
) -> list[Input]:
    """Take a quarter's offers into the lake, and return what became of each."""
    raw = lake.group(quarter, RAW)
    with writing(raw) as lease:
        _add_vectors(lake.group(quarter, CBV), [offer for offer in offers if offer.vectors], summary)
        old = catalog.load(raw) or Catalog([], shard_size)
        rows, losers = _merge(old.rows, [offer.row for offer in offers if offer.row], summary)
        if any(row.parcel for row in rows) or (rows and not raw.attributes().get("complete")):
            _write(raw, old._replace(rows=rows), lease, cluster, summary)
        elif rows != old.rows:  # the same files, in another place
            catalog.save(raw, rows, old.shard_size)
    return [
        offer.input._replace(outcome=Outcome.DUPLICATE, detail=losers[offer.input.file])
        if offer.input.file in losers
        else offer.input
        for offer in offers
    ]


def _merge(old: list[Row], offered: list[Row], summary: Summary) -> tuple[list[Row], dict[str, str]]:
    """The new rows, and why each losing file lost. Rows never move: new stars follow the old, in order of KIC."""
    rows, position = list(old), {row.target: index for index, row in enumerate(old)}
    rivals, losers = defaultdict(list), dict[str, str]()
    for row in offered:
        rivals[row.target].append(row)
    for target in sorted(rivals):
        held = rows[position[target]] if target in position else None
        # The highest release wins; then a new version of the file that the row came from; then the first by name.
        best = min(
            rivals[target], key=lambda row: (-row.data_release, held is None or _file(row) != _file(held), _file(row))
        )
        if held is None:
            rows.append(best)
            summary.added += 1
        elif held.key == best.key:
            rows[position[target]] = best if held.parcel else best._replace(parcel=None)  # planned, or also written
            summary.added += bool(held.parcel)
            summary.unchanged += not held.parcel
        elif (best.data_release, _file(best) == _file(held)) > (held.data_release, False):
            rows[position[target]] = best
            summary.replaced += 1
            if _file(held) != _file(best):
                summary.duplicates[_file(held)] = _why_lost(held, best)
        else:
            best = held
        losers |= {_file(row): _why_lost(row, best) for row in rivals[target] if row is not best}
    return rows, losers


def _file(row: Row) -> str:
    return file_name(row.source, row.member)


def _why_lost(loser: Row, winner: Row) -> str:
    if loser.data_release < winner.data_release:
        return f"KIC {loser.target}: data release {winner.data_release} wins over its release {loser.data_release}"
    difference = "is the same" if loser.key == winner.key else "has the same data release but OTHER CONTENT"
    return f"KIC {loser.target}: {_file(winner)} {difference}, and is the one kept"


def _write(raw: Group, planned: Catalog, lease: Lease, cluster: Cluster, summary: Summary) -> None:
    """The plan is saved before any shard changes, so whichever ingest comes next can finish it."""
    summary.notes += runs.mark_outdated(raw.lake, raw.quarter, {row.channel for row in planned.rows if row.parcel})
    raw.update(complete=False)
    catalog.save(raw, planned.rows, planned.shard_size)
    plan = planned.shards(raw)
    shards.save_plan(raw, plan)
    _publish(raw, planned)
    tasks = [
        Assembly(shard, planned.rows[shard.rows], earlier, lease) for shard, earlier in shards.unfinished(raw, plan)
    ]
    for _ in cluster.map(f"Q{raw.quarter} write", assemble, tasks, [task.shard.stars for task in tasks], "stars"):
        pass
    lease.check()
    catalog.save(raw, (row._replace(parcel=None) for row in planned.rows), planned.shard_size)
    raw.update(complete=True)


def _publish(raw: Group, planned: Catalog) -> None:
    names = [name for name in Row._fields if name in schema.RAW]
    values = {name: np.array([getattr(row, name) for row in planned.rows]) for name in names}
    modouts = np.array([mission.modout_of(channel) for channel in mission.CHANNELS])
    values["module"], values["output"] = modouts[values["channel"] - 1].T
    values["cadence"] = np.array(mission.QUARTERS[raw.quarter].cadences)
    places = sorted({row.source if row.member else row.source.rsplit("/", 1)[0] for row in planned.rows})
    attributes = {"complete": False, "stars": len(planned.rows), "inputs": listing(places, 12)}
    raw.publish(schema.RAW, values, attributes, planned.shard_size)


def assemble(task: Assembly) -> None:
    """Write one shard. Rows that it already had are the same before and after, so a kill part-way loses none."""
    shard, quarter = task.shard, task.shard.group.quarter
    records = np.empty(shard.stars, record_type(quarter))
    if not all(row.parcel for row in task.rows):
        kept = 1 + max(index for index, row in enumerate(task.rows) if not row.parcel)
        for name, values in Shard(shard.group, shard.index, shard.size, kept, "").read(schema.RAW).items():
            records[name][:kept] = values
    parked = staging.fetch(shard.group.lake, [row.parcel for row in task.rows if row.parcel])
    for index, row in enumerate(task.rows):
        if row.parcel:
            records[index : index + 1] = staging.arrays_of(row, quarter, parked.pop(row.parcel))
        elif codec.checksum(records[index].tobytes()) != row.checksum:
            raise shards.damaged(shard.group, str(shard.group), f"KIC {row.target} is not as it was ingested")
    task.lease.check()
    shard.withdraw(task.earlier_receipts)
    shard.write(schema.RAW, {name: records[name] for name in schema.cubes(schema.RAW)})


def _add_vectors(group: Group, offers: list[Offer], summary: Summary) -> None:
    """For each channel, vectors that span the quarter win; then the higher release; then the newer file."""
    if not offers and not vectors.is_interrupted(group):
        return
    held, changed = vectors.load(group), set()
    for offer in sorted(offers, key=lambda offer: offer.input.file):
        assert offer.vectors
        arrays = codec.unpack(staging.fetch(group.lake, [offer.vectors])[offer.vectors])
        release, lost = int(arrays.pop("release")), 0
        for name, values in arrays.items():
            new, old = vectors.Vectors(vectors.trimmed(values), release, offer.input.file), held.get(int(name))
            if old is None or (_rank(new) >= _rank(old) and (new.digest, release) != (old.digest, old.data_release)):
                held[int(name)] = new
                changed.add(int(name))
            lost += new.digest != held[int(name)].digest
        if lost:
            summary.duplicates[offer.input.file] = f"the lake has fuller or later CBVs for {lost} of its channels"
    if changed or vectors.is_interrupted(group):
        summary.notes += runs.mark_outdated(group.lake, group.quarter, changed, vectors_only=True)
        vectors.publish(group, held, "ingested")
        summary.notes.append(f"Q{group.quarter} has CBVs for {len(held)} of 84 channels.")


def _rank(one: vectors.Vectors) -> tuple[bool, int]:
    return bool(np.isfinite(one.values[0]).mean() > 0.9), one.data_release
