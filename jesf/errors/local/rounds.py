"""The rounds of a local error.

The first is the fit with independent rows. Each later one whitens every row, maximises Eq. 20
over θ, and takes a scoring step in the local parameters along the slope of that maximum.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from jesf.core.climbing import FAINT
from jesf.engine.problem import Problem
from jesf.engine.records import Choice, Solved, Systems, Verdict, take
from jesf.engine.reporting import UNRESOLVED
from jesf.engine.search import prices
from jesf.engine.status import GOES_ON, Status, statuses
from jesf.errors.local.neighbours import Conditionals
from jesf.errors.local.scoring import Ascent, Slope
from jesf.errors.local.whitening import Neighbourhoods, WhiteSums, slope

N_PARAMETERS = 2  # log τ and log ρ
LEAST_GAIN = 3.0  # in log-likelihood: the 5% point for two parameters
LOW_HILL = 0.1, 50.0  # the least and the greatest gain of one
TOLERANCE = 0.02
NEAR_BOUND = 0.05  # in log τ or log ρ
PROBES = 15
EXACT_ROWS = 5000  # up to here there is a probe for every column


class Whitening:
    """For responses with the same rows. `y` (R, n) is in the scale of their moments."""

    start: Choice | None = None

    def __init__(
        self, problem: Problem, responses: np.ndarray, shared: Neighbourhoods, y: np.ndarray
    ) -> None:
        self._problem, self.responses, self._shared, self._y = problem, responses, shared, y
        self._ascents: list[Ascent] = []
        self._givens: dict[int, Sequence[Conditionals]] = {}
        self._to_beat = np.zeros(len(responses))
        self._is_second = np.zeros(len(responses), bool)
        self._is_on_bound = np.zeros(len(responses), bool)
        self._afresh = np.ones(len(responses), bool)

    def _sums(self, moving: np.ndarray) -> Iterable[WhiteSums]:
        """At each response's proposal."""
        for own in moving.tolist():
            givens = self._givens[own] = self._shared.condition(self._ascents[own].proposal)
            yield self._shared.sums(self._y[own], givens)

    def systems(self, moving: np.ndarray) -> Systems:
        systems = self._problem.first_systems(self.responses[moving], N_PARAMETERS)
        for place, sums in enumerate(self._sums(moving) if self._ascents else ()):
            systems.designs[place] = sums.design
            systems.cross[place] = sums.cross
            systems.squares[place] = sums.squares
            systems.constant[place] = -sums.log_det / 2
            systems.error_parameters[place] = self._ascents[moving[place]].proposal
        return systems._replace(afresh=self._afresh[moving])

    def _sigma(self, solved: Solved) -> np.ndarray:
        rank = self._problem.ranks[self.responses[0]]
        dof = self._y.shape[1] - self._problem.spec.reml * rank
        return np.asarray(np.sqrt((solved.residual_squares + solved.penalty) / dof))

    def _slope(self, own: int, solved: Solved, root: np.ndarray) -> Slope:
        shared, y, sigma = self._shared, self._y[own], self._sigma(solved)
        # Draws of the effects' uncertainty stand in for the log-determinant of Eq. 20.
        n_probes = len(root) if len(y) <= EXACT_ROWS else min(PROBES, len(root))
        probes = np.linalg.qr(np.random.default_rng(0).standard_normal((len(root), n_probes)))[0]
        draws = np.sqrt(len(root) / n_probes) * probes.T @ root
        weights = shared.to_evaluated(np.vstack([-solved.effects / sigma, draws])).T

        def values_at(number: int) -> np.ndarray:
            values = np.asarray(shared.columns(number) @ weights)
            values[:, 0] += y[shared.patches[number].needed] / sigma
            return values

        return slope(float(solved.loglik), shared.patches, self._givens.pop(own), values_at)

    def _slopes(self, moving: np.ndarray, solved: Solved, roots: np.ndarray) -> Iterable[Slope]:
        """The `roots` are of the covariance of what the likelihood integrates over."""
        for place, own in enumerate(moving.tolist()):
            yield self._slope(own, take(solved, np.array(place)), roots[place])

    def _starts(self, residuals: np.ndarray) -> Iterable[np.ndarray]:
        """From those of the plain fit."""
        return map(self._shared.start, residuals)

    def _ascent(self, start: np.ndarray, to_beat: float) -> Ascent:
        return Ascent(start, self._shared.region.bounds, TOLERANCE)

    def _begin(self, systems: Systems, solved: Solved) -> Verdict:
        starts = self._starts(self._shared.residuals(self._y, solved.effects))
        self._to_beat = solved.loglik + LEAST_GAIN
        self._ascents = list(map(self._ascent, starts, self._to_beat))
        status = statuses(len(self._y), GOES_ON)
        left_by_x = self._problem.screen.residual_squares[systems.responses]
        status[~(solved.residual_squares > UNRESOLVED * left_by_x)] = Status.CONVERGED
        return Verdict(np.ones(len(self._y), bool), status)

    def _go_on(self, own: int) -> str:
        """A response's status after a step.

        A few close pairs of rows can raise a low hill at a short range, which the plain fit's
        residuals favour. From there it tries once more, at a long range.
        """
        ascent, region, to_beat = self._ascents[own], self._shared.region, self._to_beat[own]
        is_short, is_kept = ascent.params[1] < region.short_range, ascent.height > to_beat
        if self._is_second[own] and is_short and not is_kept:
            return Status.CONVERGED  # on its way back to the first hill
        if not ascent.ended:
            return GOES_ON
        if is_kept and not ascent.converged:
            return Status.NOT_CONVERGED
        is_low = LOW_HILL[0] < ascent.height - (to_beat - LEAST_GAIN) < LOW_HILL[1]
        if self._is_second[own] or not (is_short and is_low):
            return Status.CONVERGED
        self._is_second[own], self._to_beat[own] = True, max(to_beat, ascent.height)
        self._ascents[own] = self._ascent(region.second_start, self._to_beat[own])
        return GOES_ON

    def judge(
        self, moving: np.ndarray, systems: Systems, choice: Choice, solved: Solved
    ) -> Verdict:
        layout, algebra = self._problem.layout, self._problem.algebra.quiet
        # So that rounds which selected different terms compare.
        price = np.sum(prices(layout, systems) * (solved.term_edf > 0), axis=1)
        solved = solved._replace(loglik=solved.loglik - price)
        if not self._ascents:
            return self._begin(systems, solved)
        roots = algebra.roots(systems.designs, solved.variances).dense
        roots = roots if self._problem.spec.reml else roots[:, : layout.n_random]
        keep, status = np.zeros(len(moving), bool), statuses(len(moving), GOES_ON)
        for place, found in enumerate(self._slopes(moving, solved, roots)):
            own = moving[place]
            is_best = self._ascents[own].observe(found)
            keep[place] = is_best and found.value > self._to_beat[own]
            status[place] = self._go_on(own)
        to_bounds = self._shared.region.bounds[1] - systems.error_parameters[keep]
        self._is_on_bound[moving[keep]] = (to_bounds < NEAR_BOUND).any(axis=1)
        status[(status == Status.CONVERGED) & self._is_on_bound[moving]] = Status.ON_A_BOUND
        # A term that has faded would stay so, whatever the local parameters did.
        lengths = np.array([np.diag(design.gram)[: layout.n_random] for design in systems.designs])
        signal = lengths * solved.variances[:, :-1]
        strengths = [signal[:, layout.effects_of(k)].max(axis=1) for k in range(len(layout.terms))]
        self._afresh[moving] = np.min(strengths, axis=0) < np.exp(FAINT)
        return Verdict(keep, status)
