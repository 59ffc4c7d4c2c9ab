"""Keep matrix products on one thread while stars are corrected.

BLAS sums in another order when it shares out a product, so a result would depend on the machine's number of cores.
The products are also too small to gain from threads, which would only compete with the other workers.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController


@contextmanager
def one_thread() -> Iterator[None]:
    with _libraries().limit(limits=1):
        yield


@cache
def _libraries() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  It has a BLAS of its own, which can be found only once it is loaded

    return ThreadpoolController().select(user_api="blas")
