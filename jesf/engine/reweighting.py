"""The rounds of a family that is not linear: iteratively reweighted least squares.

θ moves in the same rounds, and the fixed point maximises the Laplace approximation.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jesf.core.working import ParameterStep, parameter_step
from jesf.engine import starting
from jesf.engine.problem import Problem
from jesf.engine.records import Choice, Solved, Systems, Verdict, put, take
from jesf.engine.separation import Separation
from jesf.engine.status import GOES_ON, Status, statuses
from jesf.engine.weighing import Weigher
from jesf.passes.products import Roots
from jesf.passes.working import WorkingSums

MAX_ROUNDS = 150
MAX_HALVINGS = 30
MAX_SEARCHES = 6  # after the first; a selection need not come to rest
STILL_MOVING = 0.01  # the squared change in η, on a step that no longer changes the fit
RUNS_OFF = 1e-4  # the mean weight of the rows that such a step moves
NO_DISPERSION = 1e-14
# In a large batch a response ends on a step of this squared length, in standard errors, if its
# weights have this sum. A rarer one needs a shorter step, since that moves its weights more.
MAX_LAST_STEP = 0.25
AMPLE_WEIGHT = 2000
MAX_LAST_GAIN = 2e-3  # of the family's parameter, whose step no solution follows


class _Resolution(NamedTuple):
    step: float  # the squared length of a settled one, in standard errors
    loglik: float  # the fall that may be rounding


RESOLUTIONS = {"float64": _Resolution(1e-9, 1e-6), "float32": _Resolution(1e-7, 1e-2)}


class _State(NamedTuple):
    """Of each response."""

    effects: np.ndarray  # (P + Q,)
    log_parameter: np.ndarray
    from_y: np.ndarray  # η is still at the data, not at the effects
    variances: np.ndarray
    edf: np.ndarray
    step: np.ndarray  # (P + Q + 1,) that led here, in the effects and the family's parameter
    floor: np.ndarray  # the penalised log-likelihood below which it went too far
    afresh: np.ndarray
    n_searches: np.ndarray


class Reweighting:
    def __init__(
        self, problem: Problem, responses: np.ndarray, starts: starting.Starts | None
    ) -> None:
        layout, count = problem.layout, len(responses)
        self.responses, self.start = responses, starts and starts.choice
        self._problem, self._algebra = problem, problem.algebra.quiet
        self._unweighted = problem.sums.designs[responses]
        self._weigher = Weigher(layout, problem.spec.family, problem.source, problem.placement)
        self._resolution = RESOLUTIONS[problem.placement.precision]
        self._separation = Separation(problem, responses, self._resolution.step)
        self._round, size = 0, layout.n_dense + layout.n_levels
        self._state = _State(
            effects=starts.effects if starts else np.zeros((count, size)),
            log_parameter=starts.log_parameter if starts else np.ones(count),
            from_y=~starts.settled if starts else np.ones(count, bool),
            variances=np.zeros((count, layout.n_random + 1)),
            edf=starts.edf if starts else np.full(count, float(layout.n_terms)),
            step=np.zeros((count, size + 1)),
            floor=np.full(count, -np.inf),
            afresh=np.ones(count, bool),
            n_searches=np.zeros(count, int),
        )
        # For the tilt of the moving responses: a start's leverages, then the last round's roots.
        self._leverages: np.ndarray | Roots | None = starts and starts.leverages
        self._sums: WorkingSums | None = None
        self._may_end_near = problem.is_large_batch & ~starting.are_rare(problem, responses)
        self._may_run_off = self._state.from_y.copy()  # a coarse fit that settled has ruled it out

    def _height(self, state: _State, loglik: np.ndarray) -> np.ndarray:
        """The penalised log-likelihood."""
        effects, variances = state.effects, self._problem.layout.spread(state.variances)
        with np.errstate(divide="ignore", invalid="ignore"):
            penalty = np.where(effects == 0, 0, effects**2 / variances).sum(axis=1)
        return np.asarray(loglik - penalty / 2)

    def _pass(self, moving: np.ndarray, chosen: np.ndarray) -> WorkingSums:
        own, known = moving[chosen], self._leverages
        state = take(self._state, own)
        leverages = None if known is None else take((known,), chosen)[0]
        at = state.effects, state.log_parameter, state.from_y
        sums = self._weigher.sums(self.responses[own], self._unweighted[own], *at, leverages)
        if (pins := self._problem.aliasing.pins) is not None:
            of_x = slice(-1 - pins.shape[1], -1)
            sums.gram[:, of_x, of_x] += pins[self.responses[own]]
        return sums

    def _went_too_far(self, state: _State, sums: WorkingSums) -> np.ndarray:
        floor = state.floor - 1e-9 * np.abs(state.floor) - self._resolution.loglik
        is_finite = np.isfinite(sums.loglik) & np.isfinite(np.trace(sums.gram, axis1=1, axis2=2))
        return np.asarray(~(is_finite & (self._height(state, sums.loglik) >= floor)))

    def _safeguarded_pass(self, moving: np.ndarray) -> WorkingSums:
        sums, state = self._pass(moving, np.arange(len(moving))), self._state
        for _ in range(MAX_HALVINGS if self._round else 0):
            again = np.flatnonzero(self._went_too_far(take(state, moving), sums))
            if not again.size:
                break
            own = moving[again]
            state.step[own] /= 2
            state.effects[own] -= state.step[own, :-1]
            state.log_parameter[own] -= state.step[own, -1]
            put(sums, again, self._pass(moving, again))
        for array in sums:
            array[~np.isfinite(sums.loglik)] = 0  # which has no solution, and so ends it
        return sums

    def _beyond_pilot(self, state: _State) -> np.ndarray:
        """The current Xβ serves as the pilot."""
        effects = state.effects.copy()
        effects[:, self._problem.layout.fixed] = 0
        return effects

    def systems(self, moving: np.ndarray) -> Systems:
        sums = self._sums = self._safeguarded_pass(moving)
        state, unweighted = take(self._state, moving), self._unweighted[moving]
        family = self._problem.spec.family
        pilot = state.effects[:, self._problem.layout.fixed]
        separated = self._separation.pin(moving, sums)
        designs, effects = self._weigher.designs(sums, unweighted), self._beyond_pilot(state)
        score, tilt = (self._weigher.to_model(sums.products[:, k], unweighted) for k in range(2))
        cross = score + [design.times(own) for design, own in zip(designs, effects, strict=True)]
        # Separated rows say nothing of the dispersion.
        n_separated = sums.n_certain * separated.any(axis=(1, 2))
        spare = np.maximum([design.n_rows for design in designs] - n_separated - state.edf, 1)
        dispersion = np.where(family.has_dispersion & ~state.from_y, sums.pearson / spare, 1)
        return Systems(
            responses=self.responses[moving],
            designs=designs,
            cross=cross,
            # So that the quadratic model has the rows' log-likelihood at the current effects.
            squares=np.sum(effects * (cross + score), axis=1),
            pilot=pilot,
            scale=np.ones(len(moving)),
            constant=sums.loglik + np.sum(tilt * effects, axis=1) / 2,
            afresh=state.afresh,
            error_parameters=np.zeros((len(moving), 0)),
            dispersion=np.maximum(dispersion, NO_DISPERSION),
            tilt=tilt,
            pearson=sums.pearson,
            log_parameter=state.log_parameter,
            separated=separated,
            n_separated=n_separated,
        )

    def _parameter_step(
        self, moving: np.ndarray, systems: Systems, choice: Choice
    ) -> list[np.ndarray]:
        """The fields of a `ParameterStep`."""
        assert self._sums is not None and systems.tilt is not None
        state, sums = take(self._state, moving), self._sums
        if self._problem.spec.family.parameter_name is None:
            return list(np.zeros((len(ParameterStep._fields), len(moving))))
        # The effects follow the parameter as they would follow a score.
        push = self._weigher.to_model(sums.products[:, 2], self._unweighted[moving])
        moved = self._algebra.solve(systems._replace(cross=push), choice).effects
        of_rows, curvature, of_weights = sums.sensitivity.T
        of_determinant = of_weights + np.sum(systems.tilt * moved, axis=1)
        found = parameter_step(state.log_parameter, of_rows, of_determinant, curvature)
        return [np.where(state.from_y, 0, field) for field in found]

    def _is_settled(
        self, moving: np.ndarray, systems: Systems, lengths: np.ndarray, gains: np.ndarray
    ) -> np.ndarray:
        assert systems.dispersion is not None and self._sums is not None
        is_on = lengths + gains < self._resolution.step * np.minimum(systems.dispersion, 1)
        information = self._sums.gram[:, -1, -1] / systems.dispersion
        limit = MAX_LAST_STEP * np.minimum(information / AMPLE_WEIGHT, 1) ** 1.5
        is_near = (lengths / systems.dispersion < limit) & (gains < MAX_LAST_GAIN)
        return np.asarray(np.where(self._may_end_near[moving], is_near, is_on))

    def _status(
        self, moving: np.ndarray, systems: Systems, steps: np.ndarray, gains: np.ndarray
    ) -> np.ndarray:
        """Also says who is searched afresh: a response ends when that leaves it settled."""

        def squared_lengths(designs: np.ndarray) -> np.ndarray:
            return np.array([s @ d.times(s) for d, s in zip(designs, steps, strict=True)])

        state, unweighted = self._state, self._unweighted[moving]
        lengths, n_rows = squared_lengths(systems.designs), [d.n_rows for d in unweighted]
        mean_weights = self._problem.sums.total_weight[systems.responses] / n_rows
        eta_changes = squared_lengths(unweighted) / mean_weights
        # Towards infinity the weights vanish, and with them the length of a step that moves η.
        runs_off = (eta_changes > STILL_MOVING) & (lengths < RUNS_OFF * eta_changes)
        is_still = lengths < self._resolution.step
        settled = self._is_settled(moving, systems, lengths, gains)
        settled &= ~state.from_y[moving] & ~runs_off
        state.n_searches[moving] += settled
        state.afresh[moving] = settled & (state.n_searches[moving] <= MAX_SEARCHES)

        is_last = self._round + 1 == MAX_ROUNDS
        status = statuses(len(moving), Status.NOT_CONVERGED if is_last else GOES_ON)
        has_searched = systems.afresh | (state.n_searches[moving] > MAX_SEARCHES + 1)
        # A large batch's last step is long enough to hide separated rows that still have weight.
        is_in_doubt = self._may_run_off[moving] & (eta_changes > STILL_MOVING)
        status[settled & has_searched & ~is_in_doubt] = Status.CONVERGED
        has_no_end = (is_still & (eta_changes > STILL_MOVING)) | (is_last & runs_off)
        status[has_no_end | np.isnan(steps).any(axis=1)] = Status.SEPARATION
        status[np.asarray(systems.dispersion) <= NO_DISPERSION] = Status.PERFECT
        return status

    def judge(
        self, moving: np.ndarray, systems: Systems, choice: Choice, solved: Solved
    ) -> Verdict:
        assert self._sums is not None
        steps = solved.effects - self._beyond_pilot(take(self._state, moving))
        own_steps, gains, allowances = self._parameter_step(moving, systems, choice)
        status = self._status(moving, systems, steps, gains)
        state = take(self._state, moving)._replace(variances=solved.variances, edf=solved.edf)
        floor = self._height(state, self._sums.loglik) - allowances
        moved = state._replace(
            effects=state.effects + steps,
            log_parameter=state.log_parameter + own_steps,
            from_y=np.zeros(len(moving), bool),
            step=np.column_stack([steps, own_steps]),
            floor=np.where(state.from_y, -np.inf, floor),
        )
        put(self._state, moving, moved)
        self._round, self._leverages, goes_on = self._round + 1, None, status == GOES_ON
        if self._problem.spec.is_random and goes_on.any():
            designs, variances = systems.designs[goes_on], solved.variances[goes_on]
            self._leverages = self._algebra.roots(designs, variances, of_loglik=True)
        return Verdict(~goes_on & (status != Status.SEPARATION), status)


def batches(problem: Problem, responses: np.ndarray, blank: Choice) -> Iterator[Reweighting]:
    layout = problem.layout
    starts_coarsely = responses.size and starting.is_worthwhile(problem)
    coarse = starting.CoarseFit(problem) if starts_coarsely else None
    each = 8 * 4 * layout.n_dense * (layout.n_dense + layout.n_levels)
    each += 0 if coarse is None else 32 * problem.sums.complete.n_rows
    # A power of two, as the widths of the steps are.
    size = 1 << max(problem.placement.algebra.budget // each, 1).bit_length() - 1
    for start in range(0, len(responses), size):
        own = responses[start : start + size]
        starts = None if coarse is None else coarse.starts(own, take(blank, own))
        yield Reweighting(problem, own, starts)
