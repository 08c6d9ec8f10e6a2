"""Textbook formulas on n × n matrices, and data to try them on. Nothing here is fast."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
from scipy import integrate, interpolate, optimize, special, stats
from scipy.spatial.distance import cdist

import jesf


def make_case(n=300, n_vectors=30, seed=0):
    """Sites, two covariates, a basis, and a response with a moderate spatial part."""
    rng = np.random.default_rng(seed)
    xy = rng.uniform(0, 10, (n, 2))
    basis = jesf.moran_basis(xy, n_vectors=n_vectors, method="nystrom")
    vectors = basis.vectors(xy)
    x = rng.normal(size=(n, 2)) + np.column_stack([np.sin(xy[:, 0]), np.zeros(n)])
    gamma = rng.normal(size=n_vectors) * np.sqrt(basis.eigenvalues)
    y = 1 + x @ [2, -0.5] + vectors @ gamma + rng.normal(size=n)
    return SimpleNamespace(
        xy=xy,
        x=x,
        y=y,
        basis=basis,
        design=np.column_stack([np.ones(n), x]),
        vectors=vectors - vectors.mean(axis=0),
        table=pd.DataFrame({"y": y, "a": x[:, 0], "b": x[:, 1], "u": xy[:, 0], "v": xy[:, 1]}),
        given={"coords": xy, "basis": basis},
    )


def responses(case, strengths, seed=1):
    """A column for each σγ in `strengths`, each with its own α."""
    rng = np.random.default_rng(seed)
    values = case.basis.eigenvalues
    gammas = [
        np.sqrt(prior(values, np.exp(rng.uniform(-2, 2)), strength)) * rng.normal(size=len(values))
        for strength in strengths
    ]
    noise = rng.normal(size=(len(case.y), len(strengths)))
    return (case.design @ [1, 2, -0.5])[:, None] + case.vectors @ np.transpose(gammas) + noise


def prior(eigenvalues, alpha, sigma_gamma):
    """Eq. 4."""
    return sigma_gamma**2 * eigenvalues.sum() / np.sum(eigenvalues**alpha) * eigenvalues**alpha


def spline_bends(values, n_knots=20):
    """Natural cubic splines with a unit penalty on the unit interval, less their straight lines."""
    unit = (values - values.min()) / np.ptp(values)
    knots = np.unique(unit)[np.linspace(0, len(np.unique(unit)) - 1, n_knots).round().astype(int)]
    splines = interpolate.CubicSpline(knots, np.eye(n_knots), bc_type="natural")
    penalty = integrate.quad_vec(lambda at: np.outer(*[splines(at, 2)] * 2), 0, 1, points=knots)[0]
    roughness, axes = np.linalg.eigh(penalty)
    bends, line = splines(unit) @ axes[:, 2:] / np.sqrt(roughness[2:]), np.vander(unit, 2)
    return bends - line @ np.linalg.lstsq(line, bends)[0]


def gls(y, x, covariance, reml=True):
    """Generalised least squares for Var(y) = σ² covariance, with σ² profiled out."""
    precision = np.linalg.inv(covariance)
    information = x.T @ precision @ x
    coef = np.linalg.solve(information, x.T @ precision @ y)
    weighted = precision @ (y - x @ coef)
    dof = len(y) - reml * x.shape[1]
    quadratic = (y - x @ coef) @ weighted
    log_det = np.linalg.slogdet(covariance)[1] + reml * np.linalg.slogdet(information)[1]
    return SimpleNamespace(
        coef=coef,
        unscaled=np.linalg.inv(information),
        weighted=weighted,
        quadratic=quadratic,
        precision=precision,
        loglik=-log_det / 2 - dof / 2 * (1 + np.log(2 * np.pi * quadratic / dof)),
    )


def mixed(y, x, vectors, variances, reml=True):
    return gls(y, x, np.eye(len(y)) + (vectors * variances) @ vectors.T, reml)


def best_loglik(y, x, vectors, eigenvalues, reml=True):
    """The maximum over a fine grid of (α, σγ), refined by Nelder-Mead. One SVD for each α."""
    q, r = np.linalg.qr(x)
    left, of_vectors = y - q @ (q.T @ y), vectors - q @ (q.T @ vectors)
    dof = len(y) - reml * x.shape[1]
    constant = reml * 2 * np.log(np.abs(np.diag(r))).sum()

    def loglik(log_alpha, log_sigmas):
        roots = np.sqrt(prior(eigenvalues, np.exp(log_alpha), 1.0))
        axes, values, _ = np.linalg.svd(of_vectors * roots, full_matrices=False)
        in_det = values if reml else np.linalg.svd(vectors * roots, compute_uv=False)
        variances, rotated = np.exp(2 * log_sigmas)[:, None], axes.T @ left
        quadratic = np.sum((left - axes @ rotated) ** 2)
        quadratic += np.sum(rotated**2 / (1 + variances * values**2), axis=1)
        log_det = constant + np.log1p(variances * in_det**2).sum(axis=1)
        return -log_det / 2 - dof / 2 * (1 + np.log(2 * np.pi * quadratic / dof))

    alphas, sigmas = np.linspace(np.log(0.05), np.log(10), 60), np.linspace(-12, 12, 400)
    grid = np.array([loglik(alpha, sigmas) for alpha in alphas])
    row, column = np.unravel_index(grid.argmax(), grid.shape)
    refined = optimize.minimize(
        lambda theta: -loglik(theta[0], theta[1:])[0],
        [alphas[row], sigmas[column]],
        method="Nelder-Mead",
        bounds=[(alphas[0], alphas[-1]), (-14, 20)],
    )
    return max(grid.max(), -refined.fun)


def moran_eigen(xy, kernel_range, kernel=lambda d: np.exp(-d)):
    """The eigenpairs of M C M, largest first."""
    n = len(xy)
    centre = np.eye(n) - 1 / n
    values, axes = np.linalg.eigh(
        centre @ (kernel(cdist(xy, xy) / kernel_range) - np.eye(n)) @ centre
    )
    return values[::-1], axes[:, ::-1]


def assert_same_fit(fit, other, tolerance=1e-6):
    """Coefficients within `tolerance` standard errors, and the rest within it relatively."""
    np.testing.assert_array_less(np.abs(fit.coef - other.coef), tolerance * other.se)
    np.testing.assert_allclose(fit.se, other.se, rtol=tolerance)
    np.testing.assert_allclose(fit.sigma, other.sigma, rtol=tolerance)
    np.testing.assert_allclose(fit.loglik, other.loglik, atol=max(tolerance, 1e-6), rtol=0)


def assert_same_results(fit, other, tolerance=1e-5):
    """Of one response: its fit, and all that is made from its rows afterwards."""
    assert_same_fit(fit, other, tolerance)
    assert fit.n_obs == other.n_obs
    for name in ("fitted", "residuals", "loo_residuals"):
        found, expected = getattr(fit, name), getattr(other, name)
        np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance, err_msg=name)
    tests = fit.glance().filter(like="spatial_z").columns
    found, expected = (own.glance()[tests].to_numpy() for own in (fit, other))
    assert np.isfinite(expected).all()
    np.testing.assert_allclose(found, expected, atol=100 * tolerance)
    np.testing.assert_allclose(fit.moran_test().z, other.moran_test().z, atol=100 * tolerance)


def tweedie_logpdf(y, mean, dispersion, power):
    """A Poisson number of gamma amounts, summed over that number."""
    count = mean ** (2 - power) / dispersion / (2 - power)
    shape, scale = (2 - power) / (power - 1), dispersion * (power - 1) * mean ** (power - 1)
    most = np.max(y ** (2 - power) / dispersion / (2 - power))
    numbers = np.arange(1, most + 10 * most**0.5 + 30)[:, None]
    of_amounts = stats.gamma.logpdf(np.where(y > 0, y, 1), numbers * shape, scale=scale)
    series = special.logsumexp(stats.poisson.logpmf(numbers, count) + of_amounts, axis=0)
    return np.where(y > 0, series, -count)


def _of_rows(family, y, eta, size):
    """The mean, its slope and y's variance; the score and information at unit weight."""
    is_share = family in ("binomial", "quasibinomial", "beta")
    mean = (special.expit if is_share else np.exp)(eta)
    slope = mean * (1 - mean * is_share)
    if family == "beta":
        first, second = size * mean, size * (1 - mean)
        score = size * slope * (special.logit(y) - special.digamma(first) + special.digamma(second))
        expected = (size * slope) ** 2 * special.polygamma(1, [first, second]).sum(axis=0)
        return mean, slope, slope / (1 + size), score, expected - (1 - 2 * mean) * score
    if family == "tweedie":
        variance = size[0] * mean ** size[1]
        information = mean * (mean + (size[1] - 1) * (y - mean)) / variance
        return mean, slope, variance, mean * (y - mean) / variance, information
    excess = (family != "gamma") + mean / size  # the variance over the slope
    information = slope * ((family != "gamma") + y / size) / excess**2
    return mean, slope, slope * excess, (y - mean) / excess, information


def _log_densities(family, y, mean, weights, size):
    if family in ("binomial", "quasibinomial"):
        return stats.binom.logpmf(np.rint(y * weights), weights, mean)
    if family == "gamma":
        return stats.gamma.logpdf(y, size * weights, scale=mean / (size * weights))
    if family == "beta":
        return weights * stats.beta.logpdf(y, size * mean, size * (1 - mean))
    if family == "tweedie":
        return tweedie_logpdf(y, mean, size[0] / weights, size[1])
    if np.isfinite(size):
        return weights * stats.nbinom.logpmf(y, size, size / (size + mean))
    return weights * stats.poisson.logpmf(y, mean)


def parameters_in(row):
    """The `size` of `laplace`, from a row of `glance`."""
    if "tweedie_power" in row:
        return row["dispersion"], row["tweedie_power"]
    return next((row[name] for name in ("size", "shape", "precision") if name in row), np.inf)


def laplace(
    y, x, random, variances, family, weights, offset=0, dispersion=1, reml=True, size=np.inf
):
    """A generalised mixed model at given prior variances, by Newton's method on all columns.

    The variances and the covariance are relative to the dispersion. `size` stands for any
    family's own parameters.
    """
    scales = np.r_[np.sqrt(variances), np.ones(x.shape[1])]
    z, ridge = np.hstack([random, x]) * scales, np.diag(np.arange(len(scales)) < len(variances))
    mode = np.zeros(len(scales))
    for _ in range(30):
        mean, slope, variance, score, information = _of_rows(family, y, z @ mode + offset, size)
        hessian = z.T * (weights * information) @ z + ridge
        step = np.linalg.solve(hessian, z.T @ (weights * score) - ridge @ mode)
        mode += step / max(1, np.abs(z @ step).max() / 2)
    of_rows = _log_densities(family, y, mean, weights, size)
    integrated = slice(None if reml else len(variances))
    loglik = (of_rows.sum() - mode @ ridge @ mode / 2) / dispersion
    loglik -= np.linalg.slogdet(hessian[integrated, integrated])[1] / 2
    inverse = np.linalg.inv(hessian)
    edf = np.trace(inverse @ (hessian - ridge))
    return SimpleNamespace(
        loglik=loglik + reml * x.shape[1] / 2 * np.log(2 * np.pi),
        effects=scales * mode,
        covariance=scales[:, None] * inverse * scales,
        mean=mean,
        slope=slope,
        noise=variance / weights,
        edf=edf,
        dispersion=np.sum(weights * (y - mean) ** 2 / variance) / (len(y) - edf),
    )
