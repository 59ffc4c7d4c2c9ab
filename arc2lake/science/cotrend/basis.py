"""Derive a channel's basis vectors from its own light curves, much as the mission does."""

import numpy as np

from arc2lake.science.numerics.arrays import Floats, Ints

FEWEST_KEPT = 8
VARIABILITY_LIMIT = 1.3  # times the median
SWING_LIMIT = 5.0  # likewise
LARGEST_SHARE = 0.5  # of a vector's power, from one star
LEAST_SIGNAL_TO_NOISE = 10 ** (5 / 10)  # 5 dB
MOST_DROPPED = 20
SMOOTHING_HOURS = 12
FREQUENCY_BANDS = 16


def derive(curves: Floats, most: int, per_hour: float) -> tuple[Floats, Ints]:
    """At most `most` orthonormal vectors (K, N), and the rows of `curves` (S, N) that made them.

    Missing flux is NaN. K is 0 if the stars share nothing that stands above their noise.
    """
    filled = np.array([_filled(curve) for curve in curves])
    levels = filled.mean(axis=1, keepdims=True)
    filled -= levels
    own = _own_signal(filled)
    width = round(SMOOTHING_HOURS * per_hour)
    variability = _block_means(own, width).std(axis=1) / np.diff(filled, axis=1).std(axis=1)
    is_quiet = variability <= VARIABILITY_LIMIT * np.median(variability)
    # A slow variable passes that test, since a cubic describes it. It gives itself away by its size.
    swing = _block_means(filled / levels, width).std(axis=1)
    rows = np.flatnonzero(is_quiet & (swing <= SWING_LIMIT * np.median(swing)))

    scaled = filled[rows] / own[rows].std(axis=1, keepdims=True)
    lengths = np.linalg.norm(scaled, axis=1, keepdims=True)
    scaled *= np.minimum(1.0, np.quantile(lengths, 0.75) / lengths)  # or the brightest star would be the first vector
    gram = scaled @ scaled.T
    kept = np.arange(rows.size)
    while True:
        loadings = np.linalg.eigh(gram[np.ix_(kept, kept)])[1][:, ::-1][:, :most].T
        vectors = loadings @ scaled[kept]
        above_noise = _leading(2 * vectors.var(axis=1) > LEAST_SIGNAL_TO_NOISE * np.diff(vectors, axis=1).var(axis=1))
        shared = _leading((loadings[:above_noise] ** 2).max(axis=1) <= LARGEST_SHARE)
        if shared == above_noise or kept.size <= max(FEWEST_KEPT, rows.size - MOST_DROPPED):
            break
        kept = np.delete(kept, np.abs(loadings[shared]).argmax())
    if not shared:
        return vectors[:0], rows[:0]
    signed = loadings[:shared] * np.where(loadings[:shared].sum(axis=1, keepdims=True) < 0, -1, 1)
    orthonormal, triangle = np.linalg.qr(_denoised(signed, scaled[kept]).T)
    return (orthonormal * np.sign(triangle.diagonal())).T, rows[kept]


def _denoised(loadings: Floats, curves: Floats) -> Floats:
    """The vectors `loadings @ curves`, through a Wiener filter.

    A vector holds a little of the noise of each star that made it. Left in, that would be taken out of
    those stars, which then look quieter than they are, and put into all the others.
    """
    from scipy.fft import dct, idct

    spectra = dct(curves, norm="ortho")
    common = loadings @ spectra
    own_power = (spectra - loadings.T @ common) ** 2 / (1 - (loadings**2).sum(axis=0).clip(max=0.9))[:, None]
    edges = np.unique(np.r_[0, np.geomspace(8, spectra.shape[1], FREQUENCY_BANDS)[:-1]].astype(int))
    noise, power = (np.add.reduceat(values, edges, axis=1) for values in (loadings**2 @ own_power, common**2))
    widths = np.diff(edges, append=spectra.shape[1])
    gains = [np.interp(np.arange(widths.sum()), edges + widths / 2, gain) for gain in (1 - noise / power).clip(0)]
    return np.asarray(idct(common * gains, norm="ortho"))


def _block_means(curves: Floats, width: int) -> Floats:
    return curves[:, : curves.shape[1] // width * width].reshape(len(curves), -1, width).mean(axis=2)


def _filled(curve: Floats) -> Floats:
    seen = np.flatnonzero(np.isfinite(curve))
    return np.interp(np.arange(curve.size), seen, curve[seen])


def _own_signal(curves: Floats) -> Floats:
    """What is left of each curve after a cubic, and the median shape of all the curves beyond that."""
    cubic = np.linalg.qr(np.vander(np.linspace(-1, 1, curves.shape[1]), 4))[0]
    rest = curves - (curves @ cubic) @ cubic.T
    unit = rest / np.linalg.norm(rest, axis=1, keepdims=True).clip(1e-300)
    signs = np.sign(np.linalg.eigh(unit @ unit.T)[1][:, -1:])
    common = np.median(signs * unit, axis=0)
    return rest - np.outer(rest @ common / (common @ common), common) * 0.999  # never exactly nothing


def _leading(holds: np.ndarray) -> int:
    """How many come before the first False."""
    return int(np.cumprod(holds).sum())
