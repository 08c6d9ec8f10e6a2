"""`factors=8` beside separate fits: held-out gains, tissue domains, coverage and cost."""

import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture

import jesf
from benchmarks import real
from benchmarks.calibration.fields import independent_fields
from benchmarks.common import run_parts, warm_seconds

N_FACTORS = 8


def _found(fits):
    return int(np.count_nonzero(fits.factor_shares))


def _gain(name, alone, together, fits):
    """From each response's held-out gain over a model without space."""
    ratios = {"gain": together.sum() / alone.sum() - 1, "worst": np.min(together - alone)}
    failed = int(np.count_nonzero(~fits.converged))
    return {"data": name, "factors": _found(fits), **ratios, "mean": alone.mean(), "failed": failed}


def thinned(options):
    """Fitted to a share of the molecules, and scored by the log-likelihood of the others."""
    rng, rows = np.random.default_rng(0), []
    cortex, cells = real.cortex(options.cortex), real.starmap(options.starmap)
    for name, data, share, more in (
        ("cortex, a tenth", cortex, 0.1, {}),
        ("cortex, half", cortex, 0.5, {}),
        ("STARmap, half", cells, 0.5, {"samples": cells.table["slide"]}),
    ):
        seen = rng.binomial(data.y, share)
        held, exposure = data.y - seen, np.exp(data.offset)[:, None]
        flat = exposure * seen.sum(axis=0) / exposure.sum()
        family, gains = "negative_binomial" if more else "poisson", []
        for factors in (None, N_FACTORS):
            given = {"offset": data.offset, "family": family, "factors": factors, **more}
            fits = jesf.resf(seen, coords=data.sites, **given)
            excess = (fits.fitted - flat) * (1 - share) / share
            gains.append(np.sum(held * np.log(fits.fitted / flat) - excess, axis=0))
        rows.append(_gain(name, *gains, fits))
    return pd.DataFrame(rows)


def _logs(data):
    """Normalised, with the log of the total as the covariate."""
    totals = np.exp(data.offset)[:, None]
    return data._replace(y=np.log1p(data.y / totals * np.median(totals)), x=data.offset[:, None])


def _loglik(family, y, mean, variance):
    if family == "gaussian":
        return -np.sum((y - mean) ** 2 / variance + np.log(variance), axis=0) / 2
    return np.sum(np.log(np.where(y > 0, mean, 1 - mean).clip(1e-9)), axis=0)


def held_out(options):
    """Scored by the log-likelihood of 30% of the rows, drawn at random."""
    rows, cells = [], real.starmap(options.starmap)
    for name, data, family in (
        ("Swiss trees", real.swiss_trees(options.swiss), "binomial"),
        ("New Zealand", real.nz_plants(options.nz), "binomial"),
        ("cortex, logs", _logs(real.cortex(options.cortex)), "gaussian"),
        ("STARmap, logs", _logs(cells), "gaussian"),
    ):
        is_held = np.random.default_rng(0).random(len(data.y)) < 0.3

        def given(chosen, data=data):
            slides = {"samples": data.table["slide"][chosen]} if "slide" in data.table else {}
            return {"X": data.x[chosen], "coords": data.sites[chosen], **slides}

        seen, held, gains = data.y[~is_held], data.y[is_held], []
        flat = _loglik(family, held, seen.mean(axis=0), seen.var(axis=0))
        for factors in (None, N_FACTORS):
            fits = jesf.resf(seen, **given(~is_held), family=family, factors=factors)
            mean, se = fits.predict(**given(is_held), se=True)
            gains.append(_loglik(family, held, mean, se**2) - flat)
        rows.append(_gain(name, *gains, fits))
    return pd.DataFrame(rows)


def clouds(options):
    sites, y, is_cloudy = real.pacific(options.pacific)
    seen, basis, rows = np.where(is_cloudy, np.nan, y), jesf.moran_basis(sites, lonlat=True), []
    for factors in (None, N_FACTORS, 30):
        fits = jesf.resf(seen, coords=sites, basis=basis, factors=factors)
        mean, low, high = fits.predict(coords=sites, level=0.95)
        squares = np.where(is_cloudy, mean - y, np.nan) ** 2
        errors = {"rmse": np.nanmean(squares) ** 0.5, "worst": np.nanmean(squares, 0).max() ** 0.5}
        coverage = np.mean(((low < y) & (y < high))[is_cloudy])
        found = _found(fits) if factors else 0
        rows.append({"factors": factors or 0, "found": found, **errors, "coverage": coverage})
    return pd.DataFrame(rows)


def domains(options):
    """A Gaussian mixture with one covariance and the true number of domains, from ten seeds."""
    rows, cortex, cells = [], real.cortex(options.cortex), real.starmap(options.starmap)
    for name, data, truth, more in (
        ("cortex", cortex, cortex.table["layer"], {}),
        ("STARmap", cells, cells.table["domain"], {"samples": cells.table["slide"]}),
    ):
        is_known = truth.notna().to_numpy()
        for values, family, own, given in (
            ("counts", "negative_binomial", data, {"offset": data.offset}),
            ("logs", "gaussian", _logs(data)._replace(x=None), {}),
            ("logs, given the total", "gaussian", _logs(data), {}),
        ):
            given |= {"coords": data.sites, "family": family, "factors": N_FACTORS, **more}
            fits = jesf.resf(own.y, own.x, **given)
            scores = fits.factor_scores().to_numpy()[:, : _found(fits)]
            mixture = partial(GaussianMixture, truth.nunique(), covariance_type="tied")
            labels = (mixture(random_state=seed).fit_predict(scores) for seed in range(10))
            indices = [adjusted_rand_score(truth[is_known], found[is_known]) for found in labels]
            figures = {"factors": _found(fits), "ARI": np.mean(indices), "worst": min(indices)}
            rows.append({"data": name, "values": values, **figures})
    return pd.DataFrame(rows)


def simulated(options):
    """Three shared fields or none, at 2,000 sites with unit noise. Coverage is of the true mean."""
    rng, rows = np.random.default_rng(0), []
    sites = rng.random((2000, 2))
    basis, x = jesf.moran_basis(sites, method="nystrom"), independent_fields(sites, 1, rng, 0.1)
    x += 0.5 * rng.normal(size=x.shape)
    for count in (20, 300):
        for shared, own in (0, 0), (0, 0.2), (0, 1), (1, 0), (1, 0.15), (1, 0.5):
            loadings = shared * rng.normal(size=(count, 3)) * [0.3, 0.2, 0.1]
            fields = independent_fields(sites, 3 + count, rng, 0.1)
            truth = fields[:, :3] @ loadings.T + own * fields[:, 3:]
            y, row = rng.normal(truth), {"responses": count, "shared": 3 * shared, "own": own}
            for factors, label in (None, "alone"), (N_FACTORS, "together"):
                fits = jesf.resf(y, x, coords=sites, basis=basis, factors=factors, variance="reml")
                mean, low, high = fits.predict(x, coords=sites, level=0.95, interval="mean")
                row[f"rmse {label}"] = np.mean((mean - truth) ** 2) ** 0.5
                row[f"coverage {label}"] = np.mean((low < truth) & (truth < high))
                row[f"of the slope {label}"] = np.mean(abs(fits.coef / fits.se)[:, 1] < 1.96)
            rows.append(row | {"found": _found(fits), "share": fits.factor_shares.sum()})
    return pd.DataFrame(rows)


def cost(options):
    """Through to `tidy()`, with the basis given."""
    cortex, plants = real.cortex(options.cortex), real.nz_plants(options.nz)
    sea, months, is_cloudy = real.pacific(options.pacific)
    logs, rows = _logs(cortex), []
    for name, (y, x, sites), given in (
        ("cortex, logs", (logs.y, logs.x, logs.sites), {}),
        ("cortex", (cortex.y, None, cortex.sites), {"family": "poisson", "offset": cortex.offset}),
        ("New Zealand", (plants.y, plants.x, plants.sites), {"family": "binomial"}),
        ("Pacific", (np.where(is_cloudy, np.nan, months), None, sea), {}),
    ):
        fit = partial(jesf.resf, y, x, coords=sites, basis=jesf.moran_basis(sites), **given)
        jobs = (lambda n=n, fit=fit: fit(factors=n).tidy() for n in (None, N_FACTORS))
        (_, alone), (_, together) = warm_seconds(*jobs, repeats=1)
        rows.append({"data": name, "alone": alone, "together": together, "ratio": together / alone})
    return pd.DataFrame(rows)


def add_options(parser):
    for name in ("cortex", "starmap", "swiss", "nz", "pacific"):
        parser.add_argument(f"--{name}", type=Path, help="a CSV file; see benchmarks/real.py")


if __name__ == "__main__":
    warnings.simplefilter("ignore", jesf.JesfWarning)
    parts = thinned, held_out, clouds, domains, simulated, cost
    run_parts("factors", __doc__, {part.__name__: part for part in parts}, add_options=add_options)
