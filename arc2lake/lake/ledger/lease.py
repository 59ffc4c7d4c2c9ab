"""One writer to a group at a time, on storage that has no locks.

A writer puts down a lease of its own, and goes on only if it then sees no live rival. A lease is live
while its counter moves, so clocks need not agree. One whose process has died on this host is dropped at once.
Every change goes through the lease's fence, so a writer that wakes to find itself replaced can do no harm.
"""

import itertools
import json
import os
import random
import socket
import threading
import time
import uuid
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import psutil

from arc2lake.errors import Arc2LakeError
from arc2lake.lake.codec import to_json
from arc2lake.lake.documents import LEDGER
from arc2lake.lake.groups import CBV, RAW, Group
from arc2lake.lake.store import SCRATCH, Lake
from arc2lake.storage import Fence, patience

HEARTBEAT_SECONDS = 2.0
SILENCE_SECONDS = 20.0


class Busy(Arc2LakeError):
    """Another writer has the group."""


def _process_space() -> str:
    """Containers can share a host name without sharing process ids."""
    try:
        with open("/proc/sys/kernel/random/boot_id") as boot:
            return f"{boot.read().strip()} {os.readlink('/proc/self/ns/pid')}"
    except OSError:
        return socket.gethostname()


def _has_died_here(holder: dict[str, Any]) -> bool:
    try:
        return holder["space"] == _process_space() and psutil.Process(holder["pid"]).status() == psutil.STATUS_ZOMBIE
    except psutil.Error as error:
        return isinstance(error, psutil.NoSuchProcess)


def _id_of(key: str) -> str:
    return key.rsplit("/", 1)[1].removesuffix(".json")


def _fence(lake: Lake, key: str) -> Fence:
    return Fence(lake.root / key, lake.root / SCRATCH / _id_of(key))


def _notice_key(key: str) -> str:
    """Says that a lease was taken over. A later command sweeps it away, with the half-written files."""
    return f"{SCRATCH}/.{_id_of(key)}.taken.partial"


def _is_live(lake: Lake, key: str, content: bytes) -> bool:
    deadline = time.monotonic() + SILENCE_SECONDS
    while time.monotonic() < deadline:
        time.sleep(HEARTBEAT_SECONDS / 8)
        if (now := lake.read(key)) != content:
            return now is not None
    return False


def _clash(one: str, other: str) -> bool:
    """Everything but the vectors reads the raw cubes, and injections read their run."""
    if CBV in (one, other):
        return one == other
    shorter, longer = sorted((one, other), key=len)
    return one == other or RAW in (one, other) or longer.startswith(f"{shorter}.inject.")


def _rival(group: Group, folder: str, own: str, fence: Fence) -> dict[str, Any] | None:
    """A live writer that clashes with ours."""
    lake = group.lake
    for key in (f"{folder}/{name}" for name in (lake.root / folder).names() if name.endswith(".json")):
        if key == own or (content := lake.read(key)) is None:
            continue
        try:
            holder: dict[str, Any] = json.loads(content)
        except ValueError:  # a power cut left it empty
            holder = {"group": group.name, "host": "?", "pid": "?", "space": ""}
        if not _has_died_here(holder):
            if not _clash(holder["group"], group.name):
                continue
            if _is_live(lake, key, content):
                return holder
            if not fence.stops_late_writes and lake.read(key) is not None:
                lake.write(_notice_key(key), b"taken")
        _fence(lake, key).take_down()
    return None


def _warn_of_gaps(lake: Lake, fence: Fence) -> None:
    if not (fence.stops_late_writes and fence.stops_late_deletes):
        change = "delete" if fence.stops_late_writes else "write"
        warnings.warn(
            f"the store of {lake.root} has no conditional {change}s, so it cannot keep two writers wholly apart. "
            f"A second writer is still refused, but one that was suspended and replaced can make a last {change}. "
            "If that happens, run `arc2lake verify`.",
            stacklevel=1,  # so that it is shown once, whichever group is being written
        )


@contextmanager
def _held(lake: Lake, key: str, holder: dict[str, Any]) -> Iterator[Fence]:
    fence = _fence(lake, key)
    ended = threading.Event()

    def beat() -> None:
        count = 0
        while not ended.wait(HEARTBEAT_SECONDS):
            count += 1
            with suppress(Arc2LakeError):  # the run's own writes will report it
                fence.write(fence.token, to_json({**holder, "beat": count}))
                if not fence.stops_late_writes and lake.read(_notice_key(key)) is not None:
                    fence.take_down()  # a late beat has brought back a token that a successor removed

    heart = threading.Thread(target=beat, daemon=True)
    try:
        fence = fence.put_up(to_json(holder), lake.root / SCRATCH)
        _warn_of_gaps(lake, fence)
        heart.start()
        yield fence
    finally:
        ended.set()
        if heart.is_alive():
            heart.join()
        with suppress(Arc2LakeError):
            fence.take_down()


@contextmanager
def writing(group: Group, *, wait: bool = False) -> Iterator[Group]:
    """The group, for changing. With `wait`, a rival is given time to finish."""
    group.lake.refuse_if_read_only()
    folder = f"{LEDGER}/leases/{group.span.node}"
    deadline = time.monotonic() + 10 * patience()
    holder = {"group": group.name, "host": socket.gethostname(), "pid": os.getpid(), "space": _process_space()}
    for attempt in itertools.count():
        key = f"{folder}/{uuid.uuid4().hex}.json"
        with _held(group.lake, key, holder) as fence:
            if not (rival := _rival(group, folder, key, fence)):
                yield Group(Lake(group.lake.root, fence), group.span, group.name)
                return
        if attempt and not (wait and time.monotonic() < deadline):
            raise Busy(
                f"another writer (process {rival['pid']} on {rival['host']}) is working on {rival['group']} "
                f"in {group.span} of {group.lake.root}. Wait for it to end, or stop it."
            )
        time.sleep(random.uniform(0, 1 + attempt))  # two that start together both step back, and then one comes first
