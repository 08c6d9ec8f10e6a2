"""Totals: their bias and coverage, a regional mean under clouds, and their cost."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special

import jesf
from benchmarks import real
from benchmarks.calibration.fields import smooth_fields
from benchmarks.common import in_new_process, peak_gigabytes, run_parts, seconds

POWER, DISPERSION = 1.5, 2.0


def biomass(rng, mean):
    """Tweedie's, as a Poisson number of gamma amounts."""
    counts = rng.poisson(mean ** (2 - POWER) / DISPERSION / (2 - POWER))
    shape, scale = (2 - POWER) / (POWER - 1), DISPERSION * (POWER - 1) * mean ** (POWER - 1)
    return rng.gamma(counts * shape, scale)


# The mean for a field, and y for a mean.
FAMILIES = {
    "gaussian": (lambda field: 5 + field, lambda rng, mean: rng.normal(mean)),
    "poisson": (np.exp, lambda rng, mean: rng.poisson(mean)),
    "tweedie": (np.exp, biomass),
    "binomial": (special.expit, lambda rng, mean: rng.binomial(1, mean)),
}


def scored(table, truth):
    """The bias is that of the sum over all surveys."""
    covered = (table["conf_low"].to_numpy() <= truth) & (truth <= table["conf_high"].to_numpy())
    return {"bias": table["estimate"].sum() / truth.sum() - 1, "coverage": covered.mean()}


def _of_design(rng, family, n_surveys):
    cells = (np.indices((30, 30)).reshape(2, -1).T + 0.5) / 30
    sites = rng.random((1100, 2))
    sites = sites[(sites.min(axis=1) < 0.7) | (rng.random(1100) < 0.1)]
    mean_of, draw = FAMILIES[family]
    fields = 0.8 * smooth_fields(np.vstack([sites, cells]), n_surveys, rng, 0.15)
    at_sites, at_cells = np.split(mean_of(fields), [len(sites)])
    fits = jesf.resf(draw(rng, at_sites), coords=sites, family=family)
    for part, area in ("the map", np.ones(len(cells))), ("the corner", 1.0 * (cells.min(1) > 0.7)):
        found = scored(fits.total(coords=cells, area=area), area @ at_cells)
        plain = np.sum(area @ fits.predict(coords=cells)) / np.sum(area @ at_cells) - 1
        yield {"family": family, "over": part, **found, "bias of predict": plain}


def calibration(options):
    """Eight sets of 1,000 sites, which have a tenth of their density in one corner of the map."""
    rng, rows = np.random.default_rng(0), []
    for family in options.families:
        for _ in range(8):
            rows += _of_design(rng, family, options.surveys)
    by_case = pd.DataFrame(rows).groupby(["family", "over"], sort=False)
    return by_case.mean().assign(**{"least coverage": by_case["coverage"].min()}).reset_index()


def at_the_sites(options):
    """With a canonical link the total over the training rows must be about that of y."""
    warnings.simplefilter("ignore", jesf.JesfWarning)
    sets = {
        "cortex": (real.cortex(options.cortex), "poisson"),
        "New Zealand": (real.nz_plants(options.nz), "binomial"),
    }
    rows = []
    for name, (data, family) in sets.items():
        y, given = data.y[:, :: -(-len(data.names) // 50)], {"coords": data.sites}
        fits = jesf.resf(y, data.x, offset=data.offset, family=family, **given)
        totals = fits.total(data.x, offset=data.offset, **given)
        errors = (totals["estimate"] / y.sum(axis=0) - 1).to_numpy()
        rows.append({"data": name, "mean": errors.mean(), "worst": errors[abs(errors).argmax()]})
        print(np.sort(errors).round(3))
    return pd.DataFrame(rows)


def nino(options):
    """The mean of the box from 170° to 120° W and 5° S to 5° N, in every third month."""
    warnings.simplefilter("ignore", jesf.JesfWarning)
    sites, y, is_cloudy = real.pacific(options.pacific)
    y, is_cloudy = y[:, ::3], is_cloudy[:, ::3]
    box = (np.abs(sites[:, 0] - 215) <= 25) & (np.abs(sites[:, 1]) <= 5)
    rows, truth = [], y[box].mean(axis=0)
    for anisotropy in (None, "estimate"):
        given = {"coords": sites, "lonlat": True, "anisotropy": anisotropy}
        fits = jesf.resf(np.where(is_cloudy, np.nan, y), **given)
        table = fits.total(coords=sites[box], area=1 / box.sum())
        errors, coverage = table["estimate"] - truth, scored(table, truth)["coverage"]
        figures = {"bias": errors.mean(), "rmse": errors.std(), "worst": errors.abs().max()}
        _, low, high = fits.predict(coords=sites, level=0.95)
        covered = {"coverage": coverage, "of cells": np.mean(((low < y) & (y < high))[is_cloudy])}
        rows.append(
            {"anisotropy": str(anisotropy), **figures, "se": table["std_error"].mean(), **covered}
        )
    return pd.DataFrame(rows)


def _batch_views(count):
    rng = np.random.default_rng(0)
    sites, cells = rng.random((5000, 2)), rng.random((100_000, 2))
    y = rng.poisson(np.exp(smooth_fields(sites, count, rng)))
    fits = jesf.resf(y, coords=sites, family="poisson")
    fits[0].total(coords=cells)
    elapsed = seconds(lambda: fits.total(coords=cells))
    return {"responses": count, "seconds each": elapsed / count, "peak GB": peak_gigabytes()}


def cost(options):
    """Over 100,000 cells."""
    return pd.DataFrame([in_new_process(_batch_views, count) for count in options.responses])


def add_options(parser):
    parser.add_argument("--families", nargs="+", default=list(FAMILIES), choices=FAMILIES)
    parser.add_argument("--surveys", type=int, default=50, help="for each set of sites")
    parser.add_argument("--responses", type=int, nargs="+", default=[5, 40], help="for cost")
    for name in ("cortex", "nz", "pacific"):
        parser.add_argument(f"--{name}", type=Path, help="a CSV file; see benchmarks/real.py")


if __name__ == "__main__":
    parts = calibration, at_the_sites, nino, cost
    run_parts("totals", __doc__, {part.__name__: part for part in parts}, add_options=add_options)
