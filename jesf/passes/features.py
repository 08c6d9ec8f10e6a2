"""How a basis turns a block of sites into columns on a device."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.linalg import block_diag

from jesf.core.algebra import matmul
from jesf.inputs.tables import Matrix

Evaluate = Callable[[Any, Array, Array], Array]  # hashable, as it keys the compiled programs


@dataclass(frozen=True)
class _Multiplied:
    vectors: Evaluate

    def __call__(self, constants: Any, sites: Array, terms: Array) -> Array:
        inner, multipliers = constants
        vectors, factors = self.vectors(inner, sites, terms), matmul(terms, multipliers.T)
        products = [vectors * factors[:, k, None] for k in range(len(multipliers))]
        return jnp.concatenate([vectors, *products], axis=1)


@dataclass(frozen=True)
class Features:
    """E = evaluate(constants, locate(sites), terms) @ rotation.

    With varying coefficients E is followed by a block of x ∘ E for each covariate x.
    """

    locate: Callable[[Matrix], Matrix]  # in float64, before any cast
    evaluate: Evaluate
    constants: Any
    rotation: np.ndarray | None  # left for after the sums; None if there is none
    width: int  # of what `evaluate` returns
    multipliers: np.ndarray | None = None  # (B - 1, K) each x, in the standard terms

    def vary(self, multipliers: np.ndarray, precision: str) -> "Features":
        if not len(multipliers):
            return self
        n_blocks = 1 + len(multipliers)
        return replace(
            self,
            evaluate=_Multiplied(self.evaluate),
            constants=(self.constants, multipliers.astype(precision)),
            rotation=None if self.rotation is None else block_diag(*[self.rotation] * n_blocks),
            width=n_blocks * self.width,
            multipliers=multipliers,
        )

    def rotate(self, sums: np.ndarray) -> np.ndarray:
        """Along the last axis, from the evaluated columns to [E, X, 1]."""
        if self.rotation is None:
            return sums
        vectors = sums[..., : self.width] @ self.rotation
        return np.concatenate([vectors, sums[..., self.width :]], axis=-1)

    def unrotate(self, weights: np.ndarray) -> np.ndarray:
        """Along the last axis, from weights of [E, X, 1] to those of the evaluated columns."""
        if self.rotation is None:
            return weights
        vectors, rest = np.split(weights, [self.rotation.shape[1]], axis=-1)
        return np.concatenate([vectors @ self.rotation.T, rest], axis=-1)

    def _carriers(self, n_terms: int) -> np.ndarray:
        """What multiplies the vectors in each block, as weights (B, K + 1) of [X, 1]."""
        more = np.zeros((0, n_terms)) if self.multipliers is None else self.multipliers
        return np.vstack([np.eye(n_terms + 1)[-1], np.pad(more, ((0, 0), (0, 1)))])

    def centre(self, sums: np.ndarray, means: np.ndarray, n_terms: int) -> np.ndarray:
        """From sums (..., P + 1) of [E, X, 1] to (..., P) with E less its `means` (..., P)."""
        carriers, split = self._carriers(n_terms), means.shape[-1] - n_terms
        carried = sums[..., split:] @ carriers.T
        shift = carried[..., None] * means[..., None, : split // len(carriers)]
        centred = sums[..., :-1].copy()
        centred[..., :split] -= shift.reshape(*carried.shape[:-1], split)
        return centred

    def uncentre(self, weights: np.ndarray, means: np.ndarray, n_terms: int) -> np.ndarray:
        """The transpose of `centre`: from weights (..., P) to those (..., P + 1) of [E, X, 1]."""
        carriers, split = self._carriers(n_terms), means.shape[-1] - n_terms
        blocks = weights[..., :split].reshape(*weights.shape[:-1], len(carriers), -1)
        carried = np.sum(blocks * means[..., None, : blocks.shape[-1]], axis=-1)
        extended = np.concatenate([weights, np.zeros_like(weights[..., :1])], axis=-1)
        extended[..., split:] -= carried @ carriers
        return extended

    def to_columns(self, means: np.ndarray, n_terms: int) -> np.ndarray:
        """The matrix (P, columns) that takes a row of evaluated columns to centred [E, X]."""
        return self.unrotate(self.uncentre(np.eye(len(means)), means, n_terms))
