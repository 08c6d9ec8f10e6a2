"""Each of spmoran's further models, for one response and for a hundred, beside spmoran itself."""

import warnings
from functools import partial

import libpysal
import numpy as np
import pandas as pd
import spreg
from scipy import sparse
from sklearn.neighbors import kneighbors_graph

import jesf
from benchmarks.common import (
    for_r,
    in_new_process,
    lucas_county,
    peak_gigabytes,
    r_has,
    run_parts,
    run_r,
    seconds,
    warm_seconds,
)

N_RESPONSES = 100
TERMS = ["x0", "x1", "x2"]
ON_LUCAS = ("smooth", "time", "varying_select", "uncentred", "box_cox")
ON_BOSTON = ("quantile", "error", "lag")


def nearest_four(sites):
    nearest = kneighbors_graph(sites, 4)
    return nearest.maximum(nearest.T)


def data_of(job):
    """y, X, the sites and the years."""
    if job in ON_BOSTON:
        tracts = jesf.datasets.boston()
        x = tracts[["CRIM", "RM", "AGE", "NOX"]].to_numpy()
        return tracts["CMEDV"].to_numpy(), x, tracts[["x", "y"]].to_numpy(), np.zeros(len(x))
    y, x, sites = lucas_county()
    y, years = np.exp(y) if job == "box_cox" else y, jesf.datasets.lucas_county()["syear"]
    x = x - x.mean(axis=0) if job == "varying_select" else x
    return y, x[:, :3], sites, years.to_numpy()


def model_of(job, x, sites, years):
    """A function of y, with the basis made."""
    if job in ("error", "lag"):
        model = getattr(jesf, f"spatial_{job}")
        return partial(model, X=x, neighbors=model(x[:, 0], neighbors=nearest_four(sites)).basis)
    given = {"X": x, "coords": sites, "basis": jesf.moran_basis(sites)}
    if job == "quantile":
        return partial(jesf.quantile_resf, quantiles=[0.1, 0.5, 0.9], **given)
    options = {
        "smooth": {"smooth": TERMS},
        "time": {"time": years},
        "varying_select": {"varying": TERMS, "varying_select": "bic"},
        "uncentred": {"varying": TERMS, "varying_select": "bic", "center_varying": False},
        "box_cox": {"transform": "box-cox"},
    }
    return partial(jesf.resf, **options[job], **given)


def held_out(job, n_rows):
    return (np.arange(n_rows) % 5 == 0) & (job in ON_LUCAS)


def time_jesf(job):
    warnings.simplefilter("ignore", jesf.JesfWarning)
    y, x, sites, years = data_of(job)
    held, rng = held_out(job, len(y)), np.random.default_rng(0)
    fit = model_of(job, x[~held], sites[~held], years[~held])
    [(first, warm)], one = warm_seconds(partial(fit, y[~held]), repeats=2), fit(y[~held])
    row = {"job": job, "first call": first, "warm": warm}
    # Others like y, each with a signal and noise of its own.
    noise = rng.normal(size=(np.sum(~held), N_RESPONSES)) * np.geomspace(0.1, 2, N_RESPONSES)
    spread = np.log(y).std() if job == "box_cox" else y.std()
    many = (
        y[~held, None] * np.exp(spread * noise)
        if job == "box_cox"
        else y[~held, None] + spread * noise
    )
    fit(many[:, :8] if job in ("varying_select", "uncentred") else many)
    row["each of 100"] = seconds(partial(fit, many)) / N_RESPONSES
    if job in ("smooth", "time"):
        time = years[held] if job == "time" else None
        errors = one.predict(x[held], coords=sites[held], time=time) - y[held]
        row["rmse"] = np.sqrt(np.mean(errors**2))
    return row | ({"power": one.power} if job == "box_cox" else {})


def beside_spmoran(job, options):
    row = in_new_process(time_jesf, job)
    y, x, sites, years = data_of(job)
    table = for_r(y, x, sites).assign(held=held_out(job, len(y)).astype(int), time=years, job=job)
    if r_has("spmoran"):
        theirs = run_r("spmoran_further", table).iloc[0]
        row |= {
            "spmoran": theirs["seconds"],
            "its power": theirs["power"],
            "its rmse": theirs["rmse"],
        }
        row |= {"times faster": row["spmoran"] / row["warm"]}
        row |= {"for each of 100": row["spmoran"] / row["each of 100"]}
    if job == "smooth" and r_has("mgcv"):
        row["mgcv's rmse"] = run_r("mgcv_smooth", table)["rmse"].item()
    return pd.DataFrame([row])


def fit_many_areas():
    rng = np.random.default_rng(0)
    sites, x = rng.uniform(size=(2, 100_000, 2))
    y = x @ [1, -0.5] + np.sin(9 * sites[:, 0]) + rng.normal(size=len(x))
    time = seconds(partial(jesf.spatial_lag, y, x, neighbors=nearest_four(sites), center_lag=False))
    return {"areas": len(y), "seconds": time, "peak GB": peak_gigabytes()}


def many_areas(options):
    return pd.DataFrame([in_new_process(fit_many_areas)])


def full_rank(options):
    """Data from the full-rank models on a square grid, with ρ = 0.6 and a slope of 1."""
    warnings.filterwarnings("ignore", "Not centred", jesf.JesfWarning)  # only by chance
    warnings.simplefilter("ignore", sparse.SparseEfficiencyWarning)  # spreg's
    rng, rows = np.random.default_rng(0), []
    for side in (20, 50):
        weights = libpysal.weights.lat2W(side, side)
        weights.transform = "r"
        spread = sparse.linalg.factorized(
            sparse.csc_array(sparse.eye(side**2) - 0.6 * weights.sparse)
        )
        basis = jesf.spatial_error(rng.normal(size=side**2), neighbors=weights.sparse).basis
        for _ in range(20):
            x, noise = rng.normal(size=(2, side**2, 1))
            draws = {"lag": spread(x + noise), "error": x + spread(noise)}
            for kind, peer in {"lag": spreg.ML_Lag, "error": spreg.ML_Error}.items():
                fit = getattr(jesf, f"spatial_{kind}")(draws[kind], x, neighbors=basis)[0]
                slope, rho = peer(draws[kind], x, weights, method="LU").betas[1:, 0]
                found = {"rho": fit.rho, "its rho": rho, "slope": fit.coef[1], "its slope": slope}
                found["total"] = fit.impacts()["total"].item()
                found["its total"] = slope / (1 - rho) if kind == "lag" else slope
                rows.append({"model": kind, "areas": side**2, "vectors": basis.n_vectors, **found})
    return pd.DataFrame(rows).groupby(["model", "areas", "vectors"], as_index=False).mean()


if __name__ == "__main__":
    parts = {job: partial(beside_spmoran, job) for job in ON_LUCAS + ON_BOSTON}
    run_parts("spmoran", __doc__, parts | {part.__name__: part for part in (many_areas, full_rank)})
