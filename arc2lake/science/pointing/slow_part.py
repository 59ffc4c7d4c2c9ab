"""Ways to part a curve's slow changes from its fast ones."""

from functools import cache

import numpy as np

from arc2lake.science.numerics.arrays import Flags, Floats, Ints
from arc2lake.science.numerics.compiled import kernel
from arc2lake.science.pointing.whitening import filtered

FEWEST_IN_A_BLOCK = 8  # known cadences


def slow_part(curve: Floats, known: Flags, width: int) -> Floats:
    """Straight lines (N,) between the means of each block's `known` cadences. Beyond the outermost, it is level."""
    index = np.arange(curve.size)
    counts, times, sums = (np.add.reduceat(np.where(known, values, 0), index[::width]) for values in (1, index, curve))
    filled = counts > 0
    return np.interp(index, times[filled] / counts[filled], sums[filled] / counts[filled])


def running_quadratic(curves: Floats, reach: int) -> Floats:
    """Savitzky and Golay's filter of `curves` (J, N), over `reach` cadences on each side. SciPy's is far slower."""
    fit = _quadratic_fit(2 * reach + 1)
    first, last = curves[:, : len(fit)] @ fit[:, :reach], curves[:, -len(fit) :] @ fit[:, -reach:]
    return np.hstack([first, filtered(curves, fit[reach])[:, 2 * reach :], last])


@cache
def _quadratic_fit(width: int) -> Floats:
    """The symmetric matrix that takes so many points to the quadratic that fits them."""
    powers = np.vander(np.linspace(-1, 1, width), 3)
    return powers @ np.linalg.pinv(powers)


@kernel
def blocks_between_gaps(known: Flags, width: int) -> Ints:
    """The edges of blocks of about `width` cadences, from 0 to N. One ends at each gap, unless it is too short."""
    edges = np.zeros(known.size // FEWEST_IN_A_BLOCK + 2, np.int64)
    count = 0
    first = -1
    held = 0
    for i in range(known.size):
        if not known[i]:
            continue
        first = first if held else i
        held += 1
        if held >= FEWEST_IN_A_BLOCK and (i + 1 == known.size or not known[i + 1]):
            parts = max(1, held // width)
            for part in range(1, parts + 1):
                edges[count + part] = first + part * (i + 1 - first) // parts
            count += parts
            held = 0
    count = max(1, count)
    edges[count] = known.size
    return edges[: count + 1]


@kernel
def without_lines(curve: Floats, known: Flags, edges: Ints) -> Floats:
    """Each block less the line that fits its `known` cadences, and 0 at the others.

    The lines do not meet, so a step at a momentum dump, or a ramp after a gap, leaves nothing that looks fast.
    """
    left = np.empty(curve.size)
    longest = 0
    for block in range(edges.size - 1):
        longest = max(longest, edges[block + 1] - edges[block])
    clock = np.arange(float(longest))  # turning i into a float would stop the use of vector instructions
    for block in range(edges.size - 1):
        values = curve[edges[block] : edges[block + 1]]
        chosen = known[edges[block] :]
        count = times = squares = total = moment = 0.0
        for i in range(values.size):
            weight = 1.0 if chosen[i] else 0.0
            time = weight * clock[i]
            value = values[i]
            value = value if chosen[i] else 0.0
            count += weight
            times += time
            squares += time * time
            total += value
            moment += time * value
        slope = (count * moment - times * total) / (count * squares - times * times) if count > 1 else 0.0
        start = (total - slope * times) / count
        out = left[edges[block] :]
        for i in range(values.size):
            fast = values[i] - start - slope * clock[i]
            out[i] = fast if chosen[i] else 0.0
    return left
