"""The posterior of the effects, and of the linear predictor at any rows."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jesf.basis.record import Basis
from jesf.basis.samples import SampleBasis
from jesf.core.posterior import Root
from jesf.engine.aliasing import OUTSIDE, is_pinned
from jesf.engine.autoregression import shifted_roots
from jesf.engine.latent import LatentFactors, find_loadings
from jesf.engine.steps import Algebra
from jesf.inputs.roles.exposures import by_response
from jesf.inputs.rows import Rows
from jesf.inputs.tables.values import on_host, row_blocks
from jesf.passes.features import Features
from jesf.passes.levels import absorbed_products, nested_levels, nested_variances
from jesf.passes.products import Roots, evaluate_vectors, multiply, row_variances
from jesf.runtime.placement import Placement
from jesf.runtime.randomness import NormalDraws
from jesf.terms.base import Term, VectorsAt
from jesf.terms.layout import Layout

ROOTS_AT_ONCE = 64


class _Prior(NamedTuple):
    """One term's prior variances, and the rows to which they apply."""

    term: Term
    chosen: np.ndarray | slice
    variances: np.ndarray  # (R, columns)
    vectors_at: VectorsAt


@dataclass(frozen=True)
class Posterior:
    """The posterior of R responses' effects. Variances are relative to σ², and take θ as known."""

    layout: Layout
    placement: Placement
    designs: np.ndarray  # (R,)
    effects: np.ndarray  # (R, P + Q)
    variances: np.ndarray  # (R, N + Q) of the prior
    mean_slopes: np.ndarray | None = None  # (R, L, K) as in `Term.mean_slopes`
    pins: np.ndarray | None = None  # (R, K, K) as in `Aliasing`
    shifts: np.ndarray | None = None  # (R,) None or M (K, N); X's coefficients are β + Mγ
    latent: LatentFactors | None = None  # this and the next two as in `Estimates`
    loading_scales: np.ndarray | None = None
    prior_means: np.ndarray | None = None

    def take(self, chosen: np.ndarray | slice) -> "Posterior":
        arrays = {
            name: value for name, value in vars(self).items() if isinstance(value, np.ndarray)
        }
        taken: dict[str, Any] = {name: array[chosen] for name, array in arrays.items()}
        return replace(self, **taken)

    def in_units_of(self, sigma: np.ndarray) -> "Posterior":
        """Divide the effects and their prior means by σ (R,), to match the variances."""
        means = None if self.prior_means is None else self.prior_means / sigma[:, None]
        return replace(self, effects=self.effects / sigma[:, None], prior_means=means)

    def chunks(self) -> list[slice]:
        """Slices of the responses, small enough that their covariance roots fit in memory."""
        layout = self.layout
        of_blocks = 8 * layout.n_absorbed * (layout.n_dense + layout.block_size)
        size = int(np.clip(self.placement.algebra.budget // max(of_blocks, 1), 1, ROOTS_AT_ONCE))
        return [slice(at, at + size) for at in range(0, len(self.designs), size)]

    @property
    def features(self) -> Features:
        return self.layout.features(defer=self.placement.precision == "float64")

    @property
    def centres(self) -> np.ndarray:
        """(R, L) the means of the vectors."""
        return np.array([design.centre for design in self.designs])

    def roots(self, features: Features | None = None) -> Roots:
        """Covariance roots (Eq. 24), over the model's columns or those `features` evaluates."""
        algebra = Algebra(self.layout, self.placement.quiet)
        if self.mean_slopes is None:
            roots = algebra.roots(self.designs, self.variances)
        else:
            roots = shifted_roots(algebra, self.designs, self.variances, self.mean_slopes)
        if self.latent is not None and self.loading_scales is not None:
            fields = self.loading_scales[:, None, None] * self.latent.prior_root
            added = find_loadings(algebra, self.designs, self.variances, fields).root
            roots = roots.with_rows(np.asarray(added))
        if features is None:
            return roots
        return roots._replace(dense=features.to_evaluated(roots.dense, self.centres[:, None]))

    def deviations(self) -> np.ndarray:
        """(R, P + Q) the effects less their prior means."""
        deviations = self.effects - (0 if self.prior_means is None else self.prior_means)
        if self.mean_slopes is not None:
            coef = self.effects[:, self.layout.fixed, None]
            deviations[:, : self.layout.n_random] -= (self.mean_slopes @ coef)[..., 0]
        return np.asarray(deviations)

    def effect_variances(self) -> np.ndarray:
        """(R, P + Q) the posterior variance of each effect."""
        roots = (Root._make(self.take(chunk).roots()) for chunk in self.chunks())
        return np.vstack([np.hstack(root.diagonal()) for root in roots])

    def _of_terms(self, values: np.ndarray) -> np.ndarray:
        """Map values for the effects (R, any, P or more) to X's coefficients (R, any, K)."""
        of_terms = values[:, :, self.layout.fixed].copy()
        for response, shift in enumerate(() if self.shifts is None else self.shifts):
            if shift is not None:
                of_terms[response] += values[response, :, : self.layout.n_random] @ shift.T
        return of_terms

    def coef_effect_covariance(self) -> np.ndarray:
        """(R, K, P + Q) the covariance of X's coefficients, in standard form, with all effects."""
        parts = []
        for chunk in map(self.take, self.chunks()):
            roots = chunk.roots()
            of_terms = chunk._of_terms(roots.dense).swapaxes(1, 2)
            parts.append(of_terms @ np.dstack([roots.dense, roots.offsets.swapaxes(1, 2)]))
        return np.vstack(parts)

    def coef_covariance(self) -> np.ndarray:
        """(R, K, K) the covariance of X's coefficients, in standard form."""
        chunks = map(self.take, self.chunks())
        return np.vstack([chunk._of_terms(chunk.coef_effect_covariance()) for chunk in chunks])

    def blank_unknown(self, rows: Rows, values: np.ndarray) -> np.ndarray:
        """Put NaN in values (n, R) at the rows of a level that a response lacks, in place."""
        if self.pins is not None:
            for block in row_blocks(len(values), sum(self.pins.shape[:2])):
                x = self.layout.setting.standard.apply(on_host(rows.x[block]))
                values[block][is_pinned(x, self.pins, OUTSIDE)] = np.nan
        return values

    def products(self, effects: np.ndarray, rows: Rows) -> np.ndarray:
        """(n, any) the model's columns at these rows times `effects` (any, P + Q).

        `effects` has a row for each response, or any number of rows if there is one response.
        Xβ is always in float64, since it carries the size of y.
        """
        layout = self.layout
        features = self.features
        random = effects[:, : layout.n_dense].copy()
        random[:, layout.fixed] = 0
        values = multiply(
            rows, features, self.placement, features.to_evaluated(random, self.centres)
        )
        coef = effects[:, layout.fixed].T
        for block in row_blocks(len(values), sum(coef.shape)):
            values[block] += features.standard.apply(on_host(rows.x[block])) @ coef
        if features.read_levels is not None:
            of_blocks = effects[:, layout.n_dense :]
            values += absorbed_products(rows, features, self.placement, of_blocks)
        return values

    def mean(self, rows: Rows) -> np.ndarray:
        """The linear predictor (n, R)."""
        values = self.products(self.effects, rows)
        if rows.offset is not None:
            values += by_response(rows.offset)
        return self.blank_unknown(rows, values)

    def _priors(self, rows: Rows) -> Iterator[_Prior]:
        """Each term's prior; a term with vectors by sample has one for each known sample."""
        layout = self.layout
        basis = self.layout.basis
        by_sample = layout.nested if isinstance(basis, SampleBasis) else []

        def vectors_of(basis: Basis) -> VectorsAt:
            vectors = basis._recipe(defer=False)
            return partial(evaluate_vectors, vectors, placement=self.placement.quiet)

        for number, term in enumerate(layout.terms):
            if number not in by_sample:
                variances = self.variances[:, layout.variances_of(number)]
                yield _Prior(term, slice(None), variances, vectors_of(basis))
        for number, level, positions in nested_levels(rows, self.features) if by_sample else ():
            if (part := basis._of_levels(layout.n_levels)[number]) is not None:
                block = self.variances[:, layout.n_random :][:, level.span(number)]
                for k in by_sample:
                    variances = block[:, layout.in_block(k, number)]
                    yield _Prior(layout.terms[k], positions, variances, vectors_of(part))

    def typical_fields(self) -> dict[int, np.ndarray]:
        """The mean prior variance (R,) at a training row, for each term with fields by sample."""
        layout = self.layout
        basis = self.layout.basis
        if not isinstance(basis, SampleBasis):
            return {}
        n_sites = basis._n_sites @ [part is not None for part in basis._parts]
        return {
            k: self.variances[:, layout.variances_of(k)].sum(1) / n_sites for k in layout.nested
        }

    def unmodelled_variance(self, rows: Rows) -> np.ndarray:
        """(n, R) the prior variance that the columns miss at new rows, as of an unseen level."""
        added = np.zeros((len(rows.keep), len(self.designs)))
        for term, chosen, variances, vectors_at in self._priors(rows):
            added[chosen] += term.unmodelled(rows.take(chosen), variances, vectors_at)
        for number, typical in self.typical_fields().items():
            new = np.flatnonzero(rows.keep & (rows.blocks < 0))
            added[new] += np.outer(self.layout.carrier_at(number, rows.take(new)) ** 2, typical)
        return added

    def add_unmodelled(self, draws: np.ndarray, rows: Rows, normals: NormalDraws) -> None:
        """Add draws of the unmodelled variation to one response's draws (n, any), in place.

        The fields of new samples are left out.
        """
        for term, chosen, [variances], vectors_at in self._priors(rows):
            positions = np.arange(len(draws))[chosen]
            for new, values in term.draw_unmodelled(
                rows.take(chosen), variances, vectors_at, normals
            ):
                draws[positions[new]] += values

    def variance(self, rows: Rows) -> np.ndarray:
        """(n, R) the variance of the linear predictor, with the unmodelled variance."""
        features = self.features
        count = len(self.designs)

        def roots_of(chunk: slice) -> Roots:
            return self.take(chunk).roots(features)

        if features.nested:
            values = np.empty((len(rows.keep), count))
            for chunk in self.chunks():
                values[:, chunk] = nested_variances(rows, features, self.placement, roots_of(chunk))
        else:
            values = row_variances(rows, features, self.placement, roots_of, count)
        values += self.unmodelled_variance(rows)
        return self.blank_unknown(rows, values)
