"""Running a function of the core over a batch, in chunks of a fixed width."""

from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jesf.core.algebra import map_batch
from jesf.runtime.compilation import compiled
from jesf.runtime.padding import pad
from jesf.runtime.placement import Placement
from jesf.runtime.progress import tracking
from jesf.runtime.threads import in_threads

QUICK_BYTES = 2**22  # work on less is over sooner than an optimising compiler
Options = tuple[tuple[str, Hashable], ...]


class Job(NamedTuple):
    """Two trees of arrays."""

    shared: object
    batch: object  # NumPy arrays with a leading axis of items


class Cost(NamedTuple):
    """What one item of a batch takes."""

    bytes: int
    cpu_widths: Sequence[int] = (1,)  # how many a CPU may take at once
    factorises: bool = True  # so that a CPU must take them in a loop
    recurs: bool = False  # with ever fewer items, so that their number must not pick the program


class _Chunk(NamedTuple):
    job: Job
    start: int
    width: int
    n_items: int


def _each(
    shared: object, batch: object, *, step: Callable[..., object], options: Options, vectorise: bool
) -> object:
    return map_batch(lambda one: step(shared, one, **dict(options)), batch, vectorise)


def map_jobs(
    step: Callable[..., object],
    jobs: Sequence[Job],
    placement: Placement,
    cost: Cost,
    **options: Hashable,
) -> list[np.ndarray]:
    """The leaves of `step(shared, item, **options)` for all items of all jobs, end to end."""
    devices = placement.algebra
    counts = [len(jax.tree.leaves(job.batch)[0]) for job in jobs]
    program = compiled(
        _each,
        quick=(8 if cost.recurs else sum(counts)) * cost.bytes < QUICK_BYTES,
        mesh=devices.mesh,
        step=step,
        options=tuple(options.items()),
        vectorise=not (devices.is_cpu and cost.factorises),
    )
    chunks = []
    for job, count in zip(jobs, counts, strict=True):
        width = devices.width(count, cost.bytes, cost.cpu_widths)
        job = job._replace(shared=devices.share(job.shared)) if count > width else job
        chunks += [_Chunk(job, at, width, min(width, count - at)) for at in range(0, count, width)]

    def run(chunk: _Chunk) -> list[jax.Array]:
        def cut(array: np.ndarray) -> np.ndarray:
            # Repeating the last item keeps the padding as well behaved as the rest.
            return pad(array[chunk.start : chunk.start + chunk.width], chunk.width, mode="edge")

        part = jax.tree.map(cut, chunk.job.batch)
        return jax.tree.leaves(program(devices.share(chunk.job.shared), devices.split(part)))

    results = []
    is_threaded = devices.is_cpu and devices.count == 1
    with tracking(sum(counts), "responses", placement.progress) as progress:
        launched = in_threads(run, chunks) if is_threaded else map(run, chunks)
        for result, chunk in zip(launched, chunks, strict=True):
            results.append(result)
            progress.started(result, chunk.n_items)
    return [
        np.concatenate([part[: chunk.n_items] for part, chunk in zip(parts, chunks, strict=True)])
        for parts in zip(*jax.device_get(results), strict=True)
    ]
