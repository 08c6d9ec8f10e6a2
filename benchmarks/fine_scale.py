"""`local=True` for counts and presences: held-out loss and time, beside GPBoost."""

import time
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special
from scipy.spatial.distance import cdist

import jesf
from benchmarks import real
from benchmarks.common import remembered, run_parts, warm_seconds

PLANTS = 5  # at even ranks of prevalence


class Job(NamedTuple):
    y: np.ndarray
    x: np.ndarray
    sites: np.ndarray
    offset: np.ndarray
    family: str

    def rows(self, held):
        """A random fifth is held out."""
        chosen = (np.random.default_rng(0).random(len(self.y)) < 0.2) == held
        return Job(*(array[chosen] for array in self[:4]), self.family)

    def loss(self, mean):
        """Log loss; for counts, half the Poisson deviance of a row."""
        if self.family == "binomial":
            return -np.mean(np.log(np.where(self.y > 0, mean, 1 - mean).clip(1e-15)))
        return np.mean(special.kl_div(self.y, mean))


def job_of(y, x, sites, family="binomial", offset=0):
    x = np.asarray(x, float)
    x = (x - x.mean(axis=0)) / x.std(axis=0)
    return Job(np.asarray(y, float), x, np.asarray(sites, float), np.zeros(len(x)) + offset, family)


def jobs(options):
    plants = real.nz_plants(options.nz)
    lines = real.read_table(options.yelloweye)
    ranks = np.linspace(0, len(plants.names) - 1, PLANTS).round().astype(int)
    for own in plants.y.mean(axis=0).argsort()[ranks]:
        yield plants.names[own], job_of(plants.y[:, own], plants.x, plants.sites)
    homes = jesf.datasets.lucas_county()
    x = np.log(homes[["TLA", "lotsize"]]).assign(age=homes["age"])
    for name, share in ("Lucas, median", 0.5), ("Lucas, ninth decile", 0.9):
        yield name, job_of(homes["price"] > homes["price"].quantile(share), x, homes[["x", "y"]])
    depth, hooks = np.log(lines["depth"].to_numpy()), np.log(lines["hook_count"].to_numpy())
    x, sites = np.column_stack([depth, (depth - depth.mean()) ** 2]), lines[["X", "Y"]]
    yield "yelloweye", job_of(lines["catch_count"], x, sites, "negative_binomial", hooks)
    rng = np.random.default_rng(0)
    sites, x = rng.uniform(size=(5000, 2)), rng.normal(size=(5000, 1))
    rough = np.linalg.cholesky(np.exp(-cdist(sites, sites) / 0.03)) @ rng.normal(size=5000)
    yield "rough field", job_of(rng.poisson(np.exp(0.3 * x[:, 0] + rough)), x, sites, "poisson")


def with_jesf(job, local):
    warnings.simplefilter("ignore", jesf.JesfWarning)
    train, new, fits = job.rows(held=False), job.rows(held=True), []
    given = {"coords": train.sites, "offset": train.offset, "family": job.family, "local": local}
    [(_, warm)] = warm_seconds(lambda: fits.append(jesf.resf(*train[:2], **given)), repeats=1)
    mean = fits[0].predict(new.x, coords=new.sites, offset=new.offset)
    return new.loss(mean), warm, fits[0]


def with_gpboost(job):
    from gpboost import GPModel

    train, new = job.rows(held=False), job.rows(held=True)
    x, new_x = (np.column_stack([np.ones(len(own.y)), own.x]) for own in (train, new))
    start = time.perf_counter()
    model = GPModel(
        gp_coords=train.sites,
        cov_function="exponential",
        gp_approx="vecchia",
        num_neighbors=20,
        likelihood={"binomial": "bernoulli_logit"}.get(job.family, job.family),
    )
    model.fit(y=train.y, X=x, offset=train.offset)
    elapsed = time.perf_counter() - start
    given = {"X_pred": new_x, "offset": train.offset, "offset_pred": new.offset}
    mean = model.predict(gp_coords_pred=new.sites, predict_response=True, **given)["mu"]
    return pd.DataFrame({"GPBoost loss": [new.loss(mean)], "GPBoost seconds": elapsed})


def ours(options):
    rows = []
    for name, job in jobs(options):
        (plain, _, _), (loss, elapsed, fit) = with_jesf(job, False), with_jesf(job, True)
        found = fit.glance().iloc[0][["sigma_local", "local_range", "status"]]
        figures = {"plain loss": plain, "local loss": loss, "seconds": elapsed}
        rows.append({"data": name, "mean": job.y.mean(), **figures, **found})
    return pd.DataFrame(rows)


def gpboost(options):
    """Each fit takes minutes, so each is kept."""
    folder = options.out / "fine_scale" / "gpboost"
    return pd.concat(
        remembered(folder / f"{name}.csv", lambda job=job: with_gpboost(job)).assign(data=name)
        for name, job in jobs(options)
    )


def add_paths(parser):
    parser.add_argument("--nz", type=Path, help="a CSV file: nz*, four covariates, x, y")
    parser.add_argument("--yelloweye", type=Path, help="catch_count, hook_count, depth, X, Y")


if __name__ == "__main__":
    run_parts("fine_scale", __doc__, {"ours": ours, "gpboost": gpboost}, add_options=add_paths)
