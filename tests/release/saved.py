"""Fits for the files of each format version, and how each is read again."""

from unittest.mock import patch

import geopandas
import numpy as np
import pandas as pd
import xarray as xr
from sklearn.neighbors import kneighbors_graph

import jesf
from jesf.engine.laplace import compact, solver
from tests.release.observing import (
    COUNTS,
    LEVELS,
    NEW_ROWS,
    PRESENCES,
    UV,
    columns_of,
    of_basis,
    of_fit,
    plots_with_batches,
    small_basis,
)

LIMIT = 0.5


def squash(values):
    return np.tanh(values)


FUNCTIONS = {"squash": squash}


def table():
    """With awkward names and types, and geometry for the fit that has a CRS."""
    rows = plots_with_batches()
    rows = rows.assign(
        **{"a b": 10 * rows["a"] + 50, "a-b": rows["b"] + 3, "2nd": rows["w"]},
        day=pd.Timestamp("2020-01-01") + pd.to_timedelta(rows["block"] % 3, "D"),
        band=pd.cut(rows["b"], [-5, -1, 0, 5]),
        ranked=pd.Categorical(rows["kind"], ["sand", "loam", "clay"], ordered=True),
    )
    points = geopandas.points_from_xy(5e5 + 1000 * rows["u"], 52e5 + 1000 * rows["v"])
    return geopandas.GeoDataFrame(rows, geometry=points, crs=32632)


FORMULAS = {
    "quoted": 'y ~ center(Q("a b")) + scale(`a-b`) + `2nd` + poly(`2nd` * a, 2)',
    "quoted-alike": "y ~ scale(`a b`) + scale(`a-b`)",
    "splines": "y ~ cr(a, df=4, constraints='center') + cc(b, df=3):w + standardize(trials)",
    "nested": "y ~ I(center(a) ** 2) + bs(scale(b), df=3) + scale(poly(w, 2))",
    "factors": "y ~ kind * a + C(year) + wet + C(day) + band + C(block > 5):b",
    "contrasts": "y ~ C(ranked, contr.poly) + C(crew, Treatment('r')) + C(year, contr.helmert)",
    "own-function": "y ~ squash(a) + I(b > LIMIT) + I(wet + trials) + C(wet)",
    "exp10": "y ~ exp10(a / 3)",
    "dates": "y - a ~ days(day) + round(b) + I(wet & (a > 0))",
}


def plots():
    rows = table()
    basis = small_basis(rows, n_vectors=8)
    given = {"data": rows, "coords": UV, "basis": basis}
    mixed = {"groups": ["block", "crew"], **given}
    sphere = small_basis(rows, n_vectors=8, lonlat=True)
    projected = jesf.moran_basis(rows.geometry, knots=rows.geometry[:12])
    neighbours = np.eye(300, k=1) + np.eye(300, k=7)
    areas = {"data": rows, "neighbors": kneighbors_graph(rows[UV], 6), "n_vectors": 12}
    return {
        "weights": jesf.resf("y ~ a + b", weights="w", method="ml", **given),
        "gaps": jesf.resf("y + gappy + holed ~ a + b", **given),
        "grouped-gaps": jesf.resf("grouped + holed ~ a + b", groups=["block", "crew"], **given),
        "varying": jesf.resf("sloped + y ~ a + b", varying=["a", "b"], **given),
        "binomial": jesf.resf("share ~ a + b", family="binomial", weights="trials", **given),
        "poisson-esf": jesf.esf("count + spread ~ a + b", family="poisson", **given),
        "local-many": jesf.resf("rough + noise + holed ~ a + b", local=True, **given),
        "lonlat": jesf.resf("y ~ a + b", data=rows, coords=UV, basis=sphere),
        "crs": jesf.resf("y ~ a + b", data=rows, basis=projected),
        "counts-mixed": jesf.resf("count ~ a + b", family="poisson", varying="a", **mixed),
        "local-mixed": jesf.resf("rough ~ a + b", local=True, weights="w", **mixed),
        "overdispersed": jesf.resf("count + spread ~ a + b", family="negative_binomial", **given),
        "robust": jesf.resf("y + holed ~ a + kind", cov_type="robust", **given),
        "centred": jesf.resf("sloped ~ a + w", varying="w", center_varying=True, **given),
        "visits": jesf.resf(
            "y ~ a", site_effects=True, **given | {"data": rows.round({"u": 0, "v": 0})}
        ),
        "smooth": jesf.resf("y + holed ~ a + b", smooth=["a", "b"], **given),
        "time": jesf.resf("y + sloped ~ a + b", time="day", **given),
        "selected": jesf.resf("sloped ~ a + b", varying=["a", "b"], varying_select="bic", **given),
        "box-cox": jesf.resf("exp(y / 3) ~ a + b", transform="box-cox", **given),
        "yeo-johnson": jesf.resf("count + holed ~ a + b", transform="yeo-johnson", **given),
        "matern": jesf.resf("rough ~ a + b", local=True, local_kernel="matern32", **given),
        "quantiles": jesf.quantile_resf("y ~ a + b", quantiles=[0.2, 0.5], **given),
        "quantiles-many": jesf.quantile_resf("y + holed ~ a + b", quantiles=[0.2, 0.5], **given),
        "spatial-error": jesf.spatial_error("y + holed ~ a + b", **areas),
        "spatial-lag": jesf.spatial_lag("y + holed ~ a + b", **areas),
        "cube": jesf.resf(cube(rows), "~ a + b", coords=UV, basis=basis),
        "basis": basis,
        "graph-basis": jesf.graph_basis(neighbours, n_vectors=4, sign="both"),
        **{name: jesf.esf(formula, **given) for name, formula in FORMULAS.items()},
    }


def batches():
    """Of eight responses, which 0.2.0 fitted by a path of their own."""
    rows = table()
    given = {"X": "~ a + b", "data": rows, "coords": UV, "basis": small_basis(rows, n_vectors=8)}
    return {
        "counts": jesf.resf(COUNTS, family="negative_binomial", offset="exposure", **given),
        "presences": jesf.resf(PRESENCES, family="binomial", groups="crew", **given),
        "groups": jesf.resf(LEVELS, groups="block", **given),
    }


def families():
    """What format 2 could not hold."""
    rows = table()
    given = {"data": rows, "coords": UV, "basis": small_basis(rows, n_vectors=12)}
    counts = {"family": "negative_binomial", **given}
    turned = jesf.moran_basis(rows[UV], n_vectors=12, method="nystrom", anisotropy=(2, 30))
    with patch.object(solver, "SMALL", 0), patch.object(compact, "MAX_EXACT_BYTES", 0):
        by_cell = jesf.resf(COUNTS, "~ a + b", offset="exposure", **counts)
    return {
        "gamma": jesf.resf("exp(y / 3) ~ a + b", family="gamma", **given),
        "tweedie": jesf.resf("I(1.5 * count) ~ a + b", family="tweedie", **given),
        "anisotropic": jesf.resf("y ~ a + b", **given | {"basis": turned}),
        "by-cell": by_cell,
        "own-offsets": jesf.resf("count + spread ~ a + b", offset=["exposure", "log(w)"], **counts),
    }


def blocks():
    """Nor could it hold these."""
    rows = table()
    given = {"data": rows, "coords": UV, "basis": small_basis(rows, n_vectors=12)}
    of_samples = jesf.moran_basis(rows[UV], samples=rows["crew"], n_vectors=6)
    samples = given | {"basis": of_samples, "samples": "crew"}
    return {
        "samples": jesf.resf("y ~ a + b", **samples),
        "counts-in-samples": jesf.resf("count ~ a + b", family="poisson", **samples),
        "replicates": jesf.resf("y ~ a + b", replicates="crew", **given),
        "local-counts": jesf.resf("spread ~ a + b", family="poisson", local=True, **given),
    }


def factors():
    """Nor these."""
    rows = table()
    given = {"X": "~ a + b", "data": rows, "coords": UV, "basis": small_basis(rows, n_vectors=12)}
    rows[LEVELS] += np.outer(np.sin(rows["u"] / 2), np.linspace(-2, 3, 8))
    return {"factors": jesf.resf(LEVELS, factors=2, **given)}


FOLDERS = {
    "plots": plots,
    "batches": batches,
    "families": families,
    "blocks": blocks,
    "factors": factors,
}


def cube(rows):
    """Two runs of a model with a calendar of its own, at stations."""
    values = rows[["y", "sloped", "rough", "noise"]].to_numpy().reshape(-1, 2, 2)
    days = xr.date_range("2001-02-29", periods=2, calendar="360_day", use_cftime=True)
    coords = {name: ("station", rows[name].to_numpy()) for name in [*UV, "a", "b"]}
    return xr.DataArray(values, {**coords, "run": [4, 7], "day": days}, ("station", "run", "day"))


def observe(item):
    rows = table()
    if isinstance(item, jesf.Basis):
        return of_basis(item, rows[UV])
    if item.basis.method == "graph":
        return of_fit(item) | columns_of("impacts", item.impacts())
    return of_fit(item, data=rows[NEW_ROWS])
