"""Refusing to work in a forked child of a process that has used JAX.

A fork copies JAX's backend but none of its threads, so work handed to them is awaited for ever.
"""

import os
import threading
import time
from pathlib import Path

import jax
import numpy as np

FORKED_WITHOUT_EXEC = 0x40  # among the flags of a Linux process
PROBE_BYTES = 2**23  # JAX leaves a copy this large to its threads
PROBE_SECONDS = 2.0
REFUSAL = (
    "This process was forked from one that had already used JAX, whose threads do not survive a "
    "fork, so jesf would hang here. Start workers with multiprocessing.get_context('spawn') or "
    "'forkserver', or with joblib's default backend, loky."
)


def _backend_has_started() -> bool:
    """Whether JAX's backend has been initialised.

    JAX has no public way to ask, but once started it refuses another number of devices.
    """
    count = jax.config.values["jax_num_cpu_devices"]
    try:
        jax.config.update("jax_num_cpu_devices", count - 1)
    except RuntimeError:
        return True
    jax.config.update("jax_num_cpu_devices", count)
    return False


def _is_forked() -> bool:
    """Whether this process was forked without an exec. Only Linux can tell after the event."""
    try:
        status = Path("/proc/self/stat").read_bytes()
    except OSError:
        return False
    after_name = status.rpartition(b")")[2].split()
    return bool(int(after_name[6]) & FORKED_WITHOUT_EXEC)


def _backend_responds() -> bool:
    """Whether JAX's threads are alive, judged by a copy within the device.

    The copy needs those threads, but no compiling, which could crash.
    """
    on_device = jax.device_put(np.zeros(PROBE_BYTES, np.uint8))
    copy = jax.device_put(on_device, may_alias=False)
    pause = 0.01
    # Pauses are counted, not clocked, so that a process that was suspended is not taken for dead.
    for _ in range(round(PROBE_SECONDS / pause)):
        if copy.is_ready():
            return True
        time.sleep(pause)
    return False


class _ForkGuard:
    def __init__(self) -> None:
        self._forking = threading.Lock()  # so that no other fork sees the trial setting
        self._started_before_fork = False
        self._inherited = False
        # If the fork came before this import, the backend may be the parent's or the child's own.
        self._may_be_forked = _is_forked() and _backend_has_started()
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(
                before=self._before_fork,
                after_in_parent=self._forking.release,
                after_in_child=self._in_child,
            )

    def _before_fork(self) -> None:
        self._forking.acquire()
        # Asked in the parent, since asking takes a lock that a child could inherit locked.
        self._started_before_fork = _backend_has_started()

    def _in_child(self) -> None:
        self._forking.release()
        self._inherited = self._started_before_fork
        self._may_be_forked = False

    def __call__(self) -> None:
        if self._may_be_forked:
            self._inherited = not _backend_responds()
            self._may_be_forked = False
        if self._inherited:
            raise RuntimeError(REFUSAL)


refuse_if_forked = _ForkGuard()
