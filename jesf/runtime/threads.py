"""Using a CPU's cores for many small factorisations: a thread each, with BLAS on one core."""

import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache, cached_property
from typing import TypeVar

import jax
import scipy.linalg  # noqa: F401  # loads the LAPACK that JAX calls, so that it can be limited
from threadpoolctl import ThreadpoolController

from jesf.runtime.compilation import float64

MAX_THREADS = 16
SMALL_MATRIX = 300  # rows
Item = TypeVar("Item")
Result = TypeVar("Result")


class _BlasLimit:
    """A context that limits BLAS to one thread.

    The limit is process-wide, so the first user sets it and the last one lifts it.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0

    @cached_property
    def _controller(self) -> ThreadpoolController:
        return ThreadpoolController()

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if self._users == 0:
                self._limiter = self._controller.limit(limits=1, user_api="blas")
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if self._users == 0:
                    self._limiter.restore_original_limits()


serial_blas = _BlasLimit()


def blas_for(size: int) -> AbstractContextManager[None]:
    """Limit BLAS to one thread for a small matrix: more gain nothing, and spin on JAX's cores."""
    return serial_blas() if size <= SMALL_MATRIX else nullcontext()


@cache
def _n_cores() -> int:
    """The number of cores that this process can use, allowing for a container's quota."""
    import joblib  # slow to import, and a single response never needs it

    return int(joblib.cpu_count())


def n_threads() -> int:
    return min(_n_cores(), MAX_THREADS)


def in_threads(function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """A threaded `map`, in order. The first item starts alone, so its program is compiled once."""

    def run(item: Item) -> Result:
        with float64():
            result = function(item)
            jax.block_until_ready(result)
            return result

    first, *rest = items
    if not rest:
        yield run(first)
        return
    pool = ThreadPoolExecutor(n_threads())
    with serial_blas():
        try:
            with float64():
                launched = function(first)
            others = pool.map(run, rest)
            jax.block_until_ready(launched)
            yield launched
            yield from others
        finally:
            pool.shutdown(cancel_futures=True)
