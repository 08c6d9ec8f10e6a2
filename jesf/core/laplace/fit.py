"""RE-ESF with a family, from rows to estimates in one pure function."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jesf.annotations import FamilyName
from jesf.core.algebra import matmul
from jesf.core.laplace.endings import MAX_ROUNDS, STRICT
from jesf.core.laplace.products import RowBlock
from jesf.core.laplace.records import (
    Accuracy,
    Ending,
    FixedInputs,
    LaplaceOptions,
    Shared,
    Tolerances,
)
from jesf.core.laplace.resident import ResidentSupplier
from jesf.core.laplace.rounds import begin
from jesf.core.laplace.sums import ResponseColumns
from jesf.core.priors import OFF, POWER, Structure
from jesf.families import FAMILIES


class FamilyFit(NamedTuple):
    """A maximum of the Laplace approximation. With R responses every array has a leading axis R."""

    alpha: Array
    sigma_gamma: Array  # relative to the root of the dispersion, as `prior_scales` takes it
    parameters: Array  # (k,) the family's own, such as the size
    dispersion: Array  # one, but for a quasi family
    coef: Array  # (K,) β
    gamma: Array  # (L,)
    covariance: Array  # (K, K) of β, to be multiplied by the dispersion
    loglik: Array  # NaN for a quasi family
    edf: Array
    converged: Array


def _fit(
    model: LaplaceOptions, columns: ResponseColumns, x: Array, vectors: Array, eigenvalues: Array
) -> FamilyFit:
    count, n_rows = columns.y.shape
    n_terms = x.shape[1]
    n_vectors = len(eigenvalues)
    ones = jnp.ones(n_rows, x.dtype)
    block = RowBlock(jnp.vstack([vectors.T, x.T, ones]), None, None, ones, 0 * ones)
    shared = Shared(
        structure=Structure.of_one(eigenvalues / eigenvalues.max()),
        ones=jnp.linalg.solve(matmul(x.T, x), x.sum(axis=0)),
        has_dispersion=jnp.asarray(model.family.has_dispersion),
        tolerances=Tolerances._make(map(jnp.asarray, STRICT)),
        accuracy=jnp.asarray(Accuracy.FLOAT64.value, int),
        n_rounds=jnp.asarray(MAX_ROUNDS),
    )
    given = FixedInputs(
        n_rows=jnp.sum(~jnp.isnan(columns.y), axis=1).astype(x.dtype),
        centring=jnp.zeros((count, n_terms + 1, n_vectors)),
        pins=jnp.zeros((count, n_terms, n_terms)),
        selected=jnp.zeros((count, n_vectors), bool),
        is_barred=jnp.zeros((count, 1), bool),
        most_rounds=jnp.full(count, MAX_ROUNDS),
        prior_mean=jnp.zeros((count, n_vectors + n_terms)),
    )
    blocks = jax.tree.map(lambda array: array[None], block)
    in_blocks = jax.tree.map(lambda array: array[:, None], columns)
    supplier = ResidentSupplier(model, shared, blocks, in_blocks, jax.default_backend() != "cpu")
    all_active = jnp.ones(count, bool)
    responses = begin(supplier, given, all_active)
    at, estimates, _ = supplier.rounds(responses, all_active)

    gamma, coef = jnp.split(at.effects + at.step, [n_vectors], axis=1)
    strengths, shapes = (part[:, 0] for part in at.point.theta)
    loglik = estimates.penalised + estimates.volume + responses.survey.constant
    loglik += model.reml * n_terms * float(np.log(2 * np.pi)) / 2
    return FamilyFit(
        alpha=jnp.where(strengths > OFF / 2, jnp.exp(shapes), 1),
        sigma_gamma=jnp.sqrt(estimates.variances.sum(axis=1) / eigenvalues.sum()),
        parameters=estimates.parameters,
        dispersion=estimates.dispersion,
        coef=coef,
        gamma=gamma,
        covariance=estimates.covariance,
        loglik=jnp.where(model.family.has_likelihood, loglik, jnp.nan),
        edf=estimates.edf,
        converged=at.ending == Ending.CONVERGED.value,
    )


def fit_family(
    y: Array,
    x: Array,
    vectors: Array,
    eigenvalues: Array,
    *,
    family: FamilyName = "poisson",
    offset: Array | None = None,
    weights: Array | None = None,
    reml: bool = True,
) -> FamilyFit:
    """Fit RE-ESF with a family, under your own `jit` or `vmap`. It is not differentiable.

    It takes the rounds of `jesf.resf`, and needs JAX's float64 to be enabled. It tries no second
    maximum of the likelihood, and a response that X separates ends with `converged` false.

    Args:
        y: (n,) or (n, R), with NaN in any gaps.
        x: (n, K), with any intercept.
        vectors: (n, L), which are used as they are.
        eigenvalues: (L,), positive.
        family: Any of `jesf.resf`'s but "gaussian", for which there is `fit_resf`.
        offset: (n,), or the shape of y.
        weights: (n,), or the shape of y. For the binomial they are the trials.
        reml: Whether the likelihood integrates β out.

    Returns:
        The estimates, with a leading axis of responses if y has one.

    Raises:
        ValueError: For an unknown family, or if float64 is not enabled.

    Examples:
        >>> import jax.numpy as jnp
        >>> sites = jnp.linspace(0, 10, 50)[:, None]
        >>> eigenvalues, functions = jesf.core.nystrom_basis(sites[::5], 50, 4)
        >>> vectors = jesf.core.eigenvectors(functions, sites)
        >>> counts = jnp.round(jnp.exp(1 + jnp.sin(sites[:, 0])))
        >>> jesf.core.fit_family(counts, jnp.ones((50, 1)), vectors, eigenvalues).gamma.shape
        (4,)
    """
    if family not in FAMILIES or FAMILIES[family].is_linear:
        names = ", ".join(repr(name) for name, kind in FAMILIES.items() if not kind.is_linear)
        raise ValueError(f"family must be one of {names}; got {family!r}.")
    if jnp.zeros(()).dtype != jnp.float64:
        raise ValueError(
            'fit_family needs float64: call jax.config.update("jax_enable_x64", True).'
        )
    x, vectors, eigenvalues = (jnp.asarray(part, float) for part in (x, vectors, eigenvalues))

    def by_response(values: Array) -> Array:
        return jnp.broadcast_to(jnp.atleast_2d(values.T), jnp.atleast_2d(y.T).shape).astype(x.dtype)

    columns = jax.tree.map(by_response, ResponseColumns(y, weights, offset))
    # One data set at a time under vmap: batched LAPACK calls in a loop can deadlock a CPU.
    one_at_a_time: Callable[..., Callable[..., FamilyFit]] = jax.custom_batching.sequential_vmap
    fit = one_at_a_time(partial(_fit, LaplaceOptions(FAMILIES[family], (POWER,), reml)))
    fits = fit(columns, x, vectors, eigenvalues)
    if y.ndim == 1:
        fits = jax.tree.map(lambda array: array[0], fits)
    return fits
