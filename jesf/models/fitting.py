"""From checked options to a Fit, for every model."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from jesf.basis.anisotropy import ESTIMATE, ISOTROPY, Anisotropy, read_anisotropy
from jesf.basis.build import build_basis
from jesf.basis.record import Basis, GraphBasis
from jesf.basis.samples import SampleBasis, build_samples
from jesf.engine.estimates import Estimates
from jesf.engine.problem import Problem
from jesf.engine.reporting import mark_undetermined
from jesf.engine.screening import SPARE_ROWS
from jesf.engine.status import warn_of_failures
from jesf.errors import Errors, Independent, Local
from jesf.families import Family
from jesf.inference.checks import check_crossed_groups, check_dispersion, check_repeated_sites
from jesf.inference.correlations import MAX_RESPONSES, scaled_noise
from jesf.inference.degrees_of_freedom import add_degrees_of_freedom
from jesf.inference.extent import cells_with_data, extent_of
from jesf.inference.on_cells import LeastSquares
from jesf.inference.powers import at_powers, find_powers, survey_sizes, with_powers
from jesf.inference.rho import add_rho_uncertainty
from jesf.inference.sandwich import with_sandwich
from jesf.inference.sharing import fit_together
from jesf.inference.shifts import with_shifts
from jesf.inference.significance import null_model, spatial_tests
from jesf.inference.unmodelled_fields import check_fields_of_levels
from jesf.inputs.containers import unpack
from jesf.inputs.reading.partitions import is_partitioned
from jesf.inputs.reading.survey import survey
from jesf.inputs.reading.training import Inputs, SiteReader, read_inputs
from jesf.inputs.roles.covariates import standardise
from jesf.inputs.roles.exposures import by_response
from jesf.inputs.roles.graphs import Graph
from jesf.inputs.roles.sites import decide_lonlat, read_sites
from jesf.inputs.rows import Arguments
from jesf.inputs.tables.values import warn_of_fractions, warn_of_shares, warn_of_unlogged_offset
from jesf.messages import check_choice, counted
from jesf.models.library_size import warn_of_library_size, with_library_size
from jesf.models.memory import check_block_count, check_columns_of_x, check_layout, check_tiles
from jesf.models.options import Asked
from jesf.passes.sources import InMemory, OnDask, Source
from jesf.results.direction import with_estimated_anisotropy
from jesf.results.fit import Fit
from jesf.results.model import FittedModel
from jesf.results.responses import Notes
from jesf.results.training import Training
from jesf.runtime.compilation import float64
from jesf.runtime.placement import Placement
from jesf.spec import ModelSpec
from jesf.terms import Spatial, Term
from jesf.terms.base import Setting
from jesf.terms.factor import RandomIntercepts, count_levels
from jesf.terms.layout import Layout


def _check_basis(spec: ModelSpec, basis: object, lonlat: bool | None, on_dask: bool) -> None:
    check_choice("lonlat", lonlat, (None, True, False))
    if basis is None:
        return
    if not isinstance(basis, Basis):
        raise TypeError(f"basis must come from jesf.moran_basis; got {type(basis).__name__}.")
    if lonlat not in (None, basis.lonlat):
        raise ValueError(
            f"lonlat={lonlat}, but the basis has lonlat={basis.lonlat}. Leave it unset."
        )
    if on_dask and isinstance(basis, GraphBasis):
        raise ValueError("Dask input is not supported together with a graph basis.")
    if spec.is_random and basis.eigenvalues[-1] <= 0:
        raise ValueError(
            "resf takes its prior variances from the eigenvalues, and this basis has negative "
            "ones. Use esf, or a graph basis with sign='positive'."
        )


def _check_block_options(spec: ModelSpec, arguments: Arguments, basis: Basis | None) -> None:
    kind = None if arguments.blocks is None else arguments.blocks_label
    if kind and spec.local:
        raise ValueError(f"local=True is not supported together with {kind}.")
    if basis is None or isinstance(basis, SampleBasis) == (kind == "samples"):
        return
    if kind != "samples":
        raise ValueError("This basis has one for each sample. Pass samples=, or basis[sample].")
    raise ValueError(
        "With samples each has a basis of its own: leave basis out, or make it by "
        "moran_basis(coords, samples=labels). For sections on one map pass replicates=."
    )


def read_areas(arguments: Arguments, graph: Graph, label: str) -> Inputs:
    """Read the inputs, with each row's site as its area's position in the graph.

    Messages call the graph `label`.
    """
    in_order = np.arange(graph.matrix.shape[0])
    arguments = replace(arguments, coords=in_order, coords_label=label)
    inputs = read_inputs(arguments, read_sites)
    sites = read_sites(graph.areas(inputs.rows.index))
    return replace(inputs, sites=sites, rows=replace(inputs.rows, sites=sites.values))


def _read(arguments: Arguments, basis: Basis | None) -> tuple[Inputs, Source]:
    """Read the inputs and their source of rows. For Dask data the inputs are a sample."""
    reader: SiteReader = read_sites if basis is None else basis._read
    if is_partitioned(arguments):
        sample, partitions = survey(arguments, reader)
        return sample, OnDask(partitions, sample)
    if isinstance(basis, GraphBasis):
        inputs = read_areas(arguments, basis._neighbours, "The basis's graph")
    else:
        inputs = read_inputs(arguments, reader)
    return inputs, InMemory(inputs.rows, inputs.gaps)


def _warn_of_wrong_scales(family: Family, inputs: Inputs) -> None:
    if family.is_linear:
        return
    rows = inputs.rows
    responses = inputs.labels.responses
    if rows.offset is not None:
        warn_of_unlogged_offset(by_response(rows.offset), rows.keep)
    if rows.weights is None and family.weights_are_trials:
        warn_of_shares(rows.y, rows.keep, responses)
    elif rows.weights is None and family.is_discrete and family.has_likelihood:
        warn_of_fractions(rows.y, rows.keep, responses)


def _setting(spec: ModelSpec, inputs: Inputs, intercept: bool) -> Setting:
    rows = inputs.rows
    labels = inputs.labels
    n_rows = inputs.missing.n_kept
    add_intercept = intercept and labels.covariates.formula is None
    n_terms = len(labels.covariates.labels) + add_intercept
    if n_rows < n_terms + SPARE_ROWS:
        raise ValueError(
            f"Too few rows: {counted(n_rows, 'usable row')} for {counted(n_terms, 'term')}. "
            f"The model needs at least {n_terms + SPARE_ROWS}."
        )
    check_columns_of_x(n_terms)
    _warn_of_wrong_scales(spec.family, inputs)
    names, standard = standardise(rows.x, rows.keep, labels.covariates.labels, add_intercept)
    return Setting(labels, names, standard, spec.is_random)


def _terms(spec: ModelSpec, setting: Setting, asked: Asked, inputs: Inputs) -> tuple[Term, ...]:
    rows = inputs.rows
    terms = [term for kind, value in asked.items() for term in kind.build(value, setting, rows)]
    shows_excess = spec.family.can_show_excess(rows.weights is not None)
    for factor in (term for term in terms if isinstance(term, RandomIntercepts)):
        factor.check_levels(inputs.missing.n_kept, shows_excess=shows_excess)
    return tuple(terms)


def _default_basis(
    inputs: Inputs, lonlat: bool | None, anisotropy: Anisotropy, placement: Placement
) -> Basis:
    sites = inputs.sites
    rows = inputs.rows
    n_sites = inputs.missing.n_kept
    lonlat = decide_lonlat(sites, lonlat)
    build = partial(
        build_basis, sites, lonlat=lonlat, anisotropy=anisotropy, devices=placement.algebra
    )
    if inputs.labels.blocks != "samples":
        return build(rows.keep, n_sites=n_sites)
    samples = inputs.labels.groups[-1].levels
    return build_samples(build, sites, rows.keep, rows.blocks, samples, n_sites, placement.quiet)


def _check_room_for_vectors(spec: ModelSpec, layout: Layout, n_rows: int) -> None:
    if not spec.is_random and spec.select == "all" and n_rows <= layout.n_dense:
        raise ValueError(
            f"Too few rows: {n_rows} for {layout.n_terms} terms and {layout.n_random} vectors. "
            "Use fewer vectors, a selection, or resf."
        )


def _check_factor_count(n_factors: int, count: int, noun: str, advice: str = "") -> None:
    if n_factors > count:
        raise ValueError(
            f"factors={n_factors} is more than the {counted(count, noun)}. Ask for fewer{advice}."
        )


def _check_responses_share(n_factors: int, n_responses: int) -> None:
    if n_factors and n_responses == 1:
        raise ValueError(
            "factors are fields that responses share, but y has only one response. Fit several "
            "together, or leave factors out."
        )
    _check_factor_count(n_factors, n_responses, "response")


def _errors(spec: ModelSpec) -> Errors:
    return Local(spec.n_neighbors, spec.local_kernel) if spec.local else Independent()


def _tested_now(problem: Problem, estimates: Estimates, null: LeastSquares | None) -> Notes:
    """Compute the spatial tests and the noise covariances, for a fit that will hold no rows."""
    notes = Notes(spatial_tests(problem, estimates, null))
    columns = np.arange(len(estimates.status))
    if problem.spec.is_random and 1 < len(columns) <= MAX_RESPONSES:
        model_parts = problem.layout, problem.spec.family
        rows = problem.source.sample.rows
        noise = scaled_noise(*model_parts, estimates, columns, rows, problem.placement)
        notes.noise = noise @ noise.T
    return notes


@dataclass(frozen=True)
class Request:
    """A call of a model, with its options checked. Its methods must run under `float64()`."""

    spec: ModelSpec
    arguments: Arguments
    basis: Basis | None
    lonlat: bool | None
    placement: Placement
    asked: Asked
    anisotropy: object = field(default=None, kw_only=True)

    @property
    def _estimates_anisotropy(self) -> bool:
        return isinstance(self.anisotropy, str) and self.anisotropy == ESTIMATE

    @property
    def _first_anisotropy(self) -> Anisotropy:
        return ISOTROPY if self._estimates_anisotropy else read_anisotropy(self.anisotropy)

    def _check_anisotropy(self, on_dask: bool) -> None:
        if self._estimates_anisotropy and (on_dask or isinstance(self.basis, GraphBasis)):
            raise ValueError(
                "anisotropy='estimate' is not supported together with Dask input or a graph basis."
            )
        given = self._first_anisotropy
        basis = self.basis
        is_given = self.anisotropy is not None and not self._estimates_anisotropy
        if is_given and basis is not None and given != basis.anisotropy:
            raise ValueError("The basis has its own anisotropy. Pass yours to moran_basis.")

    def read(self) -> tuple[Inputs, Source]:
        spec = self.spec
        on_dask = is_partitioned(self.arguments)
        _check_basis(spec, self.basis, self.lonlat, on_dask)
        self._check_anisotropy(on_dask)
        _check_block_options(spec, self.arguments, self.basis)
        _errors(spec).check(self.basis, self.placement.precision, 0, on_dask)
        named = (name for kind, value in self.asked.items() for name in kind.columns_named(value))
        arguments = replace(self.arguments, family=spec.family, named=tuple(dict.fromkeys(named)))
        needs_sites = not isinstance(self.basis, GraphBasis)
        arguments = with_library_size(unpack(arguments, needs_sites=needs_sites))
        inputs, source = _read(arguments, self.basis)
        if spec.local and inputs.rows.has_weights_by_response:
            raise ValueError(
                "local=True is not supported together with weights for each response. Fit those "
                "with the same weights together."
            )
        _check_responses_share(spec.n_factors, len(inputs.labels.responses))
        warn_of_library_size(arguments, inputs)
        return inputs, source

    def spatial_part(self, setting: Setting, inputs: Inputs) -> tuple[Basis, Sequence[Term]]:
        """The basis and the spatial term, which are built only after the other terms' checks."""
        basis = self.basis or _default_basis(
            inputs, self.lonlat, self._first_anisotropy, self.placement
        )
        if isinstance(basis, SampleBasis):
            basis = basis._for_samples(inputs.labels.groups[-1].levels)
        return basis, Spatial.build(None, setting, inputs.rows)

    def pose(self, inputs: Inputs, source: Source) -> Problem:
        """Build the terms, the basis and the layout, and check that the model can be fitted."""
        spec = self.spec
        placement = self.placement
        errors = _errors(self.spec)
        check_block_count(inputs.labels)
        setting = _setting(spec, inputs, self.arguments.intercept)
        asked = {kind: kind.survey(value, source, placement) for kind, value in self.asked.items()}
        terms = _terms(spec, setting, asked, inputs)
        errors.check(self.basis, placement.precision, count_levels(terms))
        basis, first = self.spatial_part(setting, inputs)
        layout = Layout(setting, basis, (*first, *terms))
        _check_room_for_vectors(spec, layout, inputs.missing.n_kept)
        _check_factor_count(spec.n_factors, basis.n_vectors, "vector", ", or for more vectors")
        layout = layout if errors.whitens else layout.absorbing()
        check_layout(layout, n_patterns=int(source.gap_pattern.max()) + 1)
        if spec.local and not spec.family.is_linear:
            check_tiles(layout, inputs.missing.n_kept)
        problem = Problem(spec, layout, source, placement)
        return with_estimated_anisotropy(problem) if self._estimates_anisotropy else problem

    def finish(self, inputs: Inputs, problem: Problem, errors: Errors, estimates: Estimates) -> Fit:
        spec = self.spec
        layout = problem.layout
        on_dask = is_partitioned(self.arguments)
        estimates = mark_undetermined(problem, replace(estimates, shifts=None, working=None))
        if not spec.local:  # a site's rows share a local process, which stays in the residuals
            check_repeated_sites(problem, estimates)
            check_crossed_groups(problem, estimates)
            check_fields_of_levels(problem, estimates)
        # A fit holds no Dask rows, so it cannot leave its tests until they are asked for.
        null = null_model(problem)
        notes = _tested_now(problem, estimates, null) if on_dask else Notes(null=null)
        warn_of_failures(estimates.status, inputs.labels.responses)
        transformed = problem.source.sample.rows.y if spec.transform else None
        training = (
            None if on_dask else Training.hold(inputs, transformed, self._estimates_anisotropy)
        )
        extent = extent_of(layout.basis, inputs.rows)
        estimates = replace(estimates, has_data=cells_with_data(problem, extent))
        model = FittedModel(spec, layout, errors, self.placement.precision, extent)
        return Fit._of(model, estimates, training, self.placement.address, notes=notes)


def estimate(problem: Problem) -> tuple[Errors, Estimates]:
    errors = _errors(problem.spec)
    errors, estimates = errors.finish(problem, fit_together(problem, errors))
    estimates = add_degrees_of_freedom(problem, with_shifts(problem, estimates))
    estimates = with_sandwich(problem, estimates)
    return errors, check_dispersion(problem, add_rho_uncertainty(problem, estimates))


def fit_model(request: Request) -> Fit:
    transform = request.spec.transform
    with float64():
        inputs, source = request.read()
        if transform is None:
            problem = request.pose(inputs, source)
            return request.finish(inputs, problem, *estimate(problem))
        sizes = survey_sizes(transform, inputs.labels, source, request.placement)
        problem = request.pose(inputs, source)
        powers = find_powers(problem, _errors(request.spec), sizes)
        problem = at_powers(problem, np.arange(len(powers.values)), powers.values)
        errors, estimates = estimate(problem)
        return request.finish(inputs, problem, errors, with_powers(problem, estimates, powers))
