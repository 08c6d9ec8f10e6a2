"""`anisotropy="estimate"`: what it recovers, gains and costs; and the cost of cross-validation."""

import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import jesf
from benchmarks import real
from benchmarks.calibration.fields import smooth_fields
from benchmarks.common import run_parts, warm_seconds


def squeezed_by_hand(sites, ratio, angle):
    """Turned so that the long axis is the first, which is then shortened."""
    cosine, sine = np.cos(np.deg2rad(angle)), np.sin(np.deg2rad(angle))
    return sites @ np.array([[cosine / ratio, -sine], [sine / ratio, cosine]])


def recovery(options):
    """Smooth fields at 3,000 sites, with noise of half their standard deviation."""
    rng, rows = np.random.default_rng(0), []
    sites = rng.random((3000, 2))
    for count in (1, 20):
        for ratio, angle in (1, 0), (2, 120), (4, 30):
            for _ in range(options.repeats):
                y = smooth_fields(squeezed_by_hand(sites, ratio, angle), count, rng, 0.05)
                y += rng.normal(0, 0.5, y.shape)
                found = jesf.resf(y, coords=sites, anisotropy="estimate").basis.anisotropy
                factor = np.exp(abs(np.log(found.ratio / ratio)))
                turn = abs((found.angle - angle + 90) % 180 - 90)
                rows.append({"responses": count, "ratio": ratio, "factor": factor, "degrees": turn})
    worst = pd.DataFrame(rows).groupby(["responses", "ratio"], as_index=False).max()
    return worst.rename(columns={"factor": "worst factor", "degrees": "worst degrees"})


def pacific(options):
    """The error under clouds of three sizes, in every third month."""
    warnings.simplefilter("ignore", jesf.JesfWarning)
    rows = []
    for length in (5, 10, 20):
        sites, y, is_cloudy = real.pacific(options.pacific, length=length)
        y, is_cloudy = y[:, ::3], is_cloudy[:, ::3]
        fit = partial(jesf.resf, np.where(is_cloudy, np.nan, y), coords=sites, lonlat=True)
        for anisotropy in (None, (3, 0), "estimate"):
            start = time.perf_counter()
            fits = fit(anisotropy=anisotropy)
            elapsed = time.perf_counter() - start
            squares = np.where(is_cloudy, fits.predict(coords=sites) - y, np.nan) ** 2
            errors = {
                "rmse": np.nanmean(squares) ** 0.5,
                "worst": np.nanmean(squares, 0).max() ** 0.5,
            }
            rows.append(
                {"clouds": length, **fits.basis.anisotropy._asdict(), **errors, "seconds": elapsed}
            )
    return pd.DataFrame(rows)


def cost(options):
    """In plain fits: five folds with a given basis, and an estimate with its bases."""
    rng, rows = np.random.default_rng(0), []
    sites = rng.random((5000, 2))
    for count, family in (1, "gaussian"), (500, "gaussian"), (100, "poisson"):
        eta = smooth_fields(squeezed_by_hand(sites, 3, 30), count, rng, 0.05)
        y = rng.poisson(np.exp(eta)) if family == "poisson" else rng.normal(eta)
        fit = partial(jesf.resf, y, coords=sites, family=family)
        fits = fit()
        jobs = fit, partial(fit, anisotropy="estimate"), partial(fit, basis=fits.basis)
        plain, estimate, given, folds = (
            warm for _, warm in warm_seconds(*jobs, fits.cross_validate, repeats=1)
        )
        ratios = {"estimate": estimate / plain, "cross_validate": folds / given}
        rows.append({"family": family, "responses": count, "seconds": given, **ratios})
    return pd.DataFrame(rows)


def add_options(parser):
    parser.add_argument("--pacific", type=Path, help="a CSV file: lon, lat, and a column a month")
    parser.add_argument("--repeats", type=int, default=5, help="of each simulated case")


if __name__ == "__main__":
    parts = {"recovery": recovery, "pacific": pacific, "cost": cost}
    run_parts("direction", __doc__, parts, add_options=add_options)
