"""A fit in which the responses share latent factors.

1. Each response is fitted alone.
2. A factor analysis of those fits' coefficients finds the shared fields.
3. Each response gets loadings on the fields as the *other* responses show them, so that its own
   noise never comes back to it as a factor.
4. It is fitted again, with that combination as the prior mean of its field.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jesf.engine.estimates import Estimates
from jesf.engine.latent import LatentFactors, as_effects, fields_at, find_loadings
from jesf.engine.loop import fit_all
from jesf.engine.overlap import squared_lengths
from jesf.engine.problem import Problem
from jesf.engine.reporting import to_estimates
from jesf.engine.status import SUCCESSES, Status
from jesf.errors import Errors, Independent
from jesf.inference.broad_patterns import SmoothAxes, broad_patterns
from jesf.inference.correlations import scaled_noise
from jesf.inference.extent import extent_of
from jesf.inference.factor_analysis import (
    Analysis,
    Estimated,
    SpecificVariances,
    analyse,
    are_shared,
    spatial_shares,
)
from jesf.inputs.tables.values import row_blocks, sample_rows
from jesf.passes.designs import by_design, gram_times
from jesf.runtime.padding import pad
from jesf.runtime.threads import serial_blas
from jesf.terms.base import SAMPLE_ROWS

NOISE_ROWS = 1000  # which give a factor's noise within 5%
FAINT = 0.01  # the first variance of a field that has none, over the noise's
LEAST_INFORMATION = 1e-9  # on a vector, over that on the best known


class _Alone(NamedTuple):
    """The separate fits, without factors, of the responses that have one."""

    columns: np.ndarray
    estimates: Estimates
    cross: np.ndarray  # (R, P + Q) of the linear model that stands for each
    by_row: np.ndarray  # (R, n) its noise at some rows, as `scaled_noise` gives it
    units: np.ndarray  # (R,) the spread of its field and noise together
    n_responses: int  # with or without a fit

    def to_all(self, values: np.ndarray, fill: float = 0) -> np.ndarray:
        expanded = np.full((self.n_responses, *values.shape[1:]), fill, float)
        expanded[self.columns] = values
        return expanded


def _field_variances(problem: Problem, columns: np.ndarray, effects: np.ndarray) -> np.ndarray:
    """(R,) the variance of each response's spatial field over its rows."""
    layout, sums = problem.layout, problem.sums
    of_field = as_effects(layout, effects[:, layout.effects_of(0)])
    squares = np.sum(of_field * gram_times(sums.designs[columns], of_field), axis=1)
    return np.asarray(squares / sums.total_weight[columns])


def _fit_alone(problem: Problem) -> tuple[Estimates, _Alone]:
    plain = replace(problem, spec=replace(problem.spec, local=False))
    outcome = fit_all(plain, Independent())
    sums = problem.sums
    batch = to_estimates(plain, outcome)
    has_fit = np.isin(batch.status, (*SUCCESSES, Status.SEPARATION)) & (batch.sigma > 0)
    columns = np.flatnonzero(has_fit & np.isfinite(batch.effects).all(axis=1))
    estimates = batch.take(columns)
    effects = estimates.effects.copy()
    of_model = problem.layout, problem.spec.family
    rows = problem.source.sample.rows
    by_row = scaled_noise(*of_model, estimates, columns, rows, problem.placement, NOISE_ROWS)
    if outcome.of_family is None:
        cross = sums.cross[columns] * sums.pilot.scale[columns, None]
        effects[:, problem.layout.fixed] -= sums.pilot.coef[columns]
    else:
        cross = outcome.of_family.score[columns] + gram_times(estimates.designs, effects)
    noise = estimates.sigma**2 * estimates.n_obs / sums.total_weight[columns]
    units = np.sqrt(noise + _field_variances(problem, columns, effects))
    return batch, _Alone(
        columns, replace(estimates, effects=effects), cross, by_row, units, len(has_fit)
    )


def _unshrunk(problem: Problem, alone: _Alone) -> Estimated:
    """Each coefficient as it would be without its prior, if the others stayed."""
    layout = problem.layout
    estimates = alone.estimates
    places = layout.effects_of(0)
    information = np.empty((len(alone.columns), len(places)))
    for design, responses in by_design(estimates.designs).items():
        left = squared_lengths(layout, design)[1][places]
        information[responses] = np.maximum(left, LEAST_INFORMATION * (abs(left.max()) or 1))
    scores = alone.cross - gram_times(estimates.designs, estimates.effects)
    values = estimates.effects[:, places] + scores[:, places] / information
    noise = (estimates.sigma / alone.units)[:, None] ** 2 / information
    return Estimated(values / alone.units[:, None], noise)


def _first_variances(problem: Problem, alone: _Alone, noise: np.ndarray) -> np.ndarray:
    """(R, L) starting specific variances: those of the whole fields, in each response's unit."""
    places = problem.layout.variances_of(0)
    estimates = alone.estimates
    fitted = estimates.variances[:, places] * (estimates.sigma / alone.units)[:, None] ** 2
    return np.asarray(fitted + FAINT * np.outer(noise.min(axis=1), problem.layout.spectrum[places]))


class _Analysed(NamedTuple):
    """The factor analysis, with everything in the coordinates of `axes`."""

    axes: SmoothAxes
    estimated: Estimated
    analysis: Analysis
    shares: np.ndarray  # (L, F) of each field, that is spatial and shared


def _analyse(problem: Problem, alone: _Alone, n_factors: int) -> _Analysed:
    layout = problem.layout
    plain = _unshrunk(problem, alone)
    extent = extent_of(layout.basis, problem.source.sample.rows)
    maps = broad_patterns(layout.basis, extent, problem.placement.quiet)
    axes = SmoothAxes.of(layout.spectrum[layout.variances_of(0)], maps)
    estimated = Estimated(axes.onto(plain.values), axes.onto(plain.noise, power=2))
    variances = axes.onto(_first_variances(problem, alone, plain.noise), power=2)
    analysis = analyse(estimated, SpecificVariances.like(variances, axes.log_spectrum), n_factors)
    shares = spatial_shares(analysis, estimated.noise, alone.by_row, axes.log_spectrum)
    return _Analysed(axes, estimated, analysis, shares * are_shared(analysis, estimated))


class _Loaded(NamedTuple):
    """Each response's loadings, and the field that they give it, in the units of y."""

    loadings: np.ndarray  # (R, F) on the analysis's fields
    gammas: np.ndarray  # (R, L) their combination
    penalties: np.ndarray  # (R,) the loadings' squared length under their prior


def _load(problem: Problem, alone: _Alone, analysed: _Analysed) -> _Loaded:
    """Solve for the loadings on the whole fields, of which only the spatial `shares` then count."""
    layout = problem.layout
    estimates = alone.estimates
    n_factors = problem.spec.n_factors
    axes, estimated, analysis, shares = analysed
    is_spatial = shares.any(axis=0)
    n_found = analysis.fields.means.shape[1]
    parts = []
    for block in row_blocks(len(alone.columns), n_factors * layout.n_effects):
        sigma, units = estimates.sigma[block, None], alone.units[block, None]
        fields, specific = analysis.given_others(estimated, block)
        spreads = np.sqrt(analysis.loadings.prior[block]) * units / sigma
        scaled = _padded(
            spreads[..., None] * axes.back(fields.mT), problem, 1
        )  # so that one program serves
        variances = estimates.variances[block].copy()
        variances[:, layout.variances_of(0)] = axes.back(specific, power=2) * (units / sigma) ** 2
        given = estimates.designs[block], variances, scaled, alone.cross[block]
        means = np.nan_to_num(find_loadings(problem.algebra.quiet, *given).mean)
        loadings = spreads * means[:, :n_found]
        standardised = means[:, :n_found] / sigma
        gammas = axes.back(np.einsum("rf,rlf->rl", loadings, shares * fields))
        parts.append((loadings[:, is_spatial], gammas, standardised**2 @ is_spatial))
    return _Loaded(*map(np.concatenate, zip(*parts, strict=True)))


def _principal_axes(scores: np.ndarray, loadings: np.ndarray) -> np.ndarray:
    """(F, F) the map from the scores to uncorrelated ones, ordered by the variance explained.

    Each has the variance one, and the sign that makes its largest loading positive.
    """
    lower = np.linalg.cholesky(np.atleast_2d(np.cov(scores.T, bias=True)))
    turned, _, axes = np.linalg.svd(loadings @ lower, full_matrices=False)
    signs = np.sign(turned[np.abs(turned).argmax(axis=0), np.arange(len(axes))])
    return np.asarray(np.linalg.solve(lower.T, axes.T * signs))


class _LoadingPrior(NamedTuple):
    root: np.ndarray  # (F, L) as `LatentFactors.prior_root`
    scales: np.ndarray  # (R,)

    @staticmethod
    def of(
        problem: Problem, alone: _Alone, fields: np.ndarray, variances: np.ndarray
    ) -> "_LoadingPrior":
        """Factor the loadings' prior variances (R, F), which are an outer product."""
        typical = variances.mean(axis=0)
        root = np.sqrt(typical)[:, None] * fields
        scales = np.sqrt(variances[:, 0] / typical[0]) * alone.units / alone.estimates.sigma
        return _LoadingPrior(_padded(root, problem), scales)


def _padded(values: np.ndarray, problem: Problem, axis: int = 0) -> np.ndarray:
    """Pad the factors' axis with zeros for the factors that were dropped."""
    return pad(values, problem.spec.n_factors, axis)


def _refit(
    problem: Problem, errors: Errors, alone: _Alone, loaded: _Loaded, prior: _LoadingPrior
) -> Estimates:
    """Fit again with the factors' part as the prior mean, and the loadings integrated out."""
    layout = problem.layout
    centred = replace(problem, prior_means=as_effects(layout, alone.to_all(loaded.gammas)))
    outcome = fit_all(centred, errors)
    solved = outcome.solved
    for block in row_blocks(len(alone.columns), len(prior.root) * layout.n_effects):
        columns = alone.columns[block]
        fields = prior.scales[block, None, None] * prior.root
        given = outcome.designs[columns], solved.variances[columns], fields
        loadings = find_loadings(problem.algebra.quiet, *given)
        of_terms = loadings.root[:, :, layout.fixed]
        solved.covariance[columns] += of_terms.mT @ of_terms
        solved.loglik[columns] -= (loadings.log_det + loaded.penalties[block]) / 2
        solved.edf[columns] += loadings.edf
    return to_estimates(centred, outcome)


def _with_factors(
    problem: Problem, errors: Errors, alone: _Alone, analysed: _Analysed
) -> Estimates:
    layout = problem.layout
    rows = problem.source.sample.rows
    is_kept = analysed.shares.any(axis=0)
    fields = analysed.axes.back((analysed.shares * analysed.analysis.fields.means).T[is_kept])
    loaded = _load(problem, alone, analysed)
    prior = _LoadingPrior.of(problem, alone, fields, analysed.analysis.loadings.prior[:, is_kept])
    estimates = _refit(problem, errors, alone, loaded, prior)

    sample = rows.take(sample_rows(rows.keep, SAMPLE_ROWS))
    scores = fields_at(layout, fields, sample, problem.placement.quiet)
    axes = _principal_axes(scores, loaded.loadings / alone.units[:, None])
    loadings = np.linalg.solve(axes, loaded.loadings.T).T

    deviations = estimates.posterior(layout, problem.placement).deviations()[alone.columns]
    shared = np.sum(loadings**2, axis=1)
    wholes = shared + _field_variances(problem, alone.columns, np.nan_to_num(deviations))
    shares = alone.units**-2 @ loadings**2 / (alone.units**-2 @ wholes)
    # As with principal components, distances between scores then count what matters most.
    axes, loadings = axes * np.sqrt(shares), loadings / np.sqrt(shares)
    gammas, means = axes.T @ fields, scores.mean(axis=0) @ axes
    gammas, means, shares = (_padded(values, problem) for values in (gammas, means, shares))
    latent = LatentFactors(gammas, means, shares, prior.root)
    of_responses = shared / np.where(wholes > 0, wholes, 1)
    return _reported(
        estimates, alone, latent, _padded(loadings, problem, 1), of_responses, prior.scales
    )


def _without_factors(
    problem: Problem, errors: Errors, batch: Estimates, alone: _Alone
) -> Estimates:
    estimates = to_estimates(problem, fit_all(problem, errors)) if problem.spec.local else batch
    latent = LatentFactors.none(problem.spec.n_factors, problem.layout.basis.n_vectors)
    zeros = np.zeros((len(alone.columns), problem.spec.n_factors))
    return _reported(estimates, alone, latent, zeros, zeros[:, 0], zeros[:, 0])


def _reported(
    estimates: Estimates,
    alone: _Alone,
    latent: LatentFactors,
    loadings: np.ndarray,
    shares: np.ndarray,
    scales: np.ndarray,
) -> Estimates:
    return replace(
        estimates,
        reported={**estimates.reported, "factor_share": alone.to_all(shares, np.nan)},
        latent=latent,
        loadings=alone.to_all(loadings, np.nan),
        loading_scales=alone.to_all(scales),
    )


def fit_together(problem: Problem, errors: Errors) -> Estimates:
    """The estimates of any problem, with or without latent factors."""
    if not problem.spec.n_factors:
        return to_estimates(problem, fit_all(problem, errors))
    problem, layout = replace(problem.with_moments(), start=None), problem.layout
    batch, alone = _fit_alone(problem)
    n_factors = min(problem.spec.n_factors, len(alone.columns) - 1)
    with serial_blas():  # whose idle threads would spin on the cores that JAX needs
        analysed = _analyse(problem, alone, n_factors) if n_factors > 0 else None
    if analysed is not None and analysed.shares.any():
        estimates = _with_factors(problem, errors, alone, analysed)
    else:
        estimates = _without_factors(problem, errors, batch, alone)
    of_field = batch.effects[:, layout.effects_of(0)], batch.variances[:, layout.variances_of(0)]
    return replace(
        estimates, spatial_statistic=batch.spatial_statistic, fields_alone=np.stack(of_field, 1)
    )
