"""Many responses at once with every model: against a floor, mgcv and their own single fits."""

import subprocess
import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse, special

import jesf
from benchmarks.common import (
    floor,
    for_r,
    in_new_process,
    peak_gigabytes,
    r_has,
    run_parts,
    run_r,
    seconds,
    warm_seconds,
)
from benchmarks.speed import IMPORTS, mixed_responses

# The responses and the sites of each job.
SIZES = {
    "poisson": (300, 5000),
    "binomial": (50, 20_000),
    "negative_binomial": (300, 5000),
    "groups": (300, 5000),
    "gaps": (300, 5000),
    "varying": (300, 5000),
    "local": (100, 5000),
}
FIRST_CALLS = {"gaussian": (1000, 20_000), "poisson": SIZES["poisson"]}
N_PEER_RESPONSES = 5


def simulated(job, count, n):
    """A call that fits the job."""
    data, rng = mixed_responses(n, count), np.random.default_rng(0)
    y, eta, options = data.y, 0.7 * data.spatial + 0.3 * data.X[:, :1], {}
    if job == "poisson":
        y, options = rng.poisson(np.exp(eta)), {"family": job}
    elif job == "binomial":
        y, options = rng.binomial(1, special.expit(eta - 1)), {"family": job}
    elif job == "negative_binomial":
        y, options = rng.negative_binomial(3, 3 / (3 + np.exp(eta))), {"family": job}
    elif job == "groups":
        groups = rng.integers(10, size=n)
        y, options = y + rng.normal(0, 0.5, (10, count))[groups], {"groups": groups}
    elif job == "gaps":
        warnings.filterwarnings("ignore", "Dropped")
        y = np.where(rng.random(y.shape) < 0.3, np.nan, y)
    elif job == "varying":
        y, options = y + 0.5 * data.X[:, :1] * np.roll(data.spatial, 1, axis=1), {"varying": "x0"}
    elif job == "local":
        cells = ((data.coords - data.coords.min(axis=0)) / np.ptp(data.coords) * 30).astype(int)
        rough = rng.normal(size=(31, 31, count))[tuple(cells.T)]
        y, options = y + rough * np.resize([1, 0], count), {"local": True}
    return partial(jesf.resf, y, data.X, coords=data.coords, basis=data.basis, **options)


def against_floor(job):
    count, n = SIZES[job]
    [(first, warm)] = warm_seconds(simulated(job, count, n), repeats=1)
    least = floor(n)
    figures = {"first call": first, "ms each": 1e3 * warm / count, "floor ms": 1e3 * least}
    return {"job": job, "responses": count, "sites": n, **figures, "ratio": warm / count / least}


def floors(options):
    return pd.DataFrame([in_new_process(against_floor, job) for job in SIZES])


def read_real(path, family):
    """y, X, the sites and the offset."""
    table = pd.read_csv(path)
    if family == "binomial":
        y, x = table.filter(regex=r"^swi\d"), table[["ddeg", "precyy", "slope", "calc"]]
        offset = np.zeros(len(table))
    else:
        y, x, offset = table.filter(regex="^ENSG"), table[[]], np.log(table["total"])
    return [np.asarray(part, float) for part in (y, x, table[["x", "y"]], offset)]


def on_real_data(path, family):
    y, x, sites, offset = read_real(path, family)
    given = {"coords": sites, "basis": jesf.moran_basis(sites), "offset": offset}
    fit = partial(jesf.resf, X=x if x.size else None, family=family, **given)
    batches = []
    [(_, warm)] = warm_seconds(lambda: batches.append(fit(y)), repeats=1)
    each, alone = warm / y.shape[1], [fit(own) for own in y.T]
    coef, se, loglik = (
        np.array([getattr(one, name) for one in alone]) for name in ("coef", "se", "loglik")
    )
    row = {
        "family": family,
        "responses": y.shape[1],
        "ms each": 1e3 * each,
        "most SEs off": np.max(np.abs(batches[0].coef - coef) / se),
        "most loglik off": np.max(np.abs(batches[0].loglik - loglik)),
    }
    if r_has("mgcv"):
        chosen = np.linspace(0, y.shape[1] - 1, N_PEER_RESPONSES).astype(int)
        others = {f"y{number}": y[:, number] for number in chosen[1:]}
        table = for_r(y[:, 0], x, sites).assign(**others, known=offset, family=family)
        theirs = run_r("mgcv_each", table)["seconds"].mean()
        row |= {"bam ms each": 1e3 * theirs, "times faster": theirs / each}
    return row


def real(name, family, options):
    path = getattr(options, name)
    if path is None:
        raise SystemExit(f"This part needs the path of its data, as --{name}.")
    return pd.DataFrame([in_new_process(on_real_data, path, family)])


def many_sparse_counts(count=20_000, n=5000):
    data, rng = mixed_responses(n, 100), np.random.default_rng(0)
    means = np.exp(0.7 * data.spatial + rng.uniform(-4, -1, 100))
    parts = [sparse.csr_array(rng.poisson(means).astype(np.float32)) for _ in range(count // 100)]
    y = sparse.hstack(parts, format="csr")
    del parts
    given = {"coords": data.coords, "basis": data.basis, "family": "poisson"}
    time = seconds(partial(jesf.resf, y, data.X, **given))
    figures = {"seconds": time, "peak GB": peak_gigabytes()}
    return {"responses": count, "sites": n, "non-zero": y.nnz / n / count, **figures}


def memory(options):
    return pd.DataFrame([in_new_process(many_sparse_counts)])


def first_call(job):
    [(first, warm)] = warm_seconds(simulated(job, *FIRST_CALLS[job]), repeats=2)
    command = [sys.executable, "-c", IMPORTS]
    [(_, imports)] = warm_seconds(partial(subprocess.run, command, check=True))
    figures = {"first call": first, "warm": warm, "imports": imports}
    return {"job": job, **figures, "extra / imports": (first - warm) / imports}


def first_calls(options):
    return pd.DataFrame([in_new_process(first_call, job) for job in FIRST_CALLS])


def add_paths(parser):
    parser.add_argument("--cortex", type=Path, help="a CSV file: ENSG*, total, x, y")
    parser.add_argument("--swiss", type=Path, help="one with swi*, ddeg, precyy, slope, calc, x, y")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (floors, first_calls, memory)}
    parts["swiss"] = partial(real, "swiss", "binomial")
    parts["cortex"] = partial(real, "cortex", "poisson")
    parts["cortex_overdispersed"] = partial(real, "cortex", "negative_binomial")
    run_parts("batches", __doc__, parts, add_options=add_paths)
