"""Where a fit has data, and how far from there a site lies."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from jesf.basis.knots import distinct
from jesf.basis.record import Basis, KernelBasis
from jesf.basis.samples import SampleBasis
from jesf.engine.problem import Problem
from jesf.inputs.rows import Rows
from jesf.inputs.tables.columns import Matrix
from jesf.inputs.tables.values import on_host, row_blocks, sample_rows
from jesf.passes.gathering import FEW_GAPS
from jesf.passes.levels import rows_by_level
from jesf.passes.sources import equal_columns, without
from jesf.storage.fields import Fields, Record, require

SAMPLE_ROWS = 100_000
N_NEAREST = 4
N_AROUND = 16
LEAN_AT_AN_EDGE = 2 / np.pi  # the length of the mean direction to a half plane
CHANCE_HOLE = 0.25  # in units: scattered sites leave such holes among them
# These were set by simulation. `python -m benchmarks.calibration prediction` checks them.
LARGEST_UNIT = 1.5  # times the distance at which a typical knot has its four nearest
CELL = 0.2  # in units, as is the next
LARGEST_SPACING = 1.0


def _enclosure(tree: KDTree, points: np.ndarray) -> np.ndarray:
    """(n,) one where the nearest centres lie all around, and zero where they lie to one side."""
    distances, nearest = tree.query(points, range(1, min(N_AROUND, tree.n) + 1), workers=-1)
    directions = (tree.data[nearest] - points[:, None]) / distances[..., None]
    lean = np.linalg.norm(directions.mean(axis=1), axis=1)
    return np.asarray(np.clip(2 * (1 - lean / LEAN_AT_AN_EDGE), 0, 1))


def _spacing(points: np.ndarray) -> np.ndarray:
    """(m,) the distance from each point to its `N_NEAREST`-th nearest neighbour."""
    return np.asarray(KDTree(points).query(points, [min(N_NEAREST + 1, len(points))])[0][:, 0])


@dataclass(frozen=True, eq=False)
class Footprint:
    """Discs that cover the sites of one map: one for each cell of a fine lattice that has some.

    Its unit is the kernel's range, unless a gap or an isolated site has stretched that.
    """

    centres: np.ndarray  # (m, D)
    unit: float  # in ranges of the kernel
    given_radii: np.ndarray | None = None  # format 2 has discs around the knots

    @staticmethod
    def of(basis: KernelBasis, rows: Rows, chosen: np.ndarray) -> "Footprint":
        unit = min(
            LARGEST_UNIT * float(np.median(_spacing(np.asarray(basis._functions.knots)))), 1.0
        )
        sample = chosen[sample_rows(np.ones(len(chosen), bool), SAMPLE_ROWS)]
        cells, _ = distinct(np.rint(on_host(basis._locate(rows.sites[sample])) / (CELL * unit)))
        return Footprint(CELL * cells, unit)

    def cells_of(self, basis: KernelBasis, sites: Matrix) -> np.ndarray:
        """(n,) the number of the centre that is nearest to each site."""
        points = on_host(basis._locate(sites)) / self.unit
        return np.asarray(KDTree(self.centres).query(points, workers=-1)[1])

    def _radii(self) -> np.ndarray:
        """(m,) the discs' radii: half the spacing of the centres, plus half a cell's diagonal.

        An isolated centre takes the typical spacing in place of its own.
        """
        if self.given_radii is not None:
            return self.given_radii
        to_corner = CELL * np.sqrt(self.centres.shape[1]) / 2
        spacing = _spacing(self.centres)
        typical = min(np.median(spacing), LARGEST_SPACING)
        return np.asarray(np.where(spacing > LARGEST_SPACING, typical, spacing) / 2 + to_corner)

    def distances(self, basis: KernelBasis, rows: Rows) -> np.ndarray:
        """(n,) the distance beyond the discs in `unit`s, zero among the data. All rows are kept."""
        tree = KDTree(self.centres)
        radii = self._radii()
        beyond = np.zeros(len(rows.keep))
        for block in row_blocks(len(beyond), 8 * N_AROUND):
            points = on_host(basis._locate(rows.sites[block])) / self.unit
            distances, nearest = tree.query(
                points, range(1, min(N_NEAREST, tree.n) + 1), workers=-1
            )
            excess = np.min(distances - radii[np.minimum(nearest, tree.n - 1)], axis=1)
            if basis.method == "exact":
                out = excess > 0
                excess[out] -= np.minimum(excess[out] * _enclosure(tree, points[out]), CHANCE_HOLE)
            beyond[block] = excess
        return np.maximum(beyond, 0)


Extent = Sequence[Footprint]  # of each map that has a field; none for a graph, or from format 1


def maps_of(basis: Basis) -> list[tuple[int | None, KernelBasis]]:
    """The basis of each map that has coordinates, after its sample's number or None."""
    if isinstance(basis, SampleBasis):
        return [(level, part) for level, part in enumerate(basis._parts) if part is not None]
    return [(None, basis)] if isinstance(basis, KernelBasis) else []


def _rows_of_maps(basis: Basis, rows: Rows) -> list[tuple[KernelBasis, np.ndarray]]:
    rows_of_level: dict[int | None, np.ndarray] = {None: np.flatnonzero(rows.keep)}
    if isinstance(basis, SampleBasis):
        rows_of_level.update(rows_by_level(rows.blocks, rows.keep))
    return [(part, rows_of_level.get(level, np.zeros(0, int))) for level, part in maps_of(basis)]


def extent_of(basis: Basis, rows: Rows) -> Extent:
    return [Footprint.of(part, rows, map_rows) for part, map_rows in _rows_of_maps(basis, rows)]


def cells_with_data(problem: Problem, extent: Extent) -> np.ndarray | None:
    """(R, cells) whether each response has data in each cell, one footprint after the other.

    None if no response lacks more than a few cells. ESF needs none: without a prior, its errors in
    a gap are large already.
    """
    basis = problem.layout.basis
    source = problem.source
    rows, lacking = source.sample
    ends = np.cumsum([0, *(len(footprint.centres) for footprint in extent)])
    if not (problem.spec.is_random and ends[-1] and any(map(len, lacking))):
        return None
    cells = np.full(len(rows.keep), -1)
    for start, footprint, (part, map_rows) in zip(
        ends, extent, _rows_of_maps(basis, rows), strict=False
    ):
        if map_rows.size:
            cells[map_rows] = start + footprint.cells_of(part, rows.sites[map_rows])
    has_data = np.zeros((len(lacking), ends[-1]), bool)
    for of_pattern, missing in zip(has_data, lacking, strict=True):
        of_pattern[cells[without(cells >= 0, missing)]] = True
    has_data[has_data.mean(axis=1) >= 1 - FEW_GAPS] = True
    return None if has_data.all() else has_data[source.gap_pattern]


def _distances(basis: Basis, extent: Extent, rows: Rows) -> np.ndarray:
    beyond = np.zeros(len(rows.keep))
    for footprint, (part, map_rows) in zip(extent, _rows_of_maps(basis, rows), strict=False):
        if map_rows.size and len(footprint.centres):
            beyond[map_rows] = footprint.distances(part, rows.take(map_rows))
    return beyond


@dataclass(frozen=True)
class Distances:
    """The distances of some rows from the data, in each map's unit. Zero without a footprint."""

    basis: Basis
    extent: Extent
    rows: Rows

    @cached_property
    def from_batch(self) -> np.ndarray:
        """(n,) the distances from the sites of any response."""
        return _distances(self.basis, self.extent, self.rows)

    def _from_cells(self, has_data: np.ndarray) -> np.ndarray:
        if has_data.all():
            return self.from_batch
        ends = np.cumsum([len(footprint.centres) for footprint in self.extent])
        parts = zip(self.extent, np.split(has_data, ends[:-1]), strict=True)
        extent = [
            replace(footprint, centres=footprint.centres[is_kept]) for footprint, is_kept in parts
        ]
        return np.asarray(np.maximum(_distances(self.basis, extent, self.rows), self.from_batch))

    def from_responses(self, has_data: np.ndarray | None) -> np.ndarray:
        """(n, 1) or (n, R) the distances from each response's cells, as in `cells_with_data`."""
        if has_data is None or not len(has_data):
            return self.from_batch[:, None]
        numbers = equal_columns(has_data.T)
        _, firsts = np.unique(numbers, return_index=True)
        of_patterns = np.column_stack([self._from_cells(has_data[first]) for first in firsts])
        return np.asarray(of_patterns[:, numbers])


def extent_record(extent: Extent) -> list[Record]:
    return [
        {"centres": footprint.centres, "unit": footprint.unit, "radii": footprint.given_radii}
        for footprint in extent
    ]


def read_extent(fit: Fields, basis: Basis) -> Extent:
    knots = [np.asarray(part._functions.knots) for _, part in maps_of(basis)]
    if not fit.has("extent"):
        if not (knots and fit.has("radii")):
            return []
        starts = np.cumsum(list(map(len, knots)))
        radii = np.split(fit.array("radii", int(starts[-1])), starts[:-1])
        return [
            Footprint(centres, 1.0, map_radii)
            for centres, map_radii in zip(knots, radii, strict=True)
        ]
    records = fit.records("extent")
    extent = []
    require(len(records) in (0, len(knots)), "the extent is not that of the maps")
    for fields, of_map in zip(records, knots, strict=False):
        centres = fields.finite_array("centres", None, of_map.shape[1])
        unit = fields.get("unit", float)
        require(0 < unit <= 1, "the extent has no unit")
        extent.append(Footprint(centres, unit, fields.optional_array("radii", len(centres))))
    return extent
