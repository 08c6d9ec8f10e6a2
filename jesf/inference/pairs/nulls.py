"""What the null model knows of each row: its exposure, or also its covariates and weight."""

import numpy as np

from jesf.core.pairs.shared import Exposure
from jesf.inputs.rows import Rows
from jesf.inputs.tables.values import on_host
from jesf.passes.cells import NO_ROW

N_STRATA = 64  # of equal width in the offset; the null mean is constant in each
N_BINS = 6  # of equal size; so are the null variance and skew
N_SPLINES = 6  # cubic ones
COLUMN_STEP = 4  # covariates are padded to its multiples, so that few programs serve all
DEPENDENT = 1e-8  # a singular value, relative to the largest


def in_places(values: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Reorder the rows' values into the places of the cells, with zero where there is no row."""
    placed: np.ndarray = values[order]
    placed[order == NO_ROW] = 0
    return placed


def _orthonormal(columns: np.ndarray) -> np.ndarray:
    """An orthonormal basis of the columns' span."""
    axes, values, _ = np.linalg.svd(columns, full_matrices=False)
    return np.asarray(axes[:, values > DEPENDENT * values.max(initial=0)])


def offset_of(rows: Rows) -> np.ndarray:
    return np.zeros(len(rows.keep)) if rows.offset is None else rows.offset


def strata_of(offset: np.ndarray) -> np.ndarray:
    """(n,) each row's stratum of the offset, counted from zero."""
    edges = np.linspace(offset.min(), offset.max(), N_STRATA + 1)[1:-1]
    return np.unique(np.searchsorted(edges, offset), return_inverse=True)[1]


def _splines(offset: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean offset of each row's stratum, and a cubic spline's columns at it."""
    strata = strata_of(offset)
    levels = (np.bincount(strata, offset) / np.bincount(strata))[strata]
    scaled = (levels - levels.mean()) / (np.ptp(levels) or 1) * (strata.max() > 0)
    knots = np.quantile(scaled, np.linspace(0, 1, N_SPLINES - 2)[1:-1])
    return levels, np.hstack([np.vander(scaled, 4), np.maximum(scaled[:, None] - knots, 0) ** 3])


def exposure(rows: Rows, order: np.ndarray) -> Exposure:
    offset = offset_of(rows)
    levels, splines = _splines(offset)
    spline = _orthonormal(splines)
    edges = np.quantile(levels, np.linspace(0, 1, N_BINS + 1)[1:-1], method="lower")
    sizes = np.exp(offset - offset.max())
    by_row = (
        sizes / sizes.sum(),
        np.pad(spline, ((0, 0), (0, N_SPLINES - spline.shape[1]))),
        np.eye(N_BINS)[np.searchsorted(edges, levels)],
    )
    return Exposure._make(in_places(values.astype(np.float32), order) for values in by_row)


def has_covariates(rows: Rows) -> bool:
    """Whether the null distribution depends on more than the offset."""
    is_weighted = rows.weights is not None and np.ptp(rows.weights) > 0
    return bool(is_weighted or np.ptp(on_host(rows.x), axis=0).any())


def covariates(rows: Rows, order: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The null model's columns, offset and weights at each place.

    The columns include the log weight and a spline in the offset, so the mean may follow both.
    """
    offset, weights = offset_of(rows), rows.kept_weights
    given = np.column_stack([on_host(rows.x), _splines(offset)[1], np.log(weights)])
    varying = given[:, np.ptp(given, axis=0) > 0]
    others = _orthonormal((varying - varying.mean(axis=0)) / varying.std(axis=0))
    x = np.column_stack([np.ones(len(offset)), np.sqrt(len(offset)) * others])
    x = np.pad(x, ((0, 0), (0, -x.shape[1] % COLUMN_STEP)))
    by_row = x, offset - offset.mean(), weights / weights.mean()
    return in_places(by_row[0], order), in_places(by_row[1], order), in_places(by_row[2], order)
