"""The Laplace approximation at other variances, from one factorisation.

If one prior variance is multiplied by r, the log-likelihood of a linear model changes by exactly

    [ (r - 1) m / q - log q ] / 2,    q = d + r (1 - d),

where d is that coefficient's posterior variance and m its squared mean, both over its prior
variance. The sum over all coefficients has the true gradient, and is exact for orthogonal columns.
It shows hills far away, and reaches the near one in fewer steps than Newton's method would.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jesf.core.algebra import matmul
from jesf.core.climbing import parabola
from jesf.core.posterior import Gram, Posterior, Root
from jesf.core.priors import OFF, Prior, Structure, Theta, unit_log_variance

STRENGTHS = np.arange(-9.0, 23.0)
MAY_BE_HIGHER = -0.2  # in log-likelihood: what the surrogate may miss of another hill's height


class Shrinkage(NamedTuple):
    """For each random coefficient, d and 1 - d. Either may be tiny, so both are kept."""

    left: Array
    explained: Array

    def at(self, log_ratios: Array) -> Array:
        """q"""
        return self.left + jnp.exp(log_ratios) * self.explained


def _shrinkage(gram: Gram, variances: Array, there: Posterior) -> Shrinkage:
    """Of all P + Q coefficients. 1 - d is a sum of small terms, and no difference from one."""
    lower, (inverse, offsets, own) = there.factor.lower, there.standard
    is_below = jnp.tri(len(lower), k=-1, dtype=bool)
    lengths = jnp.diag(gram.dense) - matmul(gram.shrinkage(variances[-1]), gram.links**2)
    pivots = there.factor.scales**2 * lengths - jnp.sum(lower**2, axis=1, where=is_below)
    below = jnp.sum(inverse**2, axis=0, where=is_below)
    on_diagonal = jnp.diag(inverse) ** 2
    of_offsets = jnp.sum(offsets**2, axis=1)
    explained = pivots * on_diagonal - below, variances[-1] * gram.counts * own - of_offsets
    left = jnp.append(on_diagonal + below, own + of_offsets)
    return Shrinkage(left, jnp.maximum(jnp.concatenate(explained), 0))


class Surrogate(NamedTuple):
    """Arrays are (P + Q,), and neutral for a fixed coefficient."""

    of_mode: Shrinkage
    of_determinant: Shrinkage  # ML's holds β fixed
    means: Array  # over the prior standard deviations and the root of the dispersion
    tilted: Array  # the same, were the weights' slope in the determinant a part of the score
    root: Root  # of the covariance, over the prior standard deviations

    @staticmethod
    def of(
        gram: Gram, variances: Array, there: Posterior, means: Array, tilted: Array, reml: bool
    ) -> "Surrogate":
        root, n_random = there.standard, len(variances) - 1
        is_random = jnp.append(there.factor.ridge > 0, jnp.ones(len(root.own), bool))
        left, explained = _shrinkage(gram, variances, there)
        of_mode = Shrinkage(jnp.where(is_random, left, 1), jnp.where(is_random, explained, 0))
        through_x = jnp.vstack([root.dense.T, root.offsets])[:, n_random:]
        held = jnp.where(is_random & (not reml), jnp.sum(through_x**2, axis=1), 0)
        of_determinant = Shrinkage(of_mode.left - held, of_mode.explained + held)
        means, tilted = (jnp.where(is_random, values, 0) for values in (means, tilted))
        return Surrogate(of_mode, of_determinant, means, tilted, root)

    def spread(self, values: Array) -> Array:
        """From one for each variance (N + 1, ...) to one for each coefficient."""
        return values[np.minimum(np.arange(len(self.means)), len(values) - 1)]

    def owned(self, structure: Structure, n_priors: int) -> Array:
        """(B, P + Q) each term's coefficients. X's, which are neutral, go with the last one's."""
        return self.spread(structure.owned(n_priors).T).T

    def gains(self, log_ratios: Array) -> Array:
        """(P + Q,) of each coefficient, if the variances (N + 1,) change by these ratios."""
        spread = self.spread(log_ratios)
        change = jnp.expm1(spread)
        fit = change * self.means * self.tilted / self.of_mode.at(spread)
        excess = change * self.of_determinant.explained
        log_q = jnp.where(excess > -0.5, jnp.log1p(excess), jnp.log(self.of_determinant.at(spread)))
        return (fit - log_q) / 2

    def edf(self, log_ratios: Array) -> Array:
        """(P + Q,) each random coefficient's part of the trace of the hat matrix."""
        spread = self.spread(log_ratios)
        return jnp.exp(spread) * self.of_mode.explained / self.of_mode.at(spread)

    def signal(self, log_ratios: Array) -> Array:
        """(N + 1,) each dense column's variance relative to its noise, given all others."""
        left, explained = (values[: len(log_ratios)] for values in self.of_mode)
        return (jnp.exp(log_ratios) * explained / left).at[-1].set(1)  # the levels have no shape

    def information(self, directions: Array) -> tuple[Array, Array]:
        """(D, D) along directions (N + 1, D): that of single coefficients, and what pairs add.

        The pairs' is the average of the observed and the expected, which needs no further inverse.
        """
        spread = self.spread(directions).T
        moves = spread * self.means
        rotated = jax.vmap(self.root.times)(moves)
        of_pairs = matmul(moves * self.of_mode.left, moves.T) - matmul(rotated, rotated.T)
        return matmul(spread * self.of_mode.explained**2, spread.T) / 2, of_pairs / 2

    def table(self, at_shapes: Array, is_own: Array) -> Array:
        """The gain (A, T) at `STRENGTHS`, from the log ratios (A, N + 1) at strength zero."""
        ratios, own = jnp.exp(self.spread(at_shapes.T).T), self.spread(is_own)
        scales = jnp.asarray(np.exp(STRENGTHS)[:, None], jnp.float32)

        def rounded(values: Array, fill: float = 0) -> Array:
            """Numbers that float32 could hold only as subnormal ones would be very slow."""
            return jnp.where(own & (jnp.abs(values) > 1e-20), values, fill).astype(jnp.float32)

        def scaled(values: Array) -> Array:
            return rounded(ratios * values)[:, None] * scales

        squares, (left, explained) = self.means * self.tilted, self.of_mode
        fit = (scaled(squares) - rounded(squares)) / (rounded(left, 1) + scaled(explained))
        excess = scaled(self.of_determinant.explained) - rounded(self.of_determinant.explained)
        # Its series would pass through subnormal numbers too.
        log_q = jnp.log1p(jnp.where(jnp.abs(excess) > 1e-9, jnp.maximum(excess, -1 + 1e-6), 0))
        return jnp.sum(fit - log_q, axis=2).astype(self.means.dtype) / 2


class Hills(NamedTuple):
    """What the surrogate shows of each of B terms, with the others held."""

    highest: Theta  # on a grid
    gain: Array  # there
    gain_if_off: Array
    rival: Theta  # the highest hill away from where the term stands
    has_rival: Array


def _crests(table: Array) -> tuple[Array, Array]:
    """For each shape the highest gain and its strength, by a parabola through three points."""
    middle = jnp.clip(table.argmax(axis=1), 1, len(STRENGTHS) - 2)
    near = middle[:, None] + jnp.arange(-1, 2, dtype=middle.dtype)
    shifts, gains = parabola(*jnp.take_along_axis(table, near, axis=1).T)
    return gains, float(STRENGTHS[0]) + middle.astype(table.dtype) + shifts


def hills(
    surrogate: Surrogate,
    priors: Sequence[Prior],
    structure: Structure,
    lengths: Array,
    theta: Theta,
    log_variances: Array,
) -> Hills:
    owned = structure.owned(len(priors))
    without = surrogate.gains(OFF - log_variances)

    def of_term(term: int) -> Hills:
        own, prior = owned[term], priors[term]
        shapes = jnp.asarray(prior.shapes if len(prior.shapes) else [0.0], lengths.dtype)
        relative = jax.vmap(prior.relative, (None, 0))(
            jnp.where(own, structure.spectrum, 1), shapes
        )
        at_shapes = unit_log_variance(jnp.where(own, lengths, 0)) + relative - log_variances
        gains, strengths = _crests(surrogate.table(at_shapes, own))
        gain_if_off = jnp.sum(without, where=surrogate.spread(own))

        padded = jnp.pad(gains, 1, constant_values=-jnp.inf)
        is_peak = (gains >= padded[:-2]) & (gains > padded[2:]) & (gains > gain_if_off)
        nearest = jnp.abs(shapes - theta.shapes[term]).argmin()
        is_apart = jnp.abs(jnp.arange(len(shapes), dtype=nearest.dtype) - nearest) > 1
        if len(shapes) == 1:
            is_apart = jnp.abs(strengths - theta.strengths[term]) > 2
        of_rivals = jnp.where(is_peak & is_apart, gains, -jnp.inf)
        best, rival = gains.argmax(), of_rivals.argmax()
        is_off_better = gain_if_off > jnp.maximum(of_rivals[rival], 0)
        return Hills(
            highest=Theta(strengths[best], shapes[best]),
            gain=gains[best],
            gain_if_off=gain_if_off,
            rival=Theta(jnp.where(is_off_better, OFF, strengths[rival]), shapes[rival]),
            has_rival=is_off_better | (of_rivals[rival] > MAY_BE_HIGHER),
        )

    found: Hills = jax.tree.map(lambda *parts: jnp.stack(parts), *map(of_term, range(len(priors))))
    return found
