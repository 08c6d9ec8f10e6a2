"""How a basis turns a block of sites into vectors on a device."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from jax import Array

from jesf.inputs.tables import Matrix


@dataclass(frozen=True)
class Features:
    """E = evaluate(constants, locate(sites)) @ rotation."""

    locate: Callable[[Matrix], Matrix]  # in float64, before any cast
    evaluate: Callable[[Any, Array], Array]  # hashable, as it keys the compiled programs
    constants: Any
    rotation: np.ndarray | None  # left for after the sums; None if there is none
    width: int  # of what `evaluate` returns
