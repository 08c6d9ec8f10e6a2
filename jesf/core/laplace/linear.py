"""The weighted linear model that stands for a family at one response's current effects."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jesf.core.algebra import invert_lower, matmul, tree_where
from jesf.core.laplace.records import LaplaceOptions, Response, Shared
from jesf.core.laplace.sums import WorkingMoments
from jesf.core.posterior import (
    FactorisedPosterior,
    Gram,
    Root,
    eliminate,
    posterior,
    solve_eliminated,
)
from jesf.core.priors import Bounded, Prior, log_variances, to_variances, unit_log_variance

MAX_SPREAD = 100.0  # the ceiling on the standard deviation in η of one column's effect


class Variances(NamedTuple):
    """The prior variances at a response's θ, over the dispersion. Infinite for fixed effects."""

    logs: Array  # (N + Q,)
    of_effects: Array  # (P + Q,) tiny but positive for a term that is off
    is_on: Array  # (P + Q,)

    @staticmethod
    def of(model: LaplaceOptions, shared: Shared, response: Response) -> "Variances":
        at, given = response.at, response.given
        logs = log_variances(model.priors, shared.structure, at.lengths, at.point.theta)
        of_dense, of_blocks = jnp.split(logs, [len(given.selected)])
        of_dense = jnp.where(given.selected, jnp.inf, of_dense)
        of_x = jnp.full(len(given.pins), jnp.inf, logs.dtype)
        of_effects = jnp.concatenate([of_dense, of_x, of_blocks])
        logs = jnp.append(of_dense, of_blocks)
        return Variances(logs, jnp.exp(of_effects), to_variances(of_effects) > 0)

    def penalty(self, effects: Array) -> Array:
        """Half the sum of squared effects (..., P + Q) over their prior variances."""
        return jnp.sum(effects**2 / self.of_effects, axis=-1, where=self.is_on) / 2


class Linearised(NamedTuple):
    there: FactorisedPosterior
    step: Array  # (P + Q,) Newton's step, at the current variances
    length: Array  # its squared length in standard errors, times the dispersion


def with_units(
    model: LaplaceOptions, shared: Shared, response: Response, moments: WorkingMoments
) -> Response:
    """In the first round, set θ's unit and its ceiling from the working weights."""
    at = response.at
    lengths = moments.gram.lengths(len(at.lengths))

    def ceiling_of(prior: Prior, in_term: Array) -> Array:
        if isinstance(prior, Bounded):
            return math.log(prior.largest) - unit_log_variance(jnp.where(in_term, lengths, 0))
        return jnp.log(moments.totals.weight * MAX_SPREAD**2)

    owned = shared.structure.owned(len(model.priors))
    ceiling = jnp.stack(list(map(ceiling_of, model.priors, owned)))
    lengths, ceiling = tree_where(at.n_rounds > 0, (at.lengths, at.ceiling), (lengths, ceiling))
    return response._replace(at=at._replace(lengths=lengths, ceiling=ceiling))


def pinned(gram: Gram, response: Response) -> Gram:
    fixed = slice(-len(response.given.pins), None)
    return gram._replace(dense=gram.dense.at[fixed, fixed].add(response.given.pins))


def linearise(
    model: LaplaceOptions, shared: Shared, response: Response, moments: WorkingMoments
) -> tuple[Linearised, Root]:
    """Factorise the working linear model, and compute Newton's step in the effects.

    Also returns the root of the covariance that the likelihood integrates over.
    """
    variances = Variances.of(model, shared, with_units(model, shared, response, moments))
    factorised = posterior(pinned(moments.gram, response), jnp.exp(variances.logs))
    root = factorised.root()
    rotated = root.times(moments.score - response.at.effects / variances.of_effects)
    linear = Linearised(factorised, root.transposed_times(rotated), jnp.sum(rotated**2))
    return linear, factorised.integrated(root, model.reml)


def newton_step(gram: Gram, variances: Variances, slope: Array) -> tuple[Array, Array]:
    """Newton's step and β's covariance, from the penalised likelihood's gradient (P + Q,)."""
    absorbed, factor = eliminate(gram, jnp.exp(variances.logs / 2))
    n_random = len(variances.logs) - len(gram.links)
    root = invert_lower(factor.lower[n_random:, n_random:])
    return solve_eliminated(absorbed, factor, slope), matmul(root.T, root)
