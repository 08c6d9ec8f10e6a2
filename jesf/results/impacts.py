"""The direct, indirect and total impacts of a lag or error model's covariates."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
from scipy import special

from jesf.core.priors import AUTOREGRESSIVE
from jesf.engine.estimates import Estimates
from jesf.results.model import FittedModel
from jesf.results.tables import as_labels, degrees_of_freedom
from jesf.terms.autoregressive import lag_factors

KINDS = ("direct", "indirect", "total")


def _multipliers(model: FittedModel, shapes: np.ndarray) -> np.ndarray:
    """The factors (3, R, 1) that turn β into the direct, indirect and total impacts.

    The first is the mean diagonal of I + E diag(g) E', the last is its mean row sum, and the
    indirect one is their difference.
    """
    vectors = model.basis.vectors()
    factors = lag_factors(model.layout.spectrum[model.layout.effects_of(0)], -np.expm1(-shapes))
    factors *= model.layout.has_lag
    direct = 1 + factors.sum(axis=1) / len(vectors)
    total = 1 + factors @ vectors.sum(axis=0) ** 2 / len(vectors)
    return np.array([direct, total - direct, total])[..., None]


def _moves_with_rho(model: FittedModel, estimates: Estimates, z: float) -> np.ndarray:
    """The change (2, 3, R, K) in each impact as ρ moves to either end of its interval."""
    rho = estimates.reported["rho"]
    shapes = -np.log1p(-rho)
    moves = np.zeros((2, len(KINDS), *estimates.coef.shape))
    if model.layout.has_lag:
        margin = z * np.nan_to_num(estimates.reported["rho_se"]) / (1 - rho)
        ends = np.clip([shapes - margin, shapes + margin], *AUTOREGRESSIVE.shapes[[0, -1]])
        for move, end in zip(moves, ends, strict=True):
            coef = estimates.coef + (end - shapes)[:, None] * estimates.drift
            move[:] = _multipliers(model, end) * coef - _multipliers(model, shapes) * estimates.coef
    return moves


def impacts(
    model: FittedModel, estimates: Estimates, responses: Sequence[Hashable], level: float
) -> pd.DataFrame:
    """The table of impacts. On each side of an interval, β's and ρ's margins add in quadrature."""
    if "rho" not in estimates.reported:
        raise ValueError("impacts() needs a fit from spatial_lag or spatial_error.")
    multipliers = _multipliers(model, -np.log1p(-estimates.reported["rho"]))
    t = special.stdtrit(degrees_of_freedom(model, estimates), (1 + level) / 2)
    with np.errstate(invalid="ignore"):  # of a separated term
        values = multipliers * estimates.coef
        margins = multipliers * t * estimates.se
        moves = _moves_with_rho(model, estimates, special.ndtri((1 + level) / 2))
        low = values - np.hypot(margins, moves.min(axis=0, initial=0))
        high = values + np.hypot(margins, moves.max(axis=0, initial=0))

    intercept = model.layout.setting.standard.find_intercept()
    slopes = [position for position in range(len(model.names)) if position != intercept]
    columns = {
        "response": np.repeat(as_labels(responses), len(slopes)),
        "term": np.tile(as_labels(model.names)[slopes], len(responses)),
    }
    for kind, *value_and_limits in zip(KINDS, values, low, high, strict=True):
        for suffix, impact in zip(("", "_low", "_high"), value_and_limits, strict=True):
            columns[kind + suffix] = impact[:, slopes].ravel() + 0.0  # no -0.0
    return pd.DataFrame(columns).infer_objects()
