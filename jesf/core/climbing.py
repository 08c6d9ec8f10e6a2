"""Two searches in θ for any priors: Newton's method on all of it, and a scan of one term."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jesf.core.algebra import matmul, solve_lower
from jesf.core.likelihood import System, estimate, expanded_loglik
from jesf.core.moments import Moments, project_out_terms
from jesf.core.newton import maximise
from jesf.core.posterior import factorise
from jesf.core.priors import (
    OFF,
    Prior,
    Structure,
    Theta,
    log_variances,
    to_variances,
    unit_log_variance,
)
from jesf.core.spectra import gain_over_null

STRENGTH_BOUNDS = (-16.0, 50.0)
FAINT = -5.0  # below this strength the surface is flat, and Newton's method stays where it starts
NEGLIGIBLE_GAIN = 1e-6  # in log-likelihood; a term with a smaller one is reported as zero
TOLERANCE = 1e-7  # in log-likelihood
GUESSES = np.arange(-6.0, 20.0)  # the strengths that `_guess_strengths` tries


class Top(NamedTuple):
    theta: Theta
    loglik: Array
    converged: Array


class Peak(NamedTuple):
    """A local maximum over one prior's parameters."""

    shape: Array
    strength: Array
    gain: Array  # in log-likelihood, over no variance
    settled: Array


def information_shares(signal: Array) -> Array:
    """Each column's share of the information on its prior, from its signal-to-noise ratio.

    Holding the mean log variance under these shares while a shape moves follows the
    likelihood's ridge, along which it is smooth and Newton's steps are straight.
    """
    information = (signal / (1 + signal)) ** 2
    total = information.sum(axis=-1, keepdims=True)
    return jnp.divide(information, total + np.finfo(signal.dtype).tiny)


class Ridge:
    """θ in coordinates along the likelihood's ridge at `start`. A prior that is OFF is held."""

    def __init__(
        self,
        priors: Sequence[Prior],
        structure: Structure,
        lengths: Array,
        start: Theta,
        signal: Array | None = None,
    ) -> None:
        """`signal` (N + Q,) is each column's signal-to-noise ratio, by default taken alone."""
        self._priors, self._structure, self._lengths = priors, structure, lengths
        if signal is None:
            signal = lengths * jnp.exp(log_variances(priors, structure, lengths, start))
        self._owned = structure.owned(len(priors))
        self._shares = information_shares(jnp.where(self._owned, signal, 0))
        self.start = self.params(start)
        of_shapes = [prior.shapes[[0, -1]] if len(prior.shapes) else (0, 0) for prior in priors]
        bounds = np.transpose([STRENGTH_BOUNDS] * len(priors) + of_shapes).astype(signal.dtype)
        lower, upper = jnp.where(jnp.tile(start.strengths > OFF / 2, 2), bounds, self.start)
        self.bounds = lower, upper

    def _rise(self, shapes: Array) -> Array:
        of_priors = zip(self._priors, self._owned, shapes, strict=True)
        relative = [
            prior.among(self._structure.spectrum, *mask_and_shape)
            for prior, *mask_and_shape in of_priors
        ]
        return jnp.sum(self._shares * jnp.stack(relative), axis=1)

    def params(self, theta: Theta) -> Array:
        return jnp.concatenate([theta.strengths + self._rise(theta.shapes), theta.shapes])

    def theta(self, params: Array) -> Theta:
        heights, shapes = jnp.split(params, 2)
        return Theta(heights - self._rise(shapes), shapes)

    def log_variances(self, params: Array) -> Array:
        return log_variances(self._priors, self._structure, self._lengths, self.theta(params))


def climb(
    system: System,
    priors: Sequence[Prior],
    structure: Structure,
    start: Theta,
    reml: bool,
    tolerance: Array | float = TOLERANCE,
) -> Top:
    """Maximise Eq. 20 from `start`, by Newton's method on all parameters together."""
    ridge = Ridge(priors, structure, system.gram.lengths(len(structure.owners)), start)
    in_blocks = jnp.append(structure.absorbed, len(priors) + structure.absorbed[:-1])

    def loglik(params: Array) -> Array:
        return expanded_loglik(system, ridge.log_variances, params, in_blocks, reml)

    top = maximise(loglik, ridge.start, *ridge.bounds, tolerance)
    return Top(ridge.theta(top.params), top.value, top.converged)


def _hold_others(moments: Moments, columns: Array, others: Array | None) -> Moments:
    """The moments of some columns (-1 for none), with the other random columns integrated out."""
    used = columns >= 0
    gram = jnp.where(used, moments.gram[:, columns], 0)
    subset = Moments(
        moments.n_rows,
        jnp.where(used[:, None], gram[columns], 0),
        jnp.where(used, moments.cross[columns], 0),
        moments.squares,
    )
    if others is None:
        return subset
    n_random = len(others)
    factor = factorise(moments.gram[:n_random, :n_random], jnp.sqrt(others))
    of_columns = solve_lower(factor.lower, factor.scales[:, None] * gram[:n_random])
    of_y = solve_lower(factor.lower, factor.scales * moments.cross[:n_random])
    return subset._replace(
        gram=subset.gram - matmul(of_columns.T, of_columns),
        cross=subset.cross - matmul(of_y, of_columns),
        squares=subset.squares - jnp.sum(of_y**2),
    )


def _guess_strengths(moments: Moments, at_shapes: Array) -> Array:
    """The best strength (A,) at each shape, if the columns were orthogonal.

    `at_shapes` (A, L) holds the log variances at strength zero.
    """
    left = project_out_terms(moments, at_shapes.shape[1])
    lengths = jnp.maximum(jnp.diag(left.gram), 0)
    variances = jnp.exp(at_shapes)[:, None] * np.exp(GUESSES)[:, None]
    gains = variances / (1 + variances * lengths)
    log_dets = jnp.log1p(variances * lengths).sum(axis=2)
    explained = jnp.minimum(matmul(gains, left.cross**2) / left.squares, 0.99)
    return jnp.asarray(GUESSES)[gain_over_null(log_dets, explained, moments.n_rows).argmax(axis=1)]


def parabola(below: Array, middle: Array, above: Array) -> tuple[Array, Array]:
    """The argmax in [-1, 1] and the maximum of the parabola through values at -1, 0 and 1."""
    slope, bend = (above - below) / 2, above + below - 2 * middle
    shift = jnp.clip(jnp.where(bend < 0, -slope / bend, jnp.sign(slope)), -1, 1)
    return shift, middle + shift * (slope + shift * bend / 2)


def scan(
    system: System,
    priors: Sequence[Prior],
    structure: Structure,
    theta: Theta,
    columns: Array,
    prior: Prior,
    reml: bool,
) -> tuple[Peak, Array]:
    """A dense term's maximum at each of its shapes, with the others held, and its gain at θ.

    At each shape it guesses the strength, and tries the exact likelihood there and to either
    side. That takes a seventh of the time of the spectra, which no other response would share.
    `columns` are its positions, of which the first is real and any others may be -1.
    """
    n_variances, n_dense = len(structure.owners), len(system.gram.dense)
    number = structure.owners[columns[0]]
    diagonal = log_variances(priors, structure, system.gram.lengths(n_variances), theta)
    others = jnp.where(structure.owners == number, 0, to_variances(diagonal))
    of_dense, of_blocks = system.gram.split(others)

    is_alone = len(priors) == 1 + len(structure.absorbed)
    with_terms = jnp.concatenate([columns, jnp.arange(len(of_dense), n_dense)])
    dense = system.without(system.gram.absorb(jnp.sqrt(of_blocks)))
    moments = _hold_others(dense, with_terms, None if is_alone else of_dense)

    used = columns >= 0
    unit = unit_log_variance(jnp.where(used, jnp.diag(system.gram.dense)[columns], 0))
    spectrum = jnp.where(used, structure.spectrum[columns], 1)
    shapes = jnp.asarray(prior.shapes)
    at_shapes = unit + jax.vmap(prior.relative, (None, 0))(spectrum, shapes)
    guesses = _guess_strengths(moments, at_shapes)

    def loglik_at(log_variances: Array) -> Array:
        return estimate(moments, jnp.sqrt(to_variances(log_variances)), reml=reml).loglik

    trials = at_shapes[:, None] + (guesses[:, None] + jnp.arange(-1.0, 2.0))[..., None]
    points = [jnp.full(len(columns), OFF), diagonal[columns], trials.reshape(-1, len(columns))]
    values = lax.map(loglik_at, jnp.vstack(points))
    gains = jnp.nan_to_num(values[1:] - values[0], nan=-1e300)
    shifts, tops = parabola(*gains[1:].reshape(-1, 3).T)
    return Peak(shapes, guesses + shifts, tops, jnp.asarray(False)), gains[0]
