"""Derive a channel's basis vectors from its own light curves, much as the mission does."""

import numpy as np

from arc2lake.science.arrays import Floats, Ints

FEWEST_STARS = 20
FEWEST_KEPT = 8
VARIABILITY_LIMIT = 1.3  # times the median
LARGEST_SHARE = 0.5  # of a vector's power, from one star
LEAST_SIGNAL_TO_NOISE = 10 ** (5 / 10)  # 5 dB
MOST_DROPPED = 20
SMOOTHING_CADENCES = 24


def derive(curves: Floats, most: int) -> tuple[Floats, Ints]:
    """At most `most` orthonormal vectors (K, N), and the rows of `curves` (S, N) that made them.

    Missing flux is NaN. K is 0 if the stars share nothing that stands above their noise.
    """
    filled = np.array([_filled(curve) for curve in curves])
    filled -= filled.mean(axis=1, keepdims=True)
    own = _own_signal(filled)
    smoothed = own[:, : own.shape[1] // SMOOTHING_CADENCES * SMOOTHING_CADENCES].reshape(
        len(own), -1, SMOOTHING_CADENCES
    )
    variability = smoothed.mean(axis=2).std(axis=1) / np.diff(filled, axis=1).std(axis=1)
    rows = np.flatnonzero(variability <= VARIABILITY_LIMIT * np.median(variability))

    scaled = filled[rows] / own[rows].std(axis=1, keepdims=True)
    lengths = np.linalg.norm(scaled, axis=1, keepdims=True)
    scaled *= np.minimum(1.0, np.quantile(lengths, 0.75) / lengths)  # or the brightest star would be the first vector
    gram, kept = scaled @ scaled.T, np.arange(rows.size)
    while True:
        loadings = np.linalg.eigh(gram[np.ix_(kept, kept)])[1][:, ::-1][:, :most].T
        vectors = loadings @ scaled[kept]
        above_noise = _leading(2 * vectors.var(axis=1) > LEAST_SIGNAL_TO_NOISE * np.diff(vectors, axis=1).var(axis=1))
        shared = _leading((loadings[:above_noise] ** 2).max(axis=1) <= LARGEST_SHARE)
        if shared == above_noise or kept.size <= max(FEWEST_KEPT, rows.size - MOST_DROPPED):
            break
        kept = np.delete(kept, np.abs(loadings[shared]).argmax())
    signs = np.sign(loadings[:shared].sum(axis=1, keepdims=True) + 1e-12)
    return signs * vectors[:shared] / np.linalg.norm(vectors[:shared], axis=1, keepdims=True), rows[kept]


def _filled(curve: Floats) -> Floats:
    seen = np.flatnonzero(np.isfinite(curve))
    return np.interp(np.arange(curve.size), seen, curve[seen])


def _own_signal(curves: Floats) -> Floats:
    """What is left of each curve after a cubic, and the median shape of all the curves beyond that."""
    cubic = np.linalg.qr(np.vander(np.linspace(-1, 1, curves.shape[1]), 4))[0]
    rest = curves - (curves @ cubic) @ cubic.T
    unit = rest / np.linalg.norm(rest, axis=1, keepdims=True)
    signs = np.sign(np.linalg.eigh(unit @ unit.T)[1][:, -1:])
    common = np.median(signs * unit, axis=0)
    return rest - np.outer(rest @ common / (common @ common), common) * (1 - 1e-3)


def _leading(holds: np.ndarray) -> int:
    """How many come before the first False."""
    return int(np.cumprod(holds).sum())
