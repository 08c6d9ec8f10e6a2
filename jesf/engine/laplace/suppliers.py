"""Suppliers of the rounds' sums: from rows kept on the devices, or from a source read anew."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import TypeVar, cast

import jax
import numpy as np
from jax import Array

from jesf.core.algebra import map_active
from jesf.core.laplace import rounds
from jesf.core.laplace.products import STRIP_ROWS, RowBlock
from jesf.core.laplace.records import FixedInputs, LaplaceOptions, Reached, Response, Shared
from jesf.core.laplace.resident import ResidentSupplier
from jesf.core.laplace.sums import N_SHARES, ResponseColumns, RowSums
from jesf.inputs.rows import Rows
from jesf.passes.columns import Arranged, Arranger
from jesf.passes.sources import Partition, Source
from jesf.runtime.mapping import Cost, joined, map_lanes
from jesf.runtime.placement import Placement

Result = TypeVar("Result")
Parts = Iterator[tuple[np.ndarray, Result]]  # places in a batch, and their results


def _on_blocks(
    constants: tuple[Shared, RowBlock],
    lanes: tuple[ResponseColumns, tuple[object, ...]],
    is_active: Array,
    *,
    model: LaplaceOptions,
    task: Callable[..., Result],
    vectorise: bool,
) -> Result:
    shared, blocks = constants
    columns, batch = lanes
    return task(ResidentSupplier(model, shared, blocks, columns, vectorise), *batch, is_active)


@dataclass(frozen=True)
class _Total:
    add_up: Callable[..., object]

    def __call__(self, supplier: ResidentSupplier, *batch: Array) -> object:
        return supplier.total(self.add_up, batch[-1], *batch[:-1])


def _each(
    shared: Shared,
    batch: tuple[object, ...],
    is_active: Array,
    *,
    model: LaplaceOptions,
    task: Callable[..., Result],
    vectorise: bool,
) -> Result:
    return map_active(partial(task, model, shared), is_active, batch, vectorise)


@dataclass(frozen=True)
class Launcher:
    """Runs the core's programs for some responses, which are columns of y."""

    model: LaplaceOptions
    shared: Shared
    cost: Cost  # of the algebra for one response
    responses: np.ndarray

    def on_blocks(
        self,
        task: Callable[..., Result],
        arranged: Arranged,
        rows: Rows,
        placement: Placement,
        *batch: object,
    ) -> Parts[Result]:
        columns = arranged.columns(rows, self.responses)
        _, n_columns, size = arranged.blocks.columns.shape
        # An accelerator weights a block's columns for all its responses at once.
        of_block = (
            8 * size * (4 if placement.algebra.is_cpu else 16 + 2 * STRIP_ROWS * n_columns // size)
        )
        cost = self.cost._replace(bytes=self.cost.bytes + of_block + 8 * arranged.order.size)
        constants = self.shared, arranged.blocks
        options = {"model": self.model, "task": task}
        return map_lanes(_on_blocks, constants, (columns, batch), placement, cost, **options)


@dataclass(frozen=True)
class OnDevices:
    """Supplies sums from rows that stay on the devices, so that a launch takes several rounds."""

    arranged: Arranged
    rows: Rows
    placement: Placement

    def run(self, launcher: Launcher, task: Callable[..., Result], *batch: object) -> Parts[Result]:
        return launcher.on_blocks(task, self.arranged, self.rows, self.placement, *batch)

    def total(self, launcher: Launcher, add_up: Callable[..., Result], *batch: object) -> Result:
        return cast(Result, joined(self.run(launcher, _Total(add_up), *batch)))

    def begin(self, launcher: Launcher, given: FixedInputs) -> Response:
        return joined(self.run(launcher, rounds.begin, given))

    def advance(self, launcher: Launcher, responses: Response) -> Parts[Reached]:
        return self.run(launcher, ResidentSupplier.rounds, responses)


def _add(first: Result | None, second: Result | None) -> Result | None:
    """Add two trees of sums. None stands for a partition with no rows."""
    if first is None or second is None:
        return second if first is None else first
    total: Result = jax.tree.map(np.add, first, second)
    return total


def _of_partition(
    arranger: Arranger,
    launcher: Launcher,
    add_up: Callable[..., object],
    batch: tuple[object, ...],
    partition: Partition,
    placement: Placement,
) -> object:
    total = None
    for piece in arranger.pieces(partition.rows):
        sums = launcher.on_blocks(_Total(add_up), piece, partition.rows, placement, *batch)
        total = _add(total, joined(sums))
    return total


@dataclass(frozen=True)
class _FromSource:
    """A `Supplier` for responses that are all unfinished."""

    source: Source
    arranger: Arranger
    launcher: Launcher

    def total(self, add_up: Callable[..., Result], is_active: Array, *batch: object) -> Result:
        if add_up is RowSums.along_steps and not is_active.any():  # spare the pass
            return cast(Result, np.zeros((len(is_active), N_SHARES)))
        of_partition = partial(_of_partition, self.arranger, self.launcher, add_up, batch)
        return cast(Result, self.source.total(of_partition, self.arranger.placement, _add))

    def each(self, step: Callable[..., Result], is_active: Array, *batch: object) -> Result:
        launcher = self.launcher
        placement = self.arranger.placement
        options = {"model": launcher.model, "task": step}
        return cast(
            Result,
            joined(map_lanes(_each, launcher.shared, batch, placement, launcher.cost, **options)),
        )


@dataclass(frozen=True)
class Streamed:
    """Supplies each sum by reading the rows again, so that a launch takes one part of a round."""

    source: Source
    arranger: Arranger

    def begin(self, launcher: Launcher, given: FixedInputs) -> Response:
        supplier = _FromSource(self.source, self.arranger, launcher)
        return rounds.begin(supplier, given, _everyone(launcher))

    def advance(self, launcher: Launcher, responses: Response) -> Parts[Reached]:
        supplier = _FromSource(self.source, self.arranger, launcher)
        reached = rounds.one_round(supplier, responses, _everyone(launcher))
        yield np.arange(len(launcher.responses)), reached


def _everyone(launcher: Launcher) -> Array:
    return cast(Array, np.ones(len(launcher.responses), bool))
