"""The steps of the Gaussian lag and error models.

A lag's system is solved in the columns [E, X + E shift], and its effects are given in [E, X].
An error model is the case with a shift of zero.
"""

from collections.abc import Callable
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array

from jesf.core import autoregression
from jesf.core.algebra import matmul
from jesf.core.autoregression import AreaOptions, Areas
from jesf.core.climbing import NEGLIGIBLE_GAIN
from jesf.core.likelihood import System
from jesf.core.priors import AUTOREGRESSIVE, OFF, Structure
from jesf.engine.records import Choice, Solved, Systems
from jesf.engine.steps import Algebra, Chosen, Result, solve_system
from jesf.passes.designs import Design, by_design, to_triangle
from jesf.passes.products import Roots
from jesf.runtime.mapping import Cost
from jesf.spec import ModelSpec
from jesf.terms.layout import Layout

ORTHOGONAL = 1e-9  # of the vectors' squared length


def is_autoregressive(spec: ModelSpec, layout: Layout) -> bool:
    """True for a plain Gaussian lag or error model, with no other term.

    An error model with groups or a family is left to the general search.
    """
    return spec.family.is_linear and layout.priors == (AUTOREGRESSIVE,)


def _is_orthogonal(layout: Layout, design: Design) -> bool:
    gram = design.gram[: layout.n_random, : layout.n_random]
    return bool(np.abs(gram - np.diag(np.diag(gram))).max() < ORTHOGONAL * gram.max())


def _areas(algebra: Algebra) -> Areas:
    return Areas._make((algebra.structure.spectrum, algebra.random.add(algebra.layout.lagged, 0)))


def on_areas(
    algebra: Algebra, step: Callable[..., Result], systems: Systems, *extra_arrays: np.ndarray
) -> Result:
    """Run a step of `core.autoregression` for each system, with its pilot and `extra_arrays`."""
    layout = algebra.layout
    is_orthogonal = all(_is_orthogonal(layout, design) for design in by_design(systems.designs))
    cost = algebra.cost(24, recurs=True)
    if is_orthogonal:
        n_points = len(AUTOREGRESSIVE.shapes) * len(autoregression.STRENGTHS)
        cost = Cost(32 * layout.n_dense * (n_points + 12 * (layout.n_terms + 1) ** 2), (1, 16))
    pilot = systems.pilot / systems.scale[:, None]
    given = (pilot, *extra_arrays) if extra_arrays else pilot
    model = AreaOptions(algebra.reml, is_orthogonal)
    return algebra.on_systems(step, systems, _areas(algebra), given, cost, model=model)


class AutoregressiveSearch:
    def __init__(self, algebra: Algebra) -> None:
        self._algebra = algebra

    def choose(self, systems: Systems, previous: Choice | None) -> Choice:
        peak = on_areas(self._algebra, autoregression.search, systems)
        is_spatial = np.asarray(peak.gain) > NEGLIGIBLE_GAIN
        return Choice.none(self._algebra.layout, len(is_spatial))._replace(
            strengths=np.where(is_spatial, peak.strength, OFF)[:, None],
            shapes=np.where(is_spatial, peak.shape, 0)[:, None],
            height=np.where(is_spatial, peak.gain, 0),
            converged=np.asarray(peak.settled),
        )


def _with_lag(sums: np.ndarray, shift: np.ndarray) -> np.ndarray:
    """Map sums (..., P) over [E, X] to sums over [E, X + E shift]."""
    of_vectors, of_x = np.split(sums, [len(shift)], axis=-1)
    return np.concatenate([of_vectors, of_x + of_vectors @ shift], axis=-1)


def _without_lag(effects: np.ndarray, shift: np.ndarray) -> np.ndarray:
    """Map effects (..., P) of [E, X + E shift] to effects of [E, X]."""
    of_vectors, of_x = np.split(effects, [len(shift)], axis=-1)
    return np.concatenate([of_vectors + of_x @ shift.T, of_x], axis=-1)


def _lagged_design(design: Design, shift: np.ndarray) -> Design:
    gram = _with_lag(_with_lag(design.gram, shift).T, shift)
    return replace(design, triangle=to_triangle(gram), stand_in=None)


def shifted_roots(
    algebra: Algebra, designs: np.ndarray, variances: np.ndarray, mean_slopes: np.ndarray
) -> Roots:
    """Posterior covariance roots (Eq. 24) if γ's prior mean is `mean_slopes` (R, L, K) times β."""
    roots = algebra.roots(np.array(list(map(_lagged_design, designs, mean_slopes))), variances)
    return roots._replace(dense=np.array(list(map(_without_lag, roots.dense, mean_slopes))))


def _solve_shifted(
    system: System, constants: tuple[Structure, Areas], given: tuple[Chosen, Array], *, reml: bool
) -> Solved:
    structure, areas = constants
    chosen, pilot = given
    shift = autoregression.lag_shift(areas, pilot, chosen.theta.shapes[0])
    lagged = autoregression.lagged(system, shift)
    solved = solve_system(lagged, structure, chosen, priors=(AUTOREGRESSIVE,), reml=reml)
    of_vectors, coef = jnp.split(solved.effects, [len(shift)])
    of_vectors += matmul(shift, jnp.append(coef, -1))
    effects = jnp.concatenate([of_vectors, coef])
    return Solved._make((solved.variances, effects, *solved[2:]))


class AutoregressiveAlgebra(Algebra):
    def _solutions(self, systems: Systems, chosen: Chosen, cost: Cost) -> Solved:
        constants = self.structure, _areas(self)
        given = chosen, systems.pilot / systems.scale[:, None]
        step: Callable[..., Solved] = _solve_shifted
        cost = cost._replace(bytes=2 * cost.bytes)
        return self.on_systems(step, systems, constants, given, cost, reml=self.reml)
