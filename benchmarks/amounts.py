"""The Tweedie and beta families: beside mgcv on the same columns, and their time in a batch."""

import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special

import jesf
from benchmarks import real
from benchmarks.calibration.fields import smooth_fields
from benchmarks.common import r_has, run_parts, run_r, warm_seconds
from benchmarks.totals import biomass


def with_mgcv(fit, family, y, x, sites, new=None):
    """mgcv finds all but α itself. `new` is X, the sites and a table of rows to sum by year."""

    def columns(x, sites):
        vectors = fit.basis.vectors(sites) * fit.basis.eigenvalues ** (fit.alpha / 2)
        parts = pd.DataFrame(x).add_prefix("x"), pd.DataFrame(vectors).add_prefix("e")
        return pd.concat(parts, axis=1).assign(u=0, v=0)

    more = None if new is None else pd.concat([columns(*new[:2]), new[2]], axis=1)
    return run_r("mgcv_on_columns", columns(x, sites).assign(y=np.asarray(y), family=family), more)


def drawn(rng, family, eta):
    if family == "beta":
        shapes = 5 * special.expit([eta - 1, 1 - eta])
        return rng.beta(*shapes).clip(1e-12, 1 - 1e-12)
    mean = np.exp(eta)
    return biomass(rng, mean) if family == "tweedie" else rng.negative_binomial(2, 2 / (2 + mean))


def mgcv(options):
    rng, rows = np.random.default_rng(0), []
    sites, x = rng.random((3000, 2)), rng.normal(size=(3000, 1))
    eta = smooth_fields(sites, 1, rng)[:, 0] + 0.3 * x[:, 0]
    for family, name in [("tweedie", "tweedie_power"), ("beta", "precision")] * r_has("mgcv"):
        y = drawn(rng, family, eta)
        fit = jesf.resf(y, x, coords=sites, family=family)
        ours = {"loglik": fit.loglik, "theta": getattr(fit, name), "slope": fit.coef[1]}
        rows.append({"family": family, "by": "jesf", **ours, "se": fit.se[1]})
        rows.append({"family": family, "by": "mgcv", **with_mgcv(fit, family, y, x, sites).iloc[0]})
    return pd.DataFrame(rows)


def _timed(name, responses, **given):
    """Through to `glance()`. `responses` are by family, the negative binomial's first."""
    tables = {}

    def work(family):
        tables[family] = jesf.resf(responses[family], family=family, **given).glance()

    times = [warm for _, warm in warm_seconds(*(partial(work, f) for f in responses), repeats=1)]
    for family, warm in zip(responses, times, strict=True):
        figures = {"ms each": 1e3 * warm / len(tables[family]), "ratio": warm / times[0]}
        statuses = tables[family]["status"].value_counts().to_dict()
        yield {"data": name, "family": family, **figures, "statuses": statuses}


def speed(options):
    """On the cortex, a gene's share is its count and a half over the spot's total and one."""
    warnings.simplefilter("ignore", jesf.JesfWarning)
    rng, families = np.random.default_rng(0), ("negative_binomial", "tweedie", "beta")
    sites = rng.random((5000, 2))
    eta = smooth_fields(sites, 200, rng) * np.resize([1, 0.3, 0], 200)
    rows = [*_timed("simulated", {f: drawn(rng, f, eta) for f in families}, coords=sites)]
    if options.cortex:
        genes = real.cortex(options.cortex)
        counts, totals = genes.y[:, ::2], np.exp(genes.offset)[:, None]
        responses = counts, 1e4 * counts / totals, (counts + 0.5) / (totals + 1)
        rows += _timed("cortex", dict(zip(families, responses, strict=True)), coords=genes.sites)
    return pd.DataFrame(rows)


def add_options(parser):
    parser.add_argument("--cortex", type=Path, help="a CSV file: ENSG*, x, y, total")


if __name__ == "__main__":
    run_parts("amounts", __doc__, {"mgcv": mgcv, "speed": speed}, add_options=add_options)
