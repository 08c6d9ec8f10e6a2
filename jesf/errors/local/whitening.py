"""The whitened moments of one set of rows, and their slope in the two local parameters."""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import NamedTuple, cast

import numpy as np
from jax import Array

from jesf.core.kernels import exponential
from jesf.core.posterior import Gram
from jesf.engine.problem import Problem
from jesf.errors.local.neighbours import (
    ABSENT,
    Conditionals,
    Patch,
    Process,
    make_patch,
    make_patches,
    whitener,
)
from jesf.errors.local.region import Region
from jesf.errors.local.scoring import Slope
from jesf.inputs.rows import Rows
from jesf.inputs.values import sample_rows
from jesf.passes.blocks import BlockReader
from jesf.passes.designs import Design

START_ROWS = 4000
CACHE_BYTES = 2**28
LOG_RATIO_BOUNDS = np.array([-7.0, 9.0])  # of the process's variance to a typical nugget
SMOOTH_LOG_RATIO_BOUNDS = np.array([-7.0, 16.0])  # its neighbours leave far less of a smooth one


def slope(
    value: float, patches: Sequence[Patch], givens: Sequence[Conditionals], residuals: np.ndarray
) -> Slope:
    """The gradient and information of -(log|Σ| + r'Σ⁻¹r) / 2, with σ² profiled out.

    The `residuals` r (n,) are in units of σ.
    """
    gradient, information, of_variance = np.zeros(2), np.zeros((2, 2)), np.zeros(2)
    for patch, given in zip(patches, givens, strict=True):
        members = residuals[patch.needed][patch.places]
        unit = np.exp(-given.log_variance / 2)
        white = unit * (members[:, -1] - np.einsum("nm,nm->n", given.weights, members[:, :-1]))
        moved = unit * np.einsum("nkm,nm->kn", given.weight_slopes, members[:, :-1])
        slopes = given.variance_slopes
        gradient += moved @ white + (white**2 - 1) @ slopes / 2
        information += slopes.T @ slopes / 2 + moved @ moved.T
        of_variance += slopes.sum(axis=0)
    n_rows = sum(len(patch.rows) for patch in patches)
    return Slope(value, gradient, information - np.outer(of_variance, of_variance) / (2 * n_rows))


def residual_slope(residuals: np.ndarray, patch: Patch, given: Conditionals) -> Slope:
    """Of the likelihood of a patch's rows, were the residuals (n,) the errors themselves."""
    variance = np.mean((whitener(patch, given) @ residuals[patch.needed]) ** 2)
    value = -(given.log_variance.sum() + len(patch.rows) * np.log(variance)) / 2
    return slope(value, [patch], [given], residuals / variance**0.5)


def log_det(givens: Sequence[Conditionals]) -> float:
    return float(sum(given.log_variance.sum() for given in givens))


class WhiteSums(NamedTuple):
    """Z'Z, y'Z and y'y of the whitened rows, and log|Σ|."""

    design: Design
    cross: np.ndarray
    squares: float
    log_det: float


class Neighbourhoods:
    """The neighbours and the columns that all responses with these rows share."""

    def __init__(self, problem: Problem, rows: Rows, response: int) -> None:
        """`response` is any of them."""
        self.rows = rows
        self._centre = problem.sums.designs[response].centre
        self._pinned = partial(problem.aliasing.pinned, response=response)
        self.features = problem.layout.features(defer=True)
        self.process = Process.of(rows, problem.layout.basis.lonlat, problem.spec.local_kernel)
        self.patches = list(make_patches(self.process.points, problem.spec.n_neighbors))
        self._reader = BlockReader(self.features, problem.placement, len(rows.keep))
        self._cache: dict[int, np.ndarray] = {}

    def columns(self, number: int) -> np.ndarray:
        """The evaluated ones, at the needed rows of a patch."""
        if number in self._cache:
            return self._cache[number]
        columns = self._reader.gather(self.rows.unweighted, self.patches[number].needed)
        if (len(self._cache) + 1) * columns.nbytes < CACHE_BYTES:
            self._cache[number] = columns
        return columns

    def to_model(self, sums: np.ndarray) -> np.ndarray:
        return self.features.to_model(sums, self._centre)

    def to_evaluated(self, weights: np.ndarray) -> np.ndarray:
        return self.features.to_evaluated(weights, self._centre)

    def design(self, gram: np.ndarray) -> Design:
        sums = Gram.of(cast(Array, gram))
        design = Design.of(self.features, len(self.rows.keep), self._centre, sums)
        return self._pinned(design)

    def residuals(self, y: np.ndarray, effects: np.ndarray) -> np.ndarray:
        """Of responses (R, n), at effects (R, P)."""
        residuals, weights = np.empty_like(y), self.to_evaluated(effects)
        for number, patch in enumerate(self.patches):
            residuals[:, patch.needed] = y[:, patch.needed] - weights @ self.columns(number).T
        return residuals

    @cached_property
    def sample(self) -> Patch:
        """Enough rows to find a start."""
        rows, neighbours = [], []
        for patch in self.patches:
            some = sample_rows(np.ones(len(patch.rows), bool), START_ROWS // len(self.patches) + 1)
            rows.append(patch.rows[some])
            found = patch.needed[patch.places[some, :-1]]
            neighbours.append(np.where(patch.present[some], found, ABSENT))
        return make_patch(np.concatenate(rows), np.concatenate(neighbours))

    @cached_property
    def region(self) -> Region:
        sample, points, nuggets = self.sample, self.process.points, self.process.nuggets
        members = points[sample.needed][sample.places]
        reach = np.linalg.norm(members - members[:, -1:], axis=2).max(axis=1)
        extent, log_nugget = np.ptp(points, axis=0).max(), np.log(nuggets).mean()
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
