"""Many responses at once with every model: against a floor."""

import subprocess
import sys
import warnings
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

import jesf
from benchmarks.common import (
    floor,
    in_new_process,
    outside_programs,
    run_parts,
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
    work = simulated(job, count, n)
    [(first, warm)] = warm_seconds(work, repeats=1)
    least = floor(n)
    figures = {"first call": first, "ms each": 1e3 * warm / count, "floor ms": 1e3 * least}
    figures |= {"ratio": warm / count / least, "% outside programs": 100 * outside_programs(work)}
    return {"job": job, "responses": count, "sites": n, **figures}


def floors(options):
    return pd.DataFrame([in_new_process(against_floor, job) for job in SIZES])


def first_call(job):
    [(first, warm)] = warm_seconds(simulated(job, *FIRST_CALLS[job]), repeats=2)
    command = [sys.executable, "-c", IMPORTS]
    [(_, imports)] = warm_seconds(partial(subprocess.run, command, check=True))
    figures = {"first call": first, "warm": warm, "imports": imports}
    return {"job": job, **figures, "extra / imports": (first - warm) / imports}


def first_calls(options):
    return pd.DataFrame([in_new_process(first_call, job) for job in FIRST_CALLS])


if __name__ == "__main__":
    run_parts("batches", __doc__, {part.__name__: part for part in (floors, first_calls)})
