"""The sums over rows that the rounds need, for one block and a batch of R responses."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jesf.core import blocks
from jesf.core.algebra import map_active
from jesf.core.laplace.products import RowBlock
from jesf.core.laplace.records import Accuracy, Response, RowTotals, Survey
from jesf.core.posterior import Gram, Root
from jesf.families import Family
from jesf.families.base import ANY_SUPPORT, Observed, Working

CERTAIN = 1e-4  # of a typical working weight; rows that are separated or out of range have less
LEAST_WEIGHT = 1e-12  # a floor on each row's weight, so that its working value is finite
WHOLE = 1e-3  # a count this near a whole number is taken as whole
DAMPED_SHARES = (0, 1 / 64, 1 / 8, 1 / 2, 1)
WHOLE_SHARES = (1.0, 2.0)
N_SHARES = len(DAMPED_SHARES + WHOLE_SHARES)
Result = TypeVar("Result")


class ResponseColumns(NamedTuple):
    """The responses' values, weights and offsets (R, b) in a block of rows.

    Any weights multiply the block's, and any offset adds to the block's.
    """

    y: Array  # NaN in a gap
    weights: Array | None = None
    offset: Array | None = None


class WorkingMoments(NamedTuple):
    gram: Gram
    score: Array  # (P + Q,)
    score_gradients: Array  # (k, P + Q) in the family's parameters
    totals: RowTotals


class WeightSlopes(NamedTuple):
    """How the log-determinant of the Laplace approximation moves with the working weights."""

    in_effects: Array  # (P + Q,)
    in_parameters: Array  # (k,)
    # Sums of the weights times the leverage and its square, and times a step's 2nd and 4th power.
    leverage_powers: Array  # (2,)
    step_powers: Array  # (2,)

    @property
    def leverage(self) -> Array:
        """A typical leverage, weighted towards the most informative rows."""
        return self.leverage_powers[1] / jnp.maximum(self.leverage_powers[0], 1e-300)

    @property
    def step_size(self) -> Array:
        """The step's typical change in η, and so the relative one in the weights."""
        return jnp.sqrt(self.step_powers[1] / jnp.maximum(self.step_powers[0], 1e-300))


def parameter_values(family: Family, working: Array, mean: Array) -> Array:
    pairs = zip(family.parameters, working, strict=True)
    values = [parameter.from_working(value, mean) for parameter, value in pairs]
    return family.in_units_of_y(jnp.array(values, working.dtype), mean)


def working_values(values: Array, mean: Array, *, family: Family) -> Array:
    """The inverse of `parameter_values`."""
    pairs = zip(family.parameters, family.in_units_of_y(values, 1 / mean), strict=True)
    return jnp.reshape(
        jnp.array([parameter.to_working(value, mean) for parameter, value in pairs]), values.shape
    )


def trial_shares(weight_change: Array) -> Array:
    """The fractions (S,) of a step that its line search tries.

    The damped fraction is the best one for a single Poisson mean.
    """
    change = jnp.maximum(weight_change, 1e-3)
    damped = jnp.log1p(change) / change
    return jnp.append(damped * jnp.array(DAMPED_SHARES), jnp.array(WHOLE_SHARES))


class _Rows(NamedTuple):
    """One response's b rows, with safe values in those that it does not use."""

    observed: Observed
    is_used: Array
    offset: Array

    @staticmethod
    def of(block: RowBlock, columns: ResponseColumns) -> "_Rows":
        y, response_weights, response_offset = columns
        weights = block.weights * (1 if response_weights is None else response_weights)
        offset = block.offset + (0 if response_offset is None else response_offset)
        is_used = (weights > 0) & jnp.isfinite(offset) & ~jnp.isnan(y)
        observed = Observed(jnp.where(is_used, y, ANY_SUPPORT), jnp.where(is_used, weights, 1))
        return _Rows(observed, is_used, jnp.where(is_used, offset, 0))

    def masked(self, values: Array) -> Array:
        return jnp.where(self.is_used, values, 0)

    def total(self, values: Array) -> Array:
        return self.masked(values).sum(axis=-1)


def _survey(family: Family, rows: _Rows) -> Survey:
    y, weights = rows.observed
    events = y * weights
    is_off_bounds = y > family.support.low, y < family.support.high
    is_fraction = jnp.abs(events - jnp.round(events)) > WHOLE
    return Survey(
        weight=rows.total(weights),
        y=rows.total(events),
        exposure=rows.total(weights * family.link.mean(rows.offset)),
        constant=rows.total(family.constant(rows.observed)),
        off_bounds=rows.total(jnp.stack(is_off_bounds).astype(y.dtype)),
        multiples=rows.total((events > 1 + WHOLE).astype(y.dtype)),
        fractions=rows.total(is_fraction.astype(y.dtype)),
    )


class _AtParameters(NamedTuple):
    """The family at one response's rows, as a function of its parameters' working values."""

    family: Family
    rows: _Rows
    eta: Array
    mean: Array
    is_near_mode: Array

    def in_eta_dtype(self, values: Array) -> Array:
        return values.astype(self.eta.dtype)

    def values(self, working: Array) -> Array:
        return parameter_values(self.family, working, self.mean)

    def loglik(self, working: Array) -> Array:
        arguments = self.rows.observed, self.values(working)
        return self.rows.total(
            self.family.loglik(self.eta, *arguments) + self.family.normaliser(*arguments)
        )

    def derivatives(self, working: Array) -> tuple[Array, ...]:
        by_row = self.family.working(self.eta, self.rows.observed, self.values(working))
        if not self.family.is_concave:  # far from the mode the Hessian may be indefinite
            signs = jnp.where(self.is_near_mode, 1, jnp.sign(by_row.weights))
            by_row = Working(by_row.scores, signs * by_row.weights, signs * by_row.weight_slopes)
        return tuple(map(self.rows.masked, by_row))

    def pearson(self, working: Array) -> Array:
        y, weights = self.rows.observed
        variance = jnp.maximum(self.family.variance(self.eta, self.values(working)), 1e-300)
        return self.rows.total(weights * (y - self.family.link.mean(self.eta)) ** 2 / variance)


def _slopes(function: Callable[[Array], Result], point: Array) -> Result:
    """The Jacobian, with its axis first."""

    def along(direction: Array) -> Result:
        slope: Result = jax.jvp(function, (point,), (direction,))[1]
        return slope

    slopes: Result = jax.vmap(along)(jnp.eye(len(point), dtype=point.dtype))
    return slopes


@dataclass(frozen=True)
class RowSums:
    """Sums over one block of rows, which add across blocks. An inactive response gets zeros."""

    family: Family
    block: RowBlock
    columns: ResponseColumns
    is_active: Array  # (R,)
    accuracy: Array
    vectorise: bool

    def _each(self, function: Callable[..., Result], *batch: object) -> Result:
        """Call `function(rows, ...)` for each active response."""

        def of_one(columns: ResponseColumns, *arguments: object) -> Result:
            return function(_Rows.of(self.block, columns), *arguments)

        return map_active(of_one, self.is_active, (self.columns, *batch), self.vectorise)

    def _linear(self, effects: Array, responses: Response) -> Array:
        return self.block.times(effects, responses.given.centring)

    def _predictors(self, effects: Array, responses: Response) -> Array:
        """η, less any offset."""
        return self._linear(responses.given.prior_mean + effects, responses)

    def _products(self, values: Array, responses: Response) -> Array:
        n_absorbed = responses.at.effects.shape[1] - self.block.n_dense
        return self.block.transposed_times(values, responses.given.centring, n_absorbed)

    def _gram(self, weights: Array, response: Response) -> Gram:
        n_absorbed = len(response.at.effects) - self.block.n_dense
        signs = None if self.family.is_concave else self.block.rounded(jnp.sign(weights))
        return self.block.gram(weights, signs, response.given.centring, n_absorbed)

    def _at(self, rows: _Rows, linear: Array, response: Response) -> _AtParameters:
        eta = rows.masked(linear.astype(rows.offset.dtype) + rows.offset)
        return _AtParameters(self.family, rows, eta, response.survey.mean, response.at.is_near_mode)

    def _either(
        self, least: Accuracy, exact: Callable[[], Result], coarse: Callable[[], Result]
    ) -> Result:
        if not self.block.has_cells:
            return exact()
        chosen: Result = lax.cond(self.accuracy >= least.value, exact, coarse)
        return chosen

    def survey(self) -> Survey:
        return self._each(partial(_survey, self.family))

    def along_steps(self, responses: Response) -> Array:
        """The rows' log-likelihood (R, S) at the trial shares of each response's step.

        It is in the columns' precision, and lacks the parts that the step does not move.
        """

        def of_one(rows: _Rows, start: Array, step: Array, response: Response) -> Array:
            at_eta = self._at(rows, start, response)
            rounded = self.block.rounded if self.family.support.may_round else at_eta.in_eta_dtype
            values = at_eta.values(response.at.point.working)
            eta, *arguments = jax.tree.map(rounded, (at_eta.eta, rows.observed, values))

            def at_share(share: Array) -> Array:
                return rows.total(self.family.loglik(eta + share * rounded(step), *arguments))

            # Taken together, the shares would make one loop that XLA cannot vectorise.
            logliks: Array = lax.map(at_share, rounded(trial_shares(response.at.weight_change)))
            return logliks.astype(at_eta.eta.dtype)

        start = self._predictors(responses.at.effects, responses)
        step = self._linear(responses.at.step, responses)
        return self._each(of_one, start, step, responses)

    def _by_row(
        self, rows: _Rows, linear: Array, response: Response
    ) -> tuple[Array, Array, RowTotals]:
        at_eta = self._at(rows, linear, response)
        working = response.at.point.working
        scores, weights, _ = at_eta.derivatives(working)
        score_gradients, weight_gradients, _ = _slopes(at_eta.derivatives, working)
        gradient = partial(_slopes, at_eta.loglik)
        link = self.family.link
        typical = rows.observed.weights * jnp.minimum(link.slope(link.predictor(at_eta.mean)), 1)
        # A smooth count, or a row on the threshold would keep the dispersion from settling.
        certainty = 1 / (1 + (weights / (CERTAIN * typical)) ** 4)
        totals = RowTotals(
            loglik=at_eta.loglik(working),
            pearson=at_eta.pearson(working),
            n_certain=rows.total(certainty) * float(self.family.is_discrete),
            weight=weights.sum(),
            squared_weight=jnp.sum(weights**2),
            squared_score=jnp.sum(scores**2),
            gradient=gradient(working),
            hessian=_slopes(gradient, working),
            weight_gradient=weight_gradients.sum(axis=1),
        )
        return weights, self.block.rounded(jnp.vstack([scores, score_gradients])), totals

    def coarse_parts(self, responses: Response) -> tuple[Array, Gram]:
        """The weights by cell, and the part of the Gram matrix that they cannot rebuild.

        All rows must be in one block.
        """
        n_coarse = 0 if self.block.cells is None else len(self.block.cells)

        def of_one(rows: _Rows, linear: Array, response: Response) -> tuple[Array, Gram]:
            _, weights, _ = self._at(rows, linear, response).derivatives(response.at.point.working)
            gram = self.block.coarse_gram(weights, response.given.centring)
            counts = blocks.diagonal(gram.blocks)
            return self.block.cell_weights(weights), Gram(gram.dense[n_coarse:], gram.links, counts)

        linear = self._predictors(responses.at.effects, responses)
        return self._each(of_one, linear, responses)

    def working_model(self, responses: Response) -> tuple[Gram, Array, Array]:
        """The Gram matrix, and each row's working residual and weight.

        All rows must be in one block. The residuals are those from the dense columns, so they hold
        the absorbed effects.
        """
        effects = responses.at.effects

        def of_one(
            rows: _Rows, eta: Array, dense: Array, response: Response
        ) -> tuple[Gram, Array, Array]:
            scores, weights, _ = self._at(rows, eta, response).derivatives(
                response.at.point.working
            )
            gram = self._gram(weights, response)
            weights = jnp.maximum(weights, LEAST_WEIGHT)
            return gram, eta - dense + scores / weights, weights

        dense = self._predictors(effects.at[:, self.block.n_dense :].set(0), responses)
        return self._each(of_one, self._predictors(effects, responses), dense, responses)

    def moments(self, responses: Response) -> WorkingMoments:
        def of_one(rows: _Rows, linear: Array, response: Response) -> tuple[Gram, Array, RowTotals]:
            weights, scores, totals = self._by_row(rows, linear, response)
            exact = partial(self._gram, weights, response)
            coarse = partial(self.block.coarse_gram, weights, response.given.centring)
            return self._either(Accuracy.EXACT_GRAM, exact, coarse), scores, totals

        linear = self._predictors(responses.at.effects, responses)
        gram, scores, totals = self._each(of_one, linear, responses)
        products = self._products(scores, responses)
        return WorkingMoments(gram, products[:, 0], products[:, 1:], totals)

    def weight_slopes(self, responses: Response, roots: Root, steps: Array) -> WeightSlopes:
        """The log-determinant's slopes through the working weights, from the rows' leverages.

        `roots` are those of the covariance that the likelihood integrates over.
        """

        def of_one(
            rows: _Rows, linear: Array, step: Array, root: Root, response: Response
        ) -> WeightSlopes:
            at_eta = self._at(rows, linear, response)
            working = response.at.point.working
            step = step.astype(working.dtype)
            _, weights, slopes = at_eta.derivatives(working)
            _, weight_gradients, _ = _slopes(at_eta.derivatives, working)
            exact = partial(self.block.leverages, root, response.given.centring)
            coarse = partial(self.block.coarse_leverages, root, response.given.centring)
            leverages = self._either(Accuracy.EXACT, exact, coarse)
            weights = weights if self.family.is_concave else jnp.abs(weights)
            return WeightSlopes(
                in_effects=self.block.rounded(slopes * leverages),  # still by row
                in_parameters=jnp.sum(weight_gradients * leverages, axis=1),
                leverage_powers=jnp.sum(weights * jnp.stack([leverages, leverages**2]), axis=1),
                step_powers=jnp.sum(weights * jnp.stack([step**2, step**4]), axis=1),
            )

        linear = self._predictors(responses.at.effects, responses)
        along = self._linear(steps, responses)
        sums = self._each(of_one, linear, along, roots, responses)
        in_effects = self._products(sums.in_effects[:, None], responses)[:, 0]
        return sums._replace(in_effects=in_effects)
