"""The step in θ for ESF: which vectors are in the model (Table 1).

With a family it selects on the weighted linear model of the current fit.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jesf.core.likelihood import System, estimate
from jesf.core.moments import Moments
from jesf.core.selection import Criterion, independent, lasso, stepwise
from jesf.engine.problem import Problem
from jesf.engine.records import Choice, Systems, take
from jesf.engine.status import Status
from jesf.engine.steps import Algebra, PaddedDesign
from jesf.messages import listed
from jesf.passes.designs import Design, by_design

N_TABLEAUX = 4  # that a path holds at once, with its refits


def _independent(design: PaddedDesign, _: None, __: object, *, n_vectors: int) -> Array:
    n_rows, gram = design
    return independent(Moments(n_rows, gram.dense, gram.dense[0], n_rows), n_vectors)


class _Selecting(NamedTuple):
    held: Array  # (N,) the present selection
    vif_limit: tuple[Array, Array] | None
    dispersion: Array | None  # of a family


def _select(
    system: System,
    _: None,
    given: _Selecting,
    *,
    n_vectors: int,
    select: str,
    name: str,
) -> Array:
    moments = Moments(system.n_rows, system.gram.dense, system.cross, system.squares)
    held, vif_limit, dispersion = given
    criterion = Criterion(name, dispersion)
    if select == "lasso":
        proposed = lasso(moments, n_vectors, criterion)
    else:
        proposed = stepwise(moments, n_vectors, criterion, vif_limit)
    if dispersion is None:
        return proposed

    def score(selected: Array) -> Array:
        refit = estimate(moments, jnp.where(selected, jnp.inf, 0), reml=False)
        return criterion.score(moments, refit.residual_squares, len(refit.coef) + selected.sum())

    # A greedy search can end below the set that it replaces, and two sets would then take turns.
    proposed_score, held_score = lax.map(score, jnp.stack([proposed, held]))
    return jnp.where(held_score <= proposed_score, held, proposed)


class Selection:
    def __init__(self, problem: Problem, algebra: Algebra) -> None:
        self._problem = problem
        self._algebra = algebra
        self._spec = problem.spec
        self._n_padded = problem.layout.n_random + algebra.random.extra
        self.is_by_criterion = self._spec.select in ("stepwise", "lasso")
        self.fixed = np.zeros((len(problem.screen.status), problem.layout.n_random), bool)
        if self._spec.max_vif is not None:
            for design in self._designs_of_x():
                self._check_max_vif(design, self._spec.max_vif)
        if not self.is_by_criterion:
            self._fix_vectors(np.flatnonzero(problem.screen.status == Status.CONVERGED))

    def _fix_vectors(self, usable: np.ndarray) -> None:
        """Fill `fixed` for "all" and "correlation", which do not change from round to round."""
        problem = self._problem
        algebra = self._algebra
        groups = by_design(problem.sums.designs[usable])
        if not groups:
            return
        designs = np.array(list(groups))
        cost = algebra.cost(3, recurs=True)
        placeholder = (np.zeros(len(designs)),)
        is_independent = algebra.on_designs(
            _independent, designs, None, placeholder, cost, n_vectors=self._n_padded
        )
        for (design, positions), vectors in zip(
            groups.items(), algebra.random.strip(is_independent, 1), strict=True
        ):
            responses = usable[positions]
            self.fixed[responses] = vectors
            if self._spec.select == "correlation":
                lengths = np.diag(design.gram)[: len(vectors)]
                squares = lengths * problem.screen.total_squares[responses, None]
                cross = problem.screen.centred_cross[responses]
                self.fixed[responses] &= cross**2 > self._spec.min_correlation**2 * squares

    def screened(self, status: np.ndarray) -> np.ndarray:
        """Copy `status`, with TOO_FEW_ROWS where X and the vectors use every degree of freedom."""
        n_rows = np.array([design.n_rows for design in self._problem.sums.designs])
        n_rows -= self._problem.aliasing.extra_rows
        crowded = n_rows <= self._problem.ranks + self.fixed.sum(axis=1)
        status = status.copy()
        status[crowded & (status == Status.CONVERGED)] = Status.TOO_FEW_ROWS
        return status

    def _inflation_weights(self, design: Design) -> np.ndarray:
        """(K, K) the map from standard-form coefficients to X's, times their centred lengths."""
        layout = self._problem.layout
        gram = design.gram[layout.fixed, layout.fixed]
        standard = layout.setting.standard
        columns = np.linalg.inv(standard.to_terms)
        if standard.ones.any():
            sums = gram @ standard.ones
            columns -= np.outer(standard.ones, sums @ columns / (sums @ standard.ones))
        lengths = np.sqrt(np.maximum(np.sum(columns * (gram @ columns), axis=0), 0))
        return np.asarray(lengths[:, None] * standard.to_terms)

    def _designs_of_x(self) -> list[Design]:
        """The designs on which to check `max_vif`: one for each set of weights."""
        problem = self._problem
        if not problem.source.sample.rows.has_weights_by_response:
            return [problem.sums.complete]
        return list(by_design(problem.sums.designs[problem.screen.status == Status.CONVERGED]))

    def _check_max_vif(self, design: Design, cap: float) -> None:
        layout = self._problem.layout
        weights = self._inflation_weights(design)
        gram = design.gram[layout.fixed, layout.fixed]
        factors = np.sum(weights * np.linalg.solve(gram, weights.T).T, axis=1)
        if factors.max() > cap:
            names = listed(layout.setting.names[k] for k in np.flatnonzero(factors > cap).tolist())
            raise ValueError(
                f"max_vif={cap:g}, but X alone has variance inflation up to {factors.max():.3g} "
                f"({names}). Raise max_vif, or remove a covariate."
            )

    def select(
        self, systems: Systems, held: np.ndarray, dispersion: np.ndarray | None = None
    ) -> np.ndarray:
        """Select vectors (R, N) by stepwise search or the lasso; `held` is the present set.

        `dispersion` is a family's, with which the criterion takes σ² as known.
        """
        spec = self._spec
        algebra = self._algebra
        vif_limit = None
        if spec.max_vif is not None:
            weights = {design: self._inflation_weights(design) for design in set(systems.designs)}
            caps = np.full(len(systems.designs), float(spec.max_vif))
            vif_limit = np.array([weights[design] for design in systems.designs]), caps
        # A CPU takes one response at a time, and its cost only says how hard to compile: there
        # the many sweeps count. An accelerator takes as many as its memory holds.
        n_matrices = self._n_padded / 4 if algebra.placement.algebra.is_cpu else N_TABLEAUX
        cost = algebra.cost(n_matrices, recurs=dispersion is not None)
        options = {"n_vectors": self._n_padded, "select": spec.select, "name": spec.criterion}
        given = _Selecting._make((algebra.random.add(held, 1), vif_limit, dispersion))
        selected = algebra.on_systems(_select, systems, None, given, cost, **options)
        return algebra.random.strip(selected, 1)

    def choose(self, systems: Systems, previous: Choice | None) -> Choice:
        choice = previous
        if choice is None:
            choice = Choice.none(self._problem.layout, len(systems.responses))
            choice.selected[:] = self.fixed[systems.responses]
        if self.is_by_criterion and systems.needs_global_search.any():
            needs_global_search = systems.needs_global_search
            choice.selected[needs_global_search] = self.select(
                take(systems, needs_global_search), choice.selected[needs_global_search]
            )
        return choice
