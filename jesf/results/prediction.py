"""Predicted means, standard errors and limits at any rows, from all parts of the model."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from jesf.engine.estimates import Estimates
from jesf.engine.posterior import Posterior
from jesf.families import Family
from jesf.families.observations import Observations
from jesf.inference.extent import Distances
from jesf.inference.reach import faded_variance, warn_of_far_sites
from jesf.inference.residuals import Predictors
from jesf.inference.shared_variances import quick_variance
from jesf.inputs.roles.exposures import by_response
from jesf.inputs.rows import Rows
from jesf.inputs.tables.values import on_host
from jesf.messages import check_between, check_choice, counted, warn
from jesf.results.model import FittedModel
from jesf.runtime.placement import Placement

# The cap on the effects' part of the variance of η that a mean is averaged over. A larger one is
# that of a skewed posterior, as beyond the edge of a species' range, and not of a normal one.
MAX_EFFECT_VARIANCE = 1.0


@dataclass(frozen=True)
class Wanted:
    """The options of `Fit.predict`."""

    se: bool = False
    interval: str | None = None
    widen: bool = True
    scale: str = "response"
    level: float | None = None

    def __post_init__(self) -> None:
        check_choice("se", self.se, (True, False))
        check_choice("interval", self.interval, (None, "observation", "mean"))
        check_choice("widen", self.widen, (True, False))
        check_choice("scale", self.scale, ("response", "link"))
        if self.level is not None:
            check_between("level", self.level, 0, 1)
            if self.se:
                raise ValueError("Pass se=True for (mean, se), or level= for (mean, low, high).")
        if self.scale == "link" and self.interval == "observation":
            raise ValueError("An observation has no scale='link'. Leave interval= out.")

    @property
    def n_results(self) -> int:
        return 1 + self.se if self.level is None else 3

    def is_of_mean(self, family: Family) -> bool:
        """Whether the standard error or limits are those of the mean, not of a new observation.

        The limits of a new count or presence would say little, so they must be asked for.
        """
        if self.interval is not None:
            return self.interval == "mean"
        return self.scale == "link" or not (self.level is None or family.is_linear)

    def idle(self, family: Family, has_weights: bool) -> dict[str, bool]:
        """For each reason why an option may have no effect, whether it holds."""
        is_alone = self.n_results == 1
        return {
            "interval has no effect without se=True or level": self.interval == "mean" and is_alone,
            "widen has no effect without se=True or level": is_alone and not self.widen,
            "weights affect only the se of an observation": (
                has_weights and (self.is_of_mean(family) or is_alone)
            ),
        }


def on_scale_of_y(model: FittedModel, estimates: Estimates, eta: np.ndarray) -> np.ndarray:
    """The mean of y at the linear predictor η, or under a transform its median."""
    if model.spec.transform is not None:
        return model.spec.transform.inverse(eta, estimates.reported["power"])
    with np.errstate(over="ignore"):
        return model.spec.family.link.mean(eta)


def warn_of_range_ends(model: FittedModel, medians: np.ndarray) -> None:
    """Warn where the linear predictor passes the floor or ceiling of a power transform of y."""
    transform = model.spec.transform
    if transform is None:
        return
    count = np.count_nonzero(np.isinf(medians) | (transform.needs_positive & (medians == 0)))
    if count:
        warn(
            f"For {counted(count, 'predicted value')} the model goes beyond what the "
            f"{transform.title} transform of any y can be. Each is put at the end of y's range, "
            "infinity or zero, and its se or residual means nothing. The model of log y has no "
            "such end."
        )


def warn_of_lacking_levels(estimates: Estimates, rows: Rows, predicted: np.ndarray) -> None:
    if estimates.pins is None:
        return
    is_lacking = np.isnan(predicted[rows.keep]) & np.isfinite(estimates.effects).all(axis=1)
    if rows.offset is not None:
        is_lacking &= ~np.isnan(by_response(rows.offset[rows.keep]))
    if is_lacking.any():
        warn(
            f"NaN for {counted(is_lacking.sum(), 'predicted value')}, whose response had no data "
            "for that level of a factor, or for that combination of X."
        )


def _is_averaged(model: FittedModel) -> bool:
    """Whether the predicted mean is averaged over the uncertainty of η.

    A family's local process leaves η so uncertain that the link's curvature matters to the mean.
    """
    return model.spec.local and not model.spec.family.is_linear


def _variance_to_average_over(
    estimates: Estimates, variance: np.ndarray, of_process: np.ndarray
) -> np.ndarray:
    """The variance of η to average over. It is zero for a response that has no local process."""
    of_effects = np.minimum((variance - of_process) * estimates.sigma**2, MAX_EFFECT_VARIANCE)
    has_process = ~np.isnan(estimates.error_parameters[:, 0])
    return np.asarray((of_process * estimates.sigma**2 + of_effects) * has_process)


class _Predictor(NamedTuple):
    """The predictions at some rows, as arrays (n, R)."""

    predicted: np.ndarray  # the mean of y, or under a transform its median
    eta: np.ndarray
    variance: np.ndarray | None  # of η, over σ²


def _predictor(
    model: FittedModel,
    estimates: Estimates,
    rows: Rows,
    placement: Placement,
    variance_of: Callable[[Posterior], np.ndarray] | None = None,
) -> _Predictor:
    if _is_averaged(model):
        estimates = estimates.at_posterior_mean(~np.isnan(estimates.error_parameters[:, 0]))
    posterior = estimates.posterior(model.layout, placement)
    eta = posterior.mean(rows)
    if variance_of is None:
        variance = posterior.variance(rows) if _is_averaged(model) else None
    else:
        variance = variance_of(posterior)
    of_process = model.errors.adjust(posterior, estimates, rows, eta, variance)
    if not _is_averaged(model):
        return _Predictor(on_scale_of_y(model, estimates, eta), eta, variance)
    assert variance is not None and of_process is not None
    with np.errstate(over="ignore", invalid="ignore"):
        mean = model.spec.family.link.expected(
            eta, _variance_to_average_over(estimates, variance, of_process)
        )
    return _Predictor(mean, eta, variance)


def fitted(
    model: FittedModel, estimates: Estimates, rows: Rows, placement: Placement
) -> np.ndarray:
    """The predicted mean (n, R) of y at these rows, or under a transform its median."""
    return _predictor(model, estimates, rows, placement).predicted


def left_out(
    model: FittedModel, estimates: Estimates, columns: np.ndarray, rows: Rows, placement: Placement
) -> np.ndarray:
    """The leave-one-out residuals (n, R) of the training rows, for these columns of y."""
    predictors = Predictors.of(model.layout, model.spec.family, estimates, placement)
    residuals = np.full((len(rows.keep), len(columns)), np.nan)
    for chunk in predictors.chunks(len(rows.keep)):
        residuals[:, chunk.columns] = chunk.in_columns(columns).left_out(rows)
    posterior = estimates.posterior(model.layout, placement)
    y = on_host(rows.y[:, columns])
    eta = model.errors.left_out(posterior, estimates, rows.of_responses(columns))
    if eta is not None:
        has_process = ~np.isnan(estimates.error_parameters[:, 0])
        residuals[:, has_process] = (y - model.spec.family.link.mean(eta))[:, has_process]
    if model.spec.transform is None:
        return residuals
    predicted = on_scale_of_y(model, estimates, y - residuals)
    warn_of_range_ends(model, predicted)
    return np.asarray(on_scale_of_y(model, estimates, y) - predicted)


def _weights(rows: Rows) -> np.ndarray:
    return np.ones((1, 1)) if rows.weights is None else by_response(rows.weights)


def _standard_errors(
    model: FittedModel, estimates: Estimates, rows: Rows, predictor: _Predictor, is_of_mean: bool
) -> np.ndarray:
    """Standard errors on the scale of y, by the delta method. They overwrite η's variance."""
    family = model.spec.family
    predicted, eta, variance = predictor
    assert variance is not None
    noise: np.ndarray | float = 1.0
    if not family.is_linear:
        at = family.link.predictor(predicted) if _is_averaged(model) else eta
        variance *= family.link.slope(at) ** 2
        noise = family.variance(at, estimates.parameters(family))
    if not is_of_mean:
        variance += noise / _weights(rows)
    np.sqrt(variance, out=variance)
    variance *= estimates.sigma
    if model.spec.transform is not None:  # by the slope at the median
        powers = estimates.reported["power"]
        variance *= np.exp((1 - powers) * model.spec.transform.log_jacobian_factor(predicted))
    return variance


def _widen(
    variance: np.ndarray,
    model: FittedModel,
    estimates: Estimates,
    distances: Distances,
    placement: Placement,
) -> None:
    """Add to the variance of η, in place, the part that grows with distance from the data."""
    rows = distances.rows
    beyond = distances.from_responses(estimates.has_data)
    if (outside := np.flatnonzero(beyond.any(axis=1))).size:
        posterior = estimates.posterior(model.layout, placement)
        relative = posterior.in_units_of(estimates.divisor)
        variance[outside] += faded_variance(relative, rows.take(outside), beyond[outside])


def _new_observations(
    model: FittedModel, estimates: Estimates, rows: Rows, predictor: _Predictor
) -> Observations:
    family = model.spec.family
    dispersion = estimates.sigma**2
    given = _weights(rows), estimates.parameters(family), dispersion
    return Observations.around(family, predictor.eta, predictor.variance * dispersion, *given)


def _limits(
    model: FittedModel, estimates: Estimates, rows: Rows, predictor: _Predictor, wanted: Wanted
) -> list[np.ndarray]:
    """Lower and upper limits: normal ones for η, on the wanted scale, or quantiles of a new y."""
    assert wanted.level is not None and predictor.variance is not None
    family = model.spec.family
    shares = (1 - wanted.level) / 2, (1 + wanted.level) / 2
    variance = predictor.variance * estimates.sigma**2
    is_of_mean = wanted.is_of_mean(family)
    if not (is_of_mean or family.is_linear):
        new = _new_observations(model, estimates, rows, predictor)
        return [new.quantile(share) for share in shares]
    if not is_of_mean:
        variance += estimates.sigma**2 / _weights(rows)
    limits = [predictor.eta + special.ndtri(share) * np.sqrt(variance) for share in shares]
    if wanted.scale == "link":
        return limits
    return [on_scale_of_y(model, estimates, limit) for limit in limits]


def predict(
    model: FittedModel, estimates: Estimates, rows: Rows, placement: Placement, wanted: Wanted
) -> list[np.ndarray]:
    """The mean or η at new rows, and any standard error or limits."""
    distances = model.distances(rows)
    warn_of_far_sites(distances.from_batch)
    variance_of = partial(Posterior.variance, rows=rows) if wanted.n_results > 1 else None
    predictor = _predictor(model, estimates, rows, placement, variance_of)
    warn_of_lacking_levels(estimates, rows, predictor.eta)
    if wanted.scale == "response":
        warn_of_range_ends(model, predictor.predicted)
    first = predictor.eta if wanted.scale == "link" else predictor.predicted
    if wanted.n_results == 1:
        return [first]
    variance = predictor.variance
    assert variance is not None
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        if wanted.widen:
            _widen(variance, model, estimates, distances, placement)
        variance[~rows.keep[:, None] | np.isnan(predictor.eta)] = np.nan
        if wanted.level is not None:
            return [first, *_limits(model, estimates, rows, predictor, wanted)]
        if wanted.scale == "link":
            return [first, estimates.sigma * np.sqrt(variance)]
        is_of_mean = wanted.is_of_mean(model.spec.family)
        return [first, _standard_errors(model, estimates, rows, predictor, is_of_mean)]


def covered(
    model: FittedModel,
    estimates: Estimates,
    rows: Rows,
    placement: Placement,
    distances: Distances,
    y: np.ndarray,
    level: float,
) -> tuple[np.ndarray, np.ndarray]:
    """The mean (n, R) at new rows, and whether each y is within its prediction interval."""
    variance_of = partial(quick_variance, alphas=estimates.reported.get("alpha"), rows=rows)
    predictor = _predictor(model, estimates, rows, placement, variance_of)
    assert predictor.variance is not None
    _widen(predictor.variance, model, estimates, distances, placement)
    if model.spec.family.is_linear:
        low, high = _limits(model, estimates, rows, predictor, Wanted(level=level))
        return predictor.predicted, (low <= y) & (y <= high)
    lower, upper = _new_observations(model, estimates, rows, predictor).cdf_limits(y)
    return predictor.predicted, (upper >= (1 - level) / 2) & (lower < (1 + level) / 2)
