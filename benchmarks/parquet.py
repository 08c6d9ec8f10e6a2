"""A fit from Parquet through Dask, against the same fit in memory. Needs 32 bytes of disk a row."""

import tempfile
from functools import partial
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd

import jesf
from benchmarks.common import in_new_process, peak_gigabytes, run_parts, seconds

FILE_ROWS = 10**6
IN_MEMORY_FILES = 5


def write(folder, n_files):
    """Sorted by place, as files often are."""
    for number in range(n_files):
        rng = np.random.default_rng(number)
        (u, v), (a, b, noise) = rng.uniform(size=(2, FILE_ROWS)), rng.normal(size=(3, FILE_ROWS))
        u = (number + u) / n_files
        y = 1 + 2 * a - b / 2 + np.sin(9 * u) * np.cos(7 * v) + noise
        table = pd.DataFrame({"y": y, "a": a, "b": b, "u": u, "v": v})
        table.astype({"a": "float32", "b": "float32"}).to_parquet(
            Path(folder, f"{number:04}.parquet")
        )


def measure(source, files):
    read = {"Parquet": dd.read_parquet, "memory": pd.read_parquet}[source]
    fit, fits = partial(jesf.resf, "y ~ a + b", coords=["u", "v"]), []
    fit(data=read(files[:1]))  # to compile
    table = read(files)
    time = seconds(lambda: fits.append(fit(data=table)))
    figures = {"seconds": time, "µs a row": 1e6 * time / fits[0].n_obs, "peak GB": peak_gigabytes()}
    return {"from": source, "rows": fits[0].n_obs, **figures, "a (truly 2)": fits[0].coef[1]}


def fit(options):
    options.out.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=options.out) as folder:
        write(folder, options.millions)
        files = sorted(map(str, Path(folder).iterdir()))
        spread = files[:: max(len(files) // IN_MEMORY_FILES, 1)]
        jobs = ("memory", spread), ("Parquet", files)
        return pd.DataFrame([in_new_process(measure, *job) for job in jobs])


def add_options(parser):
    parser.add_argument("--millions", type=int, default=100, help="of rows")


if __name__ == "__main__":
    run_parts("parquet", __doc__, {"fit": fit}, add_options=add_options)
