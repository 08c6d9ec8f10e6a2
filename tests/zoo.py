"""Hard but ordinary responses for every family, from a seed."""

from types import SimpleNamespace

import numpy as np
from scipy import special

import jesf

KINDS = (
    "range edge",
    "hot spot",
    "skewed covariate",
    "few events",
    "huge",
    "overdispersed",
    "gaps",
    "half the map",
    "no field",
    "strong field",
)


def survey(is_clustered, n_rows=2500, n_vectors=60):
    """Sites, a normal and a lognormal covariate, an offset and a basis."""
    rng = np.random.default_rng(int(is_clustered))
    xy = rng.uniform(0, 10, (n_rows, 2))
    if is_clustered:
        towns = rng.choice(40, n_rows, p=rng.dirichlet(np.ones(40)))
        xy = xy[towns] + rng.normal(size=(n_rows, 2)) * rng.uniform(0.03, 0.4, 40)[towns, None]
    x = np.column_stack([rng.normal(size=n_rows) + xy[:, 0] / 5, rng.lognormal(0, 1.3, n_rows)])
    basis = jesf.moran_basis(xy, n_vectors=n_vectors)
    return SimpleNamespace(xy=xy, x=x, offset=rng.normal(0, 0.5, n_rows), basis=basis)


def _field(rng, xy):
    waves = rng.normal(size=(2, 30)) / rng.uniform(0.7, 4)
    return np.cos(xy @ waves + rng.uniform(0, 2 * np.pi, 30)).sum(axis=1) / np.sqrt(15)


def _linear_predictor(rng, sites, kind, is_binary):
    xy, x = sites.xy, sites.x
    distances = np.linalg.norm(xy - xy[rng.integers(len(xy))], axis=1)
    eta = sites.offset + rng.normal(0, 0.3) * x[:, 0] + rng.uniform(-2, 1)
    eta += _field(rng, xy) * {"no field": 0, "strong field": 3}.get(kind, rng.uniform(0, 0.8))
    if kind == "range edge":
        beyond = distances - np.quantile(distances, rng.uniform(0.05, 0.6))
        eta += 1 - rng.uniform(3, 30) * np.maximum(beyond, 0)
    if kind == "hot spot":
        is_hot = distances <= np.sort(distances)[rng.integers(5, 60)]
        eta += rng.uniform(4, 8) * is_hot - 2.5
    if kind == "skewed covariate":
        eta += np.minimum(rng.uniform(-1, 0.4) * x[:, 1], 6)
    if kind == "few events":
        eta += np.log(rng.uniform(2, 20) / np.exp(eta).sum())
    if kind == "huge":
        eta += rng.uniform(2, 5) if is_binary else rng.uniform(7, 13)
    if kind == "overdispersed":
        eta += rng.normal(0, rng.uniform(1, 2.5), len(xy))
    return eta


def _draw(rng, eta, family):
    mean = np.exp(np.clip(eta, -30, 20))
    if "binomial" in family and family != "negative_binomial":
        return rng.binomial(1, special.expit(eta))
    if family == "gamma":
        shape = 10 ** rng.uniform(-0.5, 1.5)
        return rng.gamma(shape, mean / shape)
    if family == "tweedie":
        power, dispersion = rng.uniform(1.1, 1.9), 10 ** rng.uniform(-0.5, 1)
        counts = rng.poisson(mean ** (2 - power) / dispersion / (2 - power))
        shape, scale = (2 - power) / (power - 1), dispersion * (power - 1) * mean ** (power - 1)
        return rng.gamma(counts * shape, scale)
    if family == "beta":
        precision, share = 10 ** rng.uniform(0, 2), special.expit(np.clip(eta, -7, 7))
        return rng.beta(precision * share, precision * (1 - share)).clip(1e-12, 1 - 1e-12)
    size = 10 ** rng.uniform(-1, 3) if family != "poisson" else 1e9
    return rng.poisson(rng.gamma(size, mean / size))


def responses(sites, family, count=100):
    """y (n, count), whose columns take the `KINDS` in turn. None is constant."""
    rng, columns = np.random.default_rng(7), []
    while len(columns) < count:
        kind = KINDS[len(columns) % len(KINDS)]
        eta = _linear_predictor(rng, sites, kind, family in ("binomial", "quasibinomial", "beta"))
        y = _draw(rng, eta, family).astype(float)
        if kind == "gaps":
            y[rng.random(len(y)) < rng.uniform(0.1, 0.9)] = np.nan
        if kind == "half the map":
            y[sites.xy[:, 1] > np.median(sites.xy[:, 1])] = np.nan
        if np.nanstd(y) > 0:
            columns.append(y)
    return np.column_stack(columns)
