"""The standard error of ρ, and how the coefficients move with it."""

from dataclasses import replace

import numpy as np

from jesf.core.autoregression import shape_uncertainty
from jesf.engine.autoregression import is_autoregressive, on_areas
from jesf.engine.estimates import Estimates
from jesf.engine.problem import Problem


def add_rho_uncertainty(problem: Problem, estimates: Estimates) -> Estimates:
    """Add ρ's standard error, from the likelihood's curvature, and the coefficients' drift with ρ.

    With no spatial variance ρ has no standard error.
    """
    if not is_autoregressive(problem.spec, problem.layout):
        return estimates
    rho = estimates.reported["rho"]
    variance = estimates.variances[:, 0]
    se, drift = np.full(len(rho), np.nan), np.zeros_like(estimates.coef)
    fitted = np.flatnonzero((estimates.sigma > 0) & (variance > 0))
    if fitted.size:
        systems = problem.first_systems(fitted)
        params = np.column_stack([np.log(variance[fitted]), -np.log1p(-rho[fitted])])
        of_shape, slopes = on_areas(problem.algebra.quiet, shape_uncertainty, systems, params)
        se[fitted] = of_shape * (1 - rho[fitted])
        drift[fitted] = systems.scale[:, None] * slopes @ problem.layout.setting.standard.to_terms.T
    return replace(
        estimates, reported={"rho": rho, "rho_se": se, **estimates.reported}, drift=drift
    )
