"""Map tasks over the caller's Dask cluster, or over a local one that is no larger than the work.

Work that workers would not speed up is done in this process, which then need not even import Dask's scheduler.
"""

import multiprocessing
import os
import sys
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, suppress
from typing import TYPE_CHECKING, Any, Self, TypeVar

from tqdm import tqdm

from arc2lake.errors import UsageError

if TYPE_CHECKING:
    from distributed import Client

    from arc2lake.science.precompile import Helper

T = TypeVar("T")
R = TypeVar("R")


class Cluster:
    """With no `client`, Dask's current one is used if there is one, and a local cluster if not."""

    def __init__(self, client: "Client | None", workers: int | None, progress: bool) -> None:
        # A new worker imports the user's script. One with no main guard would start its job again there.
        if getattr(multiprocessing.current_process(), "_inheriting", False):
            os._exit(1)  # in silence: the script's own process says why
        if client is not None and workers is not None:
            raise UsageError("give a cluster or a number of local workers, not both")
        if workers is not None and workers < 1:
            raise UsageError(f"there must be at least one worker, not {workers}")
        if client is None and workers is None and "distributed" in sys.modules:
            with suppress(ValueError):
                client = sys.modules["distributed"].Client.current()
        self._client = client
        self._workers = workers
        self._progress = progress
        self._is_local = client is None
        self._local: Any = None
        self._checked = False
        self._owned = ExitStack()
        self.helper: Helper | None = None  # which compiles ahead of the work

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
        is_small_job: bool = False,
    ) -> Iterator[tuple[T, R]]:
        """Each task with its result, as they finish. `size` counts a task's work in `unit`s, for the progress bar.

        Tasks that are light take less time, all together, than workers take to start.
        """
        if not tasks:
            return
        interval = 0.2 if sys.stderr.isatty() else 30  # a batch job's log should stay short
        total = sum(map(size, tasks))
        pace = {"mininterval": interval, "maxinterval": 60}
        done = self._results(function, tasks, is_small_job)
        with closing(done), tqdm(desc=label, total=total, unit=f" {unit}", disable=not self._progress, **pace) as bar:
            for task, result in done:
                yield task, result
                bar.update(size(task))

    def start_compiling(self) -> None:
        """Where the workers are this machine's, and it has a core to spare."""
        from arc2lake.science import precompile

        if self._is_local and self._most_workers() > 1:
            self.helper = self._owned.enter_context(precompile.helper())

    def check_reachable(self, urls: Iterable[str]) -> None:
        """Refuse files in this process's memory, unless the workers are its threads."""
        if url := next((url for url in urls if url.startswith("memory://")), None):
            processes = self._client.run(os.getpid).values() if self._client else ()
            if set(processes) != {os.getpid()}:
                raise UsageError(f"{url} is in this process's memory, which the workers cannot see: use a file")

    def _most_workers(self) -> int:
        from dask.system import CPU_COUNT

        return self._workers or CPU_COUNT

    def _results(
        self, function: Callable[[T], R], tasks: Sequence[T], is_small_job: bool
    ) -> Generator[tuple[T, R], None, None]:
        if self._client is None and (is_small_job or len(tasks) == 1):
            return ((task, function(task)) for task in tasks)
        from arc2lake.pipeline import dispatch, local_cluster

        wanted = min(self._most_workers(), len(tasks))
        if self._client is None:
            self._local, self._client = local_cluster.start(wanted, self._owned)
        elif not self._is_local and not self._checked:
            dispatch.check_versions(self._client)
            self._checked = True
        elif self._is_local and wanted > len(self._local.worker_spec):
            self._local.scale(wanted)
        return dispatch.results(self._client, function, tasks)
