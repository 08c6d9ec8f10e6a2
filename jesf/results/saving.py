"""The record of a fit, field by field. docs/format.md describes it."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jesf.basis.record import Basis
from jesf.engine.estimates import Estimates
from jesf.engine.latent import LatentFactors, as_effects
from jesf.engine.status import Status
from jesf.errors import KINDS as ERRORS
from jesf.inference.extent import extent_record, read_extent
from jesf.inputs.rows import Labels
from jesf.passes.designs import (
    CoarseBlocks,
    CoarseGram,
    Design,
    by_design,
    from_triangle,
    to_triangle,
)
from jesf.results import consistency
from jesf.results.diagnostics import ResidualTest
from jesf.results.model import FittedModel
from jesf.spec import ModelSpec
from jesf.storage.fields import Fields, Record, require
from jesf.storage.labels import labels_record, read_labels, read_standard, standard_record
from jesf.terms import KINDS as TERMS
from jesf.terms.base import Setting
from jesf.terms.layout import Layout


class Saved(NamedTuple):
    """What a file keeps of some responses. It has nothing of the others in their batch."""

    model: FittedModel
    labels: Labels
    estimates: Estimates
    spatial_tests: Mapping[str, np.ndarray]
    residual_tests: Mapping[int, ResidualTest]
    checksums: np.ndarray | None  # of each response's values
    weight_checksums: np.ndarray | None  # and of their weights; format 2 lacks them
    noise_covariances: np.ndarray | None  # (R, R)


def _spec_record(spec: ModelSpec) -> Record:
    return {
        "model": spec.model,
        "family": spec.family_name,
        "method": spec.method,
        "variance": spec.variance,
        "local": spec.local,
        "n_neighbors": spec.n_neighbors,
        "local_kernel": spec.local_kernel,
        "select": spec.select,
        "criterion": spec.criterion,
        "min_correlation": spec.min_correlation,
        "max_vif": spec.max_vif,
        "transform": spec.transform_name,
        "cov_type": spec.cov_type,
        "spatial_test": spec.spatial_test,
        "n_factors": spec.n_factors,
    }


def _read_spec(fields: Fields) -> ModelSpec:
    """Read the `ModelSpec`, which checks its own fields."""
    return ModelSpec(
        model=fields.value("model"),
        family_name=fields.value("family"),
        method=fields.value("method"),
        variance=fields.value("variance"),
        local=fields.value("local"),
        n_neighbors=fields.value("n_neighbors"),
        local_kernel=fields.value("local_kernel"),
        select=fields.value("select"),
        criterion=fields.value("criterion"),
        min_correlation=fields.value("min_correlation"),
        max_vif=fields.value("max_vif"),
        transform_name=fields.value("transform"),
        cov_type=fields.value("cov_type"),
        spatial_test=fields.value("spatial_test"),
        n_factors=fields.count("n_factors") if fields.has("n_factors") else 0,
    )


def _coarse_record(grams: list[CoarseGram]) -> Record:
    return {
        "vectors": grams[0].vectors,
        "weights": np.array([gram.weights for gram in grams]),
        "rest": np.array([gram.rest for gram in grams]),
    }


def _blocks_record(designs: list[Design]) -> Record | None:
    """The record of the designs' absorbed blocks, or None if all are diagonal."""
    blocks = {k: design.blocks for k, design in enumerate(designs) if design.blocks is not None}
    if not blocks:
        return None
    coarse = {k: block for k, block in blocks.items() if isinstance(block, CoarseBlocks)}
    exact = {k: block for k, block in blocks.items() if k not in coarse}
    return {
        "exact": np.array(list(exact), int),
        "triangles": np.array(list(exact.values())) if exact else None,
        "coarse": np.array(list(coarse), int),
        "columns": next(iter(coarse.values())).columns if coarse else None,
        "weights": np.array([block.weights for block in coarse.values()]) if coarse else None,
    }


def _read_blocks(
    fields: Fields, layout: Layout, count: int
) -> list[np.ndarray | CoarseBlocks | None]:
    n_levels = layout.n_levels
    size = layout.block_size
    blocks: list[np.ndarray | CoarseBlocks | None] = [None] * count
    exact, coarse = (fields.indices(name, None, count).tolist() for name in ("exact", "coarse"))
    if exact:
        triangles = fields.array_as_saved("triangles", len(exact), n_levels, size * (size + 1) // 2)
        for number, triangle in zip(exact, triangles, strict=True):
            blocks[number] = triangle
    if coarse:
        columns = fields.array_as_saved("columns", n_levels, size, None)
        weights = fields.array_as_saved("weights", len(coarse), n_levels, columns.shape[2])
        require(not (weights < 0).any(), "a cell's weight is negative")
        for number, cell_weights in zip(coarse, weights, strict=True):
            blocks[number] = CoarseBlocks(columns, cell_weights)
    return blocks


def _designs_record(designs: list[Design], n_dense: int) -> Record:
    """The record of the designs. Those with a coarse Gram matrix must come last."""
    kept = [design.triangle for design in designs]
    coarse = [gram for gram in kept if isinstance(gram, CoarseGram)]
    triangles = np.array(kept[: len(kept) - len(coarse)]).reshape(-1, n_dense * (n_dense + 1) // 2)
    return {
        "n_rows": np.array([design.n_rows for design in designs]),
        "centre": np.array([design.centre for design in designs]),
        "triangle": triangles,
        "coarse": _coarse_record(coarse) if coarse else None,
        "links": np.array([design.links for design in designs]),
        "counts": np.array([design.counts for design in designs]),
        "blocks": _blocks_record(designs),
    }


def _read_coarse(fields: Fields, layout: Layout) -> list[CoarseGram]:
    n_vectors = layout.basis.n_vectors
    vectors = fields.array("vectors", n_vectors, None)
    weights = fields.array_as_saved("weights", None, vectors.shape[1])
    rest = fields.array_as_saved("rest", len(weights), layout.n_dense - n_vectors, layout.n_dense)
    require(not (weights < 0).any(), "a cell's weight is negative")
    return [CoarseGram(vectors, *parts) for parts in zip(weights, rest, strict=True)]


def _read_designs(fields: Fields, layout: Layout) -> np.ndarray:
    n_rows = fields.array("n_rows", None, kind="i").tolist()
    count = len(n_rows)
    size = layout.n_dense
    n_absorbed = layout.n_absorbed
    coarse = _read_coarse(fields.record("coarse"), layout) if fields.has("coarse") else []
    triangles = fields.array_as_saved("triangle", count - len(coarse), size * (size + 1) // 2)
    arrays = (
        fields.array("centre", count, layout.n_centred),
        [*triangles, *coarse],  # which may be in float32
        fields.array("links", count, n_absorbed, size),
        fields.array("counts", count, n_absorbed),
        _read_blocks(fields.record("blocks"), layout, count)
        if fields.has("blocks")
        else [None] * count,
    )
    return np.array([Design(*parts) for parts in zip(n_rows, *arrays, strict=True)])


def _estimates_record(estimates: Estimates, design: np.ndarray) -> Record:
    return {
        "status": estimates.status,
        "n_obs": estimates.n_obs,
        "coef": estimates.coef,
        "se": estimates.se,
        "sigma": estimates.sigma,
        "loglik": estimates.loglik,
        "n_parameters": estimates.n_parameters,
        "edf": estimates.edf,
        "reported": dict(estimates.reported),
        "design": design,
        "effects": estimates.effects,
        "variances": estimates.variances,
        "error_parameters": estimates.error_parameters,
        "error_residuals": estimates.error_residuals,
        "error_weights": estimates.error_weights,
        "error_skews": estimates.error_skews,
        "skew": estimates.skew,
        "has_data": estimates.has_data,
        "correlation": estimates.correlation,
        "dof": estimates.dof,
        "adj_r2": estimates.adj_r2,
        "spatial_share": estimates.spatial_share,
        "spatial_statistic": estimates.spatial_statistic,
        "dispersion": estimates.dispersion,
        "is_overdispersed": estimates.is_overdispersed,
        "drift": estimates.drift,
        "log_slope": estimates.log_slope,
        "pins": estimates.pins,
        "separations": estimates.separations,
        "pinned_coef": estimates.pinned_coef,
        "pinned_se": estimates.pinned_se,
    }


def _factors_record(estimates: Estimates, layout: Layout) -> Record | None:
    if estimates.latent is None:
        return None
    means = estimates.prior_means
    return {
        **vars(estimates.latent),
        "loadings": estimates.loadings,
        "loading_scales": estimates.loading_scales,
        "prior_means": None if means is None else means[:, layout.effects_of(0)],
        "fields_alone": estimates.fields_alone,
    }


def _with_factors(estimates: Estimates, fields: Fields, model: FittedModel) -> Estimates:
    count = len(estimates.status)
    n_factors = model.spec.n_factors
    n_vectors = model.basis.n_vectors
    means = fields.optional_array("prior_means", count, n_vectors)
    latent = LatentFactors(
        gammas=fields.finite_array("gammas", n_factors, n_vectors),
        means=fields.finite_array("means", n_factors),
        shares=fields.finite_array("shares", n_factors),
        prior_root=fields.finite_array("prior_root", n_factors, n_vectors),
    )
    return replace(
        estimates,
        latent=latent,
        loadings=fields.array("loadings", count, n_factors),
        loading_scales=fields.finite_array("loading_scales", count),
        prior_means=None if means is None else as_effects(model.layout, means),
        fields_alone=fields.array("fields_alone", count, 2, n_vectors),
    )


def _read_noise(fields: Fields, count: int) -> np.ndarray | None:
    if not fields.has("noise_covariances"):
        return None
    triangle = fields.array_as_saved("noise_covariances", count * (count + 1) // 2)
    require(np.isfinite(triangle).all(), "a covariance of the noise is not finite")
    return from_triangle(triangle, count).astype(np.float32)


def _columns(fields: Fields, count: int) -> dict[str, np.ndarray]:
    return {str(name): fields.array(name, count) for name in fields.names()}


def _read_variances(fields: Fields, layout: Layout, count: int) -> np.ndarray:
    """Read the prior variances (R, N + Q).

    Formats 1 and 2 end in a single variance for all absorbed levels, even if there are none.
    """
    if fields.array("variances", count, None).shape[1] == len(layout.owners) or layout.nested:
        return fields.array("variances", count, len(layout.owners))
    variances = fields.array("variances", count, layout.n_random + 1)
    return variances[:, np.arange(len(layout.owners)).clip(max=layout.n_random)]


def _read_estimates(fields: Fields, model: FittedModel, designs: np.ndarray) -> Estimates:
    layout = model.layout
    count = len(model.labels.responses)
    status = fields.array("status", count, kind="U")
    n_anchors = model.errors.n_anchors
    n_cells = sum(len(footprint.centres) for footprint in model.extent)
    if not set(status.tolist()) <= set(Status):
        raise ValueError("a status is unknown")
    return Estimates(
        status=status,
        n_obs=fields.array("n_obs", count, kind="i"),
        coef=fields.array("coef", count, layout.n_terms),
        se=fields.array("se", count, layout.n_terms),
        sigma=fields.array("sigma", count),
        loglik=fields.array("loglik", count),
        n_parameters=fields.array("n_parameters", count),
        edf=fields.array("edf", count),
        reported=_columns(fields.record("reported"), count),
        designs=designs[fields.indices("design", count, len(designs))],
        effects=fields.array("effects", count, layout.n_effects),
        variances=_read_variances(fields, layout, count),
        error_parameters=fields.array("error_parameters", count, model.errors.n_parameters),
        error_residuals=fields.array("error_residuals", count, n_anchors) if n_anchors else None,
        error_weights=fields.optional_array("error_weights", count, n_anchors),
        error_skews=fields.optional_array("error_skews", count, n_anchors),
        skew=fields.optional_array("skew", count, layout.n_effects),
        has_data=fields.optional_array("has_data", count, n_cells, kind="b"),
        correlation=fields.optional_array("correlation", count, layout.n_terms, layout.n_terms),
        dof=fields.optional_array("dof", count, layout.n_terms),
        adj_r2=fields.optional_array("adj_r2", count),
        spatial_share=fields.optional_array("spatial_share", count),
        spatial_statistic=fields.optional_array("spatial_statistic", count),
        dispersion=fields.optional_array("dispersion", count),
        is_overdispersed=fields.optional_array("is_overdispersed", count, kind="b"),
        drift=fields.optional_array("drift", count, layout.n_terms),
        log_slope=fields.optional_array("log_slope", count),
        pins=fields.optional_array("pins", count, layout.n_terms, layout.n_terms),
        separations=fields.optional_array("separations", count, layout.n_terms, layout.n_terms),
        pinned_coef=fields.optional_array("pinned_coef", count, layout.n_terms),
        pinned_se=fields.optional_array("pinned_se", count, layout.n_terms),
    )


def fit_record(saved: Saved) -> Record:
    model = saved.model
    layout = saved.model.layout
    noise = saved.noise_covariances
    groups = by_design(saved.estimates.designs)
    in_order = sorted(groups, key=lambda design: isinstance(design.triangle, CoarseGram))
    design = np.zeros(len(saved.estimates.status), int)
    for number, distinct_design in enumerate(in_order):
        design[groups[distinct_design]] = number
    return {
        "spec": _spec_record(model.spec),
        "precision": model.precision,
        "extent": extent_record(model.extent),
        "labels": labels_record(saved.labels),
        "names": list(model.names),
        "standard": standard_record(layout.setting.standard),
        "terms": [{"option": term.option, **term.to_record()} for term in layout.terms],
        "absorbed": layout.absorbed,
        "errors": {"kind": model.errors.kind, **model.errors.to_record()},
        "designs": _designs_record(in_order, layout.n_dense),
        "estimates": _estimates_record(saved.estimates, design),
        "factors": _factors_record(saved.estimates, layout),
        "noise_covariances": None if noise is None else to_triangle(noise),
        "checksums": saved.checksums,
        "weight_checksums": saved.weight_checksums,
        "spatial_tests": dict(saved.spatial_tests),
        "residual_tests": [
            {"response": response, "statistic": test.statistic, "z": test.z, "n_rows": test.n_rows}
            for response, test in saved.residual_tests.items()
        ],
    }


def _read_model(fields: Fields, basis: Basis) -> FittedModel:
    spec = _read_spec(fields.record("spec"))
    labels = read_labels(fields.record("labels"))
    names = fields.labels("names")
    n_columns = len(labels.covariates.labels)
    standard = read_standard(fields.record("standard"), n_columns, len(names))
    setting = Setting(labels, names, standard, spec.is_random)
    consistency.check_setting(setting)
    records = fields.records("terms")
    # Terms are built before any array is checked against them, so bound their number first.
    if len(records) > fields.record("estimates").array("effects", None, None).shape[1]:
        raise ValueError("there are more terms than effects")
    terms = tuple(TERMS[term.get("option", str)].from_fields(term, setting) for term in records)
    absorbed = fields.index("absorbed", len(terms)) if fields.has("absorbed") else None
    layout = Layout(setting, basis, terms, absorbed)
    consistency.check_layout(layout, spec.model)
    error_fields = fields.record("errors")
    errors = ERRORS[error_fields.get("kind", str)].from_fields(error_fields, layout)
    model = FittedModel(
        spec, layout, errors, fields.get("precision", str), read_extent(fields, basis)
    )
    consistency.check_errors(model)
    return model


def read_fit(fields: Fields, basis: Basis) -> Saved:
    model = _read_model(fields, basis)
    designs = _read_designs(fields.record("designs"), model.layout)
    count = len(model.labels.responses)
    residual_tests = {
        test.index("response", count): ResidualTest(
            test.get("statistic", float), test.get("z", float), test.count("n_rows")
        )
        for test in fields.records("residual_tests")
    }
    estimates = _read_estimates(fields.record("estimates"), model, designs)
    require(fields.has("factors") == bool(model.spec.n_factors), "the factors are not the model's")
    if model.spec.n_factors:
        estimates = _with_factors(estimates, fields.record("factors"), model)
    consistency.check_estimates(model, estimates)
    spatial_tests = _columns(fields.record("spatial_tests"), count)
    checksums = fields.optional_array("checksums", count, kind="i")
    weight_checksums = fields.optional_array("weight_checksums", count, kind="i")
    tests = spatial_tests, residual_tests
    noise = _read_noise(fields, count)
    return Saved(model, model.labels, estimates, *tests, checksums, weight_checksums, noise)
