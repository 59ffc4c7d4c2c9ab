"""Read many stars, each chunk about once, in bounded memory."""

from collections.abc import Iterator, Sequence

import numpy as np
import xarray as xr

from arc2lake.analysis import stitching
from arc2lake.lake.index import curves
from arc2lake.lake.index.curves import VARIABLES, Chunk, StarInSource

BYTES_AT_ONCE = 2**27  # of chunks that are fetched together, unless one star needs more
BYTES_KEPT = 2**30  # of chunks that later stars will need

Star = Sequence[StarInSource]


def _bytes_of(chunk: Chunk) -> int:
    return chunk.source.chunk_stars * chunk.source.layout.cadences * np.dtype(VARIABLES[chunk.cube].dtype).itemsize


def read(stars: Sequence[Star], normalize: bool) -> Iterator[xr.Dataset]:
    """Each star in turn, in memory."""
    needs = [[chunk for part in star for chunk in curves.chunks_of(part).values()] for star in stars]
    last_use = {chunk: position for position, own in enumerate(needs) for chunk in own}
    held: dict[Chunk, np.ndarray] = {}
    start = 0
    while start < len(stars):
        stop, wanted = _next_batch(needs, start, held)
        held.update(curves.fetch(wanted))
        for star in stars[start:stop]:
            yield stitching.from_chunks(star, held, normalize)
        held = {chunk: values for chunk, values in held.items() if last_use[chunk] >= stop}
        while sum(values.nbytes for values in held.values()) > BYTES_KEPT:
            del held[next(iter(held))]
        start = stop


def _next_batch(needs: list[list[Chunk]], start: int, held: dict[Chunk, np.ndarray]) -> tuple[int, set[Chunk]]:
    """Where the batch that begins with star `start` ends, and the chunks that must be fetched for it."""
    wanted: set[Chunk] = set()
    size = 0
    for position in range(start, len(needs)):
        new = [chunk for chunk in needs[position] if chunk not in held and chunk not in wanted]
        size += sum(map(_bytes_of, new))
        if new and wanted and size > BYTES_AT_ONCE:
            return position, wanted
        wanted.update(new)
    return len(needs), wanted
