"""Data with samples or replicates, and their models with every column dense."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
from scipy import special

from tests import dense

UV = ["u", "v"]


def field(rng, sites, scale, count=1):
    """(n, count) smooth Gaussian fields of variance one."""
    waves = sites @ rng.normal(size=(2, 200)) / scale + rng.uniform(0, 2 * np.pi, 200)
    return np.cos(waves) @ rng.normal(size=(200, count)) / 10


def table_of(sizes, seed=0, common=0.0):
    """A level of each size, with a field and an intercept of its own, on one range of sites."""
    rng = np.random.default_rng(seed)
    levels = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    n = len(levels)
    sites, x = rng.uniform(0, 10, (n, 2)), rng.normal(size=(n, 2))
    own = field(rng, sites, 2, len(sizes)) + rng.normal(0, 0.7, len(sizes))
    slopes = 0.3 + 0.5 * field(rng, sites, 3, len(sizes))[np.arange(n), levels]
    eta = 0.8 * own[np.arange(n), levels] + slopes * x[:, 0] + common * field(rng, sites, 2)[:, 0]
    crew = rng.integers(0, 4, n)
    eta += np.array([-0.5, 0.1, 0.4, 0])[crew]
    columns = {
        "level": np.array(list("pqrstuvwxyz"))[levels],
        **dict(zip([*UV, "a", "b"], [*sites.T, *x.T], strict=True)),
        "crew": crew,
        "day": rng.integers(0, 4, n),
        "w": rng.integers(1, 4, n),
        "gaussian": eta + rng.normal(0, 0.7, n),
        "negative_binomial": rng.negative_binomial(4, 4 / (4 + np.exp(eta + 1))),
        "binomial": rng.binomial(1, special.expit(1.5 * eta)),
    }
    return pd.DataFrame(columns)


def _fields(fit, table, rows, kind, row):
    """The columns of the terms on the vectors, and their variances."""
    parts, carriers = [], {"": 1, "[a]": rows[["a"]].to_numpy()}
    carriers = {label: own for label, own in carriers.items() if f"alpha{label}" in row}

    def prior(basis, label):
        return dense.prior(basis.eigenvalues, row[f"alpha{label}"], row[f"sigma_gamma{label}"])

    if kind == "replicates":
        centre = np.average(fit.basis.vectors(table[UV]), axis=0, weights=table["weights"])
        vectors = fit.basis.vectors(rows[UV]) - centre
        parts += [(vectors * own, prior(fit.basis, label)) for label, own in carriers.items()]
        carriers = {"_replicate": 1}
    for level in sorted(rows["level"].unique()):
        is_known = level in table["level"].to_numpy()
        basis = fit.basis if kind == "replicates" else fit.basis[level] if is_known else None
        if basis is not None:
            vectors = basis.vectors(rows[UV]) * (rows[["level"]] == level).to_numpy()
            parts += [(vectors * own, prior(basis, label)) for label, own in carriers.items()]
    return parts


def textbook(fit, table, kind, row=None, new=None):
    """The model `family ~ a + b` at the parameters in `row`, and its predictor at new rows.

    `table` has the column `weights`. Variances are in the units of y.
    """
    row = fit.glance().iloc[0] if row is None else row
    family, rows = fit._model.spec.family_name, pd.concat([table, new])
    parts = _fields(fit, table, rows, kind, row)
    for name in ("level", "crew"):
        if f"sigma[{name}]" in row:
            indicators = pd.get_dummies(rows[name]).to_numpy(float)
            parts.append((indicators, np.full(indicators.shape[1], row[f"sigma[{name}]"] ** 2)))
    random = np.hstack([columns for columns, _ in parts])
    variances = np.concatenate([own for _, own in parts]) / fit.sigma**2
    x, n = np.column_stack([np.ones(len(rows)), rows[["a", "b"]]]), len(table)
    y, weights, z = (
        table[family].to_numpy(float),
        table["weights"].to_numpy(),
        np.hstack([random, x]),
    )
    if family == "gaussian":
        found = dense.gls(y, x[:n], np.diag(1 / weights) + random[:n] * variances @ random[:n].T)
        scales = np.r_[np.sqrt(variances), 1, 1, 1]
        matrix = (z[:n] * scales).T * weights @ (z[:n] * scales) + np.diag(
            np.r_[variances * 0 + 1, 0, 0, 0]
        )
        found.covariance = scales[:, None] * np.linalg.inv(matrix) * scales
        found.effects = found.covariance @ z[:n].T @ (weights * y)
        found.edf = np.trace(found.covariance @ (z[:n].T * weights @ z[:n]))
    else:
        size = row.get("size", np.inf)
        found = dense.laplace(y, x[:n], random[:n], variances, family, weights, size=size)
    return SimpleNamespace(
        loglik=found.loglik,
        edf=found.edf,
        coef=found.effects[-3:],
        se=fit.sigma * np.sqrt(np.diag(found.covariance)[-3:]),
        eta=z @ found.effects,
        eta_se=fit.sigma * np.sqrt(np.sum(z @ found.covariance * z, axis=1)),
        signal=fit.sigma**2 * random[:n] * variances @ random[:n].T,
    )
