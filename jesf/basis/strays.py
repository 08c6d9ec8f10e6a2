"""Sites far from the rest, which stretch the spanning tree and with it the kernel's range."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from jesf.basis.tree import longest_edge
from jesf.inputs.roles.sites import Sites, to_space
from jesf.inputs.tables.values import on_host, row_blocks
from jesf.messages import counted, listed, warn

WIDE = 0.15  # of the sites' extent: a shorter edge is an ordinary one
JUMP = 3.0  # an edge this many times as long as the next longest is a gap
MAX_CUTS = 40
LEAST_KNOTS = 6
LEAST_SHARE = 0.1  # of the knots; a smaller part is one of many clusters, and not the main one


class Strays(NamedTuple):
    knots: np.ndarray  # (m,) True for those beyond a gap
    kernel_range: float  # of the other knots


def find_strays(knots: np.ndarray) -> Strays | None:
    """Find the knots that a wide gap parts from the rest, if there are any.

    Cut the spanning tree's longest edge and keep the larger part, until the edges are ordinary.
    """
    main = np.arange(len(knots))
    strays = None
    previous = 0.0
    for _ in range(MAX_CUTS):
        if len(main) < max(LEAST_KNOTS, LEAST_SHARE * len(knots)):
            break
        length, beyond = longest_edge(knots[main])
        if previous > JUMP * length:
            strays = Strays(~np.isin(np.arange(len(knots)), main), length)
        if length < WIDE * np.ptp(knots[main], axis=0).max():
            break
        main = main[~beyond]
        previous = length
    return strays


def stray_rows(
    sites: Sites, keep: np.ndarray, lonlat: bool, knots: np.ndarray, strays: Strays
) -> np.ndarray:
    """The positions of the kept rows whose nearest knot lies beyond the gap."""
    tree = KDTree(knots)
    far = np.zeros(len(keep), bool)
    for block in row_blocks(len(keep), 8):
        points = to_space(sites.values[block], lonlat)[keep[block]]
        far[block][keep[block]] = strays.knots[tree.query(points)[1]]
    return np.flatnonzero(far)


def warn_of_strays(
    rows: np.ndarray,
    sites: Sites,
    sampled: bool,
    ranges: tuple[float, float],
    counts: tuple[int, int],
) -> None:
    """Warn of outlying sites. `ranges` and `counts` (of vectors) are with and without the gap."""
    example = ", ".join(f"{value:.7g}" for value in on_host(sites.values[rows[:1]]).ravel())
    which = "some sites" if sampled else f"{counted(len(rows), 'site')} (rows {listed(rows)})"
    warn(
        f"A wide gap parts {which}, such as ({example}), from the rest. It stretches the kernel's "
        f"range to {ranges[0]:.4g} and leaves {counts[0]} of {counts[1]} vectors. Correct or drop "
        f"those rows, or pass basis=moran_basis(coords, kernel_range={ranges[1]:.4g})."
    )
