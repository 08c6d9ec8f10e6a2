"""The likelihood of y itself, which compares fits with different X. REML's is of contrasts."""

import numpy as np

from jesf.engine.aliasing import log_volumes
from jesf.engine.estimates import Estimates
from jesf.engine.posterior import Posterior
from jesf.spec import ModelSpec


def _profiled(squares: np.ndarray, dof: np.ndarray) -> np.ndarray:
    """The part of Eq. 20 that holds σ²."""
    return np.asarray(-dof * (1 + np.log(2 * np.pi * squares / dof)) / 2)


def full_loglik(spec: ModelSpec, estimates: Estimates, posterior: Posterior) -> np.ndarray:
    """(R,) the log-likelihood of y at the fit's θ. After REML it is a little below ML's maximum."""
    if not spec.reml:
        return estimates.loglik
    layout = posterior.layout
    n_obs = estimates.n_obs
    sigma = estimates.sigma
    standard = layout.setting.standard
    ranks = estimates.ranks
    with np.errstate(divide="ignore", invalid="ignore"):  # of responses that have no fit
        # REML integrates over β, which multiplies the likelihood by the volume of its covariance.
        loglik = estimates.loglik - np.linalg.slogdet(posterior.coef_covariance())[1] / 2
        loglik -= np.linalg.slogdet(standard.to_terms)[1] + log_volumes(standard, estimates.pins)
        if not spec.family.is_linear:
            return np.asarray(loglik - ranks * np.log(2 * np.pi) / 2)
        dof = n_obs - ranks
        squares = dof.astype(float)  # ε'ε + u'u, over σ²
        if spec.has_paper_variance:
            variances = layout.spread(posterior.variances)
            effects = posterior.in_units_of(sigma).deviations()
            squares += np.sum(effects**2 / np.where(variances > 0, variances, np.inf), axis=1)
        loglik += _profiled(squares, n_obs) - _profiled(squares, dof)
        if estimates.log_slope is not None:  # REML counts the log Jacobian only n - K times
            loglik += ranks * estimates.log_slope
        return np.asarray(loglik - ranks * np.log(sigma))
