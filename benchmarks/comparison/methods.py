"""Each method takes Splits and gives an Outcome for each. The first covariate is the one scored."""

import contextlib
import io
import time
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import jesf
from benchmarks.common import for_r, peak_gigabytes, run_r


class Split(NamedTuple):
    y: np.ndarray
    x: np.ndarray
    sites: np.ndarray

    @property
    def held(self):
        return np.arange(len(self.y)) % 5 == 0

    def rows(self, held):
        return Split(*(array[self.held == held] for array in self))


class Outcome(NamedTuple):
    coef: float
    se: float
    mean: Any  # at the held-out rows
    spread: Any
    seconds: float  # to fit
    gigabytes: float


def with_ones(x):
    return np.column_stack([np.ones(len(x)), x])


def least_squares(train, new):
    x, rows = with_ones(train.x), with_ones(new.x)
    coef, [squares], *_ = np.linalg.lstsq(x, train.y)
    variance = squares / (len(x) - x.shape[1])
    covariance = variance * np.linalg.inv(x.T @ x)
    spread = np.sqrt(variance + np.sum(rows @ covariance * rows, axis=1))
    return lambda: (coef[1], covariance[1, 1] ** 0.5, rows @ coef, spread)


def moran(model, train, new, **options):
    fit = model(train.y, train.x, coords=train.sites, **options)
    return lambda: (fit.coef[1], fit.se[1], *fit.predict(new.x, coords=new.sites, se=True))


def gpboost(train, new):
    from gpboost import GPModel

    model = GPModel(
        gp_coords=train.sites, cov_function="exponential", gp_approx="vecchia", num_neighbors=20
    )
    model.fit(y=train.y, X=with_ones(train.x))

    def results():
        found = model.predict(gp_coords_pred=new.sites, X_pred=with_ones(new.x), predict_var=True)
        return *model.get_coef(std_err=True).iloc[:, 1], found["mu"], np.sqrt(found["var"])

    return results


def gmm(train, new):
    """Kelejian and Prucha's spatial error model on 8 neighbours. It does not predict."""
    from libpysal.weights import KNN
    from spreg import GM_Error

    weights = KNN.from_array(train.sites, k=8, silence_warnings=True)
    weights.transform = "r"
    with contextlib.redirect_stdout(io.StringIO()):
        fit = GM_Error(train.y[:, None], train.x, weights)
    return lambda: (fit.betas[1, 0], fit.std_err[1], np.nan, np.nan)


def in_python(method, splits):
    outcomes = []
    for split in splits:
        start = time.perf_counter()
        results = method(split.rows(held=False), split.rows(held=True))
        elapsed = time.perf_counter() - start
        outcomes.append(Outcome(*results(), elapsed, peak_gigabytes()))
    return outcomes


def bam(splits):
    tables = [for_r(*s).assign(held=1 * s.held, replication=k) for k, s in enumerate(splits)]
    return [
        Outcome(
            *own[["coef", "se"]].iloc[0],
            *own[["mean", "spread"]].T.values,
            *own[["seconds", "gigabytes"]].iloc[0],
        )
        for _, own in run_r("mgcv_predict", pd.concat(tables)).groupby("replication")
    ]


METHODS = {
    "OLS": partial(in_python, least_squares),
    "ESF": partial(in_python, partial(moran, jesf.esf)),
    "RE-ESF": partial(in_python, partial(moran, jesf.resf)),
    "local=True": partial(in_python, partial(moran, jesf.resf, local=True)),
    "GPBoost": partial(in_python, gpboost),
    "mgcv bam": bam,
    "spreg GMM": partial(in_python, gmm),
}
