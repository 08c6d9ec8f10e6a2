"""How well a model predicts rows that it was not fitted to."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jesf.engine.estimates import Estimates
from jesf.engine.problem import Problem
from jesf.engine.status import Status
from jesf.inference.extent import cells_with_data, extent_of
from jesf.inference.refitting import refit, without_folds
from jesf.inputs.roles.exposures import by_response
from jesf.inputs.rows import Rows
from jesf.inputs.tables.values import holds_counts, on_host
from jesf.messages import counted, warn, which
from jesf.results import prediction
from jesf.results.model import FittedModel
from jesf.results.tables import as_labels
from jesf.runtime.progress import tracking

LEVEL = 0.95
MAX_VALUES = 2**23  # the most values that are predicted at once


class HeldOut(NamedTuple):
    """Predictions (rows, responses) for one fold's held-out rows and some of the responses."""

    rows: np.ndarray
    columns: np.ndarray
    y: np.ndarray
    mean: np.ndarray
    deviance: np.ndarray  # with the weights
    is_covered: np.ndarray | None
    has_converged: np.ndarray  # (responses,)


def _predicted(
    model: FittedModel, estimates: Estimates, whole: Problem, fold: np.ndarray, level: float | None
) -> Iterator[HeldOut]:
    family = model.spec.family
    given = whole.source.sample.rows
    held = given.take(fold)
    count = len(estimates.status)
    distances = model.distances(held)
    for columns in np.array_split(np.arange(count), -(-count * len(fold) // MAX_VALUES)):
        if not len(columns):
            continue
        chunk = estimates.take(columns)
        rows = held.of_responses(columns)
        y = on_host(given.y[np.ix_(fold, columns)])
        is_covered = None
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            if level is None:
                mean = prediction.fitted(model, chunk, rows, whole.placement)
            else:
                mean, is_covered = prediction.covered(
                    model, chunk, rows, whole.placement, distances, y, level
                )
            deviance = family.deviance(y, mean, chunk.parameters(family))
        deviance *= by_response(rows.kept_weights)
        yield HeldOut(
            fold, columns, y, mean, deviance, is_covered, chunk.status != Status.NOT_CONVERGED
        )


def held_out(
    model: FittedModel,
    whole: Problem,
    folds: Sequence[np.ndarray],
    level: float | None,
    pose_again: Callable[[Problem], Problem] | None = None,
) -> Iterator[HeldOut]:
    """Refit the model without each fold in turn, and yield its predictions for that fold.

    `pose_again` repeats, on the remaining rows, any other choice that was made from y.
    """
    quiet = replace(whole, placement=whole.placement.quiet)
    with tracking(len(folds), "folds", whole.placement.progress) as progress:
        for fold, problem in zip(folds, without_folds(quiet, folds), strict=True):
            problem = problem if pose_again is None else pose_again(problem)
            errors, estimates = refit(problem, model.errors)
            rows = problem.source.sample.rows
            extent = () if level is None else extent_of(problem.layout.basis, rows)
            has_data = cells_with_data(problem, extent)
            estimates = replace(estimates, has_data=has_data)
            fitted = replace(model, layout=problem.layout, errors=errors, extent=extent)
            yield from _predicted(fitted, estimates, quiet, fold, level)
            progress.finished(1)


def _are_presences(model: FittedModel, rows: Rows) -> bool:
    return model.spec.family.weights_are_trials and holds_counts(rows.y)


def _auc(y: np.ndarray, probabilities: np.ndarray) -> float:
    """The chance that a presence has a higher probability than an absence. Ties count half."""
    is_known = ~np.isnan(y + probabilities)
    ranks = pd.Series(probabilities[is_known]).rank().to_numpy()
    is_present = y[is_known] > 0
    n_present, n_absent = np.count_nonzero(is_present), np.count_nonzero(~is_present)
    if not (n_present and n_absent):
        return np.nan
    return float((ranks[is_present].mean() - (n_present + 1) / 2) / n_absent)


def _warn_of_gaps(
    responses: Sequence[Hashable], n_lost: np.ndarray, is_unconverged: np.ndarray
) -> None:
    if n_lost.any():
        warn(
            f"The scores of {which(responses, n_lost > 0)} leave out "
            f"{counted(int(n_lost.sum()), 'value')}. The other folds have no fit, or lack that "
            "level of a factor."
        )
    if is_unconverged.any():
        warn(f"The fit of some fold has not converged for {which(responses, is_unconverged)}.")


def scores(
    model: FittedModel, rows: Rows, responses: Sequence[Hashable], parts: Iterator[HeldOut]
) -> pd.DataFrame:
    """The table of each response's mean scores over the held-out rows of all folds."""
    are_presences = _are_presences(model, rows)
    count = len(responses)
    names = "deviance", "rmse", "coverage", *("log_loss",) * are_presences
    sums = np.zeros((len(names), count))
    n_scored, n_lost = np.zeros((2, count))
    probabilities = np.full((len(rows.keep) * are_presences, count), np.nan)
    is_unconverged = np.zeros(count, bool)
    for part in parts:
        assert part.is_covered is not None
        losses = [part.deviance, (part.y - part.mean) ** 2, part.is_covered]
        is_scored = ~np.isnan(losses[1])
        if are_presences:
            probabilities[np.ix_(part.rows, part.columns)] = part.mean
            losses.append(model.spec.family.deviance(part.y, part.mean, np.zeros(0)) / 2)
        sums[:, part.columns] += [np.sum(loss, axis=0, where=is_scored) for loss in losses]
        n_scored[part.columns] += is_scored.sum(axis=0)
        n_lost[part.columns] += np.sum(~is_scored & ~np.isnan(part.y), axis=0)
        is_unconverged[part.columns] |= ~part.has_converged
    _warn_of_gaps(responses, n_lost, is_unconverged)
    table = pd.DataFrame(np.transpose(sums / np.where(n_scored, n_scored, np.nan)), columns=names)
    table["rmse"] **= 0.5
    if are_presences:
        columns = (on_host(rows.y[:, column : column + 1])[:, 0] for column in range(count))
        table["auc"] = list(map(_auc, columns, probabilities.T))
    table.insert(0, "response", as_labels(responses))
    return table.infer_objects()
