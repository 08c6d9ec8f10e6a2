"""The method as pure JAX functions on arrays, for use under your own jit, vmap and grad.

Notation: n rows, K terms, L vectors, R responses, m knots, D dimensions. Nothing here checks
or rescales its input, and the L × L algebra needs float64.
"""

from jesf.core.fit import RandomEffects, fit_resf
from jesf.core.kernels import exponential, gaussian, spherical
from jesf.core.laplace.fit import FamilyFit, fit_family
from jesf.core.likelihood import Estimate, estimate
from jesf.core.moments import Moments, row_moments
from jesf.core.nystrom import Eigenfunctions, eigenvectors, nystrom_basis
from jesf.core.priors import prior_scales

__all__ = [
    "Eigenfunctions",
    "Estimate",
    "FamilyFit",
    "Moments",
    "RandomEffects",
    "eigenvectors",
    "estimate",
    "exponential",
    "fit_family",
    "fit_resf",
    "gaussian",
    "nystrom_basis",
    "prior_scales",
    "row_moments",
    "spherical",
]
