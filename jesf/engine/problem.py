"""The inputs of the fitting loop, and the protocols by which an error model weights the rows."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from jesf.core.priors import OFF
from jesf.engine.aliasing import Aliasing
from jesf.engine.autoregression import AutoregressiveAlgebra, is_autoregressive
from jesf.engine.estimates import Estimates
from jesf.engine.records import Choice, Solved, Systems, Verdict
from jesf.engine.screening import Screen, screen
from jesf.engine.steps import Algebra
from jesf.passes.designs import gram_times
from jesf.passes.gathering import MomentSums, gather
from jesf.passes.sources import Source
from jesf.runtime.placement import Placement
from jesf.spec import ModelSpec
from jesf.terms.layout import Layout


@dataclass(frozen=True)
class Problem:
    spec: ModelSpec
    layout: Layout
    source: Source
    placement: Placement
    moments: MomentSums | None = None  # of the source, if they are known
    start: Estimates | None = None  # of RE-ESF on nearly the same rows
    prior_means: np.ndarray | None = None  # (R, P + Q) of the effects, in the units of y

    @cached_property
    def _gathered(self) -> MomentSums:
        """The moments from the first pass over the rows, which is a linear model's only one."""
        if self.moments is not None:
            return self.moments
        features = self.layout.features(defer=self.placement.precision == "float64")
        return gather(self.source, features, self.placement, with_offset=self.spec.family.is_linear)

    def with_moments(self) -> "Problem":
        """A copy that holds its moments, so that its variants need no pass of their own."""
        return replace(self, moments=self._gathered)

    def prior_means_of(self, responses: np.ndarray) -> np.ndarray:
        if self.prior_means is None:
            return np.zeros((len(responses), self.layout.n_effects))
        return np.asarray(self.prior_means[responses])

    @cached_property
    def aliasing(self) -> Aliasing:
        return Aliasing.of(self._gathered, self.layout, self.spec, self.placement.precision)

    @cached_property
    def sums(self) -> MomentSums:
        return self.aliasing.pinned_sums(self._gathered)

    @property
    def ranks(self) -> np.ndarray:
        """(R,) the rank of X on each response's rows."""
        return np.asarray(self.layout.n_terms - self.aliasing.counts)

    @cached_property
    def screen(self) -> Screen:
        family = self.spec.family
        precision = self.placement.precision
        return screen(self._gathered, self.aliasing, self.layout, family, precision)

    @cached_property
    def algebra(self) -> Algebra:
        kind = AutoregressiveAlgebra if is_autoregressive(self.spec, self.layout) else Algebra
        return kind(self.layout, self.placement, self.spec.reml)

    def first_choice(self, responses: np.ndarray) -> Choice | None:
        """The initial θ, from `start`. None for a single term, which is found faster without."""
        if self.start is None or self.start.theta is None or len(self.layout.terms) == 1:
            return None
        strengths, shapes = self.start.theta[responses].swapaxes(0, 1)
        blank = Choice.none(self.layout, len(responses))
        return blank._replace(
            strengths=np.nan_to_num(strengths, nan=OFF), shapes=np.nan_to_num(shapes)
        )

    def first_systems(self, responses: np.ndarray, n_error_parameters: int = 0) -> Systems:
        """The linear model's systems at the prior weights, for y less its prior mean."""
        sums = self.sums
        cross, squares = sums.cross[responses], sums.squares[responses]
        if self.prior_means is not None:
            means = self.prior_means[responses] / sums.pilot.scale[responses, None]
            shifted = cross - gram_times(sums.designs[responses], means)
            cross, squares = shifted, squares - np.sum(means * (cross + shifted), axis=1)
        return Systems(
            responses=responses,
            designs=sums.designs[responses],
            cross=cross,
            squares=squares,
            pilot=sums.pilot.coef[responses],
            scale=sums.pilot.scale[responses],
            constant=sums.log_weights[responses] / 2,
            needs_global_search=np.ones(len(responses), bool),
            error_parameters=np.full((len(responses), n_error_parameters), np.nan),
        )


class Rounds(Protocol):
    """The weights of one batch of responses, as they change from round to round.

    `moving` holds positions in the batch.
    """

    responses: np.ndarray
    start: Choice | None  # an initial θ, if one is known

    def systems(self, moving: np.ndarray) -> Systems:
        """The moments at the current weights."""

    def judge(
        self, moving: np.ndarray, systems: Systems, choice: Choice, solved: Solved
    ) -> Verdict:
        """Update the weights from a solution, and say which to keep and which have ended."""


class Weighting(Protocol):
    n_parameters: int  # of the errors, beside σ

    def is_iterative(self, problem: Problem) -> bool: ...

    def batches(self, problem: Problem, responses: np.ndarray, blank: Choice) -> Iterator[Rounds]:
        """Split the responses into batches that fit in memory.

        `blank` is every response's choice before any search.
        """
