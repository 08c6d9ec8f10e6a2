"""The core's steps, run for a batch of systems on the devices."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jesf.core import climbing
from jesf.core.climbing import Peak, Top
from jesf.core.likelihood import System, solve
from jesf.core.moments import Moments
from jesf.core.posterior import Gram, Root, posterior
from jesf.core.priors import Prior, Structure, Theta, log_variances, to_variances
from jesf.core.spectra import null_loglik
from jesf.engine.records import Choice, Solved, Systems, take
from jesf.passes.designs import Design, by_design
from jesf.passes.products import Roots
from jesf.runtime.mapping import Cost, Job, map_jobs
from jesf.runtime.padding import Padding, bucket, pad
from jesf.runtime.placement import Placement
from jesf.terms.layout import Layout

FEW_DESIGNS = 4  # with more, an accelerator takes each response's own along with it
Priors = tuple[Prior, ...]


class _Own(NamedTuple):
    """What a system does not share with others of its design."""

    cross: Array
    squares: Array


def _on_design(
    shared: tuple[object, object],
    one: tuple[object, object],
    *,
    task: Callable[..., object],
    **static: Hashable,
) -> object:
    (constants, common), (own, given) = shared, one
    return task(own if common is None else common, constants, given, **static)


def _on_system(
    design: tuple[Array, Gram],
    constants: object,
    given: tuple[_Own, object],
    *,
    step_of_core: Callable[..., object],
    **static: Hashable,
) -> object:
    (n_rows, gram), (own, more) = design, given
    system = System(n_rows, gram, own.cross, own.squares)
    return step_of_core(system, constants, more, **static)


def _climb(
    system: System, structure: Structure, start: Theta, *, priors: Priors, reml: bool
) -> Top:
    top = climbing.climb(system, priors, structure, start, reml)
    dense = system.gram.dense
    moments = Moments(system.n_rows, dense, system.cross[: len(dense)], system.squares)
    return top._replace(loglik=top.loglik - null_loglik(moments, len(structure.owners) - 1, reml))


def _scan(
    system: System,
    constants: tuple[Structure, Array],
    theta: Theta,
    *,
    priors: Priors,
    prior: Prior,
    reml: bool,
) -> tuple[Peak, Array]:
    structure, columns = constants
    return climbing.scan(system, priors, structure, theta, columns, prior, reml)


def solve_system(
    system: System, structure: Structure, choice: tuple[Theta, Array], *, priors: Priors, reml: bool
) -> tuple[Array, ...]:
    theta, selected = choice
    diagonal = log_variances(priors, structure, system.gram.lengths(len(selected)), theta)
    variances = jnp.where(jnp.append(selected, False), jnp.inf, to_variances(diagonal))
    found, of_levels = solve(system, jnp.sqrt(variances), reml)
    effects = jnp.concatenate([found.gamma, found.coef, of_levels])
    loglik, edf = found.loglik, found.edf
    term_edf = edf[None] - len(found.coef)
    if len(priors) > 1:  # where the trace has no short cut
        there = posterior(system.gram, variances)
        edf, of_columns = there.edf(), there.random_edf()
        of_random = jnp.append(of_columns[: len(selected)], of_columns[-1])
        term_edf = jnp.where(structure.owned(len(priors)), of_random, 0).sum(axis=1)
    squares = found.residual_squares, found.penalty
    return variances, effects, found.covariance, *squares, loglik, edf, term_edf


def _root(design: tuple[Array, Gram], _: None, given: tuple[Array]) -> Root:
    return posterior(design[1], *given).root()


@dataclass(frozen=True)
class Algebra:
    """For the systems of one layout. Nothing that it takes or returns is padded."""

    layout: Layout
    placement: Placement
    reml: bool = True

    @property
    def quiet(self) -> "Algebra":
        return replace(self, placement=self.placement.quiet)

    @cached_property
    def random(self) -> Padding:
        """Of the random columns, which come first."""
        return Padding(self.layout.n_random)

    @cached_property
    def structure(self) -> Structure:
        owners = self.random.add(self.layout.owners.astype(np.int32), 0, fill=-1)
        return Structure._make((owners, self.random.add(self.layout.spectrum, 0, fill=1)))

    def cost(self, n_matrices: float, *cpu_widths: int, recurs: bool = False) -> Cost:
        """Of a step that holds this many Gram matrices."""
        size = self.layout.n_dense + self.random.extra
        return Cost(
            int(n_matrices * 8 * size * (size + self.layout.n_levels)),
            cpu_widths or (1,),
            recurs=recurs,
        )

    def padded(self, design: Design) -> tuple[np.float64, Gram]:
        n_levels = bucket(self.layout.n_levels)
        links = pad(self.random.add(design.links, 1), n_levels)
        gram = Gram._make((self.random.add(design.gram, 0, 1), links, pad(design.counts, n_levels)))
        return np.float64(design.n_rows), gram

    def padded_effects(self, values: np.ndarray) -> np.ndarray:
        size = self.layout.n_dense + self.random.extra + bucket(self.layout.n_levels)
        return pad(self.random.add(values, 1), size, axis=1)

    def on_designs(
        self,
        task: Callable[..., object],
        designs: np.ndarray,
        constants: object,
        given: tuple[object, ...],
        cost: Cost,
        **static: Hashable,
    ) -> list[np.ndarray]:
        """The leaves of `task(design, constants, given)` for each response."""
        groups = by_design(designs)
        if self.placement.algebra.is_cpu or len(groups) <= FEW_DESIGNS:
            order = np.concatenate(list(groups.values()))
            jobs = [
                Job((constants, self.padded(design)), (None, take(given, own)))
                for design, own in groups.items()
            ]
        else:
            order = np.arange(len(designs))
            stacked = jax.tree.map(lambda *parts: np.stack(parts), *map(self.padded, designs))
            jobs = [Job((constants, None), (stacked, given))]
        leaves = map_jobs(_on_design, jobs, self.placement, cost, task=task, **static)
        return leaves if len(jobs) == 1 else [leaf[np.argsort(order)] for leaf in leaves]

    def on_systems(
        self,
        step: Callable[..., object],
        systems: Systems,
        constants: object,
        more: object,
        cost: Cost,
        **static: Hashable,
    ) -> list[np.ndarray]:
        """The leaves of `step(system, constants, more)` for each response."""
        own = _Own._make((self.padded_effects(systems.cross), systems.squares))
        return self.on_designs(
            _on_system, systems.designs, constants, (own, more), cost, step_of_core=step, **static
        )

    def climb(self, systems: Systems, start: Choice) -> Choice:
        """To the top of the nearest hill. Its height is the gain over X alone."""
        theta, cost = Theta._make((start.strengths, start.shapes)), self.cost(8, recurs=True)
        strengths, shapes, height, converged = self.on_systems(
            _climb, systems, self.structure, theta, cost, priors=self.layout.priors, reml=self.reml
        )
        return Choice(strengths, shapes, start.selected, height, converged)

    def scan(self, systems: Systems, choice: Choice, term: int) -> list[np.ndarray]:
        """A term's shapes, its best strength and gain at each (R, A), and its present gain."""
        columns, priors = self.layout.effects_of(term), self.layout.priors
        constants = self.structure, Padding(len(columns)).add(columns, 0, fill=-1)
        theta, cost = Theta._make((choice.strengths, choice.shapes)), self.cost(12, recurs=True)
        shape, strength, gain, _, now = self.on_systems(
            _scan,
            systems,
            constants,
            theta,
            cost,
            priors=priors,
            prior=priors[term],
            reml=self.reml,
        )
        return [shape, strength, gain, now]

    def _solutions(self, systems: Systems, given: object, cost: Cost) -> list[np.ndarray]:
        static = {"priors": self.layout.priors, "reml": self.reml}
        return self.on_systems(solve_system, systems, self.structure, given, cost, **static)

    def solve(self, systems: Systems, choice: Choice) -> Solved:
        layout = self.layout
        given = Theta._make((choice.strengths, choice.shapes)), self.random.add(choice.selected, 1)
        cost = self.cost(3, 1, 16)
        variances, effects, *rest = self._solutions(systems, given, cost)
        effects = self.random.strip(effects, 1)[:, : layout.n_dense + layout.n_levels]
        solved = Solved(self.random.strip(variances, 1), effects, *rest)
        return solved._replace(loglik=solved.loglik + systems.constant)

    def roots(self, designs: np.ndarray, variances: np.ndarray) -> Roots:
        """Eq. 24."""
        given, cost = self.random.add(variances, 1), self.cost(4, recurs=True)
        dense, offsets, own = self.on_designs(_root, designs, None, (given,), cost)
        n_levels = self.layout.n_levels
        offsets = self.random.strip(offsets[:, :n_levels], 2)
        return Roots(self.random.strip(dense, 1, 2), offsets, own[:, :n_levels])
