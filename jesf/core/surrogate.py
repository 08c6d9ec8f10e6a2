"""The likelihood at other variances, from one factorisation.

If one prior variance is multiplied by r, the log-likelihood of a linear model changes by exactly

    [ (r - 1) m / q - log q ] / 2,    q = d + r (1 - d),

where d is that coefficient's posterior variance and m its squared mean, both over its prior
variance. The sum over all coefficients has the true gradient, and is exact for orthogonal columns.
It shows distant local maxima, and reaches the near one in fewer steps than Newton's method would.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jesf.core import blocks
from jesf.core.algebra import matmul
from jesf.core.climbing import Peak, parabola
from jesf.core.likelihood import System, degrees_of_freedom
from jesf.core.posterior import FactorisedPosterior, Gram, Root, posterior
from jesf.core.priors import OFF, Prior, Structure, Theta, log_variances, unit_log_variance

STRENGTHS = np.arange(-9.0, 23.0)
MAY_BE_HIGHER = -0.2  # in log-likelihood: the surrogate's allowed error at another local maximum


class Shrinkage(NamedTuple):
    """Each random coefficient's variance ratio d, and 1 - d. Both are kept: either may be tiny."""

    left: Array
    explained: Array

    def at(self, log_ratios: Array) -> Array:
        """The denominator q = d + r (1 - d), at the log ratios log r."""
        return self.left + jnp.exp(log_ratios) * self.explained


def _of_factor(lower: Array, inverse: Array, signal: Array) -> Shrinkage:
    """The shrinkage from a Cholesky factor (..., M, M) of I + A and its inverse.

    `signal` (..., M) is A's diagonal. 1 - d is summed from small terms, not subtracted from one.
    """
    is_below = jnp.tri(lower.shape[-1], k=-1, dtype=bool)
    pivots = signal - jnp.sum(lower**2, axis=-1, where=is_below)
    below = jnp.sum(inverse**2, axis=-2, where=is_below)
    on_diagonal = jnp.diagonal(inverse, axis1=-2, axis2=-1) ** 2
    return Shrinkage((on_diagonal + below).ravel(), (pivots * on_diagonal - below).ravel())


def _shrinkage(gram: Gram, factorised: FactorisedPosterior) -> Shrinkage:
    """The shrinkage of all P + Q coefficients."""
    absorbed, factor, root = factorised
    dense = _of_factor(factor.lower, root.dense, factor.scales**2 * jnp.diag(absorbed.dense))
    signal = absorbed.scales**2 * blocks.diagonal(gram.blocks)
    within = _of_factor(absorbed.lower, absorbed.inverse, signal.reshape(gram.blocks.shape[:2]))
    of_offsets = jnp.sum(root.offsets**2, axis=1)
    explained = jnp.append(dense.explained, within.explained - of_offsets)
    return Shrinkage(jnp.append(dense.left, within.left + of_offsets), jnp.maximum(explained, 0))


class Surrogate(NamedTuple):
    """The log-likelihood as a function of the ratios by which the prior variances change.

    Arrays are (N + Q,), and neutral for a vector that ESF has made fixed.
    """

    of_mode: Shrinkage
    of_determinant: Shrinkage  # for ML, with β held fixed
    means: Array  # over the prior standard deviations and the root of the dispersion
    adjusted_means: Array  # the same, with the log-determinant's gradient added to the score
    root: Root  # of their covariance, over the prior standard deviations

    @staticmethod
    def of(
        gram: Gram,
        factorised: FactorisedPosterior,
        n_terms: int,
        means: Array,
        adjusted_means: Array,
        reml: bool,
    ) -> "Surrogate":
        """Build it from a posterior, and the means and adjusted means of all P + Q effects."""
        root = factorised.standard
        n_random = len(gram.dense) - n_terms
        is_random = jnp.append(factorised.factor.ridge > 0, jnp.ones(len(gram.links), bool))

        def of_random(values: Array, neutral: float = 0) -> Array:
            values = jnp.where(is_random, values, neutral)
            return jnp.append(values[:n_random], values[len(gram.dense) :])

        left, explained = _shrinkage(gram, factorised)
        of_mode = Shrinkage(of_random(left, 1), of_random(explained))
        through_x = jnp.vstack([root.dense.T, root.offsets])[:, n_random:]
        held = of_random(jnp.sum(through_x**2, axis=1)) * float(not reml)
        of_determinant = Shrinkage(of_mode.left - held, of_mode.explained + held)
        root = root._replace(dense=root.dense[:, :n_random])
        return Surrogate(of_mode, of_determinant, of_random(means), of_random(adjusted_means), root)

    def gains(self, log_ratios: Array) -> Array:
        """Each coefficient's gain in log-likelihood, if the variances change by these ratios."""
        change = jnp.expm1(log_ratios)
        fit = change * self.means * self.adjusted_means / self.of_mode.at(log_ratios)
        excess = change * self.of_determinant.explained
        far = jnp.log(self.of_determinant.at(log_ratios))
        return (fit - jnp.where(excess > -0.5, jnp.log1p(excess), far)) / 2

    def edf(self, log_ratios: Array) -> Array:
        """Each coefficient's part of the trace of the hat matrix."""
        return jnp.exp(log_ratios) * self.of_mode.explained / self.of_mode.at(log_ratios)

    def signal(self, log_ratios: Array) -> Array:
        """Each column's variance relative to its noise, given all others."""
        return jnp.exp(log_ratios) * self.of_mode.explained / self.of_mode.left

    def information(self, directions: Array) -> tuple[Array, Array]:
        """The information (D, D) along directions (N + Q, D), from single coefficients and pairs.

        The pairs' part averages observed and expected information, which needs no further inverse.
        """
        moves = directions.T * self.means
        rotated = jax.vmap(self.root.times)(moves)
        of_pairs = matmul(moves * self.of_mode.left, moves.T) - matmul(rotated, rotated.T)
        return matmul(directions.T * self.of_mode.explained**2, directions) / 2, of_pairs / 2

    def table(self, at_shapes: Array, in_term: Array) -> Array:
        """A term's gain (A, T) at `STRENGTHS`, from log ratios (A, N + Q) at strength zero."""
        ratios = jnp.exp(at_shapes)
        scales = jnp.asarray(np.exp(STRENGTHS)[:, None], jnp.float32)

        def rounded(values: Array, fill: float = 0) -> Array:
            """Numbers that float32 could hold only as subnormal ones would be very slow."""
            return jnp.where(in_term & (jnp.abs(values) > 1e-20), values, fill).astype(jnp.float32)

        def scaled(values: Array) -> Array:
            return rounded(ratios * values)[:, None] * scales

        squares = self.means * self.adjusted_means
        left, explained = self.of_mode
        fit = (scaled(squares) - rounded(squares)) / (rounded(left, 1) + scaled(explained))
        excess = scaled(self.of_determinant.explained) - rounded(self.of_determinant.explained)
        # The series of log1p would pass through subnormal numbers too.
        log_q = jnp.log1p(jnp.where(jnp.abs(excess) > 1e-9, jnp.maximum(excess, -1 + 1e-6), 0))
        return jnp.sum(fit - log_q, axis=2).astype(self.means.dtype) / 2


class TermMaxima(NamedTuple):
    """The surrogate's maxima over each of B terms' parameters, with the other terms held."""

    highest: Theta  # on a grid
    gain: Array  # at `highest`
    gain_if_off: Array
    rival: Theta  # the highest local maximum away from the current θ
    has_rival: Array


def _crests(table: Array) -> tuple[Array, Array]:
    """For each shape the highest gain and its strength, by a parabola through three points."""
    middle = jnp.clip(table.argmax(axis=1), 1, len(STRENGTHS) - 2)
    near = middle[:, None] + jnp.arange(-1, 2, dtype=middle.dtype)
    shifts, gains = parabola(*jnp.take_along_axis(table, near, axis=1).T)
    return gains, float(STRENGTHS[0]) + middle.astype(table.dtype) + shifts


def _profile(
    surrogate: Surrogate,
    prior: Prior,
    spectrum: Array,
    in_term: Array,
    lengths: Array,
    current_logs: Array,
) -> tuple[Peak, Array]:
    """A term's best strength and gain at each of its shapes, and its gain with no variance."""
    shapes = jnp.asarray(prior.shapes if len(prior.shapes) else [0.0], lengths.dtype)
    relative = jax.vmap(prior.among, (None, None, 0))(spectrum, in_term, shapes)
    at_shapes = unit_log_variance(jnp.where(in_term, lengths, 0)) + relative - current_logs
    gains, strengths = _crests(surrogate.table(at_shapes, in_term))
    gain_if_off = jnp.sum(surrogate.gains(OFF - current_logs), where=in_term)
    return Peak(shapes, strengths, gains, jnp.asarray(False)), gain_if_off


def scan_absorbed(
    system: System,
    priors: Sequence[Prior],
    structure: Structure,
    theta: Theta,
    term: int,
    reml: bool,
) -> tuple[Peak, Array]:
    """As `climbing.scan`, for a term in the blocks. It holds σ² fixed, and factorises once."""
    lengths = system.gram.lengths(len(structure.owners))
    current_logs = log_variances(priors, structure, lengths, theta)
    n_terms = len(system.cross) - len(lengths)
    factorised = posterior(system.gram, jnp.exp(current_logs))
    rotated = factorised.standard.times(factorised.scales * system.cross)
    dof = degrees_of_freedom(system.n_rows, n_terms, reml)
    sigma = jnp.sqrt((system.squares - jnp.sum(rotated**2)) / dof)
    means = factorised.standard.transposed_times(rotated) / sigma
    surrogate = Surrogate.of(system.gram, factorised, n_terms, means, means, reml)
    in_term = structure.owners == term
    peaks, gain_if_off = _profile(
        surrogate, priors[term], structure.spectrum, in_term, lengths, current_logs
    )
    return peaks._replace(gain=peaks.gain - gain_if_off), -gain_if_off


def term_maxima(
    surrogate: Surrogate,
    priors: Sequence[Prior],
    structure: Structure,
    lengths: Array,
    theta: Theta,
    current_logs: Array,
) -> TermMaxima:
    """Find each term's highest maximum on a grid, and any rival local maximum.

    `current_logs` holds the log variances at θ.
    """
    owned = structure.owned(len(priors))

    def of_term(term: int) -> TermMaxima:
        (shapes, strengths, gains, _), gain_if_off = _profile(
            surrogate, priors[term], structure.spectrum, owned[term], lengths, current_logs
        )
        padded = jnp.pad(gains, 1, constant_values=-jnp.inf)
        is_peak = (gains >= padded[:-2]) & (gains > padded[2:]) & (gains > gain_if_off)
        nearest = jnp.abs(shapes - theta.shapes[term]).argmin()
        is_apart = jnp.abs(jnp.arange(len(shapes), dtype=nearest.dtype) - nearest) > 1
        if len(shapes) == 1:
            is_apart = jnp.abs(strengths - theta.strengths[term]) > 2
        of_rivals = jnp.where(is_peak & is_apart, gains, -jnp.inf)
        best, rival = gains.argmax(), of_rivals.argmax()
        is_off_better = gain_if_off > jnp.maximum(of_rivals[rival], 0)
        return TermMaxima(
            highest=Theta(strengths[best], shapes[best]),
            gain=gains[best],
            gain_if_off=gain_if_off,
            rival=Theta(jnp.where(is_off_better, OFF, strengths[rival]), shapes[rival]),
            has_rival=is_off_better | (of_rivals[rival] > MAY_BE_HIGHER),
        )

    stacked: TermMaxima = jax.tree.map(
        lambda *parts: jnp.stack(parts), *map(of_term, range(len(priors)))
    )
    return stacked
