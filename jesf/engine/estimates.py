"""The estimates of a fit, for all its responses."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from jesf.engine.latent import LatentFactors
from jesf.engine.posterior import Posterior
from jesf.families import Family
from jesf.runtime.placement import Placement
from jesf.terms.layout import Layout


@dataclass(frozen=True)
class Estimates:
    """The estimates of R responses, in the units of y and X.

    Arrays have a leading axis of responses, and are None for what is not modelled.
    """

    status: np.ndarray
    n_obs: np.ndarray
    coef: np.ndarray  # (R, K)
    se: np.ndarray  # (R, K)
    sigma: np.ndarray
    loglik: np.ndarray
    n_parameters: np.ndarray  # as AIC and BIC count them
    edf: np.ndarray
    reported: Mapping[str, np.ndarray]  # by the terms and the errors, for `glance`
    # What the posterior and the errors need:
    designs: np.ndarray
    effects: np.ndarray  # (R, P + Q), with X in standard form
    variances: np.ndarray  # (R, N + Q)
    error_parameters: np.ndarray  # (R, any)
    error_residuals: np.ndarray | None = None  # (R, n)
    error_weights: np.ndarray | None = None  # (R, n) a family's working weights
    error_skews: np.ndarray | None = None  # (R, n) the change in `error_residuals` with `skew`
    skew: np.ndarray | None = None  # (R, P + Q) a family's posterior mean less `effects`
    correlation: np.ndarray | None = None  # (R, K, K) of `coef`; format 1 lacks it
    dof: np.ndarray | None = None  # (R, K) of each t test, where it is not the residuals'
    adj_r2: np.ndarray | None = None
    spatial_share: np.ndarray | None = None
    spatial_statistic: np.ndarray | None = None
    dispersion: np.ndarray | None = None
    is_overdispersed: np.ndarray | None = None
    drift: np.ndarray | None = None  # (R, K) the slope of `coef` in -log(1 - ρ)
    log_slope: np.ndarray | None = None  # the mean log Jacobian of a transform of y
    # If X is collinear on some response's rows or separates them, `coef` and `se` are not finite:
    pins: np.ndarray | None = None  # (R, K, K) as in `Aliasing`
    separations: np.ndarray | None = None  # (R, K, K) projections on what runs to infinity
    pinned_coef: np.ndarray | None = None  # (R, K) one solution, for the contrasts that all share
    pinned_se: np.ndarray | None = None  # (R, K)
    has_data: np.ndarray | None = None  # (R, cells) of the model's extent, if some lack many
    # With latent factors:
    latent: LatentFactors | None = None  # of the whole batch
    loadings: np.ndarray | None = None  # (R, F) on its scores
    loading_scales: np.ndarray | None = None  # (R,) times its `prior_root`, relative to σ
    prior_means: np.ndarray | None = None  # (R, P + Q) the factors' part of `effects`
    fields_alone: np.ndarray | None = None  # (R, 2, L) γ and its variances, without the factors
    theta: np.ndarray | None = None  # (R, 2, B) as in `Outcome`, to start from; it is not saved
    # Only until the fit is finished:
    shifts: np.ndarray | None = None  # (R,) objects, as in `Posterior`
    excess_p: np.ndarray | None = None  # the p-value of overdispersion
    working: np.ndarray | None = None  # (R,) as in `OfFamily`

    def __post_init__(self) -> None:
        for array in (*self.arrays().values(), *self.reported.values()):
            array.flags.writeable = False

    def arrays(self) -> dict[str, np.ndarray]:
        named = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: array for name, array in named.items() if isinstance(array, np.ndarray)}

    def take(self, responses: np.ndarray) -> "Estimates":
        if np.array_equal(responses, np.arange(len(self.status))):
            return self
        taken: dict[str, Any] = {name: array[responses] for name, array in self.arrays().items()}
        reported = {name: array[responses] for name, array in self.reported.items()}
        return replace(self, **taken, reported=reported)

    @property
    def ranks(self) -> np.ndarray:
        """(R,) the rank of X on each response's rows."""
        ranks = np.full(len(self.status), self.coef.shape[1])
        if self.pins is not None:
            ranks -= np.linalg.matrix_rank(self.pins, rtol=0.5, hermitian=True)
        return ranks

    @property
    def divisor(self) -> np.ndarray:
        """(R,) σ, or infinity for a fit that has no noise, whose effects then count as zero."""
        return np.where(self.sigma > 0, self.sigma, np.inf)

    def parameters(self, family: Family) -> np.ndarray:
        """(k, R) the family's parameters."""
        values = [self.reported[name] for name in family.parameter_names]
        return np.reshape(values, (len(values), len(self.status)))

    def at_posterior_mean(self, chosen: np.ndarray | bool = True) -> "Estimates":
        """Replace a family's posterior mode by its mean, for the chosen responses (R,)."""
        if self.skew is None:
            return self
        effects = self.effects + np.where(np.reshape(chosen, (-1, 1)), self.skew, 0)
        if self.error_skews is None or self.error_residuals is None:
            return replace(self, effects=effects)
        residuals = self.error_residuals + self.error_skews
        return replace(self, effects=effects, error_residuals=residuals)

    def posterior(self, layout: Layout, placement: Placement) -> Posterior:
        slopes = layout.mean_slopes(self.reported)
        solution = self.designs, self.effects, self.variances
        of_factors = self.latent, self.loading_scales, self.prior_means
        return Posterior(layout, placement, *solution, slopes, self.pins, self.shifts, *of_factors)
