"""The curves of penalised splines."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
from scipy import special

from jesf.engine.posterior import Posterior
from jesf.inputs.roles.covariates import find_terms
from jesf.inputs.tables.columns import as_columns
from jesf.inputs.tables.values import on_host
from jesf.messages import listed
from jesf.results.tables import as_labels
from jesf.terms.layout import Layout
from jesf.terms.smooth import Smooth

N_POINTS = 100


def _find(layout: Layout, name: Hashable) -> tuple[int, Smooth]:
    smooths = {k: term for k, term in enumerate(layout.terms) if isinstance(term, Smooth)}
    if not smooths:
        raise ValueError("This fit has no smooth term: it was made without smooth=.")
    positions = find_terms([name], layout.setting.names, "term")
    for number, term in smooths.items():
        if [term.position] == positions:
            return number, term
    names = listed(term.name for term in smooths.values())
    raise ValueError(f"term must be one that is smooth: {names}; got {name!r}.")


def _read_points(values: object, term: Smooth) -> np.ndarray:
    if values is None:
        return np.linspace(term.knots[0], term.knots[-1], N_POINTS)
    points = on_host(as_columns([values] if np.isscalar(values) else values, "values").values)
    if points.shape[1] != 1 or not np.isfinite(points).all():
        raise ValueError(f"values must be a vector of finite values of {term.name!r}.")
    return points[:, 0]


def smooth_effect(
    posterior: Posterior,
    sigma: np.ndarray,
    responses: Sequence[Hashable],
    name: Hashable,
    values: object,
    level: float,
) -> pd.DataFrame:
    layout = posterior.layout
    number, term = _find(layout, name)
    points = _read_points(values, term)
    weights = np.zeros((layout.n_dense, len(points)))
    weights[layout.effects_of(number)] = term.columns_at(points).T
    to_slope = layout.setting.standard.to_terms[term.position]
    weights[layout.fixed] = np.outer(to_slope, points - term.mean)

    estimate = posterior.effects[:, : layout.n_dense] @ weights
    roots = (posterior.take(chunk).roots().dense for chunk in posterior.chunks())
    se = sigma[:, None] * np.vstack([np.linalg.norm(root @ weights, axis=1) for root in roots])
    margin = special.ndtri((1 + level) / 2) * se
    columns = {
        "response": np.repeat(as_labels(responses), len(points)),
        "value": np.tile(points, len(responses)),
        "estimate": estimate,
        "std_error": se,
        "conf_low": estimate - margin,
        "conf_high": estimate + margin,
    }
    return pd.DataFrame({name: array.ravel() for name, array in columns.items()}).infer_objects()
