"""Nearing the fit of a family cheaply, with a coarse copy of the vectors.

Only the score must be exact for the coefficients to be right, and it costs a matrix-vector
product. The Gram matrix and the leverages, which steer the steps and θ, come from the vectors'
means in cells of neighbouring rows. The products run in float32. What it finds is a start: the
estimates come from the exact moments there.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jesf.core.algebra import gram, matmul
from jesf.core.climbing import Ridge
from jesf.core.likelihood import Known, System, solve
from jesf.core.newton import derivatives, newton_step
from jesf.core.posterior import Gram, Posterior, posterior
from jesf.core.priors import Prior, Structure, Theta, log_variances, to_variances
from jesf.core.working import (
    Distribution,
    Observed,
    parameter_step,
    pearson_squares,
    sensitivity,
)

MAX_PASSES = 40
SETTLED = 0.1  # the squared length of a step in all parameters, in standard errors
MAX_LAST_CHANGE = 0.7  # in any row's η; each step moves a separated row's by one or more
MAX_RADIUS = 2.0  # of a step in θ
FIRST_STRENGTH = 2.0


class Cells(NamedTuple):
    """n rows in C cells of equal size, one cell after the other. Padding has weight zero."""

    columns: Array  # (n, P) in float32: the L vectors, then the rest
    means: Array  # (C, L) in float32
    weights: Array  # (n,)
    offset: Array  # (n,)
    ones: Array  # (P,) the effects that give a column of ones, if any do

    def by_cell(self, values: Array) -> Array:
        return values.reshape(len(self.means), -1, *values.shape[1:])

    @property
    def rest(self) -> Array:
        return self.columns[:, self.means.shape[1] :]

    def sums(self, values: Array) -> Array:
        """Exactly, of rows of values (k, n) times the columns."""
        return matmul(values.astype(self.columns.dtype), self.columns).astype(values.dtype)

    def gram(self, weights: Array) -> Array:
        rounded = weights.astype(self.columns.dtype)
        weighted = self.rest * rounded[:, None]
        of_vectors = gram(self.means * jnp.sqrt(self.by_cell(rounded).sum(axis=1))[:, None])
        between = matmul(self.by_cell(weighted).sum(axis=1).T, self.means)
        blocks = [[of_vectors, between.T], [between, matmul(weighted.T, self.rest)]]
        return jnp.block(blocks).astype(weights.dtype)

    def leverages(self, root: Array) -> Array:
        """Over the weights, (n,). The root is lower triangular: its first rows see only cells."""
        n_vectors, rounded = self.means.shape[1], root.astype(self.columns.dtype)
        of_cells = matmul(self.means, rounded[:, :n_vectors].T)
        of_rest = self.by_cell(matmul(self.rest, rounded[n_vectors:, n_vectors:].T))
        within = jnp.sum((of_rest + of_cells[:, None, n_vectors:]) ** 2, axis=2)
        return (within + jnp.sum(of_cells[:, :n_vectors] ** 2, axis=1, keepdims=True)).ravel()


class Start(NamedTuple):
    effects: Array  # (P,)
    theta: Theta
    log_parameter: Array
    edf: Array
    leverages: Array  # (n,)
    settled: Array


class _State(NamedTuple):
    at: Start
    variances: Array  # (N + 1,)
    step: Array  # (P + 1,) that led here, in the effects and the family's parameter
    floor: Array  # the penalised log-likelihood below which it went too far
    theta_step: Array
    radius: Array
    n_passes: Array


@dataclass(frozen=True)
class Model:
    """What is compiled in."""

    family: Distribution
    priors: tuple[Prior, ...]
    reml: bool


def _penalty(effects: Array, variances: Array) -> Array:
    random = effects[: len(variances) - 1]
    return jnp.sum(jnp.where(variances[:-1] > 0, random**2 / variances[:-1], 0)) / 2


def _step_in_theta(
    system: System, model: Model, structure: Structure, state: _State
) -> tuple[_State, Posterior, Array]:
    """Also gives the posterior before the step, and twice what the step promises."""
    theta, lengths = state.at.theta, system.gram.lengths(len(structure.owners) - 1)
    if not any(prior.n_parameters for prior in model.priors):
        return state, posterior(system.gram, state.variances), jnp.zeros(())
    there = posterior(system.gram, jnp.exp(log_variances(model.priors, structure, lengths, theta)))
    ridge = Ridge(system, model.priors, structure, theta, model.reml)
    _, gradient, hessian = derivatives(lambda params: ridge.loglik(params, there), ridge.start)
    # No step is tried and taken back, so one that turns round shortens those after it.
    turned = jnp.sum(gradient * state.theta_step) < 0
    radius = jnp.minimum(jnp.where(turned, 0.5, 1.5) * state.radius, MAX_RADIUS)
    params, _ = newton_step(ridge.start, gradient, hessian, *ridge.bounds, radius)
    theta, step = ridge.theta(params), params - ridge.start
    moved = state._replace(
        at=state.at._replace(theta=theta),
        variances=to_variances(log_variances(model.priors, structure, lengths, theta)),
        theta_step=step,
        radius=radius,
    )
    return moved, there, jnp.sum(gradient * step)


def _advance(
    cells: Cells,
    model: Model,
    structure: Structure,
    rows: Observed[Array],
    eta: Array,
    state: _State,
) -> _State:
    """One step in θ, in the effects and in the family's parameter. The floor is left relative."""
    family, at, n_random = model.family, state.at, len(structure.owners) - 1
    working = family.working(eta, rows, at.log_parameter)
    moves = sensitivity(family, eta, rows, at.log_parameter) if family.parameter_name else None
    of_rows = [working.scores, working.weight_slopes * at.leverages.astype(eta.dtype)]
    score, tilt, *score_moves = cells.sums(jnp.stack(of_rows + ([moves.scores] if moves else [])))
    n_rows, dispersion = jnp.sum(rows.weights > 0).astype(eta.dtype), jnp.ones(())
    if family.has_dispersion:
        pearson = pearson_squares(family, eta, rows, at.log_parameter).sum()
        dispersion = pearson / jnp.maximum(n_rows - at.edf, 1)
    matrix, random = cells.gram(working.weights), at.effects.at[n_random:].set(0)
    cross = score + matmul(matrix, random)
    system = System(n_rows, Gram.of(matrix), cross, jnp.zeros(()), Known(dispersion, tilt))

    state, there, length = _step_in_theta(system, model, structure, state)
    found, _ = solve(system, jnp.sqrt(state.variances), model.reml)
    step = jnp.concatenate([found.gamma, found.coef]) - random
    length += jnp.sum(step * matmul(matrix, step)) / dispersion
    root, floor = there.root(), -_penalty(at.effects, state.variances)
    leverages, own_step = at.leverages, jnp.zeros(())
    if any(prior.n_parameters for prior in model.priors):
        leverages = cells.leverages(there.integrated(root, model.reml).dense)
    if moves is not None:
        through_effects = jnp.sum(root.times(tilt) * root.times(*score_moves))
        of_determinant = jnp.sum(leverages.astype(eta.dtype) * moves.weights) + through_effects
        own_step, gain, allowance = parameter_step(
            at.log_parameter, moves.loglik.sum(), of_determinant, moves.curvature.sum()
        )
        length, floor = length + gain, floor - allowance
    at = state.at._replace(
        effects=at.effects + step,
        log_parameter=at.log_parameter + own_step,
        edf=there.edf(),
        leverages=leverages,
        settled=(length < SETTLED) & (state.n_passes > 0),
    )
    return state._replace(at=at, step=jnp.append(step, own_step), floor=floor)


def _retreat(state: _State) -> _State:
    half, at = state.step / 2, state.at
    at = at._replace(effects=at.effects - half[:-1], log_parameter=at.log_parameter - half[-1])
    return state._replace(at=at, step=half)


def approach(cells: Cells, model: Model, structure: Structure, y: Array, selected: Array) -> Start:
    """For one response y (n,), with NaN in its gaps. `selected` (N,) are ESF's vectors."""
    used = (cells.weights > 0) & ~jnp.isnan(y)
    rows = Observed(jnp.where(used, y, 0), jnp.where(used, cells.weights, 0))

    def one_pass(state: _State) -> _State:
        linear = matmul(cells.columns, state.at.effects.astype(cells.columns.dtype))
        eta = jnp.where(used, linear.astype(y.dtype) + cells.offset, 0)
        loglik = model.family.loglik(eta, rows, state.at.log_parameter).sum()
        height = loglik - _penalty(state.at.effects, state.variances)

        def advance() -> _State:
            moved = _advance(cells, model, structure, rows, eta, state)
            return moved._replace(floor=moved.floor + loglik - SETTLED)

        moved: _State = lax.cond(height >= state.floor, advance, lambda: _retreat(state))
        return moved._replace(n_passes=state.n_passes + 1)

    def goes_on(state: _State) -> Array:
        is_finite = jnp.isfinite(state.at.effects).all()
        return ~state.at.settled & is_finite & (state.n_passes < MAX_PASSES)

    total, n_priors = rows.weights.sum(), len(model.priors)
    pooled = Observed(jnp.sum(rows.weights * rows.y) / total, total)
    level = model.family.start(pooled) - jnp.sum(rows.weights * cells.offset) / total
    first = Start(
        effects=level * cells.ones,
        theta=Theta(jnp.full(n_priors, FIRST_STRENGTH, y.dtype), jnp.zeros(n_priors)),
        log_parameter=jnp.ones(()),
        edf=jnp.zeros(()),
        leverages=jnp.zeros(len(y), cells.columns.dtype),
        settled=jnp.asarray(False),
    )
    state = _State(
        at=first,
        variances=jnp.where(jnp.append(selected, False), jnp.inf, 0).astype(y.dtype),
        step=jnp.zeros(len(cells.ones) + 1),
        floor=jnp.full((), -jnp.inf, y.dtype),
        theta_step=jnp.zeros(2 * n_priors),
        radius=jnp.full((), MAX_RADIUS, y.dtype),
        n_passes=jnp.zeros((), jnp.int32),
    )
    last = lax.while_loop(goes_on, one_pass, state)
    changes = matmul(cells.columns, last.step[:-1].astype(cells.columns.dtype))
    has_end = jnp.max(jnp.where(used, jnp.abs(changes), 0)) < MAX_LAST_CHANGE
    return last.at._replace(settled=last.at.settled & has_end)
