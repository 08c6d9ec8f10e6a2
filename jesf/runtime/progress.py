"""Progress bars, and keeping the host a few steps ahead of the devices."""

import sys
import warnings
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Protocol

import jax

DELAY_SECONDS = 2.0
STEPS_IN_FLIGHT = 4


class _Bar(Protocol):
    def update(self, amount: int, /) -> object: ...


class Progress:
    """Counts finished work. Waiting for old steps bounds memory and lets Ctrl-C through."""

    def __init__(self, bar: _Bar | None) -> None:
        self._bar = bar
        self._running: deque[tuple[object, int]] = deque()

    def started(self, result: object, amount: int) -> None:
        self._running.append((result, amount))
        if len(self._running) > STEPS_IN_FLIGHT:
            oldest, amount = self._running.popleft()
            jax.block_until_ready(oldest)
            self.finished(amount)

    def finished(self, amount: int) -> None:
        """Advance the bar. An amount of zero keeps it and its clock alive during a long step."""
        if self._bar is not None:
            self._bar.update(amount)


def _is_watched() -> bool:
    """Whether a person sees stderr: a terminal or a notebook, not a log or a pipe."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel") or (sys.stderr is not None and sys.stderr.isatty())


@contextmanager
def tracking(total: int | None, unit: str, progress: bool | None) -> Iterator[Progress]:
    """A `Progress` that shows a bar if asked to, or by default in a terminal or a notebook."""
    if not (_is_watched() if progress is None else progress):
        yield Progress(None)
        return
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # without ipywidgets tqdm complains, then draws in text
        from tqdm.auto import tqdm

    delay = 0 if progress else DELAY_SECONDS
    with tqdm(
        total=total, unit=f" {unit}", unit_scale=True, miniters=0, delay=delay, leave=False
    ) as bar:
        yield Progress(bar)
