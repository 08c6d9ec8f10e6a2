"""The numbers of a fit."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Estimates:
    """Arrays with a leading axis of R responses, in the units of y and X; None if not modelled."""

    status: np.ndarray
    n_obs: np.ndarray
    coef: np.ndarray  # (R, K)
    se: np.ndarray  # (R, K)
    sigma: np.ndarray
    loglik: np.ndarray
    n_parameters: np.ndarray  # as AIC and BIC count them
    edf: np.ndarray
    # What prediction needs, over the padded vectors and the standard terms:
    design: np.ndarray
    effects: np.ndarray  # (R, P) γ, then the coefficients
    scales: np.ndarray  # (R, P - K) the diagonal of V(θ); for ESF, one where selected
    alpha: np.ndarray | None = None
    sigma_gamma: np.ndarray | None = None
    adj_r2: np.ndarray | None = None
    spatial_share: np.ndarray | None = None
    spatial_statistic: np.ndarray | None = None
    dispersion: np.ndarray | None = None
    varying_alpha: np.ndarray | None = None  # (R, B - 1)
    varying_sigma: np.ndarray | None = None  # (R, B - 1)
    group_scales: np.ndarray | None = None  # (R, F) standard deviations relative to σ
    group_effects: np.ndarray | None = None  # (R, levels) in the order of Layout
    group_se: np.ndarray | None = None  # (R, levels)
    local: np.ndarray | None = None  # (R, 2) log τ and log ρ; NaN where there is no local part

    def __post_init__(self) -> None:
        for array in self.arrays().values():
            array.flags.writeable = False

    def arrays(self) -> dict[str, Any]:
        named = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: array for name, array in named.items() if array is not None}

    def take(self, responses: np.ndarray) -> "Estimates":
        return replace(self, **{name: array[responses] for name, array in self.arrays().items()})
