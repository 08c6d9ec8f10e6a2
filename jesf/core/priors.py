"""The priors of a term's coefficients: the diagonal V(θ)², relative to σ².

A prior has a *strength*, which is a log variance that all its columns share, and may have a
*shape*, which spreads the variance over the columns by their *spectrum*.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

OFF = -300.0  # a strength that stands for no variance
ALPHA_BOUNDS = (0.05, 10.0)
# Evenly spaced in log(1 + α): the likelihood is as smooth in that as in anything.
ALPHA_NODES = np.linspace(np.log1p(ALPHA_BOUNDS[0]), np.log1p(ALPHA_BOUNDS[1]), 24)
ALPHAS = np.expm1(ALPHA_NODES)
RHOS = np.array([-0.99, -0.4, 0, 0.2, 0.4, 0.55, 0.7, 0.8, 0.9, 0.96, 0.99, 0.999])


@dataclass(frozen=True)
class Prior:
    """One variance for all columns, as for the levels of a group. The base of all priors."""

    @property
    def n_parameters(self) -> int:
        return 1 + (len(self.shapes) > 1)

    @property
    def shapes(self) -> np.ndarray:
        """Ascending shapes, bound to bound, that resolve every local maximum. May be empty."""
        return np.zeros(0)

    def relative(self, spectrum: Array, shape: Array) -> Array:
        """Each column's log variance less the strength. The spectrum's largest value is one."""
        return jnp.zeros_like(spectrum)

    def among(self, spectrum: Array, in_term: Array, shape: Array) -> Array:
        """As `relative`, over all N + Q columns. Values outside `in_term` mean nothing."""
        return self.relative(jnp.where(in_term, spectrum, 1), shape)


@dataclass(frozen=True)
class Bounded(Prior):
    """One variance, penalised by the squared excess of its log over the log of `largest`."""

    largest: float


@dataclass(frozen=True)
class Roughness(Prior):
    """One variance for the bends of a spline.

    Its likelihood may have several local maxima, so it declares one shape to get scanned.
    """

    @property
    def shapes(self) -> np.ndarray:
        return np.zeros(1)


@dataclass(frozen=True)
class EigenvaluePower(Prior):
    """Eq. 4: variances in proportion to λ^α. The shape is log α."""

    @property
    def shapes(self) -> np.ndarray:
        return np.log(ALPHAS[[0, 3, 6, 9, 12, 16, 19, 23]])

    def relative(self, spectrum: Array, shape: Array) -> Array:
        return jnp.exp(shape) * jnp.log(spectrum)


@dataclass(frozen=True)
class PowerInBlocks(EigenvaluePower):
    """Eq. 4 in each of J blocks of M columns, so that all have one σγ whatever their spectra."""

    n_blocks: int
    size: int

    def among(self, spectrum: Array, in_term: Array, shape: Array) -> Array:
        n_dense = len(spectrum) - self.n_blocks * self.size
        powers = super().among(spectrum, in_term, shape)

        def log_totals(values: Array) -> Array:
            by_block = jnp.where(in_term, values, 0)[n_dense:].reshape(self.n_blocks, self.size)
            return jnp.log(by_block.sum(axis=1) + np.finfo(by_block.dtype).tiny ** 0.5)

        of_blocks = log_totals(spectrum) - log_totals(jnp.exp(powers))
        return powers + jnp.pad(jnp.repeat(of_blocks, self.size), (n_dense, 0))


@dataclass(frozen=True)
class Autoregressive(Prior):
    """Standard deviations in proportion to 1 / (1 - ρλ). The shape is -log(1 - ρ)."""

    @property
    def shapes(self) -> np.ndarray:
        return np.asarray(-np.log1p(-RHOS))

    def relative(self, spectrum: Array, shape: Array) -> Array:
        return -2 * jnp.log1p(jnp.expm1(shape) * (1 - spectrum))


@dataclass(frozen=True)
class Flat(Prior):
    """ESF's fixed coefficients: an infinite variance where a column is selected, else none."""

    @property
    def n_parameters(self) -> int:
        return 0


EXCHANGEABLE, ROUGHNESS, POWER, FLAT = Prior(), Roughness(), EigenvaluePower(), Flat()
AUTOREGRESSIVE = Autoregressive()


class Theta(NamedTuple):
    """The parameters of B priors."""

    strengths: Array  # (B,) zero gives a term's longest column the variance of the noise
    shapes: Array  # (B,)


class Structure(NamedTuple):
    """What the priors know of the N + Q random columns."""

    owners: Array  # (N + Q,) the prior that each has; -1 for none
    spectrum: Array  # (N + Q,)
    absorbed: Array  # the priors of the blocks' columns. The last is a factor's, and has no shape

    @staticmethod
    def of_one(spectrum: Array) -> "Structure":
        """The structure of columns that all have one prior, with no blocks."""
        owners = jnp.zeros(len(spectrum), jnp.int32)
        return Structure(owners, spectrum, owners[:0])

    def owned(self, n_priors: int) -> Array:
        """A mask (B, N + Q) of the columns that have each prior."""
        return jnp.equal(self.owners, jnp.arange(n_priors, dtype=self.owners.dtype)[:, None])


def unit_log_variance(lengths: Array) -> Array:
    """The log variance that gives the longest column unit variance, from squared lengths."""
    return -jnp.log(jnp.maximum(lengths.max(), np.finfo(lengths.dtype).tiny ** 0.25))


def log_variances(
    priors: Sequence[Prior], structure: Structure, lengths: Array, theta: Theta
) -> Array:
    """log V(θ)², (N + Q,), for columns with those squared lengths."""
    values = jnp.full_like(lengths, OFF)
    for number, prior in enumerate(priors):
        in_term = structure.owners == number
        unit = unit_log_variance(jnp.where(in_term, lengths, 0))
        relative = prior.among(structure.spectrum, in_term, theta.shapes[number])
        values = jnp.where(in_term, unit + theta.strengths[number] + relative, values)
    return values


def to_variances(log_variances: Array) -> Array:
    return jnp.where(log_variances > OFF / 2, jnp.exp(log_variances), 0)


def prior_scales(eigenvalues: Array, alpha: Array, sigma_gamma: Array) -> Array:
    """Compute the prior standard deviations of the vectors' coefficients, σγ Λ(α)^½ (Eq. 4).

    Args:
        eigenvalues: (L,), positive.
        alpha: The scale of dependence, a scalar.
        sigma_gamma: σγ relative to σ, a scalar.

    Returns:
        The diagonal (L,) of V(θ), relative to σ.

    Examples:
        >>> import jax.numpy as jnp
        >>> scales = jesf.core.prior_scales(jnp.array([4.0, 1.0]), 1.0, 1.0)
        >>> [round(scale, 2) for scale in scales.tolist()]
        [2.0, 1.0]
    """
    log_shares = jax.nn.log_softmax(POWER.relative(eigenvalues / eigenvalues.max(), jnp.log(alpha)))
    return sigma_gamma * jnp.sqrt(eigenvalues.sum()) * jnp.exp(log_shares / 2)
