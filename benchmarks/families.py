"""Counts and presences on real data, through to glance(): against a floor and the exact optimum."""

import tempfile
import time
import warnings
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
from scipy import sparse

import jesf
from benchmarks import real
from benchmarks.common import (
    floor,
    for_r,
    in_new_process,
    outside_programs,
    peak_gigabytes,
    r_has,
    run_parts,
    run_r,
    seconds,
    warm_seconds,
)
from jesf.engine.laplace import solver

N_PEER_RESPONSES = 5
N_EXACT = 100  # responses that are also fitted exactly


def thinned(path):
    cortex = real.cortex(path)
    return cortex._replace(y=real.transcriptome(cortex, copies=1))


def small_slide(path, n_spots):
    """The spots nearest to the middle of the cortex."""
    cortex = real.cortex(path)
    rows = np.linalg.norm(cortex.sites - cortex.sites.mean(axis=0), axis=1).argsort()[:n_spots]
    return cortex._replace(y=cortex.y[rows], sites=cortex.sites[rows], offset=cortex.offset[rows])


def many_cells(n_cells=200_000, n_genes=500):
    """Simulated, with means from 0.02 to 1 and fields from none to strong."""
    rng = np.random.default_rng(0)
    sites, offset = rng.uniform(0, 10, (n_cells, 2)), rng.normal(0, 0.5, n_cells)

    def gene():
        field = np.sin(sites @ rng.normal(size=2)) * rng.uniform()
        mean = np.exp(offset + rng.uniform(-4, 0) + field)
        return sparse.csc_array(rng.negative_binomial(2, 2 / (2 + mean))[:, None], dtype="f4")

    y = sparse.hstack([gene() for _ in range(n_genes)], format="csr")
    return real.Real(None, None, y, None, sites, offset)


def fitter(data, family, **of_basis):
    warnings.simplefilter("ignore", jesf.JesfWarning)
    basis = jesf.moran_basis(data.sites, **of_basis)
    given = {"coords": data.sites, "basis": basis, "offset": data.offset}
    return partial(jesf.resf, X=data.x, family=family, **given)


def from_the_optimum(fit, fits, y):
    """The worst response's distance from a fit in float64, with no cells and tight tolerances."""
    chosen = np.arange(0, y.shape[1], -(-y.shape[1] // N_EXACT))
    with patch.object(solver, "SMALL", np.inf):
        exact = fit(y[:, chosen])
    return {
        "SEs off": np.nanmax(np.abs(fits.coef[chosen] - exact.coef) / exact.se),
        "% off in SE": 100 * np.nanmax(np.abs(fits.se[chosen] / exact.se - 1)),
        "loglik off": np.nanmax(np.abs(fits.loglik[chosen] - exact.loglik)),
    }


def timed(name, read, family, is_checked=True):
    data = read()
    fit, (n_rows, count), fits = fitter(data, family), data.y.shape, []

    def work():
        fits.append(fit(data.y))
        fits[-1].glance()

    [(first, warm)] = warm_seconds(work, repeats=2 if is_checked else 1)
    row = {"data": name, "family": family, "responses": count, "first call": first}
    row |= {"ms each": 1e3 * warm / count, "floors": warm / count / floor(n_rows)}
    row["not converged"] = np.count_nonzero(
        np.isin(fits[0].status, ["not converged", "separation"])
    )
    if is_checked:
        row |= {"% outside programs": 100 * outside_programs(work)}
        row |= from_the_optimum(fit, fits[0], data.y)
    return row


def genes(options):
    sets = {"cortex": real.cortex, "thinned": thinned}
    return pd.DataFrame(
        in_new_process(timed, name, partial(read, options.cortex), family)
        for family in ("poisson", "negative_binomial")
        for name, read in sets.items()
    )


def species(options):
    sets = {"Swiss trees": partial(real.swiss_trees, options.swiss)}
    sets["New Zealand plants"] = partial(real.nz_plants, options.nz)
    return pd.DataFrame(in_new_process(timed, *job, "binomial") for job in sets.items())


def cells(options):
    return pd.DataFrame([in_new_process(timed, "cells", many_cells, "negative_binomial", False)])


def sizes(options):
    """Time against the rows, with at most 200 vectors, and against the responses."""
    rows, by_spots = [], [(n_spots, 250) for n_spots in (251, 500, 1000, 2000, 4634)]
    for n_spots, count in by_spots + [(4634, count) for count in (1, 2, 4, 7, 8, 16, 64)]:
        data = small_slide(options.cortex, n_spots)
        # One gene again and again, so that every batch has the same work for each.
        y = data.y[:, :count] if count == 250 else np.repeat(data.y[:, :1], count, axis=1)
        work = partial(fitter(data, "poisson", n_vectors=200), y)
        [(_, warm)] = warm_seconds(work, repeats=2 if count == 250 else 7)
        n_lost = np.count_nonzero(work().status == "not converged")
        rows.append({"spots": n_spots, "genes": count, "seconds": warm, "not converged": n_lost})
    return pd.DataFrame(rows)


def whole_transcriptome(path):
    cortex = real.cortex(path)
    y, start = real.transcriptome(cortex), time.perf_counter()
    fits = fitter(cortex, "negative_binomial")(y)
    statuses = fits.glance()["status"].value_counts().to_dict()
    row = {"genes": y.shape[1], "seconds": time.perf_counter() - start, "statuses": str(statuses)}
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "fits.jesf")
        row["saving seconds"] = seconds(partial(fits.save, file))
        return row | {"saved MB": file.stat().st_size / 1e6, "peak GB": peak_gigabytes()}


def transcriptome(options):
    return pd.DataFrame([in_new_process(whole_transcriptome, options.cortex)])


def mgcv(options):
    """`bam` with k = 200, for each response."""
    rows = []
    sets = {"poisson": real.cortex(options.cortex), "binomial": real.swiss_trees(options.swiss)}
    for family, data in sets.items() if r_has("mgcv") else ():
        n_rows, count = data.y.shape
        [(_, warm)] = warm_seconds(partial(fitter(data, family), data.y), repeats=1)
        chosen = np.linspace(0, count - 1, N_PEER_RESPONSES).astype(int)
        table = for_r(data.y[:, 0], np.empty((n_rows, 0)) if data.x is None else data.x, data.sites)
        others = {f"y{number}": data.y[:, number] for number in chosen[1:]}
        known = 0 if data.offset is None else data.offset
        theirs = run_r("mgcv_each", table.assign(**others, known=known, family=family))["seconds"]
        rows.append({"family": family, "bam": theirs.mean(), "ratio": theirs.mean() * count / warm})
    return pd.DataFrame(rows)


def add_paths(parser):
    parser.add_argument("--cortex", type=Path, help="a CSV file: ENSG*, total, x, y")
    parser.add_argument("--swiss", type=Path, help="one with swi*, ddeg, precyy, slope, calc, x, y")
    parser.add_argument("--nz", type=Path, help="one with nz*, four covariates, x, y")


if __name__ == "__main__":
    parts = (genes, species, cells, sizes, transcriptome, mgcv)
    run_parts("families", __doc__, {part.__name__: part for part in parts}, add_options=add_paths)
