"""The step in θ and in the family's parameters.

It goes towards the surrogate's maximum. The surrogate holds the weights fixed, so its curvature is
off where they move with θ, as at a range edge. A secant update learns by how much.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import block_diag

from jesf.core.algebra import matmul, tree_where
from jesf.core.climbing import NEGLIGIBLE_GAIN, Ridge
from jesf.core.laplace.records import LaplaceOptions, Point, Response, Shared, Trust
from jesf.core.newton import maximise
from jesf.core.priors import OFF, Theta, log_variances
from jesf.core.surrogate import Surrogate, TermMaxima, term_maxima

MAX_RADIUS = 2.0
SHORT = 0.2  # a move under this share of the surrogate's counts as cut short
MAX_STIFFNESS_CHANGE = 3.0  # the factor by which one move may change the stiffness along it
MAX_STRETCH = 20.0  # the most by which the stiffness may lengthen the surrogate's move
LOCAL = 5.0  # the gain, in log-likelihood, beyond which no move is stretched
SETBACK = 0.02  # a rise in the predicted gain that shows that a move went too far
MAX_REVIVALS = 3  # a local maximum that only the surrogate has would otherwise be tried for ever
WEAK = 0.1  # a term may be switched off if the data explain less of each coefficient's variance


class Parabola(NamedTuple):
    """The Laplace approximation to second order in the family's k parameters."""

    gradient: Array  # (k,)
    hessian: Array  # (k, k)


class Move(NamedTuple):
    point: Point
    gain: Array  # in log-likelihood, predicted from the hyperparameters
    trust: Trust
    n_revivals: Array


def first_trust(point: Point) -> Trust:
    identity = jnp.eye(2 * len(point.theta.shapes) + len(point.working))
    zero = jnp.zeros((), identity.dtype)
    return Trust(point, point, jnp.asarray(False), identity, MAX_RADIUS + zero, zero)


def ceiling_penalty(theta: Theta, ceiling: Array) -> Array:
    """A quadratic penalty on the strengths above their ceiling.

    Without it, REML's likelihood would rise for ever with a term that can separate the rows.
    """
    return jnp.sum(jnp.maximum(theta.strengths - ceiling, 0) ** 2)


def _parameter_bounds(model: LaplaceOptions, response: Response) -> tuple[Array, Array]:
    working = response.at.point.working
    mean = response.survey.mean
    ends = [
        parameter.to_working(jnp.array(parameter.bounds), mean)
        for parameter in model.family.parameters
    ]
    stacked = jnp.array(ends, working.dtype).reshape(len(working), 2)
    bounds = jnp.stack([stacked.min(axis=1), stacked.max(axis=1)])
    lower, upper = jnp.where(response.at.is_plain, working, bounds)
    return lower, upper


def _switched(response: Response, peaks: TermMaxima, is_weak: Array) -> tuple[Theta, Array, Array]:
    """Switch terms on or off, which no step in a log variance can do.

    Returns the new θ, and masks of the terms switched on and of those switched off.
    """
    theta = response.at.point.theta
    is_off = theta.strengths < OFF / 2
    may_revive = ~response.given.is_barred & (response.at.n_revivals < MAX_REVIVALS)
    revives = is_off & may_revive & (peaks.gain > NEGLIGIBLE_GAIN)
    fades = ~is_off & is_weak & (peaks.gain_if_off > jnp.maximum(peaks.gain, 0) - NEGLIGIBLE_GAIN)
    strengths, shapes = tree_where(revives, peaks.highest, theta)
    return Theta(jnp.where(fades, OFF, strengths), jnp.where(fades, 0, shapes)), revives, fades


class _Secant(NamedTuple):
    """The changes (D,) in the hyperparameters for a secant update, and their information (D, D)."""

    wanted: Array  # the surrogate's step before the last move
    moved: Array  # the last move
    wants: Array  # the surrogate's step now
    metric: Array

    def inner(self, first: Array, second: Array) -> Array:
        return jnp.sum(first * matmul(self.metric, second))

    def along(self, vector: Array) -> Array:
        return self.inner(self.moved, vector)

    def stiffness(self, before: Array) -> Array:
        """The stiffness after a damped BFGS update."""
        expected, observed = matmul(before, self.moved), self.wanted - self.wants
        ratio = self.along(observed) / self.along(expected)
        credible = jnp.clip(ratio, 1 / MAX_STIFFNESS_CHANGE, MAX_STIFFNESS_CHANGE)
        share = jnp.where(ratio == credible, 1, (credible - 1) / (ratio - 1))

        def projection(vector: Array) -> Array:
            return jnp.outer(vector, matmul(self.metric, vector)) / self.along(vector)

        after = before + projection(expected + share * (observed - expected)) - projection(expected)
        return jnp.where(self.along(expected) > 0, after, before)

    def update_trust(self, trust: Trust, gain: Array) -> Trust:
        has_turned = self.along(self.wants) < 0
        was_cut_short = self.along(self.moved) < SHORT**2 * self.inner(self.wanted, self.wanted)
        has_overshot = has_turned & (was_cut_short | (gain > trust.gain + SETBACK))
        longer = jnp.where(has_turned, trust.radius, jnp.minimum(1.4 * trust.radius, MAX_RADIUS))
        # Beside so short a move, the drift of the weights would pass for curvature.
        is_telling = has_turned | ~was_cut_short
        learnt = trust._replace(
            stiffness=jnp.where(is_telling, self.stiffness(trust.stiffness), trust.stiffness),
            radius=jnp.where(has_overshot, jnp.abs(self.moved).max() / 2, longer),
        )
        reset = trust._replace(radius=jnp.maximum(trust.radius, MAX_RADIUS / 4))
        return tree_where(trust.is_comparable, learnt, reset)


@dataclass(frozen=True)
class _Chart:
    """The hyperparameters as one vector (D,), with θ along the likelihood's ridge."""

    ridge: Ridge

    def flat(self, point: Point) -> Array:
        return jnp.append(self.ridge.params(point.theta), point.working)

    def point(self, params: Array) -> Point:
        of_theta, working = jnp.split(params, [len(self.ridge.start)])
        return Point(self.ridge.theta(of_theta), working)

    def log_variances(self, params: Array) -> Array:
        return self.ridge.log_variances(params[: len(self.ridge.start)])


def step(
    model: LaplaceOptions,
    shared: Shared,
    response: Response,
    surrogate: Surrogate,
    parabola: Parabola,
) -> tuple[Move, TermMaxima]:
    at = response.at
    priors = model.priors
    structure = shared.structure
    current_logs = log_variances(priors, structure, at.lengths, at.point.theta)
    peaks = term_maxima(surrogate, priors, structure, at.lengths, at.point.theta, current_logs)
    owned = structure.owned(len(priors))
    is_weak = jnp.where(owned, surrogate.of_mode.explained, 0).max(axis=1) < WEAK
    theta, revives, fades = _switched(response, peaks, is_weak)
    has_switched = jnp.any(revives | fades)
    origin = Point(theta, at.point.working)

    signal = surrogate.signal(log_variances(priors, structure, at.lengths, theta) - current_logs)
    ridge = Ridge(priors, structure, at.lengths, theta, signal)
    chart = _Chart(ridge)
    start = chart.flat(origin)
    information, of_pairs = surrogate.information(jax.jacfwd(ridge.log_variances)(ridge.start))
    gradient = jnp.pad(parabola.gradient, (len(ridge.start), 0))
    hessian = block_diag(jnp.where(has_switched, 0, -of_pairs), parabola.hessian)

    def height(params: Array) -> Array:
        change = params - start
        quadratic = jnp.sum(change * (gradient + matmul(hessian, change) / 2))
        separable = surrogate.gains(chart.log_variances(params) - current_logs).sum()
        return separable + quadratic - ceiling_penalty(chart.point(params).theta, at.ceiling)

    lower, upper = map(jnp.append, ridge.bounds, _parameter_bounds(model, response))
    near = jnp.maximum(lower, start - MAX_RADIUS), jnp.minimum(upper, start + MAX_RADIUS)
    top = maximise(height, start, *near, shared.tolerances.gain / 100)
    gain = top.value + ceiling_penalty(at.point.theta, at.ceiling)

    last = chart.flat(at.trust.origin)
    wants = top.params - start
    metric = block_diag(information, jnp.diag(jnp.abs(jnp.diag(parabola.hessian))))
    lesson = _Secant(chart.flat(at.trust.target) - last, start - last, wants, metric)
    trust = lesson.update_trust(at.trust, gain)
    is_inside = (top.params > lower) & (top.params < upper)
    move = jnp.where(is_inside, jnp.linalg.solve(trust.stiffness, wants), wants)
    stretch = lesson.inner(move, wants) / lesson.inner(wants, wants)
    is_sound = (stretch > 0) & (stretch < jnp.where(gain < LOCAL, MAX_STRETCH, 1)) & ~has_switched
    unaided = wants, jnp.ones_like(stretch), jnp.eye(len(start))
    move, stretch, stiffness = tree_where(is_sound, (move, stretch, trust.stiffness), unaided)
    move /= jnp.maximum(jnp.abs(move).max() / trust.radius, 1)
    proposed = Move(
        point=chart.point(jnp.clip(start + move, lower, upper)),
        gain=gain * jnp.maximum(stretch, 1),
        trust=Trust(origin, chart.point(top.params), ~has_switched, stiffness, trust.radius, gain),
        n_revivals=at.n_revivals + revives.any().astype(at.n_revivals.dtype),
    )
    return proposed, peaks
