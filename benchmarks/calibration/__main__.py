"""Error rates, coverage and rounding, by simulation."""

import warnings

import numpy as np
import pandas as pd
from scipy import special

import jesf
from benchmarks.common import lucas_county, run_parts


def null_rates(options):
    """How often spatial_p rejects, on 10,000 responses of pure noise."""
    rng, rows = np.random.default_rng(0), []
    _, x, sites = lucas_county()
    boston = jesf.datasets.boston()
    designs = {
        "5,000 uniform sites": rng.uniform(size=(2, 5000, 2)),
        "Lucas County, every fifth row": (x[::5], sites[::5]),
        "Boston": (boston[["CRIM", "RM"]], boston[["x", "y"]]),
    }
    for name, (x, sites) in designs.items():
        p = jesf.resf(rng.normal(size=(len(x), 10_000)), x, coords=sites).glance()["spatial_p"]
        rows.append({"design": name} | {f"{a:.0%}": 100 * np.mean(p < a) for a in (0.05, 0.01)})
    return pd.DataFrame(rows)


def families(options):
    """Coverage of both slopes' 95% intervals: 2,000 rows, 50 vectors, 400 replications."""
    rng, rows, slopes = np.random.default_rng(0), [], np.array([0.5, -0.25])
    sites = rng.uniform(size=(2000, 2))
    basis = jesf.moran_basis(sites, n_vectors=50, method="nystrom")
    for seed in range(20):
        data = jesf.simulate(
            sites, sigma_gamma=[0.7] * 20, x_spatial_share=0.5, basis=basis, seed=seed
        )
        eta = (data.X @ slopes)[:, None] + data.spatial
        drawn = {
            "poisson": rng.poisson(np.exp(eta)),
            "binomial": rng.binomial(1, special.expit(eta)),
        }
        for family, y in drawn.items():
            for model in (jesf.resf, jesf.esf):
                fit = model(y, data.X, coords=sites, basis=basis, family=family)
                covered = np.abs(fit.coef[:, 1:] - slopes) < 1.96 * fit.se[:, 1:]
                shares = {"coverage": 100 * covered.mean(), "converged": fit.converged.mean()}
                rows.append({"family": family, "model": model.__name__, **shares})
    return pd.DataFrame(rows).groupby(["family", "model"], as_index=False).mean()


def strays(options):
    """The share of a smooth field that a fit misses when one of 10,000 sites is far away."""
    rng, rows = np.random.default_rng(0), []
    sites = rng.uniform(size=(10_000, 2))
    field = np.sin(15 * sites[:, 0]) * np.cos(12 * sites[:, 1])
    y = field + 0.3 * rng.normal(size=len(field))
    for distance in (0, 1, 5, 20, 1000):
        sites[0] = -distance, 0.5
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", jesf.JesfWarning)
            fit = jesf.resf(y, coords=sites)
        missed = np.mean((fit.fitted - field) ** 2) / field.var()
        rows.append((distance, fit.basis.n_vectors, missed, bool(caught)))
    return pd.DataFrame(rows, columns=["distance", "vectors", "missed", "warned"])


if __name__ == "__main__":
    run_parts(
        "calibration", __doc__, {part.__name__: part for part in (null_rates, families, strays)}
    )
