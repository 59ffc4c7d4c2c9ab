"""Hand tasks to a Dask cluster, and see that it can do them."""

import logging
import math
import os
import time
import uuid
from collections.abc import Callable, Generator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from queue import Empty, Queue
from typing import Any, TypeVar

import cloudpickle
import distributed
from distributed import Client

from arc2lake import version
from arc2lake.errors import Arc2LakeError, listing
from arc2lake.storage import patience

T = TypeVar("T")
R = TypeVar("R")
log = logging.getLogger("arc2lake")
REMINDER_SECONDS = 60.0
HANDSHAKE_SECONDS = 5.0  # which even a scheduler that is running may need
_WENT_AWAY = "the cluster went away. Run the command again to resume."


@dataclass(frozen=True)
class _Call:
    """One task. Dask neither looks inside it nor logs what it holds, which may include credentials.

    The work stays pickled: a scheduler keeps its last thousand messages to each worker, and as objects
    they would take several times the memory.
    """

    name: str
    work: bytes
    sender: str  # the version of the command

    def __repr__(self) -> str:
        return self.name

    def __call__(self) -> Any:
        if self.sender != version.__version__:  # a worker that joined after the check
            return Arc2LakeError(f"a worker has arc2lake {version.__version__}, but this run uses {self.sender}")
        function, argument = cloudpickle.loads(self.work)
        try:
            return function(argument)
        except Arc2LakeError as error:  # returned, so that the worker logs no traceback
            return error


def results(client: Client, function: Callable[[T], R], tasks: Sequence[T]) -> Generator[tuple[T, R], None, None]:
    """Each task with its result, as they finish."""
    waiting = iter(range(len(tasks)))
    running: dict[Any, int] = {}
    finished: Queue[Any] = Queue()

    def submit() -> None:
        # Keeping just ahead of the workers bounds the scheduler's memory, whatever the number of tasks.
        ahead = 4 * sum(client.nthreads().values()) + 4
        for index in islice(waiting, max(0, ahead - len(running))):
            call = _Call(function.__name__, cloudpickle.dumps((function, tasks[index])), version.__version__)
            future = client.submit(call, key=f"{call.name.strip('_')}-{uuid.uuid4().hex}")
            running[future] = index
            future.add_done_callback(finished.put)

    try:
        submit()
        while running:
            for future in [_next_finished(client, finished), *(finished.get() for _ in range(finished.qsize()))]:
                index = running.pop(future)
                yield tasks[index], _result(future)
                future.release()
            submit()
    finally:
        if running and client.status == "running":
            client.cancel(list(running))


def _next_finished(client: Client, finished: "Queue[Any]") -> Any:
    """A batch system may hold workers back for hours, so this gives up only if none can come."""
    reminded = -math.inf
    while True:
        with suppress(Empty):
            return finished.get(timeout=2)
        if client.status == "closed":
            raise Arc2LakeError(_WENT_AWAY)
        if client.status != "running" or client.nthreads():
            continue
        cluster = client.cluster
        if isinstance(cluster, distributed.LocalCluster) and not cluster.worker_spec and not cluster._adaptive:
            raise Arc2LakeError("the cluster has no workers, and has asked for none: scale it, or let it adapt")
        if time.monotonic() > reminded + REMINDER_SECONDS:
            log.warning(
                "Waiting for a worker to join %s", client.scheduler.address if client.scheduler else "the cluster"
            )
            reminded = time.monotonic()


def _result(future: Any) -> Any:
    try:
        result = future.result()
    except distributed.KilledWorker:
        raise Arc2LakeError(
            "workers keep dying on one task, perhaps for lack of memory. Run the command again to resume."
        ) from None
    except ModuleNotFoundError as error:
        raise Arc2LakeError(f"a worker lacks {error.name}: install the same arc2lake on every worker") from None
    except distributed.CancelledError:
        raise Arc2LakeError(_WENT_AWAY) from None
    if isinstance(result, Arc2LakeError):
        raise result
    return result


def check_versions(client: Client) -> None:
    def installed() -> str:  # nested, so that it travels by value to processes that lack arc2lake
        try:
            return f"arc2lake {__import__('arc2lake').__version__}"
        except (ImportError, AttributeError):
            return "no arc2lake"

    if not client.nthreads():  # an adaptive cluster starts its first worker only when a task is waiting
        finished: Queue[Any] = Queue()
        (probe := client.submit(installed, pure=False)).add_done_callback(finished.put)
        _next_finished(client, finished)
        probe.release()
    found = {f"worker {address}": has for address, has in client.run(installed, on_error="ignore").items()}
    found["the scheduler"] = client.run_on_scheduler(installed)
    if wrong := [f"{who} has {has}" for who, has in found.items() if has != installed()]:
        raise Arc2LakeError(f"this is {installed()}, but {listing(wrong, 3)}. Install the same version on all of them.")


def connect(address: str | None, scheduler_file: str | None) -> Client:
    if scheduler_file and not os.path.exists(scheduler_file):  # Dask would wait for ever
        log.warning("Waiting up to %g seconds for the scheduler file %s", patience(), scheduler_file)
        deadline = time.monotonic() + patience()
        folder = os.path.dirname(os.path.abspath(scheduler_file))
        while not os.path.exists(scheduler_file):
            if time.monotonic() > deadline or not os.path.isdir(folder):
                raise Arc2LakeError(
                    f"there is no scheduler file {scheduler_file}. Check its name, and that the scheduler runs."
                )
            time.sleep(0.2)
    try:
        return Client(
            address, scheduler_file=scheduler_file, timeout=max(patience(), HANDSHAKE_SECONDS), set_as_default=False
        )
    except (OSError, ValueError) as error:
        raise Arc2LakeError(
            f"cannot reach the scheduler {address or scheduler_file}: {error}. "
            "If it is slow to start, set ARC2LAKE_RETRY_SECONDS to a longer wait."
        ) from None
