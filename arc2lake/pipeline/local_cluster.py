"""Start the cluster of a command that was given none."""

import logging
import signal
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from multiprocessing import resource_tracker

import dask
from distributed import Client, LocalCluster

from arc2lake.errors import Arc2LakeError

# By default Dask has glibc hand freed memory straight back, and each of a star's arrays then faults it in again.
WORKER_ENVIRONMENT = {"MALLOC_TRIM_THRESHOLD_": 2**28, "MALLOC_MMAP_THRESHOLD_": 2**25}
# Ctrl-C reaches every process of the terminal. The command alone should answer it, by closing the cluster.
_IGNORE_INTERRUPTS = "import signal\nsignal.signal(signal.SIGINT, signal.SIG_IGN)"
# The command waits for its workers to exit, and Python would spend most of that time looking for garbage.
_EXIT_PROMPTLY = "import atexit, gc\natexit.register(gc.freeze)"
# By default Python looks for garbage several times for each star, though a task makes almost none.
_COLLECT_SELDOM = "import gc\ngc.set_threshold(10_000)"
LOCAL_CONFIG = {
    # These feed a dashboard that the local cluster does not have.
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "5s",
    "distributed.admin.system-monitor.disk": False,
    "distributed.admin.system-monitor.gil.enabled": False,
    **{f"distributed.nanny.pre-spawn-environ.{name}": value for name, value in WORKER_ENVIRONMENT.items()},
}


def start(workers: int, owner: ExitStack) -> tuple[LocalCluster, Client]:
    """Both are closed with `owner`."""
    owner.enter_context(dask.config.set(LOCAL_CONFIG))
    with _interrupts_deferred():
        try:
            cluster = LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address=None,
                scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
                memory_limit=0,
                preload=[_IGNORE_INTERRUPTS, _EXIT_PROMPTLY, _COLLECT_SELDOM],
                silence_logs=logging.CRITICAL,
            )
        except RuntimeError as error:
            raise Arc2LakeError(
                f'no worker started ({error}) In a script, put the call under if __name__ == "__main__":'
            ) from None
        owner.enter_context(cluster)
        return cluster, owner.enter_context(Client(cluster, set_as_default=False))


@contextmanager
def _interrupts_deferred() -> Iterator[None]:
    """A half-started cluster cannot be closed. Its workers inherit the blocked signal, and so start in peace."""
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or not hasattr(signal, "pthread_sigmask") or signal.getsignal(signal.SIGINT) is None:
        yield
        return
    resource_tracker.ensure_running()  # starting it unblocks the signal
    caught: list[int] = []
    handler = signal.signal(signal.SIGINT, lambda number, _: caught.append(number))
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        signal.signal(signal.SIGINT, handler)
        if caught:
            signal.raise_signal(signal.SIGINT)
