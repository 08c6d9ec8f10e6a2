"""The score test of one term of any model with independent rows, given all the others."""

from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jesf.core.posterior import Gram
from jesf.core.scores import Form, form_on_rows
from jesf.engine.aliasing import with_pin
from jesf.engine.loop import fit_all
from jesf.engine.problem import Problem
from jesf.engine.reporting import to_estimates
from jesf.engine.steps import PaddedDesign
from jesf.errors import Independent
from jesf.inference.residuals import Predictors
from jesf.inference.tails import QuadraticForms, diagonal_shares
from jesf.passes.designs import Design
from jesf.passes.features import Features
from jesf.passes.sources import Partition
from jesf.passes.weighted import WeightedSums, weighted_sums
from jesf.runtime.padding import Padding
from jesf.runtime.placement import Placement
from jesf.runtime.progress import tracking
from jesf.spec import ModelSpec
from jesf.terms.layout import Layout


def _null_fit(problem: Problem, term: int) -> Predictors:
    """Fit the model without the term, by REML whatever the fit's own method."""
    spec = ModelSpec("resf", problem.spec.family_name, variance="reml")
    null = Problem(spec, problem.layout.without(term), problem.source, problem.placement)
    estimates = to_estimates(null, fit_all(null, Independent()))
    return Predictors.of(null.layout, spec.family, estimates, problem.placement)


def _variances_in(layout: Layout, null: Predictors) -> np.ndarray:
    """(R, N + Q) the null fit's prior variances in the full layout, zero for the tested term."""
    variances = np.zeros((len(null.columns), len(layout.owners)))
    places = {id(term): layout.variances_of(k) for k, term in enumerate(layout.terms)}
    for number, term in enumerate(null.posterior.layout.terms):
        if id(term) in places:
            null_places = null.posterior.layout.variances_of(number)
            variances[:, places[id(term)]] = null.posterior.variances[:, null_places]
    return variances


class _ScoreTotals(NamedTuple):
    at_noise: WeightedSums  # with the scores as its values
    at_weights: WeightedSums | None  # a linear model's are those of its fit
    squared_noise: np.ndarray


def _add_up(
    features: Features, null: Predictors, partition: Partition, placement: Placement
) -> _ScoreTotals:
    rows = partition.rows
    residuals = null.residuals(rows)
    noise = residuals.noise(np.nan_to_num(null.posterior.variance(rows)))
    add = partial(weighted_sums, rows, features, values=residuals.scores, placement=placement)
    at_weights = None if null.family.is_linear else add(residuals.weights)
    return _ScoreTotals(add(noise), at_weights, np.sum(noise**2, axis=0))


def _designs(features: Features, templates: np.ndarray, sums: WeightedSums) -> np.ndarray:
    grams = map(Gram._make, zip(sums.gram, sums.links, sums.blocks, strict=True))
    parts = zip(templates, grams, strict=True)
    return np.array(
        [Design.of(features, design.n_rows, design.centre, gram) for design, gram in parts]
    )


class _TestedTerm(NamedTuple):
    columns: Array  # its places among the effects, padded with -1
    spectrum: Array


class _NullFit(NamedTuple):
    noise: Gram  # at the squared scores
    variances: Array  # (N + Q,) of the other terms
    scores: Array  # the tested columns' products with them


def _form(design: PaddedDesign, term: _TestedTerm, null: _NullFit) -> tuple[Form, Array]:
    return form_on_rows(design.gram, *null, *term)


def _forms(problem: Problem, null: Predictors, term: int) -> QuadraticForms:
    layout = problem.layout
    algebra = problem.algebra.quiet
    placement = problem.placement.quiet
    features = layout.features(defer=False)
    columns = layout.effects_of(term)
    totals = problem.source.total(partial(_add_up, features, null), placement)
    designs = problem.sums.designs[null.columns]
    at_noise = totals.at_noise
    if totals.at_weights is not None:
        designs = _designs(features, designs, totals.at_weights)
        if (pins := problem.aliasing.pins) is not None:
            designs = np.array(list(map(with_pin, designs, pins[null.columns])))

    padding = Padding(len(columns))
    tested = _TestedTerm._make(
        (padding.add(columns, 0, fill=-1), padding.add(layout.spectrum[columns], 0))
    )
    noises = [algebra.padded(design).gram for design in _designs(features, designs, at_noise)]
    centres = np.array([design.centre for design in designs])
    given = (
        jax.tree.map(lambda *parts: np.stack(parts), *noises),
        algebra.padded_columns(_variances_in(layout, null)),
        padding.add(features.to_model(at_noise.products, centres)[:, columns], 1),
    )
    cost = algebra.cost(12, recurs=True)
    form, of_rows = algebra.on_designs(_form, designs, tested, _NullFit._make(given), cost)
    shares = diagonal_shares(at_noise.gram[:, -1, -1], totals.squared_noise, null.n_obs)
    return QuadraticForms.of(form, shares * np.square(of_rows))


def log_p_on_rows(problem: Problem, term: int) -> np.ndarray:
    """(R,) the log p-value of the term's score test. NaN where the model without it has no fit."""
    layout = problem.layout
    null = _null_fit(problem, term)
    log_p = np.full(len(problem.source.gap_pattern), np.nan)
    n_rows = len(problem.source.sample.rows.keep)
    values_each = layout.n_effects * (layout.n_dense + layout.block_size) + n_rows
    with tracking(len(null.columns), "tests", problem.placement.progress) as progress:
        for chunk in null.chunks(values_each // 2):
            log_p[chunk.columns] = _forms(problem, chunk, term).log_p()
            progress.finished(len(chunk.columns))
    return log_p
