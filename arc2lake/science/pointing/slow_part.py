"""The slow part of a curve: straight lines between its means in blocks of cadences."""

import numpy as np

from arc2lake.science.numerics.arrays import Flags, Floats
from arc2lake.science.numerics.compiled import kernel


def slow_part(curve: Floats, known: Flags, width: int) -> Floats:
    """(N,), from the `known` cadences alone, and given at all."""
    fast = np.where(known, curve, 0.0)
    whole = fast.copy()
    remove_slow_part(fast, known, width)
    return whole - fast


@kernel
def remove_slow_part(curve: Floats, known: Flags, width: int) -> None:
    """Each block's mean is placed at the mean of its `known` cadences. Beyond the outermost, the line is level."""
    done = 0
    last_time = -1.0
    last_mean = 0.0
    for start in range(0, curve.size, width):
        values = curve[start : start + width]
        chosen = known[start : start + width]
        count = total = moment = 0.0
        for i in range(values.size):
            count += chosen[i]
            moment += chosen[i] * i
            total += values[i] if chosen[i] else 0.0
        if not count:
            continue
        time = start + moment / count
        mean = total / count
        slope = (mean - last_mean) / (time - last_time) if last_time >= 0 else 0.0
        first = mean + slope * (done - time)
        stretch = curve[done : int(time) + 1]
        for i in range(stretch.size):
            stretch[i] -= first + slope * i
        done += stretch.size
        last_time = time
        last_mean = mean
    for i in range(done, curve.size):
        curve[i] -= last_mean
