"""Several fits of the same data, side by side."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from jesf.inference.full_likelihood import full_loglik
from jesf.inputs.tables.values import row_blocks
from jesf.messages import counted, listed, warn
from jesf.results import prediction
from jesf.results.fit import Fit
from jesf.results.tables import as_labels, criteria
from jesf.runtime.compilation import float64


def _check_arguments(fits: Sequence[Fit], names: Sequence[Hashable]) -> None:
    for wrong in (fit for fit in fits if not isinstance(fit, Fit)):
        raise TypeError(f"compare takes fits, as compare(one, other); got {type(wrong).__name__}.")
    if len(fits) < 2:
        raise ValueError(f"compare needs at least two fits; got {len(fits)}.")
    if isinstance(names, str) or not len(fits) == len(names) == len(set(names)):
        raise ValueError(
            f"names must hold another name for each of {len(fits)} fits; got {names!r}."
        )


def _in_order_of(first: Fit, fit: Fit) -> Fit:
    if len(fit) != len(first):
        raise ValueError(
            f"The fits have different responses: {listed(first.responses)} and "
            f"{listed(fit.responses)}. Pick the same ones of each."
        )
    places = {name: place for place, name in enumerate(fit.responses)}
    if len(places) < len(fit) or places.keys() != set(first.responses):
        return fit
    return fit._part(np.array([places[name] for name in first.responses]), flat=False)


def _refuse(responses: list[Hashable], differs: np.ndarray, problem: str) -> None:
    if differs.any():
        raise ValueError(f"For {listed(as_labels(responses)[differs])} the fits have {problem}")


def _rows_differ(first: Fit, second: Fit) -> np.ndarray:
    """Whether two fits of one table use different rows, for each response (R,).

    The checksums of y cannot tell, where a response has few distinct values.
    """
    ours, theirs = first._training, second._training
    if ours is None or theirs is None or len(ours.rows.keep) != len(theirs.rows.keep):
        return np.zeros(len(first), bool)
    pairs = zip(first._columns.tolist(), second._columns.tolist(), strict=True)
    return np.array([not np.array_equal(ours.used(a), theirs.used(b)) for a, b in pairs])


def _check_same_data(fits: Sequence[Fit]) -> None:
    first = fits[0]
    n_obs = np.array([fit._estimates.n_obs for fit in fits])
    advice = "different rows. Drop the rows that any of them lacks, and fit again."
    _refuse(first.responses, np.ptp(n_obs, axis=0) > 0, advice)
    for fit in fits[1:]:
        _refuse(first.responses, _rows_differ(first, fit), advice)
    known = [checksums for fit in fits if (checksums := fit._checksums()) is not None]
    if len(known) > 1:
        problem = "different values of y: other responses, other rows, or rows in another order."
        _refuse(first.responses, np.ptp(known, axis=0) > 0, problem)
    if len(known) < len(fits):
        names = np.array([as_labels(fit.responses) for fit in fits])
        _refuse(first.responses, (names != names[0]).any(axis=0), "different responses.")
        warn(
            f"The rows of {counted(len(fits) - len(known), 'fit')} are not at hand, so only the "
            "names of the responses and their numbers of rows were checked to be the same."
        )


def _check_same_weights(fits: Sequence[Fit], responses: list[Hashable]) -> None:
    """Refuse fits of counts or shares whose weights differ.

    Weights are the trials of a share, and multiply the log-likelihood of a count, so they are part
    of the data. Gaussian weights are a model of the variance, which may differ.
    """
    families = [fit._model.spec.family for fit in fits]
    discrete = [
        fit
        for fit, family in zip(fits, families, strict=True)
        if family.has_likelihood and family.is_discrete
    ]
    if len(discrete) < 2:
        return
    known = [checksums for fit in discrete if (checksums := fit._weight_checksums()) is not None]
    if len(known) > 1:
        problem = (
            "different weights. Those of counts and shares are part of the data, so the "
            "likelihoods do not compare. Fit again with the same weights."
        )
        _refuse(responses, np.ptp(known, axis=0) > 0, problem)
    if len(known) < len(discrete):
        warn(
            f"The weights of {counted(len(discrete) - len(known), 'fit')} are not at hand. The "
            "likelihoods of counts and shares compare only if their weights are the same."
        )


def _loo_rmse(fit: Fit) -> np.ndarray:
    """The leave-one-out RMSE (R,), a few responses at a time so as to hold no n × R matrix."""
    rmse = np.full(len(fit), np.nan)
    training = fit._training
    if training is None or not training.is_intact:
        return rmse
    for block in row_blocks(len(fit), len(training.rows.keep)):
        chosen = np.arange(len(fit))[block]
        estimates = fit._estimates.take(chosen)
        columns = fit._columns[chosen]
        residuals = prediction.left_out(
            fit._model, estimates, columns, training.rows, fit._placed()
        )
        has_every_row = np.count_nonzero(~np.isnan(residuals), axis=0) == estimates.n_obs
        lengths = np.hypot.reduce(np.where(np.isnan(residuals), 0, residuals), axis=0)
        rmse[block] = lengths / np.sqrt(
            np.where(has_every_row & (lengths > 0), estimates.n_obs, np.nan)
        )
    return rmse


def _table(name: Hashable, fit: Fit, responses: list[Hashable]) -> pd.DataFrame:
    estimates = fit._estimates
    loglik = full_loglik(fit._model.spec, estimates, fit._posterior())
    columns = {
        "fit": as_labels([name] * len(fit)),
        "response": as_labels(responses),
        "n_obs": estimates.n_obs,
        "n_parameters": estimates.n_parameters,
        "edf": estimates.edf,
        **criteria(estimates, loglik),
        "loo_rmse": _loo_rmse(fit),
        "status": estimates.status,
    }
    return pd.DataFrame(columns).infer_objects()


def compare(*fits: Fit, names: Sequence[Hashable] | None = None) -> pd.DataFrame:
    """Compare models of the same data by their information criteria and leave-one-out errors.

    Args:
        *fits: Two or more, of the same responses and rows.
        names: Their labels in the column `fit`. By default 0, 1, and so on.

    Returns:
        A table with a row for each fit and response. `loglik`, `aic` and `bic` are those of the
        full likelihood, also for a fit by REML, whose own changes with the units of X. `delta_aic`
        is the distance from the response's best fit. `loo_rmse` is that of `loo_residuals`, and NaN
        for a fit that holds no rows.

    Raises:
        ValueError: If the fits differ in their rows, their responses, or the weights of counts.
        TypeError: For anything but fits.

    Examples:
        >>> tracts = jesf.datasets.boston()
        >>> fit = jesf.resf("log(CMEDV) ~ RM + AGE", data=tracts, coords=["x", "y"])
        >>> smaller = jesf.resf("log(CMEDV) ~ AGE", data=tracts, coords=["x", "y"])
        >>> jesf.compare(fit, smaller)["delta_aic"].gt(0).tolist()
        [False, True]
    """
    names = range(len(fits)) if names is None else names
    _check_arguments(fits, names)
    aligned = [_in_order_of(fits[0], fit) for fit in fits]
    with float64():
        _check_same_data(aligned)
        _check_same_weights(aligned, fits[0].responses)
        named = zip(names, aligned, strict=True)
        table = pd.concat([_table(name, fit, fits[0].responses) for name, fit in named])
    families = (fit._model.spec.family for fit in fits)
    if len({family.is_discrete for family in families if family.has_likelihood}) > 1:
        warn("A density and the probability of a count do not compare. Use loo_rmse.")
    best = table.groupby(level=0)["aic"].transform("min").to_numpy()
    table.insert(table.columns.get_loc("bic"), "delta_aic", table["aic"] - best)
    return table.reset_index(drop=True)
