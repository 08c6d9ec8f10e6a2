"""Checking the user's choice of kernel."""

import jax
import numpy as np

from jesf.core.kernels import KERNELS, Kernel
from jesf.messages import check_choice


def check_kernel(kernel: str | Kernel) -> None:
    if not callable(kernel):
        check_choice("kernel", kernel, KERNELS)
        return
    try:
        values = np.asarray(jax.jit(kernel)(np.array([0, 0.5, 1, 50], np.float32)))
    except TypeError as error:
        raise TypeError(
            "kernel must be a function of one array, written with jax.numpy."
        ) from error
    if values.shape != (4,) or not np.isfinite(values).all() or abs(values[0] - 1) > 1e-6:
        raise ValueError(
            f"kernel must work elementwise, be finite, and be 1 at distance 0; at 0, 0.5, 1 "
            f"and 50 it gives {values}."
        )
