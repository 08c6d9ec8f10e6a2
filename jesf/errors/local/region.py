"""The search region of the two local parameters, and a lattice over it."""

from itertools import product
from typing import NamedTuple

import numpy as np

SPACING = np.array([1.0, 0.8])  # in log τ and log ρ
CORNERS = np.array(list(product((0, 1), repeat=2)))


class Region(NamedTuple):
    """The bounds, starts and lattice of (log τ, log ρ). They depend on the rows, not on y."""

    bounds: np.ndarray  # (2, 2) the lower, then the upper
    guess: np.ndarray  # a node
    least_start: np.ndarray  # a plain fit takes up some local dependence, so never start from none
    second_start: np.ndarray  # at a range beyond the neighbours
    short_range: float  # a log range so short that mostly close pairs of rows inform on it

    def nodes_around(self, params: np.ndarray) -> np.ndarray:
        """The four corners of a point's cell. The bounds cut the outermost cells short."""
        cell = np.floor((params - self.guess) / SPACING + 1e-9)
        return np.asarray(np.clip(self.guess + (cell + CORNERS) * SPACING, *self.bounds))

    def nearest_node(self, params: np.ndarray) -> np.ndarray:
        nodes = self.nodes_around(params)
        return np.asarray(nodes[np.abs(nodes - params).sum(axis=1).argmin()])

    def is_node(self, params: np.ndarray) -> bool:
        return np.array_equal(params, self.nearest_node(params))
