"""Small uses of every model and option of release 0.1.0, through the public names alone."""

import contextlib
import io
import json
import tempfile
from functools import cache, partial
from pathlib import Path

import dask.dataframe as dd
import jax
import jax.experimental
import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.neighbors import kneighbors_graph

import jesf
from jesf import core
from jesf.cli.commands import main
from tests.release.observing import (
    NEW_ROWS,
    PLOTS,
    UV,
    columns_of,
    of_basis,
    of_fit,
    of_training,
    plots,
    small_basis,
)

# How each result is found, which says how closely it is defined.
CLOSED_FORM, SEARCHED, FLOAT32, LOCAL = "closed form", "searched", "float32", "local"
TABLE = plots()
# What docs/upgrading.md says to pass for the first release's numbers.
released_resf = partial(jesf.resf, variance="paper", spatial_test="gaussian")
released_esf = partial(jesf.esf, spatial_test="gaussian")


@cache
def basis():
    return small_basis(TABLE)


def graph():
    return kneighbors_graph(TABLE[UV], 5)


def fitted(model, formula, **options):
    def observe():
        fit = model(formula, data=TABLE, coords=UV, basis=basis(), **options)
        weights = {"weights": options["weights"]} if "weights" in options else {}
        return of_fit(fit, data=TABLE[NEW_ROWS], **weights) | of_training(fit)

    return observe


def resf(formula, accuracy=SEARCHED, **options):
    return accuracy, fitted(released_resf, formula, **options)


def esf(formula, accuracy=CLOSED_FORM, **options):
    return accuracy, fitted(released_esf, formula, **options)


def built(**options):
    return CLOSED_FORM, lambda: of_basis(jesf.moran_basis(TABLE[UV], **options), TABLE[UV])


def from_arrays():
    y, x, sites = (TABLE[names].to_numpy() for names in (["y", "weak"], ["a", "b"], UV))
    fit = released_resf(y, x, coords=sites, basis=basis())
    return of_fit(fit, X=x[NEW_ROWS], coords=sites[NEW_ROWS]) | of_training(fit)


def from_sparse():
    y = sparse.csr_array(TABLE[["count", "present"]].to_numpy(float))
    return of_fit(released_resf(y, TABLE[["a", "b"]], coords=TABLE[UV], basis=basis()))


def from_dask():
    lazy = dd.from_pandas(TABLE, 3)
    fit = released_resf("y + gappy ~ a + b", data=lazy, coords=UV, basis=basis())
    return of_fit(fit, data=TABLE[NEW_ROWS])


def on_its_own_basis():
    fit = released_resf("y ~ a + b", data=TABLE, coords=UV)
    return of_fit(fit, data=TABLE[NEW_ROWS])


def on_the_sphere():
    sphere = small_basis(TABLE, lonlat=True)
    fit = released_resf("y ~ a + b", data=TABLE, coords=UV, basis=sphere)
    return of_fit(fit, data=TABLE[NEW_ROWS]) | of_basis(sphere, TABLE[UV])


def on_a_graph(model, sign):
    def observe():
        areas = jesf.graph_basis(graph(), n_vectors=30, sign=sign)
        fit = model("y ~ a + b", data=TABLE, basis=areas)
        return of_fit(fit) | of_training(fit) | of_basis(areas, None)

    return observe


def moran_tests():
    found, values = {}, TABLE[["y", "b"]]
    choices = {
        "kernel": {},
        "gaussian": {"kernel": "gaussian", "kernel_range": 2.0, "alternative": "less"},
        "knn": {"weights": "knn", "n_neighbors": 5, "alternative": "two-sided"},
        "matrix": {"weights": graph()},
        "sphere": {"lonlat": True},
    }
    for name, options in choices.items():
        test = jesf.moran_test(values, TABLE[UV], **options)
        found |= {f"{name}.{field}": value for field, value in vars(test).items()}
    return found


def simulated():
    options = {"sigma_gamma": [0.5, 2], "alpha": 2, "x_spatial_share": 0.3, "seed": 4}
    data = jesf.simulate(TABLE[UV], basis=basis(), **options)
    return {name: getattr(data, name)[NEW_ROWS] for name in ("y", "X", "spatial", "coords")}


def of_the_core():
    sites = (TABLE[UV].to_numpy() - 5) / 2
    x = np.column_stack([np.ones(len(TABLE)), TABLE[["a", "b"]]])

    def run(y):
        eigenvalues, functions = core.nystrom_basis(sites[:31], len(sites), 12, core.exponential)
        vectors = core.eigenvectors(functions, sites)
        moments = core.row_moments(y, x, vectors)
        scales = core.prior_scales(eigenvalues, 1.5, 0.4)
        at_scales = core.estimate(moments, scales, reml=False)
        best = core.fit_resf(moments, eigenvalues)
        found = {"eigenvalues": eigenvalues, "vectors": vectors[NEW_ROWS], "scales": scales}
        found |= {"alpha": best.alpha, "sigma_gamma": best.sigma_gamma, "converged": best.converged}
        for name, record in {"moments": moments, "at": at_scales, "best": best.estimate}.items():
            found |= columns_of(name, record._asdict())
        return best.estimate.coef[1], found

    home = jax if hasattr(jax, "enable_x64") else jax.experimental
    with home.enable_x64(True):
        influence, found = jax.jit(jax.grad(run, has_aux=True))(TABLE["y"].to_numpy())
        distances = jax.numpy.linspace(0, 2, 5)
        kernels = [kernel(distances) for kernel in (core.gaussian, core.spherical)]
    return found | {"influence": influence[NEW_ROWS], "kernels": kernels}


def of_scikit_learn():
    x = TABLE[["a", "u", "v", "b"]]
    vectors = jesf.sklearn.MoranEigenvectors(UV, n_vectors=5).fit(x)
    learner = jesf.sklearn.RESFRegressor(UV, n_vectors=30, method="ml").fit(x, TABLE["y"])
    mean, se = learner.predict(x[NEW_ROWS], return_std=True)
    return {
        "transformed": vectors.transform(x[NEW_ROWS]),
        "names": vectors.get_feature_names_out(),
        "coef": learner.coef_,
        "intercept": learner.intercept_,
        "predict.mean": mean,
        "predict.se": se,
    }


def printed(*arguments):
    with contextlib.redirect_stdout(io.StringIO()) as output:
        assert main(arguments) == 0
    return output.getvalue()


def command(formula, options):
    def observe():
        file = str(PLOTS)
        with tempfile.TemporaryDirectory() as folder:
            shared = "--coords", *UV, "--n-vectors", "30", "--json", "--out", folder
            tables = json.loads(printed("fit", file, formula, *shared, *options.split()))
            predicted = pd.read_csv(io.StringIO(printed("predict", folder, file, "--se")))
            found = {"files": sorted(path.name for path in Path(folder).iterdir())}
        for name, records in tables.items():
            found |= columns_of(name, pd.DataFrame(records))
        return found | columns_of("predict", predicted.iloc[NEW_ROWS, len(TABLE.columns) :])

    return observe


TRANSFORMS = "scale(a) + poly(b, 2) + bs(w, df=4) + np.sqrt(trials) + {a * b} + I(exposure > 0)"
FACTORS = "kind * a + C(year) + wet + C(crew, contr.sum) + C(block > 5):b"
CASES = {
    "resf": resf("y ~ a + b"),
    "resf by ML": resf("y ~ a + b", method="ml"),
    "resf with the REML variance": resf("y ~ a + b", variance="reml"),
    "resf of many": resf("y + weak + noise + gappy + holed ~ a + b"),
    "resf with weights and an offset": resf("y ~ a + b", weights="w", offset="exposure"),
    "resf without an intercept": resf("y ~ a + b + w", intercept=False),
    "resf in float32": resf("y ~ a + b", FLOAT32, precision="float32"),
    "resf with a group": resf("grouped + gappy ~ a + b", groups="block"),
    "resf with two groups": resf("grouped ~ a + b", groups=["block", "crew"], weights="w"),
    "resf with a varying slope": resf("sloped ~ a + b", varying="a"),
    "resf with a slope and a group": resf(
        "sloped ~ a + b", varying="a", groups="block", method="ml"
    ),
    "resf of counts": resf("count + spread ~ a + b", family="poisson", offset="exposure"),
    "resf of counts by ML": resf("count ~ a + b", family="poisson", method="ml"),
    "resf of overdispersed counts": resf("spread ~ a + b", family="quasipoisson"),
    "resf of presences": resf("present ~ a + b", family="binomial"),
    "resf of shares": resf("share ~ a + b", family="binomial", weights="trials"),
    "resf with a local error": resf("rough + noise ~ a + b", LOCAL, local=True),
    "resf with few neighbours": resf("rough ~ a + b", LOCAL, local=True, n_neighbors=8),
    "resf from arrays": (SEARCHED, from_arrays),
    "resf from a sparse y": (SEARCHED, from_sparse),
    "resf from Dask": (SEARCHED, from_dask),
    "resf on its own basis": (SEARCHED, on_its_own_basis),
    "resf on the sphere": (SEARCHED, on_the_sphere),
    "resf on a graph": (SEARCHED, on_a_graph(released_resf, "positive")),
    "esf": esf("y + holed ~ a + b"),
    "esf with weights": esf("y ~ a + b", weights="w"),
    "esf by correlation": esf("y ~ a + b", select="correlation", min_correlation=0.05),
    "esf stepwise": esf("y + weak ~ a + b", select="stepwise"),
    "esf stepwise with a cap": esf("y ~ a + b", select="stepwise", criterion="aic", max_vif=1.2),
    "esf by the LASSO": esf("y + weak ~ a + b", select="lasso", criterion="bic"),
    "esf of counts": esf("count ~ a + b", SEARCHED, family="poisson", offset="exposure"),
    "esf of overdispersed counts": esf("spread ~ a + b", SEARCHED, family="quasipoisson"),
    "esf of shares": esf("share ~ a + b", SEARCHED, family="binomial", weights="trials"),
    "esf with transforms": esf(f"np.log(w) ~ {TRANSFORMS}"),
    "esf with factors": esf(f"y ~ {FACTORS}"),
    "esf on a graph": (CLOSED_FORM, on_a_graph(released_esf, "both")),
    "an exact basis": built(),
    "a basis by k-means": built(method="nystrom", n_vectors=30, seed=3),
    "a Gaussian kernel": built(kernel="gaussian", kernel_range=1.5, n_vectors=10),
    "a spherical kernel": built(kernel="spherical", kernel_range=4.0, n_vectors=10),
    "Moran's test": (CLOSED_FORM, moran_tests),
    "a simulation": (CLOSED_FORM, simulated),
    "the core": (SEARCHED, of_the_core),
    "scikit-learn": (SEARCHED, of_scikit_learn),
    "the command": (
        SEARCHED,
        command("grouped ~ a + b", "--groups block --weights w --variance paper"),
    ),
    "the command for many": (
        CLOSED_FORM,
        command("~ a + kind", "--responses y wea* --model esf --select stepwise --criterion bic"),
    ),
}
