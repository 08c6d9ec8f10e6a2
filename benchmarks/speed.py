"""Speed and memory on JAX's default device, against floors, spmoran and mgcv."""

import subprocess
import sys
import warnings
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import linalg, sparse

import jesf
from benchmarks.common import (
    for_r,
    in_new_process,
    lucas_county,
    peak_gigabytes,
    r_has,
    run_parts,
    run_r,
    warm_seconds,
)

COLD_FIT = """import jesf
homes = jesf.datasets.lucas_county()
formula = "log(price) ~ age + log(TLA) + log(lotsize) + rooms + beds"
print(jesf.resf(formula, data=homes, coords=["x", "y"]))"""
IMPORTS = "import jax, optax, sklearn.cluster, pandas, formulaic"


def mixed_responses(n, count):
    """A third each with strong, weak and no spatial signal."""
    return jesf.simulate(n, sigma_gamma=np.resize([1, 0.05, 0], count))


def fit_given(data, y=None):
    return jesf.resf(data.y if y is None else y, data.X, coords=data.coords, basis=data.basis)


def against(job, times, yardstick, reference):
    first, warm = times
    figures = {"first call": first, "seconds": warm, "yardstick": yardstick}
    return {"job": job, **figures, "its seconds": reference, "ratio": warm / reference}


def peer(job, times, task, table):
    package = task.partition("_")[0]
    if not r_has(package):
        return []
    found = run_r(task, table).mean()
    return [against(job, times, package, found["seconds"]) | {"its GB": found["gigabytes"]}]


def many_responses():
    data = mixed_responses(20_000, 1000)
    vectors = data.basis.vectors(data.coords)
    matrix = vectors.T @ vectors + np.eye(200)

    def floor():
        vectors.T @ data.y
        for _ in range(1000):
            linalg.cholesky(matrix)

    fits = []  # a fit keeps its p-values, so each is asked only once
    ours, tests, (_, least) = warm_seconds(
        lambda: fits.append(fit_given(data)), lambda: fits.pop().glance(), floor, repeats=5
    )
    table = for_r(data.y[:, 0], data.X, data.coords).assign(y2=data.y[:, 1], y3=data.y[:, 2])
    return [
        against("1,000 responses", ours, "floor", least),
        against("the same, with spatial_p", np.add(ours, tests), "without", ours[1]),
        *peer("each response", np.divide(ours, 1000), "spmoran_each", table),
    ]


def many_rows():
    data, columns = jesf.simulate(10**6), np.ones((10**6, 205))
    copy = columns.copy()  # or NumPy would use the symmetry
    fit = partial(jesf.resf, data.y, data.X, coords=data.coords)
    ours, (_, least) = warm_seconds(fit, lambda: columns.T @ copy)
    return [against("1,000,000 rows", ours, "floor", least)]


def cold():
    def process(code):
        return partial(
            subprocess.run, [sys.executable, "-c", code], check=True, capture_output=True
        )

    ours, (_, least) = warm_seconds(process(COLD_FIT), process(IMPORTS))
    return [against("cold, Lucas County", ours, "imports", least)]


def stepwise():
    boston = jesf.datasets.boston()
    y, sites = boston["CMEDV"].to_numpy(), boston[["x", "y"]].to_numpy()
    x = boston[["CRIM", "ZN", "INDUS", "CHAS", "NOX", "RM", "AGE"]].to_numpy()
    [ours] = warm_seconds(partial(jesf.esf, y, x, coords=sites, select="stepwise"), repeats=9)
    return peer("stepwise ESF, Boston", ours, "spmoran_stepwise", for_r(y, x, sites))


def varying():
    y, x, sites = lucas_county()
    given = {"coords": sites, "varying": ["x0", "x1", "x2"], "center_varying": False}
    [ours] = warm_seconds(partial(jesf.resf, y, x, **given))
    return peer("4 varying coefficients", ours, "spmoran_varying", for_r(y, x, sites))


def gaps():
    data, rng = mixed_responses(20_000, 400), np.random.default_rng(0)
    gappy = data.y.copy()
    gappy[rng.integers(20_000, size=(5, 400)), np.arange(400)] = np.nan
    warnings.simplefilter("ignore", jesf.JesfWarning)
    ours, (_, whole) = warm_seconds(partial(fit_given, data, gappy), partial(fit_given, data))
    return [against("400 responses, 5 gaps each", ours, "no gaps", whole)]


def ratios(options):
    jobs = many_responses, many_rows, cold, stepwise, varying, gaps
    return pd.DataFrame([row for job in jobs for row in in_new_process(job)])


def prepare(job, size):
    """The work, and the bytes of its inputs."""
    rng = np.random.default_rng(0)
    if job == "graph areas":
        line = sparse.eye_array(size := round(size**0.5), k=1)
        return partial(jesf.graph_basis, sparse.kronsum(line, line)), 0
    n = {"responses": 20_000, "sparse responses": 50_000, "vectors": 20_000}.get(job, size)
    n = 100_000 if job == "group levels" else n
    sites, x = rng.uniform(size=(2, n, 2))
    y, options = np.sin(9 * sites[:, 0]) + x[:, 0] + rng.normal(size=n), {}
    if job in ("responses", "sparse responses"):
        options["basis"] = jesf.moran_basis(sites)
    if job == "responses":
        y = rng.normal(size=(n, size))
        y[:, 0::3] += np.sin(9 * sites[:, :1])
        y[:, 1::3] += 0.05 * np.sin(9 * sites[:, :1])
    elif job == "sparse responses":
        places = np.arange(0, size, 20, np.int32) + rng.integers(
            20, size=(n, size // 20), dtype=np.int32
        )
        starts = np.arange(n + 1, dtype=np.int32) * places.shape[1]
        y = sparse.csr_array((rng.exponential(size=places.size), places.ravel(), starts), (n, size))
    elif job == "vectors":
        options["basis"] = jesf.moran_basis(sites, n_vectors=size)
    elif job == "group levels":
        options["groups"] = rng.integers(size, size=n)
        y += rng.normal(size=size)[options["groups"]]
    elif job == "local rows":
        cells = (sites * (n / 10) ** 0.5).astype(int)
        y += rng.normal(size=cells.max(axis=0) + 1)[tuple(cells.T)]
        options["local"] = True
    elif job == "poisson rows":
        y, options["family"] = rng.poisson(np.exp(np.sin(9 * sites[:, 0]) + x[:, 0])), "poisson"
    held = y.data.nbytes + y.indices.nbytes if sparse.issparse(y) else y.nbytes
    return partial(jesf.resf, y, x, coords=sites, **options), held + x.nbytes + sites.nbytes


def measure(job, size):
    work, held = prepare(job, size)
    [(first, warm)] = warm_seconds(work, repeats=1 if job in ("graph areas", "local rows") else 2)
    figures = {"first call": first, "seconds": warm, "inputs GB": held / 1e9}
    return {"job": job, "size": size, **figures, "peak GB": peak_gigabytes()}


def measure_all(**sizes):
    jobs = [(job.replace("_", " "), size) for job, own in sizes.items() for size in own]
    return pd.DataFrame([in_new_process(measure, *job) for job in jobs])


def growth(options):
    return measure_all(
        rows=(10**5, 10**6, 10**7),
        responses=(1000, 10_000),
        sparse_responses=[20_000],
        vectors=(200, 1000),
    )


def extensions(options):
    return measure_all(
        group_levels=[5000], poisson_rows=[10**5], local_rows=(10**5, 10**6), graph_areas=[10**5]
    )


def by_rows(options):
    """A whole fit of one response, knots included."""
    rows = []
    for n in (10_000, 100_000, 500_000):
        data = jesf.simulate(n)
        [ours] = warm_seconds(partial(jesf.resf, data.y, data.X, coords=data.coords))
        rows.append({"rows": n, "method": "jesf", "seconds": ours[1]})
        for package in filter(r_has, ("spmoran", "mgcv")):
            found = run_r(package, for_r(data.y, data.X, data.coords)).iloc[0]
            rows.append(
                {"rows": n, "method": package, **found, "ratio": found["seconds"] / ours[1]}
            )
    return pd.DataFrame(rows)


def draw(table, path):
    figure = Figure(figsize=(5.5, 3.5), layout="constrained")
    ax = figure.subplots()
    for method, own in table.groupby("method"):
        ax.loglog(own["rows"], own["seconds"], "o-", label=method)
    ax.set(xlabel="rows", ylabel="seconds for one response")
    ax.legend(frameon=False)
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (ratios, by_rows, growth, extensions)}
    tables, folder = run_parts("speed", __doc__, parts)
    if "by_rows" in tables:
        draw(tables["by_rows"], folder / "time-by-rows.png")
