"""Map tasks over the caller's Dask cluster, or over a local one that is no larger than the work."""

import logging
import math
import os
import sys
import time
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from itertools import islice
from queue import Empty, Queue
from typing import Any, Self, TypeVar

import cloudpickle
import distributed
from dask.system import CPU_COUNT
from distributed import Client
from tqdm import tqdm

from arc2lake import version
from arc2lake.errors import Arc2LakeError, UsageError, listing
from arc2lake.pipeline import local_cluster
from arc2lake.storage import patience

T = TypeVar("T")
R = TypeVar("R")
log = logging.getLogger("arc2lake")
REMINDER_SECONDS = 60.0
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


class Cluster:
    """With no `client`, Dask's current one is used if there is one, and a local cluster if not."""

    def __init__(self, client: Client | None, workers: int | None, progress: bool) -> None:
        local_cluster.stop_if_script_is_being_imported()
        if client is not None and workers is not None:
            raise UsageError("give a cluster or a number of local workers, not both")
        if workers is not None and workers < 1:
            raise UsageError(f"there must be at least one worker, not {workers}")
        if client is None and workers is None:
            try:
                client = Client.current()
            except ValueError:
                client = None
        self._client, self._most_workers, self._progress = client, workers or CPU_COUNT, progress
        self._local: Any = None
        self._checked = False
        self._compiled: set[object] = set()
        self._owned = ExitStack()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._owned.close()

    def map(
        self,
        label: str,
        function: Callable[[T], R],
        tasks: Sequence[T],
        unit: str,
        size: Callable[[T], int] = lambda task: 1,
        *,
        compiles: bool = False,
    ) -> Iterator[tuple[T, R]]:
        """Each task with its result, as they finish. `size` counts a task's work in `unit`s, for the progress bar."""
        if not tasks:
            return
        client = self._ready(len(tasks))
        waiting, running = iter(range(len(tasks))), dict[Any, int]()
        finished: Queue[Any] = Queue()

        def submit() -> None:
            # Keeping just ahead of the workers bounds the scheduler's memory, whatever the number of tasks.
            threads = sum(client.nthreads().values())
            # On a large cluster one task goes first, so that the others find its kernels in numba's cache.
            ahead = 1 if compiles and threads > 2 and function not in self._compiled else 4 * threads + 4
            for index in islice(waiting, max(0, ahead - len(running))):
                call = _Call(function.__name__, cloudpickle.dumps((function, tasks[index])), version.__version__)
                future = client.submit(call, key=f"{call.name.strip('_')}-{uuid.uuid4().hex}")
                running[future] = index
                future.add_done_callback(finished.put)

        interval = 0.2 if sys.stderr.isatty() else 30  # a batch job's log should stay short
        total, pace = sum(map(size, tasks)), {"mininterval": interval, "maxinterval": 60}
        bar = tqdm(desc=label, total=total, unit=f" {unit}", disable=not self._progress, **pace)
        try:
            submit()
            while running:
                for future in [_next_finished(client, finished), *(finished.get() for _ in range(finished.qsize()))]:
                    index = running.pop(future)
                    yield tasks[index], _result(future)
                    future.release()
                    bar.update(size(tasks[index]))
                self._compiled.add(function)
                submit()
        finally:
            bar.close()
            if running and client.status == "running":
                client.cancel(list(running))

    def check_reach(self, urls: Iterable[str]) -> None:
        """Refuse files in this process's memory, unless the workers are its threads."""
        if url := next((url for url in urls if url.startswith("memory://")), None):
            processes = self._client.run(os.getpid).values() if self._client else ()
            if set(processes) != {os.getpid()}:
                raise UsageError(f"{url} is in this process's memory, which the workers cannot see: use a file")

    def _ready(self, tasks: int) -> Client:
        wanted = min(self._most_workers, tasks)
        if self._client is None:
            self._local, self._client = local_cluster.start(wanted, self._owned)
        elif self._local is None and not self._checked:
            _check_versions(self._client)
            self._checked = True
        elif self._local is not None and wanted > len(self._local.worker_spec):
            self._local.scale(wanted)
        return self._client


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


def _check_versions(client: Client) -> None:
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
        deadline, folder = time.monotonic() + patience(), os.path.dirname(os.path.abspath(scheduler_file))
        while not os.path.exists(scheduler_file):
            if time.monotonic() > deadline or not os.path.isdir(folder):
                raise Arc2LakeError(
                    f"there is no scheduler file {scheduler_file}. Check its name, and that the scheduler runs."
                )
            time.sleep(0.2)
    try:
        return Client(address, scheduler_file=scheduler_file, set_as_default=False)
    except (OSError, ValueError) as error:
        raise Arc2LakeError(f"cannot reach the scheduler {address or scheduler_file}: {error}") from None
