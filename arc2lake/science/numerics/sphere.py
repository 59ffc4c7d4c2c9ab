"""Positions on the sky, in degrees, in forms that are continuous across right ascension 0 and at the poles."""

import numpy as np

from arc2lake.science.numerics.arrays import Floats

LONGEST_LIGHT_TIME = 600 / 86400  # days: from the Earth to the barycentre, with a margin for other time scales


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


def separation(ra: Floats, dec: Floats, other_ra: float, other_dec: float) -> Floats:
    """The angle between directions, by a formula that is precise at any size."""
    east, north = east_and_north(ra, dec, other_ra, other_dec)
    up = np.radians(dec)
    other_up = np.radians(other_dec)
    towards = np.sin(up) * np.sin(other_up) + np.cos(up) * np.cos(other_up) * np.cos(np.radians(ra - other_ra))
    return np.asarray(np.degrees(np.arctan2(np.radians(np.hypot(east, north)), towards)))


def light_time(julian_date: Floats, ra: Floats | float, dec: Floats | float) -> Floats:
    """How many days later a star's light reaches the solar system's barycentre than the Earth. NaN if any input is."""
    import erfa  # few runs get this far

    known = np.isfinite(julian_date)
    x, y, z = erfa.epv00(np.where(known, julian_date, erfa.DJ00), 0.0)[1]["p"].T
    along = np.radians(ra)
    up = np.radians(dec)
    towards_star = np.cos(up) * (x * np.cos(along) + y * np.sin(along)) + z * np.sin(up)
    return np.where(known, towards_star * erfa.AULT / erfa.DAYSEC, np.nan)
