"""What the benchmarks share: timing, tables, and results that survive an interruption."""

import os
import platform
import time
from pathlib import Path

import jax
import pandas as pd

OUTPUT = Path(__file__).parent / "output"


def seconds(work):
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def warm_seconds(*jobs, repeats=3):
    """For each job, (first run, best of the later runs). Jobs take turns, to share any noise."""
    times = [[seconds(job) for job in jobs] for _ in range(1 + repeats)]
    return [(own[0], min(own[1:])) for own in zip(*times, strict=True)]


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
