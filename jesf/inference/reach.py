"""How far from the data a site lies, and what that adds to a prediction's variance.

Beyond the knots the vectors fade, and with them the posterior's doubt about the field, just where
it should grow. So the field's own variance is added back, as far as they have faded.
"""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from jesf.basis.record import Basis, KernelBasis
from jesf.basis.samples import SampleBasis
from jesf.engine.posterior import Posterior
from jesf.inputs.rows import Rows
from jesf.inputs.values import on_host, row_blocks, sample_rows
from jesf.messages import counted, listed, warn
from jesf.passes.levels import rows_by_level
from jesf.passes.products import evaluate_vectors
from jesf.terms.levels import ReplicateField

SAMPLE_ROWS = 20_000
N_NEAREST = 4
N_AROUND = 16
LEAN_AT_AN_EDGE = 2 / np.pi  # the length of the mean direction to a half plane
CHANCE_HOLE = 0.25  # in ranges: scattered sites leave such holes among them
STEP = np.sqrt(np.pi / 2)  # in radii over √n: half the diagonal of a lattice of n sites in a disc
FAR = 3.0  # ranges of the kernel, where under 5% of the vectors is left
FADING = 4.0  # for each range. This and the next were set by simulation
BEYOND_THE_MAP = 1.5  # a field strays further from its mean on a map than it does within it


def knot_radii(basis: Basis, rows: Rows) -> np.ndarray | None:
    """(m,) how far the data reach around each knot, in ranges of the kernel."""
    if isinstance(basis, SampleBasis):
        parts = ((level, part) for level, part in enumerate(basis._parts) if part is not None)
        own = ((part, replace(rows, keep=rows.keep & (rows.blocks == k))) for k, part in parts)
        return np.concatenate([knot_radii(*one) for one in own])
    if not isinstance(basis, KernelBasis):
        return None
    tree = KDTree(basis._functions.knots)
    spacing = tree.query(tree.data, 2)[0][:, 1]
    # An exact basis has a knot at every site, so only their spacing tells what lies among them.
    radii: np.ndarray = spacing if basis.method == "exact" else spacing / 2
    sites = rows.sites[sample_rows(rows.keep, SAMPLE_ROWS)]
    distinct = pd.DataFrame(on_host(basis._locate(sites))).drop_duplicates()
    distances, nearest = tree.query(distinct.to_numpy())
    # The data reach one step past their last site, and the fewer a knot has the longer that step.
    n_across = np.bincount(nearest) ** (1 / min(tree.m, 2))
    within_cell = np.minimum(distances, spacing[nearest])  # a stray site makes no step longer
    np.maximum.at(radii, nearest, distances + STEP * within_cell / n_across[nearest])
    return radii


def _enclosure(tree: KDTree, points: np.ndarray) -> np.ndarray:
    """(n,) one where the nearest knots lie all around, and zero where they lie to one side."""
    distances, nearest = tree.query(points, range(1, min(N_AROUND, tree.n) + 1), workers=-1)
    directions = (tree.data[nearest] - points[:, None]) / distances[..., None]
    lean = np.linalg.norm(directions.mean(axis=1), axis=1)
    return np.asarray(np.clip(2 * (1 - lean / LEAN_AT_AN_EDGE), 0, 1))


def distance_from_data(basis: Basis, radii: np.ndarray | None, rows: Rows) -> np.ndarray:
    """(n,) in ranges of the kernel. Zero among the data, and for a fit that has no radii."""
    beyond = np.zeros(len(rows.keep))
    if radii is not None and isinstance(basis, SampleBasis):
        ends = np.cumsum([0 if part is None else len(part.knots) for part in basis._parts])
        of_samples = np.split(radii, ends[:-1])
        for level, own in rows_by_level(rows.blocks, rows.keep & (rows.blocks >= 0)):
            if (part := basis._parts[level]) is not None:
                beyond[own] = distance_from_data(part, of_samples[level], rows.take(own))
    if radii is None or not isinstance(basis, KernelBasis):
        return beyond
    tree = KDTree(basis._functions.knots)
    for block in row_blocks(len(beyond), 8 * N_AROUND):
        kept = rows.keep[block]
        points = on_host(basis._locate(rows.sites[block]))[kept]
        distances, nearest = tree.query(points, range(1, min(N_NEAREST, tree.n) + 1), workers=-1)
        excess = np.min(distances - radii[np.minimum(nearest, tree.n - 1)], axis=1)
        if basis.method == "exact":
            out = excess > 0
            excess[out] -= np.minimum(excess[out] * _enclosure(tree, points[out]), CHANCE_HOLE)
        beyond[block][kept] = excess
    return np.maximum(beyond, 0)


def warn_of_far_sites(beyond: np.ndarray) -> None:
    far = np.flatnonzero(beyond > FAR)
    if far.size:
        warn(
            f"Far from the data: {counted(far.size, 'site')} (rows {listed(far)}), by up to "
            f"{beyond.max():.3g} ranges of the kernel. The fit knows nothing of the spatial field "
            "there. If that is a surprise, check the order and the units of coords."
        )


def faded_share(beyond: np.ndarray) -> np.ndarray:
    """(n, 1) how much of a field's variance to add back."""
    return np.asarray(-BEYOND_THE_MAP * np.expm1(-FADING * beyond))[:, None]


def field_variances(posterior: Posterior) -> dict[int, np.ndarray]:
    """For each field, its variance (R,) over the knots. If nested, the mean over its levels."""
    layout, placement = posterior.layout, posterior.placement.quiet

    @cache
    def at_knots(basis: Basis) -> np.ndarray:
        return evaluate_vectors(basis._recipe(defer=False), basis.knots, placement)

    def variance(basis: Basis, gammas: np.ndarray) -> np.ndarray:
        return np.asarray(np.var(at_knots(basis) @ gammas.T, axis=0))

    def of_term(term: int) -> np.ndarray:
        gammas = posterior.effects[:, layout.effects_of(term)]
        if term not in layout.nested:
            return variance(layout.basis, gammas)
        bases = list(filter(None, layout.basis._of_levels(layout.n_levels)))
        parts = np.split(gammas, np.cumsum([basis.n_vectors for basis in bases])[:-1], axis=1)
        return np.asarray(np.mean(list(map(variance, bases, parts)), axis=0))

    of_replicates = (k for k, term in enumerate(layout.terms) if isinstance(term, ReplicateField))
    return {term: of_term(term) for term in (*layout.on_vectors, *of_replicates)}


def faded_variance(posterior: Posterior, rows: Rows, beyond: np.ndarray) -> np.ndarray:
    """(n, R) of the linear predictor, in the units of the effects."""
    of_fields = field_variances(posterior)
    carriers = np.column_stack([posterior.layout.carrier_at(term, rows) for term in of_fields])
    return np.asarray(faded_share(beyond) * carriers**2 @ np.array([*of_fields.values()]))
