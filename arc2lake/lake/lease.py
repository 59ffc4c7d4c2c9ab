"""One writer to a group at a time, on storage that has no locks.

A writer puts down a lease of its own, and goes on only if it then sees no live rival. A lease is live
while its counter moves, so clocks need not agree. One whose process has died on this host is dropped at once.
"""

import os
import random
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import psutil

from arc2lake.errors import Arc2LakeError
from arc2lake.lake.codec import to_json
from arc2lake.lake.store import LEDGER, RAW, Group, Lake

HEARTBEAT_SECONDS = 2.0
SILENCE_SECONDS = 20.0


@dataclass(frozen=True)
class Lease:
    lake: Lake
    key: str

    def check(self) -> None:
        """Called before writing, so that the tasks of a run that has ended or been replaced do no harm."""
        if self.lake.read(self.key) is None:
            raise Arc2LakeError(f"this run no longer holds its lease on {self.lake.root}: another writer took over")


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


def _is_live(lake: Lake, key: str, holder: dict[str, Any]) -> bool:
    if _has_died_here(holder):
        return False
    deadline = time.monotonic() + SILENCE_SECONDS
    while time.monotonic() < deadline:
        time.sleep(HEARTBEAT_SECONDS / 8)
        if (now := lake.read_json(key)) != holder:
            return now is not None
    return False


def _rival(group: Group, folder: str, own: str) -> dict[str, Any] | None:
    """A live writer that clashes with ours. Everything reads the raw cubes, so their writer clashes with all."""
    for key in (f"{folder}/{name}" for name in (group.lake.root / folder).names()):
        holder: dict[str, Any] | None = None if key == own else group.lake.read_json(key)
        if holder and (holder["group"] == group.name or RAW in (holder["group"], group.name)):
            if _is_live(group.lake, key, holder):
                return holder
            (group.lake.root / key).remove()
    return None


@contextmanager
def _held(lease: Lease, holder: dict[str, Any]) -> Iterator[None]:
    ended = threading.Event()

    def beat() -> None:
        count = 0
        while not ended.wait(HEARTBEAT_SECONDS):
            count += 1
            with suppress(Arc2LakeError):  # the run's own writes will report a storage fault
                lease.check()
                lease.lake.write(lease.key, to_json({**holder, "beat": count}))

    lease.lake.write(lease.key, to_json(holder))
    heart = threading.Thread(target=beat, daemon=True)
    heart.start()
    try:
        yield
    finally:
        ended.set()
        heart.join()
        with suppress(Arc2LakeError):
            (lease.lake.root / lease.key).remove()


@contextmanager
def writing(group: Group) -> Iterator[Lease]:
    folder = f"{LEDGER}/leases/q{group.quarter:02d}"
    holder = {"group": group.name, "host": socket.gethostname(), "pid": os.getpid(), "space": _process_space()}
    for pause in (0, random.uniform(0, 1)):  # two that start together both step back, and then one comes first
        time.sleep(pause)
        lease = Lease(group.lake, f"{folder}/{uuid.uuid4().hex}.json")
        with _held(lease, holder):
            if not (rival := _rival(group, folder, lease.key)):
                yield lease
                return
        refusal = f"another writer (process {rival['pid']} on {rival['host']}) is working on {rival['group']}"
    raise Arc2LakeError(f"{refusal} in Q{group.quarter} of {group.lake.root}. Wait for it to end, or stop it.")
