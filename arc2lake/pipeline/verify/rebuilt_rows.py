"""Make a span's row table again, from its arrays and the log of inputs."""

import math
from functools import partial

import numpy as np

from arc2lake import schema
from arc2lake.lake.arrays import read_array
from arc2lake.lake.codec import Arrays
from arc2lake.lake.documents import cubes_of
from arc2lake.lake.groups import Group
from arc2lake.lake.ledger import inputs, row_table, stamps
from arc2lake.lake.ledger.inputs import Outcome
from arc2lake.lake.ledger.row_table import Row, RowTable
from arc2lake.lake.shards import Shard
from arc2lake.missions import Extent


def table_of(group: Group) -> RowTable:
    assert group.manifest
    size = group.manifest.shard_size
    headers = {field: read_array(group, name).tolist() for field, name in row_table.header_names(group.span).items()}
    count = len(headers["target"])
    extents: list[Extent | None] = [None] * count
    if not group.span.known_extent:
        cadence = read_array(group, "cadence")
        group = group.over(Extent(int(cadence[0]), int(cadence[-1]), group.attributes()["start"] or math.nan))
        bounds = zip(*(read_array(group, name).tolist() for name in ("first_cadence", "last_cadence")), strict=True)
        extents = [Extent(first, last, group.span.time_of(first)) for first, last in bounds]
    logged = (one for found in inputs.latest(group.lake, outcomes=[Outcome.STAR]).values() for one in found)
    files = {(one.target, one.detail): one for one in logged if one.span == group.span}
    months = {name: read_array(group, name) for name in schema.MONTHS if group.span.product.has_months}
    of_pixels = {name: read_array(group, name) for name in schema.STAMPS | schema.PIXELS if group.span.product.pixels}
    known_stamps = stamps.from_arrays(headers["target"], of_pixels) if of_pixels else [None] * count

    def completed(row: Row, cubes: Arrays, index: int) -> Row:
        curves = row_table.curves_at(group.span, cubes, index, row.extent)
        file = files.get((row.target, row.logged_detail(group.span)))
        return row._replace(
            checksum=row_table.core_checksum(curves),
            extras=row_table.extra_checksums(curves, _extras_read(group, curves)),
            source=file.source if file else "unknown",
            member=file.member if file else "",
        )

    rows = []
    for index, start in enumerate(range(0, count, size)):
        shard = Shard(group, index, size, min(size, count - start), "")
        cubes = _stored_cubes(shard)
        for position in range(start, start + shard.stars):
            header = {field: values[position] for field, values in headers.items()}
            row = Row(
                **header, checksum=0, source="", member="", extent=extents[position], stamp=known_stamps[position]
            )
            if months:
                own = {name: values[position] for name, values in months.items()}
                row = Row.of_months(row_table.months_from(row, group.span, own))
            rows.append(row.with_each_file(partial(completed, cubes=cubes, index=position - start)))
    return RowTable(rows, size, group.span.recorded_extent)


def _stored_cubes(shard: Shard) -> Arrays:
    described = shard.group.manifest
    assert described
    names = [name for name in cubes_of(described.document) if shard.key(name) in described.digests]
    return shard.read(shard.group.known(schema.RAW, names))


def _extras_read(group: Group, curves: Arrays) -> list[str]:
    """A blank curve that may never have been read counts as unread, so that the next ingest reads it."""
    in_doubt = group.attributes().get("partly_read", ())
    extras = (name for name in curves if name not in schema.CORE_CURVES)
    return [name for name in extras if name not in in_doubt or np.nan_to_num(curves[name]).any()]
