"""Running a function of the core over responses, in chunks of a fixed width."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jesf.core.algebra import map_batch
from jesf.passes.compilation import compiled, pad
from jesf.passes.placement import Placement
from jesf.passes.progress import paced

QUICK_BYTES = 2**22  # work on less is over sooner than an optimising compiler


class Job(NamedTuple):
    shared: Any
    batch: Any  # NumPy arrays with a leading axis of responses


def _each(shared: Any, batch: Any, *, step: Any, options: Any, vectorise: bool) -> Any:
    return map_batch(lambda one: step(shared, one, **dict(options)), batch, vectorise)


def map_responses(
    step: Callable[..., Any],
    jobs: Sequence[Job],
    placement: Placement,
    *,
    bytes_each: int,
    cpu_widths: Sequence[int] = (1,),
    factorises: bool = True,
    **options: Any,
) -> Any:
    """`step(shared, one response, **options)` for all jobs, as NumPy arrays end to end."""
    devices = placement.algebra
    counts = [len(jax.tree.leaves(job.batch)[0]) for job in jobs]
    program = compiled(
        _each,
        quick=sum(counts) * bytes_each < QUICK_BYTES,
        mesh=devices.mesh,
        step=step,
        options=tuple(options.items()),
        vectorise=not (devices.is_cpu and factorises),
    )
    chunks, sizes = [], []
    with paced(sum(counts), "responses", placement.progress) as pace:
        for job, count in zip(jobs, counts, strict=True):
            shared, width = devices.share(job.shared), devices.width(count, bytes_each, cpu_widths)
            for start in range(0, count, width):
                # Repeating the last response keeps the padding as well behaved as the rest.
                leaves, tree = jax.tree.flatten(job.batch)
                padded = [pad(leaf[start : start + width], width, mode="edge") for leaf in leaves]
                chunks.append(program(shared, devices.split(jax.tree.unflatten(tree, padded))))
                sizes.append(min(width, count - start))
                pace.started(chunks[-1], sizes[-1])

    def join(*arrays: np.ndarray) -> np.ndarray:
        return np.concatenate([array[:size] for array, size in zip(arrays, sizes, strict=True)])

    return jax.tree.map(join, *jax.device_get(chunks))
