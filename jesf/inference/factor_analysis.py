"""Factor analysis of the responses' coefficients on the vectors, by variational Bayes.

    estimate[r, l] = loadings[r] @ fields[l] + specific[r, l] + noise[r, l]

All terms are independent and normal. A field's variance falls with the eigenvalue as in Eq. 4, and
so does that of each response's specific part. A factor's loadings share a variance, which each
response scales, so that they have Student's distribution. Errors in one response's estimates are
taken as independent.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg

from jesf.core.priors import ALPHA_BOUNDS, ALPHAS
from jesf.inputs.tables.values import row_blocks

N_ROUNDS = 16
SETTLING_ROUNDS = 8  # before a factor can be dropped
# Taken off the first log specific variances. Started at the whole fields' variances, a few
# responses would keep the shared fields as specific ones.
HEAD_START = 4.0
LEAST_GAIN = 3.0  # in log-likelihood, of a spatial factor over one of noise
# A factor's mean gain in log-likelihood for a response. Independent fields, whose covariance is
# never quite the model's, reach about this much.
LEAST_MEAN_GAIN = 1.5
TAIL_DOF = 4.0
DAMPING = 0.5  # added to the information on a response's specific variances
MISFIT_PRECISION = 20.0  # of the log multiplier that all specific variances share at a vector


class Estimated(NamedTuple):
    """Unshrunk estimates (R, L) of each response's coefficient on each vector."""

    values: np.ndarray
    noise: np.ndarray  # their variances


class NormalPosteriors(NamedTuple):
    """A normal posterior in F dimensions for each of m rows."""

    means: np.ndarray  # (m, F)
    covariances: np.ndarray  # (m, F, F)
    prior: np.ndarray  # (m, F) the variances that it came from

    @property
    def moments(self) -> np.ndarray:
        """(m, F²) the second moments, flattened."""
        squares = self.means[:, :, None] * self.means[:, None]
        return np.asarray(squares + self.covariances).reshape(len(squares), -1)

    @property
    def variances(self) -> np.ndarray:
        return np.diagonal(self.covariances, axis1=1, axis2=2)

    @property
    def squares(self) -> np.ndarray:
        return np.asarray(self.means**2 + self.variances)

    @property
    def divergences(self) -> np.ndarray:
        """(m, F) the Kullback-Leibler divergence of each marginal from its prior."""
        return np.asarray((self.squares / self.prior - 1 - np.log(self.variances / self.prior)) / 2)

    def of_factors(self, chosen: np.ndarray) -> "NormalPosteriors":
        covariances = self.covariances[:, chosen][:, :, chosen]
        return NormalPosteriors(self.means[:, chosen], covariances, self.prior[:, chosen])


def _regress(
    values: np.ndarray, weights: np.ndarray, regressors: NormalPosteriors, prior: np.ndarray
) -> NormalPosteriors:
    """Bayesian regression of each row of the values (m, any) on the fields or on the loadings."""
    n_factors = prior.shape[1]
    precisions = np.reshape(weights @ regressors.moments, (len(prior), n_factors, n_factors))
    covariances = np.linalg.inv(precisions + np.eye(n_factors) / prior[:, None])
    means = covariances @ ((weights * values) @ regressors.means)[..., None]
    return NormalPosteriors(means[..., 0], covariances, prior)


def _power_prior(squares: np.ndarray, log_spectrum: np.ndarray) -> np.ndarray:
    """(L, F) the variances of Eq. 4 that are likeliest for each field's mean squares."""
    shapes = np.exp(np.outer(ALPHAS, log_spectrum))
    sizes = (1 / shapes) @ squares / len(squares)
    best = np.argmin(np.log(sizes) + ALPHAS[:, None] * log_spectrum.mean(), axis=0)
    return np.asarray(shapes[best].T * sizes[best, np.arange(len(best))])


@dataclass
class SpecificVariances:
    """The responses' specific variances, exp(strength + α log λ + misfit).

    The misfit keeps a spectrum that departs from Eq. 4 from passing for a factor.
    """

    strengths: np.ndarray  # (R,)
    alphas: np.ndarray  # (R,)
    log_spectrum: np.ndarray  # (L,)
    misfits: np.ndarray  # (L,)

    @staticmethod
    def like(variances: np.ndarray, log_spectrum: np.ndarray) -> "SpecificVariances":
        """The power laws nearest to some positive variances (R, L), with the same sums."""
        centred = log_spectrum - log_spectrum.mean()
        slopes = np.log(variances) @ centred / (centred @ centred or 1)
        alphas = np.clip(slopes, *ALPHA_BOUNDS)
        strengths = np.log(
            variances.sum(axis=1) / np.exp(np.outer(alphas, log_spectrum)).sum(axis=1)
        )
        return SpecificVariances(strengths, alphas, log_spectrum, np.zeros_like(log_spectrum))

    @property
    def values(self) -> np.ndarray:
        """(R, L) the variances."""
        logs = self.strengths[:, None] + np.outer(self.alphas, self.log_spectrum)
        return np.asarray(np.exp(logs + self.misfits))

    def step(self, squares: np.ndarray, noise: np.ndarray) -> None:
        """Take one Fisher scoring step, from the mean squares (R, L) that the factors leave."""
        variances = self.values
        shares = variances / (variances + noise)
        scores = shares * (squares / (variances + noise) - 1) / 2
        information = shares**2 / 2
        slopes = np.vander(self.log_spectrum, 2, increasing=True)
        products = np.reshape(slopes[:, :, None] * slopes[:, None], (-1, 4))
        curvature = np.reshape(information @ products, (-1, 2, 2)) + DAMPING * np.eye(2)
        steps = np.linalg.solve(curvature, (scores @ slopes)[..., None])[..., 0]
        steps /= np.maximum(np.abs(steps).max(axis=1, keepdims=True), 1)
        alphas = np.clip(self.alphas + steps[:, 1], *ALPHA_BOUNDS)
        # Where α meets a bound, the strength takes the rest of its step.
        blocked = self.alphas + steps[:, 1] - alphas
        steps[:, 0] += blocked * curvature[:, 0, 1] / curvature[:, 0, 0]
        steps[:, 1] -= blocked
        self.strengths, self.alphas = self.strengths + steps[:, 0], alphas
        left = np.sum(scores - information * (steps @ slopes.T), axis=0)
        left -= MISFIT_PRECISION * self.misfits
        self.misfits += np.clip(left / (information.sum(axis=0) + MISFIT_PRECISION), -1, 1)


class Analysis(NamedTuple):
    fields: NormalPosteriors  # for each vector
    loadings: NormalPosteriors  # for each response
    specific: np.ndarray  # (R, L) variances

    def given_others(self, estimated: Estimated, chosen: slice) -> tuple[np.ndarray, np.ndarray]:
        """The fields (r, L, F) as the other responses show them, and the variance (r, L) left."""
        values, noise = (part[chosen] for part in estimated)
        loadings, specific = self.loadings.means[chosen], self.specific[chosen]
        pulls = np.tensordot(loadings, self.fields.covariances, (1, 2))
        explained = np.einsum("rlf,rf->rl", pulls, loadings)
        unexplained = specific + noise - explained
        residuals = values - loadings @ self.fields.means.T
        fields = self.fields.means - pulls * (residuals / unexplained)[..., None]
        return fields, specific + explained * (specific + noise) / unexplained


def _first_fields(estimated: Estimated, variances: np.ndarray, n_factors: int) -> NormalPosteriors:
    """The leading singular vectors of the standardised estimates."""
    total = variances + estimated.noise
    standardised = estimated.values / np.sqrt(total)
    standardised /= np.sqrt(np.mean(standardised**2, axis=0) + 1)
    is_wide = len(standardised) < standardised.shape[1]
    side = standardised if is_wide else standardised.T
    leading = len(side) - n_factors, len(side) - 1
    _, axes = linalg.eigh(side @ side.T, subset_by_index=leading)
    axes = standardised.T @ axes if is_wide else axes
    means = axes / np.linalg.norm(axes, axis=0) * np.sqrt(np.median(total, axis=0))[:, None]
    return NormalPosteriors(
        means, np.zeros((len(means), n_factors, n_factors)), np.ones_like(means)
    )


def _loading_prior(loadings: NormalPosteriors) -> np.ndarray:
    """(R, F) the loadings' prior variances: each factor's, times each response's Student scale."""
    squares, prior = loadings.squares, loadings.prior
    typical = np.sum(squares / prior, axis=0) / np.sum(1 / prior, axis=0)
    sizes = (TAIL_DOF + np.sum(squares / typical, axis=1)) / (TAIL_DOF + len(typical))
    return np.asarray(np.outer(sizes, typical))


def _evidence(fields: NormalPosteriors, loadings: NormalPosteriors) -> np.ndarray:
    """(F,) what each factor adds to the lower bound of the log-likelihood."""
    of_fields = fields.means**2 / fields.variances + np.log(fields.variances / fields.prior)
    return np.asarray(of_fields.sum(axis=0) / 2 - loadings.divergences.sum(axis=0))


def analyse(estimated: Estimated, specific: SpecificVariances, n_factors: int) -> Analysis:
    """Fit up to `n_factors` factors, and keep those that the data support, which may be none.

    `specific` starts as the variances of the whole fields, and is changed.
    """
    values, noise = estimated
    fields = _first_fields(estimated, specific.values, n_factors)
    prior = np.full((len(values), n_factors), float(values.shape[1]))
    specific.strengths = specific.strengths - HEAD_START
    for number in range(N_ROUNDS):
        weights = 1 / (specific.values + noise)
        loadings = _regress(values, weights, fields, prior)
        of_fields = _power_prior(fields.squares, specific.log_spectrum)
        fields = _regress(values.T, weights.T, loadings, of_fields)
        if number >= SETTLING_ROUNDS:
            is_kept = _evidence(fields, loadings) > 0
            fields, loadings = fields.of_factors(is_kept), loadings.of_factors(is_kept)
            if not is_kept.any():
                break
        fitted = loadings.means @ fields.means.T
        specific.step(values * (values - 2 * fitted) + loadings.moments @ fields.moments.T, noise)
        prior = _loading_prior(loadings)
    return Analysis(fields, loadings, specific.values)


def _gains(analysis: Analysis, estimated: Estimated, chosen: slice) -> np.ndarray:
    """(r, F) each factor's gain in log-likelihood over a larger specific variance in its place.

    The factor is taken as the other responses show it.
    """
    fields, left_variances = analysis.given_others(estimated, chosen)
    loadings = analysis.loadings.means[chosen, None]
    parts = loadings * fields
    residuals = (estimated.values[chosen] - parts.sum(axis=2))[..., None]
    variances = (left_variances + estimated.noise[chosen])[..., None]
    wider = variances + loadings**2 * (analysis.fields.prior - analysis.fields.variances)
    losses = np.log(wider / variances) + (residuals + parts) ** 2 / wider - residuals**2 / variances
    return np.asarray(losses.sum(axis=1) / 2)


def are_shared(analysis: Analysis, estimated: Estimated) -> np.ndarray:
    """(F,) whether each factor gains enough for all responses, or much more for a few."""
    count = len(estimated.values)
    blocks = row_blocks(count, 4 * analysis.fields.means.size + 1)
    gains = np.vstack([_gains(analysis, estimated, block) for block in blocks])
    ranked = -np.sort(analysis.loadings.divergences - gains, axis=0)
    sizes = np.arange(1, count + 1)[:, None]
    # The mean of the k largest of R χ² variables grows with log(R / k).
    bars = LEAST_MEAN_GAIN * (1 + 4 * np.log(count / sizes))
    return np.asarray((np.cumsum(ranked, axis=0) / sizes > bars)[min(2, count - 1) :].any(axis=0))


def _variances_of_noise(analysis: Analysis, noise: np.ndarray, by_row: np.ndarray) -> np.ndarray:
    """(L, F) the variance that each field gets from noise that responses share within a row."""
    levels = np.median(noise, axis=1)
    directions = analysis.loadings.means / np.sqrt(levels)[:, None]
    inverse = np.linalg.pinv(directions)
    excess = np.sum((inverse @ by_row) ** 2, axis=1) - inverse**2 @ np.sum(by_row**2, axis=1)
    return np.outer(np.median(noise / levels[:, None], axis=0), np.maximum(excess, 0))


def spatial_shares(
    analysis: Analysis, noise: np.ndarray, by_row: np.ndarray, log_spectrum: np.ndarray
) -> np.ndarray:
    """(L, F) the part of each field that is spatial, and not noise that the responses share.

    `by_row` (R, n) is their noise at some rows, each with a length near one. A field that is no
    more than such noise gets zeros.
    """
    squares = analysis.fields.squares
    of_noise = _variances_of_noise(analysis, noise, by_row)
    shapes = np.exp(np.outer(ALPHAS, log_spectrum))[..., None]
    spatial = shapes * np.mean(squares / shapes, axis=1, keepdims=True)
    for _ in range(N_ROUNDS):
        total = spatial + of_noise
        observed, expected = np.sum(
            spatial / total * [squares / total, np.ones_like(total)], axis=2
        )
        spatial *= (observed / expected)[:, None]

    def loglik(variances: np.ndarray) -> np.ndarray:
        return np.asarray(-np.sum(np.log(variances) + squares / variances, axis=-2) / 2)

    heights = loglik(spatial + of_noise)
    best = spatial[heights.argmax(axis=0), :, np.arange(squares.shape[1])].T
    is_spatial = heights.max(axis=0) > loglik(of_noise + 1e-9 * best) + LEAST_GAIN
    return np.asarray(is_spatial * best / (best + of_noise))
