"""Bytes on a disk, a web server or an object store, with retries for the faults that pass."""

from arc2lake.storage.faults import ABOUT_THE_FILE, cause_of, patience, retrying
from arc2lake.storage.fence import Fence
from arc2lake.storage.location import Location, Options, PathLike, as_text, concurrently, is_litter, save

__all__ = ["ABOUT_THE_FILE", "Fence", "Location", "Options", "PathLike"]
__all__ += ["as_text", "cause_of", "concurrently", "is_litter", "patience", "retrying", "save"]
