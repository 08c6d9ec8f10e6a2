"""The search for the range of a family's local process, on a lattice that responses share."""

from typing import NamedTuple, cast

import jax
import numpy as np

from jesf.core.laplace.records import Response
from jesf.core.posterior import Gram
from jesf.core.priors import OFF
from jesf.engine.laplace.solver import Fits, Solver, restarted
from jesf.engine.records import put, take
from jesf.errors.local.rounds import LEAST_GAIN
from jesf.errors.local.scoring import NEARLY
from jesf.errors.local.tiles import TiledSolver, Tiles
from jesf.passes.cells import NO_ROW

NODE = 0.25  # in log range
STRIDE = 4  # nodes, until a maximum lies between two strides
ENDS = -16, 12  # nodes from the sites' spacing: a fiftieth of it, and twenty times
MAX_TRIALS = 10
WORTH_A_TRIAL = 0.5  # in log-likelihood
MAX_ROUNDS = 40  # at one node


def next_node(heights: dict[int, float]) -> int | None:
    """The next node to try, from the log-likelihoods at those tried so far; None to stop."""
    nodes = sorted(heights)
    best = max(nodes, key=lambda node: (heights[node], -abs(node)))
    if best == nodes[-1] and best < ENDS[1]:
        return best + STRIDE
    if best == nodes[0] and best > ENDS[0]:
        return best - STRIDE
    around = nodes[: max(nodes.index(best) + 2, 3)][-3:]
    values = [heights[node] - heights[best] for node in around]
    if not np.isfinite(values).all() or len(nodes) >= MAX_TRIALS:
        return None
    bend, slope, _ = parabola = np.polyfit(around, values, 2)
    top = round(np.clip(-slope / (2 * bend), *ENDS)) if bend < 0 else best
    return None if top in heights or np.polyval(parabola, top) < WORTH_A_TRIAL else top


class LocalFits(NamedTuple):
    """The fits of the responses whose local process ends at one range."""

    places: np.ndarray  # among the plain fits
    fits: Fits  # in the shapes of plain ones
    parameters: np.ndarray  # (any, 2) the logs of its variance and its range
    is_on_bound: np.ndarray
    working: np.ndarray  # (any, 3, n) the residuals and weights of `Collapsed`, and their skew


def _first_part(like: np.ndarray, whole: np.ndarray) -> np.ndarray:
    return whole[tuple(map(slice, like.shape))]


class RangeSearch:
    """Searches the ranges of responses that have the same rows and converged plain fits."""

    def __init__(self, solver: Solver, tiles: Tiles, plain: Fits) -> None:
        self._solver = solver
        self._tiles = tiles
        self._plain = plain
        self._solvers: dict[int, TiledSolver] = {}
        self._nodes = np.zeros(len(plain.columns), int)  # of each one's best fit
        self._best = self._at(0).solve(plain.columns, self._start(), is_trial=True)

    def _at(self, node: int) -> TiledSolver:
        if node not in self._solvers:
            log_range = np.log(self._tiles.spacing) + NODE * node
            self._solvers[node] = TiledSolver(self._solver.problem, self._tiles, log_range)
        return self._solvers[node]

    def _start(self) -> Response:
        """The starting point: the plain fit, with no variance in the tiles."""
        given, _, plain = self._plain.response
        is_barred = np.pad(given.is_barred, ((0, 0), (0, 1)))
        prior_mean = np.pad(given.prior_mean, ((0, 0), (0, self._tiles.places.size)))
        given = given._replace(
            is_barred=cast(jax.Array, is_barred), prior_mean=cast(jax.Array, prior_mean)
        )
        start = self._at(0).begin(self._plain.columns, given)
        start = take(start, np.arange(len(self._nodes)))
        at = start.at
        at.effects[:, : plain.effects.shape[1]] = plain.effects + plain.step
        at.point.working[:] = plain.point.working
        at.is_plain[:] = plain.is_plain
        for with_tiles, without_tiles in zip(at.point.theta, plain.point.theta, strict=True):
            with_tiles[:, :-1] = without_tiles
        return start

    def _heights(self, fits: Fits, places: np.ndarray) -> np.ndarray:
        """Each fit's gain in log-likelihood over its plain fit, or -inf if it has not converged.

        It is exactly zero where the process has no variance, so that rounding cannot rank those.
        """
        rise = fits.rise_over(take(self._plain, places))
        has_process = fits.response.at.point.theta.strengths[:, -1] > OFF / 2
        return np.where(fits.has_converged, rise * has_process, -np.inf)

    def _moved(self, places: np.ndarray, node: int) -> Response:
        """Restart some best fits at another node, keeping the values of the process at the rows."""
        roots = self._at(node).roots
        moved = restarted(take(self._best.response, places), self._at(node), MAX_ROUNDS)
        moved.at.n_revivals[:] = 0
        for effects, old in zip(moved.at.effects, self._nodes[places], strict=True):
            of_tiles = effects[-self._tiles.places.size :].reshape(len(roots), 1, -1)
            values = of_tiles @ self._at(old).roots
            of_tiles[:, 0] = (values @ roots.mT)[:, 0] / np.sum(roots**2, axis=2)
        return moved

    def _climb(self) -> np.ndarray:
        """Try nodes until every response's search ends, and return the best gains."""
        tops = self._heights(self._best, np.arange(len(self._nodes)))
        heights = [{0: float(top)} for top in tops]
        while wanted := {
            k: n for k, tried in enumerate(heights) if (n := next_node(tried)) is not None
        }:
            for node in set(wanted.values()):
                places = np.array([place for place, asked in wanted.items() if asked == node])
                columns = self._plain.columns[places]
                start = self._moved(places, node)
                fits = self._at(node).solve(columns, start, is_trial=True)
                new_heights = self._heights(fits, places)
                for place, height in zip(places, new_heights, strict=True):
                    heights[place][node] = float(height)
                is_best = new_heights > tops[places]
                put(self._best, places[is_best], take(fits, is_best))
                self._nodes[places[is_best]] = node
                tops[places[is_best]] = new_heights[is_best]
        return tops

    def _finish(self, contends: np.ndarray) -> np.ndarray:
        """Converge the contending trials to the usual tolerances, and return all gains."""
        for node in np.unique(self._nodes[contends]).tolist():
            places = np.flatnonzero(contends & (self._nodes == node))
            solver = self._at(node)
            trials = take(self._best, places)
            put(self._best, places, solver.solve(trials.columns, trials.response))
        return self._heights(self._best, np.arange(len(contends)))

    def _collapsed(self, node: int, places: np.ndarray) -> LocalFits:
        solver = self._at(node)
        tiled = take(self._best, places)
        order = self._tiles.places.ravel()
        grams, residuals, weights = solver.collapse(tiled.columns, tiled.response)
        fits: Fits = jax.tree.map(_first_part, take(self._plain, places), tiled)
        for place, (column, gram) in enumerate(zip(fits.columns, grams, strict=True)):
            fits.designs[place] = self._solver.design(column, Gram.of(gram))
        by_row = residuals, weights, solver.skew_of_residuals(tiled.found, np.asarray(weights))
        working = np.empty((len(places), 3, len(self._tiles.kept)))
        working[..., order[order != NO_ROW]] = np.stack(by_row, axis=1)[..., order != NO_ROW]
        log_ranges = np.full(len(places), solver.log_range)
        parameters = np.column_stack([np.log(tiled.found.variances[:, -1]), log_ranges])
        return LocalFits(places, fits, parameters, np.full(len(places), node == ENDS[1]), working)

    def run(self) -> list[LocalFits]:
        """Search, and return the fits whose process gains enough to keep, grouped by range."""
        has_process = self._finish(self._climb() > LEAST_GAIN - NEARLY) > LEAST_GAIN
        nodes = np.unique(self._nodes[has_process]).tolist()
        return [self._collapsed(n, np.flatnonzero(has_process & (self._nodes == n))) for n in nodes]
