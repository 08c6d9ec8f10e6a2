"""Independent rows, each with the variance that its weight and its family give it."""

from collections.abc import Iterator

import numpy as np

from jesf.engine.problem import Problem, Rounds
from jesf.engine.records import Choice, Solved, Systems, Verdict
from jesf.engine.status import Status, statuses
from jesf.errors.base import Errors


class _SingleRound:
    """The `Rounds` of a linear model, whose weights are known, so that one round is enough."""

    def __init__(self, problem: Problem, responses: np.ndarray) -> None:
        self._problem = problem
        self.responses = responses
        self.start = problem.first_choice(responses)

    def systems(self, moving: np.ndarray) -> Systems:
        return self._problem.first_systems(self.responses[moving])

    def judge(
        self, moving: np.ndarray, systems: Systems, choice: Choice, solved: Solved
    ) -> Verdict:
        return Verdict(np.ones(len(moving), bool), statuses(len(moving), Status.CONVERGED))


class Independent(Errors):
    kind = "independent"

    def is_iterative(self, problem: Problem) -> bool:
        return False

    def batches(self, problem: Problem, responses: np.ndarray, blank: Choice) -> Iterator[Rounds]:
        yield _SingleRound(problem, responses)
