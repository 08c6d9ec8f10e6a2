"""The fitting loop: moments at the current weights, a step in θ, a step in the coefficients."""

from contextlib import nullcontext
from typing import Protocol

import numpy as np

from jesf.engine.autoregression import AutoregressiveSearch, is_autoregressive
from jesf.engine.laplace.batches import Refinement, fit_family
from jesf.engine.outcome import Outcome
from jesf.engine.problem import Problem, Rounds, Weighting
from jesf.engine.records import Choice, Systems, put, take
from jesf.engine.search import VarianceSearch
from jesf.engine.selection import Selection
from jesf.engine.status import GOES_ON, Status
from jesf.engine.steps import Algebra
from jesf.runtime.progress import Progress, tracking
from jesf.runtime.threads import serial_blas


class Fitting(Weighting, Refinement, Protocol):
    """A model of the errors that serves both the Gaussian loop and the other families."""


class Chooser(Protocol):
    def choose(self, systems: Systems, previous: Choice | None) -> Choice: ...


def _fit_batch(
    rounds: Rounds, chooser: Chooser, algebra: Algebra, outcome: Outcome, progress: Progress
) -> None:
    moving = np.arange(len(rounds.responses))
    choice = rounds.start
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


def fit_all(problem: Problem, weighting: Fitting) -> Outcome:
    if not problem.spec.family.is_linear:
        return fit_family(problem, weighting)
    is_iterative = weighting.is_iterative(problem)
    # A single round shows the progress of each of its steps, and many rounds that of the whole.
    algebra = problem.algebra.quiet if is_iterative else problem.algebra
    status = problem.screen.status
    blank = Choice.none(problem.layout, len(status))
    chooser: Chooser = VarianceSearch(algebra)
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
