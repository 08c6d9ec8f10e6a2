"""Converting format 1 to a record of format 2. Names in quotes are the file's, not classes'.

Format 1 tags every object: a record with its kind, a value with its type. Its vectors are padded,
and its columns run [blocks of vectors, levels that are not absorbed, X], with the grouping factors
from the fewest levels to the most. The last factor is absorbed.
"""

from collections.abc import Callable

import numpy as np

from jesf.inputs.formulas.side import Module
from jesf.storage.fields import Record
from jesf.storage.labels import formula_record
from jesf.storage.values import Decoder, Functions
from jesf.storage.version1_formulas import Old, read_side

KINDS = (
    *("KernelBasis", "GraphBasis", "Eigenfunctions", "Labels", "Covariates", "Side", "Grouping"),
    *("Standard", "Model", "Designs", "Levels", "Anchors", "Estimates", "Glimpse"),
)
DEFAULT_OPTIONS = {
    "method": "reml",
    "variance": "paper",
    "local": False,
    "n_neighbors": 15,
    "local_kernel": "exponential",
    "select": "all",
    "criterion": "adj_r2",
    "min_correlation": 0.01,
    "max_vif": None,
    "transform": None,
    "cov_type": "nonrobust",
    "spatial_test": "gaussian",
}
NOTABLE_DISPERSION = 1.5  # above this, the summary of a fit of format 1 gave advice
UNCHANGED = (
    *("status", "n_obs", "coef", "se", "sigma", "loglik", "n_parameters", "edf", "design"),
    *("adj_r2", "spatial_share", "spatial_statistic", "dispersion"),
)


class _Decoder(Decoder):
    def of_object(self, node: Old, key: object) -> object:
        [(tag, content)] = node.items()
        if tag in KINDS:
            return {name: self.decode(value, name) for name, value in content.items()}
        if tag == "Module":
            return Module(content["name"])
        return self.decode(content) if tag == "graph" else self.of_tag(tag, content, key)


def _basis(old: Old) -> Record:
    shared = {"method": old["method"], "eigenvalues": old["eigenvalues"]}
    if old["method"] == "graph":
        graph = dict(zip(("weights", "neighbours", "starts"), old["graph"], strict=True))
        unrecorded = {"ids": None, "numbered": False, "centred": True}
        return {**shared, **graph, "vectors": old["vectors"], **unrecorded}
    names = ("knots", "kernel_range", "kernel", "lonlat", "crs", "origin")
    functions = old["functions"]
    return {
        **shared,
        **{name: old[name] for name in names},
        "scaled_knots": functions["knots"],
        "means": functions["means"],
        "projection": functions["projection"],
    }


def _labels(old: Old) -> Record:
    covariates = old["covariates"]
    formula = old["covariates"]["formula"]
    return {
        "responses": list(old["responses"]),
        "parent": None,
        "flat": old["flat"],
        "covariates": list(covariates["labels"]),
        "covariates_named": covariates["named"],
        "formula": formula and formula_record(read_side(formula)),
        "coords": None if old["coords"] is None else list(old["coords"]),
        "offset": old["offset"],
        "groups": [
            {"name": grouping["name"], "levels": list(grouping["levels"])}
            for grouping in old["groups"]
        ],
        "named": [],
        "time": False,
        "dated": False,
    }


class _Places:
    """The positions in format 1's arrays of the columns of format 2."""

    def __init__(self, model: Old, estimates: Old) -> None:
        self.n_vectors = len(model["basis"]["eigenvalues"])
        n_blocks = 1 + len(model["varying"])
        self.n_padded = estimates["scales"].shape[1]
        starts = self.n_padded // n_blocks * np.arange(n_blocks)
        self.vectors = (starts[:, None] + np.arange(self.n_vectors)).ravel()
        self.sizes = np.array(
            [len(grouping["levels"]) for grouping in model["labels"]["groups"]], int
        )
        order = np.argsort(self.sizes, kind="stable")
        ends = dict(zip(order, np.cumsum(self.sizes[order]), strict=True))
        levels = {k: np.arange(end - self.sizes[k], end) for k, end in sorted(ends.items())}
        self.absorbed = int(order[-1]) if len(order) else None
        self.absorbed_levels = levels.pop(self.absorbed, np.zeros(0, int))
        self.dense_factors = list(levels)
        self.dense_levels = np.concatenate([np.zeros(0, int), *levels.values()])
        fixed = len(self.dense_levels) + np.arange(len(model["terms"]))
        self.columns = np.r_[self.vectors, self.n_padded + self.dense_levels, self.n_padded + fixed]


def _designs(model: Old, places: _Places) -> Record:
    old = model["designs"]
    columns = places.columns
    levels = model["levels"] or {
        "gram": old["gram"],
        "links": old["gram"][:, :0],
        "counts": old["gram"][:, 0, :0],
    }
    return {
        "n_rows": old["n_rows"].astype(np.int64),
        "centre": old["centre"][:, : places.n_vectors],
        "triangle": levels["gram"][:, columns][:, :, columns][:, np.tri(len(columns), dtype=bool)],
        "links": levels["links"][:, :, columns],
        "counts": levels["counts"],
    }


def _reported(model: Old, old: Old) -> Record:
    reported = {name: old[name] for name in ("alpha", "sigma_gamma") if old[name] is not None}
    for block, position in enumerate(model["varying"]):
        reported[f"alpha[{model['terms'][position]}]"] = old["varying_alpha"][:, block]
        reported[f"sigma_gamma[{model['terms'][position]}]"] = old["varying_sigma"][:, block]
    for factor, grouping in enumerate(model["labels"]["groups"]):
        reported[f"sigma[{grouping['name']}]"] = old["sigma"] * old["group_scales"][:, factor]
    if old["local"] is not None:
        ratio, reported["local_range"] = np.exp(old["local"].T)
        reported["sigma_local"] = old["sigma"] * np.sqrt(np.nan_to_num(ratio))
    return reported


def _estimates(model: Old, old: Old, places: _Places) -> Record:
    no_columns = old["scales"][:, :0]
    vector_variances = old["scales"][:, places.vectors] ** 2
    if model["options"]["model"] == "esf":
        vector_variances = np.where(vector_variances > 0, np.inf, 0)
    group_variances = no_columns
    absorbed_variance = np.zeros((len(no_columns), 1))
    level_effects = no_columns if places.absorbed is None else old["group_effects"]
    if places.absorbed is not None:
        by_factor = old["group_scales"] ** 2
        dense = places.dense_factors
        group_variances = np.repeat(by_factor[:, dense], places.sizes[dense], axis=1)
        absorbed_variance = by_factor[:, [places.absorbed]]
    effects = [
        old["effects"][:, places.vectors],
        level_effects[:, places.dense_levels],
        old["effects"][:, places.n_padded :],
        level_effects[:, places.absorbed_levels],
    ]
    is_poisson = model["options"].get("family") == "poisson"
    return {
        **{name: old[name] for name in UNCHANGED},
        "is_overdispersed": old["dispersion"] > NOTABLE_DISPERSION if is_poisson else None,
        "reported": _reported(model, old),
        "effects": np.hstack(effects),
        "variances": np.hstack([vector_variances, group_variances, absorbed_variance]),
        "error_parameters": no_columns if old["local"] is None else old["local"],
        "error_residuals": model["anchors"] and model["anchors"]["residuals"].T,
    }


def _errors(model: Old) -> Record:
    if model["anchors"] is None:
        return {"kind": "independent"}
    rows = {name: model["anchors"][name] for name in ("x", "sites")}
    n_neighbors = model["options"]["n_neighbors"]
    return {"kind": "local", "kernel": "exponential", "n_neighbors": n_neighbors, **rows}


def _fit(old: Old) -> Record:
    model = old["model"]
    places = _Places(model, old["estimates"])
    varying = [
        {"option": "varying", "position": position, "is_selected_by_bic": False}
        for position in model["varying"]
    ]
    groups = [{"option": "groups", "position": position} for position in range(len(places.sizes))]
    return {
        "spec": DEFAULT_OPTIONS | model["options"],
        "precision": "float64",  # format 1 did not record it
        "labels": _labels(model["labels"]),
        "names": list(model["terms"]),
        "standard": model["standard"],
        "terms": [{"option": "basis"}, *varying, *groups],
        "absorbed": None if places.absorbed is None else 1 + len(varying) + places.absorbed,
        "errors": _errors(model),
        "designs": _designs(model, places),
        "estimates": _estimates(model, old["estimates"], places),
        "spatial_tests": old["tests"],
        "residual_tests": [{"response": k, **test} for k, test in old["residual_tests"].items()],
    }


def read(content: Old, take_array: Callable[[int], np.ndarray], functions: Functions) -> Record:
    decoder = _Decoder(take_array, functions)
    old = {name: decoder.decode(part) for name, part in content.items()}
    if "basis" in old:
        return {"basis": _basis(old["basis"])}
    return {"basis": _basis(old["model"]["basis"]), "fit": _fit(old)}
