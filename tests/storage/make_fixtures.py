"""Writes the fixtures of the current format version. Those of a released version never change."""

import json
from pathlib import Path

import numpy as np

import jesf
from jesf.dependence.weights import nearest_neighbours
from jesf.storage.files import VERSION

FOLDER = Path(__file__).parents[1] / "data" / f"version-{VERSION}"


def fits(table):
    basis = jesf.moran_basis(table[["x", "y"]], n_vectors=8, method="nystrom")
    given = {"data": table, "coords": ["x", "y"], "basis": basis}
    graph = jesf.graph_basis(nearest_neighbours(table[["x", "y"]].to_numpy(), 4)[0], n_vectors=4)
    formula = "log(CMEDV) ~ scale(RM) + poly(AGE, 2) + bs(NOX, df=4) + C(CHAS) + np.sqrt(CRIM)"
    return {
        "formula": jesf.resf(formula, **given),
        "many": jesf.esf(["CMEDV", "NOX"], ["RM", "AGE"], select="stepwise", **given),
        "mixed": jesf.resf(
            "CMEDV ~ RM", varying=["RM"], center_varying=True, groups=["TOWN", "CHAS"], **given
        ),
        "counts": jesf.resf("CMEDV ~ RM", family="quasipoisson", offset="NOX", **given),
        "local": jesf.resf("CMEDV ~ RM", local=True, **given),
        "graph": jesf.esf("CMEDV ~ RM", data=table, basis=graph),
    }


def record(fit, table):
    found = {"coef": fit.coef, "se": fit.se, "gamma": fit.gamma}
    if fit.basis.method != "graph":
        found["predict"] = np.array(fit.predict(data=table[::100], se=True))
    return found


if __name__ == "__main__":
    FOLDER.mkdir()
    boston, expected = jesf.datasets.boston(), {}
    for name, fit in fits(boston).items():
        fit.save(FOLDER / f"{name}.jesf")
        expected[name] = {key: values.tolist() for key, values in record(fit, boston).items()}
    (FOLDER / "expected.json").write_text(json.dumps(expected) + "\n")
