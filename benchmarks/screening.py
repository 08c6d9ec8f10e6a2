"""`spatial_test` on the cortex: its level, reach, ranking, speed and size, beside its peers."""

import importlib.util
import subprocess
import sys
import tempfile
import warnings
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import linalg, sparse, special, stats
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

import jesf
from benchmarks.calibration.fields import smooth_fields
from benchmarks.calibration.significance import rates
from benchmarks.common import (
    floor,
    in_new_process,
    outside_programs,
    peak_gigabytes,
    r_has,
    run_parts,
    run_r,
    seconds,
    warm_seconds,
)
from benchmarks.real import cortex, transcriptome

N_NULL = 6000
PATCHY = {"IGKC": "ENSG00000211592", "HBB": "ENSG00000244734", "MOBP": "ENSG00000168314"}
NEW_PROCESS = """
import sys, numpy, scipy.sparse, jesf
given = numpy.load(sys.argv[2])
jesf.spatial_test(scipy.sparse.load_npz(sys.argv[1]), **given)
"""


@cache
def slide(path):
    """The cortex, and the arguments that test counts on it."""
    real = cortex(path)
    return real, {
        "coords": real.sites,
        "basis": jesf.moran_basis(real.sites),
        "offset": real.offset,
    }


def draw_counts(shapes, reads, size, rng):
    """Negative binomial, with means in proportion to `shapes` (n, R) and log-uniform totals."""
    totals = np.exp(rng.uniform(*np.log(reads), shapes.shape[1]))
    means = shapes / shapes.sum(axis=0) * totals
    return rng.poisson(means * rng.gamma(size, 1 / size, means.shape))


def null_cases(real, rng):
    """The name of each, y, and the arguments that differ from those of plain counts."""
    n = len(real.sites)
    sizes = np.exp(real.offset)[:, None].repeat(N_NULL, axis=1)
    for reads, size in ((5, 50), 2), ((50, 500), 1), ((500, 20_000), 0.5), ((5000, 200_000), 30):
        yield f"{reads[0]:,} to {reads[1]:,} reads", draw_counts(sizes, reads, size, rng), {}
    y = draw_counts(sizes, (200, 5000), 10, rng)
    y[rng.integers(n, size=N_NULL), np.arange(N_NULL)] = 5000
    yield "one count of 5,000", y, {}
    y = draw_counts(sizes, (5, 200_000), 2, rng)
    yield "library size from y", y, {"offset": None, "library_size": True}

    smooth = smooth_fields(real.sites / np.ptp(real.sites), 1, rng)
    types = pd.get_dummies(real.table["layer"].fillna("none"), drop_first=True).to_numpy(float)
    mixed = np.eye(8)[rng.integers(8, size=n)][:, 1:]
    for name, x in {
        "layers": types,
        "mixed cell types": mixed,
        "a smooth covariate": smooth,
    }.items():
        effects = np.exp(x @ rng.normal(0, 0.7, (x.shape[1], N_NULL)))
        for reads in (5, 500), (500, 200_000):
            y = draw_counts(sizes * effects, reads, 2, rng)
            yield f"{name}, {reads[0]:,} to {reads[1]:,} reads", y, {"X": x}
    levels = rng.uniform(-6, 3, N_NULL)
    yield "presences", rng.random(sizes.shape) < special.expit(levels), {"offset": None}
    eta = levels + smooth * rng.normal(size=N_NULL)
    y = rng.random(sizes.shape) < special.expit(eta)
    yield "presences, a smooth covariate", y, {"offset": None, "X": smooth}


def level(options):
    """6,000 responses with no signal in each case, at the cortex's sites and library sizes."""
    real, given = slide(options.cortex)
    cases = null_cases(real, np.random.default_rng(0))
    tables = ((name, jesf.spatial_test(y, **given | more)) for name, y, more in cases)
    return pd.DataFrame({"case": name, **rates(table.dropna())} for name, table in tables)


def normalised(y, offset):
    return np.log1p(y * np.exp(np.median(offset) - offset)[:, None])


def morans_i(values, sites, n_neighbours):
    """Of each column, and its p-value by the normal approximation."""
    n = len(sites)
    nearest = KDTree(sites).query(sites, n_neighbours + 1)[1][:, 1:]
    starts = n_neighbours * np.arange(n + 1)
    weights = sparse.csr_array((np.full(nearest.size, 1 / n_neighbours), nearest.ravel(), starts))
    centred = values - values.mean(axis=0)
    statistic = np.sum(centred * (weights @ centred), axis=0) / np.sum(centred**2, axis=0)
    spread = np.sqrt(((weights + weights.T) ** 2).sum() / 2) / n
    return statistic, special.ndtr(-(statistic + 1 / n) / spread)


def fine_patterns(real, given, rng, count=200):
    """The name of each, its fold changes (n, count), and the arguments of its test."""
    sites, tree = real.sites, KDTree(real.sites)
    folds = np.ones((len(sites), count))
    spots = tree.query(sites[rng.integers(len(sites), size=count)], 7)[1]
    np.put_along_axis(folds, spots.T, 50, axis=0)
    yield "a 50-fold hot spot of seven spots", folds, given

    angles, spacing = rng.uniform(0, np.pi, count), np.median(tree.query(sites, 2)[0][:, 1])
    along = (sites - sites.mean(axis=0)) @ [np.cos(angles), np.sin(angles)]
    is_in = np.abs(along - rng.normal(0, 5 * spacing, count)) < spacing / 2
    yield "an 8-fold layer one spot wide", np.where(is_in, 8.0, 1), given

    cells = rng.uniform(size=(20_000, 2))
    clusters = KDTree(cells).query(rng.uniform(size=(count, 60, 2)), 5)[1].reshape(count, -1)
    folds = np.ones((len(cells), count))
    np.put_along_axis(folds, clusters.T, 8, axis=0)
    yield "60 8-fold clusters of five cells", folds, {"coords": cells, "offset": np.zeros(20_000)}


def reach(options):
    """The responses found at p < 0.001, beside Moran's I on 6 neighbours or the robust test.

    Moran's p-values are too small on sparse counts, so it is also held to a simulated level.
    """
    real, given = slide(options.cortex)
    rng, rows = np.random.default_rng(0), []

    def add(name, y, own, peers):
        found = np.sum(jesf.spatial_test(y, **own)["spatial_p"] < 1e-3)
        rows.append({"pattern": name, "of": y.shape[1], "spatial_test": found, **peers})

    def morans_p(y, own):
        return morans_i(normalised(y, own["offset"]), own["coords"], 6)[1]

    for name, folds, own in fine_patterns(real, given, rng):
        sizes = np.exp(own["offset"] - np.median(own["offset"]))[:, None]
        for mean in (0.05, 0.2, 1):
            y = rng.poisson(mean * sizes * folds)
            p = morans_p(y, own)
            flat = [morans_p(rng.poisson(mean * sizes, folds.shape), own) for _ in range(20)]
            peers = {"Moran's I": np.sum(p < 1e-3), "held": np.sum(p < np.quantile(flat, 1e-3))}
            add(f"{name}, mean {mean}", y, own, peers)
    fields = smooth_fields(real.sites / np.ptp(real.sites), 200, rng)
    means = np.exp(real.offset - np.median(real.offset))[:, None] * np.exp(0.2 * fields)
    broad = {f"a broad field, mean {mean}": rng.poisson(mean * means) for mean in (0.1, 0.3)}
    broad |= {
        f"{share:.0%} of real reads": rng.binomial(real.y[:, :200], share) for share in (0.03, 0.1)
    }
    for name, y in broad.items():
        robust = jesf.resf(y, family="poisson", spatial_test="robust", **given).glance()
        add(name, y, given, {"robust": np.sum(robust["spatial_p"] < 1e-3)})
    return pd.DataFrame(rows)


def patchy_genes(options):
    real, given = slide(options.cortex)
    table = jesf.spatial_test(real.y, **given).set_index(real.names)
    ranks = table[["spatial_z", "spatial_share"]].rank(ascending=False).loc[[*PATCHY.values()]]
    return ranks.add_prefix("rank by ").assign(gene=[*PATCHY])


def spark_x(y, sites):
    """Its combined p-values and its seconds. NaN for a gene without a count."""
    entries = sparse.coo_array(y)
    counts = pd.DataFrame({"site": entries.row + 1, "gene": entries.col + 1, "count": entries.data})
    found = run_r("SPARK_x", pd.DataFrame(sites, columns=["u", "v"]), counts)
    return found.set_index("gene")["p"].reindex(range(1, y.shape[1] + 1)), found["seconds"][0]


def ranking(options, n_genes=50):
    """Kendall's tau with the share of a gene's smooth mean that is left unshuffled, in 21 steps."""
    real, given = slide(options.cortex)
    rng, shares, rows = np.random.default_rng(0), np.linspace(0, 1, 21), []
    chosen = jesf.spatial_test(real.y, **given)["spatial_z"].nlargest(n_genes).index
    fits = jesf.resf(real.y[:, chosen], family="negative_binomial", **given)
    smooth = fits.predict(coords=real.sites, offset=np.median(real.offset))[..., None]
    means = shares * smooth + (1 - shares) * rng.permuted(smooth, axis=0)
    noise = rng.gamma(fits.size[:, None], 1 / fits.size[:, None], means.shape)
    for name, offset in {"even": 0 * real.offset, "the cortex's": real.offset}.items():
        sizes = np.exp(offset - np.median(offset))[:, None, None]
        for depth in (1, 0.1):
            y = rng.poisson(depth * sizes * means * noise).reshape(len(sizes), -1)
            scores = {
                "spatial_share": jesf.spatial_test(y, **given | {"offset": offset})["spatial_share"]
            }
            for count in (6, 36):
                scores[f"Moran's I, {count}"] = morans_i(normalised(y, offset), real.sites, count)[
                    0
                ]
            if r_has("SPARK"):
                scores["SPARK-X"] = -spark_x(y, real.sites)[0]
            taus = {
                method: np.nan_to_num(
                    [stats.kendalltau(shares, own)[0] for own in np.reshape(values, (n_genes, -1))]
                ).mean()
                for method, values in scores.items()
            }
            rows.append({"library sizes": name, "depth": depth, **taus})
    return pd.DataFrame(rows)


def rare_genes(options):
    """Where 6,000 flat genes of 2 to 50 reads stand among the cortex's 500."""
    real, given = slide(options.cortex)
    sizes = np.exp(real.offset)[:, None].repeat(N_NULL, axis=1)
    rare = draw_counts(sizes, (2, 50), 2, np.random.default_rng(0))
    table = jesf.spatial_test(np.hstack([real.y, rare]), **given)
    ranks = table[["spatial_z", "spatial_share"]].rank(ascending=False)[real.y.shape[1] :]
    return ranks.min().rename("best rank of a flat gene").reset_index()


def exact_wald_p(y, x, covariance):
    """Of all columns of x but the first, by GLS with the true covariance."""
    factor = linalg.cholesky(covariance, lower=True)
    y, x = (linalg.solve_triangular(factor, own, lower=True) for own in (y, x))
    return special.chdtrc(x.shape[1] - 1, np.sum((np.linalg.qr(x)[0].T @ y)[1:] ** 2, axis=0))


def factor_test(options, count=1000):
    """The % of p < 0.05 for the cortex's layers, in Gaussian responses with a field alone."""
    real, given = slide(options.cortex)
    table = real.table.dropna(subset="layer")
    sites, basis = table[["x", "y"]].to_numpy(), given["basis"]
    vectors, distances = basis.vectors(sites), cdist(sites, sites)
    own = vectors * basis.eigenvalues**1.5 @ vectors.T
    fields = {
        "the model's own, weak": 0.15**2 * own / np.diag(own).mean(),
        "finer than the knots": 0.5**2 * np.exp(-((distances / 300) ** 2) / 2),
    }
    x = np.column_stack([np.ones(len(table)), pd.get_dummies(table["layer"], drop_first=True)])
    rng, rows = np.random.default_rng(0), []
    for name, of_field in fields.items():
        covariance = of_field + np.eye(len(table))
        y = linalg.cholesky(covariance, lower=True) @ rng.normal(size=(len(table), count))
        fit = partial(jesf.resf, y, "~ layer", data=table, coords=sites, basis=basis)
        plain, groups = fit(), [y[table["layer"] == "Layer3"], y[table["layer"] != "Layer3"]]
        tests = {
            "wald_test": plain.wald_test("layer")["p_value"],
            "true covariance": exact_wald_p(y, x, covariance),
            "local=True": fit(local=True).wald_test("layer")["p_value"],
            "contrasts": plain.contrasts("layer")["p_value"],
            "Wilcoxon": stats.mannwhitneyu(*groups).pvalue,
        }
        rows.append({"field": name, **{test: 100 * np.mean(p < 0.05) for test, p in tests.items()}})
    return pd.DataFrame(rows)


def squidpy_seconds(y, real):
    import anndata
    import squidpy

    logs = sparse.csr_matrix(y.multiply(np.exp(np.median(real.offset) - real.offset)[:, None]))
    adata = anndata.AnnData(logs.log1p(), obsm={"spatial": real.sites})

    def test():
        squidpy.gr.spatial_neighbors(adata, coord_type="generic", n_neighs=6)
        squidpy.gr.spatial_autocorr(adata, mode="moran")

    return warm_seconds(test)[0][1]


def speed(options):
    """Warm seconds for 18,000 sparse genes."""
    real, given = slide(options.cortex)
    y = transcriptome(real)
    test = partial(jesf.spatial_test, y, **given)
    layers = pd.get_dummies(real.table["layer"], drop_first=True)
    jobs = {"spatial_test": test, "with its basis": partial(test, basis=None)}
    times = {name: warm_seconds(job)[0][1] for name, job in jobs.items()}
    times["with the layers as X"] = warm_seconds(partial(test, layers), repeats=1)[0][1]
    with tempfile.TemporaryDirectory() as folder:
        files = Path(folder, "y.npz"), Path(folder, "given.npz")
        sparse.save_npz(files[0], y, compressed=False)
        np.savez(files[1], coords=real.sites, offset=real.offset)
        command = [sys.executable, "-c", NEW_PROCESS, *files]
        times["a new process"] = seconds(partial(subprocess.run, command, check=True))
    if r_has("SPARK"):
        times["SPARK-X"] = spark_x(y, real.sites)[1]
    if importlib.util.find_spec("squidpy"):
        times["squidpy's Moran's I"] = squidpy_seconds(y, real)
    table = pd.Series(times, name="seconds").rename_axis("job").reset_index()
    return table.assign(floors=table["seconds"] / y.shape[1] / floor(len(real.sites)))


def device(options):
    """For dense y, warm: the share of the time in which no compiled program runs."""
    real, given = slide(options.cortex)
    rows = []
    for counts in real.y, transcriptome(real)[:, :4000].toarray():
        logs, on_map = normalised(counts, real.offset), given | {"offset": None}
        fit = partial(jesf.resf, logs, **on_map)
        untested = [fit() for _ in range(5)]  # a fit keeps its tests
        jobs = {
            "counts": partial(jesf.spatial_test, counts, **given),
            "Gaussian": partial(jesf.spatial_test, logs, **on_map),
            "Gaussian fit": fit,
            "its glance()": lambda fits=untested: fits.pop().glance(),
        }
        for (name, job), (_, warm) in zip(jobs.items(), warm_seconds(*jobs.values()), strict=True):
            on_host = 100 * outside_programs(job)
            rows.append({"genes": logs.shape[1], "job": name, "seconds": warm, "host, %": on_host})
    return pd.DataFrame(rows)


def many_bins(n_bins, density, n_genes=18_000, block=5000):
    rng, counts = np.random.default_rng(0), []
    n_stored = round(block * n_genes * density)
    shares = rng.dirichlet(np.full(n_genes, 0.5))
    for _ in range(n_bins // block):
        places = rng.integers(block, size=n_stored), rng.choice(n_genes, n_stored, p=shares)
        entries = np.ones(n_stored, np.float32), [own.astype(np.int32) for own in places]
        counts.append(sparse.csr_array(entries, (block, n_genes)))
    y = sparse.vstack(counts, format="csr")
    del counts
    time = seconds(
        partial(jesf.spatial_test, y, coords=rng.uniform(size=(n_bins, 2)), library_size=True)
    )
    return {
        "bins": n_bins,
        "non-zero, millions": y.nnz / 1e6,
        "seconds": time,
        "peak GB": peak_gigabytes(),
    }


def size(options):
    """Simulated bins, with the basis and compiling. The peak includes y."""
    jobs = (500_000, 0.0026), (125_000, 0.0104), (500_000, 0.0104)
    return pd.DataFrame([in_new_process(many_bins, *job) for job in jobs])


def add_path(parser):
    parser.add_argument("--cortex", type=Path, help="a CSV file: ENSG*, total, layer, x, y")


if __name__ == "__main__":
    warnings.simplefilter("ignore", jesf.JesfWarning)  # a rare gene may have no count
    parts = level, reach, patchy_genes, ranking, rare_genes, factor_test, speed, device, size
    run_parts("screening", __doc__, {part.__name__: part for part in parts}, add_options=add_path)
