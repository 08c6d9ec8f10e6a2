"""Decisions that no local step can make: separation, other local maxima, terms and vectors.

Each is a change to some responses' fits, after which the rounds go on from there.
"""

import numpy as np

from jesf.core.climbing import NEGLIGIBLE_GAIN
from jesf.core.laplace.endings import MAX_ROUNDS
from jesf.core.laplace.linear import MAX_SPREAD
from jesf.core.laplace.records import Ending
from jesf.core.priors import OFF
from jesf.engine.aliasing import with_pin
from jesf.engine.laplace.separation import separated
from jesf.engine.laplace.solver import Fits, Solver, restarted
from jesf.engine.records import Systems, put, take
from jesf.engine.selection import Selection

LOWER_SPREADS = 10.0, 3.0, 1.0
FURTHER = 7  # times the GLM's separated part is added, so that no field brings those rows back
TRIAL_ROUNDS = 10  # in which another local maximum must show that it is higher
MAX_SWEEPS = 6
WORTH_A_SWEEP = 0.1  # in log-likelihood


class Search:
    """The non-local search for one batch of responses. Its methods change `fits` in place."""

    def __init__(self, solver: Solver, fits: Fits) -> None:
        self._solver = solver
        self._problem = solver.problem
        self.fits = fits
        self._layout = solver.problem.layout
        self._random = solver.problem.algebra.random
        self.separations = np.zeros(fits.response.given.pins.shape)

    def _solved(self, changed: Fits, most_rounds: int) -> Fits:
        start = restarted(changed.response, self._solver, most_rounds)
        return self._solver.solve(changed.columns, start)

    def _go_on(self, fits: Fits, chosen: np.ndarray) -> None:
        if chosen.size:
            put(fits, chosen, self._solved(take(fits, chosen), MAX_ROUNDS))

    def _without_terms(self, chosen: np.ndarray) -> Fits:
        """Fit the GLM on X alone. The result can go on to a fit with the terms."""
        columns = self.fits.columns[chosen]
        given = take(self.fits.response.given, chosen)
        was_barred = given.is_barred.copy()
        given.is_barred[:] = True
        glm = self._solver.solve(columns, self._solver.begin(columns, given))
        glm.response.given.is_barred[:] = was_barred
        return glm

    def _pin_separated(self, glm: Fits, chosen: np.ndarray) -> np.ndarray:
        """Pin the GLMs' separated directions. True for each that has anything left to fit."""
        sums = self._problem.sums
        fixed = self._layout.fixed
        pins = glm.response.given.pins
        has_rest = np.ones(len(chosen), bool)
        n_padded = glm.response.given.selected.shape[1]
        for place in np.flatnonzero(glm.response.at.ending == Ending.RUNS_OFF):
            column = glm.columns[place]
            unweighted = sums.designs[glm.columns[place]]
            spread = unweighted.gram[fixed, fixed] / sums.total_weight[column]
            information = glm.designs[place].gram[fixed, fixed] + pins[place]
            pin, projection, exists = separated(information, spread, unweighted.n_rows)
            pins[place] += pin
            self.separations[chosen[place]] = projection
            coef = glm.response.at.effects[place, n_padded : n_padded + len(pin)]
            coef += FURTHER * projection @ coef
            # ESF's vectors can separate too.
            has_rest[place] = pin.any() or (self._problem.spec.is_random and not exists)
        return has_rest

    def mend_unfinished(self) -> None:
        """Refit unconverged responses from the GLM, which shows whether X separates the rows.

        Where a term all but separates them, the Laplace approximation is too rugged for the
        rounds. Its variance is then capped lower and lower, until they converge.
        """
        fits = self.fits
        endings = self.fits.response.at.ending
        chosen = np.flatnonzero(~np.isin(endings, (Ending.CONVERGED, Ending.NO_RESIDUAL)))
        if not chosen.size:
            return
        glm = self._without_terms(chosen)
        is_open = self._pin_separated(glm, chosen)
        put(fits, chosen[~is_open], take(glm, ~is_open))
        has_pins = self.separations[chosen].any(axis=(1, 2))
        for spread in (MAX_SPREAD, *LOWER_SPREADS):
            places = np.flatnonzero(is_open & (has_pins | (spread < MAX_SPREAD)))
            if places.size:
                start = take(glm, places)
                start.response.at.ceiling[:] += 2 * np.log(spread / MAX_SPREAD)
                put(fits, chosen[places], self._solved(start, MAX_ROUNDS))
                is_open[places] = ~fits.has_converged[chosen[places]]
        if self._problem.spec.is_random:
            endings[chosen[is_open & (endings[chosen] == Ending.RUNS_OFF)]] = Ending.OUT_OF_ROUNDS

    def _from_rival_maximum(self, fits: Fits, term: int) -> Fits:
        trial = take(fits, np.arange(len(fits.columns)))
        for current, rival in zip(trial.response.at.point.theta, fits.found.rival, strict=True):
            current[:, term] = rival[:, term]
        trial = self._solved(trial, TRIAL_ROUNDS)
        self._go_on(trial, np.flatnonzero((trial.rise_over(fits) > 0) & ~trial.has_converged))
        return trial

    def try_other_maxima(self) -> None:
        fits = self.fits
        is_unsettled = self.fits.has_converged
        for _ in range(MAX_SWEEPS):
            has_risen = np.zeros_like(is_unsettled)
            for term in range(len(self._layout.terms)):
                chosen = np.flatnonzero(is_unsettled & fits.found.has_rival[:, term])
                if chosen.size:
                    held = take(fits, chosen)
                    trial = self._from_rival_maximum(held, term)
                    rise = np.where(trial.has_converged, trial.rise_over(held), -np.inf)
                    is_higher = rise > NEGLIGIBLE_GAIN
                    put(fits, chosen[is_higher], take(trial, is_higher))
                    has_risen[chosen] |= rise > WORTH_A_SWEEP
            is_unsettled = has_risen

    def eliminate_by_bic(self) -> None:
        """Backward elimination by BIC: the term that costs least to lose goes first."""
        fits = self.fits
        price = np.outer(
            np.log(fits.response.given.n_rows) / 2, self._layout.n_parameters_under_bic
        )
        is_off = fits.response.at.point.theta.strengths < OFF / 2
        # Dropping one term must not let another return without its BIC penalty.
        fits.response.given.is_barred[:] |= is_off & (price > 0)
        is_open = (price > 0) & ~is_off & fits.has_converged[:, None]
        while is_open.any():
            best = take(fits, np.arange(len(price)))
            savings = np.zeros(len(price))
            for term in np.flatnonzero(is_open.any(axis=0)).tolist():
                chosen = np.flatnonzero(is_open[:, term])
                reduced = take(fits, chosen)
                reduced.response.given.is_barred[:, term] = True
                theta = reduced.response.at.point.theta
                theta.strengths[:, term], theta.shapes[:, term] = OFF, 0
                reduced = self._solved(reduced, MAX_ROUNDS)
                saving = price[chosen, term] + reduced.rise_over(take(fits, chosen))
                saving[~reduced.has_converged] = -np.inf
                is_open[chosen, term] = saving > 0  # dropping another only raises its cost
                is_best = saving > savings[chosen]
                put(best, chosen[is_best], take(reduced, is_best))
                savings[chosen[is_best]] = saving[is_best]
            put(fits, slice(None), best)
            is_open &= ~fits.response.given.is_barred

    def select_vectors(self, selection: Selection) -> None:
        """Select ESF's vectors on the working linear model and refit, until the set is stable."""
        fits = self.fits
        chosen = np.flatnonzero(self.fits.has_converged)
        for _ in range(MAX_SWEEPS + 1):
            if not chosen.size:
                return
            active = take(fits, chosen)
            held = self._random.strip(active.response.given.selected, 1)
            selected = selection.select(
                self._linear_models(active), held, np.asarray(active.found.dispersion)
            )
            has_changed = (selected != held).any(axis=1)
            chosen = chosen[has_changed]
            fits.response.given.selected[chosen] = self._random.add(selected[has_changed], 1)
            self._go_on(fits, chosen)
            chosen = chosen[fits.has_converged[chosen]]

    def _linear_models(self, fits: Fits) -> Systems:
        effects = self._random.strip(fits.response.at.effects, 1).copy()
        effects[:, self._layout.fixed] = 0  # Xβ serves as the pilot
        score = self._random.strip(fits.found.score, 1)
        designs = np.array(list(map(with_pin, fits.designs, fits.response.given.pins)))
        cross = score + [
            design.gram @ gamma for design, gamma in zip(designs, effects, strict=True)
        ]
        squares = np.sum(effects * (cross + score), axis=1) + fits.found.totals.pearson
        systems = self._problem.first_systems(fits.columns)
        return systems._replace(designs=designs, cross=cross, squares=squares)
