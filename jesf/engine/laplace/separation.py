"""Directions of X in which a family's likelihood rises for ever, as for a level with no events.

The rows that such a direction moves lose their weight, and the rest of the fit nears that of the
other rows. Once it is there the direction is *pinned*: it gets unit information and no score.
"""

import numpy as np

from jesf.engine.problem import Problem
from jesf.passes.working import WorkingSums

# Information on a direction in which X has unit spread. An event gives about one.
FLAT = (1e-4, 1e-2)  # the least limit, and the most that rounding may raise it to
SUBSTANTIAL = 0.25
INVOLVED = 1e-3  # of a coefficient's own direction, above the rounding of a flat one


class Separation:
    """For one batch of responses."""

    def __init__(self, problem: Problem, responses: np.ndarray, least_step: float) -> None:
        """`least_step` is the squared length of one that the rounds can still resolve."""
        fixed, designs = problem.layout.fixed, problem.sums.designs[responses]
        grams = {design: design.gram[fixed, fixed] for design in set(designs)}
        spread = np.array([grams[design] for design in designs])
        self._roots = np.linalg.cholesky(spread / problem.sums.total_weight[responses, None, None])
        self._limits = 10 * least_step * np.array([design.n_rows for design in designs])
        self._eps = np.finfo(problem.placement.precision).eps

    def pin(self, moving: np.ndarray, sums: WorkingSums) -> np.ndarray:
        """Changes the sums. It gives the projections (R, K, K) on the separated directions."""
        roots = self._roots[moving]
        ones = sums.gram.shape[1] - 1
        of_x = slice(ones - roots.shape[1], ones)
        whiten = np.linalg.inv(roots)
        gram = np.nan_to_num(sums.gram[:, of_x, of_x], posinf=0, neginf=0)
        information, axes = np.linalg.eigh(whiten @ gram @ whiten.swapaxes(1, 2))
        moves = whiten.swapaxes(1, 2) @ axes  # of the coefficients, a column for each axis
        largest = information[:, -1:]
        limit = np.maximum(self._limits[moving, None], 10 * self._eps * largest).clip(*FLAT)
        slopes = np.abs(sums.products[:, :1, of_x] @ moves)[:, 0]
        is_flat = (information < limit) & (slopes < 10 * limit) & (largest > SUBSTANTIAL)
        if not is_flat.any():
            return np.zeros(roots.shape)

        pins = roots @ axes * is_flat[:, None]
        sums.gram[:, of_x, of_x] += pins @ pins.swapaxes(1, 2)
        sums.products[:, :, of_x] -= sums.products[:, :, of_x] @ moves @ pins.swapaxes(1, 2)
        flat = moves * is_flat[:, None]
        return np.asarray(flat @ np.linalg.pinv(flat))
