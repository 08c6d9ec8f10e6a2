"""The coefficients taken together: their covariance, and Wald's test of several."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
from scipy import linalg, special

from jesf.engine.aliasing import INVOLVED, pinned_axes
from jesf.engine.estimates import Estimates
from jesf.inputs.covariates import find_terms
from jesf.messages import listed, warn
from jesf.results.model import Model
from jesf.results.tables import NORMAL_DOF, as_labels, degrees_of_freedom
from jesf.runtime.placement import Placement
from jesf.terms.smooth import Smooth


def correlation(model: Model, estimates: Estimates, placement: Placement) -> np.ndarray:
    """(R, K, K)"""
    if estimates.correlation is not None:
        return estimates.correlation
    covariance = estimates.posterior(model.layout, placement).covariance_of_terms()
    return model.layout.setting.standard.spread_of_terms(covariance)[1]


def covariance(se: np.ndarray, correlation: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore", invalid="ignore"):
        products = se[:, :, None] * se[:, None]
        is_given = np.eye(se.shape[1], dtype=bool) | (products == 0)
        between = np.where(np.isinf(products), np.nan, products * correlation)
        return np.where(is_given, products, between)


def _warn_of_smooths(model: Model, chosen: Sequence[int]) -> None:
    smooths = (term for term in model.layout.terms if isinstance(term, Smooth))
    if names := [term.name for term in smooths if term.position in chosen]:
        warn(
            f"Of the smooth {listed(names)} this tests only the straight line. See smooth_effect() "
            "for the curve, or compare() with a fit that lacks the term."
        )


def _test_estimable(
    model: Model, estimates: Estimates, response: int, chosen: list[int]
) -> tuple[float, int]:
    """F and its numerator's freedom, for the contrasts of these terms that the rows determine."""
    pins, coef, se = estimates.pins, estimates.pinned_coef, estimates.pinned_se
    assert pins is not None and coef is not None and se is not None
    assert estimates.correlation is not None
    directions, unit = model.layout.setting.standard.directions()
    is_aliased = np.isnan(estimates.coef[response, chosen])
    open_ways = directions[chosen] @ pinned_axes(pins[response]) * is_aliased[:, None]
    contrasts = linalg.null_space(open_ways.T, rcond=INVOLVED[model.precision]).T
    if not len(contrasts):
        return np.nan, 0
    values = contrasts @ (coef[response] / unit)[chosen]
    spread = contrasts * (se[response] / unit)[chosen]
    between = spread @ estimates.correlation[response][np.ix_(chosen, chosen)] @ spread.T
    return float(values @ np.linalg.solve(between, values)) / len(values), len(values)


def wald_test(
    model: Model,
    estimates: Estimates,
    correlation: np.ndarray,
    responses: Sequence[Hashable],
    terms: object,
) -> pd.DataFrame:
    chosen = find_terms(terms, model.names, "terms", model.labels.covariates.formula)
    if not chosen:
        raise ValueError("terms is empty: name the coefficients to test.")
    _warn_of_smooths(model, chosen)
    se = estimates.se[:, chosen]
    testable = (np.isfinite(se) & (se > 0)).all(axis=1)
    ratios = estimates.coef[testable][:, chosen] / se[testable]
    solved = np.linalg.solve(correlation[np.ix_(testable, chosen, chosen)], ratios[..., None])
    statistic = np.full(len(se), np.nan)
    statistic[testable] = np.mean(ratios * solved[..., 0], axis=1)
    df_num = np.full(len(se), len(chosen))
    if estimates.pinned_se is not None:
        pinned_se = estimates.pinned_se[:, chosen]
        is_partial = ~testable & (np.isfinite(pinned_se) & (pinned_se > 0)).all(axis=1)
        for own in np.flatnonzero(is_partial).tolist():
            statistic[own], df_num[own] = _test_estimable(model, estimates, own, chosen)
    dof = degrees_of_freedom(model, estimates)[:, chosen].min(axis=1)
    is_normal = dof >= NORMAL_DOF
    of_chi_square = special.chdtrc(df_num, df_num * statistic)
    columns = {
        "response": as_labels(responses),
        "statistic": statistic,
        "df_num": df_num,
        "df_denom": np.where(is_normal, np.inf, dof),
        "p_value": np.where(is_normal, of_chi_square, special.fdtrc(df_num, dof, statistic)),
    }
    return pd.DataFrame(columns).infer_objects()
