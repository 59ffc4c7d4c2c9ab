"""What a run computes, and on which stars."""

from arc2lake.settings.masks import BY_POSITION, CadenceRange, Ephemerides, Ephemeris, SkippedRow
from arc2lake.settings.method import DEFAULT_NAME, Settings
from arc2lake.settings.selection import Selection

__all__ = [
    "BY_POSITION",
    "DEFAULT_NAME",
    "CadenceRange",
    "Ephemerides",
    "Ephemeris",
    "Selection",
    "Settings",
    "SkippedRow",
]
