"""Tell a fault of one file from a fault of the storage, and try again after those that pass."""

import errno
import os
from collections.abc import Callable
from typing import TypeVar

import tenacity

from arc2lake.errors import Arc2LakeError, StorageError, redact

T = TypeVar("T")


class Unreachable(OSError):
    """The path leads nowhere, as a link to itself does."""


class Refused(StorageError):
    """The store answered, and will not do it. `code` is S3's name for the reason."""

    code = ""


# These are answers about the file itself. Anything else is a fault of the storage or the network.
ABOUT_THE_FILE = (FileNotFoundError, PermissionError, IsADirectoryError, NotADirectoryError, Unreachable)
_LASTING_ERRNOS = (errno.ENOSPC, errno.EDQUOT, errno.EROFS, errno.EFBIG, errno.EINVAL)
_LASTING_NAMES = ("NoCredentialsError", "PartialCredentialsError", "ProfileNotFound", "ParamValidationError")
_BAD_CREDENTIALS = ("ExpiredToken", "InvalidAccessKeyId", "InvalidToken", "SignatureDoesNotMatch")
_REFUSALS = (
    *("InvalidRange", "InvalidArgument", "InvalidRequest", "NotImplemented"),
    *("PreconditionFailed", "ConditionalRequestConflict"),
)
_CODES = {"412": "PreconditionFailed", "501": "NotImplemented"}  # for answers that have only a status


def patience() -> float:
    """For how many seconds something that may yet work is tried again."""
    return float(os.environ.get("ARC2LAKE_RETRY_SECONDS", 60))


def _may_pass(error: BaseException) -> bool:
    if not isinstance(error, Exception) or isinstance(error, (*ABOUT_THE_FILE, Arc2LakeError, TypeError, ValueError)):
        return False
    return getattr(error, "errno", None) not in _LASTING_ERRNOS and type(error).__name__ not in _LASTING_NAMES


def _bad_credentials(url: str, reason: str) -> StorageError:
    return StorageError(
        f"cannot read {url}: the credentials are wrong or expired ({reason}). Renew them, and run again."
    )


def _refused(url: str, code: str, error: BaseException) -> Refused:
    refusal = Refused(f"{url}: {cause_of(error)}")
    refusal.code = code
    return refusal


def _translated(url: str, action: Callable[[], T]) -> T:
    """Give errors the types that their causes deserve. fsspec reports even a refused connection as a missing file."""
    try:
        return action()
    except Exception as error:
        if isinstance(error, OSError) and error.errno in (errno.ELOOP, errno.ENAMETOOLONG):
            raise Unreachable(error.errno, error.strerror) from None
        response = getattr(error.__cause__, "response", None)
        code = response.get("Error", {}).get("Code") if isinstance(response, dict) else None
        code = _CODES.get(code or "", code)
        if code == "RequestTimeTooSkewed":
            raise StorageError(f"cannot read {url}: this machine's clock is too far from the store's") from None
        if code in _BAD_CREDENTIALS:
            raise _bad_credentials(url, code) from None
        if code in _REFUSALS:
            raise _refused(url, code, error) from None
        cause = error.__cause__ if isinstance(error, FileNotFoundError) and error.__cause__ else error
        if not type(cause).__module__.startswith("aiohttp") and not isinstance(cause, TimeoutError):
            raise
        status = getattr(cause, "status", None)
        if status in (404, 410):
            raise FileNotFoundError(errno.ENOENT, "No such file") from None
        if status == 416:
            raise _refused(url, "InvalidRange", cause) from None
        is_signed = redact(url).partition("?")[2] != url.partition("?")[2]  # and so carries its own credentials
        if status == 401 or (status == 403 and is_signed):
            raise _bad_credentials(url, f"HTTP {status}") from None
        if status == 403:
            raise PermissionError(errno.EACCES, f"Access denied (HTTP {status})") from None
        raise ConnectionError(f"HTTP {status}" if status else str(cause) or "timed out") from None


def retrying(url: str, action: Callable[[], T], seconds: float | None = None) -> T:
    """The result of `action`, tried again for some `seconds` while it fails in a way that may pass."""
    try:
        try:
            return _translated(url, action)
        except Exception as error:
            if not _may_pass(error):
                raise
        stop = tenacity.stop_after_delay(patience() if seconds is None else seconds)
        wait = tenacity.wait_random_exponential(0.2, 5)
        retry = tenacity.retry_if_exception(_may_pass)
        return tenacity.Retrying(stop=stop, wait=wait, retry=retry, reraise=True)(_translated, url, action)
    except (*ABOUT_THE_FILE, Arc2LakeError):
        raise
    except Exception as error:
        raise StorageError(f"{url}: {cause_of(error)}") from None


def cause_of(error: BaseException) -> str:
    if isinstance(error, FileNotFoundError):
        return "no such file"
    return redact(getattr(error, "strerror", None) or str(error) or type(error).__name__)
