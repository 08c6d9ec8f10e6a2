"""Running a function of the core over a batch, in chunks of a fixed width."""

from collections import deque
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from itertools import chain, islice
from operator import itemgetter
from typing import NamedTuple, cast

import jax
import numpy as np

from jesf.core.algebra import map_batch
from jesf.runtime.compilation import compiled
from jesf.runtime.padding import pad, power_of_two
from jesf.runtime.placement import Devices, Placement
from jesf.runtime.progress import STEPS_IN_FLIGHT, tracking
from jesf.runtime.threads import Item, Result, in_threads, n_threads

QUICK_BYTES = 2**22  # work on fewer bytes takes less time than optimising its program
CPU_LANES = 8  # enough to make a product with the columns a matrix product
Options = tuple[tuple[str, Hashable], ...]


class Job(NamedTuple):
    """The inputs of a mapped step, as two pytrees: what all items share, and the items."""

    shared: object
    batch: object  # NumPy arrays with a leading axis of items


class Cost(NamedTuple):
    """The memory that one item of a batch takes, and how to chunk and compile its step."""

    bytes: int
    cpu_widths: Sequence[int] = (1,)  # how many a CPU may take at once
    factorises: bool = True  # if it does, a CPU must loop over the items and not vectorise
    recurs: bool = False  # it reruns on ever fewer items, so their count must not pick the program
    thorough: bool = False  # as in `compiled`
    is_brief: bool = False  # all items together take less time than optimising the program
    is_scratch: bool = False  # its bytes are free again when a CPU's loop takes the next item


class _Chunk(NamedTuple):
    job: Job
    start: int
    width: int
    n_items: int


def _each(
    shared: object, batch: object, *, step: Callable[..., object], options: Options, vectorise: bool
) -> object:
    return map_batch(lambda item: step(shared, item, **dict(options)), batch, vectorise)


def _whole(
    shared: object, batch: object, *, step: Callable[..., object], options: Options, vectorise: bool
) -> object:
    return step(shared, batch, vectorise=vectorise, **dict(options))


def _count(job: Job) -> int:
    return len(jax.tree.leaves(job.batch)[0])


def _program(
    mapper: Callable[..., object], n_items: int, devices: Devices, cost: Cost, **static: Hashable
) -> Callable[..., object]:
    return compiled(
        mapper,
        quick=(8 if cost.recurs else n_items) * cost.bytes < QUICK_BYTES,
        thorough=cost.thorough,
        mesh=devices.mesh,
        vectorise=not (devices.is_cpu and cost.factorises),
        **static,
    )


def _chunks(job: Job, width: int, devices: Devices) -> list[_Chunk]:
    count = _count(job)
    job = job._replace(shared=devices.share(job.shared)) if count > width else job
    return [_Chunk(job, at, width, min(width, count - at)) for at in range(0, count, width)]


def launch_each(
    function: Callable[[Item], Result], items: Iterable[Item], devices: Devices
) -> Iterator[Result]:
    """`map`, with a thread for each core if the one device is a CPU."""
    is_threaded = devices.is_cpu and devices.count == 1
    return in_threads(function, items) if is_threaded else map(function, items)


def _launch(
    program: Callable[..., object], chunks: Sequence[_Chunk], placement: Placement
) -> object:
    devices = placement.algebra

    def run(chunk: _Chunk) -> object:
        def cut(array: np.ndarray) -> np.ndarray:
            # Repeating the last item keeps the padding as well behaved as the rest.
            return pad(array[chunk.start : chunk.start + chunk.width], chunk.width, mode="edge")

        part = jax.tree.map(cut, chunk.job.batch)
        return program(devices.share(chunk.job.shared), devices.split(part))

    results = []
    n_items = sum(chunk.n_items for chunk in chunks)
    with tracking(n_items, "responses", placement.progress) as progress:
        launched = launch_each(run, chunks, devices)
        for result, chunk in zip(launched, chunks, strict=True):
            results.append(result)
            progress.started(result, chunk.n_items)

    def join(*parts: np.ndarray) -> np.ndarray:
        pairs = zip(parts, chunks, strict=True)
        return np.concatenate([part[: chunk.n_items] for part, chunk in pairs])

    return jax.tree.map(join, *jax.device_get(results))


def chunk_width(count: int, placement: Placement, cost: Cost) -> int:
    """How many of `count` items the devices take at once."""
    devices = placement.algebra
    held = 0 if cost.is_scratch and devices.is_cpu else cost.bytes
    return devices.width(count, held, cost.cpu_widths)


def map_jobs(
    step: Callable[..., Result],
    jobs: Sequence[Job],
    placement: Placement,
    cost: Cost,
    **options: Hashable,
) -> Result:
    """Run `step(shared, item, **options)` for every item of every job.

    The result is the step's own record, on the host, with a leading axis of items.
    """
    devices = placement.algebra
    n_items = sum(map(_count, jobs))
    program = _program(_each, n_items, devices, cost, step=step, options=tuple(options.items()))
    by_job = (_chunks(job, chunk_width(_count(job), placement, cost), devices) for job in jobs)
    return cast(Result, _launch(program, list(chain.from_iterable(by_job)), placement))


def map_chunks(
    step: Callable[..., Result],
    job: Job,
    placement: Placement,
    cost: Cost,
    width: int | None = None,
    **options: Hashable,
) -> Result:
    """As `map_jobs`, for `step(shared, items, vectorise=...)`, which takes a whole chunk."""
    devices = placement.algebra
    n_items = _count(job)
    program = _program(_whole, n_items, devices, cost, step=step, options=tuple(options.items()))
    chunks = _chunks(job, width or chunk_width(n_items, placement, cost), devices)
    return cast(Result, _launch(program, chunks, placement))


def _lanes(count: int, width: int, devices: Devices) -> np.ndarray:
    """Each lane's item (chunks, width), or -1. A CPU's cores get equal shares of a few items."""
    n_chunks = -(-count // width)
    if devices.is_cpu and devices.count == 1 and count > 1:
        n_chunks = min(-(-n_chunks // n_threads()) * n_threads(), count)
    lanes = np.full(n_chunks * width, -1)
    lanes[:count] = np.arange(count)
    # Deal the items to the devices in turn, so that each has its share.
    by_device = lanes.reshape(-1, devices.count, n_chunks).transpose(2, 1, 0)
    return by_device.reshape(n_chunks, width)


def _on_lanes(
    shared: object,
    lanes: tuple[object, jax.Array],
    *,
    step: Callable[..., object],
    options: Options,
    vectorise: bool,
) -> object:
    return step(shared, *lanes, vectorise=vectorise, **dict(options))


def map_lanes(
    step: Callable[..., Result],
    shared: object,
    batch: object,
    placement: Placement,
    cost: Cost,
    **options: Hashable,
) -> Iterator[tuple[np.ndarray, Result]]:
    """Yield each chunk's positions in the batch, and `step(shared, items, is_real, vectorise=...)`.

    The step skips the padding, so a CPU takes one width and one program for any number of items.
    """
    devices = placement.algebra
    count = _count(Job(shared, batch))
    fitting = power_of_two(max(2 * devices.budget // cost.bytes, 1) + 1) // 2
    on_cpu = min(CPU_LANES, fitting) * devices.count
    width = on_cpu if devices.is_cpu else chunk_width(count, placement, cost)
    static = {"step": step, "options": tuple(options.items()), "vectorise": not devices.is_cpu}
    program = compiled(_on_lanes, quick=cost.is_brief, thorough=False, mesh=devices.mesh, **static)
    shared_on_devices = devices.share(shared)
    lanes = _lanes(count, width, devices)

    def run(items: np.ndarray) -> tuple[np.ndarray, object]:
        chunk = jax.tree.map(lambda array: array[items], batch), items >= 0
        return items, program(shared_on_devices, devices.split(chunk))

    launched = iter(launch_each(run, lanes, devices))
    in_flight = deque(islice(launched, STEPS_IN_FLIGHT))
    while in_flight:
        items, result = in_flight.popleft()
        in_flight.extend(islice(launched, 1))
        real = slice(None) if items.min() >= 0 else items >= 0
        yield items[real], jax.tree.map(itemgetter(real), jax.device_get(result))


def joined(parts: Iterable[tuple[np.ndarray, Result]]) -> Result:
    """The results of `map_lanes`, in the order of the batch."""
    places, results = zip(*parts, strict=True)
    order = np.argsort(np.concatenate(places))
    whole: Result = jax.tree.map(lambda *leaves: np.concatenate(leaves)[order], *results)
    return whole
