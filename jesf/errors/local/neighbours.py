"""Whitening rows by their nearest neighbours."""

from collections.abc import Callable, Iterator, Sequence
from operator import itemgetter
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from scipy import sparse
from scipy.spatial import KDTree

from jesf.basis.record import Basis
from jesf.core.kernels import Kernel
from jesf.core.vecchia import LOCAL_KERNELS, conditional
from jesf.core.whitening import TILE_ROWS, Whitener
from jesf.inputs.rows import Rows
from jesf.runtime.mapping import Cost, Job, map_jobs
from jesf.runtime.padding import coarse_size, pad
from jesf.runtime.placement import Placement
from jesf.runtime.threads import Result

BLOCK_ROWS = 32_768
GROWTH = 1.25  # of the searched rows, so that most of a row's neighbours are earlier than it
ABSENT = -1


class Patch(NamedTuple):
    """Rows that lie close together, and so share most of their neighbours."""

    rows: np.ndarray
    needed: np.ndarray  # the rows and their neighbours
    places: np.ndarray  # (rows, m + 1) in `needed`: each row's neighbours, then itself
    present: np.ndarray  # (rows, m)

    @property
    def padded_places(self) -> np.ndarray:
        return pad(self.places, -(-len(self.rows) // TILE_ROWS) * TILE_ROWS)

    @property
    def n_padded_values(self) -> int:
        """The length to which values at the needed rows are padded."""
        return coarse_size(max(len(self.needed), TILE_ROWS))

    def map(
        self,
        step: Callable[[Array, tuple[Whitener, Array]], Result],
        whiteners: Sequence[Whitener],
        values: np.ndarray,
        placement: Placement,
    ) -> Result:
        """Run `step` on this patch for each row of `values` (R, n), with its own whitener."""
        places = self.padded_places
        needed = pad(values[:, self.needed], self.n_padded_values, axis=1)
        responses = list(zip(whiteners, needed, strict=True))
        if placement.algebra.is_cpu:  # which takes them one by one, so that none need be copied
            batches = [jax.tree.map(itemgetter(None), response) for response in responses]
        else:
            batches = [jax.tree.map(lambda *parts: np.stack(parts), *responses)]
        jobs = [Job(places, batch) for batch in batches]
        return map_jobs(step, jobs, placement.quiet, Cost(64 * places.size, recurs=True))


def random_order(n_points: int) -> np.ndarray:
    return np.random.default_rng(0).permutation(n_points)


def earlier_neighbours(points: np.ndarray, count: int) -> np.ndarray:
    """For each point, the nearest (n, count) of those before it in a seeded random order."""
    order = random_order(len(points))
    ordered = points[order]
    neighbours = np.full((len(points), count), ABSENT)
    start = 0
    while start < len(points):
        stop = min(max(int(start * GROWTH), 4 * count), len(points))
        tree = KDTree(ordered[:stop], balanced_tree=False)
        workers = -1 if stop > 5000 else 1
        for first in range(start, stop, BLOCK_ROWS):
            asking = np.arange(first, min(first + BLOCK_ROWS, stop))
            k = int(1.6 * count) + 2
            while asking.size:
                _, near = tree.query(ordered[asking], min(k, stop), workers=workers)
                near = np.where(near < asking[:, None], order[near], ABSENT)
                earlier_first = np.argsort(near == ABSENT, axis=1, kind="stable")[:, :count]
                neighbours[order[asking]] = np.take_along_axis(near, earlier_first, axis=1)
                asking, k = asking[(neighbours[order[asking], -1] == ABSENT) & (k < stop)], 2 * k
        start = stop
    return neighbours


def make_patch(rows: np.ndarray, neighbours: np.ndarray) -> Patch:
    members = np.column_stack([np.where(neighbours == ABSENT, rows[:, None], neighbours), rows])
    wanted = np.zeros(members.max() + 1, bool)
    wanted[members] = True
    places = (np.cumsum(wanted, dtype=np.int32) - 1)[members]
    return Patch(rows, np.flatnonzero(wanted), places, neighbours != ABSENT)


def make_patches(points: np.ndarray, count: int) -> Iterator[Patch]:
    neighbours = earlier_neighbours(points, min(count, len(points) - 1))
    order = KDTree(points, balanced_tree=False).indices
    for rows in np.array_split(order, -(-len(order) // BLOCK_ROWS)):
        yield make_patch(rows, neighbours[rows])


class Conditionals(NamedTuple):
    """The core's `Conditional` of many rows, on the host."""

    weights: np.ndarray  # (rows, m)
    log_variance: np.ndarray  # (rows,)
    weight_slopes: np.ndarray  # (rows, 2, m)
    variance_slopes: np.ndarray  # (rows, 2)


def conditionals(
    kernel: Kernel,
    params: np.ndarray,
    offsets: np.ndarray,
    present: np.ndarray,
    nuggets: np.ndarray,
    placement: Placement,
) -> Conditionals:
    """Each row's distribution given its neighbours, from the offsets (rows, m, D) to them."""
    cost = Cost(64 * nuggets.shape[1] ** 2, (64, 512), factorises=False)
    job = Job(params, (offsets, present, nuggets))
    return Conditionals._make(map_jobs(conditional, [job], placement.quiet, cost, kernel=kernel))


class Process(NamedTuple):
    """The sites, nuggets and kernel that define the errors' covariance, given its parameters."""

    points: np.ndarray  # (n, D)
    nuggets: np.ndarray  # (n,) the variance of each row's own noise, relative to σ²
    kernel: Kernel

    @staticmethod
    def of(rows: Rows, basis: Basis, kernel: str) -> "Process":
        points = basis._points(rows.sites)
        nuggets = np.ones(len(points)) if rows.weights is None else 1 / rows.weights
        return Process(points, nuggets, LOCAL_KERNELS[kernel])

    def around(self, patch: Patch) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The offsets to each row's neighbours, which of them exist, and the nuggets."""
        members, nuggets = (
            values[patch.needed][patch.places] for values in (self.points, self.nuggets)
        )
        return members[:, :-1] - members[:, -1:], patch.present, nuggets

    def condition(self, params: np.ndarray, patch: Patch, placement: Placement) -> Conditionals:
        return conditionals(self.kernel, params, *self.around(patch), placement)


def whitener(patch: Patch, given: Conditionals) -> sparse.csr_array:
    """The matrix that whitens values at `patch.needed`, giving one for each of `patch.rows`."""
    contrasts = np.column_stack([-given.weights, np.ones(len(patch.rows))])
    entries = contrasts * np.exp(-given.log_variance / 2)[:, None]
    starts = np.arange(len(patch.rows) + 1) * patch.places.shape[1]
    shape = len(patch.rows), len(patch.needed)
    return sparse.csr_array((entries.ravel(), patch.places.ravel(), starts), shape)
