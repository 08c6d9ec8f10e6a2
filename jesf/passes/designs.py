"""The cross-products of the model's columns, at one set of rows and weights."""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from jesf.core.posterior import Gram
from jesf.passes.features import Features

ORTHOGONAL = 1e-7  # a correlation of two columns below this is taken as rounding


def to_triangle(gram: np.ndarray) -> np.ndarray:
    """The lower triangles of matrices (..., P, P), row by row."""
    return np.asarray(gram[..., np.tri(gram.shape[-1], dtype=bool)])


@lru_cache(maxsize=4)
def _places_in_triangle(size: int) -> np.ndarray:
    places = np.zeros((size, size), np.intp)
    places[np.tri(size, dtype=bool)] = np.arange(size * (size + 1) // 2)
    return np.asarray(np.maximum(places, places.T))


class CoarseGram(NamedTuple):
    """A Gram matrix with the vectors constant within C cells, in a fifteenth of the memory."""

    vectors: np.ndarray  # (L, C) not centred; one array for all responses
    weights: np.ndarray  # (C,)
    rest: np.ndarray  # (P - L, P) the other columns' rows

    def whole(self, centre: np.ndarray) -> np.ndarray:
        rooted = (self.vectors - centre[:, None]) * np.sqrt(self.weights)
        of_vectors = np.hstack([rooted @ rooted.T, self.rest[:, : len(centre)].T])
        return np.vstack([of_vectors, self.rest])


class CoarseBlocks(NamedTuple):
    """The blocks' Gram matrices, with their columns constant within C cells."""

    columns: np.ndarray  # (J, M, C) one array for all responses
    weights: np.ndarray  # (J, C)

    def whole(self) -> np.ndarray:
        rooted = self.columns * np.sqrt(self.weights, dtype=np.float64)[:, None]
        return np.asarray(rooted @ rooted.mT)


def from_triangle(triangles: np.ndarray, size: int) -> np.ndarray:
    return np.asarray(triangles.take(_places_in_triangle(size), axis=-1), np.float64)


def pack_blocks(stack: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """The diagonal (Q,) of blocks (J, M, M), and their triangles, or None if all are diagonal."""
    diagonals = np.diagonal(stack, axis1=1, axis2=2)
    counts = diagonals.astype(np.float64).ravel()
    size = stack.shape[1]
    if size == 1:
        return counts, None
    limits = ORTHOGONAL * np.sqrt(np.abs(diagonals[:, :, None] * diagonals[:, None]))
    is_diagonal = np.all((np.abs(stack) <= limits) | np.eye(size, dtype=bool))
    return counts, None if is_diagonal else to_triangle(stack)


@dataclass(frozen=True, eq=False)
class Design:
    """The cross-products of the model's columns, shared by responses with the same weights.

    With a family each response has its own, so it is stored compactly.
    """

    n_rows: int
    centre: np.ndarray  # (L,) the means that were taken off the dense vectors
    triangle: np.ndarray | CoarseGram  # of the dense Gram matrix; it may be in float32
    links: np.ndarray  # (Q, P) with the absorbed columns
    counts: np.ndarray  # (Q,) their squared lengths: for a level, its total weight
    blocks: np.ndarray | CoarseBlocks | None = None  # (J, triangle); None if they are diagonal
    stand_in: "Design | None" = None  # a design with nearly the same spectra

    @staticmethod
    def of(features: Features, n_rows: int, centre: np.ndarray, sums: Gram) -> "Design":
        """Build a design from sums over the evaluated columns."""
        dense, links, stack = map(np.asarray, sums)
        triangle = to_triangle(features.gram_to_model(dense, centre))
        links = features.to_model(links, centre)
        return Design(n_rows, centre, triangle, links, *pack_blocks(stack))

    @property
    def gram(self) -> np.ndarray:
        """(P, P) the Gram matrix of the dense columns."""
        if isinstance(self.triangle, CoarseGram):
            return self.triangle.whole(self.centre)
        return from_triangle(self.triangle, self.links.shape[1])

    @property
    def stack(self) -> np.ndarray:
        """The blocks (J, M, M). Diagonal ones are Q blocks of one, which need no factorisation."""
        if self.blocks is None:
            return self.counts[:, None, None]
        if isinstance(self.blocks, CoarseBlocks):
            return self.blocks.whole()
        return from_triangle(self.blocks, len(self.counts) // len(self.blocks))


def by_design(designs: np.ndarray) -> dict[Design, np.ndarray]:
    """Map each distinct design in an array to its positions."""
    positions: dict[Design, list[int]] = {}
    for position, design in enumerate(designs):
        positions.setdefault(design, []).append(position)
    return {design: np.array(places) for design, places in positions.items()}


def gram_times(designs: np.ndarray, effects: np.ndarray) -> np.ndarray:
    """(R, P + Q) each response's whole Gram matrix times its effects."""
    products = np.empty_like(effects)
    for design, responses in by_design(designs).items():
        dense, absorbed = np.split(effects[responses], [design.links.shape[1]], axis=1)
        stack = design.stack
        within = stack @ absorbed.T.reshape(*stack.shape[:2], len(responses))
        of_blocks = dense @ design.links.T + within.reshape(-1, len(responses)).T
        products[responses] = np.hstack([dense @ design.gram + absorbed @ design.links, of_blocks])
    return products


def stand_ins(designs: np.ndarray) -> np.ndarray:
    """For each design, the one whose spectra are used for it: its stand-in, or else itself."""
    return np.array([design.stand_in or design for design in designs])
