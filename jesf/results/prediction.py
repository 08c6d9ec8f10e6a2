"""Means and standard errors at any rows, with all that the model has."""

from dataclasses import dataclass, replace

import numpy as np

from jesf.engine.estimates import Estimates
from jesf.inference.reach import distance_from_data, faded_variance, warn_of_far_sites
from jesf.inference.residuals import Predictors
from jesf.inputs.rows import Rows, by_response
from jesf.inputs.values import on_host
from jesf.messages import check_choice, counted, warn
from jesf.results.model import Model
from jesf.runtime.placement import Placement

# A larger variance is that of a skewed posterior, as beyond a range edge, and not of a normal one.
MAX_OF_EFFECTS = 1.0


@dataclass(frozen=True)
class Wanted:
    """The options of `Fit.predict`."""

    se: bool = False
    interval: str = "observation"
    widen: bool = True

    def __post_init__(self) -> None:
        check_choice("se", self.se, (True, False))
        check_choice("interval", self.interval, ("observation", "mean"))
        check_choice("widen", self.widen, (True, False))

    def idle(self, has_weights: bool) -> dict[str, bool]:
        is_of_mean = self.interval == "mean"
        return {
            "interval has no effect without se=True": is_of_mean and not self.se,
            "widen has no effect without se=True": not (self.widen or self.se),
            "weights affect only the se of an observation": (
                has_weights and (is_of_mean or not self.se)
            ),
        }


def _on_scale_of_y(model: Model, estimates: Estimates, eta: np.ndarray) -> np.ndarray:
    """The mean, or under a transform the median."""
    if model.spec.transform is not None:
        return model.spec.transform.inverse(eta, estimates.reported["power"])
    with np.errstate(over="ignore"):
        return model.spec.family.link.mean(eta)


def warn_of_range_ends(model: Model, medians: np.ndarray) -> None:
    """A power of y has a floor or a ceiling, which the linear predictor can pass."""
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


def _warn_of_lacking_levels(estimates: Estimates, rows: Rows, predicted: np.ndarray) -> None:
    if estimates.pins is None:
        return
    is_open = np.isnan(predicted[rows.keep]) & np.isfinite(estimates.effects).all(axis=1)
    if rows.offset is not None:
        is_open &= ~np.isnan(by_response(rows.offset[rows.keep]))
    if is_open.any():
        warn(
            f"NaN for {counted(is_open.sum(), 'predicted value')}, whose response had no data "
            "for that level of a factor, or for that combination of X."
        )


def _is_averaged(model: Model) -> bool:
    """A local process leaves η so uncertain that the link's curvature matters to the mean."""
    return model.spec.local and not model.spec.family.is_linear


def _to_average(estimates: Estimates, variance: np.ndarray, of_process: np.ndarray) -> np.ndarray:
    """The variance of η to average over. It is zero for a response that has no local process."""
    of_effects = np.minimum((variance - of_process) * estimates.sigma**2, MAX_OF_EFFECTS)
    has_process = ~np.isnan(estimates.error_parameters[:, 0])
    return np.asarray((of_process * estimates.sigma**2 + of_effects) * has_process)


def _predictor(
    model: Model, estimates: Estimates, rows: Rows, placement: Placement, with_variance: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """(n, R) the mean of y or under a transform its median, η, and any variance of η over σ²."""
    estimates = estimates.with_mean_process()
    posterior = estimates.posterior(model.layout, placement)
    eta = posterior.mean(rows)
    variance = posterior.variance(rows) if with_variance or _is_averaged(model) else None
    of_process = model.errors.adjust(posterior, estimates, rows, eta, variance)
    if not _is_averaged(model):
        return _on_scale_of_y(model, estimates, eta), eta, variance
    assert variance is not None and of_process is not None
    with np.errstate(over="ignore", invalid="ignore"):
        mean = model.spec.family.link.expected(eta, _to_average(estimates, variance, of_process))
    return mean, eta, variance


def fitted(model: Model, estimates: Estimates, rows: Rows, placement: Placement) -> np.ndarray:
    """(n, R)"""
    return _predictor(model, estimates, rows, placement, with_variance=False)[0]


def pearson_residuals(
    model: Model, estimates: Estimates, columns: np.ndarray, rows: Rows, placement: Placement
) -> np.ndarray:
    """(n, R) the training rows' residuals over their standard deviations, after any transform."""
    posterior, family = estimates.posterior(model.layout, placement), model.spec.family
    y = on_host(rows.y[:, columns])
    rows = rows.of_responses(columns)
    eta = posterior.mean(rows)
    model.errors.adjust(posterior, estimates, rows, eta, None)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        weights = by_response(rows.kept_weights)
        variance = family.variance(eta, estimates.parameters(family)) / weights
        residuals = (y - family.link.mean(eta)) / np.sqrt(variance) / estimates.sigma
    return np.where(rows.keep[:, None] & np.isfinite(residuals), residuals, np.nan)


def left_out(
    model: Model, estimates: Estimates, columns: np.ndarray, rows: Rows, placement: Placement
) -> np.ndarray:
    """(n, R) the training rows' leave-one-out residuals, for these columns of y."""
    predictors = Predictors.of(model.layout, model.spec.family, estimates, placement)
    residuals = np.full((len(rows.keep), len(columns)), np.nan)
    for chunk in predictors.chunks(len(rows.keep)):
        residuals[:, chunk.columns] = replace(chunk, columns=columns[chunk.columns]).left_out(rows)
    posterior = estimates.posterior(model.layout, placement)
    y, eta = (
        on_host(rows.y[:, columns]),
        model.errors.left_out(posterior, estimates, rows.of_responses(columns)),
    )
    if eta is not None:
        has_process = ~np.isnan(estimates.error_parameters[:, 0])
        residuals[:, has_process] = (y - model.spec.family.link.mean(eta))[:, has_process]
    if model.spec.transform is None:
        return residuals
    predicted = _on_scale_of_y(model, estimates, y - residuals)
    warn_of_range_ends(model, predicted)
    return np.asarray(_on_scale_of_y(model, estimates, y) - predicted)


def predict(
    model: Model, estimates: Estimates, rows: Rows, placement: Placement, wanted: Wanted
) -> list[np.ndarray]:
    """The mean at new rows, and any standard error."""
    beyond = distance_from_data(model.basis, model.radii, rows)
    warn_of_far_sites(beyond)
    if not wanted.se:
        predicted = fitted(model, estimates, rows, placement)
        warn_of_range_ends(model, predicted)
        _warn_of_lacking_levels(estimates, rows, predicted)
        return [predicted]
    posterior = estimates.posterior(model.layout, placement)
    family = model.spec.family
    predicted, eta, variance = _predictor(model, estimates, rows, placement, with_variance=True)
    assert variance is not None
    _warn_of_lacking_levels(estimates, rows, eta)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        outside = np.flatnonzero(beyond)
        if wanted.widen and outside.size:
            relative = posterior.in_units_of(np.where(estimates.sigma > 0, estimates.sigma, np.inf))
            variance[outside] += faded_variance(relative, rows.take(outside), beyond[outside])
        noise: np.ndarray | float = 1.0
        if not family.is_linear:
            at = family.link.predictor(predicted) if _is_averaged(model) else eta
            variance *= family.link.slope(at) ** 2
            noise = family.variance(at, estimates.parameters(family))
        if wanted.interval == "observation":
            variance += noise / (1 if rows.weights is None else by_response(rows.weights))
        np.sqrt(variance, out=variance)
        variance *= estimates.sigma
        variance[~rows.keep[:, None] | np.isnan(eta)] = np.nan
        warn_of_range_ends(model, predicted)
        if model.spec.transform is not None:  # by the slope at the median
            powers = estimates.reported["power"]
            variance *= np.exp((1 - powers) * model.spec.transform.log_size(predicted))
        return [predicted, variance]
