"""The core's steps, run for a batch of systems on the devices."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Concatenate, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jesf.core import blocks, climbing
from jesf.core.climbing import Peak, Top
from jesf.core.likelihood import System, solve
from jesf.core.moments import Moments
from jesf.core.posterior import Gram, Root, posterior
from jesf.core.priors import Prior, Structure, Theta, log_variances, to_variances
from jesf.core.spectra import null_loglik
from jesf.core.surrogate import scan_absorbed
from jesf.engine.records import Choice, Solved, Systems, take
from jesf.passes.designs import Design, by_design
from jesf.passes.products import Roots
from jesf.runtime.mapping import Cost, Job, map_jobs
from jesf.runtime.padding import Padding, bucket, pad
from jesf.runtime.placement import Placement
from jesf.terms.layout import Layout

FEW_DESIGNS = 4  # with more, an accelerator gets a design with each response
WORTH_WIDE_LAUNCHES = 64  # responses, for which a second program is compiled
Priors = tuple[Prior, ...]
Constants = TypeVar("Constants")  # what a step shares among all responses
Inputs = TypeVar("Inputs")  # what it takes for each response
Result = TypeVar("Result")


class PaddedDesign(NamedTuple):
    """A design as a step sees it on a device."""

    n_rows: Array
    gram: Gram


class Chosen(NamedTuple):
    """One response's `Choice` on a device."""

    theta: Theta
    selected: Array  # (N,)


class _PriorVariances(NamedTuple):
    variances: Array  # (N + Q,)


class _ScannedTerm(NamedTuple):
    structure: Structure
    columns: Array  # the term's places among the effects, padded with -1


class _ResponseSums(NamedTuple):
    """What a system does not share with others of its design."""

    cross: Array
    squares: Array


def _on_design(
    shared: tuple[object, object],
    lane: tuple[object, object],
    *,
    task: Callable[..., Result],
    **static: Hashable,
) -> Result:
    constants, common_design = shared
    lane_design, given = lane
    return task(lane_design if common_design is None else common_design, constants, given, **static)


def _on_system(
    design: PaddedDesign,
    constants: object,
    given: tuple[_ResponseSums, object],
    *,
    step_of_core: Callable[..., Result],
    **static: Hashable,
) -> Result:
    n_rows, gram = design
    sums, inputs = given
    system = System(n_rows, gram, sums.cross, sums.squares)
    return step_of_core(system, constants, inputs, **static)


def _climb(
    system: System, structure: Structure, start: Theta, *, priors: Priors, reml: bool
) -> Top:
    top = climbing.climb(system, priors, structure, start, reml)
    dense = system.gram.dense
    moments = Moments(system.n_rows, dense, system.cross[: len(dense)], system.squares)
    n_random = len(structure.owners) - len(system.gram.links)
    return top._replace(loglik=top.loglik - null_loglik(moments, n_random, reml))


def _scan(
    system: System,
    term: _ScannedTerm,
    theta: Theta,
    *,
    priors: Priors,
    prior: Prior,
    reml: bool,
) -> tuple[Peak, Array]:
    return climbing.scan(system, priors, term.structure, theta, term.columns, prior, reml)


def _scan_absorbed(
    system: System, structure: Structure, theta: Theta, *, priors: Priors, term: int, reml: bool
) -> tuple[Peak, Array]:
    return scan_absorbed(system, priors, structure, theta, term, reml)


def solve_system(
    system: System, structure: Structure, choice: Chosen, *, priors: Priors, reml: bool
) -> Solved:
    theta, selected = choice
    diagonal = log_variances(priors, structure, system.gram.lengths(len(structure.owners)), theta)
    is_fixed = jnp.pad(selected, (0, len(system.gram.links)))
    variances = jnp.where(is_fixed, jnp.inf, to_variances(diagonal))
    solution, of_blocks = solve(system, jnp.sqrt(variances), reml)
    effects = jnp.concatenate([solution.gamma, solution.coef, of_blocks])
    loglik, edf = solution.loglik, solution.edf
    term_edf = edf[None] - len(solution.coef)
    if len(priors) > 1:  # where the trace has no short cut
        factorised = posterior(system.gram, variances)
        edf = factorised.edf()
        of_random = factorised.random_edf(len(selected))
        term_edf = jnp.where(structure.owned(len(priors)), of_random, 0).sum(axis=1)
    squares = solution.residual_squares, solution.penalty
    return Solved._make((variances, effects, solution.covariance, *squares, loglik, edf, term_edf))


def _root(design: PaddedDesign, _: None, prior: _PriorVariances, *, block_size: int) -> Root:
    root = posterior(design.gram, prior.variances).root()
    return root._replace(within_blocks=blocks.widened(root.within_blocks, block_size))


@dataclass(frozen=True)
class Algebra:
    """Runs the core's steps on the systems of one layout, adding and removing the padding."""

    layout: Layout
    placement: Placement
    reml: bool = True

    @property
    def quiet(self) -> "Algebra":
        return replace(self, placement=self.placement.quiet)

    @cached_property
    def random(self) -> Padding:
        """The padding of the random columns, which come first."""
        return Padding(self.layout.n_random)

    @property
    def n_blocks(self) -> int:
        """The number of blocks, with padding. Those of several columns are too costly to pad."""
        count = self.layout.n_levels
        return bucket(count) if self.layout.block_size == 1 else count

    def padded_columns(self, values: np.ndarray, fill: float = 0) -> np.ndarray:
        """Pad variances (..., N + Q) or effects (..., P + Q) to the shapes of the devices."""
        extra = (self.n_blocks - self.layout.n_levels) * self.layout.block_size
        widths = [(0, 0)] * (values.ndim - 1) + [(0, extra)]
        padded = self.random.add(values, -1, fill=fill)
        return np.pad(padded, widths, constant_values=fill) if extra else padded

    def real_columns(self, values: ArrayLike) -> np.ndarray:
        """The inverse of `padded_columns`."""
        stripped = self.random.strip(values, -1)
        extra = (self.n_blocks - self.layout.n_levels) * self.layout.block_size
        return stripped[..., : stripped.shape[-1] - extra]

    @cached_property
    def structure(self) -> Structure:
        layout = self.layout
        owners = self.padded_columns(layout.owners.astype(np.int32), fill=-1)
        absorbed = np.array(layout.in_blocks, np.int32)
        return Structure._make((owners, self.padded_columns(layout.spectrum, fill=1), absorbed))

    def cost(self, n_matrices: float, *cpu_widths: int, recurs: bool = False) -> Cost:
        """The cost for one response of a step that holds `n_matrices` Gram matrices."""
        layout = self.layout
        size = self.layout.n_dense + self.random.extra
        n_values = size**2 + layout.n_absorbed * (size + layout.block_size)
        return Cost(int(n_matrices * 8 * n_values), cpu_widths or (1,), recurs=recurs)

    def _step_cost(self, n_matrices: float, systems: Systems) -> Cost:
        """The cost of a step, with 16 responses a launch for a large batch with nested terms.

        Diagonal blocks take so little time that a launch for each response would add a third.
        """
        if not self.layout.nested or len(systems.squares) < WORTH_WIDE_LAUNCHES:
            return self.cost(n_matrices, recurs=True)
        return self.cost(n_matrices, 1, 16, recurs=True)._replace(is_scratch=True)

    def padded(self, design: Design) -> PaddedDesign:
        links, stack = self.random.add(design.links, 1), design.stack
        if self.layout.block_size == 1:
            links, stack = pad(links, self.n_blocks), pad(stack, self.n_blocks)
        gram = Gram._make((self.random.add(design.gram, 0, 1), links, stack))
        return PaddedDesign._make((np.float64(design.n_rows), gram))

    def on_designs(
        self,
        task: Callable[Concatenate[PaddedDesign, Constants, Inputs, ...], Result],
        designs: np.ndarray,
        constants: Constants,
        given: Inputs,
        cost: Cost,
        **static: Hashable,
    ) -> Result:
        """Run `task(design, constants, given)` for each response.

        The arrays of `given` and of the result have a leading axis of responses.
        """
        groups = by_design(designs)
        is_mixed = len({design.blocks is None for design in groups}) > 1  # and so of two shapes
        if self.placement.algebra.is_cpu or len(groups) <= FEW_DESIGNS or is_mixed:
            order = np.concatenate(list(groups.values()))
            jobs = [
                Job((constants, self.padded(design)), (None, take(given, responses)))
                for design, responses in groups.items()
            ]
        else:
            order = np.arange(len(designs))
            stacked = jax.tree.map(lambda *parts: np.stack(parts), *map(self.padded, designs))
            jobs = [Job((constants, None), (stacked, given))]
        step: Callable[..., Result] = _on_design
        results = map_jobs(step, jobs, self.placement, cost, task=task, **static)
        return results if len(jobs) == 1 else take(results, np.argsort(order))

    def on_systems(
        self,
        step: Callable[Concatenate[System, Constants, Inputs, ...], Result],
        systems: Systems,
        constants: Constants,
        given: Inputs,
        cost: Cost,
        **static: Hashable,
    ) -> Result:
        """As `on_designs`, for `step(system, constants, given)`."""
        sums = _ResponseSums._make((self.padded_columns(systems.cross), systems.squares))
        task: Callable[..., Result] = _on_system
        inputs = sums, given
        return self.on_designs(
            task, systems.designs, constants, inputs, cost, step_of_core=step, **static
        )

    def climb(self, systems: Systems, start: Choice) -> Choice:
        """Move θ to the nearest local maximum. Its height is the gain over X alone."""
        theta = Theta._make((start.strengths, start.shapes))
        cost = self._step_cost(8, systems)
        static = {"priors": self.layout.priors, "reml": self.reml}
        top = self.on_systems(_climb, systems, self.structure, theta, cost, **static)
        return Choice._make((*top.theta, start.selected, top.loglik, top.converged))

    def scan(self, systems: Systems, choice: Choice, term: int) -> tuple[Peak, Array]:
        """A term's best strength at each of its shapes (R, A), and its present gain (R,)."""
        priors = self.layout.priors
        theta = Theta._make((choice.strengths, choice.shapes))
        cost = self._step_cost(12, systems)
        static = {"priors": priors, "reml": self.reml}
        if term in self.layout.in_blocks:
            return self.on_systems(
                _scan_absorbed, systems, self.structure, theta, cost, term=term, **static
            )
        columns = self.layout.effects_of(term)
        padded = Padding(len(columns)).add(columns, 0, fill=-1)
        scanned = _ScannedTerm._make((self.structure, padded))
        return self.on_systems(_scan, systems, scanned, theta, cost, prior=priors[term], **static)

    def _solutions(self, systems: Systems, chosen: Chosen, cost: Cost) -> Solved:
        static = {"priors": self.layout.priors, "reml": self.reml}
        return self.on_systems(solve_system, systems, self.structure, chosen, cost, **static)

    def solve(self, systems: Systems, choice: Choice) -> Solved:
        theta = Theta._make((choice.strengths, choice.shapes))
        chosen = Chosen._make((theta, self.random.add(choice.selected, 1)))
        cost = self._step_cost(3, systems) if self.layout.nested else self.cost(3, 1, 16)
        solved = self._solutions(systems, chosen, cost)
        return solved._replace(
            variances=self.real_columns(solved.variances),
            effects=self.real_columns(solved.effects),
            loglik=solved.loglik + systems.constant,
        )

    def roots(self, designs: np.ndarray, variances: np.ndarray) -> Roots:
        """Roots of the posterior covariance of the effects (Eq. 24)."""
        layout = self.layout
        cost = self.cost(4, recurs=True)
        prior = _PriorVariances._make((self.padded_columns(variances),))
        root = self.on_designs(_root, designs, None, prior, cost, block_size=layout.block_size)
        dense, offsets, of_blocks = map(np.asarray, root)
        offsets = self.random.strip(offsets[:, : layout.n_absorbed], 2)
        return Roots(self.random.strip(dense, 1, 2), offsets, of_blocks[:, : layout.n_levels])
