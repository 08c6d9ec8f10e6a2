"""Degrees of freedom for models with groups, where a slope may rest on only a few levels."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jax import Array

from jesf.core.degrees_of_freedom import satterthwaite
from jesf.core.priors import Structure
from jesf.engine.estimates import Estimates
from jesf.engine.problem import Problem
from jesf.engine.steps import PaddedDesign
from jesf.inference.shifts import shifted_design
from jesf.terms.layout import Layout

FAINT = 1e-3  # the floor of a factor's variance, over the variance of its largest level's mean


class _Contrasts(NamedTuple):
    structure: Structure
    directions: Array  # (K, K) X's coefficients in standard form


class _Variances(NamedTuple):
    of_effects: Array  # (N + Q,)
    noise_dof: Array


def _satterthwaite(
    design: PaddedDesign, contrasts: _Contrasts, variances: _Variances, *, n_priors: int
) -> Array:
    structure, directions = contrasts
    return satterthwaite(
        design.gram, variances.of_effects, structure, n_priors, directions, variances.noise_dof
    )


def _variances(layout: Layout, estimates: Estimates) -> np.ndarray:
    """The prior variances, with a small floor for the factors if any term is nested.

    Slides and animals remain the units of replication even where their variance is estimated as
    zero.
    """
    if not layout.nested:
        return estimates.variances
    least = FAINT / np.array([design.counts.max() for design in estimates.designs])
    floors = np.outer(least, np.isin(layout.owners, layout.factors))
    return np.asarray(np.maximum(estimates.variances, floors))


def add_degrees_of_freedom(problem: Problem, estimates: Estimates) -> Estimates:
    """Add Satterthwaite's degrees of freedom. A fit with Eq. 23 keeps the paper's n - edf."""
    spec = problem.spec
    layout = problem.layout
    algebra = problem.algebra.quiet
    fitted = np.flatnonzero(estimates.sigma > 0)
    if not (layout.factors and fitted.size) or spec.has_paper_variance:
        return estimates
    contrasts = _Contrasts._make((algebra.structure, layout.setting.standard.directions()[0]))
    noise_dof = (estimates.n_obs - estimates.ranks)[fitted] * float(spec.family.has_dispersion)
    of_effects = algebra.padded_columns(_variances(layout, estimates.take(fitted)))
    variances = _Variances._make((of_effects, noise_dof))
    cost = algebra.cost(5, recurs=True)
    designs = estimates.designs[fitted]
    if estimates.shifts is not None:
        designs = np.array(list(map(shifted_design, designs, estimates.shifts[fitted])))
    fitted_dof = algebra.on_designs(
        _satterthwaite, designs, contrasts, variances, cost, n_priors=len(layout.terms)
    )
    dof = np.full(estimates.coef.shape, np.inf)
    dof[fitted] = np.maximum(fitted_dof, 1)
    return replace(estimates, dof=dof)
