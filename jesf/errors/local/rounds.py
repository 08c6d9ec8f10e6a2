"""The rounds of a local error.

The first is the fit with independent rows. Each later one whitens every row, maximises Eq. 20
over θ, and takes a scoring step in the local parameters along the slope of that maximum.
The steps keep to a lattice while they can, for responses share the work at its nodes.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from jesf.core.climbing import FAINT
from jesf.core.whitening import ResidualSums, precision_times, residual_sums
from jesf.engine.problem import Problem
from jesf.engine.records import Choice, Solved, Systems, Verdict, take
from jesf.engine.reporting import UNRESOLVED
from jesf.engine.search import bic_penalties
from jesf.engine.status import GOES_ON, Status, statuses
from jesf.errors.local.lattice import Lattice, Whitened
from jesf.errors.local.scoring import NEARLY, Ascent, Slope
from jesf.errors.local.whitening import residual_slope, slope
from jesf.runtime.threads import in_threads

N_PARAMETERS = 2  # log τ and log ρ
LEAST_GAIN = 3.0  # in log-likelihood: the 5% point for two parameters
WEAK_MAXIMUM_GAINS = (
    0.1,
    50.0,
)  # the gains between which a local maximum is weak enough to restart from
TOLERANCE = 0.01  # in log-likelihood, as is the next
START_TOLERANCE = 0.5
LONGER = np.array([2.0, 3.0])  # in log τ and log ρ, from a weak maximum to the next start
PEAK_WIDTH = 1.0  # in log ρ
NEAR_BOUND = 0.05  # in log τ or log ρ


class _Restart(NamedTuple):
    params: np.ndarray
    searched_range: float  # the log range below which an ascent would find the last maximum again


class LocalRounds:
    """The `Rounds` of a local error, for responses with the same rows.

    `y` (R, n) is in the scale of their moments.
    """

    def __init__(
        self, problem: Problem, responses: np.ndarray, lattice: Lattice, y: np.ndarray
    ) -> None:
        self._problem = problem
        self.responses = responses
        self._y = y
        self.start = problem.first_choice(responses)
        self._lattice = lattice
        self._shared = lattice.shared
        self._ascents: list[Ascent] = []
        self._whitened: Sequence[Whitened] = ()  # for the responses of this round
        self._to_beat = np.zeros(len(responses))
        self._plain_loglik = np.zeros(len(responses))
        self._searched_range = np.full(len(responses), -np.inf)  # of the last `_Restart`
        self._is_on_bound = np.zeros(len(responses), bool)
        self._needs_global_search = np.ones(len(responses), bool)

    def _whitened_systems(self, moving: np.ndarray, plain: Systems) -> Systems:
        shared = self._shared
        y = self._y[moving]
        params = np.array([self._ascents[response].proposal for response in moving])
        self._whitened = self._lattice.at(params)
        cross = np.zeros((len(y), shared.features.n_evaluated))
        squares, log_det = np.zeros((2, len(y)))
        for number, patch in enumerate(shared.patches):
            whiteners = [whitened.whiteners[number] for whitened in self._whitened]
            weighted, *totals = patch.map(precision_times, whiteners, y, shared.placement)
            # With Σ⁻¹y, Z is never whitened for a response.
            cross += weighted[:, : len(patch.needed)] @ shared.columns(number)
            squares += totals[0]
            log_det += totals[1]
        return plain._replace(
            designs=np.array([whitened.design for whitened in self._whitened]),
            cross=shared.to_model(cross),
            squares=squares,
            constant=-log_det / 2,
            error_parameters=params,
        )

    def systems(self, moving: np.ndarray) -> Systems:
        systems = self._problem.first_systems(self.responses[moving], N_PARAMETERS)
        systems = systems._replace(needs_global_search=self._needs_global_search[moving])
        return self._whitened_systems(moving, systems) if self._ascents else systems

    def _variances(self, solved: Solved) -> np.ndarray:
        rank = self._problem.ranks[self.responses[0]]
        dof = self._y.shape[1] - self._problem.spec.reml * rank
        return np.asarray((solved.residual_squares + solved.penalty) / dof)

    def _slopes(self, moving: np.ndarray, solved: Solved, roots: np.ndarray) -> Iterable[Slope]:
        shared = self._shared
        variances = self._variances(solved)
        residuals = shared.residuals(self._y[moving], solved.effects)
        whitened, self._whitened = self._whitened, ()
        by_patch = (
            patch.map(
                residual_sums, [w.whiteners[k] for w in whitened], residuals, shared.placement
            )
            for k, patch in enumerate(shared.patches)
        )
        totals = ResidualSums._make(map(sum, zip(*by_patch, strict=True)))

        def slope_of(place: int) -> Slope:
            sums = take(totals, place)
            root = roots[place]
            of_residuals = slope(
                float(solved.loglik[place]), sums, variances[place], residuals.shape[1]
            )
            of_determinant = np.tensordot(whitened[place].gram_slopes, root.T @ root)  # of Eq. 20
            return of_residuals._replace(gradient=of_residuals.gradient - of_determinant / 2)

        return in_threads(slope_of, range(len(moving)))

    def _starts(self, residuals: np.ndarray) -> Iterable[np.ndarray]:
        """Each response's start: the best node for its plain residuals at a sample of rows."""
        region = self._shared.region
        sample = self._shared.sample
        placement = self._shared.placement
        starts = [Ascent(region.guess, region, START_TOLERANCE) for _ in residuals]
        moving = list(range(len(starts)))
        while moving:
            proposals = np.array([starts[response].proposal for response in moving])
            whiteners = self._lattice.sample_at(proposals)
            totals = sample.map(residual_sums, whiteners, residuals[moving], placement)
            for response, *sums in zip(moving, *totals, strict=True):
                starts[response].observe(residual_slope(ResidualSums._make(sums), len(sample.rows)))
            moving = [
                response
                for response in moving
                if starts[response].is_at_node and not starts[response].ended
            ]
        return [np.maximum(start.params, region.least_start) for start in starts]

    def _ascent(self, start: np.ndarray, to_beat: float) -> Ascent:
        return Ascent(start, self._shared.region, TOLERANCE, to_beat)

    def _begin(self, systems: Systems, solved: Solved) -> Verdict:
        starts = self._starts(self._shared.residuals(self._y, solved.effects))
        self._plain_loglik = solved.loglik
        self._to_beat = solved.loglik + LEAST_GAIN
        self._ascents = list(map(self._ascent, starts, self._to_beat))
        status = statuses(len(self._y), GOES_ON)
        left_by_x = self._problem.screen.residual_squares[systems.responses]
        status[~(solved.residual_squares > UNRESOLVED * left_by_x)] = Status.CONVERGED
        return Verdict(np.ones(len(self._y), bool), status)

    def _go_on(self, response: int) -> str:
        """A response's status after a step. After a weak maximum it restarts at a longer range."""
        ascent = self._ascents[response]
        to_beat = self._to_beat[response]
        is_kept = ascent.height > to_beat
        if not is_kept and ascent.params[1] < self._searched_range[response]:
            return Status.CONVERGED  # on its way back to the last maximum
        if not ascent.ended:
            return GOES_ON
        if is_kept and not ascent.converged:
            return Status.NOT_CONVERGED
        is_first = np.isinf(self._searched_range[response])
        restart = self._restart(response) if is_kept or is_first else None
        if restart is None:
            return Status.CONVERGED
        self._searched_range[response] = restart.searched_range
        self._to_beat[response] = max(to_beat, ascent.height)
        self._ascents[response] = self._ascent(restart.params, self._to_beat[response])
        self._needs_global_search[response] = True
        return GOES_ON

    def _restart(self, response: int) -> _Restart | None:
        """Where to look for a higher maximum than the one a response has reached, if anywhere."""
        ascent = self._ascents[response]
        region = self._shared.region
        gain = ascent.height - self._plain_loglik[response]
        log_range = ascent.params[1]
        is_low = WEAK_MAXIMUM_GAINS[0] < gain < WEAK_MAXIMUM_GAINS[1]
        has_room = self._searched_range[response] <= log_range < region.bounds[1, 1] - PEAK_WIDTH
        if not (is_low and has_room):
            return None
        # A few close pairs of rows can make a local maximum at a short range.
        if log_range < region.short_range:
            return _Restart(region.second_start, region.short_range)
        # A longer and stronger process may do the work of the vectors as well as its own.
        if gain > LEAST_GAIN - NEARLY:
            return _Restart(ascent.params + LONGER, log_range + PEAK_WIDTH)
        return None

    def judge(
        self, moving: np.ndarray, systems: Systems, choice: Choice, solved: Solved
    ) -> Verdict:
        layout = self._problem.layout
        algebra = self._problem.algebra.quiet
        # The BIC penalty makes rounds that selected different terms comparable.
        price = np.sum(bic_penalties(layout, systems) * (solved.term_edf > 0), axis=1)
        solved = solved._replace(loglik=solved.loglik - price)
        if not self._ascents:
            return self._begin(systems, solved)
        roots = algebra.roots(systems.designs, solved.variances).dense
        roots = roots if self._problem.spec.reml else roots[:, : layout.n_random]
        self._needs_global_search[moving] = False
        keep = np.zeros(len(moving), bool)
        status = statuses(len(moving), GOES_ON)
        for place, observed in enumerate(self._slopes(moving, solved, roots)):
            response = moving[place]
            is_best = self._ascents[response].observe(observed)
            keep[place] = is_best and observed.value > self._to_beat[response]
            status[place] = self._go_on(response)
        to_bounds = self._shared.region.bounds[1] - systems.error_parameters[keep]
        self._is_on_bound[moving[keep]] = (to_bounds < NEAR_BOUND).any(axis=1)
        status[(status == Status.CONVERGED) & self._is_on_bound[moving]] = Status.ON_A_BOUND
        # Without a fresh search, a variance near zero would stay so at any local parameters.
        lengths = np.array([np.diag(design.gram)[: layout.n_random] for design in systems.designs])
        signal = lengths * solved.variances
        strengths = [signal[:, layout.effects_of(k)].max(axis=1) for k in range(len(layout.terms))]
        self._needs_global_search[moving] |= np.min(strengths, axis=0) < np.exp(FAINT)
        # Near its end, a response may find that another local maximum in θ has become the highest.
        region = self._shared.region
        self._needs_global_search[moving] |= [
            not region.is_node(self._ascents[response].proposal) for response in moving
        ]
        return Verdict(keep, status)
