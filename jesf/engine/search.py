"""The step in θ for RE-ESF.

The likelihood has several local maxima. Each term in turn is scanned with the others held, and
Newton's method then moves all parameters together. That is no proof of the global maximum.
"""

from typing import NamedTuple

import numpy as np

from jesf.core.climbing import FAINT, NEGLIGIBLE_GAIN
from jesf.core.priors import OFF, POWER
from jesf.engine.overlap import adds_to_x, likeness
from jesf.engine.records import Choice, Systems, put, take
from jesf.engine.shared import search_on_shared_spectra
from jesf.engine.steps import Algebra
from jesf.passes.designs import by_design, stand_ins
from jesf.terms.layout import Layout

WORTH_SPECTRA = 8  # responses that must share a design to repay its decomposition
MANY_DESIGNS = 8
MAX_SWEEPS = 6
WORTH_A_SWEEP = 0.1  # in log-likelihood, as are the next two
SURELY_HIGHER = 1e-3
PERHAPS_HIGHER = -0.5  # what a coarse grid may miss of another local maximum
UNSCANNED_START = 1.0  # an effect about as large as the error of its estimate
MAY_SHARE = 0.15  # an RV coefficient at which two terms may explain part of the same variation
MAY_REPLACE = 0.5  # and most of it
CLEAR_BIC_MARGIN = 3  # times a term's BIC penalty


def _moved(
    choice: Choice, term: int, strength: np.ndarray | float, shape: np.ndarray | float
) -> Choice:
    strengths, shapes = choice.strengths.copy(), choice.shapes.copy()
    strengths[:, term], shapes[:, term] = strength, shape
    return choice._replace(strengths=strengths, shapes=shapes)


def bic_penalties(layout: Layout, systems: Systems) -> np.ndarray:
    """(R, B) the BIC penalty, in log-likelihood, of each term that may be left out."""
    n_rows = np.array([design.n_rows for design in systems.designs])
    return np.outer(np.log(n_rows) / 2, layout.n_parameters_under_bic)


def _on_spectra(systems: Systems) -> np.ndarray:
    """(R,) True for responses to be searched on shared spectra, and False for those to scan.

    With many designs, a scan is cheaper than a decomposition for one that few responses share.
    """
    groups = by_design(stand_ins(systems.designs))
    chosen = np.zeros(len(systems.designs), bool)
    for responses in groups.values():
        chosen[responses] = len(groups) < MANY_DESIGNS or len(responses) >= WORTH_SPECTRA
    return chosen


class _Profile(NamedTuple):
    """A term's best strength and its gain at each of its A shapes, with the other terms held."""

    shapes: np.ndarray  # (R, A), as are the next two
    strengths: np.ndarray
    gains: np.ndarray
    gain_now: np.ndarray  # (R,)

    def highest(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """(R,) the best shape, strength and gain. Newton's method needs a strength ≥ FAINT."""
        best = np.arange(len(self.gains)), self.gains.argmax(axis=1)
        return self.shapes[best], np.maximum(self.strengths[best], FAINT), self.gains[best]

    def other_peaks(self) -> "_Profile":
        """Keep the local maxima other than the highest, and set all other gains to -inf."""
        padded = np.pad(self.gains, ((0, 0), (1, 1)), constant_values=-np.inf)
        is_peak = (self.gains >= padded[:, :-2]) & (self.gains > padded[:, 2:])
        is_peak[np.arange(len(is_peak)), self.gains.argmax(axis=1)] = False
        return self._replace(gains=np.where(is_peak, self.gains, -np.inf))


class VarianceSearch:
    def __init__(self, algebra: Algebra) -> None:
        self._layout = algebra.layout
        self._algebra = algebra
        self._priors = algebra.layout.priors
        self._scanned = [term for term, prior in enumerate(self._priors) if len(prior.shapes)]
        self._unscanned = [term for term in range(len(self._priors)) if term not in self._scanned]

    def choose(self, systems: Systems, previous: Choice | None) -> Choice:
        if previous is not None or self._priors != (POWER,):
            return self._search(systems, previous)
        top = Choice.none(self._layout, len(systems.squares))
        shared = _on_spectra(systems)
        if shared.any():
            put(top, shared, search_on_shared_spectra(self._algebra, take(systems, shared)))
        if not shared.all():
            put(top, ~shared, self._search(take(systems, ~shared), None))
        return top

    def _search(self, systems: Systems, previous: Choice | None) -> Choice:
        adds = adds_to_x(self._layout, systems.designs)
        if previous is None:
            top = self._start(systems, adds)
            is_unsettled = np.full(len(top.height), len(self._priors) > 1)
        else:
            previous.strengths[~adds] = OFF
            top = self._algebra.climb(systems, previous)
            is_unsettled = systems.needs_global_search
            self._revive(systems, top, is_unsettled, adds)
        for _ in range(MAX_SWEEPS):
            is_unsettled = self._sweep(systems, top, is_unsettled, adds)
        top.converged[is_unsettled] = False
        self._drop_faint(systems, top)
        self._eliminate_by_bic(systems, top)
        top.height[(top.strengths < OFF / 2).all(axis=1)] = 0  # rounding may leave a trace
        return top

    def _scan(self, systems: Systems, choice: Choice, term: int) -> _Profile:
        peaks, present_gain = self._algebra.scan(systems, choice, term)
        return _Profile._make((peaks.shape, peaks.strength, peaks.gain, present_gain))

    def _try(
        self, systems: Systems, top: Choice, chosen: np.ndarray, start: Choice, margin: float = 0
    ) -> None:
        """Maximise the chosen responses from `start`, and update `top` where they end higher."""
        if chosen.size:
            new = self._algebra.climb(take(systems, chosen), start)
            higher = new.height > np.nan_to_num(top.height[chosen], nan=-np.inf) + margin
            put(top, chosen[higher], take(new, higher))

    def _start(self, systems: Systems, adds: np.ndarray) -> Choice:
        start = Choice.none(self._layout, len(systems.squares))
        for term in self._unscanned:
            start.strengths[adds[:, term], term] = UNSCANNED_START
        blank = take(start, np.arange(len(start.height)))
        for term in self._scanned:
            profile = self._scan(systems, start, term)
            shape, strength, gain = profile.highest()
            on = (gain > NEGLIGIBLE_GAIN) & adds[:, term]
            start = _moved(start, term, np.where(on, strength, OFF), on * shape)
        top = self._algebra.climb(systems, start)
        if self._priors == (POWER,):
            # The shared spectra would find the higher of two maxima that nearly tie.
            shape, strength, gain = profile.other_peaks().highest()
            least_gain = np.maximum(top.height + PERHAPS_HIGHER, NEGLIGIBLE_GAIN)
            contends = (gain > least_gain) & adds[:, 0]
            rival = take(_moved(blank, 0, strength, shape), contends)
            self._try(systems, top, np.flatnonzero(contends), rival)
        if len(self._scanned) > 1:
            # The first term scanned takes what the others explain as well, so share it out too.
            strongest = start.strengths[:, self._scanned].max(axis=1, keepdims=True)
            blank.strengths[:, self._scanned] = strongest - np.log(len(self._scanned))
            blank.strengths[~adds] = OFF
            alike = likeness(self._layout, systems.designs, self._scanned) > MAY_SHARE
            chosen = np.flatnonzero((strongest[:, 0] > OFF / 2) & alike.any(axis=1))
            self._try(systems, top, chosen, take(blank, chosen))
        return top

    def _revive(
        self, systems: Systems, top: Choice, is_unsettled: np.ndarray, adds: np.ndarray
    ) -> None:
        """Restart unscanned terms whose variance had vanished, as new weights may restore it."""
        for term in self._unscanned:
            has_faded = is_unsettled & (top.strengths[:, term] < FAINT)
            chosen = np.flatnonzero(has_faded & adds[:, term])
            start = _moved(take(top, chosen), term, UNSCANNED_START, 0)
            self._try(systems, top, chosen, start, NEGLIGIBLE_GAIN)

    def _sweep(
        self, systems: Systems, top: Choice, is_unsettled: np.ndarray, adds: np.ndarray
    ) -> np.ndarray:
        """Restart from each term's scanned peak. True for responses worth another sweep."""
        unsettled = np.flatnonzero(is_unsettled)
        before = top.height.copy()
        for term in self._scanned if unsettled.size else ():
            current = take(top, unsettled)
            shapes = self._priors[term].shapes
            profile = self._scan(take(systems, unsettled), current, term)
            shape, strength, gain = profile.highest()
            gain_now = profile.gain_now
            nodes = (
                np.interp(s, shapes, np.arange(len(shapes)))
                for s in (shape, current.shapes[:, term])
            )
            elsewhere = np.abs(np.subtract(*nodes)) > 1
            margin = np.where(elsewhere & (gain > NEGLIGIBLE_GAIN), PERHAPS_HIGHER, SURELY_HIGHER)
            is_faint = (current.strengths[:, term] < FAINT) & (gain > gain_now + NEGLIGIBLE_GAIN)
            contends = ((gain > gain_now + margin) | is_faint) & adds[unsettled, term]
            start = _moved(current, term, strength, shape)
            self._try(systems, top, unsettled[contends], take(start, contends), NEGLIGIBLE_GAIN)
        return np.asarray((top.height > before + WORTH_A_SWEEP) & (len(self._priors) > 1))

    def _drop_faint(self, systems: Systems, top: Choice) -> None:
        """Set tiny variances to zero if that costs nothing. Newton's method only nears zero."""
        for term in range(len(self._priors)):
            strengths = top.strengths[:, term]
            chosen = np.flatnonzero((strengths < FAINT) & (strengths > OFF / 2))
            start = _moved(take(top, chosen), term, OFF, 0)
            self._try(systems, top, chosen, start, -NEGLIGIBLE_GAIN)

    def _clearly_passes_bic(self, systems: Systems, top: Choice, price: np.ndarray) -> np.ndarray:
        """(R, B) True where a term gains far more than its BIC penalty and resembles no other."""
        earned = np.zeros(price.shape, bool)
        alike = likeness(self._layout, systems.designs, self._scanned)
        for term, is_apart in zip(self._scanned, alike.T < MAY_REPLACE, strict=True):
            chosen = np.flatnonzero(is_apart & (price[:, term] > 0))
            if chosen.size:
                gain = self._scan(take(systems, chosen), take(top, chosen), term).gain_now
                earned[chosen, term] = gain > CLEAR_BIC_MARGIN * price[chosen, term]
        return earned

    def _eliminate_by_bic(self, systems: Systems, top: Choice) -> None:
        """Backward elimination by BIC: the term that costs least to lose goes first."""
        price = bic_penalties(self._layout, systems)
        is_open = (price > 0) & (top.strengths > OFF / 2)
        if is_open.any():
            is_open &= ~self._clearly_passes_bic(systems, top, price)
        while is_open.any():
            before = take(top, np.arange(len(top.height)))
            savings = np.zeros(len(top.height))
            dropped = np.full(len(top.height), -1)
            for term in np.flatnonzero(is_open.any(axis=0)).tolist():
                chosen = np.flatnonzero(is_open[:, term])
                reduced = self._algebra.climb(
                    take(systems, chosen), _moved(take(before, chosen), term, OFF, 0)
                )
                saving = price[chosen, term] - (before.height[chosen] - reduced.height)
                # Dropping another term can only raise the cost of dropping this one.
                is_open[chosen, term] = saving > 0
                is_best = saving > savings[chosen]
                put(top, chosen[is_best], take(reduced, is_best))
                savings[chosen[is_best]], dropped[chosen[is_best]] = saving[is_best], term
            is_open &= np.arange(price.shape[1]) != dropped[:, None]
