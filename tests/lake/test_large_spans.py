"""What keeps the command's memory small when a span has very many stars."""

import pickle
import tracemalloc

import numpy as np
import pytest

import arc2lake
from arc2lake.lake import codec
from arc2lake.lake.groups import RAW, Group
from arc2lake.lake.ledger import row_table
from arc2lake.lake.packed import PAGE_ITEMS, Packed
from arc2lake.lake.store import Lake
from arc2lake.pipeline.correct import gathering
from tests.helpers import assert_same_lake


@pytest.mark.parametrize("size", [0, 1, PAGE_ITEMS, 3 * PAGE_ITEMS + 5])
def test_a_packed_list_behaves_as_a_list(size):
    plain = [(number, str(number)) for number in range(size)]
    packed = pickle.loads(pickle.dumps(Packed(plain)))
    rng = np.random.default_rng(size)
    assert len(packed) == size and list(packed) == plain
    assert all(packed[at] == plain[at] for at in rng.permutation(np.arange(-size, size)))
    ends = [None, 0, 3, PAGE_ITEMS, 2 * PAGE_ITEMS, 2 * PAGE_ITEMS + 1, -2, 999]
    for part in (slice(start, stop, step) for start in ends for stop in ends for step in (1, 2, -1)):
        cut = packed[part]
        cut.append("more")
        assert list(cut) == [*plain[part], "more"]
    assert list(packed) == plain
    with pytest.raises(IndexError):
        packed[size]


def test_the_rows_of_a_span_take_a_small_part_of_their_memory_as_objects(lake):
    opened = Lake.open(lake)
    rows = row_table.load(Group(opened, opened.spans()[0], RAW)).rows

    def bytes_in(container):
        tracemalloc.start()
        try:
            kept = container(row for _ in range(40) for row in pickle.loads(pickle.dumps(list(rows))))
            return tracemalloc.get_traced_memory()[0] / len(kept)
        finally:
            tracemalloc.stop()

    assert bytes_in(Packed) < bytes_in(list) / 4


@pytest.mark.parametrize("chunk_rows", [7, 32])
def test_results_that_are_gathered_a_chunk_at_a_time_are_the_same(
    sky, lake, new, threads, monkeypatch, request, chunk_rows
):
    """Shards of 16 stars straddle the smaller chunks."""
    codec._made_by_zarr.cache_clear()
    request.addfinalizer(codec._made_by_zarr.cache_clear)
    monkeypatch.setattr(codec, "TABLE_CHUNK_ROWS", chunk_rows)
    monkeypatch.setattr(gathering, "MOST_SKETCH_BYTES", 1000)
    assert arc2lake.run(sky, new, shard_size=16, **threads).ok
    assert len(list((new / "q01/arc2/weights_by_k/c").iterdir())) == -(-50 // chunk_rows)
    assert arc2lake.verify(new, **threads) == []
    assert_same_lake(new, lake)
