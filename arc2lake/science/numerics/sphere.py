"""Positions on the sky, in degrees, in forms that are continuous across right ascension 0 and at the poles."""

import numpy as np

from arc2lake.science.numerics.arrays import Floats


def middle(ra: Floats, dec: Floats) -> tuple[float, float]:
    """The right ascension and declination of the mean of some directions."""
    along = np.radians(ra)
    up = np.radians(dec)
    x = (np.cos(up) * np.cos(along)).sum()
    y = (np.cos(up) * np.sin(along)).sum()
    z = np.sin(up).sum()
    return float(np.degrees(np.arctan2(y, x))), float(np.degrees(np.arctan2(z, np.hypot(x, y))))


def east_and_north(ra: Floats, dec: Floats, origin_ra: float, origin_dec: float) -> tuple[Floats, Floats]:
    """The orthographic projection onto the plane that touches the sky at the origin."""
    along = np.radians(ra - origin_ra)
    up = np.radians(dec)
    origin_up = np.radians(origin_dec)
    east = np.cos(up) * np.sin(along)
    north = np.sin(up) * np.cos(origin_up) - np.cos(up) * np.sin(origin_up) * np.cos(along)
    return np.degrees(east), np.degrees(north)
