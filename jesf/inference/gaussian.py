"""The likelihood-ratio test of the spatial term, and ESF's F test. Both need Gaussian noise."""

from functools import lru_cache

import jax
import numpy as np
from scipy import special

from jesf.core.null import null_model, null_statistic
from jesf.engine.estimates import Estimates
from jesf.engine.problem import Problem
from jesf.engine.shared import without_response
from jesf.engine.steps import Algebra
from jesf.passes.designs import Design, by_design, stand_ins
from jesf.runtime.compilation import compiled
from jesf.runtime.mapping import Cost, Job, map_jobs

N_DRAWS = 8192
TAIL = 0.04  # below this p too few draws are left, and a formula takes over
UNDERFLOW = 1600.0  # a statistic whose p is zero in float64, whatever the draws


@lru_cache(maxsize=2)
def _normal_points(dimensions: int) -> np.ndarray:
    """Scrambled Sobol points, which estimate a tail share better than independent draws."""
    from scipy.stats import qmc  # slow to import

    uniform = qmc.Sobol(dimensions, seed=0).random(N_DRAWS)
    return np.asarray(special.ndtri(uniform + 2.0**-31), np.float32)


def _draw_null(algebra: Algebra, design: Design) -> np.ndarray:
    spectrum = algebra.structure.spectrum
    placement = algebra.placement
    build = compiled(null_model, quick=len(spectrum) < 300, reml=algebra.reml)
    null = build(*placement.algebra.share((without_response(algebra, design), spectrum)))
    rank = round(np.trace(jax.device_get(null.span)))
    unseen = max(design.n_rows - algebra.layout.n_terms - rank, 0)
    rest = 2 * np.random.default_rng(0).standard_gamma(unseen / 2, N_DRAWS, np.float32)
    job = Job(null, (_normal_points(len(spectrum)), rest))
    cost = Cost(64 * len(spectrum), (512,), factorises=False)
    draws = map_jobs(null_statistic, [job], placement, cost)
    return np.sort(draws).astype(np.float64)


def tail_probability(statistic: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """The share of sorted `draws` that reach the statistic, continued smoothly in the tail.

    Far out, the maximum over α exceeds t with probability P(χ²₁ > t) / 2 + c exp(-t / 2)
    (Davies's bound). The draws fix c.
    """
    anchor = draws[int((1 - TAIL) * len(draws))]
    at_anchor = special.chdtrc(1, anchor) / 2
    beyond = np.maximum(statistic, anchor)
    tail = special.chdtrc(1, beyond) / 2 * min(1, TAIL / at_anchor)
    tail += max(TAIL - at_anchor, 0) * np.exp((anchor - beyond) / 2)
    counted = 1 - np.searchsorted(draws, statistic) / len(draws)
    return np.where(statistic > anchor, tail, counted)


def gaussian_p(problem: Problem, estimates: Estimates) -> np.ndarray:
    statistic = np.where(estimates.sigma > 0, np.asarray(estimates.spatial_statistic), np.nan)
    if not problem.spec.is_random:
        n_vectors = estimates.edf - estimates.ranks
        return np.asarray(special.fdtrc(n_vectors, estimates.n_obs - estimates.edf, statistic))
    p = np.where(np.isnan(statistic), np.nan, statistic <= 0)
    undecided = np.flatnonzero((statistic > 0) & (statistic < UNDERFLOW))
    algebra = Algebra(problem.layout, problem.placement, problem.spec.reml)
    for design, responses in by_design(stand_ins(estimates.designs[undecided])).items():
        p[undecided[responses]] = tail_probability(
            statistic[undecided[responses]], _draw_null(algebra, design)
        )
    return p
