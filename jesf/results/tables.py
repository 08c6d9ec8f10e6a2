"""The tables of a fit: `tidy`, `glance` and `group_effects`."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
from scipy import special

from jesf.engine.estimates import Estimates
from jesf.engine.posterior import Posterior
from jesf.inference.discoveries import false_discovery_rates
from jesf.results.model import FittedModel
from jesf.terms.factor import RandomIntercepts

NORMAL_DOF = 1e15  # at which Student's distribution is the normal one to all digits


def as_labels(labels: Sequence[Hashable]) -> np.ndarray:
    return np.fromiter(labels, object, len(labels))  # a tuple stays one label


def degrees_of_freedom(model: FittedModel, estimates: Estimates) -> np.ndarray:
    """The degrees of freedom (R, K) of each coefficient's t test."""
    usual = estimates.n_obs - estimates.edf
    if not model.spec.family.has_dispersion:
        usual = np.full_like(usual, NORMAL_DOF)
    by_term = np.full_like(estimates.coef, np.inf) if estimates.dof is None else estimates.dof
    return np.where(by_term < NORMAL_DOF, by_term, usual[:, None])


def coefficient_table(
    responses: Sequence[Hashable],
    terms: Sequence[Hashable],
    coef: np.ndarray,
    se: np.ndarray,
    dof: np.ndarray,
    confidence: float,
) -> pd.DataFrame:
    """The t tests and intervals of estimates (R, terms), with a row for each response and term."""
    se_of_tests = np.where(np.isinf(se), np.nan, se)  # a separated term has none
    statistic = coef / np.where(se > 0, se_of_tests, np.nan)
    margin = special.stdtrit(dof, (1 + confidence) / 2) * se_of_tests
    columns = {
        "response": np.repeat(as_labels(responses), len(terms)),
        "term": np.tile(as_labels(terms), len(responses)),
        "estimate": coef,
        "std_error": se,
        "statistic": statistic,
        "p_value": 2 * special.stdtr(dof, -np.abs(statistic)),
        "conf_low": coef - margin,
        "conf_high": coef + margin,
    }
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()}).infer_objects()


def with_q_values(table: pd.DataFrame, n_responses: int) -> pd.DataFrame:
    """Add p-values adjusted for the false discovery rate over the responses.

    The table must have the same rows for each response, one response after the other.
    """
    p = table["p_value"].to_numpy().reshape(n_responses, len(table) // max(n_responses, 1))
    return table.assign(q_value=false_discovery_rates(p).ravel())


def tidy(
    model: FittedModel, estimates: Estimates, responses: Sequence[Hashable], confidence: float
) -> pd.DataFrame:
    dof = degrees_of_freedom(model, estimates)
    table = coefficient_table(responses, model.names, estimates.coef, estimates.se, dof, confidence)
    if "quantile" in estimates.reported:
        table["quantile"] = np.repeat(estimates.reported["quantile"], len(model.names))
    return table


def criteria(estimates: Estimates, loglik: np.ndarray) -> dict[str, np.ndarray]:
    return {
        "loglik": loglik,
        "aic": 2 * estimates.n_parameters - 2 * loglik,
        "bic": np.log(np.maximum(estimates.n_obs, 1)) * estimates.n_parameters - 2 * loglik,
    }


def glance(
    model: FittedModel,
    estimates: Estimates,
    responses: Sequence[Hashable],
    extra_columns: dict[str, np.ndarray],
) -> pd.DataFrame:
    """The table with a row for each response. `extra_columns` go just before the status."""
    columns = {
        "response": as_labels(responses),
        "n_obs": estimates.n_obs,
        **estimates.reported,
        "sigma": estimates.sigma if model.spec.family.is_linear else None,
        "dispersion": estimates.dispersion,
        **criteria(estimates, estimates.loglik),
        "edf": estimates.edf,
        "adj_r2": estimates.adj_r2,
        "spatial_share": estimates.spatial_share,
        "spatial_statistic": estimates.spatial_statistic,
        **extra_columns,
        "status": estimates.status,
    }
    present = {name: values for name, values in columns.items() if values is not None}
    return pd.DataFrame(present).infer_objects()


def group_effects(
    posterior: Posterior, sigma: np.ndarray, responses: Sequence[Hashable]
) -> pd.DataFrame:
    layout = posterior.layout
    groups = {
        number: term
        for number, term in enumerate(layout.terms)
        if isinstance(term, RandomIntercepts)
    }
    places = np.concatenate([layout.effects_of(number) for number in groups])
    names = as_labels([term.name for term in groups.values() for _ in term.labels])
    levels = as_labels([level for term in groups.values() for level in term.labels])
    columns = {
        "response": np.repeat(as_labels(responses), len(places)),
        "group": np.tile(names, len(responses)),
        "level": np.tile(levels, len(responses)),
        "estimate": posterior.effects[:, places].ravel(),
        "std_error": (sigma[:, None] * np.sqrt(posterior.effect_variances()[:, places])).ravel(),
    }
    return pd.DataFrame(columns).infer_objects()
