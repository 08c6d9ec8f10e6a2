"""Eqs. 22 and 24: what the data say of the coefficients, given the prior variances.

There are P dense columns, N random ones and then X. One grouping factor may stand apart: the
Gram matrix of its Q levels is diagonal, so it is *absorbed* at a cost linear in Q.
`variances` (N + 1,) are relative to σ², and the last is that of the absorbed levels.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jesf.core.algebra import cholesky, invert_lower, matmul, solve_lower


class Gram(NamedTuple):
    """The cross-products of the columns Z and of the absorbed levels' indicators G."""

    dense: Array  # (P, P) Z'Z
    links: Array  # (Q, P) G'Z
    counts: Array  # (Q,) the diagonal of G'G

    @staticmethod
    def of(dense: Array) -> "Gram":
        """With no absorbed levels."""
        return Gram(dense, dense[:0], dense[:0, 0])

    def lengths(self, n_random: int) -> Array:
        """(N + 1,) the squared length of each random column, and of the largest level."""
        return jnp.append(jnp.diag(self.dense)[:n_random], self.counts.max(initial=0))

    def times(self, vector: Array) -> Array:
        """The whole matrix times a vector (P + Q,)."""
        dense, levels = jnp.split(vector, [len(self.dense)])
        of_levels = matmul(self.links, dense) + self.counts * levels
        return jnp.append(matmul(self.dense, dense) + matmul(levels, self.links), of_levels)

    def shrinkage(self, variance: Array) -> Array:
        """(Q,) each level's variance, were all other coefficients known."""
        return variance / (1 + variance * self.counts)

    def absorbed(self, variance: Array) -> Array:
        """Z'Z with the levels integrated out."""
        return self.dense - matmul(self.links.T * self.shrinkage(variance), self.links)


class Factor(NamedTuple):
    """The matrix of Eq. 22, whose unknowns are u = b / scales."""

    lower: Array  # (P, P) its Cholesky factor
    scales: Array  # (P,)
    ridge: Array  # (P,) one where a coefficient is random, zero where it is fixed

    def solve(self, cross: Array) -> Array:
        """The coefficients (P,) that these cross-products give."""
        rotated = solve_lower(self.lower, self.scales * cross)
        return self.scales * solve_lower(self.lower, rotated, transpose=True)

    def log_det(self, reml: bool) -> Array:
        """Over the coefficients that Eq. 20 integrates out."""
        log_pivots = jnp.log(jnp.diag(self.lower))
        return 2 * jnp.sum(log_pivots if reml else self.ridge * log_pivots)


def factorise(gram: Array, scales: Array) -> Factor:
    """From the prior standard deviations (N,). An infinite one makes a coefficient fixed."""
    scales = jnp.pad(scales, (0, len(gram) - len(scales)), constant_values=jnp.inf)
    ridge = jnp.isfinite(scales).astype(gram.dtype)
    scales = jnp.where(jnp.isinf(scales), 1, scales)
    return Factor(cholesky(scales[:, None] * gram * scales + jnp.diag(ridge)), scales, ridge)


class Root(NamedTuple):
    """A root of a covariance, relative to σ²: [dense, offsets']' [dense, offsets'] + diag(own).

    `own` adds to the levels alone.
    """

    dense: Array  # (P, P)
    offsets: Array  # (Q, P)
    own: Array  # (Q,)

    def diagonal(self) -> tuple[Array, Array]:
        """The variances of the dense coefficients (P,) and of the levels (Q,)."""
        return (self.dense**2).sum(axis=-2), (self.offsets**2).sum(axis=-1) + self.own

    def times(self, vector: Array) -> Array:
        """For a vector (P + Q,), one whose squared length is its quadratic form."""
        dense, levels = jnp.split(vector, [self.dense.shape[1]])
        rotated = matmul(self.dense, dense) + matmul(levels, self.offsets)
        return jnp.concatenate([rotated, jnp.sqrt(self.own) * levels])

    def transposed_times(self, vector: Array) -> Array:
        rotated, levels = jnp.split(vector, [len(self.dense)])
        of_levels = matmul(self.offsets, rotated) + jnp.sqrt(self.own) * levels
        return jnp.concatenate([matmul(rotated, self.dense), of_levels])

    def of_rows(self, columns: Array, levels: Array | None) -> Array:
        """The variance (n,) of the mean at rows with these columns and absorbed levels."""
        rotated = matmul(columns, self.dense.T)
        if levels is None:
            return jnp.sum(rotated**2, axis=1)
        return jnp.sum((rotated + self.offsets[levels]) ** 2, axis=1) + self.own[levels]


class Posterior(NamedTuple):
    factor: Factor
    level_scale: Array  # ()
    standard: Root  # of the covariance of u

    @property
    def scales(self) -> Array:
        """(P + Q,)"""
        return jnp.append(self.factor.scales, jnp.full_like(self.standard.own, self.level_scale))

    def root(self) -> Root:
        """Eq. 24, for the coefficients themselves."""
        dense, offsets, own = self.standard
        scale = self.level_scale
        return Root(dense * self.factor.scales, scale * offsets, scale**2 * own)

    def integrated(self, root: Root, reml: bool) -> Root:
        """The part of a root that belongs to the determinant of Eq. 20. ML holds β fixed."""
        ridge = self.factor.ridge
        return root if reml else Root(ridge[:, None] * root.dense, ridge * root.offsets, root.own)

    def random_edf(self) -> Array:
        """(P + 1,) each random column's part of `edf`, and last that of the absorbed levels."""
        dense, levels = self.standard.diagonal()
        return jnp.append(self.factor.ridge * (1 - dense), jnp.sum(1 - levels))

    def edf(self) -> Array:
        """The trace of the hat matrix."""
        dense, levels = self.standard.diagonal()
        return jnp.sum(1 - self.factor.ridge * dense) + jnp.sum(1 - levels)


def posterior(gram: Gram, variances: Array) -> Posterior:
    variance, scales = variances[-1], jnp.sqrt(variances)
    factor = factorise(gram.absorbed(variance), scales[:-1])
    inverse = invert_lower(factor.lower)
    own = 1 / (1 + variance * gram.counts)
    offsets = -(scales[-1] * own)[:, None] * matmul(gram.links * factor.scales, inverse.T)
    return Posterior(factor, scales[-1], Root(inverse, offsets, own))
