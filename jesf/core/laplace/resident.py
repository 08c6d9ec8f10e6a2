"""The rounds for rows that stay on a device, as one program."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jesf.core.algebra import map_active, tree_where, zeros_of
from jesf.core.laplace.products import RowBlock
from jesf.core.laplace.records import (
    Accuracy,
    Ending,
    Iterate,
    LaplaceOptions,
    Reached,
    Response,
    Shared,
)
from jesf.core.laplace.rounds import one_round
from jesf.core.laplace.sums import ResponseColumns, RowSums
from jesf.core.posterior import Gram

Result = TypeVar("Result")


@dataclass(frozen=True)
class ResidentSupplier:
    """A `Supplier` whose rows stay on the device, for use under jit."""

    model: LaplaceOptions
    shared: Shared
    blocks: RowBlock  # with a leading axis of blocks
    columns: ResponseColumns  # (R, blocks, b)
    vectorise: bool

    def of_block(self, number: Array | int, is_active: Array) -> RowSums:
        block = jax.tree.map(lambda array: array[number], self.blocks)
        columns = jax.tree.map(lambda array: array[:, number], self.columns)
        return RowSums(
            self.model.family, block, columns, is_active, self.shared.accuracy, self.vectorise
        )

    def total(self, add_up: Callable[..., Result], is_active: Array, *batch: object) -> Result:
        n_blocks = len(self.blocks.columns)
        if n_blocks == 1:
            return add_up(self.of_block(0, is_active), *batch)

        def of_block(number: Array) -> Result:
            return add_up(self.of_block(number, is_active), *batch)

        traced, zeros = zeros_of(of_block, jnp.zeros((), int))
        total: Result = lax.fori_loop(
            0, n_blocks, lambda number, sums: jax.tree.map(jnp.add, sums, traced(number)), zeros
        )
        return total

    def each(self, step: Callable[..., Result], is_active: Array, *batch: object) -> Result:
        return map_active(partial(step, self.model, self.shared), is_active, batch, self.vectorise)

    def rounds(self, responses: Response, is_real: Array) -> Reached:
        """Run rounds until each response has ended or needs float64 columns, or the launch ends.

        Those that need the lowest accuracy go first, so that none pays for another's.
        """
        dtype = self.blocks.columns.dtype
        highest = (Accuracy.FLOAT64 if dtype == jnp.float64 else Accuracy.EXACT).value

        def are_open(at: Iterate) -> Array:
            return is_real & (at.ending == Ending.GOES_ON.value) & (at.accuracy <= highest)

        def advanced(at: Iterate) -> tuple[Array, Reached]:
            accuracy = at.accuracy.min(where=are_open(at), initial=highest)
            is_active = are_open(at) & (at.accuracy == accuracy)
            supplier = replace(self, shared=self.shared._replace(accuracy=accuracy))
            moved, estimates, gram = one_round(supplier, responses._replace(at=at), is_active)
            return is_active, Reached(
                moved, estimates, Gram._make(part.astype(dtype) for part in gram)
            )

        def turn(carry: tuple[Array, Reached]) -> tuple[Array, Reached]:
            count, last = carry
            return count + 1, tree_where(*traced(last.at), last)

        def is_unfinished(carry: tuple[Array, Reached]) -> Array:
            count, last = carry
            return (count < self.shared.n_rounds) & are_open(last.at).any()

        traced, blank = zeros_of(advanced, responses.at)
        first = jnp.zeros((), int), blank[1]._replace(at=responses.at)
        return lax.while_loop(is_unfinished, turn, first)[1]
