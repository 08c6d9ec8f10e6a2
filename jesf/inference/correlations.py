"""The correlation of two responses' fields, and the score test that it is zero.

Let u be a field's estimated coefficients over their prior standard deviations, and C = cov(u),
which is the identity less their posterior covariance. If two fields have the correlation r, then

    E[u₁'u₂] = r tr(C₁C₂) + ρ tr(√N₁ √N₂)

where ρ is the correlation of the noise within a row, and N = C - C² is the noise's part of C.
The traces come from the products of C with a few fixed probes, so no L × L matrix is kept.

The test adds broad patterns to the model as further coefficients, and takes the variance of
u₁'u₂ from the sizes that its terms really have. Eq. 4 alone makes a smooth field seem to have
more independent parts than it has.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jesf.core.loadings import unfitted_effects
from jesf.engine.estimates import Estimates
from jesf.engine.latent import as_effects
from jesf.engine.records import take
from jesf.engine.steps import Algebra, PaddedDesign
from jesf.families import Family
from jesf.inference.broad_patterns import N_PATTERNS, BroadPatterns
from jesf.inference.checks import some_rows
from jesf.inference.residuals import Predictors
from jesf.inputs.rows import Rows
from jesf.inputs.tables.values import row_blocks, sample_rows
from jesf.runtime.placement import Placement
from jesf.terms.layout import Layout

MAX_RESPONSES = 2000
SAMPLE_ROWS = 10_000  # for the covariances of the noise
LEAST_WEIGHT = 0.1  # of the mean one. A row with less acts on the field through the prior
N_PROBES = 32
BROAD_SPREAD = 2.0  # of the broad patterns over the field's; `benchmarks.correlations` checks it


def _noise(predictors: Predictors, rows: Rows) -> np.ndarray:
    """(n, R) the scores, scaled as they act on a field, with an expected squared length of one."""
    _, _, scores, weights = predictors.at_expected_weights(rows)
    with np.errstate(invalid="ignore", divide="ignore"):  # of a response that lacks these rows
        damped = weights + LEAST_WEIGHT * weights.sum(axis=0) / np.sum(weights > 0, axis=0)
        scaled = scores / np.sqrt(damped * np.sum(weights / damped, axis=0))
    return np.asarray(np.nan_to_num(scaled))


def scaled_noise(
    layout: Layout,
    family: Family,
    estimates: Estimates,
    columns: np.ndarray,
    rows: Rows,
    placement: Placement,
    n_rows: int = SAMPLE_ROWS,
) -> np.ndarray:
    """(R, n) the scaled scores of these columns of y, at a sample of rows.

    Their inner products are the noise's covariances within a row, relative to the model's
    variances.
    """
    sample = some_rows(rows, sample_rows(rows.keep, n_rows))
    noise = np.zeros((len(columns), len(sample.keep)), np.float32)
    for chunk in Predictors.of(layout, family, estimates, placement).chunks(len(sample.keep)):
        unfitted = 1 - estimates.edf[chunk.columns] / chunk.n_obs
        noise[chunk.columns] = np.transpose(
            _noise(chunk.in_columns(columns), sample) / unfitted**0.5
        )
    return noise


def _probes(size: int) -> np.ndarray:
    """(probes, size) random signs for estimating traces, with each coordinate in one probe.

    A trace then errs only by entries far off the diagonal.
    """
    signs = np.random.default_rng(0).choice([-1.0, 1.0], size)
    return np.asarray(signs * (np.arange(size) % N_PROBES == np.arange(N_PROBES)[:, None]))


class _Directions(NamedTuple):
    """The vectors that the field's information matrix multiplies, as effects (any, P + Q)."""

    probes: Array
    patterns: Array


class _FieldPrior(NamedTuple):
    variances: Array  # (N + Q,) of all random effects
    spreads: Array  # (P + Q,) the field's standard deviations, and zero elsewhere


def _information_products(
    design: PaddedDesign, directions: _Directions, prior: _FieldPrior
) -> Array:
    """The products of A, the data's information on the field, with scaled probes and patterns.

    With the prior standard deviations in S, C = S A S.
    """
    effects = jnp.vstack([prior.spreads * directions.probes, directions.patterns])
    left, _ = unfitted_effects(design.gram, prior.variances, effects)
    return design.gram.times(left.T).T


class _Coefficients(NamedTuple):
    """The standardised coefficients of R fields, m each, and sketches of their covariances."""

    values: np.ndarray  # (R, m) u
    sketches: np.ndarray  # (R, probes, m) the probes times C
    probes: np.ndarray  # (probes, m)


def _with_broad_patterns(
    plain: _Coefficients,
    spreads: np.ndarray,
    informed: np.ndarray,
    maps: Sequence[BroadPatterns],
) -> _Coefficients:
    """Add the broad patterns as further coefficients.

    `informed` (R, patterns, L) is the information A times the patterns.
    """
    values = plain.values.copy()
    sketches = plain.sketches.copy()
    pattern_probes = _probes(N_PATTERNS)
    added = []
    for places, patterns, covariance in maps:
        gammas = plain.values[:, places] * spreads[:, places]
        sizes = BROAD_SPREAD * np.sqrt(np.sum(gammas @ covariance * gammas, axis=1))[:, None, None]
        links = sizes * informed[..., places] * spreads[:, None, places]
        information = sizes**2 * informed[..., places] @ patterns.T
        unknown = np.linalg.inv(np.eye(N_PATTERNS) + information)
        scores = plain.values[:, places] / np.where(spreads > 0, spreads, 1)[:, places] @ patterns.T
        of_patterns = sizes * scores[:, None] @ unknown
        moved = (plain.probes[:, places] @ links.mT - pattern_probes) @ unknown
        values[:, places] -= (of_patterns @ links)[:, 0]
        sketches[..., places] -= moved @ links
        added.append((of_patterns[:, 0], moved + pattern_probes, pattern_probes))
    parts = zip((values, sketches, plain.probes), *added, strict=True)
    return _Coefficients._make(np.concatenate(part, axis=-1) for part in parts)


class _Summary(NamedTuple):
    """The summaries of R fields from which each pair's correlation and test are computed."""

    standardised: np.ndarray  # (R, m) u, with the squared length tr(C)
    sketches: np.ndarray  # (R, probes × m) whose inner products are tr(C₁C₂)
    variances: np.ndarray  # (R, m) the diagonal of C
    noise: np.ndarray  # (R, m) the diagonal of N, on the scale of `standardised`

    @staticmethod
    def of(coefficients: _Coefficients) -> "_Summary":
        values, sketches, probes = coefficients
        variances = np.maximum(np.sum(sketches * probes, axis=1), 0)
        noise = np.maximum(variances - np.sum(sketches**2, axis=1), 0)
        scales = np.sqrt(variances.sum(axis=1) / np.sum(values**2, axis=1))[:, None]
        flat = sketches.reshape(len(values), -1).astype(np.float32)
        return _Summary(scales * values, flat, variances, scales**2 * noise)

    def scores(self, of_noise: np.ndarray) -> np.ndarray:
        by_noise = of_noise * _inner_products(np.sqrt(self.noise))
        return np.asarray(_inner_products(self.standardised) - by_noise)

    def statistics(self, of_noise: np.ndarray) -> np.ndarray:
        excess = _inner_products(self.standardised**2) / _inner_products(self.variances)
        variances = excess * _inner_products(self.sketches)
        variances += of_noise**2 * _inner_products(self.noise)
        return np.asarray(self.scores(of_noise) / np.sqrt(variances))


def _at_unit_length(rows: np.ndarray) -> np.ndarray:
    return np.asarray(rows / np.hypot.reduce(rows, axis=1, keepdims=True))


def _inner_products(rows: np.ndarray) -> np.ndarray:
    return np.asarray(rows @ rows.T)


class FittedFields(NamedTuple):
    """The fitted fields of R responses that have one, relative to σ."""

    designs: np.ndarray
    gammas: np.ndarray  # (R, L)
    variances: np.ndarray  # (R, N + Q)


def _summaries(
    algebra: Algebra, fields: FittedFields, maps: Sequence[BroadPatterns]
) -> tuple[_Summary, _Summary]:
    """The fields' summaries without the broad patterns, and with them."""
    layout = algebra.layout
    designs, gammas, variances = fields
    spreads = np.sqrt(variances[:, layout.variances_of(0)])
    probes = _probes(gammas.shape[1])
    patterns = np.zeros((N_PATTERNS, gammas.shape[1]))
    for map_patterns in maps:  # maps hardly inform each other, so they can share the rows
        patterns[:, map_patterns.places] = map_patterns.gammas
    constants = _Directions._make(
        algebra.padded_columns(as_effects(layout, directions)) for directions in (probes, patterns)
    )
    prior = _FieldPrior._make(map(algebra.padded_columns, (variances, as_effects(layout, spreads))))
    cost = algebra.cost(4, 1, 16)._replace(is_scratch=True)
    padded = algebra.on_designs(_information_products, designs, constants, prior, cost)
    products = algebra.real_columns(padded)[..., layout.effects_of(0)]
    of_probes, informed = np.split(products, [N_PROBES], axis=1)
    values = gammas / np.where(spreads > 0, spreads, np.inf)
    plain = _Coefficients(values, of_probes * spreads[:, None], probes)
    return _Summary.of(plain), _Summary.of(_with_broad_patterns(plain, spreads, informed, maps))


def correlate(
    algebra: Algebra, fields: FittedFields, maps: Sequence[BroadPatterns], of_noise: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """(R, R) the correlations, and statistics that are standard normal if they are zero."""
    layout = algebra.layout
    blocks = row_blocks(len(of_noise), (N_PROBES + N_PATTERNS) * layout.n_effects)
    parts = (_summaries(algebra, take(fields, block), maps) for block in blocks)
    plain, broad = jax.tree.map(lambda *pieces: np.concatenate(pieces), *parts)
    # Fields of different scales cannot be fully correlated, whatever their coefficients are.
    shapes = _at_unit_length(np.sqrt(fields.variances[:, layout.variances_of(0)]))
    estimated = _inner_products(shapes) * plain.scores(of_noise) / _inner_products(plain.sketches)
    return np.clip(estimated, -1, 1), broad.statistics(of_noise)
