"""Random-effects ESF (section 4.3)."""

from dataclasses import replace
from typing import Any

import numpy as np

from jesf.basis.record import Basis
from jesf.inputs.messages import check_choice
from jesf.models.optimum import find_optimum
from jesf.models.problem import SPARE_ROWS, Problem, pose
from jesf.models.screening import screen
from jesf.models.solving import finish, solve_all, to_estimates
from jesf.passes.compilation import float64, pad
from jesf.passes.gathering import Gathered
from jesf.passes.placement import place
from jesf.results.estimates import Estimates
from jesf.results.fit import Fit
from jesf.results.status import Status


def resf(
    y: Any,
    X: Any = None,
    *,
    data: Any = None,
    coords: Any = None,
    basis: Basis | None = None,
    method: str = "reml",
    variance: str = "paper",
    weights: Any = None,
    lonlat: bool | None = None,
    intercept: bool = True,
    missing: str = "drop",
    precision: str | None = None,
    devices: Any = None,
    progress: bool | None = None,
) -> Fit:
    """Fit y = Xβ + Eγ + ε with random γ ~ N(0, σγ² Λ(α)), for one response or many.

    Args:
        y: A vector; an (n, R) matrix, dense or sparse; or with `data` a formula or names.
        X: A matrix; or with `data` names or a right-hand side such as "~ a + b".
        data: A pandas, Polars, Arrow or GeoPandas table.
        coords: Sites (n, D), or their names in `data`. By default `data`'s geometry.
        basis: From `moran_basis`. By default one is built on the rows used.
        method: "reml" or "ml".
        variance: σ² by Eq. 23 ("paper", as spmoran), or with û'û added ("reml", as lme4).
        weights: Precision weights, or their name. Zero drops a row.
        lonlat: Whether coords are degrees of longitude and latitude.
        intercept: Put an intercept first, unless X has a column of ones.
        missing: "drop" rows with missing values, with one warning, or "raise".
        precision: Of the pass over the rows, "float64" or "float32". By default the best
            that the device has.
        devices: "all", a platform such as "cpu", or JAX devices. By default JAX's first.
        progress: Show a bar. By default after two seconds, in terminals and notebooks.
    """
    check_choice("method", method, ("reml", "ml"))
    check_choice("variance", variance, ("paper", "reml"))
    with float64():
        problem = pose(
            y,
            X,
            data=data,
            coords=coords,
            weights=weights,
            basis=basis,
            lonlat=lonlat,
            intercept=intercept,
            missing=missing,
            placement=place(devices, precision, progress),
        )
        gathered = problem.gather()
        estimates = _estimate(problem, gathered, method == "reml", variance)
    options = {"model": "resf", "method": method, "variance": variance}
    return finish(problem, gathered, estimates, options)


def _estimate(problem: Problem, gathered: Gathered, reml: bool, variance: str) -> Estimates:
    placement, n_terms, n_vectors = problem.placement, gathered.n_terms, problem.basis.n_vectors
    screened = screen(gathered, problem.standard, n_terms + SPARE_ROWS, placement.precision)
    usable = screened.status == Status.CONVERGED.value
    eigenvalues = pad(problem.basis.eigenvalues, gathered.n_vectors, mode="edge")
    optimum = find_optimum(gathered, usable, eigenvalues, reml, placement)
    variances = (
        np.exp(optimum.level[:, None]) * (eigenvalues / eigenvalues[0]) ** optimum.alpha[:, None]
    )
    variances[:, n_vectors:] = 0
    solved: Any = solve_all(gathered, np.sqrt(variances), usable, placement, reml=reml, fixed=False)

    status = screened.status.copy()
    status[usable & np.isinf(optimum.level)] = Status.NO_SPATIAL_VARIANCE.value
    status[usable & ~(optimum.converged & np.isfinite(solved.loglik))] = Status.NOT_CONVERGED.value
    squares = solved.residual_squares + (variance == "reml") * solved.penalty
    estimates = to_estimates(
        problem,
        gathered,
        screened,
        solved,
        status=status,
        scales=np.sqrt(variances),
        variance=squares / (gathered.designs.n_rows[gathered.design] - n_terms),
        edf=solved.edf,
        n_parameters=np.full(len(usable), n_terms + 3.0),
        reml=reml,
    )
    relative = np.sqrt(variances.sum(axis=1) / problem.basis.eigenvalues.sum())
    return replace(
        estimates,
        alpha=np.where(usable, optimum.alpha, np.nan),
        sigma_gamma=relative * estimates.sigma,
        spatial_statistic=np.where(usable, 2 * optimum.gain, np.nan),
    )
