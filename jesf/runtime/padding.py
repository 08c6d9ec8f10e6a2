"""Zeros that bring arrays to a few fixed shapes, so that similar fits share compiled programs.

They are added where an array goes to a device, and taken off where it comes back.
"""

from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from jax import Array
from numpy.typing import ArrayLike

Values = TypeVar("Values", Array, np.ndarray)


def bucket(size: int) -> int:
    """Round `size` up to one of the fixed sizes that programs are compiled for."""
    step = 16 if size <= 64 else 40 if size <= 600 else 100 if size <= 2000 else 500
    return -(-size // step) * step


def power_of_two(size: int) -> int:
    """The smallest power of two that is at least `size`."""
    return 1 << max(size - 1, 0).bit_length()


def coarse_size(size: int) -> int:
    """Round `size` up to three significant bits, which adds at most a quarter."""
    step = max(power_of_two(size) // 8, 1)
    return -(-size // step) * step


def pad(array: Values, size: int, axis: int = 0, mode: str = "constant") -> Values:
    """Lengthen one axis to `size`."""
    if array.shape[axis] == size:
        return array
    widths = [(0, 0)] * array.ndim
    widths[axis] = (0, size - array.shape[axis])
    padded: Values = array.__array_namespace__().pad(array, widths, mode=mode)
    return padded


@dataclass(frozen=True)
class Padding:
    """Pads the first `size` entries of an axis to `bucket(size)`. Any others follow the padding."""

    size: int

    @property
    def extra(self) -> int:
        return bucket(self.size) - self.size

    def add(self, values: ArrayLike, *axes: int, fill: float = 0) -> np.ndarray:
        array = np.asarray(values)
        for axis in axes if self.extra else ():
            array = np.insert(array, [self.size] * self.extra, fill, axis)
        return array

    def strip(self, values: ArrayLike, *axes: int) -> np.ndarray:
        array = np.asarray(values)
        for axis in axes if self.extra else ():
            array = np.delete(array, np.s_[self.size : self.size + self.extra], axis)
        return array
