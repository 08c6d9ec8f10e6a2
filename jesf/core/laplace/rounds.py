"""One round: a line search, the moments, the weights' slopes, and a step in all unknowns."""

from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jesf.core.algebra import invert_lower, matmul, tree_where
from jesf.core.laplace import hyperparameters
from jesf.core.laplace.endings import Progress, judge
from jesf.core.laplace.hyperparameters import Move, Parabola, ceiling_penalty, first_trust
from jesf.core.laplace.records import (
    Found,
    Given,
    Iterate,
    Model,
    Point,
    Reached,
    Response,
    Shared,
    Survey,
)
from jesf.core.laplace.sums import Moments, Sums, WeightSlopes, parameter_values, trial_shares
from jesf.core.laplace.surrogate import Surrogate
from jesf.core.posterior import Gram, Posterior, Root, factorise, posterior
from jesf.core.priors import OFF, Theta, log_variances, to_variances
from jesf.families import Family

# Of the relative change in the weights that a step brings:
SURELY_UPHILL = 0.1  # below this it needs no line search
ON_MODE = 0.05  # below this the gradient in θ is known
MAX_SPREAD = 100.0  # the standard deviation in η of one column's effect
ROUNDING = 1e-6
FEW_EVENTS = 30
Result = TypeVar("Result")


class Supplier(Protocol):
    """Runs the parts of a round for a batch. Arguments and results have an axis of responses."""

    def total(self, add_up: Callable[..., Result], is_active: Array, *batch: object) -> Result:
        """A method of `Sums`, added over all rows."""

    def each(self, step: Callable[..., Result], is_active: Array, *batch: object) -> Result:
        """`step(model, shared, ...)` for each response."""


class Linearised(NamedTuple):
    there: Posterior
    step: Array  # (P + Q,) Newton's, at the current variances


def _spread(response: Response, values: Array) -> Array:
    """From one for each variance (N + 1,) to one for each effect. Those of X are infinite."""
    n_terms = len(response.given.pins)
    n_levels = len(response.at.effects) - len(values) + 1 - n_terms
    fixed = jnp.full(n_terms, jnp.inf, values.dtype)
    return jnp.concatenate([values[:-1], fixed, jnp.full(n_levels, values[-1])])


def _log_variances(model: Model, shared: Shared, response: Response) -> Array:
    """(N + 1,) infinite for ESF's vectors."""
    values = log_variances(
        model.priors, shared.structure, response.at.lengths, response.at.point.theta
    )
    return jnp.where(jnp.append(response.given.selected, False), jnp.inf, values)


def _penalty(effects: Array, variances: Array) -> Array:
    return jnp.sum(effects**2 / variances, axis=-1, where=variances > 0) / 2


def _pinned(gram: Gram, given: Given) -> Gram:
    fixed = slice(-len(given.pins), None)
    return gram._replace(dense=gram.dense.at[fixed, fixed].add(given.pins))


def _with_units(response: Response, moments: Moments) -> Response:
    """Those of the first round stay."""
    at = response.at
    first = (
        moments.gram.lengths(len(at.lengths) - 1),
        jnp.log(moments.totals.weight * MAX_SPREAD**2),
    )
    lengths, ceiling = tree_where(at.n_rounds > 0, (at.lengths, at.ceiling), first)
    return response._replace(at=at._replace(lengths=lengths, ceiling=ceiling))


def _first_iterate(model: Model, shared: Shared, given: Given, survey: Survey) -> Iterate:
    """At the mean of y, with no variance in any term."""
    link = model.family.link
    of_offset = link.predictor(survey.exposure / survey.weight)
    level = link.predictor(survey.mean) - jnp.where(jnp.isfinite(of_offset), of_offset, 0)
    is_plain = is_rare(model.family, survey)
    working = [
        own.to_working(jnp.where(is_plain, own.plain or own.start, own.start), survey.mean)
        for own in model.family.parameters
    ]
    n_random, n_priors = len(given.selected), len(model.priors)
    effects = jnp.pad(level * shared.ones, (n_random, model.n_levels))
    theta = Theta(jnp.full(n_priors, OFF, level.dtype), jnp.zeros(n_priors))
    point = Point(theta, jnp.array(working, level.dtype))
    zero = jnp.zeros((), int)
    return Iterate(
        effects=effects,
        step=jnp.zeros_like(effects),
        weight_change=jnp.zeros_like(level),
        point=point,
        ceiling=jnp.zeros_like(level),
        lengths=jnp.ones(n_random + 1),
        trust=first_trust(point),
        is_plain=is_plain,
        n_revivals=zero,
        n_rounds=zero,
        accuracy=shared.accuracy,
        ending=zero,
    )


def _advance(model: Model, shared: Shared, response: Response, logliks: Array) -> Response:
    """To the best point along the step."""
    at, shares = response.at, trial_shares(response.at.weight_change)
    variances = _spread(response, to_variances(_log_variances(model, shared, response)))
    heights = logliks - _penalty(at.effects + shares[:, None] * at.step, variances)
    # The whole step stands unless another is better by more than float32's rounding.
    heights += jnp.where(shares == 1, ROUNDING * jnp.abs(logliks[0]), 0)
    best = shares[jnp.nan_to_num(heights, nan=-jnp.inf).argmax()]
    share = jnp.where(at.weight_change > SURELY_UPHILL, best, 1)
    effects = jnp.where(variances > 0, at.effects + share * at.step, 0)
    return response._replace(at=at._replace(effects=effects))


def _linearise(
    model: Model, shared: Shared, response: Response, moments: Moments
) -> tuple[Linearised, Root]:
    """Also the root of the covariance that the likelihood integrates over."""
    variances = jnp.exp(_log_variances(model, shared, _with_units(response, moments)))
    there = posterior(_pinned(moments.gram, response.given), variances)
    root = there.root()
    slope = moments.score - response.at.effects / _spread(response, variances)
    step = root.transposed_times(root.times(slope))
    return Linearised(there, step), there.integrated(root, model.reml)


def _dispersion(model: Model, response: Response, moments: Moments, edf: Array) -> Array:
    """Separated rows say nothing of it."""
    given, totals = response.given, moments.totals
    spare = given.n_rows - jnp.where(given.is_separated, totals.n_certain, 0) - edf
    is_free = model.family.has_dispersion & ~response.at.is_plain
    return jnp.where(is_free, totals.pearson / jnp.maximum(spare, 1), 1)


def _parabola(moments: Moments, linear: Linearised, slopes: WeightSlopes) -> Parabola:
    """The effects follow the family's parameters as they would follow a score."""
    root = linear.there.root()
    pushes = jax.vmap(root.times)(moments.score_gradients)
    of_determinant = slopes.in_parameters + matmul(pushes, root.times(slopes.in_effects))
    at_mode = moments.totals.gradient + matmul(moments.score_gradients, linear.step)
    return Parabola(at_mode - of_determinant / 2, moments.totals.hessian + matmul(pushes, pushes.T))


def _solve(gram: Gram, variances: Array, slope: Array) -> tuple[Array, Array]:
    """Newton's step from the slope (P + Q,) of the penalised likelihood, and β's covariance."""
    n_random, level_variance = len(variances) - 1, variances[-1]
    factor = factorise(gram.absorbed(level_variance), jnp.sqrt(variances[:-1]))
    of_dense, of_levels = jnp.split(slope, [len(gram.dense)])
    shrinkage = gram.shrinkage(level_variance)
    dense = factor.solve(of_dense - matmul(shrinkage * of_levels, gram.links))
    levels = shrinkage * (of_levels - matmul(gram.links, dense))
    root = invert_lower(factor.lower[n_random:, n_random:])
    return jnp.append(dense, levels), matmul(root.T, root)


def _propose(
    model: Model,
    shared: Shared,
    response: Response,
    moments: Moments,
    linear: Linearised,
    slopes: WeightSlopes,
) -> tuple[Iterate, Found]:
    response = _with_units(response, moments)
    gram, (there, newton), at = _pinned(moments.gram, response.given), linear, response.at
    log_before = _log_variances(model, shared, response)
    before = _spread(response, jnp.exp(log_before))
    dispersion = _dispersion(model, response, moments, there.edf())

    root, unit = there.root(), there.scales * jnp.sqrt(dispersion)
    mode = at.effects + newton
    tilted = mode - dispersion * root.transposed_times(root.times(slopes.in_effects))
    surrogate = Surrogate.of(
        gram, jnp.exp(log_before), there, mode / unit, tilted / unit, model.reml
    )
    parabola = _parabola(moments, linear, slopes)
    move, seen = hyperparameters.step(model, shared, response, surrogate, parabola)
    newton_change = jnp.sqrt(slopes.step_powers[1] / jnp.maximum(slopes.step_powers[0], 1e-300))
    newton_length = jnp.sum(newton * (moments.score - at.effects / before))
    # What the surrogate promises must stand out from the error of its gradient.
    noise = 2 * newton_change**2 * jnp.maximum(newton_length / dispersion, 1)
    is_clear = move.gain > noise
    is_near = is_clear | (newton_change < ON_MODE) | (at.n_rounds == 0)
    promise = jnp.abs(move.gain)
    move = tree_where(is_near, move, Move(at.point, jnp.zeros(()), at.trust, at.n_revivals))

    moved = at._replace(point=move.point, trust=move.trust)
    log_after = _log_variances(model, shared, response._replace(at=moved))
    after, change = _spread(response, jnp.exp(log_after)), move.point.working - at.point.working
    slope = moments.score + matmul(change, moments.score_gradients) - at.effects / after
    step, covariance = _solve(gram, jnp.exp(log_after), slope)
    is_on = _spread(response, to_variances(log_after)) > 0

    further = jnp.sum((step - newton) * gram.times(step - newton))
    leverage = slopes.leverage_powers[1] / jnp.maximum(slopes.leverage_powers[0], 1e-300)
    by_family = jnp.sum(change * moments.totals.weight_gradient) / moments.totals.weight
    edfs = surrogate.edf(jnp.nan_to_num(log_after - log_before))
    owned = surrogate.spread(shared.structure.owned(len(model.priors)).T).T
    term_edf = jnp.sum(jnp.where(owned & is_on, edfs, 0), axis=1)
    log_det = there.factor.log_det(model.reml) + jnp.log1p(before[-1:] * gram.counts).sum()
    found = Found(
        variances=to_variances(log_after),
        parameters=parameter_values(model.family, move.point.working, response.survey.mean),
        covariance=covariance,
        dispersion=dispersion,
        penalised=moments.totals.loglik - _penalty(at.effects, before) + newton_length / 2,
        volume=move.gain
        - ceiling_penalty(at.point.theta, at.ceiling)
        - (log_det + jnp.sum(slopes.in_effects * newton)) / 2,
        edf=jnp.sum(1 - there.factor.ridge) + term_edf.sum(),
        term_edf=term_edf,
        totals=moments.totals,
        score=moments.score,
        rival=seen.rival,
        has_rival=seen.has_rival & (move.point.theta.strengths > OFF / 2),
        is_capped=ceiling_penalty(move.point.theta, at.ceiling) > 0,
    )
    progress = Progress(
        length=(newton_length + further) / dispersion,
        gain=promise,
        weight_change=jnp.sqrt(newton_change**2 + leverage * further + by_family**2),
        newton_change=newton_change,
        inflation=jnp.sum(jnp.diag(gram.dense) * root.diagonal()[0])
        + 10 * jnp.sqrt(moments.totals.squared_score) / dispersion,
        edf=term_edf.sum(),
        leverage=leverage * dispersion,
        nonlinearity=slopes.leverage_powers[1] * dispersion,
    )
    moved = moved._replace(
        step=jnp.where(is_on, step, -at.effects),
        weight_change=progress.weight_change,
        n_revivals=move.n_revivals,
        n_rounds=at.n_rounds + 1,
    )
    return judge(shared, response, moved, found, progress), found


def is_rare(family: Family, survey: Survey) -> Array:
    """With so few events a dispersion or a size has two solutions, or none."""
    is_overdispersed = family.has_dispersion or any(own.plain for own in family.parameters)
    has_few = (survey.off_bounds.min() < FEW_EVENTS) & (survey.fractions == 0)
    return has_few & (family.is_discrete and is_overdispersed)


def _begin(model: Model, shared: Shared, given: Given, survey: Survey) -> Response:
    return Response(given, survey, _first_iterate(model, shared, given, survey))


def begin(supplier: Supplier, given: Given, is_active: Array) -> Response:
    return supplier.each(_begin, is_active, given, supplier.total(Sums.survey, is_active))


def one_round(supplier: Supplier, responses: Response, is_active: Array) -> Reached:
    """The results of a response that is not active mean nothing."""
    searches = is_active & (responses.at.weight_change > SURELY_UPHILL)
    logliks = supplier.total(Sums.along_steps, searches, responses)
    responses = supplier.each(_advance, is_active, responses, logliks)

    moments = supplier.total(Sums.moments, is_active, responses)
    linear, roots = supplier.each(_linearise, is_active, responses, moments)
    slopes = supplier.total(Sums.weight_slopes, is_active, responses, roots, linear.step)
    at, found = supplier.each(_propose, is_active, responses, moments, linear, slopes)
    return Reached(at, found, moments.gram)
