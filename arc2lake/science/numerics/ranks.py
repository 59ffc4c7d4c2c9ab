"""Medians and percentiles, some thirty of which are needed for each star.

A histogram finds the few values near each rank, and only those are put in order. This takes a fifth
of the time of NumPy's partition, and gives the same numbers. Values must not be NaN.
"""

import numpy as np

from arc2lake.science.numerics.arrays import Floats, Ints
from arc2lake.science.numerics.compiled import inlined, kernel, part

MAD_TO_SIGMA = 1.48
_MOST_BUCKETS = 2048
_SAMPLES = 32
_STRIDE = 32  # buckets that are passed over at once on the way to a rank


@part
def select(values: Floats, rank: int) -> float:
    """Hoare's selection, in place."""
    low = 0
    high = values.size - 1
    while low < high:
        pivot = values[(low + high) // 2]
        i = low
        j = high
        while i <= j:
            while values[i] < pivot:
                i += 1
            while values[j] > pivot:
                j -= 1
            if i <= j:
                values[i], values[j] = values[j], values[i]
                i = i + 1
                j = j - 1
        if rank <= j:
            high = j
        elif rank >= i:
            low = i
        else:
            break
    return values[rank]


@kernel
def order_statistics(values: Floats, ranks: Ints) -> Floats:
    """sorted(values)[ranks]."""
    buckets = min(_MOST_BUCKETS, values.size // 2 + 1)
    bucket = _buckets_of(values, buckets)
    counts = np.zeros(buckets, np.int32)
    for i in range(values.size):
        counts[bucket[i]] += 1
    members: Floats = np.empty(0)
    found = np.empty(ranks.size)
    wanted = 0
    below = 0
    gathered = -1
    for r in range(ranks.size):
        if ranks[r] < below:
            wanted = below = 0
        while wanted + _STRIDE < buckets:
            ahead = counts[wanted:]
            passed = 0
            for i in range(_STRIDE):
                passed += ahead[i]
            if below + passed > ranks[r]:
                break
            below += passed
            wanted += _STRIDE
        while below + counts[wanted] <= ranks[r]:
            below += counts[wanted]
            wanted += 1
        if wanted != gathered:
            members = _members(values, bucket, wanted, counts[wanted])
            gathered = wanted
        found[r] = select(members, ranks[r] - below)
    return found


@inlined
def _buckets_of(values: Floats, buckets: int) -> Ints:
    """Any numbering that keeps the values' order will do, so it is made in float32, from the range of a sample."""
    low = high = values[0]
    for i in range(0, values.size, max(1, values.size // _SAMPLES)):
        low = min(low, values[i])
        high = max(high, values[i])
    scale = 0.75 * buckets / (high - low) if high > low else 1.0
    scale = values.dtype.type(min(scale, 1e38))
    margin = np.float32(0.125 * buckets)
    last = np.float32(buckets - 1)
    bucket = np.empty(values.size, np.uint16)
    for i in range(values.size):
        place = np.float32((values[i] - low) * scale) + margin
        bucket[i] = np.int32(min(place, last) if place > np.float32(0) else np.float32(0))
    return bucket


@part
def _members(values: Floats, bucket: Ints, wanted: int, count: int) -> Floats:
    # To spare a branch, every value is written before it is tested. That needs one more slot.
    members = np.empty(count + 1)
    filled = np.uint64(0)
    label = np.uint16(wanted)
    for start in range(0, values.size, 64):
        block = bucket[start : start + 64]
        own = values[start:]
        hits = False
        for i in range(block.size):  # vector instructions pass over most blocks at once
            hits |= block[i] == label
        for i in range(block.size * hits):
            members[filled] = own[i]
            filled += np.uint64(block[i] == label)
    return members[:count]


@kernel
def median_of_largest(values: Floats, count: int) -> float:
    """NaN if `count` is 0."""
    if not count:
        return np.nan
    left_out = values.size - count
    middle = order_statistics(values, np.array((left_out + (count - 1) // 2, left_out + count // 2)))
    return 0.5 * (middle[0] + middle[1])


def median(values: Floats) -> float:
    return median_of_largest(values, values.size)


def robust_scale(values: Floats) -> float:
    """The standard deviation of zero-centred values, from their median size."""
    return MAD_TO_SIGMA * median(np.abs(values))


@part
def robust_scale_of_few(values: Floats) -> float:
    """The same for a few dozen values, which are not worth a histogram."""
    sizes = np.empty(values.size)
    for i in range(values.size):
        sizes[i] = abs(values[i])
    return MAD_TO_SIGMA * 0.5 * (select(sizes, (sizes.size - 1) // 2) + select(sizes, sizes.size // 2))


def quantile(values: Floats, share: float) -> float:
    """As NumPy's: on a straight line between the two nearest ranks."""
    below, along = divmod(share * (values.size - 1), 1)
    lower, upper = order_statistics(values, np.array((int(below), min(int(below) + 1, values.size - 1)))).tolist()
    return float(lower + along * (upper - lower))
