"""A family's local process as blocks: exact within tiles of neighbouring rows, independent between.

At one range a tile's columns are a root of its kernel matrix, and their coefficients share one
variance. So the rounds fit it as they fit any other absorbed term.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.spatial import KDTree

from jesf.core.kernels import Kernel, distances
from jesf.core.laplace.absorbed import Strips
from jesf.core.laplace.linear import Variances
from jesf.core.laplace.records import Accuracy, LaplaceOptions, Response, RoundEstimates, Shared
from jesf.core.laplace.resident import ResidentSupplier
from jesf.core.laplace.sums import RowSums
from jesf.core.posterior import Gram
from jesf.core.priors import Bounded, Structure
from jesf.core.vecchia import LOCAL_KERNELS
from jesf.engine.laplace.solver import Solver
from jesf.engine.laplace.suppliers import OnDevices
from jesf.engine.problem import Problem
from jesf.inputs.tables.values import sample_rows
from jesf.passes.cells import NO_ROW, in_cells
from jesf.passes.columns import Arranged, Arranger
from jesf.runtime.mapping import Cost, Job, joined, map_jobs
from jesf.runtime.padding import power_of_two

MAX_TILE_ROWS = 64
ROW_STEP = 8  # tiles are padded to its multiples, so that few programs serve all
LEAST_EIGENVALUE = 1e-9  # of a tile's kernel matrix, which repeated sites make singular
PRIOR = Bounded(largest=3.0)
N_PROBES = 2000
N_NEAREST = 15


def _root(log_range: Array, tile: tuple[Array, Array], *, kernel: Kernel) -> Array:
    """(M, M) a root of a tile's kernel matrix: eigenvectors, as rows, times √eigenvalues."""
    points, is_row = tile
    matrix = kernel(distances(points, points) * jnp.exp(-log_range))
    values, axes = jnp.linalg.eigh(jnp.where(is_row & is_row[:, None], matrix, 0))
    return jnp.transpose(axes * jnp.sqrt(jnp.maximum(values, LEAST_EIGENVALUE)))


class Tiles:
    """One set of rows cut into tiles, with the columns that all responses and ranges share."""

    def __init__(self, problem: Problem, kept: np.ndarray) -> None:
        self.problem = problem
        self.kept = kept
        self.rows = problem.source.sample.rows
        self._points = problem.layout.basis._points(self.rows.sites[kept])
        count = power_of_two(-(-len(kept) // MAX_TILE_ROWS))
        places = in_cells(self._points, count).reshape(count, -1)
        extra = -places.shape[1] % ROW_STEP
        self.places = np.pad(places, ((0, 0), (0, extra)), constant_values=NO_ROW)  # among `kept`
        self._dense: dict[str, Arranged] = {}

    @cached_property
    def spacing(self) -> float:
        """The median distance from a site to its `N_NEAREST`-th nearest distinct neighbour."""
        sites = np.unique(self._points, axis=0)
        probes = sites[sample_rows(np.ones(len(sites), bool), N_PROBES)]
        reach, _ = KDTree(sites).query(probes, [min(N_NEAREST + 1, len(sites))])
        return float(np.median(reach)) or 1.0

    def roots(self, log_range: float) -> np.ndarray:
        """(J, M, M) the roots of the tiles' kernel matrices at one range."""
        points = self._points[self.places]
        job = Job(np.float64(log_range), (points - points[:, :1], self.places != NO_ROW))
        cost = Cost(64 * self.places.shape[1] ** 2, (1, 16), recurs=True)
        kernel = LOCAL_KERNELS[self.problem.spec.local_kernel]
        roots = map_jobs(_root, [job], self.problem.placement.quiet, cost, kernel=kernel)
        return np.asarray(roots)

    def _dense_columns(self, dtype: str) -> Arranged:
        if dtype not in self._dense:
            problem = self.problem
            placement = self.problem.placement.quiet
            features = problem.layout.features(defer=False)
            centre = problem.sums.complete.centre
            arranger = Arranger(features, centre, dtype, placement)
            order = np.where(self.places == NO_ROW, NO_ROW, self.kept[self.places]).reshape(1, -1)
            blocks = arranger.blocks(self.rows, order, arranger.at_once(self.rows, order[0])[None])
            self._dense[dtype] = Arranged(placement.algebra.share(blocks), order)
        return self._dense[dtype]

    def arranged(self, roots: np.ndarray, dtype: str) -> Arranged:
        blocks, order = self._dense_columns(dtype)
        levels = np.arange(len(roots), dtype=np.int32)
        strips = Strips._make((roots.astype(dtype)[None], levels[None], None))
        on_devices = self.problem.placement.algebra.share(strips)
        return Arranged(blocks._replace(absorbed=on_devices), order)


class Collapsed(NamedTuple):
    """A fit's working linear model, with the tiles' effects integrated out."""

    gram: Array  # (P, P) with the tiles integrated out
    residuals: Array  # (b,) the working values less the dense part of the linear predictor
    weights: Array  # (b,) the working ones


def _dense_gram(model: LaplaceOptions, shared: Shared, response: Response, gram: Gram) -> Array:
    _, of_tiles = gram.split(Variances.of(model, shared, response).logs)
    return gram.absorb(jnp.exp(of_tiles / 2)).dense


def _collapse(supplier: ResidentSupplier, responses: Response, is_active: Array) -> Collapsed:
    at = responses.at
    responses = responses._replace(at=at._replace(effects=at.effects + at.step))
    gram, residuals, weights = supplier.total(RowSums.working_model, is_active, responses)
    return Collapsed(supplier.each(_dense_gram, is_active, responses, gram), residuals, weights)


@dataclass(frozen=True)
class TiledSolver(Solver):
    """A `Solver` with a local process of one range as the last term, whose effects come last."""

    tiles: Tiles
    log_range: float

    @cached_property
    def roots(self) -> np.ndarray:
        return self.tiles.roots(self.log_range)

    @cached_property
    def model(self) -> LaplaceOptions:
        plain = Solver(self.problem).model
        return LaplaceOptions(plain.family, (*plain.priors, PRIOR), plain.reml)

    @property
    def structure(self) -> Structure:
        owners, spectrum, _ = self.problem.algebra.structure
        number = len(self.problem.layout.terms)
        size = self.tiles.places.size
        with_tiles = np.append(owners, np.full(size, number, np.int32))
        in_blocks = np.array([number], np.int32)
        return Structure._make((with_tiles, np.append(spectrum, np.ones(size)), in_blocks))

    @property
    def cost(self) -> Cost:
        places = self.tiles.places
        n_dense = self.problem.layout.n_dense
        of_tiles = 12 * 8 * places.size * (n_dense + places.shape[1])
        return super().cost._replace(bytes=super().cost.bytes + of_tiles, is_brief=self.is_small)

    def rows_in(self, dtype: str) -> OnDevices:
        arranged = self.tiles.arranged(self.roots, dtype)
        return OnDevices(arranged, self.tiles.rows, self.problem.placement.quiet)

    def design(self, column: int, gram: Gram) -> None:
        """Build no design: `RangeSearch` does that once the range is chosen."""

    def skew_of_residuals(self, estimates: RoundEstimates, weights: np.ndarray) -> np.ndarray:
        """(R, b) the change in the working residuals that takes the tiles to their mean.

        For a change u in the process, whose covariance is K, it is u + K⁻¹u / weights.
        """
        roots = self.roots
        shape = weights.shape
        effects = np.reshape(estimates.skew[:, -shape[1] :], (shape[0], len(roots), 1, -1))
        process = (effects @ roots).reshape(shape)
        scores = (effects / np.sum(roots**2, axis=2)[:, None] @ roots).reshape(shape)
        return np.asarray(process + scores / estimates.variances[:, -1:] / weights)

    def collapse(self, columns: np.ndarray, responses: Response) -> Collapsed:
        rows = self.rows_at(Accuracy.FLOAT64)
        assert isinstance(rows, OnDevices)
        return joined(rows.run(self.launcher(columns, Accuracy.FLOAT64), _collapse, responses))
