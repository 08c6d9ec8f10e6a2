"""The pass over the rows for counts and proportions: the same moments, with working weights."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jesf.core.algebra import gram, map_batch, matmul
from jesf.core.families import Family
from jesf.inputs.rows import Rows
from jesf.passes.pieces import Block, Cutter, columns


class Iterate(NamedTuple):
    """Where the linear predictor stands, as weights of the columns."""

    effects: Any
    step: Any  # that led here
    base: Any  # taken off the working response, as a pilot is
    root: Any  # of the effects' covariance; None where there is no Laplace approximation


class Working(NamedTuple):
    gram: Any  # Z'WZ
    cross: Any  # Z'W times the working response
    tilt: Any  # the slope of log|Z'WZ + V⁻²| in the effects
    loglik: Any
    pearson: Any  # the sum of squared Pearson residuals
    moved: Any  # the sum of squared changes in η


def _working_sums(
    shared: Any, batch: Any, *, evaluate: Any, vectorise: bool, family: Family
) -> Working:
    constants, at, from_y = shared

    def of_block(one: tuple[Block, Array]) -> Working:
        block, values = one
        prior, used = block.roots[:, 0] ** 2, block.roots > 0
        z = columns(evaluate, constants, block._replace(roots=used.astype(prior.dtype)))
        y, offset = jnp.where(used, values, 0).T
        linear, change, base = matmul(z, jnp.stack(at[:3], axis=1)).T
        eta = jnp.where(from_y, family.start(y, prior), linear + offset)
        variance, residual = family.variance(eta), y - family.mean(eta)
        weights = prior * variance
        spread = 0 if at.root is None else jnp.sum(matmul(z, at.root.T) ** 2, axis=1)
        return Working(
            gram=gram(z * jnp.sqrt(weights)[:, None]),
            cross=matmul(weights * (eta - offset - base) + prior * residual, z),
            tilt=matmul(weights * family.skew(eta) * spread, z),
            loglik=jnp.sum(family.loglik(eta, y, prior)),
            pearson=jnp.sum(prior * residual**2 / jnp.maximum(variance, 1e-300)),
            moved=jnp.sum(change**2),
        )

    sums = map_batch(of_block, batch, vectorise)
    return jax.tree.map(lambda array: array.sum(axis=0, keepdims=True), sums)


def working_sums(
    cutter: Cutter, rows: Rows, family: Family, to_columns: np.ndarray, at: Iterate, from_y: bool
) -> Working:
    """For the one response in `rows`, over the centred columns. `from_y` starts η at the data."""
    devices, program = cutter.placement.rows, cutter.program(_working_sums, family=family)
    shared = devices.share((jax.tree.map(lambda weights: weights @ to_columns, at), from_y))
    total = None
    for piece in cutter.pieces(rows):
        offset = np.zeros(piece.n_rows) if rows.offset is None else rows.offset[piece.rows]
        values = devices.split(cutter.fold(np.column_stack([rows.y[piece.rows], offset])))
        new = program((cutter.constants, *shared), (piece.blocks, values))
        total = new if total is None else jax.tree.map(jnp.add, total, new)
    sums = jax.tree.map(lambda array: array.sum(axis=0), jax.device_get(total))
    with np.errstate(invalid="ignore"):  # a step too far overflows, and is then halved
        gram, cross, tilt = (to_columns @ part for part in sums[:3])
        return sums._replace(gram=gram @ to_columns.T, cross=cross, tilt=tilt)
