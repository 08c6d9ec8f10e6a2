"""Directions of X in which a family's likelihood has no maximum, as for a level with no events.

The rounds follow such a direction until the rows that it moves have lost their weight. It is then
*pinned*: it gets unit information, and the rest of the fit goes on as that of the other rows.
"""

from typing import NamedTuple

import numpy as np

# Information on a direction in which X has unit spread. An event gives about one.
FLAT = (1e-4, 1e-2)  # the least limit, and the most that many rows may raise it to
FLAT_FOR_A_ROW = 1e-8
SUBSTANTIAL = 0.25
INVOLVED = 1e-3  # of a coefficient's own direction, above the rounding of a flat one


class Separated(NamedTuple):
    """The directions in which X separates one response's rows.

    The arrays are (K, K), and zeros where X does not separate the rows or separates them all.
    """

    pin: np.ndarray
    projection: np.ndarray  # on the separated directions
    exists: bool


def separated(information: np.ndarray, spread: np.ndarray, n_rows: int) -> Separated:
    """Find the separated directions, from X'WX and X's mean cross-products at the prior weights."""
    root = np.linalg.cholesky(spread)
    whiten = np.linalg.inv(root)
    values, axes = np.linalg.eigh(whiten @ information @ whiten.T)
    lacks_information = values < np.clip(FLAT_FOR_A_ROW * n_rows, *FLAT)
    is_flat = lacks_information & (values[-1] > SUBSTANTIAL)
    pins = root @ axes * is_flat
    moves = whiten.T @ axes * is_flat
    return Separated(pins @ pins.T, moves @ np.linalg.pinv(moves), bool(lacks_information.any()))
