"""Choosing vectors for ESF (Table 1) from the moments, with the sweep operator.

The tableau is the Gram matrix of [E, X, y]. Once a set of columns is swept it holds minus
their inverse, the regression of every other column on them, and the residuals' moments.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jesf.core.algebra import matmul
from jesf.core.moments import Moments, project_out_terms

# A vector is dependent if its residual has under this share of the longest one's squared length.
DEPENDENT = 1e-9
# With under this share of y'y left, the fit is perfect and further gains are rounding.
EXHAUSTED = 1e-12


class _Path(NamedTuple):
    tableau: Array
    signs: Array  # (L,) of the selected vectors; zero for the others
    penalty: Array  # the LASSO's, at the last event
    best: Array  # (L,) the selection with the lowest score so far
    score: Array
    steps_left: Array


def sweep(tableau: Array, pivot: Array | int, direction: Array | float = 1.0) -> Array:
    """Bring a column into the regression, or with direction -1 take it out."""
    row = tableau[pivot]
    on_pivot = jnp.arange(len(row)) == pivot
    ratios = row / row[pivot]
    edge = jnp.where(on_pivot, -1 / row[pivot], direction * ratios)
    inner = tableau - row[:, None] * ratios
    return jnp.where(on_pivot, edge[:, None], jnp.where(on_pivot[:, None], edge, inner))


class Criterion(NamedTuple):
    name: str  # "adj_r2", "aic" or "bic"
    dispersion: Array | None = None  # if it is known

    def score(self, moments: Moments, squares: Array, n_columns: Array) -> Array:
        """A value that falls as the criterion improves, for a residual sum of squares."""
        count = moments.n_rows
        n_columns = n_columns.astype(count.dtype)
        # Adjusted R² rises with a column whose t² exceeds one.
        per_column = jnp.log(count) if self.name == "bic" else {"adj_r2": 1, "aic": 2}[self.name]
        cost = n_columns * per_column
        if self.dispersion is not None:
            misfit = squares / self.dispersion
        else:
            misfit = count * jnp.log(jnp.maximum(squares, EXHAUSTED * moments.squares))
            cost = -count * jnp.log(count - n_columns) if self.name == "adj_r2" else cost
        return jnp.where(count > n_columns, misfit + cost, jnp.inf)


def independent(moments: Moments, n_vectors: int) -> Array:
    """Which vectors (L,) are no combination of X and the vectors before them."""
    floor = DEPENDENT * jnp.diag(moments.gram)[:n_vectors].max()

    def eliminate(gram: Array, pivot: Array) -> tuple[Array, Array]:
        row = gram[pivot]
        usable = row[pivot] > floor
        return gram - row[:, None] * jnp.where(usable, row / row[pivot], 0), usable

    reduced = project_out_terms(moments, n_vectors).gram
    return lax.scan(eliminate, reduced, jnp.arange(n_vectors))[1]


def _start(moments: Moments, n_vectors: int, criterion: Criterion, max_steps: int) -> _Path:
    cross = moments.cross[:, None]
    tableau = jnp.block([[moments.gram, cross], [cross.T, moments.squares[None, None]]])
    tableau = lax.fori_loop(n_vectors, len(cross), lambda term, t: sweep(t, term), tableau)
    no_signs = jnp.zeros(n_vectors, tableau.dtype)
    n_terms = jnp.asarray(len(cross) - n_vectors, tableau.dtype)
    initial = criterion.score(moments, tableau[-1, -1], n_terms)
    infinite = jnp.full_like(initial, jnp.inf)
    return _Path(tableau, no_signs, infinite, no_signs != 0, initial, jnp.asarray(max_steps))


def _move(
    path: _Path, vector: Array, sign: Array, moments: Moments, criterion: Criterion
) -> tuple[_Path, Array]:
    """Add a vector, or with sign zero remove it. Also returns whether the score improved."""
    tableau = sweep(path.tableau, vector, 2 * jnp.abs(sign) - 1)
    signs = path.signs.at[vector].set(sign)
    n_columns = len(moments.gram) - len(signs) + jnp.abs(signs).sum()
    reached = criterion.score(moments, tableau[-1, -1], n_columns)
    better = reached < path.score
    best, lowest = jnp.where(better, signs != 0, path.best), jnp.where(better, reached, path.score)
    return _Path(tableau, signs, path.penalty, best, lowest, path.steps_left - 1), better


def _highest_vifs(tableau: Array, lengths: Array, chosen: Array, terms: Array) -> Array:
    """For each candidate, the largest variance inflation factor once it is added."""
    n_vectors = len(lengths)
    left = jnp.diag(tableau)[:n_vectors]
    of_vectors = lengths[:, None] * (tableau[:n_vectors, :n_vectors] ** 2 / left - left[:, None])
    on_terms = matmul(terms, tableau[n_vectors:-1])
    already = -jnp.sum(on_terms[:, n_vectors:-1] * terms, axis=1, keepdims=True)
    of_terms = already + on_terms[:, :n_vectors] ** 2 / left
    others = jnp.concatenate([jnp.where(chosen[:, None], of_vectors, 0), of_terms])
    return jnp.maximum(lengths / left, others.max(axis=0))


def stepwise(
    moments: Moments,
    n_vectors: int,
    criterion: Criterion,
    vif_limit: tuple[Array, Array] | None = None,
) -> Array:
    """Forward selection (L,): add the best vector while the criterion improves.

    `vif_limit` is (terms, cap). Each row t of terms (K, K) gives one covariate's variance
    inflation factor as t' Cov(β) t / σ². A vector that would lift any factor, a covariate's
    or a vector's, above the cap is passed over.
    """
    lengths = jnp.diag(moments.gram)[:n_vectors]

    def add_best(path: _Path) -> _Path:
        left = jnp.diag(path.tableau)[:n_vectors]
        chosen = path.signs != 0
        allowed = ~chosen & (left > DEPENDENT * lengths.max())
        if vif_limit is not None:
            terms, cap = vif_limit
            allowed &= _highest_vifs(path.tableau, lengths, chosen, terms) <= cap
        vector = jnp.where(allowed, path.tableau[-1, :n_vectors] ** 2 / left, -1).argmax()
        moved, better = _move(path, vector, jnp.ones_like(path.score), moments, criterion)
        taken = better & allowed[vector]
        return moved._replace(
            best=jnp.where(taken, moved.best, path.best),
            steps_left=jnp.where(taken, moved.steps_left, 0),
        )

    start = _start(moments, n_vectors, criterion, n_vectors)
    return lax.while_loop(lambda path: path.steps_left > 0, add_best, start).best


def lasso(moments: Moments, n_vectors: int, criterion: Criterion) -> Array:
    """The set of vectors (L,) on the exact LASSO path whose OLS refit has the best criterion.

    Vectors are penalised at unit length; X is not penalised.
    """
    lengths = jnp.diag(moments.gram)[:n_vectors]
    norms = jnp.sqrt(lengths)

    def next_event(path: _Path) -> _Path:
        # Coefficients of the chosen, and correlations of the rest, are linear in the penalty.
        at_zero = path.tableau[-1, :n_vectors]
        chosen = path.signs != 0
        slope = matmul(path.tableau[:n_vectors, :n_vectors], norms * path.signs)
        side = jnp.sign(at_zero)
        can_enter = jnp.diag(path.tableau)[:n_vectors] > DEPENDENT * lengths.max()
        enters = jnp.where(can_enter, at_zero / (side * norms - slope), 0)
        leaves = jnp.where(side == -path.signs, -at_zero / slope, 0)
        events = jnp.where(chosen, leaves, enters)
        events = jnp.where(events < path.penalty * (1 + 1e-9), events, 0)
        vector = events.argmax()
        sign = jnp.where(chosen[vector], 0, side[vector])
        moved, _ = _move(path, vector, sign, moments, criterion)
        taken = events[vector] > 0
        return moved._replace(
            penalty=events[vector],
            best=jnp.where(taken, moved.best, path.best),
            steps_left=jnp.where(taken, moved.steps_left, 0),
        )

    start = _start(moments, n_vectors, criterion, 8 * n_vectors)
    return lax.while_loop(lambda path: path.steps_left > 0, next_event, start).best
