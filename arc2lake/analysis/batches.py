"""Read many stars, each chunk about once, in bounded memory."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import islice

import numpy as np
import xarray as xr

from arc2lake.analysis import stitching
from arc2lake.lake.index import curves
from arc2lake.lake.index.curves import VARIABLES, Chunk, StarInSource

BYTES_AT_ONCE = 2**27  # of chunks that are fetched together, unless one star needs more
BYTES_KEPT = 2**30  # of curves that later stars will need

Star = Sequence[StarInSource]


def _bytes_of(chunk: Chunk) -> int:
    return chunk.source.chunk_stars * chunk.source.layout.cadences * np.dtype(VARIABLES[chunk.cube].dtype).itemsize


def read(stars: Sequence[Star], normalize: bool) -> Iterator[xr.Dataset]:
    """Each star in turn, in memory."""
    for star, rows in zip(stars, rows_of(stars, map(stitching.names_of, stars)), strict=True):
        yield stitching.from_rows(star, rows, normalize)


def rows_of(stars: Sequence[Star], cubes: Iterable[Collection[str]]) -> Iterator[dict[Chunk, np.ndarray]]:
    """Each star's rows of the chunks of its `cubes`."""
    lacking = [
        {chunk: part.offset for part in star for chunk in curves.chunks_of(part, own).values()}
        for star, own in zip(stars, cubes, strict=True)
    ]
    users = defaultdict(list)
    for position, own in enumerate(lacking):
        for chunk in own:
            users[chunk].append(position)
    rows: dict[int, dict[Chunk, np.ndarray]] = defaultdict(dict)  # by position
    kept = 0
    for current in range(len(stars)):
        for chunk, values in curves.fetch(_next_batch(lacking, current)) if lacking[current] else ():
            for position in users[chunk]:
                if chunk in lacking[position] and (position == current or kept < BYTES_KEPT):
                    rows[position][chunk] = row = values[lacking[position].pop(chunk)].copy()
                    kept += row.nbytes
        kept -= sum(row.nbytes for row in rows[current].values())
        yield rows.pop(current)


def _next_batch(lacking: list[dict[Chunk, int]], start: int) -> set[Chunk]:
    """The chunks that one star lacks, and those of as many of the next stars as there is room for."""
    wanted: set[Chunk] = set()
    size = 0
    for own in islice(lacking, start, None):
        new = own.keys() - wanted
        size += sum(map(_bytes_of, new))
        if wanted and size > BYTES_AT_ONCE:
            break
        wanted |= new
    return wanted
