"""Cutting rows into pieces of a fixed shape, and turning each into columns on the devices.

A piece is (blocks, rows in a block, ...). Its padding and any dropped rows have weight zero.
"""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import replace
from functools import reduce
from math import prod
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from jesf.core.algebra import map_batch, matmul
from jesf.inputs.roles.covariates import Standard
from jesf.inputs.rows import Rows
from jesf.inputs.tables.columns import Matrix
from jesf.inputs.tables.resident import DeviceMatrix
from jesf.passes.features import Block, Evaluator, Features
from jesf.runtime.compilation import compiled
from jesf.runtime.padding import pad, power_of_two
from jesf.runtime.placement import Placement

LEAST_UPLOAD = 256  # values; finer sizes would cost more in compiling than they save
Result = TypeVar("Result")
DeviceConstants = tuple[tuple[Array, ...], ...]


class Piece(NamedTuple):
    rows: slice | np.ndarray
    n_rows: int
    exact: Block  # in float64, where the algebra runs
    blocks: Block  # in the pass's precision, where the pass runs


def _standard_blocks(standard: Standard, raw: Block, *, precision: str) -> tuple[Block, Block]:
    x = matmul(raw.x - standard.shift, standard.whiten) + standard.constant
    exact: Block = jax.tree.map(lambda a: jnp.where(raw.roots > 0, a, 0), raw._replace(x=x))
    rounded: Block = jax.tree.map(lambda array: array.astype(precision), exact)
    levels = None if exact.levels is None else exact.levels[..., 0].astype(jnp.int32)
    return exact._replace(levels=levels), rounded._replace(levels=levels)


def _piece_columns(
    constants: DeviceConstants, blocks: Block, *, evaluate: Evaluator, vectorise: bool
) -> Array:
    return map_batch(lambda block: evaluate(constants, block), blocks, vectorise)


def aligned(shape: tuple[int, ...], dtype: str = "float64") -> np.ndarray:
    """An empty array on a 64-byte boundary, which a CPU device adopts without a copy."""
    spare = np.empty(prod(shape) + 16, dtype)
    start = -spare.ctypes.data % 64 // spare.itemsize
    return spare[start : start + prod(shape)].reshape(shape)


def _spread(packed: Array, count: Array, given: Array, *, shape: tuple[int, ...]) -> Array:
    """Unpack a flat (count, given) matrix, and pad it with zeros to the shape of a piece."""
    row, column = jnp.ogrid[: prod(shape[:-1]), : shape[-1]]
    values = packed.at[row * given + column].get(mode="clip")
    return jnp.where((row < count) & (column < given), values, 0).reshape(shape)


class BlockReader:
    """Cuts one set of rows into pieces, with room for `width` further columns."""

    def __init__(
        self, features: Features, placement: Placement, n_rows: int, width: int = 0
    ) -> None:
        self.features = features
        self.placement = placement
        self.shape = placement.piece(
            n_rows, features.n_evaluated + width, features.vectors.n_scratch
        )
        self.size = self.shape[0] * self.shape[1]
        self.constants = placement.rows.share(features.constants(placement.precision))
        self._standard = placement.algebra.share(features.standard)
        self._quick = n_rows * (1 + width // 64) < 10**5

    def fold(self, values: Matrix, width: int | None = None) -> Matrix:
        """Reshape rows to a piece, in float64, padded with zeros to `width` columns."""
        count, given = values.shape
        width = width or given
        if isinstance(values, DeviceMatrix):
            return values.padded((*self.shape, width))
        values = values.toarray() if sparse.issparse(values) else values
        devices = self.placement.algebra
        n_packed = power_of_two(max(count * given, LEAST_UPLOAD))
        if not devices.is_cpu and 2 * n_packed <= self.size * width:
            # Mostly padding, which the device can add by itself.
            packed = devices.share(pad(np.asarray(values, np.float64).ravel(), n_packed))
            return compiled(_spread, shape=(*self.shape, width))(packed, count, given)
        folded = aligned((self.size, width))
        folded[:count, :given] = values
        folded[count:] = folded[:, given:] = 0
        return folded.reshape(*self.shape, width)

    def unfold(self, array: Array, piece: Piece) -> np.ndarray:
        values = np.asarray(jax.device_get(array))
        return values.reshape(self.size, *values.shape[2:])[: piece.n_rows]

    def exact(self, step: Callable[..., Result], **static: Hashable) -> Callable[..., Result]:
        """Compile a float64 step over (shared, blocks) for the devices of the algebra."""
        mesh = self.placement.algebra.mesh
        return compiled(step, quick=self._quick, thorough=False, mesh=mesh, **static)

    def heavy(self, step: Callable[..., Result], **static: Hashable) -> Callable[..., Result]:
        """Compile a step over (shared, blocks) that takes `vectorise`, for the pass's devices."""
        devices = self.placement.rows
        return compiled(
            step,
            quick=False,
            thorough=False,
            mesh=devices.mesh,
            vectorise=not devices.is_cpu,
            **static,
        )

    def evaluating(self, step: Callable[..., Result]) -> Callable[..., Result]:
        """As `heavy`, for a step that also takes `evaluate`."""
        return self.heavy(step, evaluate=self.features.evaluator)

    def columns_on_device(self, piece: Piece) -> Array:
        return self.evaluating(_piece_columns)(self.constants, piece.blocks)

    def columns(self, piece: Piece) -> np.ndarray:
        return self.unfold(self.columns_on_device(piece), piece)

    def gather(self, rows: Rows, subset: np.ndarray) -> np.ndarray:
        """The evaluated columns of some rows, on the host."""
        parts = [self.columns(piece) for piece in self.pieces(rows, subset)]
        return parts[0] if len(parts) == 1 else np.vstack(parts)

    def _raw(self, rows: Rows) -> Block:
        features = self.features
        weights = rows.kept_weights
        values = (recipe.read and self.fold(recipe.read(rows)) for recipe in features.recipes)
        return Block(
            sites=self.fold(features.vectors.locate(rows.sites)),
            x=self.fold(rows.x),
            roots=self.fold(np.sqrt(weights)[:, None]),
            values=tuple(values),
            levels=features.read_levels and self.fold(features.read_levels(rows)[:, None]),
        )

    def pieces(self, rows: Rows, subset: np.ndarray | None = None) -> Iterator[Piece]:
        """Yield the rows, or a `subset`, in pieces. A negative position gives a dropped row."""
        standardise = self.exact(_standard_blocks, precision=self.placement.precision)
        for start in range(0, len(rows.keep if subset is None else subset), self.size):
            span = slice(start, start + self.size)
            chosen = span if subset is None else subset[span]
            part = rows.take(chosen)
            if subset is not None:
                part = replace(part, keep=part.keep & (subset[span] >= 0))
            raw = self.placement.algebra.split(self._raw(part))
            exact, blocks = standardise(self._standard, raw)
            yield Piece(chosen, len(part.keep), exact, self.placement.rows.split(blocks))


def _add_blocks(_: None, batch: tuple[Result, Result]) -> Result:
    def add(old: Array, new: Array) -> Array:
        # A product, since a CPU is slow to sum over the leading axis.
        ones = jnp.ones(len(new), old.dtype)
        return old + matmul(ones, new.astype(old.dtype).reshape(len(new), -1)).reshape(
            new.shape[1:]
        )

    total: Result = jax.tree.map(add, *batch)
    return total


class Accumulator(Generic[Result]):
    """Running float64 sums of blocks' results: a row on each device, added at the end."""

    def __init__(self, reader: BlockReader) -> None:
        self._devices = reader.placement.algebra
        self._add = reader.exact(_add_blocks)
        self.running: Result | None = None

    def add(self, blocks: Result) -> None:
        if self.running is None:
            count = self._devices.count
            zeros = jax.tree.map(lambda array: np.zeros((count, *array.shape[1:])), blocks)
            self.running = self._devices.split(zeros)
        self.running = self._add(None, (self.running, self._devices.split(blocks)))

    def total(self) -> list[np.ndarray]:
        """The sums over all devices, as a flat list of arrays that may be read-only."""
        return [reduce(np.add, array) for array in jax.device_get(jax.tree.leaves(self.running))]
