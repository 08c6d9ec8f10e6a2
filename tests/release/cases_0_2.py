"""Small uses of what release 0.2.0 added, and of the defaults that it moved."""

import anndata
import numpy as np
import pandas as pd
from scipy import sparse

import jesf
from tests.release import saved
from tests.release.cases_0_1 import CLOSED_FORM, LOCAL, SEARCHED, basis, command, graph
from tests.release.observing import (
    COUNTS,
    LEVELS,
    NEW_ROWS,
    PRESENCES,
    UV,
    columns_of,
    of_fit,
    of_training,
    plots_with_batches,
)

NEAR_OPTIMUM = "near the optimum"  # where a batch of eight responses or more stops
TABLE = plots_with_batches()


def of_inference(fit):
    return {
        "vcov": fit.vcov(),
        "loo_residuals": fit.loo_residuals[NEW_ROWS],
        **columns_of("wald_test", fit.wald_test(fit.terms[1:])),
    }


def fit_on_plots(model, *formula, **options):
    return model(*formula, **{"data": TABLE, "coords": UV, "basis": basis()} | options)


def case(model, *formula, accuracy=SEARCHED, **options):
    def observe():
        fit = fit_on_plots(model, *formula, **options)
        new_rows = {"data": options.get("data", TABLE)[NEW_ROWS]}
        if "weights" in options:
            new_rows["weights"] = options["weights"]
        return of_fit(fit, **new_rows) | of_training(fit) | of_inference(fit)

    return accuracy, observe


def resf(*formula, **options):
    return case(jesf.resf, *formula, spatial_test="robust", **options)


def esf(*formula, **options):
    return case(jesf.esf, *formula, spatial_test="robust", **options)


def batch(responses, **options):
    return resf(responses, "~ a + b", accuracy=NEAR_OPTIMUM, **options)


def of_quantiles():
    fit = fit_on_plots(jesf.quantile_resf, "y + holed ~ a + b", quantiles=[0.25, 0.5], n_boot=50)
    return of_fit(fit, data=TABLE[NEW_ROWS])


def on_areas(model, formula, **options):
    def observe():
        fit = model(formula, data=TABLE, neighbors=graph(), n_vectors=30, **options)
        return of_fit(fit) | of_training(fit) | columns_of("impacts", fit.impacts())

    return SEARCHED, observe


def away_from_the_data():
    fit = fit_on_plots(jesf.resf, "y ~ a + b")
    moved = TABLE[NEW_ROWS].assign(u=np.linspace(8, 14, 10))
    found = {}
    for widen in (True, False):
        _, found[f"se, widen={widen}"] = fit.predict(
            data=moved, se=True, interval="mean", widen=widen
        )
    return found


def compared():
    fits = [fit_on_plots(jesf.resf, f"y + weak ~ {terms}") for terms in ("a", "a + b")]
    return columns_of("compare", jesf.compare(*fits, names=["a", "a + b"]))


def from_anndata():
    obs = TABLE[["a", "exposure"]].rename(index=str)
    cells = anndata.AnnData(obs=obs, var=pd.DataFrame(index=COUNTS[-2:]))
    cells.layers["counts"] = sparse.csr_matrix(TABLE[COUNTS[-2:]].to_numpy())
    cells.obsm["spatial"] = TABLE[UV].to_numpy()
    options = {"family": "poisson", "offset": "exposure", "spatial_test": "robust"}
    fit = jesf.resf(cells, "~ a", layer="counts", basis=basis(), **options)
    return of_fit(fit, data=cells[NEW_ROWS])


def from_a_cube():
    fit = jesf.resf(saved.cube(TABLE), "~ a + b", coords=UV, basis=basis())
    return of_fit(fit) | {"dims": fit.fitted.dims, "fitted": fit.fitted[NEW_ROWS]}


CASES = {
    "resf of many": resf("y + weak + noise + gappy + holed ~ a + b"),
    "resf with a factor": resf("y ~ a + kind"),
    "resf with robust errors": resf("y + holed ~ a + b", cov_type="robust"),
    "resf with a group": resf("grouped + gappy ~ a + b", groups="block"),
    "resf with two groups": resf("grouped ~ a + b", groups=["block", "crew"], weights="w"),
    "resf with site effects": resf(
        "y ~ a + b", site_effects=True, data=TABLE.round({"u": 0, "v": 0})
    ),
    "resf with a varying slope": resf("sloped ~ a + b", varying="a"),
    "resf with a centred slope": resf("sloped ~ a + w", varying="w", center_varying=True),
    "resf with selected slopes": resf("sloped ~ a + b", varying=["a", "b"], varying_select="bic"),
    "resf with a smooth": resf("I(y + np.sin(2 * a)) ~ a + b", smooth="a"),
    "resf with time": resf("y + sloped ~ a + b", time="year"),
    "resf by Box-Cox": resf("exp(y / 3) ~ a + b", transform="box-cox"),
    "resf by Yeo-Johnson": resf("count + holed ~ a + b", transform="yeo-johnson"),
    "resf with a local error": resf("rough ~ a + b", accuracy=LOCAL, local=True),
    "resf with a smoother local error": resf(
        "rough ~ a + b", accuracy=LOCAL, local=True, local_kernel="matern32"
    ),
    "resf with a local error and a group": resf(
        "rough ~ a + b", accuracy=LOCAL, local=True, groups="block"
    ),
    "resf of counts": resf("count + spread ~ a + b", family="poisson", offset="exposure"),
    "resf of overdispersed counts": resf("spread ~ a + b", family="quasipoisson"),
    "resf of negative binomial counts": resf(
        "spread + count7 ~ a + b", family="negative_binomial", offset="exposure"
    ),
    "resf of negative binomial counts by ML": resf(
        "count7 ~ a + b", family="negative_binomial", offset="exposure", method="ml"
    ),
    "resf of counts with robust errors": resf(
        "spread ~ a + b", family="poisson", cov_type="robust"
    ),
    "resf of counts with a group": resf("count ~ a + b", family="poisson", groups="block"),
    "resf of counts with a varying slope": resf("count ~ a + b", family="poisson", varying="a"),
    "resf of presences": resf("present + present7 ~ a + b", family="binomial"),
    "resf of overdispersed shares": resf("share ~ a + b", family="quasibinomial", weights="trials"),
    "a batch of counts": batch(COUNTS, family="poisson", offset="exposure"),
    "a batch of negative binomial counts": batch(
        COUNTS, family="negative_binomial", offset="exposure"
    ),
    "a batch of presences": batch(PRESENCES, family="binomial"),
    "a batch with a group": batch(LEVELS, groups="block"),
    "esf with robust errors": esf("y + holed ~ a + b", accuracy=CLOSED_FORM, cov_type="robust"),
    "esf of negative binomial counts": esf("count7 ~ a + b", family="negative_binomial"),
    "esf of counts, stepwise": esf(
        "count ~ a + b", family="poisson", select="stepwise", criterion="bic"
    ),
    "esf of presences by the LASSO": esf(
        "present7 ~ a + b", family="binomial", select="lasso", criterion="aic"
    ),
    "quantiles": (SEARCHED, of_quantiles),
    "a spatial error": on_areas(jesf.spatial_error, "y + holed ~ a + b"),
    "a spatial error of counts": on_areas(
        jesf.spatial_error, "count ~ a + b", family="poisson", spatial_test="robust"
    ),
    "a spatial lag": on_areas(jesf.spatial_lag, "y + holed ~ a + b", center_lag=True),
    "predictions away from the data": (SEARCHED, away_from_the_data),
    "a comparison": (SEARCHED, compared),
    "resf from an AnnData": (SEARCHED, from_anndata),
    "resf from a cube": (SEARCHED, from_a_cube),
    "the command": (
        SEARCHED,
        command("spread ~ a + b", "--family negative_binomial --spatial-test robust"),
    ),
}
