"""The two tables of a fit."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
from scipy import special

from jesf.results.estimates import Estimates


def _labels(labels: Sequence[Hashable]) -> np.ndarray:
    return np.fromiter(labels, object, len(labels))  # a tuple stays one label


def tidy(
    estimates: Estimates, responses: Sequence[Hashable], terms: Sequence[Hashable], level: float
) -> pd.DataFrame:
    coef, se = estimates.coef, estimates.se
    dof = (estimates.n_obs - estimates.edf)[:, None]
    statistic = coef / np.where(se > 0, se, np.nan)
    margin = special.stdtrit(dof, (1 + level) / 2) * se
    columns = {
        "response": np.repeat(_labels(responses), len(terms)),
        "term": np.tile(_labels(terms), len(responses)),
        "estimate": coef,
        "std_error": se,
        "statistic": statistic,
        "p_value": 2 * special.stdtr(dof, -np.abs(statistic)),
        "conf_low": coef - margin,
        "conf_high": coef + margin,
    }
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()}).infer_objects()


def glance(
    estimates: Estimates, responses: Sequence[Hashable], more: dict[str, np.ndarray]
) -> pd.DataFrame:
    """`more` holds columns that belong before the status."""
    deviance, n_parameters = -2 * estimates.loglik, estimates.n_parameters
    columns = {
        "response": _labels(responses),
        "n_obs": estimates.n_obs,
        "alpha": estimates.alpha,
        "sigma_gamma": estimates.sigma_gamma,
        "sigma": estimates.sigma,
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
