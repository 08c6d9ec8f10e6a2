"""`Fit.correlations`: the level of its test, the bias of its estimate, and its cost."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special, stats

import jesf
from benchmarks import real
from benchmarks.calibration.fields import independent_fields
from benchmarks.common import run_parts, warm_seconds

N_SITES = 2500
# The fields' length and standard deviation, and that of the shared noise.
CASES = (0.03, 1, 0), (0.1, 1, 0), (0.3, 1, 0), (0.6, 1, 0), (0.05, 0.5, 1), (0.2, 1, 1)
DRAWS = {
    "gaussian": lambda rng, eta: eta,
    "poisson": lambda rng, eta: rng.poisson(np.exp(eta)),
    "binomial": lambda rng, eta: rng.binomial(1, special.expit(eta - 1)),
}


def _fitted(rng, sites, basis, fields, family, shared_noise=0.0):
    """Each four responses share some noise in the linear predictor. A family has no other there."""
    shared = shared_noise * rng.normal(size=(len(sites), fields.shape[1] // 4)).repeat(4, axis=1)
    y = DRAWS[family](rng, fields + shared + rng.normal(size=fields.shape) * (family == "gaussian"))
    fitted_as = "negative_binomial" if family == "poisson" and shared_noise else family
    return y, jesf.resf(y, coords=sites, basis=basis, family=fitted_as)


def _design(rng):
    sites = rng.random((N_SITES, 2))
    return sites, jesf.moran_basis(sites)


def level(options):
    """The share of pairs with p < 0.05, of independent fields. With shared noise, of its pairs."""
    warnings.simplefilter("ignore", jesf.JesfWarning)
    rng, rows = np.random.default_rng(0), []
    sites, basis = _design(rng)
    for length, spread, noise in CASES:
        first, second = np.triu_indices(240 if noise else 60, 1)
        chosen = (first // 4 == second // 4) | (not noise)
        for family in DRAWS:
            fields = spread * independent_fields(sites, second[-1] + 1, rng, length)
            y, fits = _fitted(rng, sites, basis, fields, family, noise)
            p = fits.correlations()["p_value"][chosen]
            pearson = np.corrcoef(y.T)[first, second][chosen] * N_SITES**0.5
            case = {"length": length, "spread": spread, "shared noise": noise, "family": family}
            found = {"tested": p.notna().mean(), "jesf": np.mean(p.dropna() < 0.05)}
            rows.append({**case, **found, "Pearson": np.mean(abs(pearson) > stats.norm.isf(0.025))})
    return pd.DataFrame(rows)


def estimate(options):
    """Of 30 pairs of fields with the correlation 0.5."""
    warnings.simplefilter("ignore", jesf.JesfWarning)
    rng, rows = np.random.default_rng(0), []
    sites, basis = _design(rng)
    for length in (0.03, 0.1, 0.3):
        for family in DRAWS:
            fields = independent_fields(sites, 60, rng, length)
            fields[:, 1::2] = 0.5 * fields[:, ::2] + 0.75**0.5 * fields[:, 1::2]
            table = _fitted(rng, sites, basis, fields, family)[1].correlations()
            pairs = [(f"y{first}", f"y{first + 1}") for first in range(0, 60, 2)]
            table = table.set_index(["first", "second"]).loc[pairs]
            found = table["correlation"].agg(["mean", "std"]).to_dict()
            power = np.mean(table["p_value"] < 0.05)
            rows.append({"length": length, "family": family, **found, "found": power})
    return pd.DataFrame(rows)


def cost(options):
    """For the cortex's genes, and each again with half its reads."""
    warnings.simplefilter("ignore", jesf.JesfWarning)
    genes, rows = real.cortex(options.cortex), []
    counts = np.hstack([genes.y, np.random.default_rng(0).binomial(genes.y, 0.5)])
    for family, y, x, offset in (
        ("gaussian", np.log1p(counts), genes.offset, None),
        ("poisson", counts, None, genes.offset),
    ):
        fits = jesf.resf(y, x, coords=genes.sites, family=family, offset=offset)
        [(first, warm)] = warm_seconds(fits.correlations, repeats=1)
        tested = fits.correlations()["p_value"].notna().mean()
        rows.append({"family": family, "first call": first, "warm": warm, "tested": tested})
    return pd.DataFrame(rows)


def add_options(parser):
    parser.add_argument("--cortex", type=Path, help="a CSV file: ENSG*, x, y, total")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (level, estimate, cost)}
    run_parts("correlations", __doc__, parts, add_options=add_options)
