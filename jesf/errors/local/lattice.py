"""A lattice of the two local parameters, at whose nodes responses share all work on the columns.

The nodes depend on the rows alone, so a response's result there does not depend on its batch.
Each is computed when a response first asks for it.
"""

from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jesf.core.algebra import matmul
from jesf.core.kernels import Kernel
from jesf.core.vecchia import conditional
from jesf.core.whitening import TILE_ROWS, Whitener, gram_and_slopes, whitening_row
from jesf.errors.local.neighbours import Patch
from jesf.errors.local.region import Region
from jesf.errors.local.whitening import CACHE_BYTES, Neighbourhood, Neighbourhoods, PatchOnDevices
from jesf.passes.designs import Design
from jesf.runtime.mapping import Cost, Job, launch_each, map_jobs
from jesf.runtime.padding import pad

# The rows that a CPU conditions and gathers at once, which stay in its nearest cache.
CPU_CONDITIONED, CPU_GATHERED = 8, 32
Value = TypeVar("Value")


class Whitened(NamedTuple):
    """The whiteners and whitened Gram matrix at one pair of parameters, which responses share."""

    whiteners: Sequence[Whitener]  # for each patch
    design: Design
    gram_slopes: np.ndarray  # (2, P, P)


def _whitener(rows: Neighbourhood, params: Array, *, kernel: Kernel, is_cpu: bool) -> Whitener:
    def of_row(row: Neighbourhood) -> Whitener:
        around, is_real = row
        row_whitener = whitening_row(conditional(params, around, kernel=kernel))
        return Whitener._make(jnp.where(is_real, part, 0) for part in row_whitener)

    at_once = CPU_CONDITIONED if is_cpu else TILE_ROWS
    return Whitener._make(lax.map(of_row, rows, batch_size=at_once))


def _grams_and_whitener(
    shared: tuple[PatchOnDevices, Array],
    params: Array,
    *,
    kernel: Kernel,
    is_cpu: bool,
) -> tuple[Array, Whitener]:
    (rows, columns, places), to_model = shared
    whitener = _whitener(rows, params, kernel=kernel, is_cpu=is_cpu)
    at_once = CPU_GATHERED if is_cpu else TILE_ROWS
    grams = gram_and_slopes(columns, places, whitener.entries, at_once)
    return matmul(to_model.T, matmul(grams, to_model)), whitener


class _Memo(Generic[Value]):
    """Computes values for many parameters at once, with an LRU cache of those at nodes."""

    def __init__(self, compute: Callable[[np.ndarray], Sequence[Value]], bytes_each: int) -> None:
        self._compute = compute
        self._room = CACHE_BYTES // bytes_each
        self._known: dict[bytes, Value] = {}

    def __call__(self, params: np.ndarray, region: Region) -> list[Value]:
        keys = [pair.tobytes() for pair in params]
        points = dict(zip(keys, params, strict=True))
        results = {key: self._known.pop(key) for key in points if key in self._known}
        if new := [key for key in points if key not in results]:
            values = self._compute(np.array([points[key] for key in new]))
            results.update(zip(new, values, strict=True))
        for key, point in points.items():
            if region.is_node(point):
                self._known[key] = results[key]
        while len(self._known) > self._room:
            del self._known[next(iter(self._known))]
        return [results[key] for key in keys]


class Lattice:
    """Whitens the rows at each of some parameters (R, 2), on or off the nodes, with a cache."""

    def __init__(self, shared: Neighbourhoods) -> None:
        self.shared = shared
        row_bytes = 24 * shared.sample.places.shape[1]
        gram_bytes = 24 * shared.features.n_evaluated**2
        self._of_sample = _Memo(self._whiten_sample, row_bytes * len(shared.sample.rows))
        self._of_all = _Memo(self._whiten, row_bytes * len(shared.rows.keep) + gram_bytes)

    def sample_at(self, params: np.ndarray) -> list[Whitener]:
        return self._of_sample(params, self.shared.region)

    def at(self, params: np.ndarray) -> list[Whitened]:
        return self._of_all(params, self.shared.region)

    def _run(
        self, step: Callable[..., Value], patch: Patch, given: object, params: np.ndarray
    ) -> Value:
        """Run `step` on one patch for each pair of parameters, in shared launches."""
        process = self.shared.process
        placement = self.shared.placement.quiet
        n_padded, size = patch.padded_places.shape
        job = Job(given, params)
        cost = Cost(64 * TILE_ROWS * size**2 + 24 * n_padded * size, recurs=True)
        is_cpu = placement.algebra.is_cpu
        return map_jobs(step, [job], placement, cost, kernel=process.kernel, is_cpu=is_cpu)

    def _whiten_sample(self, params: np.ndarray) -> list[Whitener]:
        sample = self.shared.sample
        return _unstack(self._run(_whitener, sample, self.shared.around(sample), params))

    def _whiten(self, params: np.ndarray) -> list[Whitened]:
        shared = self.shared
        size = self.shared.features.n_evaluated
        to_model = shared.to_model(np.eye(size))

        def whiten_patch(number: int) -> tuple[Array, Whitener]:
            given = shared.on_devices(number), pad(to_model, size, axis=1)
            return self._run(_grams_and_whitener, shared.patches[number], given, params)

        numbers = range(len(shared.patches))
        if len(params) == 1:  # which would leave a CPU's other cores idle
            results = launch_each(whiten_patch, numbers, shared.placement.algebra)
        else:
            results = map(whiten_patch, numbers)
        grams = np.zeros((len(params), 3, size, size))
        by_patch = []
        for of_patch, whiteners in results:
            grams += np.asarray(of_patch)
            by_patch.append(_unstack(whiteners))
        n_dense = to_model.shape[1]
        pairs = zip(zip(*by_patch, strict=True), grams[..., :n_dense, :n_dense], strict=True)
        return [
            Whitened(of_patches, shared.design(gram[0]), gram[1:].copy())
            for of_patches, gram in pairs
        ]


def _unstack(stacked: Whitener) -> list[Whitener]:
    """Unstack whiteners into copies, since a view that is kept would hold the memory of all."""
    return [Whitener._make(map(np.copy, parts)) for parts in zip(*stacked, strict=True)]
