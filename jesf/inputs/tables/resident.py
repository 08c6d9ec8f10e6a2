"""Large JAX arrays that stay on their accelerator.

JAX compiles each operation outside jit anew for every shape, and a fit selects rows and columns
in hundreds of shapes. So a selection is only noted, and is carried out by one program whose
result has one of a few shapes.
"""

from collections.abc import Callable
from dataclasses import dataclass
from math import prod
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import DTypeLike

from jesf.runtime.compilation import compiled, float64
from jesf.runtime.padding import pad, power_of_two
from jesf.runtime.placement import Devices

SMALL_BYTES = 2**20  # copying less to the host is quicker than one compilation
LEAST_ROWS = 1024
FETCHED_VALUES = 2**22  # at a time, so that the device never holds a full second copy
Index = slice | np.ndarray
Positions = range | np.ndarray


class _Axis(NamedTuple):
    """The positions to take along one axis. A consecutive run uploads only its start."""

    positions: np.ndarray  # () or padded
    length: np.ndarray

    @staticmethod
    def of(positions: Positions, size: int) -> "_Axis":
        length = np.array(len(positions))
        if isinstance(positions, range) and positions.step == 1:
            return _Axis(np.array(positions.start), length)
        return _Axis(pad(np.asarray(positions, np.int64), size), length)

    def expand(self, size: int) -> tuple[Array, Array]:
        """The positions, and which of them are not padding."""
        steps = jnp.arange(size)
        positions = jnp.asarray(self.positions) if self.positions.ndim else steps + self.positions
        return positions, steps < self.length


def _take(
    array: Array, rows: _Axis, columns: _Axis, fill: Array, *, shape: tuple[int, ...]
) -> Array:
    at_rows, is_row = rows.expand(prod(shape[:-1]))
    at_columns, is_column = columns.expand(shape[-1])
    taken = array.reshape(len(array), -1).at[at_rows[:, None], at_columns].get(mode="clip")
    return jnp.where(is_row[:, None] & is_column, taken.astype(jnp.float64), fill).reshape(shape)


def _narrow(positions: Positions, index: Index) -> Positions:
    if isinstance(index, slice):
        narrowed: Positions = positions[index]
        return narrowed
    chosen = np.flatnonzero(index) if index.dtype == bool else index.ravel()
    if isinstance(positions, range):
        chosen = np.where(chosen < 0, chosen + len(positions), chosen)
        return positions.start + positions.step * chosen
    return np.asarray(positions[chosen])


@dataclass(frozen=True, eq=False)
class DeviceMatrix:
    """Some rows and columns of a JAX array. Two arrays of positions select as `np.ix_` does."""

    array: Array  # a matrix, or a vector that stands for one column
    rows: Positions
    columns: Positions

    ndim = 2
    dtype = np.dtype(np.float64)

    @staticmethod
    def of(array: Array) -> "DeviceMatrix":
        return DeviceMatrix(array, range(len(array)), range(prod(array.shape[1:])))

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), len(self.columns)

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, index: Index | tuple[Index, Index]) -> "DeviceMatrix":
        rows, columns = index if isinstance(index, tuple) else (index, slice(None))
        return DeviceMatrix(self.array, _narrow(self.rows, rows), _narrow(self.columns, columns))

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        n_rows, n_columns = self.shape
        values = np.empty(self.shape, dtype)
        size = max(FETCHED_VALUES // power_of_two(n_columns), 1)
        with float64():
            for start in range(0, n_rows, size):
                part = self[start : start + size]
                values[start : start + size] = jax.device_get(part.padded())[
                    : len(part), :n_columns
                ]
        return values

    def __reduce__(self) -> tuple[object, ...]:
        # Pickled as NumPy's: JAX would round to float32 if unpickled outside `float64()`.
        return np.asarray, (np.asarray(self),)

    def padded(self, shape: tuple[int, ...] | None = None, fill: np.ndarray | float = 0) -> Array:
        """The selection as a padded float64 array on the device.

        All axes of `shape` but the last hold the rows.
        """
        if shape is None:
            all_columns = prod(self.array.shape[1:])
            n_columns = max(min(power_of_two(len(self.columns)), all_columns), len(self.columns))
            shape = power_of_two(max(len(self), LEAST_ROWS)), n_columns
        rows = _Axis.of(self.rows, prod(shape[:-1]))
        columns = _Axis.of(self.columns, shape[-1])
        return compiled(_take, shape=shape)(
            self.array, rows, columns, np.full(shape[-1], fill, float)
        )

    def map_rows(self, program: Callable[..., Array], *constants: object) -> "DeviceMatrix":
        """Apply a compiled `program(values, *constants)` that gives a row for each row."""
        return DeviceMatrix.of(program(self.padded(), *constants))[: len(self)]


def stays_on_device(array: Array) -> bool:
    """Whether to leave an array on its device: if it is large, and not on a CPU or a TPU.

    NumPy reads a CPU's array in place, and a TPU cannot compute in float64.
    """
    devices = Devices.of(array.devices())
    return array.nbytes > SMALL_BYTES and not devices.is_cpu and devices.platform != "tpu"
