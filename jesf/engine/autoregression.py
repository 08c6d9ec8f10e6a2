"""The steps of the Gaussian lag and error models.

A lag's system is solved in the columns [E, X + E shift], and its effects are given in [E, X].
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from jesf.core import autoregression
from jesf.core.autoregression import Areas, Model
from jesf.core.climbing import NEGLIGIBLE_GAIN
from jesf.core.priors import AUTOREGRESSIVE, OFF
from jesf.engine.records import Choice, Solved, Systems, take
from jesf.engine.steps import Algebra
from jesf.passes.designs import Design, by_design, to_triangle
from jesf.passes.products import Roots
from jesf.runtime.mapping import Cost
from jesf.spec import ModelSpec
from jesf.terms.layout import Layout

ORTHOGONAL = 1e-9  # of the vectors' squared length
DESIGNS_AT_ONCE = 256


def is_autoregressive(spec: ModelSpec, layout: Layout) -> bool:
    """And no more. The general search takes an error model with groups or a family."""
    return spec.family.is_linear and layout.priors == (AUTOREGRESSIVE,)


def _is_orthogonal(layout: Layout, design: Design) -> bool:
    gram = design.gram[: layout.n_random, : layout.n_random]
    return bool(np.abs(gram - np.diag(np.diag(gram))).max() < ORTHOGONAL * gram.max())


def on_areas(
    algebra: Algebra, step: Callable[..., object], systems: Systems, *more: np.ndarray
) -> list[np.ndarray]:
    """The leaves of a step of `core.autoregression`, which gets the pilot and any more."""
    layout = algebra.layout
    lagged = np.zeros((layout.n_random, layout.n_terms)) if layout.lagged is None else layout.lagged
    areas = Areas._make((algebra.structure.spectrum[:-1], algebra.random.add(lagged, 0)))
    is_orthogonal = all(_is_orthogonal(layout, design) for design in by_design(systems.designs))
    cost = algebra.cost(24, recurs=True)
    if is_orthogonal:
        n_points = len(AUTOREGRESSIVE.shapes) * len(autoregression.FINE_STRENGTHS)
        cost = Cost(32 * n_points * layout.n_dense * (layout.n_terms + 1), recurs=True)
    pilot = systems.pilot / systems.scale[:, None]
    given, model = (pilot, *more) if more else pilot, Model(algebra.reml, is_orthogonal)
    return algebra.on_systems(step, systems, areas, given, cost, model=model)


class AutoregressiveSearch:
    def __init__(self, algebra: Algebra) -> None:
        self._algebra = algebra

    def choose(self, systems: Systems, previous: Choice | None) -> Choice:
        shape, strength, gain, settled = on_areas(self._algebra, autoregression.search, systems)
        is_spatial = gain > NEGLIGIBLE_GAIN
        return Choice.none(self._algebra.layout, len(gain))._replace(
            strengths=np.where(is_spatial, strength, OFF)[:, None],
            shapes=np.where(is_spatial, shape, 0)[:, None],
            height=np.where(is_spatial, gain, 0),
            converged=settled,
        )


def shifts(layout: Layout, rho: np.ndarray) -> np.ndarray:
    """(R, L, K)"""
    assert layout.lagged is not None
    return np.asarray(layout.lag_factors(rho)[..., None] * layout.lagged)


def _with_lag(sums: np.ndarray, shift: np.ndarray) -> np.ndarray:
    """From sums (..., P) with [E, X]."""
    of_vectors, of_x = np.split(sums, [len(shift)], axis=-1)
    return np.concatenate([of_vectors, of_x + of_vectors @ shift], axis=-1)


def _without_lag(effects: np.ndarray, shift: np.ndarray) -> np.ndarray:
    """To effects (..., P) of [E, X]."""
    of_vectors, of_x = np.split(effects, [len(shift)], axis=-1)
    return np.concatenate([of_vectors + of_x @ shift.T, of_x], axis=-1)


def _lagged_design(design: Design, shift: np.ndarray) -> Design:
    gram = _with_lag(_with_lag(design.gram, shift).T, shift)
    return replace(design, triangle=to_triangle(gram), stand_in=None)


def lagged_roots(
    algebra: Algebra, designs: np.ndarray, variances: np.ndarray, rho: np.ndarray
) -> Roots:
    own = shifts(algebra.layout, rho)
    roots = algebra.roots(np.array(list(map(_lagged_design, designs, own))), variances)
    return roots._replace(dense=np.array(list(map(_without_lag, roots.dense, own))))


class LagAlgebra(Algebra):
    def _solve_some(self, systems: Systems, choice: Choice) -> Solved:
        own = shifts(self.layout, -np.expm1(-choice.shapes[:, 0]))
        # The pilot's lag is still to be taken off y.
        of_pilot = np.einsum("rlk,rk->rl", own, systems.pilot / systems.scale[:, None])
        of_pilot = np.pad(of_pilot, ((0, 0), (0, self.layout.n_terms)))
        cross = systems.cross - list(map(Design.times, systems.designs, of_pilot))
        lagged = systems._replace(
            designs=np.array(list(map(_lagged_design, systems.designs, own))),
            cross=np.array(list(map(_with_lag, cross, own))),
            squares=systems.squares - np.sum(of_pilot * (cross + systems.cross), axis=1),
        )
        solved = Algebra.solve(self.quiet, lagged, choice)
        return solved._replace(effects=of_pilot + list(map(_without_lag, solved.effects, own)))

    def solve(self, systems: Systems, choice: Choice) -> Solved:
        count = len(systems.squares)
        chunks = np.array_split(np.arange(count), -(-count // DESIGNS_AT_ONCE))
        parts = [self._solve_some(take(systems, own), take(choice, own)) for own in chunks]
        return Solved._make(map(np.concatenate, zip(*parts, strict=True)))
