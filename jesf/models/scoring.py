"""Fisher scoring for a few parameters whose every evaluation is a pass over the rows."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

MAX_ROUNDS = 40
MAX_STEP = 1.5
LEAST_STEP = 0.01


class Slope(NamedTuple):
    value: float
    state: Any  # whatever the caller wants back from the top
    gradient: np.ndarray
    information: np.ndarray  # which stands in for minus the Hessian


def _secant(information: np.ndarray, step: np.ndarray, fall: np.ndarray) -> np.ndarray:
    """BFGS's update, which puts in the curvature that the last step met."""
    along = information @ step
    if not 0.05 * (step @ along) < step @ fall:
        return information
    return (
        information - np.outer(along, along) / (step @ along) + np.outer(fall, fall) / (step @ fall)
    )


def ascend(
    evaluate: Callable[[np.ndarray], Slope], start: np.ndarray, bounds: np.ndarray, tolerance: float
) -> tuple[np.ndarray, Slope, bool]:
    """The best point within `bounds` (lower, upper), its Slope, and whether the climb ended."""
    params, radius = np.clip(start, *bounds), MAX_STEP
    best = evaluate(params)
    curvature = best.information
    for _ in range(MAX_ROUNDS):
        free = np.where(best.gradient < 0, params > bounds[0], params < bounds[1])
        gradient = best.gradient * free
        system = curvature * np.outer(free, free) + 1e-6 * np.eye(len(params))
        step = np.linalg.solve(system, gradient)
        if gradient @ step / 2 < tolerance or radius < LEAST_STEP:
            return params, best, True
        damping = 1e-3
        while np.linalg.norm(step) > radius:
            step = np.linalg.solve(system + damping * np.eye(len(params)), gradient)
            damping *= 2
        step = np.clip(params + step, *bounds) - params
        new = evaluate(params + step)
        fall = best.gradient - new.gradient
        if new.value > best.value:
            params, best, radius = params + step, new, min(2 * radius, MAX_STEP)
        else:
            radius = float(np.linalg.norm(step)) / 3
        curvature = _secant(best.information, step, fall)
    return params, best, False
