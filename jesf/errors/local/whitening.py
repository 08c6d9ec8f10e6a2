"""The whitened moments of one set of rows, and their slope in the two local parameters."""

from functools import cached_property, partial
from typing import NamedTuple, cast

import numpy as np
from jax import Array

from jesf.core.kernels import exponential
from jesf.core.whitening import ResidualSums
from jesf.engine.problem import Problem
from jesf.errors.local.neighbours import ABSENT, Patch, Process, make_patch, make_patches
from jesf.errors.local.region import Region
from jesf.errors.local.scoring import Slope
from jesf.inputs.rows import Rows
from jesf.inputs.tables.values import sample_rows
from jesf.passes.blocks import BlockReader
from jesf.passes.designs import Design, to_triangle
from jesf.runtime.padding import pad

START_ROWS = 4000
CACHE_BYTES = 2**28
LOG_RATIO_BOUNDS = np.array([-7.0, 9.0])  # of the process's variance to a typical nugget
SMOOTH_LOG_RATIO_BOUNDS = np.array([-7.0, 16.0])  # neighbours predict a smooth process far better
Neighbourhood = tuple[tuple[Array, Array, Array], Array]  # for `conditional`; False for padding


def slope(value: float, sums: ResidualSums, variance: float, n_rows: int) -> Slope:
    """The gradient and information of -(log|Σ| + r'Σ⁻¹r / σ²) / 2, with σ² profiled out."""
    gradient = -(sums.log_det_slopes + sums.squares_slopes / variance) / 2
    information = sums.variance_information + sums.mean_information / variance
    with_variance = np.outer(sums.log_det_slopes, sums.log_det_slopes) / (2 * n_rows)
    return Slope(value, np.asarray(gradient), np.asarray(information - with_variance))


def residual_slope(sums: ResidualSums, n_rows: int) -> Slope:
    """The likelihood and slope of some rows, taking their residuals as the errors themselves."""
    variance = float(sums.squares) / n_rows
    return slope(-(sums.log_det + n_rows * np.log(variance)) / 2, sums, variance, n_rows)


class PatchOnDevices(NamedTuple):
    """A patch, padded."""

    rows: Neighbourhood
    columns: Array  # the evaluated ones, at the needed rows
    places: Array


class Neighbourhoods:
    """The neighbours and the columns that all responses with these rows share."""

    def __init__(self, problem: Problem, rows: Rows, response: int) -> None:
        """`response` is any one of those that have these rows."""
        self.rows = rows
        self.placement = problem.placement
        self._centre = problem.sums.designs[response].centre
        self._pinned = partial(problem.aliasing.pinned, response=response)
        self.features = problem.layout.features(defer=True)
        self.process = Process.of(rows, problem.layout.basis, problem.spec.local_kernel)
        self.patches = list(make_patches(self.process.points, problem.spec.n_neighbors))
        self._reader = BlockReader(self.features, problem.placement, len(rows.keep))
        self._cache: dict[int, PatchOnDevices] = {}

    def around(self, patch: Patch) -> Neighbourhood:
        """The neighbourhoods of a patch's rows, padded, with a mask of the real rows."""
        n_padded = len(patch.padded_places)
        padded = tuple(pad(array, n_padded, mode="edge") for array in self.process.around(patch))
        return cast(Neighbourhood, (padded, np.arange(n_padded) < len(patch.rows)))

    def on_devices(self, number: int) -> PatchOnDevices:
        """A patch and its columns on the devices. As many are cached as there is room for."""
        if number in self._cache:
            return self._cache[number]
        patch = self.patches[number]
        columns = pad(self.columns(number), patch.n_padded_values)
        padded = PatchOnDevices._make((self.around(patch), columns, patch.padded_places))
        padded = self.placement.algebra.share(padded)
        if (len(self._cache) + 1) * columns.nbytes < CACHE_BYTES:
            self._cache[number] = padded
        return padded

    def columns(self, number: int) -> np.ndarray:
        """The evaluated columns at a patch's rows and their neighbours."""
        needed = self.patches[number].needed
        if number in self._cache:
            return np.asarray(self._cache[number].columns)[: len(needed)]
        return self._reader.gather(self.rows.unweighted, needed)

    def to_model(self, sums: np.ndarray) -> np.ndarray:
        return self.features.to_model(sums, self._centre)

    def to_evaluated(self, weights: np.ndarray) -> np.ndarray:
        return self.features.to_evaluated(weights, self._centre)

    def design(self, gram: np.ndarray) -> Design:
        """The pinned design for a Gram matrix of the model's columns."""
        no_blocks = np.zeros((0, len(gram))), np.zeros(0)
        return self._pinned(
            Design(len(self.rows.keep), self._centre, to_triangle(gram), *no_blocks)
        )

    def residuals(self, y: np.ndarray, effects: np.ndarray) -> np.ndarray:
        """The residuals (R, n) of y (R, n) at effects (R, P)."""
        residuals = np.empty_like(y)
        weights = self.to_evaluated(effects)
        for number, patch in enumerate(self.patches):
            residuals[:, patch.needed] = y[:, patch.needed] - weights @ self.columns(number).T
        return residuals

    @cached_property
    def sample(self) -> Patch:
        """A patch of about `START_ROWS` rows from all patches, on which to find a start."""
        rows, neighbours = [], []
        for patch in self.patches:
            sampled = sample_rows(
                np.ones(len(patch.rows), bool), START_ROWS // len(self.patches) + 1
            )
            rows.append(patch.rows[sampled])
            nearest = patch.needed[patch.places[sampled, :-1]]
            neighbours.append(np.where(patch.present[sampled], nearest, ABSENT))
        return make_patch(np.concatenate(rows), np.concatenate(neighbours))

    @cached_property
    def region(self) -> Region:
        sample = self.sample
        points = self.process.points
        nuggets = self.process.nuggets
        members = points[sample.needed][sample.places]
        reach = np.linalg.norm(members - members[:, -1:], axis=2).max(axis=1)
        extent = np.ptp(points, axis=0).max()
        log_nugget = np.log(nuggets).mean()
        typical = np.median(reach[reach > 0]) if reach.any() else extent / 100
        log_ranges = np.log([typical / 1000, extent])
        is_rough = self.process.kernel is exponential
        log_ratios = LOG_RATIO_BOUNDS if is_rough else SMOOTH_LOG_RATIO_BOUNDS
        return Region(
            bounds=np.column_stack([log_nugget + log_ratios, log_ranges]),
            guess=np.array([log_nugget, np.log(typical / 2)]),
            least_start=np.array([log_nugget - 2, np.log(typical / 10)]),
            second_start=np.array([log_nugget - 1, np.log(typical)]),
            short_range=np.log(typical / 6),
        )
