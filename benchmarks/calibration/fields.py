"""Sites, and spatial fields that owe nothing to jesf's own vectors."""

import numpy as np
from scipy.spatial.distance import cdist

import jesf

N_WAVES = 400


def smooth_fields(sites, count, rng, length=0.15):
    """(n, count) with unit variance and a Gaussian covariance, as sums of random waves."""
    phases = sites @ rng.normal(0, 1 / length, (sites.shape[1], N_WAVES))
    waves = np.hstack([np.cos(phases), np.sin(phases)])
    return waves @ rng.normal(size=(2 * N_WAVES, count)) / N_WAVES**0.5


def on_square(n_sites, rng, n_vectors=50, visits=1):
    """`coords` and `basis` for uniform sites."""
    sites = rng.uniform(size=(n_sites, 2)).repeat(visits, axis=0)
    return {
        "coords": sites,
        "basis": jesf.moran_basis(sites, n_vectors=n_vectors, method="nystrom"),
    }


def independent_fields(sites, count, rng, length):
    """The same from the covariance itself, so that not even the waves are shared."""
    covariance = np.exp(-cdist(sites, sites, "sqeuclidean") / 2 / length**2)
    root = np.linalg.cholesky(covariance + 1e-6 * np.eye(len(sites)))
    return root @ rng.normal(size=(len(sites), count))
