"""What a run computes, and on which stars."""

from arc2lake.settings.masks import CadenceRange, Ephemerides, Ephemeris
from arc2lake.settings.method import DEFAULT_NAME, Resolved, Settings
from arc2lake.settings.selection import Selection

__all__ = ["DEFAULT_NAME", "CadenceRange", "Ephemerides", "Ephemeris", "Resolved", "Selection", "Settings"]
