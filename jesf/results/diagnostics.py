"""Moran's test on the residuals of a fit."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from jesf.basis.record import Basis, GraphBasis
from jesf.dependence.moran import normalised, quadratic_forms, residual_z
from jesf.dependence.weights import ColumnsAt, Strip, Weights
from jesf.engine.estimates import Estimates
from jesf.inputs.roles.sites import to_space
from jesf.inputs.rows import Rows
from jesf.inputs.tables.values import on_host, row_blocks, sample_rows
from jesf.messages import check_choice
from jesf.passes.blocks import BlockReader
from jesf.passes.designs import by_design
from jesf.results.model import FittedModel
from jesf.results.training import Training
from jesf.runtime.placement import Placement
from jesf.runtime.threads import serial_blas

SUMMARY_NEIGHBOURS = 8
SUMMARY_ROWS = 30_000
PATCHES = 30


class ResidualTest(NamedTuple):
    """The summary's Moran test of the residuals, among nearest neighbours or on the graph."""

    statistic: float
    z: float
    n_rows: int


def has_residual_moments(model: FittedModel) -> bool:
    """Whether the null moments of Moran's statistic can allow for the fitted columns.

    Absorbed levels and whitening remove more from the residuals than those columns show, so such
    models use the moments of raw values.
    """
    return model.layout.absorbed is None and not model.errors.whitens


def read_weights(
    basis: Basis, weights: object, rows: Rows, n_neighbors: int, kernel_range: float | None
) -> Weights:
    if isinstance(basis, GraphBasis) and isinstance(weights, str):
        check_choice("With a graph basis, weights", weights, ("kernel",))
        weights = basis._neighbours.among(rows.sites[:, 0])
    kernel = basis.kernel or "exponential"
    return Weights.read(weights, len(rows.keep), rows.index, n_neighbors, kernel, kernel_range)


def _residuals(
    model: FittedModel, estimates: Estimates, rows: Rows, y: np.ndarray, placement: Placement
) -> tuple[Rows, np.ndarray]:
    """Residuals that the model takes to be independent, and the rows with their final weights."""
    posterior = estimates.posterior(model.layout, placement)
    family = model.spec.family
    eta = posterior.mean(rows)
    if family.is_linear:
        residuals = normalised(y - eta)
    else:  # there is one response, since with a family each has its own design
        tiny = np.finfo(float).tiny
        parameters = estimates.parameters(family)
        slope = np.maximum(family.link.slope(eta), tiny)
        weights = slope * (slope / np.maximum(family.variance(eta, parameters), tiny))
        rows = replace(rows, weights=weights[:, 0] * (1 if rows.weights is None else rows.weights))
        residuals = (y - family.link.mean(eta)) / slope
    return rows, model.errors.whiten(posterior, estimates, rows, residuals)


def _test_design(
    model: FittedModel,
    estimates: Estimates,
    rows: Rows,
    y: np.ndarray,
    strips: Callable[[ColumnsAt], Iterator[Strip]],
    placement: Placement,
) -> tuple[np.ndarray, np.ndarray]:
    """Moran's statistic and z for the residuals of responses that share one design."""
    rows, residuals = _residuals(model, estimates, rows, y, placement)
    if not has_residual_moments(model):
        forms = quadratic_forms(strips(residuals.__getitem__), 0)
        z = [residual_z(forms, ratio, np.zeros((0, 0))) for ratio in forms.ratio]
        return forms.n_rows / forms.total * forms.ratio, np.array(z)
    features = model.layout.features(defer=False)
    posterior = estimates.posterior(model.layout, placement)
    reader = BlockReader(features, placement, min(len(y), 4096))

    def columns_at(chosen: np.ndarray) -> np.ndarray:
        return np.hstack([reader.gather(rows, chosen), residuals[chosen]])

    forms = quadratic_forms(strips(columns_at), features.n_evaluated)
    roots = (
        root for chunk in posterior.chunks() for root in posterior.take(chunk).roots(features).dense
    )
    z = [residual_z(forms, ratio, root) for ratio, root in zip(forms.ratio, roots, strict=True)]
    return forms.n_rows / forms.total * forms.ratio, np.array(z)


def residual_moran(
    model: FittedModel,
    estimates: Estimates,
    columns: np.ndarray,
    training: Training,
    weights: Weights,
    placement: Placement,
    keep: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The statistic and z of each response, on those of its rows that `keep` marks."""
    rows = training.checked()
    testable = np.flatnonzero(estimates.sigma > 0)
    statistic, z = np.full((2, len(columns)), np.nan)
    for positions in by_design(estimates.designs[testable]).values():
        responses = testable[positions]
        used = keep.copy()
        used[training.gaps.get(int(columns[responses[0]]), [])] = False
        chosen = np.flatnonzero(used)
        part = rows.of_design(columns[responses]).take(chosen)
        y = on_host(rows.y[np.ix_(chosen, columns[responses])])
        points = on_host(to_space(part.sites, model.basis.lonlat))
        design_weights, points = (
            weights.within(points, part.blocks) if model.labels.blocks else (weights, points)
        )
        strips = partial(design_weights.strips, chosen, points, placement=placement)
        tests = _test_design(model, estimates.take(responses), part, y, strips, placement.quiet)
        statistic[responses], z[responses] = tests
    return statistic, z


def patches(rows: Rows, keep: np.ndarray, lonlat: bool, size: int) -> np.ndarray:
    """A mask of about `size` kept rows, in whole patches: thinning hides short-range dependence."""
    if np.count_nonzero(keep) <= size:
        return keep
    centres = on_host(to_space(rows.sites[sample_rows(keep, PATCHES)], lonlat))
    tree = KDTree(centres)
    reach = np.full(len(keep), np.inf, np.float32)
    for block in row_blocks(len(keep), 8):
        points = on_host(to_space(rows.sites[block], lonlat))
        reach[block][keep[block]] = tree.query(points[keep[block]])[0]
    chosen = np.zeros(len(keep), bool)
    chosen[np.argpartition(reach, size)[:size]] = True
    return chosen


def summary_test(
    model: FittedModel,
    estimates: Estimates,
    columns: np.ndarray,
    training: Training,
    placement: Placement,
) -> ResidualTest:
    rows = training.checked()
    keep = rows.keep.copy()
    keep[training.gaps.get(int(columns[0]), [])] = False
    on_graph = isinstance(model.basis, GraphBasis)
    keep = keep if on_graph else patches(rows, keep, model.basis.lonlat, SUMMARY_ROWS)
    kind = "kernel" if on_graph else "knn"
    weights = read_weights(model.basis, kind, rows, SUMMARY_NEIGHBOURS, None)
    quiet = placement.quiet
    with serial_blas():  # BLAS threads would busy-wait between these few products
        statistic, z = residual_moran(model, estimates, columns, training, weights, quiet, keep)
    return ResidualTest(float(statistic[0]), float(z[0]), int(keep.sum()))
