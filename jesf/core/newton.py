"""A safeguarded Newton method for a few bounded parameters.

Each iteration is one evaluation, with no line search, no branch and no LAPACK call, so
under `vmap` a lane never pays for another's detours.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

MAX_STEPS = 100
MAX_RADIUS = 4.0


class Maximum(NamedTuple):
    params: Array
    value: Array
    converged: Array


class _State(NamedTuple):
    best: Maximum
    gradient: Array
    hessian: Array
    proposal: Array
    radius: Array
    steps: Array


def solve_with_absolute_pivots(matrix: Array, right: Array) -> tuple[Array, Array]:
    """Solve by Gauss-Jordan elimination on absolute pivots, and say whether all were positive.

    Flipping a negative pivot turns a step towards a saddle into one away from it.
    """
    rows = jnp.concatenate([matrix, right[:, None]], axis=1)
    definite = jnp.asarray(True)
    for k in range(len(right)):
        definite &= rows[k, k] > 0
        pivot_row = rows[k] / jnp.maximum(jnp.abs(rows[k, k]), np.finfo(rows.dtype).tiny)
        is_pivot = (jnp.arange(len(right)) == k)[:, None]
        rows = jnp.where(is_pivot, pivot_row, rows - rows[:, k, None] * pivot_row)
    return rows[:, -1], definite


def scale_by_damped_newton() -> optax.GradientTransformationExtraArgs:
    """Newton's ascent step, damped to about `radius`. The state says if it is concave."""

    def update(
        gradient: Any, state: object, params: object = None, **extra: Any
    ) -> tuple[Array, Array]:
        # Damping vanishes with the gradient, so convergence stays quadratic.
        damping = jnp.linalg.norm(gradient) / extra["radius"]
        identity = jnp.eye(len(gradient), dtype=gradient.dtype)
        step, _ = solve_with_absolute_pivots(damping * identity - extra["hessian"], gradient)
        concave = jnp.sum(step[:, None] * extra["hessian"] * step) <= 0
        return step / jnp.maximum(1, jnp.linalg.norm(step) / extra["radius"]), concave

    return optax.GradientTransformationExtraArgs(lambda _: jnp.asarray(False), update)


def derivatives(objective: Callable[[Array], Array], params: Array) -> tuple[Array, Array, Array]:
    """Value, gradient and Hessian from one forward-over-reverse evaluation."""

    def gradient_of(params: Array) -> tuple[Array, tuple[Array, Array]]:
        value, gradient = jax.value_and_grad(objective)(params)
        return gradient, (value, gradient)

    hessian, (value, gradient) = jax.jacfwd(gradient_of, has_aux=True)(params)
    return value, gradient, hessian


def newton_step(
    params: Array, gradient: Array, hessian: Array, lower: Array, upper: Array, radius: Array
) -> tuple[Array, Array]:
    """The next point within a box, and the step's predicted gain."""
    optimiser = scale_by_damped_newton()
    held = jnp.where(gradient < 0, params <= lower, params >= upper)
    step, concave = optimiser.update(
        jnp.where(held, 0, gradient),
        optimiser.init(params),
        hessian=jnp.where(held | held[:, None], 0, hessian),
        radius=radius,
    )
    proposal = optax.projections.projection_box(optax.apply_updates(params, step), lower, upper)
    # Where the surface is convex a small slope may still lead far up.
    return proposal, jnp.where(concave, jnp.sum(gradient * step), jnp.inf)


def maximise(
    objective: Callable[[Array], Array],
    start: Array,
    lower: Array,
    upper: Array,
    tolerance: Array | float = 1e-9,
) -> Maximum:
    """Maximise from `start` within a box, until a step's predicted gain is below `tolerance`."""
    eps = np.finfo(start.dtype).eps

    def iterate(state: _State) -> _State:
        value, gradient, hessian = derivatives(objective, state.proposal)
        better = (value > state.best.value) & jnp.isfinite(hessian).all()
        tried = jnp.linalg.norm(state.proposal - state.best.params)
        radius = jnp.where(better, jnp.minimum(2 * state.radius, MAX_RADIUS), tried / 4)
        params, value, gradient, hessian = jax.tree.map(
            lambda new, old: jnp.where(better, new, old),
            (state.proposal, value, gradient, hessian),
            (state.best.params, state.best.value, state.gradient, state.hessian),
        )
        proposal, promise = newton_step(params, gradient, hessian, lower, upper, radius)
        settled = promise < tolerance + eps * jnp.abs(value)
        best = Maximum(params, value, settled | ~(radius > 1e-6))
        return _State(best, gradient, hessian, proposal, radius, state.steps + 1)

    start = jnp.clip(start, lower, upper)
    initial = _State(
        best=Maximum(start, jnp.asarray(-jnp.inf, start.dtype), jnp.asarray(False)),
        gradient=jnp.zeros_like(start),
        hessian=jnp.zeros((len(start), len(start)), start.dtype),
        proposal=start,
        radius=jnp.ones((), start.dtype),
        steps=jnp.zeros((), jnp.int32),
    )
    best = lax.while_loop(
        lambda state: ~state.best.converged & (state.steps < MAX_STEPS), iterate, initial
    ).best
    return best._replace(converged=best.converged & jnp.isfinite(best.value))
