"""The errors that users are meant to see."""

import re
from collections.abc import Iterable

_CREDENTIALS_IN_URL = re.compile(r"(?<=://)[^/@\s]+@")
_QUERY_OF_URL = re.compile(r"(https?://[^\s?'\"]+)\?([^\s'\"]+)")
_SECRET_PARAMETER = re.compile(r"x-amz-|x-goog-|sig|token|key|cred|secret|pass|auth|expires|policy", re.IGNORECASE)


def redact(text: str) -> str:
    """`text` without the passwords and signatures that URLs can carry."""
    if "://" not in text:
        return text

    def without_secrets(url: re.Match[str]) -> str:  # the other parameters may be all that tells two files apart
        kept = [pair for pair in url[2].split("&") if not _SECRET_PARAMETER.search(pair.split("=")[0])]
        return f"{url[1]}?{'&'.join(kept)}" if kept else url[1]

    return _QUERY_OF_URL.sub(without_secrets, _CREDENTIALS_IN_URL.sub("", text))


class Arc2LakeError(Exception):
    """Something that the user can mend. The message names the cause."""

    def __init__(self, message: str) -> None:
        super().__init__(redact(message))


class UsageError(Arc2LakeError, ValueError):
    """An argument that can never be right."""


class StorageError(Arc2LakeError):
    """Storage failed even after retries. It says nothing about the file that was asked for."""


def listing(values: Iterable[object], most: int = 8) -> str:
    """The first few of a collection, for a message."""
    items = [str(value) for value in values]
    more = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(items[:most]) + more if items else "none"
