"""Means and standard errors at any rows."""

from dataclasses import replace

import numpy as np
from jax import Array

from jesf.core.algebra import invert_lower
from jesf.core.likelihood import factorise
from jesf.inputs.covariates import Standard
from jesf.inputs.rows import Rows
from jesf.inputs.values import on_host, row_blocks
from jesf.passes.features import Features
from jesf.passes.placement import Placement
from jesf.passes.products import multiply, squared_norms
from jesf.passes.responses import Job, map_responses
from jesf.results.estimates import Estimates
from jesf.results.model import Model


def _uncentre(model: Model, design: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Extend (R, ..., P) by a weight for the column of ones, which centres the vectors."""
    split = -len(model.terms)
    centre = model.designs.centre[design, :split]
    constant = -np.einsum("r...p,rp->r...", matrix[..., :split], centre)
    return np.concatenate([matrix, constant[..., None]], axis=-1)


def _setting(
    model: Model, rows: Rows, placement: Placement
) -> tuple[Rows, Features, Standard, Placement]:
    features = model.basis._features(placement.precision, defer=True)
    return replace(rows, weights=None), features, model.standard, placement


def spatial_part(
    model: Model, estimates: Estimates, rows: Rows, placement: Placement
) -> np.ndarray:
    """Eγ, (n, R)."""
    effects = estimates.effects.copy()
    effects[:, -len(model.terms) :] = 0
    weights = _uncentre(model, estimates.design, effects)
    size = np.maximum(np.abs(weights).max(axis=1), np.finfo(float).tiny)  # for float32's range
    values = multiply(*_setting(model, rows, placement), weights / size[:, None])
    values *= size
    return values


def mean(model: Model, estimates: Estimates, rows: Rows, placement: Placement) -> np.ndarray:
    """Xβ + Eγ, (n, R). Xβ is always in float64, since it carries the level of y."""
    values = spatial_part(model, estimates, rows, placement)
    coef = estimates.effects[:, -len(model.terms) :].T
    for block in row_blocks(len(values), sum(coef.shape)):
        values[block] += model.standard.apply(on_host(rows.x[block])) @ coef
    return values


def _covariance_root(gram: Array, scales: Array, *, fixed: bool) -> Array:
    """M such that σ² M'M is the covariance of (γ, β) (Eq. 24)."""
    factor, columns = factorise(gram, scales, 1 - scales if fixed else 1.0)
    return invert_lower(factor) * columns


def covariance_roots(model: Model, estimates: Estimates, placement: Placement) -> np.ndarray:
    """(R, P, P + 1), to multiply [E, X, 1]."""
    grams = model.designs.gram
    runs = np.split(np.arange(len(estimates.design)), np.flatnonzero(np.diff(estimates.design)) + 1)
    jobs = [Job(grams[estimates.design[run[0]]], estimates.scales[run]) for run in runs]
    each, fixed = 4 * grams[0].nbytes, not model.is_random
    roots = map_responses(_covariance_root, jobs, placement, bytes_each=each, fixed=fixed)
    return _uncentre(model, estimates.design, roots)


def standard_error(
    model: Model, estimates: Estimates, rows: Rows, placement: Placement
) -> np.ndarray:
    """Of a new observation, (n, R): the mean's uncertainty and the noise."""
    positions, quiet = np.arange(len(estimates.design)), replace(placement, progress=False)
    values = squared_norms(
        *_setting(model, rows, placement),
        lambda chunk: covariance_roots(model, estimates.take(positions[chunk]), quiet),
        len(positions),
    )
    with np.errstate(divide="ignore"):
        values += 1 if rows.weights is None else 1 / rows.weights[:, None]
    np.sqrt(values, out=values)
    values *= estimates.sigma
    return values
