"""Aliased directions, in which X is zero on one response's rows, as when it lacks a level.

Each is *pinned*: it gets information and no score, as from one more row that has this coefficient
to itself. All that the data determine is then as in a model without the direction.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from jesf.inputs.roles.covariates import Standard
from jesf.passes.designs import Design, by_design, to_triangle
from jesf.passes.gathering import MomentSums
from jesf.spec import ModelSpec
from jesf.terms.layout import Layout

COLLINEAR = {"float64": 1e-11, "float32": 1e-6}  # of the largest eigenvalue of X'X
# The share of a coefficient's direction that is pinned, above the rounding of the sums.
INVOLVED = {"float64": 1e-9, "float32": 1e-4}
OUTSIDE = 1e-3  # the same share for a row; one in a missing level has about 1 / sqrt(K) or more


@dataclass(frozen=True)
class Aliasing:
    """The aliased directions of X for R responses, and the pins that make X'X invertible."""

    is_refused: np.ndarray  # (R,) X is collinear, and the model cannot pin it
    counts: np.ndarray  # (R,) of pinned directions
    extra_rows: np.ndarray  # (R,) added to a design's n_rows, so that the core's n - K is right
    pins: np.ndarray | None  # (R, K, K) what is added to X'X in standard form; None if nothing

    @staticmethod
    def of(sums: MomentSums, layout: Layout, spec: ModelSpec, precision: str) -> "Aliasing":
        counts = np.zeros(len(sums.designs), int)
        pins = None
        for design, responses in by_design(sums.designs).items():
            if not design.n_rows:
                continue
            spectrum, axes = np.linalg.eigh(design.gram[layout.fixed, layout.fixed])
            flat = axes[:, spectrum <= COLLINEAR[precision] * spectrum[-1]]
            if flat.size:
                pins = np.zeros((len(counts), *axes.shape)) if pins is None else pins
                pins[responses] = sums.total_weight[responses[0]] * flat @ flat.T
                counts[responses] = flat.shape[1]
        # No pins: a lag brings in X from other rows, and max_vif has no meaning for aliased terms.
        if layout.has_lag or spec.max_vif is not None:
            return Aliasing(counts > 0, 0 * counts, 0 * counts, None)
        counts_contrasts = spec.reml or not spec.family.is_linear  # as opposed to ML's n rows
        return Aliasing(counts == layout.n_terms, counts, counts * counts_contrasts, pins)

    def pinned(self, design: Design, response: int) -> Design:
        """Add a response's pin and extra rows to one of its designs, at any weights."""
        if self.pins is None or not self.counts[response]:
            return design
        n_rows = design.n_rows + int(self.extra_rows[response])
        return replace(with_pin(design, self.pins[response]), n_rows=n_rows)

    def pinned_sums(self, sums: MomentSums) -> MomentSums:
        designs = sums.designs.copy()
        for design, responses in by_design(sums.designs).items():
            designs[responses] = self.pinned(design, responses[0])
        return replace(sums, designs=designs)


def with_pin(design: Design, pin: np.ndarray) -> Design:
    gram = design.gram
    gram[-len(pin) :, -len(pin) :] += pin
    return replace(design, triangle=to_triangle(gram), stand_in=None)


def pinned_axes(pin: np.ndarray) -> np.ndarray:
    """An orthonormal basis (K, d) of the pinned directions."""
    return np.asarray(linalg.orth(pin, rcond=0.5))


def is_pinned(vectors: np.ndarray, pins: np.ndarray, least_share: float) -> np.ndarray:
    """(n, R) True where a combination (n, K) of coefficients is not estimable for a response."""
    is_undetermined = np.zeros((len(vectors), len(pins)), bool)
    limits = least_share * np.linalg.norm(vectors, axis=1)
    for response in np.flatnonzero(pins.any(axis=(1, 2))):
        lengths = np.linalg.norm(vectors @ pinned_axes(pins[response]), axis=1)
        is_undetermined[:, response] = lengths > limits
    return is_undetermined


def log_volumes(standard: Standard, pins: np.ndarray | None) -> np.ndarray | float:
    """(R,) the term that turns the pinned REML likelihood into that without aliased columns."""
    if pins is None:
        return 0.0
    volumes = np.zeros(len(pins))
    directions, unit = standard.directions()
    for response in np.flatnonzero(pins.any(axis=(1, 2))):
        axes = pinned_axes(pins[response])
        triangle, left_out = linalg.qr((directions @ axes).T, mode="r", pivoting=True)
        of_columns = np.abs(np.diag(triangle)) * unit[left_out[: len(triangle)]]
        of_pins = np.linalg.slogdet(axes.T @ pins[response] @ axes)[1] / 2
        volumes[response] = of_pins - np.log(of_columns).sum()
    return volumes
