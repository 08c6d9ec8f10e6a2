"""What the benchmarks share: timing, tables, and results that survive an interruption."""

import argparse
import multiprocessing
import os
import platform
import re
import shutil
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from pathlib import Path
from unittest.mock import patch

import jax
import numpy as np
import pandas as pd

import jesf
from jesf.runtime import compilation

OUTPUT = Path(__file__).parent / "output"
FLOOR = """
import sys, timeit, numpy, threadpoolctl
columns, copy = numpy.ones((2, int(sys.argv[1]), 205))  # or NumPy would use the symmetry
matrix = numpy.eye(200) + 1
best = lambda work: min(timeit.repeat(work, number=1, repeat=100))
print(best(lambda: columns.T @ copy) + 10 * best(lambda: numpy.linalg.cholesky(matrix)))
print({own.get("architecture") for own in threadpoolctl.threadpool_info()} - {None})
"""


def seconds(work):
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def warm_seconds(*jobs, repeats=3):
    """For each job, (first run, best of the later runs). Jobs take turns, to share any noise."""
    times = [[seconds(job) for job in jobs] for _ in range(1 + repeats)]
    return [(own[0], min(own[1:])) for own in zip(*times, strict=True)]


def outside_programs(work):
    """The share of the time in which no compiled program runs, if each is waited for."""
    spans, jitted = [], compilation._jitted

    def waited_for(*key):
        def run(*arguments):
            start = time.perf_counter()
            result = jax.block_until_ready(jitted(*key)(*arguments))
            spans.append((start, time.perf_counter()))
            return result

        return run

    with patch.object(compilation, "_jitted", waited_for):
        total = seconds(work)
    starts, ends = np.transpose(sorted(spans))
    ends = np.maximum.accumulate(ends)
    return 1 - np.sum(ends - np.maximum(starts, np.r_[0, ends[:-1]])) / total


@cache
def floor(n_rows):
    """The seconds of one Gram matrix of 205 columns and ten Cholesky factors, in NumPy.

    Variables such as OPENBLAS_CORETYPE would keep it from the processor's best kernels. Each part
    is timed by itself, since the idle threads of one slow the other down.
    """
    environment = {name: own for name, own in os.environ.items() if "OPENBLAS_" not in name}
    command = [sys.executable, "-c", FLOOR, str(n_rows)]
    least, kernel = subprocess.check_output(command, env=environment, text=True).splitlines()
    print(f"The floor for {n_rows:,} rows is {1e3 * float(least):.2f} ms, with {kernel}.")
    return float(least)


def markdown(table, digits=3):
    def cell(value):
        if isinstance(value, float):
            return "" if pd.isna(value) else f"{value:,.{digits}f}"
        return " ".join(map(str, value)) if isinstance(value, tuple) else str(value)

    rows = [list(table.columns), ["---"] * table.shape[1], *table.itertuples(index=False)]
    return "\n".join("| " + " | ".join(map(cell, row)) + " |" for row in rows)


def remembered(path, compute):
    """The table in `path`; computed and written whole if it is not there yet."""
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        partial = path.with_suffix(".partial")
        compute().to_csv(partial, index=False)
        partial.replace(path)
        print("finished", path.stem, flush=True)
    return pd.read_csv(path)


def hardware():
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    names = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    return (
        f"{os.cpu_count()} cores of {names[0] if names else platform.machine()}; "
        f"JAX {jax.__version__} on {jax.devices()[0].device_kind}; "
        f"Python {platform.python_version()}"
    )


def peak_gigabytes():
    """Of this process. Linux's getrusage would count the parent's peak too."""
    status = Path("/proc/self/status")
    found = re.search(r"VmHWM:\s*(\d+)", status.read_text()) if status.exists() else None
    return int(found[1]) * 1024 / 1e9 if found else float("nan")


def in_new_process(function, *arguments):
    """So that compile time and peak memory are the job's own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


@cache
def r_has(package):
    command = ["Rscript", "-e", f"library({package})"]
    found = shutil.which("Rscript") and not subprocess.run(command, capture_output=True).returncode
    if not found:
        print(f"R does not have {package}, so it is left out.", flush=True)
    return bool(found)


def run_r(task, table, more=None):
    """A task of peers.R on a table, and the table that it returns."""
    with tempfile.TemporaryDirectory() as folder:
        given, result = Path(folder, "given.csv"), Path(folder, "result.csv")
        table.to_csv(given, index=False)
        command = ["Rscript", Path(__file__).with_name("peers.R"), task, given, result]
        if more is not None:
            command.append(Path(folder, "more.csv"))
            more.to_csv(command[-1], index=False)
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        return pd.read_csv(result)


def for_r(y, x, coords):
    """The columns that peers.R expects."""
    columns = {f"x{k}": column for k, column in enumerate(np.transpose(x), 1)}
    return pd.DataFrame({"y": y, **columns, "u": coords[:, 0], "v": coords[:, 1]})


def lucas_county():
    """y, X and the sites of log(price) ~ log(TLA) + age + log(lotsize) + rooms + beds."""
    homes = jesf.datasets.lucas_county()
    x = np.column_stack(
        [np.log(homes.TLA), homes.age, np.log(homes.lotsize), homes.rooms, homes.beds]
    )
    return np.log(homes.price.to_numpy()), x, homes[["x", "y"]].to_numpy()


def run_parts(name, description, parts, arguments=None, add_options=None):
    """A command whose parts each print a table. A part that has finished is not run again."""
    parser = argparse.ArgumentParser(prog=f"python -m benchmarks.{name}", description=description)
    parser.add_argument("parts", nargs="*", help=f"by default all of: {', '.join(parts)}")
    parser.add_argument("--out", type=Path, default=OUTPUT)
    if add_options:
        add_options(parser)
    options, tables = parser.parse_args(arguments), {}
    if unknown := set(options.parts) - set(parts):
        parser.error(f"there is no part {unknown}")
    print(hardware())
    for part in options.parts or parts:
        path = options.out / name / f"{part}.csv"
        tables[part] = remembered(path, partial(parts[part], options))
        print(f"\n## {part}\n\n{markdown(tables[part], 4)}\n", flush=True)
    return tables, options.out / name
