"""Fitting a non-Gaussian family to every response, a batch at a time."""

from typing import Protocol

import numpy as np
from scipy import special

from jesf.core.laplace.endings import MAX_ROUNDS
from jesf.core.laplace.records import Ending, FixedInputs, Response
from jesf.core.laplace.sums import working_values
from jesf.engine.aliasing import with_pin
from jesf.engine.laplace.compact import Compactor
from jesf.engine.laplace.search import Search
from jesf.engine.laplace.solver import Fits, Solver
from jesf.engine.outcome import OfFamily, Outcome
from jesf.engine.overlap import adds_to_x
from jesf.engine.problem import Problem
from jesf.engine.records import Solved, put, take
from jesf.engine.selection import Selection
from jesf.engine.status import Status
from jesf.runtime.compilation import compiled
from jesf.runtime.progress import tracking
from jesf.runtime.threads import serial_blas

STATUSES = {
    Ending.CONVERGED: Status.CONVERGED,
    Ending.OUT_OF_ROUNDS: Status.NOT_CONVERGED,
    Ending.RUNS_OFF: Status.SEPARATION,
    Ending.NO_RESIDUAL: Status.PERFECT,
    Ending.FAILED: Status.NUMERICAL_FAILURE,
}
WITHOUT_ESTIMATES = (Ending.RUNS_OFF, Ending.FAILED)


def _given(problem: Problem, columns: np.ndarray, selection: Selection | None) -> FixedInputs:
    layout = problem.layout
    designs = problem.sums.designs[columns]
    count = len(columns)
    shifts = np.array([design.centre for design in designs]) - problem.sums.complete.centre
    pins = problem.aliasing.pins
    random = problem.algebra.random
    selected = np.zeros((count, layout.n_random), bool)
    is_barred = np.ones((count, len(layout.terms)), bool)
    if selection is None:
        is_barred = ~adds_to_x(layout, designs)
    else:
        selected = selection.fixed[columns]
    return FixedInputs._make(
        (
            np.array([design.n_rows for design in designs], float),
            random.add(layout.features(defer=False).centring(shifts), 2),
            np.zeros((count, layout.n_terms, layout.n_terms)) if pins is None else pins[columns],
            random.add(selected, 1),
            is_barred,
            np.full(count, MAX_ROUNDS),
            problem.algebra.padded_columns(problem.prior_means_of(columns)),
        )
    )


def _solved(problem: Problem, fits: Fits) -> Solved:
    layout = problem.layout
    algebra = problem.algebra
    estimates = fits.found
    at = fits.response.at
    integrated = problem.spec.reml * layout.n_terms * np.log(2 * np.pi) / 2
    of_linear_models = np.full(len(fits.columns), np.nan)
    return Solved(
        variances=algebra.real_columns(estimates.variances),
        effects=algebra.real_columns(at.effects + at.step),
        covariance=np.asarray(estimates.covariance),
        residual_squares=of_linear_models,
        penalty=of_linear_models,
        loglik=fits.height(1.0) + fits.response.survey.constant + integrated,
        edf=np.asarray(estimates.edf),
        term_edf=np.asarray(estimates.term_edf),
    )


def outcome_of(problem: Problem, fits: Fits, separations: np.ndarray, n_parameters: int) -> Outcome:
    given, _, at = fits.response
    estimates = fits.found
    count = len(fits.columns)
    designs = fits.designs.copy()
    pins = np.asarray(given.pins)
    for place in np.flatnonzero(pins.any(axis=(1, 2))):
        designs[place] = with_pin(designs[place], pins[place])
    pearson = estimates.totals.dispersion(given.n_rows, estimates.edf)
    dispersion = np.where(problem.spec.family.has_dispersion, estimates.dispersion, pearson)
    status = np.array([STATUSES[ending] for ending in at.ending], object)
    status[fits.has_converged & estimates.is_capped] = Status.ON_A_BOUND
    status[fits.has_converged & ~np.isfinite(dispersion)] = Status.NUMERICAL_FAILURE
    parameters = np.asarray(estimates.parameters)
    skew = problem.algebra.real_columns(estimates.skew)
    score = problem.algebra.real_columns(estimates.score)
    with np.errstate(divide="ignore", invalid="ignore"):  # of responses that have no fit
        excess_p = special.ndtr(-estimates.totals.excess_z)
    return Outcome(
        status=status,
        designs=designs,
        pilot=np.zeros((count, problem.layout.n_terms)),
        scale=np.ones(count),
        error_parameters=np.full((count, n_parameters), np.nan),
        theta=np.stack(at.point.theta, axis=1),
        height=np.full(count, np.nan),
        solved=_solved(problem, fits),
        of_family=OfFamily(
            dispersion, excess_p, parameters, separations, np.full(count, None), skew, score
        ),
    )


def _from_known_fits(solver: Solver, columns: np.ndarray, cold: Response) -> Response:
    """Replace the cold start by the fit in `Problem.start`, where that has converged."""
    problem = solver.problem
    family = solver.problem.spec.family
    if problem.start is None or problem.start.theta is None:
        return cold
    start = take(cold, np.arange(len(columns)))
    known = problem.start.take(columns)
    has_fit = np.isin(known.status, (Status.CONVERGED, Status.NO_SPATIAL_VARIANCE))
    at = start.at
    at.effects[has_fit] = problem.algebra.padded_columns(known.effects[has_fit])
    put(at.point.theta, has_fit, tuple(problem.start.theta[columns[has_fit]].swapaxes(0, 1)))
    is_free = has_fit & ~at.is_plain
    to_working = compiled(working_values, quick=True, family=family)
    working = np.asarray(to_working(known.parameters(family), start.survey.mean))
    at.point.working[is_free] = working.T[is_free]
    return start


def _fit_batch(solver: Solver, columns: np.ndarray, selection: Selection | None) -> Search:
    start = solver.begin(columns, _given(solver.problem, columns, selection))
    search = Search(solver, solver.solve(columns, _from_known_fits(solver, columns, start)))
    search.mend_unfinished()
    if selection is not None and selection.is_by_criterion:
        search.select_vectors(selection)
    search.try_other_maxima()
    search.eliminate_by_bic()
    return search


def _batches(problem: Problem, usable: np.ndarray) -> list[np.ndarray]:
    """Split the responses into batches of equal size, as large as the memory allows."""
    layout = problem.layout
    n_rows = len(problem.source.sample.rows.keep)
    of_blocks = layout.n_absorbed * (4 * layout.n_dense + layout.block_size // 2)
    each = 8 * (n_rows + layout.n_dense**2 + of_blocks)
    count = -(-len(usable) * each // (2 * problem.placement.algebra.budget))
    return np.array_split(usable, min(count, len(usable))) if usable.size else []


class Refinement(Protocol):
    """A model of the errors that refines a batch's fits with independent rows."""

    n_parameters: int

    def refine(self, solver: Solver, fits: Fits, outcome: Outcome) -> None:
        """Update the outcome of these fits, in place."""


def fit_family(problem: Problem, errors: Refinement) -> Outcome:
    status = problem.screen.status
    selection = None
    if not problem.spec.is_random:
        selection = Selection(problem, problem.algebra.quiet)
        status = selection.screened(status)
    outcome = Outcome.blank(problem, status, errors.n_parameters)
    solver = Solver(problem)
    usable = np.flatnonzero(status == Status.CONVERGED)
    compactor = Compactor.if_needed(solver)
    # Between its small products a threaded BLAS spins, on the cores that JAX needs.
    with serial_blas(), tracking(len(usable), "responses", problem.placement.progress) as progress:
        for columns in _batches(problem, usable):
            search = _fit_batch(solver, columns, selection)
            fits = search.fits
            if compactor is not None:
                fits = fits._replace(designs=compactor.designs(fits))
            reached = outcome_of(problem, fits, search.separations, errors.n_parameters)
            errors.refine(solver, fits, reached)
            has_estimates = ~np.isin(fits.response.at.ending, WITHOUT_ESTIMATES)
            put(outcome, columns[has_estimates], take(reached, has_estimates))
            outcome.status[columns] = reached.status
            progress.finished(len(columns))
    return outcome
