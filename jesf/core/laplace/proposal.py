"""The last part of a round: one step in all unknowns, and the estimates that it gives."""

from dataclasses import dataclass
from functools import cached_property

import jax
import jax.numpy as jnp
from jax import Array

from jesf.core import blocks
from jesf.core.algebra import matmul, tree_where
from jesf.core.laplace import hyperparameters
from jesf.core.laplace.endings import StepSizes, judge
from jesf.core.laplace.hyperparameters import Move, Parabola, ceiling_penalty
from jesf.core.laplace.linear import Linearised, Variances, newton_step, pinned, with_units
from jesf.core.laplace.records import Iterate, LaplaceOptions, Response, RoundEstimates, Shared
from jesf.core.laplace.sums import WeightSlopes, WorkingMoments, parameter_values
from jesf.core.posterior import Gram
from jesf.core.priors import OFF, to_variances
from jesf.core.surrogate import Surrogate

ON_MODE = 0.05  # the relative change in the weights below which the gradient in θ is known


@dataclass(frozen=True)
class _Expansion:
    """The Laplace approximation about one response's current point."""

    model: LaplaceOptions
    shared: Shared
    response: Response
    moments: WorkingMoments
    linear: Linearised
    slopes: WeightSlopes
    variances: Variances

    @cached_property
    def gram(self) -> Gram:
        return pinned(self.moments.gram, self.response)

    @cached_property
    def dispersion(self) -> Array:
        pearson = self.moments.totals.dispersion(
            self.response.given.n_rows, self.linear.there.edf()
        )
        return jnp.where(self.shared.has_dispersion & ~self.response.at.is_plain, pearson, 1)

    @cached_property
    def skew(self) -> Array:
        root = self.linear.there.root()
        return -self.dispersion * root.transposed_times(root.times(self.slopes.in_effects)) / 2

    @cached_property
    def surrogate(self) -> Surrogate:
        factorised = self.linear.there
        mode = self.response.at.effects + self.linear.step
        unit = factorised.scales * self.dispersion**0.5
        adjusted_means = mode + 2 * self.skew
        n_terms = len(self.response.given.pins)
        return Surrogate.of(
            self.gram, factorised, n_terms, mode / unit, adjusted_means / unit, self.model.reml
        )

    @property
    def parabola(self) -> Parabola:
        """The gradient and Hessian in the family's parameters, with the effects profiled out.

        The effects follow those parameters as they would follow a score.
        """
        root = self.linear.there.root()
        _, _, gradients, totals = self.moments
        pushes = jax.vmap(root.times)(gradients)
        through_effects = matmul(pushes, root.times(self.slopes.in_effects))
        at_mode = totals.gradient + matmul(gradients, self.linear.step)
        gradient = at_mode - (self.slopes.in_parameters + through_effects) / 2
        return Parabola(gradient, totals.hessian + matmul(pushes, pushes.T))

    @property
    def penalised(self) -> Array:
        """The penalised log-likelihood at the mode, where `volume` is taken too."""
        penalty = self.variances.penalty(self.response.at.effects)
        return self.moments.totals.loglik - penalty + self.linear.length / 2

    @property
    def volume(self) -> Array:
        log_det = self.linear.there.log_det(self.model.reml)
        log_det += jnp.sum(self.slopes.in_effects * self.linear.step)
        return -log_det / 2 - ceiling_penalty(
            self.response.at.point.theta, self.response.at.ceiling
        )

    def allowed(self, move: Move) -> Move:
        """The move, or no move while its predicted gain does not exceed that gain's error."""
        at = self.response.at
        change = self.slopes.step_size
        error = 2 * change**2 * jnp.maximum(self.linear.length / self.dispersion, 1)
        is_clear = (move.gain > error) | (change < ON_MODE) | (at.n_rounds == 0)
        return tree_where(is_clear, move, Move(at.point, jnp.zeros(()), at.trust, at.n_revivals))

    def progress(self, step: Array, in_parameters: Array, gain: Array, edf: Array) -> StepSizes:
        slopes = self.slopes
        totals = self.moments.totals
        beyond = step - self.linear.step
        further = jnp.sum(beyond * self.gram.times(beyond))
        of_steps = slopes.step_size**2 + slopes.leverage * further
        by_family = jnp.sum(in_parameters * totals.weight_gradient) / totals.weight
        of_effects = jnp.concatenate(self.linear.there.root().diagonal())
        lengths = jnp.append(jnp.diag(self.gram.dense), blocks.diagonal(self.gram.blocks))
        return StepSizes(
            length=(self.linear.length + further) / self.dispersion,
            gain=jnp.abs(gain),
            weight_change=jnp.sqrt(of_steps + by_family**2),
            dispersion_change=jnp.abs(jnp.log(self.dispersion / self.response.at.dispersion)),
            newton_change=slopes.step_size,
            inflation=jnp.sum(lengths * of_effects),
            edf=edf,
            leverage=slopes.leverage * self.dispersion,
            nonlinearity=slopes.leverage_powers[1] * self.dispersion,
        )


def propose(
    model: LaplaceOptions,
    shared: Shared,
    response: Response,
    moments: WorkingMoments,
    linear: Linearised,
    slopes: WeightSlopes,
) -> tuple[Iterate, RoundEstimates]:
    response = with_units(model, shared, response, moments)
    at = response.at
    before = Variances.of(model, shared, response)
    expansion = _Expansion(model, shared, response, moments, linear, slopes, before)
    wanted, maxima = hyperparameters.step(
        model, shared, response, expansion.surrogate, expansion.parabola
    )
    move = expansion.allowed(wanted)

    moved = at._replace(point=move.point, trust=move.trust, n_revivals=move.n_revivals)
    after = Variances.of(model, shared, response._replace(at=moved))
    in_parameters = move.point.working - at.point.working
    score = moments.score + matmul(in_parameters, moments.score_gradients)
    step, covariance = newton_step(expansion.gram, after, score - at.effects / after.of_effects)

    edfs = expansion.surrogate.edf(jnp.nan_to_num(after.logs - before.logs))
    variances = to_variances(after.logs)
    owned = shared.structure.owned(len(model.priors))
    term_edf = jnp.sum(jnp.where(owned & (variances > 0), edfs, 0), axis=1)
    estimates = RoundEstimates(
        variances=variances,
        parameters=parameter_values(model.family, move.point.working, response.survey.mean),
        covariance=covariance,
        dispersion=expansion.dispersion,
        penalised=expansion.penalised,
        volume=expansion.volume + move.gain,
        edf=jnp.sum(1 - linear.there.factor.ridge) + term_edf.sum(),
        term_edf=term_edf,
        totals=moments.totals,
        score=moments.score,
        skew=jnp.where(after.is_on, expansion.skew, 0),
        rival=maxima.rival,
        has_rival=maxima.has_rival & (move.point.theta.strengths > OFF / 2),
        is_capped=ceiling_penalty(move.point.theta, at.ceiling) > 0,
    )
    progress = expansion.progress(step, in_parameters, wanted.gain, term_edf.sum())
    if not model.family.is_concave:  # its weights are the true ones only near the mode
        progress = progress._replace(gain=jnp.where(at.is_near_mode, progress.gain, jnp.inf))
    moved = moved._replace(
        step=jnp.where(after.is_on, step, -at.effects),
        weight_change=progress.weight_change,
        dispersion=expansion.dispersion,
        n_rounds=at.n_rounds + 1,
    )
    return judge(shared, response, moved, estimates, progress), estimates
