"""Using a CPU's cores for many small factorisations: a thread each, with BLAS on one core."""

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import jax
import scipy.linalg  # noqa: F401  # loads the LAPACK that JAX calls, so that it can be limited
from threadpoolctl import ThreadpoolController

from jesf.passes.compilation import float64

MAX_THREADS = 16


class _BlasLimit:
    """The limit is process-wide, so the first user sets it and the last one lifts it."""

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0

    @cached_property
    def _controller(self) -> Any:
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


def in_threads(function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
    """`map`, in order. The first item runs alone, so that its program is compiled once."""

    def run(item: Any) -> Any:
        with float64():
            return jax.block_until_ready(function(item))

    first, *rest = items
    if not rest:
        yield run(first)
        return
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    pool = ThreadPoolExecutor(min(cores or 1, MAX_THREADS))
    with serial_blas():
        try:
            yield run(first)
            yield from pool.map(run, rest)
        finally:
            pool.shutdown(cancel_futures=True)
