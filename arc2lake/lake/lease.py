"""One writer to a group at a time, on storage that has no locks.

A writer puts down a lease of its own, and goes on only if it then sees no live rival. A lease is live
while its process runs (on this host) or its counter moves (on another), so clocks need not agree and a
killed run blocks nobody for long.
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

HEARTBEAT_SECONDS = 3.0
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


def _is_live(lake: Lake, key: str, holder: dict[str, Any]) -> bool:
    if holder["space"] == _process_space():
        try:
            process = psutil.Process(holder["pid"])
            return bool(abs(process.create_time() - holder["started"]) < 5 and process.status() != psutil.STATUS_ZOMBIE)
        except psutil.NoSuchProcess:
            return False
        except psutil.AccessDenied:
            pass
    deadline = time.monotonic() + SILENCE_SECONDS
    while time.monotonic() < deadline:
        time.sleep(HEARTBEAT_SECONDS / 3)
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
def writing(group: Group) -> Iterator[Lease]:
    lake, folder = group.lake, f"{LEDGER}/leases/q{group.quarter:02d}"
    lease = Lease(lake, f"{folder}/{uuid.uuid4().hex}.json")
    holder = {"group": group.name, "host": socket.gethostname(), "pid": os.getpid(), "space": _process_space()}
    holder["started"] = psutil.Process().create_time()
    for _ in range(3):  # two that start together both step back, and then one comes first
        lake.write(lease.key, to_json(holder))
        if not (rival := _rival(group, folder, lease.key)):
            break
        (lake.root / lease.key).remove()
        time.sleep(random.uniform(0.05, 0.5))
    else:
        raise Arc2LakeError(
            f"another writer (process {rival['pid']} on {rival['host']}) is working on "
            f"q{group.quarter:02d}/{rival['group']} of {lake.root}. Wait for it to end, or stop it."
        )

    ended = threading.Event()

    def beat() -> None:
        count = 0
        while not ended.wait(HEARTBEAT_SECONDS):
            count += 1
            with suppress(Arc2LakeError):  # the run's own writes will report a storage fault
                lease.check()
                lake.write(lease.key, to_json({**holder, "beat": count}))

    heart = threading.Thread(target=beat, daemon=True)
    heart.start()
    try:
        yield lease
    finally:
        ended.set()
        heart.join()
        with suppress(Arc2LakeError):
            (lake.root / lease.key).remove()
