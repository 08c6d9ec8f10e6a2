"""What distance from the data adds to a prediction's variance.

Beyond the knots the vectors fade, and with them the posterior variance of the field, just where
it should grow. So the field's prior variance is added back, as far as they have faded.
"""

from functools import cache

import numpy as np

from jesf.basis.record import Basis
from jesf.engine.posterior import Posterior
from jesf.inputs.rows import Rows
from jesf.messages import counted, listed, warn
from jesf.passes.products import evaluate_vectors
from jesf.terms.levels import ReplicateField

FAR = 3.0  # in the units of a `Footprint`, which are at most ranges of the kernel
FADING = 4.0  # for each unit. This and the next were set by simulation
BEYOND_THE_MAP = 1.5  # a field strays further from its mean on a map than it does within it


def warn_of_far_sites(beyond: np.ndarray) -> None:
    far = np.flatnonzero(beyond > FAR)
    if far.size:
        warn(
            f"Far from the data: {counted(far.size, 'site')} (rows {listed(far)}), by up to "
            f"{beyond.max():.3g} ranges of the kernel. The fit knows nothing of the spatial field "
            "there. If that is a surprise, check the order and the units of coords."
        )


def faded_share(beyond: np.ndarray) -> np.ndarray:
    """How much of a field's variance to add back."""
    return np.asarray(-BEYOND_THE_MAP * np.expm1(-FADING * beyond))


def field_variances(posterior: Posterior) -> dict[int, np.ndarray]:
    """Each field's variance (R,) over the knots, by term. If nested, the mean over its levels."""
    layout = posterior.layout
    placement = posterior.placement.quiet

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
    """(n, R) the variance to add to η far from the data, in the units of the effects.

    `beyond` has the rows' distances, (n, 1) or (n, R).
    """
    of_fields = field_variances(posterior)
    carriers = np.column_stack([posterior.layout.carrier_at(term, rows) for term in of_fields])
    return np.asarray(faded_share(beyond) * (carriers**2 @ np.array([*of_fields.values()])))
