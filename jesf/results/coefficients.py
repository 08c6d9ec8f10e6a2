"""The coefficients taken together: their covariance, and Wald's test of several."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
from scipy import special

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
    dof = degrees_of_freedom(model, estimates)[:, chosen].min(axis=1)
    is_normal = dof >= NORMAL_DOF
    of_chi_square = special.chdtrc(len(chosen), len(chosen) * statistic)
    columns = {
        "response": as_labels(responses),
        "statistic": statistic,
        "df_num": len(chosen),
        "df_denom": np.where(is_normal, np.inf, dof),
        "p_value": np.where(is_normal, of_chi_square, special.fdtrc(len(chosen), dof, statistic)),
    }
    return pd.DataFrame(columns).infer_objects()
