"""The loop: moments at the current weights, a step in θ, a step in the coefficients."""

from contextlib import nullcontext
from typing import NamedTuple, Protocol

import numpy as np

from jesf.engine.autoregression import AutoregressiveSearch, is_autoregressive
from jesf.engine.problem import Problem, Rounds, Weighting
from jesf.engine.records import Choice, Solved, Systems, put, take
from jesf.engine.search import VarianceSearch
from jesf.engine.selection import Selection
from jesf.engine.status import GOES_ON, Status, statuses
from jesf.engine.steps import Algebra
from jesf.runtime.progress import Progress, tracking
from jesf.runtime.threads import serial_blas


class Chooser(Protocol):
    def choose(self, systems: Systems, previous: Choice | None) -> Choice: ...


class Outcome(NamedTuple):
    """The last kept round of every response. NaN where there was none."""

    status: np.ndarray
    designs: np.ndarray
    pilot: np.ndarray
    scale: np.ndarray
    error_parameters: np.ndarray
    pearson: np.ndarray
    log_parameter: np.ndarray
    separated: np.ndarray
    n_separated: np.ndarray
    shapes: np.ndarray
    height: np.ndarray
    solved: Solved

    @staticmethod
    def blank(problem: Problem, status: np.ndarray, n_error_parameters: int) -> "Outcome":
        layout, sums = problem.layout, problem.sums

        def unknown(*shape: int) -> np.ndarray:
            return np.full((len(status), *shape), np.nan)

        solved = Solved(
            variances=np.zeros((len(status), layout.n_random + 1)),
            effects=unknown(layout.n_dense + layout.n_levels),
            covariance=unknown(layout.n_terms, layout.n_terms),
            residual_squares=unknown(),
            penalty=unknown(),
            loglik=unknown(),
            edf=unknown(),
            term_edf=unknown(len(layout.terms)),
        )
        return Outcome(
            status=status.copy(),
            designs=sums.designs.copy(),
            pilot=sums.pilot.coef.copy(),
            scale=sums.pilot.scale.copy(),
            error_parameters=unknown(n_error_parameters),
            pearson=unknown(),
            log_parameter=unknown(),
            separated=np.zeros_like(solved.covariance),
            n_separated=unknown(),
            shapes=unknown(len(layout.terms)),
            height=unknown(),
            solved=solved,
        )

    @staticmethod
    def of_round(systems: Systems, choice: Choice, solved: Solved) -> "Outcome":
        status = statuses(len(solved.loglik), Status.CONVERGED)
        status[~(choice.converged & np.isfinite(solved.loglik))] = Status.NOT_CONVERGED
        unknown = np.full(len(status), np.nan)
        no_terms = np.zeros_like(solved.covariance)
        return Outcome(
            status=status,
            designs=systems.designs,
            pilot=systems.pilot,
            scale=systems.scale,
            error_parameters=systems.error_parameters,
            pearson=unknown if systems.pearson is None else systems.pearson,
            log_parameter=unknown if systems.log_parameter is None else systems.log_parameter,
            separated=no_terms if systems.separated is None else systems.separated,
            n_separated=unknown if systems.n_separated is None else systems.n_separated,
            shapes=choice.shapes,
            height=choice.height,
            solved=solved,
        )


def _fit_batch(
    rounds: Rounds, chooser: Chooser, algebra: Algebra, outcome: Outcome, progress: Progress
) -> None:
    moving, choice = np.arange(len(rounds.responses)), rounds.start
    while moving.size:
        systems = rounds.systems(moving)
        choice = chooser.choose(systems, choice)
        solved = algebra.solve(systems, choice)
        keep, status = rounds.judge(moving, systems, choice, solved)

        put(outcome, systems.responses[keep], take(Outcome.of_round(systems, choice, solved), keep))
        goes_on = status == GOES_ON
        unusual = ~goes_on & (status != Status.CONVERGED)
        outcome.status[systems.responses[unusual]] = status[unusual]
        progress.finished(int(np.count_nonzero(~goes_on)))
        moving, choice = moving[goes_on], take(choice, goes_on)


def fit_all(problem: Problem, weighting: Weighting) -> Outcome:
    is_iterative = weighting.is_iterative(problem)
    # A single round shows the progress of each of its steps, and many rounds that of the whole.
    algebra = problem.algebra.quiet if is_iterative else problem.algebra
    status = problem.screen.status
    blank = Choice.none(problem.layout, len(status))
    chooser: Chooser = VarianceSearch(algebra, problem.is_large_batch)
    if is_autoregressive(problem.spec, problem.layout):
        chooser = AutoregressiveSearch(algebra)
    if not problem.spec.is_random:
        chooser = selection = Selection(problem, algebra)
        status, blank = selection.screened(status), blank._replace(selected=selection.fixed)
    outcome = Outcome.blank(problem, status, weighting.n_parameters)
    usable = np.flatnonzero(status == Status.CONVERGED)
    shown = problem.placement.progress if is_iterative else False
    # Between its small products a threaded BLAS spins, on the cores that JAX needs.
    blas = serial_blas() if is_iterative else nullcontext()
    with blas, tracking(len(usable), "responses", shown) as progress:
        for rounds in weighting.batches(problem, usable, blank):
            _fit_batch(rounds, chooser, algebra, outcome, progress)
    return outcome
