"""The raw result of the fitting loop, for every response."""

from typing import NamedTuple

import numpy as np

from jesf.engine.problem import Problem
from jesf.engine.records import Choice, Solved, Systems
from jesf.engine.status import Status, statuses


class OfFamily(NamedTuple):
    """The further results of a non-Gaussian family."""

    dispersion: np.ndarray  # Pearson's
    excess_p: np.ndarray  # the p-value of overdispersion
    parameters: np.ndarray  # (k,)
    separations: np.ndarray  # (K, K) the projection on separated directions
    working: np.ndarray  # with a local process, (3, n) as in `LocalFits`; else None
    skew: np.ndarray  # (P + Q,) as in `RoundEstimates`, as is the next
    score: np.ndarray


class Outcome(NamedTuple):
    """The results of each response's last kept round. NaN where there was none."""

    status: np.ndarray
    designs: np.ndarray
    pilot: np.ndarray
    scale: np.ndarray
    error_parameters: np.ndarray
    theta: np.ndarray  # (2, B) the strengths and the shapes
    height: np.ndarray  # as in `Choice`
    solved: Solved
    of_family: OfFamily | None = None

    @staticmethod
    def blank(problem: Problem, status: np.ndarray, n_error_parameters: int) -> "Outcome":
        layout = problem.layout
        sums = problem.sums
        family = problem.spec.family

        def unknown(*shape: int) -> np.ndarray:
            return np.full((len(status), *shape), np.nan)

        solved = Solved(
            variances=np.zeros((len(status), len(layout.owners))),
            effects=unknown(layout.n_effects),
            covariance=unknown(layout.n_terms, layout.n_terms),
            residual_squares=unknown(),
            penalty=unknown(),
            loglik=unknown(),
            edf=unknown(),
            term_edf=unknown(len(layout.terms)),
        )
        parameters = unknown(len(family.parameters))
        separated = np.zeros_like(solved.covariance)
        of_family = OfFamily(
            unknown(),
            unknown(),
            parameters,
            separated,
            np.full(len(status), None),
            unknown(layout.n_effects),
            unknown(layout.n_effects),
        )
        return Outcome(
            status=status.copy(),
            designs=sums.designs.copy(),
            pilot=sums.pilot.coef.copy(),
            scale=sums.pilot.scale.copy(),
            error_parameters=unknown(n_error_parameters),
            theta=unknown(2, len(layout.terms)),
            height=unknown(),
            solved=solved,
            of_family=None if family.is_linear else of_family,
        )

    @staticmethod
    def of_round(systems: Systems, choice: Choice, solved: Solved) -> "Outcome":
        status = statuses(len(solved.loglik), Status.CONVERGED)
        status[~(choice.converged & np.isfinite(solved.loglik))] = Status.NOT_CONVERGED
        return Outcome(
            status=status,
            designs=systems.designs,
            pilot=systems.pilot,
            scale=systems.scale,
            error_parameters=systems.error_parameters,
            theta=np.stack([choice.strengths, choice.shapes], axis=1),
            height=choice.height,
            solved=solved,
        )
