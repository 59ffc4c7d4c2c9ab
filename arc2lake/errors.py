"""The errors that users are meant to see."""

import re
from collections.abc import Iterable

# A password may hold "@" or "/" unescaped, so everything up to the last "@" goes.
_CREDENTIALS_IN_URL = re.compile(r"(?<=://)(?:[^/\s:\[]+:(?!\d*(?:/|\s|$))\S*@|[^/\s]*@)")
_QUERY_OF_URL = re.compile(r"(https?://[^\s?#'\"]+)(?:\?([^\s#'\"]*))?(?:#[^\s'\"]*)?")
# Parameters that name a file, if their value is plain. Any other may be a secret.
_SAFE_PARAMETER = re.compile(r"(uri|bundle_name|file|filename|path|versionid)=([\w.:/+-]|%2F|%3A)*", re.IGNORECASE)


def redact(text: str) -> str:
    """`text` with only those parts of its URLs that are known to hold no secret."""
    if "://" not in text or not ("@" in text or "?" in text or "#" in text):
        return text

    def without_secrets(url: re.Match[str]) -> str:
        kept = list(filter(_SAFE_PARAMETER.fullmatch, (url[2] or "").split("&")))
        return f"{url[1]}?{'&'.join(kept)}" if kept else url[1]

    return _QUERY_OF_URL.sub(without_secrets, _CREDENTIALS_IN_URL.sub("", text))


class Arc2LakeError(Exception):
    """The error for anything that you can put right, such as a missing file or a setting that cannot be used.

    Args:
        message: The cause, and the file if there is one. Passwords and tokens in URLs are removed from it.

    Example:
        >>> try:
        ...     arc2lake.open_star("nowhere.zarr", 757076)
        ... except arc2lake.Arc2LakeError as error:
        ...     print(error)
        there is no lake at ...nowhere.zarr
    """

    def __init__(self, message: str) -> None:
        super().__init__(redact(message))


class UsageError(Arc2LakeError, ValueError):
    """An argument that can never be right."""


class StorageError(Arc2LakeError):
    """Storage failed even after retries. It says nothing about the file that was asked for."""


class BadFile(Exception):
    """One file cannot be used, and the others go on. The message is the cause, without the file's name."""


class DamageError(Arc2LakeError):
    """An object of a lake is not as it was written."""

    MISSING = "it is missing"
    WRONG = "it fails its checksum"

    def __init__(self, lake: object, key: str, cause: str, advice: str = "Run `arc2lake verify --repair`.") -> None:
        super().__init__(f"{lake}/{key} is damaged: {cause}. {advice}")
        self.lake = str(lake)
        self.key = key
        self.cause = cause
        self.advice = advice

    def __reduce__(self) -> tuple[type, tuple[str, ...]]:
        return type(self), (self.lake, self.key, self.cause, self.advice)


def number_of(count: int, thing: str) -> str:
    return f"{count:,} {thing}{'' if count == 1 else 's'}"


def listing(values: Iterable[object], most: int = 8) -> str:
    """The first few of a collection, for a message."""
    items = [str(value) for value in values]
    more = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(items[:most]) + more if items else "none"
