"""Standard errors that take each row's noise from its own residual."""

from dataclasses import replace
from functools import partial

import numpy as np

from jesf.engine.estimates import Estimates
from jesf.engine.problem import Problem
from jesf.inference.residuals import Predictors
from jesf.inputs.rows import Rows
from jesf.passes.sources import Partition
from jesf.runtime.placement import Placement


def influences(predictors: Predictors, rows: Rows) -> np.ndarray:
    """(n, R, K) each row's influence on X's coefficients, in standard form."""
    covariance = predictors.posterior.coef_effect_covariance()
    count, n_terms, size = covariance.shape
    each_term = predictors.posterior.take(np.arange(count).repeat(n_terms))
    each_term = replace(each_term, effects=covariance.reshape(-1, size), pins=None)
    return each_term.mean(replace(rows, offset=None)).reshape(-1, count, n_terms)


def _of_chunk(predictors: Predictors, rows: Rows) -> np.ndarray:
    """(R, K, K) Σ noise a a', where a is a row's influence."""
    noise = predictors.residuals(rows).noise(predictors.posterior.variance(rows))[rows.keep]
    weighted = (influences(predictors, rows)[rows.keep] * np.sqrt(noise)[..., None]).swapaxes(0, 1)
    return np.asarray(weighted.swapaxes(1, 2) @ weighted)


def _of_rows(predictors: Predictors, partition: Partition, placement: Placement) -> np.ndarray:
    rows = partition.rows
    n_terms = predictors.posterior.layout.n_terms
    if not rows.keep.any():
        return np.zeros((len(predictors.columns), n_terms, n_terms))
    chunks = predictors.chunks(n_terms * len(rows.keep))
    return np.vstack([_of_chunk(chunk, rows) for chunk in chunks])


def _of_priors(predictors: Predictors) -> np.ndarray:
    """(R, K, K) what the random effects add to the covariance, at the model's variances."""
    posterior = predictors.posterior
    variances = posterior.layout.spread(posterior.variances)
    covariance = posterior.coef_effect_covariance()
    relative = covariance / np.where(variances > 0, variances, np.inf)[:, None]
    if posterior.pins is not None:  # which act as a prior
        fixed = posterior.layout.fixed
        relative[:, :, fixed] = covariance[:, :, fixed] @ posterior.pins
    return np.asarray(relative @ covariance.swapaxes(1, 2))


def with_covariance(estimates: Estimates, predictors: Predictors, of_rows: np.ndarray) -> Estimates:
    """Replace the standard errors and correlations of X's coefficients.

    `of_rows` (R, K, K) is the part of their covariance that the rows' noise gives, relative to σ².
    """
    layout = predictors.posterior.layout
    chunks = predictors.chunks(layout.n_terms * layout.n_effects)
    covariance = of_rows + np.vstack([_of_priors(chunk) for chunk in chunks])
    assert estimates.correlation is not None
    se = estimates.se.copy()
    correlation = estimates.correlation.copy()
    columns = predictors.columns
    spread, correlation[columns] = layout.setting.standard.spread_of_terms(covariance)
    se[columns] = predictors.sigma[:, None] * spread
    return replace(estimates, se=se, correlation=correlation)


def with_sandwich(problem: Problem, estimates: Estimates) -> Estimates:
    predictors = Predictors.of(problem.layout, problem.spec.family, estimates, problem.placement)
    if problem.spec.cov_type != "robust" or not predictors.columns.size:
        return estimates
    of_rows = problem.source.total(partial(_of_rows, predictors), problem.placement)
    return with_covariance(estimates, predictors, of_rows)
