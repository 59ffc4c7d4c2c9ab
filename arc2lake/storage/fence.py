"""Changes that take effect only while a token file exists, however long the process slept before making them.

On a disk, each change is a rename out of or into a folder that is taken away with the token. On S3, each names the
version that it replaces, which is read before the token is. Elsewhere, and on a store that ignores such conditions,
the token is only checked just before.
"""

import os
import shutil
import uuid
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace

from arc2lake.errors import Arc2LakeError, StorageError
from arc2lake.storage.conditions import CONFLICTS, Conditions, honoured_at, version_of
from arc2lake.storage.faults import ABOUT_THE_FILE, Refused, cause_of, retrying
from arc2lake.storage.location import Location, concurrently, write_local

MOST_CONFLICTS = 20


@dataclass(frozen=True)
class Fence:
    token: Location
    folder: Location
    conditions: Conditions = field(default_factory=Conditions)

    def put_up(self, content: bytes, scratch: Location) -> "Fence":
        """Returns the fence, knowing what its store honours.

        The token comes first and goes last, so that a kill leaves no folder that nothing names.
        """
        self.token.write(content, scratch)
        self.folder.make_folder()
        if not self.token.is_s3:
            return self
        try:
            return replace(self, conditions=honoured_at(scratch / f".{uuid.uuid4().hex}.partial"))
        except ABOUT_THE_FILE as error:
            raise StorageError(f"cannot write in {scratch}: {cause_of(error)}") from None

    @property
    def stops_late_writes(self) -> bool:
        return self.token.is_local or self.conditions.guard_writes

    @property
    def stops_late_deletes(self) -> bool:
        return self.token.is_local or bool(self.conditions.to_delete)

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
        elif not file.is_s3:
            self.check()
            file.write(data, self.folder)
        else:
            self._on_s3(file, lambda version: self.conditions.write(file, data, version), if_absent=True)

    def write_all(self, files: Mapping[Location, bytes]) -> None:
        """Where every write has its condition, one look at the token serves them all."""
        if not self.conditions.guard_writes:
            list(concurrently(lambda file: self.write(file, files[file]), files, remote=not self.token.is_local))
            return

        def write(file: Location) -> None:
            try:
                self.conditions.write(file, files[file], versions[file])
            except (Refused, *ABOUT_THE_FILE):
                self.write(file, files[file])

        versions = dict(zip(files, concurrently(version_of, files), strict=True))
        self.check()
        list(concurrently(write, files))

    def remove(self, file: Location) -> None:
        def move_out() -> None:
            grave = os.path.join(self.folder.url, uuid.uuid4().hex)
            try:
                os.rename(file.url, grave)
            except OSError:
                # Look only now, since another writer may remove the same file at any moment.
                if os.path.lexists(file.url):
                    raise
            else:
                os.remove(grave)

        if file.is_local:
            self._on_disk(file, move_out)
        elif not file.is_s3:
            self.check()
            file.remove()
        else:
            self._on_s3(file, lambda version: self.conditions.delete(file, version), if_absent=False)

    def _lost(self) -> Arc2LakeError:
        return Arc2LakeError(
            f"this command was silent for too long, so another writer took over its lock, {self.token}"
        )

    def _on_disk(self, file: Location, change: Callable[[], None]) -> None:
        self.check()
        try:
            retrying(file.url, change)
        except ABOUT_THE_FILE as error:
            if not os.path.isdir(self.folder.url):
                raise self._lost() from None
            raise StorageError(f"cannot change {file}: {cause_of(error)}") from None

    def _on_s3(self, file: Location, change: Callable[[str], None], *, if_absent: bool) -> None:
        """`change` is given the file's version. `if_absent` says whether it applies to a file that does not exist."""
        for _ in range(MOST_CONFLICTS):
            try:
                version = version_of(file)
                self.check()
                if version or if_absent:
                    change(version)
                return
            except Refused as refusal:  # it may have changed since, perhaps by our own request, sent twice
                if refusal.code not in CONFLICTS:
                    raise
            except FileNotFoundError:
                continue
            except ABOUT_THE_FILE as error:
                raise StorageError(f"cannot change {file}: {cause_of(error)}") from None
        raise StorageError(f"cannot change {file}: the store keeps refusing a conditional request")
