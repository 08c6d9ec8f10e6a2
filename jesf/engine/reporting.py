"""From the outcome of the loop to estimates in the user's units."""

from dataclasses import replace

import numpy as np

from jesf.engine.aliasing import INVOLVED, is_pinned, log_volumes
from jesf.engine.estimates import Estimates
from jesf.engine.laplace import separation
from jesf.engine.outcome import Outcome
from jesf.engine.problem import Problem
from jesf.engine.status import SUCCESSES, Status
from jesf.messages import counted, listed, warn, which
from jesf.terms.base import TermEstimates

# A share of the residual sum of squares on X alone, below which the sums' rounding dominates.
UNRESOLVED = 1e-11
FLOAT32_RESOLUTION = 2e-4


def _n_obs(problem: Problem, outcome: Outcome) -> np.ndarray:
    n_rows = np.array([design.n_rows for design in outcome.designs], np.int64)
    return np.asarray(n_rows - problem.aliasing.extra_rows)


def _has_spatial_part(problem: Problem, outcome: Outcome) -> np.ndarray:
    """(R,) True for a fit with a spatial variance, a non-zero prior mean or correlated errors."""
    on_vectors = np.isin(problem.layout.owners, problem.layout.spatial_terms)
    correlated = ~np.isnan(outcome.error_parameters).all(axis=1)
    has_mean = problem.prior_means is not None and problem.prior_means.any(axis=1)
    return np.asarray(outcome.solved.variances[:, on_vectors].any(axis=1) | has_mean | correlated)


def _estimates(problem: Problem, outcome: Outcome, sigma: np.ndarray) -> Estimates:
    """The estimates that all families have in common."""
    spec = problem.spec
    layout = problem.layout
    solved = outcome.solved
    standard = layout.setting.standard
    status = outcome.status.copy()
    effects = solved.effects * outcome.scale[:, None]
    effects[:, layout.fixed] += outcome.pilot
    effects += problem.prior_means_of(np.arange(len(effects)))
    n_obs = _n_obs(problem, outcome)
    loglik = solved.loglik - (n_obs - problem.ranks * spec.reml) * np.log(outcome.scale)
    pins = problem.aliasing.pins
    loglik += spec.reml * (np.linalg.slogdet(standard.to_terms)[1] + log_volumes(standard, pins))
    if not spec.family.is_linear:  # whose constant counts the coefficients, and not the contrasts
        loglik -= spec.reml * problem.aliasing.counts * np.log(2 * np.pi) / 2
    n_parameters = (
        problem.ranks
        + np.isinf(solved.variances).sum(axis=1)
        + sum(prior.n_parameters for prior in layout.priors)
        - (solved.term_edf == 0) @ layout.n_parameters_under_bic
        + np.count_nonzero(~np.isnan(outcome.error_parameters), axis=1)
        + float(spec.family.is_linear + len(spec.family.parameters))
    )
    if spec.is_random:
        is_flat = (status == Status.CONVERGED) & ~_has_spatial_part(problem, outcome)
        status[is_flat] = Status.NO_SPATIAL_VARIANCE
    reported: dict[str, np.ndarray] = {}
    for number, (term, recipe) in enumerate(zip(layout.terms, layout.recipes, strict=True)):
        variances = solved.variances[:, layout.variances_of(number)]
        shape = outcome.theta[:, 1, number]
        edf = solved.term_edf[:, number]
        reported |= term.report(TermEstimates(recipe.spectrum, variances, shape, sigma, edf))
    if outcome.of_family is not None:
        reported.update(
            zip(spec.family.parameter_names, outcome.of_family.parameters.T, strict=True)
        )
    spread, correlation = standard.spread_of_terms(solved.covariance)
    return Estimates(
        status=status.astype(str),
        n_obs=n_obs,
        coef=effects[:, layout.fixed] @ standard.to_terms.T,
        se=np.where(sigma[:, None] == 0, 0, sigma[:, None] * spread),
        correlation=correlation,
        sigma=sigma,
        loglik=np.where((sigma == 0) | (not spec.family.has_likelihood), np.nan, loglik),
        n_parameters=n_parameters,
        edf=solved.edf,
        reported=reported,
        designs=outcome.designs,
        effects=effects,
        variances=solved.variances,
        error_parameters=outcome.error_parameters,
        pins=pins,
        theta=outcome.theta,
        prior_means=problem.prior_means,
    )


def _check_float32(problem: Problem, outcome: Outcome) -> None:
    resolved = FLOAT32_RESOLUTION * problem.sums.squares
    coarse = np.count_nonzero(outcome.solved.residual_squares < resolved)
    if problem.placement.precision == "float32" and coarse:
        warn(
            f"The vectors fit {counted(coarse, 'response')} so closely that float32 sums may put "
            "the standard errors off by more than 0.1%. Use precision='float64'."
        )


def _spatial_statistic(problem: Problem, outcome: Outcome) -> np.ndarray | None:
    """The test statistic of the spatial term: the likelihood ratio, or for ESF the F statistic.

    None where its null distribution is not known.
    """
    spec = problem.spec
    layout = problem.layout
    solved = outcome.solved
    if len(layout.terms) > 1 or outcome.error_parameters.size or spec.select != "all":
        return None
    if spec.is_random:
        return np.asarray(2 * outcome.height)
    ratio = problem.screen.residual_squares / solved.residual_squares
    return np.asarray(
        (ratio - 1) * (_n_obs(problem, outcome) - solved.edf) / (solved.edf - problem.ranks)
    )


def _of_linear_model(problem: Problem, outcome: Outcome) -> Estimates:
    spec = problem.spec
    layout = problem.layout
    screen = problem.screen
    status = outcome.status
    solved = outcome.solved
    n_obs = _n_obs(problem, outcome)
    _check_float32(problem, outcome)
    if not spec.is_random:
        status[(status == Status.NOT_CONVERGED) & np.isnan(solved.penalty)] = Status.COLLINEAR
    status[solved.residual_squares < UNRESOLVED * screen.residual_squares] = Status.PERFECT
    exact = (status == Status.PERFECT) | (status == Status.CONSTANT)
    by_terms = exact & np.isnan(solved.penalty)
    solved.effects[by_terms] = 0
    solved.effects[by_terms, layout.fixed] = screen.coef[by_terms]
    solved.edf[by_terms] = problem.ranks[by_terms]

    unexplained = np.where(exact, 0, solved.residual_squares / (n_obs - solved.edf))
    variance = unexplained
    if spec.is_random:  # Eq. 23
        squares = solved.residual_squares + (spec.variance == "reml") * solved.penalty
        variance = np.where(exact, 0, squares / (n_obs - problem.ranks))
    adj_r2 = 1 - unexplained / (screen.total_squares / (n_obs - 1))
    share = 1 - unexplained / (screen.residual_squares / (n_obs - problem.ranks))
    share = np.where(by_terms, np.nan, np.clip(share, 0, 1) * _has_spatial_part(problem, outcome))
    return replace(
        _estimates(problem, outcome, outcome.scale * np.sqrt(variance)),
        adj_r2=np.where(status == Status.CONSTANT, np.nan, adj_r2),
        # Undefined with a term that is not on the vectors, which also explains what X leaves.
        spatial_share=share if len(layout.on_vectors) == len(layout.terms) else None,
        spatial_statistic=_spatial_statistic(problem, outcome),
    )


def _with_separated(estimates: Estimates, separations: np.ndarray) -> Estimates:
    is_separated = separations.any(axis=(1, 2))
    if not is_separated.any():
        return estimates
    is_partial = is_separated & np.isin(estimates.status, SUCCESSES)
    status = np.where(is_partial, Status.SEPARATION.value, estimates.status)
    return replace(estimates, status=status, separations=separations)


def _of_family(problem: Problem, outcome: Outcome) -> Estimates:
    assert outcome.of_family is not None
    dispersion, excess_p, _, separations, working, skew, _ = outcome.of_family
    dispersion[outcome.status == Status.PERFECT] = 0
    sigma = np.sqrt(dispersion)
    if not problem.spec.family.has_dispersion:
        sigma = np.where(np.isnan(dispersion), np.nan, 1.0)
    estimates = _estimates(problem, outcome, sigma)
    # A family's own parameter of that name takes the place of Pearson's.
    dispersion = estimates.reported.get("dispersion", dispersion)
    estimates = replace(
        estimates, dispersion=dispersion, excess_p=excess_p, working=working, skew=skew
    )
    return _with_separated(estimates, separations)


def to_estimates(problem: Problem, outcome: Outcome) -> Estimates:
    """Convert an outcome to estimates. The outcome is overwritten, and must not be used again."""
    outcome.solved.edf[:] -= problem.aliasing.counts
    of_model = _of_linear_model if problem.spec.family.is_linear else _of_family
    with np.errstate(divide="ignore", invalid="ignore"):  # of responses that have no fit
        return of_model(problem, outcome)


def _aliased(problem: Problem, estimates: Estimates, pins: np.ndarray) -> np.ndarray:
    """(R, K) True for coefficients that depend on a pin. Warns once if any had an estimate."""
    setting = problem.layout.setting
    least_share = INVOLVED[problem.placement.precision]
    is_aliased = is_pinned(setting.standard.directions()[0], pins, least_share).T
    is_lost = is_aliased & ~np.isnan(estimates.coef)
    if is_lost.any():
        terms = listed(setting.names[k] for k in np.flatnonzero(is_lost.any(axis=0)).tolist())
        subject = which(setting.labels.responses, is_lost.any(axis=1))
        warn(
            f"X is collinear on the rows of {subject}, as when a level is lacking. The "
            f"coefficients that this leaves open are NaN ({terms}), and so are the predictions "
            "that need them."
        )
    return is_aliased


def mark_undetermined(problem: Problem, estimates: Estimates) -> Estimates:
    """Set separated coefficients to ±inf and aliased ones to NaN.

    Call it after all standard errors have been computed.
    """
    if estimates.pins is None and estimates.separations is None:
        return estimates
    coef, se = estimates.coef.copy(), estimates.se.copy()
    if estimates.separations is not None:
        directions, _ = problem.layout.setting.standard.directions()
        is_separated = is_pinned(directions, estimates.separations, separation.INVOLVED).T
        coef[is_separated], se[is_separated] = np.copysign(np.inf, coef[is_separated]), np.inf
    if estimates.pins is not None:
        is_aliased = _aliased(problem, estimates, estimates.pins)
        coef[is_aliased] = se[is_aliased] = np.nan
    return replace(estimates, coef=coef, se=se, pinned_coef=estimates.coef, pinned_se=estimates.se)
