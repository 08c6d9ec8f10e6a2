"""Real data sets that the project may not ship, read from the paths that a user gives."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from benchmarks.calibration.fields import smooth_fields


class Real(NamedTuple):
    table: pd.DataFrame
    names: pd.Index  # of the responses
    y: np.ndarray
    x: np.ndarray | None
    sites: np.ndarray
    offset: np.ndarray | None


def read_table(path):
    if path is None:
        raise SystemExit("This part needs the path of its data; see --help.")
    return pd.read_csv(path)


def _read(path, responses):
    table = read_table(path)
    y = table.filter(regex=responses)
    return Real(table, y.columns, y.to_numpy(), None, table[["x", "y"]].to_numpy(float), None)


def cortex(path):
    """500 genes at 4,634 Visium spots, from the Lieber Institute's spatialLIBD data."""
    real = _read(path, "^ENSG")
    return real._replace(offset=np.log(real.table["total"].to_numpy(float)))


def swiss_trees(path):
    """30 species at 10,013 sites, from Zimmermann, Wohlgemuth and Abegg in R's disdat."""
    real = _read(path, r"^swi\d")
    return real._replace(x=real.table[["ddeg", "precyy", "slope", "calc"]].to_numpy(float))


def nz_plants(path):
    """22 species at 19,120 sites, from the NCEAS data of Elith and others in R's disdat."""
    real = _read(path, r"^nz\d")
    return real._replace(x=real.table.drop(columns=[*real.names, "x", "y"]).to_numpy(float))


def transcriptome(real, copies=36):
    """Each gene many times, thinned to between 1 and 100% of its reads."""
    rng = np.random.default_rng(0)
    shares = 10 ** rng.uniform(-2, 0, (copies, real.y.shape[1]))
    parts = [sparse.csr_array(rng.binomial(real.y, own).astype(np.float32)) for own in shares]
    return sparse.hstack(parts, format="csr")


def pacific(path, cloudy=0.3, length=5):
    """399 monthly anomalies of NOAA's sea temperatures at 2,261 cells, by way of R's STRbook.

    It returns the sites, the anomalies, and for each month the cells under simulated clouds.
    Those are the highest parts of a smooth field whose scale is `length` degrees.
    """
    cells = read_table(path)
    sites, y = cells[["lon", "lat"]].to_numpy(float), cells.filter(regex=r"^m\d").to_numpy()
    thickness = smooth_fields(sites, y.shape[1], np.random.default_rng(0), length)
    return sites, y, thickness > np.quantile(thickness, 1 - cloudy, axis=0)


def starmap(path):
    """166 genes in 3,190 cells on three slides of mouse cortex, from Wang and others (2018)."""
    real = _read(path, "^(?!(slide|x|y|cell_type|domain)$)")
    return real._replace(offset=np.log(real.y.sum(axis=1)))
