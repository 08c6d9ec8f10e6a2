"""Fisher scoring for a few parameters whose every evaluation is a pass over the rows."""

from typing import NamedTuple

import numpy as np

from jesf.errors.local.region import Region

MAX_STEPS = 40
MAX_STEP = 1.5
LEAST_STEP = 0.01
WORTH_A_NODE = 0.25  # of the gain that a step off the lattice promises
FAR_SHORT = 10.0  # times what the next step promises
LONG_STEP = 0.01  # a standard error may move by as large a share as the range does
SAME_CURVATURE = 0.3  # a step within which it hardly changes
RIDGE_TOLERANCE = 1e-4  # in log-likelihood, as is the next
NEARLY = 1.0


class Slope(NamedTuple):
    value: float
    gradient: np.ndarray
    information: np.ndarray  # which stands in for minus the Hessian

    def gain(self, step: np.ndarray) -> float:
        """The gain from `step` that the quadratic approximation predicts."""
        return float(step @ (self.gradient - self.information @ step / 2))


def _secant(information: np.ndarray, step: np.ndarray, fall: np.ndarray) -> np.ndarray:
    """The BFGS update of the information, from the last step and the fall in the gradient."""
    along = information @ step
    if not 0.05 * (step @ along) < step @ fall:
        return information
    update = np.outer(fall, fall) / (step @ fall) - np.outer(along, along) / (step @ along)
    return np.asarray(information + update)


class Ascent:
    """Maximises one response's likelihood in the two local parameters, a step at a time.

    Evaluate at `proposal` and pass the result to `observe`, until it has `ended`. It steps to a
    node of the lattice where one will do, and gives up where it falls far short of `to_beat`.
    """

    def __init__(
        self, start: np.ndarray, region: Region, tolerance: float, to_beat: float | None = None
    ) -> None:
        self._region = region
        self._tolerance = tolerance
        self._to_beat = to_beat
        self.params = self.proposal = region.nearest_node(start)
        self.is_at_node = True  # whether `proposal` is a node
        self.ended = self.converged = False
        self._best: Slope | None = None
        self._curvature = np.zeros((2, 2))
        self._seen: set[bytes] = set()
        self._radius = MAX_STEP
        self._n_steps = 0

    @property
    def height(self) -> float:
        return -np.inf if self._best is None else self._best.value

    def observe(self, new: Slope) -> bool:
        """Record the evaluation at `proposal` and propose anew. True if it is the best so far."""
        self._seen.add(self.proposal.tobytes())
        old = self._best
        step = self.proposal - self.params
        length = float(np.linalg.norm(step))
        is_best = old is None or bool(new.value > old.value)
        best = self._best = new if old is None or is_best else old
        if is_best:
            self.params, self._radius = self.proposal, min(2 * self._radius, MAX_STEP)
        else:
            self._radius = length / 3
        # The information overstates a ridge's curvature, so short steps keep what they learnt.
        if old is None or length >= SAME_CURVATURE:
            self._curvature = best.information
        if old is not None:
            self._curvature = _secant(self._curvature, step, old.gradient - new.gradient)
        model = best._replace(information=self._curvature)
        self._propose(model)
        self._prefer_node(model)
        return is_best

    def _tolerance_for(self, value: float, step: np.ndarray) -> float:
        """The convergence tolerance, which is tighter for a long step of a fit that may be kept.

        A long step that promises little is on a ridge, along which the effects still move.
        """
        may_be_kept = self._to_beat is not None and value > self._to_beat - NEARLY
        is_long = np.linalg.norm(step) > LONG_STEP
        return RIDGE_TOLERANCE if may_be_kept and is_long else self._tolerance

    def _propose(self, model: Slope) -> None:
        value, gradient, curvature = model
        lower, upper = self._region.bounds
        identity = np.eye(len(gradient))
        free = np.where(gradient < 0, self.params > lower, self.params < upper)
        gradient, system = gradient * free, curvature * np.outer(free, free) + 1e-6 * identity
        step = np.linalg.solve(system, gradient)
        damping = 1e-3
        self._n_steps += 1
        tolerance = self._tolerance_for(value, step)
        self.converged = bool(gradient @ step / 2 < tolerance or self._radius < LEAST_STEP)
        self.ended = self.converged or self._n_steps > MAX_STEPS or not np.isfinite(step).all()
        while not self.ended and np.linalg.norm(step) > self._radius:
            step, damping = np.linalg.solve(system + damping * identity, gradient), 2 * damping
        self.proposal = np.clip(self.params + step, lower, upper)

    def _prefer_node(self, model: Slope) -> None:
        promise = model.gain(self.proposal - self.params)
        nodes = self._region.nodes_around(self.proposal)
        gains = [
            -np.inf if node.tobytes() in self._seen else model.gain(node - self.params)
            for node in nodes
        ]
        self.is_at_node = max(gains) > WORTH_A_NODE * max(promise, 0)
        if self.is_at_node:
            self.proposal = nodes[np.argmax(gains)]
        # A faint process gains little in each step, however much there is to gain.
        is_growing = self.is_at_node and self.proposal[0] > self.params[0]
        if self._to_beat is not None and not is_growing:
            self.ended |= model.value + FAR_SHORT * abs(promise) < self._to_beat - NEARLY
