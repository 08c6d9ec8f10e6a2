"""What a user can read from a result, as named lists that JSON holds."""

import json
from pathlib import Path

import numpy as np
import pandas as pd

import jesf

DATA = Path(__file__).parents[1] / "data"
PLOTS = DATA / "release-0.1.0" / "plots.csv"
UV = ["u", "v"]
NEW_ROWS = slice(None, None, 30)
COUNTS, PRESENCES, LEVELS = (
    [f"{kind}{number}" for number in range(8)] for kind in ("count", "present", "level")
)


def plots():
    """300 simulated sites, with a response for each kind of model."""
    return pd.read_csv(PLOTS)


def plots_with_batches():
    """With eight more responses of each kind: COUNTS, PRESENCES and the Gaussian LEVELS."""
    return plots().join(pd.read_csv(DATA / "release-0.2.0" / "batches.csv"))


def columns_of(name, table):
    return {f"{name}.{column}": values for column, values in table.items()}


def of_basis(basis, sites):
    found = {"eigenvalues": basis.eigenvalues, "method": basis.method, "lonlat": basis.lonlat}
    if basis.method == "graph":
        return found | {"vectors": basis.vectors()[NEW_ROWS]}
    vectors = basis.vectors(sites)[NEW_ROWS, :6]
    return found | {"knots": basis.knots[:20], "range": basis.kernel_range, "vectors": vectors}


def of_fit(fit, **new_rows):
    """All that a saved fit keeps. `new_rows` are arguments of `predict`."""
    found = {"terms": fit.terms, "responses": fit.responses, "gamma": fit.gamma}
    found |= columns_of("tidy", fit.tidy()) | columns_of("glance", fit.glance())
    if new_rows:
        found["predict.mean"], found["predict.se"] = fit.predict(**new_rows, se=True)
    if hasattr(fit, "loadings"):
        found |= {"loadings": fit.loadings, "scores": fit.factor_scores(new_rows["data"])}
        found |= columns_of("correlations", fit.correlations())
    if hasattr(fit, "selected"):
        found["selected"] = fit.selected
    if hasattr(fit, "group_effects"):
        found |= columns_of("group_effects", fit.group_effects)
    if any(name.startswith("alpha[") for name in fit.glance()) and new_rows:
        found["varying.coef"], found["varying.se"] = fit.varying_coef(new_rows["data"][UV])
    for term in (term for term in fit.terms if f"edf[{term}]" in fit.glance()):
        found |= columns_of(f"smooth.{term}", fit.smooth_effect(term, [-5, 0, 1]))
    return found


def of_training(fit):
    """What only a fit that holds its rows can give."""
    test = fit.moran_test(weights="kernel" if fit.basis.method == "graph" else "knn")
    return {
        "fitted": fit.fitted[NEW_ROWS],
        "residuals": fit.residuals[NEW_ROWS],
        "moran.statistic": test.statistic,
        "moran.z": test.z,
    }


def plain(observed):
    """As JSON gives them back, with lists for tuples."""
    lists = {name: np.asarray(values).tolist() for name, values in observed.items()}
    return json.loads(json.dumps(lists, default=str))


def small_basis(table, **options):
    """On the first sites as knots, so that no k-means is involved."""
    return jesf.moran_basis(table[UV], knots=table[UV][:31], **options)
