"""The threaded gzip reader, against the standard library's."""

import gzip
import io
import zlib

import numpy as np
import pytest

from arc2lake.archive import inflating


def read_all(data, pieces):
    with inflating.Inflated(io.BytesIO(data)) as stream:
        pieces.extend(iter(lambda: stream.read(700), b""))
    return b"".join(pieces)


@pytest.mark.parametrize("seed", range(20))
def test_it_reads_what_gzip_reads_and_gives_all_that_precedes_a_break(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    monkeypatch.setattr(inflating, "READ_BYTES", int(rng.choice([1, 7, 500, 2**20])))
    monkeypatch.setattr(inflating, "BLOCK_BYTES", int(rng.choice([100, 1000, 2**21])))
    parts = [rng.integers(0, rng.choice([1, 4, 256]), rng.choice([0, 1000, 5000]), "u1").tobytes() for _ in range(3)]
    data = b"".join(gzip.compress(part) + bytes(int(rng.choice([0, 9]))) for part in parts)
    assert read_all(data, []) == gzip.decompress(data)

    whole = gzip.compress(content := rng.bytes(3000) + bytes(3000) + rng.bytes(3000))
    cut = whole[: rng.integers(1, len(whole))]
    pieces = []
    with pytest.raises(EOFError):
        read_all(cut, pieces)
    assert (
        content.startswith(given := b"".join(pieces)) and len(given) >= len(zlib.decompressobj(31).decompress(cut)) - 8
    )
    for damaged in (whole[:-5] + bytes([whole[-5] ^ 1]) + whole[-4:], whole + b"not a second member"):
        with pytest.raises(gzip.BadGzipFile):
            read_all(damaged, [])
