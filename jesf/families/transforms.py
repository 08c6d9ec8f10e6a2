"""Power transforms of y for a Gaussian model. Arrays are (n, R), and powers (R,)."""

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np
from scipy import special


class Transform(ABC):
    name: ClassVar[str]
    title: ClassVar[str]
    needs_positive: ClassVar[bool] = False

    @abstractmethod
    def forward(self, y: np.ndarray, powers: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def inverse(self, values: np.ndarray, powers: np.ndarray) -> np.ndarray:
        """Transform back to y. Values that no y gives map to the nearest end of y's range."""

    @abstractmethod
    def log_jacobian_factor(self, y: np.ndarray) -> np.ndarray:
        """The log Jacobian of `forward`, divided by (power - 1)."""


class BoxCox(Transform):
    name = "box-cox"
    title = "Box-Cox"
    needs_positive = True

    def forward(self, y: np.ndarray, powers: np.ndarray) -> np.ndarray:
        return np.asarray(special.boxcox(y, powers))

    def inverse(self, values: np.ndarray, powers: np.ndarray) -> np.ndarray:
        ends = np.where(powers > 0, 0, np.inf)
        return np.where(powers * values <= -1, ends, special.inv_boxcox(values, powers))

    def log_jacobian_factor(self, y: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return np.asarray(np.log(y))


class YeoJohnson(Transform):
    """The Box-Cox transform of 1 + y, mirrored below zero with the power 2 - p."""

    name = "yeo-johnson"
    title = "Yeo-Johnson"

    def forward(self, y: np.ndarray, powers: np.ndarray) -> np.ndarray:
        side_powers = np.where(y < 0, 2 - powers, powers)
        return np.asarray(np.sign(y) * special.boxcox1p(np.abs(y), side_powers))

    def inverse(self, values: np.ndarray, powers: np.ndarray) -> np.ndarray:
        side_powers = np.where(values < 0, 2 - powers, powers)
        sizes = np.abs(values)
        y_sizes = np.where(
            side_powers * sizes <= -1, np.inf, special.inv_boxcox1p(sizes, side_powers)
        )
        return np.asarray(np.sign(values) * y_sizes)

    def log_jacobian_factor(self, y: np.ndarray) -> np.ndarray:
        return np.asarray(np.sign(y) * np.log1p(np.abs(y)))


TRANSFORMS = {transform.name: transform for transform in (BoxCox(), YeoJohnson())}
