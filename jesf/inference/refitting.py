"""A fit made again without each fold of its rows."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from jesf.engine.estimates import Estimates
from jesf.engine.problem import Problem
from jesf.errors import Errors
from jesf.inference.powers import at_powers, find_powers, survey_sizes
from jesf.inference.sharing import fit_together
from jesf.messages import JesfWarning
from jesf.passes.gathering import gather_leaving_out_folds
from jesf.passes.sources import InMemory


def without_folds(whole: Problem, folds: Sequence[np.ndarray]) -> Iterator[Problem]:
    """The problem without each fold in turn.

    The moments add, so those of all folds take one pass. That is not done with a transform, which
    changes them, with a family or with a local error.
    """
    source, placement = whole.source, whole.placement
    assert isinstance(source, InMemory)
    problems = (replace(whole, source=source.without(fold)) for fold in folds)
    if whole.spec.transform is not None or not whole.spec.family.is_linear or whole.spec.local:
        return problems
    features = whole.layout.features(defer=placement.precision == "float64")
    moments = gather_leaving_out_folds(source, folds, features, placement)
    return (replace(problem, moments=sums) for problem, sums in zip(problems, moments, strict=True))


def refit(problem: Problem, errors: Errors) -> tuple[Errors, Estimates]:
    """Fit again, only as far as prediction needs. The whole fit has already given its warnings."""
    transform = problem.spec.transform
    reported = {}
    if transform is not None:
        labels, problem = problem.layout.setting.labels, replace(problem, start=None)
        sizes = survey_sizes(transform, labels, problem.source, problem.placement)
        powers = reported["power"] = find_powers(problem, errors, sizes).values
        problem = at_powers(problem, np.arange(len(powers)), powers)
    with warnings.catch_warnings(action="ignore", category=JesfWarning):
        errors, estimates = errors.finish(problem, fit_together(problem, errors))
    return errors, replace(estimates, reported={**estimates.reported, **reported})
