"""The cross-products of the model's columns, at one set of rows and weights."""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from jesf.passes.features import Features


def to_triangle(gram: np.ndarray) -> np.ndarray:
    """The lower triangles of matrices (..., P, P), row by row."""
    return np.asarray(gram[..., np.tri(gram.shape[-1], dtype=bool)])


@lru_cache(maxsize=2)
def _places_in_triangle(size: int) -> np.ndarray:
    places = np.zeros((size, size), np.intp)
    places[np.tri(size, dtype=bool)] = np.arange(size * (size + 1) // 2)
    return np.asarray(np.maximum(places, places.T))


class CoarseGram(NamedTuple):
    """A Gram matrix with the vectors level within C cells. It takes a fifteenth of the memory."""

    vectors: np.ndarray  # (L, C) not centred; one array for all responses
    weights: np.ndarray  # (C,)
    rest: np.ndarray  # (P - L, P) the other columns' rows

    def whole(self, centre: np.ndarray) -> np.ndarray:
        rooted = (self.vectors - centre[:, None]) * np.sqrt(self.weights)
        of_vectors = np.hstack([rooted @ rooted.T, self.rest[:, : len(centre)].T])
        return np.vstack([of_vectors, self.rest])


@dataclass(frozen=True, eq=False)
class Design:
    """Responses with the same weights share one. A family has one for each, so it is kept small."""

    n_rows: int
    centre: np.ndarray  # (L,) the means that were taken off the vectors
    triangle: np.ndarray | CoarseGram  # of the Gram matrix; it may be in float32
    links: np.ndarray  # (Q, P) with the absorbed levels
    counts: np.ndarray  # (Q,) their total weights
    stand_in: "Design | None" = None  # one with nearly its spectra

    @staticmethod
    def of(
        features: Features, n_rows: int, centre: np.ndarray, gram: np.ndarray, links: np.ndarray
    ) -> "Design":
        """From sums over the evaluated columns."""
        triangle, counts = to_triangle(features.gram_to_model(gram, centre)), links[:, -1].copy()
        return Design(n_rows, centre, triangle, features.to_model(links, centre), counts)

    @property
    def gram(self) -> np.ndarray:
        """(P, P)"""
        if isinstance(self.triangle, CoarseGram):
            return self.triangle.whole(self.centre)
        return np.asarray(self.triangle.take(_places_in_triangle(self.links.shape[1])), np.float64)

    def times(self, vector: np.ndarray) -> np.ndarray:
        """The whole Gram matrix times a vector (P + Q,)."""
        dense, levels = np.split(vector, [self.links.shape[1]])
        of_levels = self.links @ dense + self.counts * levels
        return np.concatenate([self.gram @ dense + levels @ self.links, of_levels])


def by_design(designs: np.ndarray) -> dict[Design, np.ndarray]:
    """The positions of each one in an array of designs."""
    positions: dict[Design, list[int]] = {}
    for position, design in enumerate(designs):
        positions.setdefault(design, []).append(position)
    return {design: np.array(own) for design, own in positions.items()}


def stand_ins(designs: np.ndarray) -> np.ndarray:
    """For each design, the one whose spectra serve for it."""
    return np.array([design.stand_in or design for design in designs])
