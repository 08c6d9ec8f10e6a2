"""Checks that the parts of a saved fit agree with each other. Each raises a ValueError.

A file may have been edited, and should then fail when opened. Nothing here compiles or runs code.
"""

from collections.abc import Hashable, Sequence

import numpy as np

from jesf.basis.record import GraphBasis
from jesf.basis.samples import SampleBasis
from jesf.engine.estimates import Estimates
from jesf.errors import Local
from jesf.inputs.formulas import Side
from jesf.inputs.rows import Labels
from jesf.messages import check_choice, listed
from jesf.results.model import FittedModel
from jesf.storage.fields import require
from jesf.terms import SPATIAL, Spatial, Term
from jesf.terms.autoregressive import AutoregressiveTerm, Lag
from jesf.terms.base import Setting, TermEstimates
from jesf.terms.layout import Layout
from jesf.terms.levels import Blocks
from jesf.terms.site import Site
from jesf.terms.smooth import Smooth
from jesf.terms.time import SpaceTime, Time
from jesf.terms.varying import Varying

FIRST_TERMS = {"spatial_error": AutoregressiveTerm, "spatial_lag": Lag}  # by model; else Spatial
FARTHEST = 1e150  # the bound on a coordinate, whose square must be finite


def _are_distinct(labels: Sequence[Hashable]) -> bool:
    return len(set(labels)) == len(labels)


def _check_formula(formula: Side, columns: tuple[Hashable, ...]) -> None:
    require(formula.names == columns, "the formula does not name X's columns")
    require(all(formula.terms), "a term of the formula is empty")
    require(bool(formula.terms) == bool(columns), "the formula's terms do not give X's columns")
    require(set(formula.pooled) <= formula.factors.keys(), "a pooled factor is unknown")
    parts = {part for term in formula.terms for part in term}
    require(formula.factors.keys() <= parts, "a factor is in no term of the formula")
    numbers = parts - formula.factors.keys()
    require(all(np.isfinite(float(number)) for number in numbers), "a term is not finite")
    for label, factor in formula.factors.items():
        if factor.levels is not None:
            is_factor = len(factor.levels) > 1 and _are_distinct(factor.levels)
            require(is_factor, f"the levels of {label!r} are too few or repeated")


def _check_labels(labels: Labels) -> None:
    require(len(labels.responses) == 1 or not labels.flat, "a single fit has not one response")
    require(_are_distinct([group.name for group in labels.groups]), "a grouping is repeated")
    check_choice("blocks", labels.blocks, (None, "samples", "replicates"))
    require(bool(labels.groups) or not labels.blocks, f"the {labels.blocks} have no labels")
    for group in labels.groups:
        require(_are_distinct(group.levels), f"a level of {group.name!r} is repeated")
    if labels.covariates.formula is not None:
        _check_formula(labels.covariates.formula, labels.covariates.labels)


def check_setting(setting: Setting) -> None:
    """Check the labels and the standard form of X, before any term is built on them."""
    _check_labels(setting.labels)
    n_added = len(setting.names) - len(setting.labels.covariates.labels)
    require(n_added in (0, 1), "the terms are not X's columns and an intercept")
    is_finite = all(np.isfinite(array).all() for array in setting.standard)
    require(is_finite, "the standard form of X is not finite")
    sign, _ = np.linalg.slogdet(setting.standard.to_terms)
    require(sign != 0, "the standard form of X is singular")


def _check_knots(knots: np.ndarray) -> None:
    require(len(knots) > 1 and (np.diff(knots) > 0).all(), "a term's knots do not increase")


def _check_term(term: Term, layout: Layout) -> None:
    basis = layout.basis
    match term:
        case Lag():
            require(len(term.lagged) == basis.n_vectors, "the lag is not of these vectors")
        case Site():
            n_axes = 1 if basis.knots is None else basis.knots.shape[1]
            require(term.sites.shape[1] == n_axes, "the sites are not those of the basis")
            require(np.isfinite(term.sites).all(), "a site is not finite")
        case Varying():
            require(0 < term.unit < np.inf, "a term's unit is not positive")
        case Smooth():
            require(0 < term.unit < np.inf, "a term's unit is not positive")
            require(np.isfinite(term.values).all(), "a spline is not finite")
            _check_knots(term.knots)
        case Time() | SpaceTime():
            require(np.isfinite(term.timeline.values).all(), "a vector of time is not finite")
            require((term.timeline.eigenvalues > 0).all(), "an eigenvalue of time is not positive")
            _check_knots(term.timeline.knots)


def _check_blocks(layout: Layout) -> None:
    labels = layout.setting.labels
    basis = layout.basis
    basis_samples = basis._samples if isinstance(basis, SampleBasis) else None
    samples = labels.groups[-1].levels if labels.blocks == "samples" else None
    require(basis_samples == samples, "the basis is not that of the samples")
    blocks = [k for k, term in enumerate(layout.terms) if isinstance(term, Blocks)]
    require(blocks == [layout.absorbed] * bool(labels.blocks), "the blocks are not absorbed")
    require(bool(layout.nested) == bool(labels.blocks), "the blocks have no field")
    require(layout.setting.is_random or not labels.blocks, "esf has no blocks")


def check_layout(layout: Layout, model_name: str) -> None:
    first, *others = layout.terms
    is_right = type(first) is FIRST_TERMS.get(model_name, Spatial)
    require(is_right, f"the first term is not that of {model_name}")
    require(not any(isinstance(term, SPATIAL) for term in others), "the spatial term is repeated")
    if model_name in FIRST_TERMS:
        require(isinstance(layout.basis, GraphBasis), f"{model_name} lacks its graph")
    require(layout.absorbed in (None, *layout.factors), "the absorbed term is no factor")
    _check_blocks(layout)
    for term in layout.terms:
        _check_term(term, layout)


def check_errors(model: FittedModel) -> None:
    errors = model.errors
    spec = model.spec
    check_choice("precision", model.precision, ("float64", "float32"))
    require(spec.local == isinstance(errors, Local), "the errors are not those of the model")
    if not isinstance(errors, Local):
        return
    require(model.layout.absorbed is None, "a local error absorbs no factor")
    is_same = (errors.n_neighbors, errors.kernel) == (spec.n_neighbors, spec.local_kernel)
    require(is_same, "the local error is not that of the model")
    anchors = errors.anchors
    assert anchors is not None
    require(errors.n_anchors > 0, "the local error has no rows")
    require((np.abs(anchors.sites) < FARTHEST).all(), "a training site is not finite")
    for values in (anchors.x, anchors.time, anchors.named, anchors.weights):
        require(values is None or np.isfinite(values).all(), "a training row is not finite")
    if anchors.groups is not None:
        sizes = [len(group.levels) for group in model.labels.groups]
        is_known = (anchors.groups >= 0) & (anchors.groups < sizes)
        require(is_known.all(), "a training row's group is unknown")


def _reported_names(model: FittedModel) -> set[str]:
    """The keys that `Estimates.reported` must have. Each term reports on zero responses."""
    spec = model.spec
    layout = model.layout
    nothing = np.zeros(0)
    names: set[str] = set()
    for term, recipe in zip(layout.terms, layout.recipes, strict=True):
        variances = np.zeros((0, recipe.n_columns))
        names.update(
            term.report(TermEstimates(recipe.spectrum, variances, nothing, nothing, nothing))
        )
    names.update(spec.family.parameter_names)
    if spec.transform:
        names.add("power")
    if spec.local:
        names |= {"local_range", "sigma_local"}
    if spec.model == "quantile_resf":
        names |= {"quantile", "value"}
    if layout.has_lag:
        names.add("rho_se")
    return names


def check_estimates(model: FittedModel, estimates: Estimates) -> None:
    lacking = _reported_names(model) - estimates.reported.keys()
    require(not lacking, f"the estimates lack {listed(sorted(lacking))}")
    if "rho" in estimates.reported:
        require(model.spec.model in FIRST_TERMS, f"{model.spec.model} has no rho")
    if model.layout.has_lag:
        require(estimates.drift is not None, "the estimates lack 'drift'")
    if model.spec.model == "quantile_resf":
        require(() not in model.labels.responses, "a quantile's response has no name")
    if estimates.error_residuals is not None:
        has_process = ~np.isnan(estimates.error_parameters[:, 0])
        has_residuals = ~np.isnan(estimates.error_residuals).all(axis=1)
        require(has_residuals[has_process].all(), "a local error has no residuals")
        weights = estimates.error_weights
        is_known = ~np.isnan(estimates.error_residuals)
        require((weights is None) == model.spec.family.is_linear, "the working weights are amiss")
        require(
            weights is None or (weights[is_known] > 0).all(), "a working weight is not positive"
        )
    if estimates.correlation is not None:
        has_error = np.isfinite(estimates.se) & (estimates.se > 0)
        diagonal = np.einsum("rkk->rk", estimates.correlation)
        require(not (diagonal[has_error] <= 0).any(), "a correlation matrix is not one")
