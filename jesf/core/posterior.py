"""The posterior of the coefficients, given the prior variances (Eqs. 22 and 24).

There are P dense columns, N random ones and then X. Q further random columns may form J blocks of
M, which share no row: the levels of a factor, or the fields of slides. Their Gram matrix is
block-diagonal, so they are *absorbed* at a cost linear in J. The prior `variances` (N + Q,) are
relative to σ².
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jesf.core import algebra, blocks
from jesf.core.algebra import cholesky, invert_lower, matmul, solve_lower


class Absorbed(NamedTuple):
    """The blocks' part of the Cholesky factor of Eq. 22, in which they stand first."""

    scales: Array  # (Q,) their prior standard deviations
    lower: Array  # (J, M, M)
    inverse: Array  # (J, M, M) of `lower`
    links: Array  # (Q, P) G'Z, rotated
    dense: Array  # (P, P) Z'Z with the blocks integrated out

    def rotated(self, totals: Array) -> Array:
        """Forward-substitute the blocks' cross-products (Q,) with y, after scaling them."""
        return blocks.times(self.inverse, self.scales * totals)

    def solve(self, rotated: Array, dense_effects: Array) -> Array:
        """The blocks' effects (Q,) over their scales, given the dense ones (P,)."""
        return blocks.transposed_times(self.inverse, rotated - matmul(self.links, dense_effects))

    def log_det(self) -> Array:
        return 2 * jnp.log(blocks.diagonal(self.lower)).sum()


class Gram(NamedTuple):
    """The cross-products of the dense columns Z and of the absorbed ones G."""

    dense: Array  # (P, P) Z'Z
    links: Array  # (Q, P) G'Z
    blocks: Array  # (J, M, M) G'G

    @staticmethod
    def of(dense: Array) -> "Gram":
        """A Gram matrix of dense columns alone, with no blocks."""
        return Gram(dense, dense[:0], dense[:0, :1, None])

    def lengths(self, n_variances: int) -> Array:
        """The squared length (N + Q,) of each random column."""
        n_random = n_variances - len(self.links)
        return jnp.append(jnp.diag(self.dense)[:n_random], blocks.diagonal(self.blocks))

    def split(self, values: Array) -> list[Array]:
        """Split values (N + Q, ...) or (P + Q, ...) into the dense columns' and the blocks'."""
        return jnp.split(values, [len(values) - len(self.links)])

    def times(self, values: Array) -> Array:
        """The whole matrix times (P + Q,) or (P + Q, d)."""
        dense, absorbed = self.split(values)
        of_dense = matmul(self.dense, dense) + matmul(absorbed.T, self.links).T
        of_absorbed = matmul(self.links, dense) + blocks.times(self.blocks, absorbed)
        return jnp.concatenate([of_dense, of_absorbed])

    def absorb(self, scales: Array) -> Absorbed:
        """Eliminate the blocks, at their prior standard deviations (Q,)."""
        by_block = blocks.in_blocks(self.blocks, scales)
        identity = jnp.eye(self.blocks.shape[1], dtype=scales.dtype)
        lower, inverse = blocks.factors_and_inverses(
            by_block * self.blocks * by_block.mT + identity
        )
        links = blocks.times(inverse, scales[:, None] * self.links)
        return Absorbed(scales, lower, inverse, links, self.dense - algebra.gram(links))


class Cholesky(NamedTuple):
    """The factorised matrix of Eq. 22, whose unknowns are u = b / scales."""

    lower: Array  # (P, P) its Cholesky factor
    scales: Array  # (P,)
    ridge: Array  # (P,) one where a coefficient is random, zero where it is fixed

    def solve(self, cross: Array) -> Array:
        """The coefficients (P,) that these cross-products give."""
        rotated = solve_lower(self.lower, self.scales * cross)
        return self.scales * solve_lower(self.lower, rotated, transpose=True)

    def log_det(self, reml: bool) -> Array:
        """The log-determinant over the coefficients that Eq. 20 integrates out."""
        log_pivots = jnp.log(jnp.diag(self.lower))
        return 2 * jnp.sum(log_pivots if reml else self.ridge * log_pivots)


def factorise(gram: Array, scales: Array) -> Cholesky:
    """Factorise Eq. 22's matrix at the prior standard deviations (N,).

    An infinite one makes a coefficient fixed.
    """
    scales = jnp.pad(scales, (0, len(gram) - len(scales)), constant_values=jnp.inf)
    ridge = jnp.isfinite(scales).astype(gram.dtype)
    scales = jnp.where(jnp.isinf(scales), 1, scales)
    return Cholesky(cholesky(scales[:, None] * gram * scales + jnp.diag(ridge)), scales, ridge)


def eliminate(gram: Gram, scales: Array) -> tuple[Absorbed, Cholesky]:
    """The whole factor of Eq. 22, at the prior standard deviations (N + Q,)."""
    of_dense, of_blocks = gram.split(scales)
    absorbed = gram.absorb(of_blocks)
    return absorbed, factorise(absorbed.dense, of_dense)


def solve_eliminated(absorbed: Absorbed, factor: Cholesky, cross: Array) -> Array:
    """The effects (P + Q,) that these cross-products give."""
    of_dense, of_blocks = jnp.split(cross, [len(factor.scales)])
    rotated = absorbed.rotated(of_blocks)
    dense = factor.solve(of_dense - matmul(rotated, absorbed.links))
    return jnp.append(dense, absorbed.scales * absorbed.solve(rotated, dense))


class Root(NamedTuple):
    """A root R of the covariance R'R of all P + Q effects, relative to σ².

    R = [ dense    offsets'    ]
        [   0    within_blocks ]
    """

    dense: Array  # (P, P)
    offsets: Array  # (Q, P)
    within_blocks: Array  # (J, M, M)

    def diagonal(self) -> tuple[Array, Array]:
        """The variances of the dense coefficients (P,) and of the absorbed ones (Q,)."""
        through_dense = (self.offsets**2).sum(axis=-1)
        within = (self.within_blocks**2).sum(axis=-2).reshape(through_dense.shape)
        return (self.dense**2).sum(axis=-2), through_dense + within

    def times(self, vector: Array) -> Array:
        """R v for a vector v (P + Q,). Its squared length is v's quadratic form in R'R."""
        dense, absorbed = jnp.split(vector, [self.dense.shape[1]])
        rotated = matmul(self.dense, dense) + matmul(absorbed, self.offsets)
        return jnp.concatenate([rotated, blocks.times(self.within_blocks, absorbed)])

    def transposed_times(self, vector: Array) -> Array:
        rotated, absorbed = jnp.split(vector, [len(self.dense)])
        of_blocks = matmul(self.offsets, rotated) + blocks.transposed_times(
            self.within_blocks, absorbed
        )
        return jnp.concatenate([matmul(rotated, self.dense), of_blocks])

    def of_rows(self, columns: Array, levels: Array | None) -> Array:
        """The variance (n,) of the mean at rows with these columns and levels of a factor."""
        rotated = matmul(columns, self.dense.T)
        if levels is None:
            return jnp.sum(rotated**2, axis=1)
        return (
            jnp.sum((rotated + self.offsets[levels]) ** 2, axis=1)
            + self.within_blocks[levels, 0, 0] ** 2
        )


class FactorisedPosterior(NamedTuple):
    absorbed: Absorbed
    factor: Cholesky
    standard: Root  # of the covariance of u

    @property
    def scales(self) -> Array:
        """The scales (P + Q,) that turn u into the effects."""
        return jnp.append(self.factor.scales, self.absorbed.scales)

    def log_det(self, reml: bool) -> Array:
        """The log-determinant of Eq. 20."""
        return self.factor.log_det(reml) + self.absorbed.log_det()

    def root(self) -> Root:
        """A root of the covariance (Eq. 24) of the effects themselves, rather than of u."""
        dense, offsets, within = self.standard
        scales = self.absorbed.scales
        by_column = blocks.in_blocks(within, scales).mT
        return Root(dense * self.factor.scales, scales[:, None] * offsets, within * by_column)

    def integrated(self, root: Root, reml: bool) -> Root:
        """The part of a root that belongs to the determinant of Eq. 20. ML holds β fixed."""
        ridge = self.factor.ridge
        return (
            root
            if reml
            else Root(ridge[:, None] * root.dense, ridge * root.offsets, root.within_blocks)
        )

    def random_edf(self, n_random: int) -> Array:
        """Each random column's part (N + Q,) of `edf`."""
        dense, absorbed = self.standard.diagonal()
        return jnp.append((self.factor.ridge * (1 - dense))[:n_random], 1 - absorbed)

    def edf(self) -> Array:
        """The trace of the hat matrix."""
        dense, absorbed = self.standard.diagonal()
        return jnp.sum(1 - self.factor.ridge * dense) + jnp.sum(1 - absorbed)


def posterior(gram: Gram, variances: Array) -> FactorisedPosterior:
    absorbed, factor = eliminate(gram, jnp.sqrt(variances))
    inverse = invert_lower(factor.lower)
    through_dense = matmul(absorbed.links * factor.scales, inverse.T)
    offsets = -blocks.transposed_times(absorbed.inverse, through_dense)
    return FactorisedPosterior(absorbed, factor, Root(inverse, offsets, absorbed.inverse))
