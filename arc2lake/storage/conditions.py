"""Requests to S3 that take effect only if an object is still as it was. Stores differ in which they honour.

Ceph wants an ETag without its quotes, and MinIO ignores the condition of a delete. So each store is tried out first.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

from arc2lake.storage.faults import ABOUT_THE_FILE, Refused, retrying
from arc2lake.storage.location import Location

QUOTED = '"{}"'
BARE = "{}"
CONFLICTS = ("PreconditionFailed", "ConditionalRequestConflict")
MOST_BYTES_IN_ONE_REQUEST = 5 * 2**30
_NO_SUCH_VERSION = "0" * 32
_tried: dict[tuple[str, str], "Conditions"] = {}


class Conditions(NamedTuple):
    """What a store honours. For a change to an object, that is how to write its ETag, or empty if nothing works."""

    can_create: bool = False
    to_replace: str = ""
    to_delete: str = ""

    @property
    def guard_writes(self) -> bool:
        return self.can_create and bool(self.to_replace)

    def write(self, file: Location, data: bytes, version: str) -> None:
        """`version` is empty for an object that should not exist yet."""
        if len(data) > MOST_BYTES_IN_ONE_REQUEST:
            file.call("pipe_file", data)
        elif version:  # s3fs would send a large object in parts, without the condition
            _ask("put_object", file, Body=data, **_matching(self.to_replace, version))
        else:
            _ask("put_object", file, Body=data, **({"IfNoneMatch": "*"} if self.can_create else {}))

    def delete(self, file: Location, version: str) -> None:
        _ask("delete_object", file, **_matching(self.to_delete, version))


def version_of(file: Location) -> str:
    """Empty if there is no such object."""
    try:
        return str(_ask("head_object", file)["ETag"]).strip('"')
    except ABOUT_THE_FILE:  # if it is forbidden, the change will say so
        return ""


def honoured_at(spare: Location) -> Conditions:
    """Tried once for each bucket of each store, on an object that is then deleted."""
    filesystem, path = spare.filesystem()
    store = filesystem._fs_token, filesystem.split_path(path)[0]
    if store not in _tried:
        _tried[store] = _try_out(spare)
    return _tried[store]


def _try_out(spare: Location) -> Conditions:
    def put(**condition: str) -> None:
        _ask("put_object", spare, Body=b"-", **condition)

    def delete(**condition: str) -> None:
        _ask("delete_object", spare, **condition)

    def spelling_for(change: Callable[..., None]) -> str:
        """That with which a wrong version is refused, and the right one is not."""
        put()
        for spelling in (QUOTED, BARE):
            if not (refusal := _refusal(change, _matching(spelling, _NO_SUCH_VERSION))):
                return ""
            if refusal in CONFLICTS and not _refusal(change, _matching(spelling, version_of(spare))):
                return spelling
        return ""

    try:
        if_absent = {"IfNoneMatch": "*"}
        can_create = not _refusal(put, if_absent) and _refusal(put, if_absent) in CONFLICTS
        return Conditions(can_create, spelling_for(put), spelling_for(delete))
    finally:
        with suppress(*ABOUT_THE_FILE):
            delete()


def _refusal(change: Callable[..., None], condition: dict[str, str]) -> str:
    """S3's name for the reason, or nothing if the change was made."""
    try:
        change(**condition)
    except Refused as refusal:
        return refusal.code
    except PermissionError:  # a bucket's policy can forbid conditions
        return "AccessDenied"
    return ""


def _matching(spelling: str, version: str) -> dict[str, str]:
    return {"IfMatch": spelling.format(version)} if spelling else {}


def _ask(operation: str, file: Location, **arguments: Any) -> Any:
    filesystem, path = file.filesystem()
    bucket, key, _ = filesystem.split_path(path)
    return retrying(file.url, lambda: filesystem.call_s3(operation, Bucket=bucket, Key=key, **arguments))
