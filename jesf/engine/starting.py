"""Where the rounds of a family start, when there is enough work to be worth a coarse fit first."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jax import Array

from jesf.core import coarse
from jesf.core.coarse import Cells
from jesf.core.priors import OFF, Structure
from jesf.engine.problem import Problem
from jesf.engine.records import Choice
from jesf.engine.steps import Algebra
from jesf.inputs.values import on_host, row_blocks
from jesf.passes.cells import NO_ROW, make_cells
from jesf.passes.sources import InMemory
from jesf.runtime.mapping import Job, map_jobs

WORTHWHILE_VALUES = 50_000  # of y
MAX_BYTES = 2**29  # of the columns in float32
MAX_LEVELS = 100  # the coarse fit absorbs none
LEAST_EVENTS = 30


class Starts(NamedTuple):
    """For R responses. Those that did not settle have zeros."""

    settled: np.ndarray
    effects: np.ndarray  # (P + Q,)
    log_parameter: np.ndarray
    edf: np.ndarray
    leverages: np.ndarray  # (n,)
    choice: Choice


def is_worthwhile(problem: Problem) -> bool:
    layout, n_rows = problem.layout, problem.sums.complete.n_rows
    devices = problem.placement.algebra
    room = MAX_BYTES if devices.is_cpu else min(MAX_BYTES, devices.budget // 2)
    return (
        isinstance(problem.source, InMemory)
        and 0 in layout.on_vectors
        and problem.spec.select in ("all", "correlation")
        and (problem.is_large_batch or n_rows * len(problem.sums.squares) >= WORTHWHILE_VALUES)
        and layout.n_levels <= MAX_LEVELS
        and 4 * n_rows * (layout.n_dense + layout.n_levels) <= room
    )


def are_rare(problem: Problem, responses: np.ndarray) -> np.ndarray:
    """A few events may give a dispersion or a size two solutions, so they take no short cut."""
    family, rows = problem.spec.family, problem.source.sample.rows
    if not (family.has_dispersion or family.parameter_name):
        return np.zeros(len(responses), bool)
    off_bounds = np.zeros((2, len(responses)))
    for block in row_blocks(len(rows.keep), len(responses)):
        y = on_host(rows.y[block][:, responses])[rows.keep[block]]
        off_bounds += np.sum(y > family.bounds[0], axis=0), np.sum(y < family.bounds[1], axis=0)
    return np.asarray(off_bounds.min(axis=0) < LEAST_EVENTS)


def _approach(
    shared: tuple[Cells, Structure], one: tuple[Array, Array], *, model: coarse.Model
) -> coarse.Start:
    cells, structure = shared
    return coarse.approach(cells, model, structure, *one)


class CoarseFit:
    def __init__(self, problem: Problem) -> None:
        self._problem, self._dense = problem, replace(problem.layout, absorbed=None)
        self._algebra = Algebra(self._dense, problem.placement.quiet, problem.spec.reml)
        self._features = self._dense.features(defer=False)
        self._centre = problem.sums.complete.centre
        rows, placement = problem.source.sample.rows, problem.placement.quiet
        self._order, cells = make_cells(rows, self._features, self._centre, placement)
        random = self._algebra.random
        columns = random.add(np.asarray(cells.columns), 1)
        ones = random.add(np.asarray(cells.ones), 0)
        padded = Cells._make((columns, cells.means, cells.weights, cells.offset, ones))
        self._shared = placement.algebra.share((padded, self._algebra.structure))

    def _in_layout(self, effects: np.ndarray, responses: np.ndarray) -> np.ndarray:
        """With the vectors centred on each response's own rows, and the levels absorbed."""
        layout, dense, features = self._problem.layout, self._dense, self._features
        centres = np.array([design.centre for design in self._problem.sums.designs[responses]])
        common, own = (features.to_evaluated(effects, at) for at in (self._centre, centres))
        shift = common - own
        of_x, of_ones = np.split(shift[:, -layout.n_terms - 1 :], [-1], axis=1)
        placed = np.empty((len(effects), layout.n_dense + layout.n_levels))
        placed[:, layout.fixed] = effects[:, dense.fixed] + of_x + of_ones * features.standard.ones
        for term in range(len(layout.terms)):
            placed[:, layout.effects_of(term)] = effects[:, dense.effects_of(term)]
        return placed

    def starts(self, responses: np.ndarray, blank: Choice) -> Starts:
        """`blank` holds ESF's vectors."""
        problem, algebra, rows = self._problem, self._algebra, self._problem.source.sample.rows
        y = on_host(rows.y[:, responses]).T[:, self._order]
        n_more = self._dense.n_random - problem.layout.n_random
        selected = algebra.random.add(np.pad(blank.selected, ((0, 0), (0, n_more))), 1)
        cost = algebra.cost(12, recurs=True)
        cost = cost._replace(bytes=cost.bytes + 8 * len(self._order) * (24 + 3 * self._n_rest))
        model = coarse.Model(problem.spec.family, self._dense.priors, problem.spec.reml)
        *found, settled = map_jobs(
            _approach, [Job(self._shared, (y, selected))], algebra.placement, cost, model=model
        )
        settled = settled & ~are_rare(problem, responses)
        settled &= problem.aliasing.counts[responses] == 0  # the cells have no pins
        for array in found:
            array[~settled] = 0
        effects, strengths, shapes, log_parameter, edf, in_order = found
        leverages, real = np.zeros((len(y), len(rows.keep)), np.float32), self._order != NO_ROW
        leverages[:, self._order[real]] = in_order[:, real]
        strengths[:, [not prior.n_parameters for prior in self._dense.priors]] = OFF
        choice = blank._replace(strengths=strengths, shapes=shapes)
        effects = self._in_layout(algebra.random.strip(effects, 1), responses)
        return Starts(settled, effects, log_parameter, edf, leverages, choice)

    @property
    def _n_rest(self) -> int:
        return self._dense.n_dense - len(self._centre)
