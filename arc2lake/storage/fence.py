"""Changes that take effect only while a token file exists, however long the process slept before making them.

On a disk, each change is a rename out of or into a folder that is taken away with the token. On S3, each names the
version that it replaces, which is read before the token is. Elsewhere, the token is only checked just before.
"""

import os
import shutil
import uuid
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

from arc2lake.errors import Arc2LakeError, StorageError
from arc2lake.storage.faults import ABOUT_THE_FILE, Refused, cause_of, retrying
from arc2lake.storage.location import Location, concurrently, write_local

MOST_CONFLICTS = 20


@dataclass(frozen=True)
class Fence:
    token: Location
    folder: Location

    def put_up(self, content: bytes, scratch: Location) -> None:
        """The token comes first and goes last, so that a kill leaves no folder that nothing names."""
        self.token.write(content, scratch)
        self.folder.make_folder()

    def take_down(self) -> None:
        if self.folder.is_local:
            with suppress(FileNotFoundError):
                os.rename(self.folder.url, f"{self.folder.url}.gone")
            shutil.rmtree(f"{self.folder.url}.gone", ignore_errors=True)
        self.token.remove()

    def check(self) -> None:
        try:
            self.token.read()
        except FileNotFoundError:
            raise self._lost() from None

    def write(self, file: Location, data: bytes) -> None:
        if file.is_local:
            self._on_disk(file, lambda: write_local(file.url, data, self.folder.url))
        elif not _is_s3(file):
            self.check()
            file.write(data, self.folder)
        else:
            self._on_s3(file, lambda **condition: file.call("pipe_file", data, **condition), if_absent=True)

    def write_all(self, files: Mapping[Location, bytes]) -> None:
        """On S3, one look at the token serves them all."""
        if not _is_s3(self.token):
            list(concurrently(lambda file: self.write(file, files[file]), files, remote=not self.token.is_local))
            return

        def write(file: Location) -> None:
            try:
                file.call("pipe_file", files[file], **_condition(versions[file]))
            except (Refused, *ABOUT_THE_FILE):
                self.write(file, files[file])

        versions = dict(zip(files, concurrently(_version, files), strict=True))
        self.check()
        list(concurrently(write, files))

    def remove(self, file: Location) -> None:
        def move_out() -> None:
            grave = os.path.join(self.folder.url, uuid.uuid4().hex)
            if os.path.lexists(file.url):
                os.rename(file.url, grave)
                os.remove(grave)

        if file.is_local:
            self._on_disk(file, move_out)
        elif not _is_s3(file):
            self.check()
            file.remove()
        else:
            self._on_s3(file, partial(_ask_s3, "delete_object", file), if_absent=False)

    def _lost(self) -> Arc2LakeError:
        return Arc2LakeError(f"this run no longer holds its lease, {self.token}: another writer took over")

    def _on_disk(self, file: Location, change: Callable[[], None]) -> None:
        self.check()
        try:
            retrying(file.url, change)
        except ABOUT_THE_FILE as error:
            if not os.path.isdir(self.folder.url):
                raise self._lost() from None
            raise StorageError(f"cannot change {file}: {cause_of(error)}") from None

    def _on_s3(self, file: Location, change: Callable[..., Any], *, if_absent: bool) -> None:
        """`if_absent` says whether the change applies to a file that does not exist."""
        for _ in range(MOST_CONFLICTS):
            try:
                version = _version(file)
                self.check()
                if version or if_absent:
                    _conditionally(change, _condition(version))
                return
            except (Refused, FileNotFoundError):  # it has changed since, perhaps by our own request, sent twice
                continue
            except ABOUT_THE_FILE as error:
                raise StorageError(f"cannot change {file}: {cause_of(error)}") from None
        raise StorageError(f"cannot change {file}: the store keeps refusing a conditional request")


def _is_s3(file: Location) -> bool:
    return file.url.startswith(("s3://", "s3a://"))


def _ask_s3(operation: str, file: Location, **condition: str) -> Any:
    filesystem, path = file.filesystem()
    bucket, key, _ = filesystem.split_path(path)
    return retrying(file.url, lambda: filesystem.call_s3(operation, Bucket=bucket, Key=key, **condition))


def _version(file: Location) -> str:
    try:
        return str(_ask_s3("head_object", file)["ETag"])
    except ABOUT_THE_FILE:  # if it is forbidden, the change will say so
        return ""


def _condition(version: str) -> dict[str, str]:
    return {"IfMatch": version} if version else {"IfNoneMatch": "*"}


def _conditionally(change: Callable[..., Any], condition: dict[str, str]) -> None:
    try:
        change(**condition)
    except Refused as refusal:
        if refusal.code != "NotImplemented":
            raise
        change()
