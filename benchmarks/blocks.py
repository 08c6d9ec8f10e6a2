"""Samples and replicates: the level of their tests, and how time and memory grow with them."""

import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import jesf
from benchmarks import real
from benchmarks.common import in_new_process, peak_gigabytes, run_parts, warm_seconds

UV = ["u", "v"]


def fields(rng, sites, count, scale=0.25):
    """(n, count) smooth Gaussian fields of variance one, on the unit square."""
    waves = sites @ rng.normal(size=(2, 200)) / scale + rng.uniform(0, 2 * np.pi, 200)
    return np.cos(waves) @ rng.normal(size=(200, count)) / 10


def slides(n_slides, n_spots, count, family):
    """Half are treated, to no effect. Each has its own intercept, and its own field or none."""
    rng = np.random.default_rng(0)
    slide, sites = np.repeat(np.arange(n_slides), n_spots), rng.random((n_slides * n_spots, 2))
    table = pd.DataFrame(sites, columns=UV).assign(slide=slide, treated=slide % 2)
    table["niche"] = (table["v"] > 0.5).astype(int)
    y, sizes = np.empty((len(slide), count)), np.resize([0.5, 0.2, 0], count)
    for own in np.split(np.arange(len(slide)), n_slides):
        eta = sizes * fields(rng, sites[own], count) + rng.normal(0, 0.3, count)
        if family == "gaussian":
            y[own] = eta + rng.normal(size=eta.shape)
        else:
            y[own] = rng.negative_binomial(3, 3 / (3 + np.exp(eta)))
    return y, table


def level(options):
    rows = []
    for family in ("gaussian", "negative_binomial"):
        for n_slides in (6, 12):
            y, table = slides(n_slides, 400, 900, family)
            given = {"data": table, "coords": UV, "samples": "slide", "family": family}
            fits = jesf.resf(y, "~ treated * niche", **given)
            tidy = fits.tidy()
            rejected = (tidy["p_value"] < 0.05).groupby(tidy["term"]).mean()
            flat = jesf.spatial_test(y[:, 2::3], **given)["spatial_p"]
            rows.append({"family": family, "slides": n_slides, "converged": fits.converged.mean()})
            rows[-1] |= rejected[["treated", "treated:niche"]].to_dict()
            rows[-1]["spatial_p, no field"] = np.mean(flat < 0.05)
    return pd.DataFrame(rows)


def panel(sites, values):
    """From values (sites, years, R) to y and its table. The years have the variance one."""
    n_sites, n_years, count = values.shape
    years = np.arange(n_years)
    table = pd.DataFrame(sites.repeat(n_years, axis=0), columns=UV)
    table["t"] = np.tile((years - years.mean()) / years.std(), n_sites)
    return values.reshape(-1, count), table


def significant_cells(sites, values, **options):
    """(R,) the share of each trend map."""
    y, table = panel(sites, values)
    fits = jesf.resf(y, "~ t", data=table, coords=UV, varying="t", **options)
    slopes, se = (own.xs("t", axis=1, level=1) for own in fits.varying_coef(sites))
    return (slopes.abs() > 1.96 * se).mean().to_numpy()


def trend_maps(options):
    """With no trend, and with one of half the years' own spread for each standard year."""
    warnings.simplefilter("ignore", jesf.JesfWarning)
    rng, sets = np.random.default_rng(0), {}
    sites = np.mgrid[:20, :20].reshape(2, -1).T / 20
    years = fields(rng, sites, 20 * 20, 0.2) + rng.normal(0, 0.2, (400, 20 * 20))
    sets["simulated"] = (
        sites,
        years.reshape(400, 20, 20),
        {"basis": jesf.moran_basis(sites, n_vectors=100)},
    )
    if options.pacific:
        sea, annual = _annual_means(options.pacific)
        shuffled = np.stack([annual[:, rng.permutation(33)] for _ in range(options.shuffles)], 2)
        sets["Pacific, shuffled"] = sea, shuffled, {"lonlat": True}
    rows = []
    for name, (sites, values, more) in sets.items():
        t = panel(sites, values)[1]["t"][: values.shape[1]].to_numpy()
        pattern = np.where(sites[:, 0] > np.median(sites[:, 0]), 1, -1) * values.std() / 2
        trending = values[..., :2] + np.outer(pattern, t)[..., None]
        both = np.dstack([values, trending])
        for model in ({}, {"replicates": "t"}):
            none, trend = np.split(significant_cells(sites, both, **more, **model), [-2])
            figures = {"no trend": none.mean(), "worst": none.max(), "a trend": trend.mean()}
            rows.append({"data": name, "replicates": bool(model), **figures})
    return pd.DataFrame(rows)


def _saved_megabytes(fits):
    with tempfile.TemporaryDirectory() as folder:
        fits.save(Path(folder, "fits.jesf"), tests=False)
        return Path(folder, "fits.jesf").stat().st_size / 1e6


def _timed(fit):
    """Through to `glance()`, with the bases."""
    last = {}

    def work():
        last.clear()
        last["fits"] = fit()
        last["fits"].glance()

    [(first, warm)] = warm_seconds(work, repeats=1)
    figures = {"first call": first, "seconds": warm, "peak GB": peak_gigabytes()}
    return figures | {"saved MB": _saved_megabytes(last["fits"])}


def of_slides(family, n_slides, count):
    y, table = slides(n_slides, 4000, count, family)
    fit = partial(jesf.resf, coords=UV, family=family)
    row = _timed(partial(fit, y, data=table, samples="slide"))
    alone = _timed(partial(fit, y[:4000], data=table[:4000]))["seconds"]
    sizes = {"family": family, "slides": n_slides, "responses": count}
    return sizes | row | {"over separate fits": row["seconds"] / n_slides / alone}


def slide_growth(options):
    jobs = [("gaussian", 5, 200), ("gaussian", 50, 200), ("gaussian", 20, 2000)]
    jobs += [("negative_binomial", 5, 24), ("negative_binomial", 50, 24)]
    return pd.DataFrame([in_new_process(of_slides, *job) for job in jobs])


def of_years(n_years):
    rng = np.random.default_rng(0)
    sites = rng.random((2500, 2))
    values = (
        fields(rng, sites, n_years) / 2 + fields(rng, sites, 1) + rng.normal(size=(2500, n_years))
    )
    y, table = panel(sites, values[..., None])
    return {"years": n_years} | _timed(partial(jesf.resf, y, data=table, coords=UV, replicates="t"))


def year_growth(options):
    return pd.DataFrame([in_new_process(of_years, n_years) for n_years in (10, 100)])


def _annual_means(path):
    """The Pacific's sites, and its 33 years as (sites, years)."""
    sites, months, _ = real.pacific(path)
    return sites, months[:, :396].reshape(len(sites), 33, 12).mean(axis=2)


def of_markers(path, n_vectors):
    warnings.simplefilter("ignore", jesf.JesfWarning)
    cells = real.starmap(path)

    def fit():
        basis = jesf.moran_basis(cells.sites, samples=cells.table["slide"], n_vectors=n_vectors)
        given = {"data": cells.table, "coords": cells.sites, "samples": "slide", "basis": basis}
        family = {"family": "negative_binomial", "offset": cells.offset}
        return jesf.resf(cells.y, "~ cell_type", **given, **family)

    return {"job": "STARmap", "vectors": n_vectors} | _timed(fit)


def of_trend(path, n_vectors):
    warnings.simplefilter("ignore", jesf.JesfWarning)
    sites, annual = _annual_means(path)
    y, table = panel(sites, annual[..., None])
    basis = jesf.moran_basis(sites, lonlat=True, n_vectors=n_vectors)
    given = {"data": table, "coords": UV, "basis": basis, "varying": "t", "replicates": "t"}
    return {"job": "Pacific", "vectors": n_vectors} | _timed(partial(jesf.resf, y, "~ t", **given))


def real_data(options):
    """Markers of cell types on three slides, and a map of trends, with two sizes of basis."""
    jobs = [(of_markers, options.starmap, n_vectors) for n_vectors in (None, 100)]
    jobs += [(of_trend, options.pacific, n_vectors) for n_vectors in (200, 80)]
    return pd.DataFrame([in_new_process(*job) for job in jobs])


def add_options(parser):
    parser.add_argument("--starmap", type=Path, help="a CSV file; see benchmarks/real.py")
    parser.add_argument("--pacific", type=Path, help="a CSV file: lon, lat, and months m001...")
    parser.add_argument("--shuffles", type=int, default=4, help="of the Pacific's years")


if __name__ == "__main__":
    parts = (level, trend_maps, slide_growth, year_growth, real_data)
    run_parts("blocks", __doc__, {part.__name__: part for part in parts}, add_options=add_options)
