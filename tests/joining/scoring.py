"""How near a joined star is to the truth."""

import numpy as np


def means(time, values, days):
    seen = np.isfinite(time + values)
    bins = (time[seen] // days).astype(int)
    counts = np.bincount(bins)
    full = counts > 0.3 * counts.max()
    return np.bincount(bins, values[seen])[full] / counts[full]


def true_flux(star, truth):
    """On the star's cadences, and NaN where it has no sound flux."""
    own = truth["brightness"].sel(target=star.attrs["target"], cadence=star["cadence"].values).values
    return np.where(np.isfinite(star["flux"].values) & (star["quality"].values == 0), own, np.nan)


def error(star, truth, days=1):
    """Relative to the flux."""
    ratio = means(star["time"].values, star["flux"].values / true_flux(star, truth), days)
    return ratio.std() / ratio.mean()


def relative_error(star, truth):
    """Over the scatter of the star's signal."""
    return error(star, truth) / np.nanstd(true_flux(star, truth))


def scatter_beyond_pdc(star, days):
    ours, theirs = (means(star["time"].values, star[name].values, days).var() for name in ("flux", "pdcsap_flux"))
    return np.sqrt(max(0, ours - theirs))
