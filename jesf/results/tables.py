"""The two tables of a fit."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from jesf.results.estimates import Estimates
from jesf.results.model import Model

NORMAL_DOF = 1e15  # at which Student's distribution is the normal one to all digits


def as_labels(labels: Sequence[Hashable]) -> np.ndarray:
    return np.fromiter(labels, object, len(labels))  # a tuple stays one label


def has_known_scale(model: Model) -> bool:
    return model.options["family"] in ("poisson", "binomial")


def _components(model: Model, estimates: Any) -> dict[str, np.ndarray]:
    """The parameters beyond α, σγ and σ."""
    columns, sigma = {}, estimates.sigma
    for block, term in enumerate(model.varying):
        columns[f"alpha[{model.terms[term]}]"] = estimates.varying_alpha[:, block]
        columns[f"sigma_gamma[{model.terms[term]}]"] = estimates.varying_sigma[:, block]
    for factor, grouping in enumerate(model.labels.groups):
        columns[f"sigma[{grouping.name}]"] = sigma * estimates.group_scales[:, factor]
    if estimates.local is not None:
        ratio, columns["local_range"] = np.exp(estimates.local.T)
        columns["sigma_local"] = sigma * np.sqrt(np.nan_to_num(ratio))
    return columns


def tidy(
    model: Model, estimates: Estimates, responses: Sequence[Hashable], level: float
) -> pd.DataFrame:
    coef, se, terms = estimates.coef, estimates.se, model.terms
    dof = (estimates.n_obs - estimates.edf)[:, None]
    if has_known_scale(model):
        dof = np.full_like(dof, NORMAL_DOF)
    statistic = coef / np.where(se > 0, se, np.nan)
    margin = special.stdtrit(dof, (1 + level) / 2) * se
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


def glance(
    model: Model, estimates: Estimates, responses: Sequence[Hashable], more: dict[str, np.ndarray]
) -> pd.DataFrame:
    """`more` holds columns that belong before the status."""
    deviance, n_parameters = -2 * estimates.loglik, estimates.n_parameters
    columns = {
        "response": as_labels(responses),
        "n_obs": estimates.n_obs,
        "alpha": estimates.alpha,
        "sigma_gamma": estimates.sigma_gamma,
        **_components(model, estimates),
        "sigma": None if model.family else estimates.sigma,
        "dispersion": estimates.dispersion,
        "loglik": estimates.loglik,
        "aic": deviance + 2 * n_parameters,
        "bic": deviance + np.log(np.maximum(estimates.n_obs, 1)) * n_parameters,
        "edf": estimates.edf,
        "adj_r2": estimates.adj_r2,
        "spatial_share": estimates.spatial_share,
        "spatial_statistic": estimates.spatial_statistic,
        **more,
        "status": estimates.status,
    }
    present = {name: values for name, values in columns.items() if values is not None}
    return pd.DataFrame(present).infer_objects()
