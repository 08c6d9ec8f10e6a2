"""Private: simulated data, as in the paper's experiments."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jesf.basis.build import moran_basis
from jesf.basis.record import Basis
from jesf.inputs.rows import Rows
from jesf.inputs.tables.values import on_host
from jesf.messages import check_between, check_count
from jesf.passes.products import combine_vectors
from jesf.runtime.compilation import float64
from jesf.runtime.placement import place

COEF = (1.0, 2.0, -0.5)


@dataclass(frozen=True, eq=False)
class Simulation:
    """Simulated data: y = coef[0] + X @ coef[1:] + spatial + standard normal noise.

    Attributes:
        y: (n,), or (n, R) for R responses.
        X: Two covariates, (n, 2).
        coords: The sites, (n, D).
        coef: The true coefficients, (3,).
        spatial: The true field Eγ, shaped like y.
        basis: The vectors that made it.
    """

    y: np.ndarray  # (n,) or (n, R)
    X: np.ndarray  # (n, 2)
    coords: np.ndarray
    coef: np.ndarray  # (3,)
    spatial: np.ndarray  # Eγ, shaped like y
    basis: Basis


def simulate(
    sites: Any,
    *,
    sigma_gamma: ArrayLike = 1.0,
    alpha: float = 1.0,
    x_spatial_share: float = 0.0,
    basis: Basis | None = None,
    seed: int = 0,
) -> Simulation:
    """Simulate a regression with a spatial field, as in the paper's experiments (Eqs. 25 and 26).

    Args:
        sites: Coordinates (n, D), or a number of sites to draw from the standard normal.
        sigma_gamma: σγ, the size of the field. A sequence of R values gives R responses, which
            share X.
        alpha: The field's scale of dependence. A large one is global.
        x_spatial_share: The expected spatial part of each covariate's unit variance.
        basis: The true vectors. By default `moran_basis` of the sites.
        seed: The seed of all draws.

    Returns:
        A `Simulation`, whose y is (n,), or (n, R) for a sequence of σγ.

    Raises:
        ValueError: For a value outside its range.

    Examples:
        >>> jesf.simulate(500, sigma_gamma=[0, 1, 2]).y.shape
        (500, 3)
    """
    check_count("seed", seed, least=0)
    check_between("alpha", alpha, 0, np.inf)
    check_between("x_spatial_share", x_spatial_share, 0, 1, closed=True)
    sigmas = np.atleast_1d(np.asarray(sigma_gamma, np.float64))
    if sigmas.ndim > 1 or not sigmas.size or not np.all(np.isfinite(sigmas) & (sigmas >= 0)):
        raise ValueError(f"sigma_gamma must be one or more numbers, none negative; got {sigmas}.")
    rng = np.random.default_rng(seed)
    if isinstance(sites, Integral):
        check_count("sites", sites, least=4)
        sites = rng.standard_normal((int(sites), 2))
    basis = basis or moran_basis(sites)
    eigenvalues = basis.eigenvalues
    shape = (eigenvalues / eigenvalues[0]) ** alpha
    with float64():
        located = basis._read(sites)
        n_rows = len(located.complete)
        placement = place()
        x_variances = np.tile(x_spatial_share * n_rows * eigenvalues / eigenvalues.sum(), (2, 1))
        variances = np.vstack(
            [x_variances, np.outer(sigmas**2, eigenvalues.sum() * shape / shape.sum())]
        )
        gammas = np.sqrt(variances) * rng.standard_normal(variances.shape)
        vectors = basis._recipe(defer=placement.precision == "float64")
        fields = combine_vectors(
            vectors, Rows.at(located.values, located.complete), gammas, placement
        )
        coords = on_host(located.values)
    fields -= np.nanmean(fields, axis=0)
    x = fields[:, :2] + np.sqrt(1 - x_spatial_share) * rng.standard_normal((n_rows, 2))
    spatial = fields[:, 2:]
    y = rng.standard_normal(spatial.shape)
    y += spatial
    y += (COEF[0] + x @ COEF[1:])[:, None]
    if np.ndim(sigma_gamma) == 0:
        y, spatial = y[:, 0], spatial[:, 0]
    return Simulation(y, x, coords, np.array(COEF), spatial, basis)
