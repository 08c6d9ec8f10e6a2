"""Moran's test on the residuals of a fit."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from jesf.dependence.moran import normalised, quadratic_forms, residual_z
from jesf.dependence.weights import Weights
from jesf.inputs.rows import Rows
from jesf.inputs.sites import to_space
from jesf.inputs.values import on_host, row_blocks, sample_rows
from jesf.passes.pieces import Cutter
from jesf.passes.placement import Placement
from jesf.results import prediction
from jesf.results.estimates import Estimates
from jesf.results.model import Model
from jesf.results.training import Training

SUMMARY_NEIGHBOURS = 8
SUMMARY_ROWS = 30_000
PATCHES = 30
ROOTS_AT_ONCE = 64


class Glimpse(NamedTuple):
    """The summary's nearest-neighbour test."""

    statistic: float
    z: float
    n_rows: int


def take(rows: Rows, chosen: np.ndarray) -> Rows:
    weights = None if rows.weights is None else rows.weights[chosen]
    return Rows(rows.x[chosen], rows.sites[chosen], rows.keep[chosen], weights=weights)


def _test_design(
    model: Model, estimates: Estimates, rows: Rows, y: np.ndarray, strips: Any, placement: Placement
) -> tuple[np.ndarray, np.ndarray]:
    """Responses that share their rows. `strips` takes a function that gives columns."""
    quiet = replace(placement, progress=False)
    residuals = normalised(y - prediction.mean(model, estimates, rows, quiet))
    if rows.weights is not None:
        residuals *= np.sqrt(rows.weights)[:, None]
    features = model.basis._features(placement.precision, defer=False)
    cutter = Cutter(features, model.standard, quiet, min(len(y), 4096))

    def columns_at(chosen: np.ndarray) -> np.ndarray:
        design = np.vstack([cutter.columns(piece) for piece in cutter.pieces(rows, chosen)])
        return np.hstack([design, residuals[chosen]])

    forms = quadratic_forms(strips(columns_at), cutter.n_columns)
    z = np.empty(y.shape[1])
    for chunk in np.split(np.arange(len(z)), np.arange(ROOTS_AT_ONCE, len(z), ROOTS_AT_ONCE)):
        roots = prediction.covariance_roots(model, estimates.take(chunk), quiet)
        z[chunk] = [
            residual_z(forms, *pair) for pair in zip(forms.ratio[chunk], roots, strict=True)
        ]
    return forms.n_rows / forms.total * forms.ratio, z


def residual_moran(
    model: Model,
    estimates: Estimates,
    columns: np.ndarray,
    training: Training,
    weights: Weights,
    placement: Placement,
    keep: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The statistic and z of each response, on those of its rows that `keep` marks."""
    rows, testable = training.checked(), estimates.sigma > 0
    statistic, z = np.full((2, len(columns)), np.nan)
    for design in np.unique(estimates.design[testable]):
        own = np.flatnonzero(testable & (estimates.design == design))
        used = keep.copy()
        used[training.gaps.get(int(columns[own[0]]), [])] = False
        chosen = np.flatnonzero(used)
        part, y = take(rows, chosen), on_host(rows.y[np.ix_(chosen, columns[own])])
        points = on_host(to_space(part.sites, model.basis.lonlat))

        def strips(columns_at: Any, chosen: Any = chosen, points: Any = points) -> Any:
            return weights.strips(chosen, points, columns_at, placement)

        statistic[own], z[own] = _test_design(
            model, estimates.take(own), part, y, strips, placement
        )
    return statistic, z


def patches(rows: Rows, keep: np.ndarray, lonlat: bool, size: int) -> np.ndarray:
    """About `size` kept rows, in whole patches: thinning would hide short-range dependence."""
    if np.count_nonzero(keep) <= size:
        return keep
    centres = on_host(to_space(rows.sites[sample_rows(keep, PATCHES)], lonlat))
    tree, reach = KDTree(centres), np.full(len(keep), np.inf, np.float32)
    for block in row_blocks(len(keep), 8):
        points = on_host(to_space(rows.sites[block], lonlat))
        reach[block][keep[block]] = tree.query(points[keep[block]])[0]
    chosen = np.zeros(len(keep), bool)
    chosen[np.argpartition(reach, size)[:size]] = True
    return chosen


def glimpse(
    model: Model,
    estimates: Estimates,
    columns: np.ndarray,
    training: Training,
    placement: Placement,
) -> Glimpse:
    rows = training.checked()
    keep = rows.keep.copy()
    keep[training.gaps.get(int(columns[0]), [])] = False
    keep = patches(rows, keep, model.basis.lonlat, SUMMARY_ROWS)
    weights = Weights.read("knn", len(keep), SUMMARY_NEIGHBOURS, "exponential", None)
    quiet = replace(placement, progress=False)
    statistic, z = residual_moran(model, estimates, columns, training, weights, quiet, keep)
    return Glimpse(float(statistic[0]), float(z[0]), int(keep.sum()))
