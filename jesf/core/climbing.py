"""Two steps in θ for any priors: Newton's method on all of it, and a scan of one term's hills."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jesf.core.algebra import matmul, solve_lower
from jesf.core.likelihood import Known, System, expanded_loglik, solve, tilted
from jesf.core.moments import Moments, project_out_terms
from jesf.core.newton import maximise
from jesf.core.posterior import Posterior, factorise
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
GUESSES = np.arange(-6.0, 20.0)  # of strengths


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
    """How much each column tells of its prior, from its variance relative to the noise.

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
        system: System,
        priors: Sequence[Prior],
        structure: Structure,
        start: Theta,
        reml: bool,
    ) -> None:
        self._system, self._priors, self._structure, self._reml = system, priors, structure, reml
        self._lengths = system.gram.lengths(len(structure.owners) - 1)
        signal = self._lengths * jnp.exp(log_variances(priors, structure, self._lengths, start))
        owned = structure.owned(len(priors))
        self._shares = information_shares(jnp.where(owned, signal, 0))
        self._spectra = jnp.where(owned, structure.spectrum, 1)
        self.start = jnp.concatenate([start.strengths + self._rise(start.shapes), start.shapes])
        of_shapes = [prior.shapes[[0, -1]] if len(prior.shapes) else (0, 0) for prior in priors]
        bounds = np.transpose([STRENGTH_BOUNDS] * len(priors) + of_shapes).astype(signal.dtype)
        lower, upper = jnp.where(jnp.tile(start.strengths > OFF / 2, 2), bounds, self.start)
        self.bounds = lower, upper

    def _rise(self, shapes: Array) -> Array:
        relative = [p.relative(self._spectra[k], shapes[k]) for k, p in enumerate(self._priors)]
        return jnp.sum(self._shares * jnp.stack(relative), axis=1)

    def theta(self, params: Array) -> Theta:
        heights, shapes = jnp.split(params, 2)
        return Theta(heights - self._rise(shapes), shapes)

    def loglik(self, params: Array, there: Posterior | None = None) -> Array:
        diagonal = log_variances(self._priors, self._structure, self._lengths, self.theta(params))
        return expanded_loglik(self._system, diagonal, self._reml, there)


def climb(
    system: System,
    priors: Sequence[Prior],
    structure: Structure,
    start: Theta,
    reml: bool,
    tolerance: Array | float = TOLERANCE,
) -> Top:
    """Newton's method on all parameters together."""
    ridge = Ridge(system, priors, structure, start, reml)
    top = maximise(ridge.loglik, ridge.start, *ridge.bounds, tolerance)
    return Top(ridge.theta(top.params), top.value, top.converged)


def _hold_others(moments: Moments, columns: Array, others: Array | None) -> Moments:
    """The moments of some columns (-1 for none) with the random others integrated out."""
    used = columns >= 0
    gram = jnp.where(used, moments.gram[:, columns], 0)
    own = Moments(
        moments.n_rows,
        jnp.where(used[:, None], gram[columns], 0),
        jnp.where(used, moments.cross[:, columns], 0),
        moments.squares,
    )
    if others is None:
        return own
    n_random = len(others)
    factor = factorise(moments.gram[:n_random, :n_random], jnp.sqrt(others))
    of_columns = solve_lower(factor.lower, factor.scales[:, None] * gram[:n_random])
    of_y = solve_lower(factor.lower, (factor.scales * moments.cross[:, :n_random]).T).T
    return own._replace(
        gram=own.gram - matmul(of_columns.T, of_columns),
        cross=own.cross - matmul(of_y, of_columns),
        squares=own.squares - jnp.sum(of_y**2, axis=-1),
    )


def _guess_strengths(system: System, at_shapes: Array) -> Array:
    """For log variances (A, L) at strength zero, the best were the columns orthogonal."""
    n_columns, known = at_shapes.shape[1], system.known
    tilt = jnp.zeros_like(system.cross) if known is None else known.tilt
    both = Moments(
        system.n_rows, system.gram.dense, jnp.stack([system.cross, tilt]), system.squares
    )
    left = project_out_terms(both, n_columns)
    (cross, tilt), lengths = left.cross, jnp.maximum(jnp.diag(left.gram), 0)
    variances = jnp.exp(at_shapes)[:, None] * np.exp(GUESSES)[:, None]
    gains, log_dets = (
        variances / (1 + variances * lengths),
        jnp.log1p(variances * lengths).sum(axis=2),
    )
    if known is None:
        explained = jnp.minimum(matmul(gains, cross**2) / left.squares[0], 0.99)
        table = gain_over_null(log_dets, explained, system.n_rows)
    else:
        table = matmul(gains, cross * (cross / known.dispersion - tilt)) - log_dets
    return jnp.asarray(GUESSES)[table.argmax(axis=1)]


def _parabola(below: Array, middle: Array, above: Array) -> tuple[Array, Array]:
    """Where the one through values at -1, 0 and 1 is highest among them, and its value there."""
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
    """A term's highest point on a coarse grid with the others held, and its gain where it is.

    At each shape it guesses the strength, and tries the exact likelihood there and to either
    side. That takes a seventh of the time of the spectra, which no other response would share.
    `columns` are its positions, of which the first is real and any others may be -1.
    """
    n_random, n_dense = len(structure.owners) - 1, len(system.gram.dense)
    number = structure.owners[columns[0]]
    diagonal = log_variances(priors, structure, system.gram.lengths(n_random), theta)
    others = jnp.where(structure.owners == number, 0, to_variances(diagonal))

    # The tilt is linear in the coefficients, as y'Z is, so the same elimination serves both.
    tilt = jnp.zeros_like(system.cross) if system.known is None else system.known.tilt
    both = system._replace(cross=jnp.stack([system.cross, tilt])).absorbed(others[-1])
    is_alone = len(priors) == 1 + bool(len(system.gram.counts))
    with_terms = jnp.concatenate([columns, jnp.arange(n_random, n_dense)])
    both = _hold_others(both, with_terms, None if is_alone else others[:-1])
    moments = both._replace(cross=both.cross[0], squares=both.squares[0])
    known = system.known and Known(system.known.dispersion, both.cross[1])

    alone, used = System.of(moments)._replace(known=known), columns >= 0
    unit = unit_log_variance(jnp.where(used, jnp.diag(system.gram.dense)[columns], 0))
    spectrum, shapes = jnp.where(used, structure.spectrum[columns], 1), jnp.asarray(prior.shapes)
    at_shapes = unit + jax.vmap(prior.relative, (None, 0))(spectrum, shapes)
    guesses = _guess_strengths(alone, at_shapes)

    def loglik_at(log_variances: Array) -> Array:
        scales = jnp.pad(jnp.sqrt(to_variances(log_variances)), (0, 1))
        return tilted(alone, *solve(alone, scales, reml))

    trials = at_shapes[:, None] + (guesses[:, None] + jnp.arange(-1.0, 2.0))[..., None]
    points = [jnp.full(len(columns), OFF), diagonal[columns], trials.reshape(-1, len(columns))]
    values = lax.map(loglik_at, jnp.vstack(points))
    gains = jnp.nan_to_num(values[1:] - values[0], nan=-1e300)
    shifts, tops = _parabola(*gains[1:].reshape(-1, 3).T)
    best = tops.argmax()
    peak = Peak(shapes[best], guesses[best] + shifts[best], tops[best], jnp.asarray(False))
    return peak, gains[0]
