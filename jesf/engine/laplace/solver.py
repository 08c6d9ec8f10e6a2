"""Taking responses to the nearest maximum of their Laplace approximation."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jax import Array

from jesf.core.laplace.endings import FOR_TRIALS, STRICT, USUAL
from jesf.core.laplace.hyperparameters import MAX_RADIUS
from jesf.core.laplace.records import (
    Accuracy,
    Ending,
    FixedInputs,
    LaplaceOptions,
    Response,
    RoundEstimates,
    Shared,
    Tolerances,
)
from jesf.core.posterior import Gram
from jesf.core.priors import Structure
from jesf.engine.laplace.suppliers import Launcher, OnDevices, Streamed
from jesf.engine.problem import Problem
from jesf.engine.records import put, take
from jesf.passes.columns import Arranger
from jesf.passes.designs import Design, pack_blocks, to_triangle
from jesf.passes.sources import InMemory
from jesf.passes.strips import StripArranger
from jesf.runtime.mapping import Cost, joined

SMALL = 5e6  # n P², up to which the exact products cost less than the algebra
BRIEF = 10**5  # values of y
ROUNDS_A_LAUNCH = 12  # after which the unfinished responses are regrouped
MAX_RESIDENT_BYTES = 2**29  # of the columns


class Fits(NamedTuple):
    """The fits of some responses, in the padded shapes of the core."""

    columns: np.ndarray  # of y
    response: Response
    found: RoundEstimates
    designs: np.ndarray  # at the last weights, without the pins; not padded

    @property
    def has_converged(self) -> np.ndarray:
        return np.asarray(self.response.at.ending == Ending.CONVERGED)

    def rise_over(self, other: "Fits") -> np.ndarray:
        """The gain in log-likelihood over `other`, at the other's dispersion."""
        dispersion = other.found.dispersion
        return np.asarray(self.height(dispersion) - other.height(dispersion))

    def height(self, dispersion: Array | float) -> np.ndarray:
        """The Laplace approximation, less its constants."""
        return np.asarray(self.found.penalised / dispersion + self.found.volume)


@dataclass(frozen=True)
class Solver:
    problem: Problem

    @cached_property
    def model(self) -> LaplaceOptions:
        layout = self.problem.layout
        spec = self.problem.spec
        plain = type(spec.family)(name="")
        return LaplaceOptions(plain, layout.priors, spec.reml)

    @property
    def _row_length(self) -> int:
        """The number of columns that can be non-zero in one row."""
        return self.problem.layout.n_dense + self.problem.layout.block_size - 1

    @property
    def is_small(self) -> bool:
        return self.problem.sums.complete.n_rows * self._row_length**2 <= SMALL

    @property
    def _n_coarse(self) -> int:
        """The number of vectors that may be taken as constant within cells."""
        layout = self.problem.layout
        if layout.nested == [0]:
            return layout.block_size - 1
        if layout.n_levels or 0 not in layout.on_vectors:
            return 0
        is_alone = len(layout.terms) == 1  # so that the padding follows the vectors
        return layout.n_centred + is_alone * self.problem.algebra.random.extra

    def rows_in(self, dtype: str) -> OnDevices | Streamed:
        problem = self.problem
        layout = self.problem.layout
        placement = problem.placement.quiet
        source = problem.source
        complete = problem.sums.complete
        kind = StripArranger if layout.nested else Arranger
        arranger = kind(layout.features(defer=False), complete.centre, dtype, placement)
        devices = placement.algebra
        room = MAX_RESIDENT_BYTES if devices.is_cpu else 4 * devices.budget
        size = np.dtype(dtype).itemsize * complete.n_rows * self._row_length
        if size > room or not isinstance(source, InMemory):
            return Streamed(source, arranger)
        rows = source.sample.rows
        n_coarse = self._n_coarse if dtype == "float32" else 0
        return OnDevices(arranger.whole(rows, problem.spec.family, n_coarse), rows, placement)

    @cached_property
    def rounded(self) -> OnDevices | Streamed:
        return self.rows_in("float32")

    @cached_property
    def _exact(self) -> OnDevices | Streamed:
        return self.rows_in("float64")

    @cached_property
    def first_accuracy(self) -> Accuracy:
        if self.is_small:
            return Accuracy.FLOAT64
        rows = self.rounded
        has_cells = isinstance(rows, OnDevices) and rows.arranged.blocks.has_cells
        return Accuracy.COARSE if has_cells else Accuracy.EXACT

    def rows_at(self, accuracy: int) -> OnDevices | Streamed:
        return self._exact if accuracy == Accuracy.FLOAT64 else self.rounded

    @property
    def cost(self) -> Cost:
        n_values = len(self.problem.source.gap_pattern) * self.problem.sums.complete.n_rows
        return self.problem.algebra.cost(12)._replace(is_brief=n_values < BRIEF)

    @property
    def structure(self) -> Structure:
        return self.problem.algebra.structure

    def launcher(self, columns: np.ndarray, accuracy: int, is_trial: bool = False) -> Launcher:
        limits = STRICT if self.is_small else FOR_TRIALS if is_trial else USUAL
        tolerances = Tolerances._make(np.array(limits))
        ones = self.problem.layout.setting.standard.ones
        has_dispersion = np.bool(self.problem.spec.family.has_dispersion)
        of_model = self.structure, ones, has_dispersion
        shared = Shared._make((*of_model, tolerances, np.int64(accuracy), ROUNDS_A_LAUNCH))
        return Launcher(self.model, shared, self.cost, columns)

    def begin(self, columns: np.ndarray, given: FixedInputs) -> Response:
        accuracy = self.first_accuracy
        return self.rows_at(accuracy).begin(self.launcher(columns, accuracy), given)

    @cached_property
    def _places(self) -> tuple[np.ndarray, np.ndarray]:
        """The real columns' positions among the padded, and their triangle's in a flat matrix."""
        random = self.problem.algebra.random
        size = self.problem.layout.n_dense + random.extra
        real = random.strip(np.arange(size), 0)
        return real, to_triangle(real[:, None] * size + real)

    def design(self, column: int, gram: Gram) -> Design | None:
        real, in_triangle = self._places
        layout = self.problem.layout
        like = self.problem.sums.designs[column]
        links = np.asarray(gram.links[: layout.n_absorbed, real], np.float64)
        blocks = pack_blocks(np.asarray(gram.blocks[: layout.n_levels]))
        return Design(like.n_rows, like.centre, np.take(gram.dense, in_triangle), links, *blocks)

    def solve(self, columns: np.ndarray, start: Response, *, is_trial: bool = False) -> Fits:
        """Run rounds from `start` until every response has ended.

        Those that need float64 are launched apart, after the others. A trial ends as soon as its
        log-likelihood is known well enough to compare.
        """
        response = take(start, np.arange(len(columns)))
        designs = np.full(len(columns), None)
        at = response.at
        last_rounds = []
        at.ending[:] = Ending.GOES_ON
        while (goes_on := np.asarray(at.ending == Ending.GOES_ON)).any():
            accuracy = int(at.accuracy[goes_on].min())
            is_exact = at.accuracy == Accuracy.FLOAT64
            active = np.flatnonzero(goes_on & (is_exact == (accuracy == Accuracy.FLOAT64)))
            launcher = self.launcher(columns[active], accuracy, is_trial)
            for places, reached in self.rows_at(accuracy).advance(launcher, take(response, active)):
                put(at, active[places], reached.at)
                ended = np.flatnonzero(reached.at.ending != Ending.GOES_ON)
                last_rounds.append((active[places[ended]], take(reached.found, ended)))
                for lane, place in zip(ended, active[places[ended]], strict=True):
                    designs[place] = self.design(columns[place], take(reached.gram, int(lane)))
        return Fits(columns, response, joined(last_rounds), designs)


def restarted(response: Response, solver: Solver, most_rounds: int) -> Response:
    """Reset the iteration for a changed model, in place, keeping the current estimates."""
    at = response.at
    at.effects[:] += at.step
    at.step[:] = at.weight_change[:] = at.trust.is_comparable[:] = 0
    at.trust.radius[:] = MAX_RADIUS
    at.trust.stiffness[:] = np.eye(at.trust.stiffness.shape[1])
    at.accuracy[at.accuracy < Accuracy.FLOAT64] = solver.first_accuracy
    at.n_rounds[:] = 1
    response.given.most_rounds[:] = most_rounds
    return response
