"""The coefficients taken together: their covariance, and Wald's test of several."""

from collections.abc import Hashable, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, special

from jesf.engine.estimates import Estimates
from jesf.inputs.roles.covariates import find_terms
from jesf.inputs.tables.columns import to_pandas
from jesf.inputs.tables.values import on_host
from jesf.messages import listed, warn
from jesf.results.combinations import Coefficients
from jesf.results.model import FittedModel
from jesf.results.tables import NORMAL_DOF, as_labels
from jesf.runtime.placement import Placement
from jesf.terms.smooth import Smooth


def correlation(model: FittedModel, estimates: Estimates, placement: Placement) -> np.ndarray:
    """The correlation matrices (R, K, K) of the coefficients."""
    if estimates.correlation is not None:
        return estimates.correlation
    covariance = estimates.posterior(model.layout, placement).coef_covariance()
    return model.layout.setting.standard.spread_of_terms(covariance)[1]


def covariance(se: np.ndarray, correlation: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore", invalid="ignore"):
        products = se[:, :, None] * se[:, None]
        is_given = np.eye(se.shape[1], dtype=bool) | (products == 0)
        between = np.where(np.isinf(products), np.nan, products * correlation)
        return np.where(is_given, products, between)


def _warn_of_smooths(model: FittedModel, chosen: Sequence[int]) -> None:
    smooths = (term for term in model.layout.terms if isinstance(term, Smooth))
    if names := [term.name for term in smooths if term.position in chosen]:
        warn(
            f"Of the smooth {listed(names)} this tests only the straight line. See smooth_effect() "
            "for the curve, or compare() with a fit that lacks the term."
        )


def _holds_weights(model: FittedModel, terms: Any) -> bool:
    """Whether `terms` is a hypothesis matrix, or one row of it, as opposed to names."""
    if getattr(terms, "ndim", None) == 2:
        return True
    is_vector = isinstance(terms, list | tuple) or (isinstance(terms, np.ndarray) and terms.ndim)
    if not is_vector or not len(terms):
        return False
    if all(isinstance(row, list | np.ndarray) for row in terms):
        return True
    # The columns of X may be named by numbers or tuples.
    is_unnamed = all(isinstance(item, Real | tuple) and item not in model.names for item in terms)
    return is_unnamed and (isinstance(terms[0], tuple) or len(terms) == len(model.names))


def _read_matrix(model: FittedModel, given: Any) -> np.ndarray:
    """The user's hypothesis matrix (M, K), checked and reduced to linearly independent rows."""
    n_terms = len(model.names)
    try:
        matrix = np.atleast_2d(on_host(given))
    except (TypeError, ValueError):
        raise ValueError("terms must be names, or rows of numbers of one length.") from None
    if isinstance(given, pd.DataFrame):
        matrix = matrix @ np.eye(n_terms)[find_terms(given.columns, model.names, "terms")]
    if matrix.shape[1:] != (n_terms,):
        raise ValueError(
            f"terms has shape {matrix.shape}, but needs a column for each of the fit's {n_terms} "
            f"terms: {listed(model.names, 30)}."
        )
    if not (np.isfinite(matrix).all() and matrix.any()):
        raise ValueError("terms must be a matrix of finite numbers that are not all zero.")
    matrix = matrix[matrix.any(axis=1)]
    scaled = matrix / np.abs(matrix).max(axis=1, keepdims=True)
    _, order = linalg.qr(scaled.T, mode="r", pivoting=True)
    return np.asarray(matrix[order[: np.linalg.matrix_rank(scaled)]])


def _hypotheses(model: FittedModel, terms: Any) -> np.ndarray:
    """The linear combinations (M, K) of the coefficients that are tested."""
    terms = to_pandas(terms)
    if _holds_weights(model, terms):
        return _read_matrix(model, terms)
    chosen = find_terms(terms, model.names, "terms", model.labels.covariates.formula)
    if not chosen:
        raise ValueError("terms is empty: name the coefficients to test.")
    return np.eye(len(model.names))[chosen]


def _f_statistics(values: np.ndarray, se: np.ndarray, correlation: np.ndarray) -> np.ndarray:
    """Wald's F statistics (R,), with NaN where a standard error is zero or not finite."""
    testable = (np.isfinite(se) & (se > 0)).all(axis=1)
    ratios = values[testable] / se[testable]
    statistics = np.full(len(se), np.nan)
    solved = np.linalg.solve(correlation[testable], ratios[..., None])
    statistics[testable] = np.mean(ratios * solved[..., 0], axis=1)
    return statistics


def _estimable(coefficients: Coefficients, response: int, hypotheses: np.ndarray) -> np.ndarray:
    """The combinations of the hypotheses that are estimable from one response's rows."""
    sizes = np.hypot.reduce(np.abs(hypotheses @ coefficients.to_terms), axis=1, keepdims=True)
    open_parts = coefficients.parts_in(coefficients.lacking[response], hypotheses)
    axes, lengths, _ = np.linalg.svd(open_parts)
    return np.asarray(axes[:, lengths <= 1].T @ (hypotheses / sizes))


def wald_test(
    model: FittedModel, coefficients: Coefficients, responses: Sequence[Hashable], terms: object
) -> pd.DataFrame:
    hypotheses = _hypotheses(model, terms)
    _warn_of_smooths(model, np.flatnonzero(hypotheses.any(axis=0)).tolist())
    statistic = _f_statistics(*coefficients.combine(hypotheses[None]))
    df_num = np.full(len(statistic), len(hypotheses))
    is_partial = coefficients.are_inestimable(hypotheses).any(axis=1) & ~np.isnan(statistic)
    for response in np.flatnonzero(is_partial).tolist():
        estimable = _estimable(coefficients, response, hypotheses)
        combined = coefficients.combine(estimable[None], slice(response, response + 1))
        statistic[response] = _f_statistics(*combined)[0] if len(estimable) else np.nan
        df_num[response] = len(estimable)
    statistic[coefficients.are_separated(hypotheses).any(axis=1)] = np.nan

    dof = coefficients.least_dof(hypotheses).min(axis=1)
    is_normal = dof >= NORMAL_DOF
    chi_square_p = special.chdtrc(df_num, df_num * statistic)
    columns = {
        "response": as_labels(responses),
        "statistic": statistic,
        "df_num": df_num,
        "df_denom": np.where(is_normal, np.inf, dof),
        "p_value": np.where(is_normal, chi_square_p, special.fdtrc(df_num, dof, statistic)),
    }
    return pd.DataFrame(columns).infer_objects()
