"""Low-rank spatial error and lag models, for areas with a neighbour matrix."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from jesf.annotations import (
    CovarianceType,
    FamilyName,
    Likelihood,
    Missing,
    NoiseVariance,
    Precision,
    SpatialTest,
)
from jesf.basis.graph import uncentred_basis
from jesf.basis.record import Basis, GraphBasis
from jesf.docstrings import arguments_as_in
from jesf.inputs import formulas
from jesf.inputs.containers import unpack
from jesf.inputs.reading.partitions import is_partitioned
from jesf.inputs.reading.training import Inputs, read_data
from jesf.inputs.roles.graphs import Graph, read_graph
from jesf.inputs.rows import Arguments, Rows
from jesf.messages import check_choice, check_count, warn_of_ignored
from jesf.models.fitting import Request, fit_model, read_areas
from jesf.models.options import Asked, default_variance, idle_variance
from jesf.models.resf import resf
from jesf.passes.sources import InMemory, Source
from jesf.results.fit import Fit
from jesf.runtime.placement import Placement, place
from jesf.spec import ModelSpec
from jesf.terms import Term
from jesf.terms.autoregressive import AutoregressiveTerm, Lag
from jesf.terms.base import Setting
from jesf.terms.group import Group

N_VECTORS = 200


@dataclass(frozen=True)
class _OnAreas(Request):
    graph: Graph
    n_vectors: int
    center_lag: bool | None

    def read(self) -> tuple[Inputs, Source]:
        if is_partitioned(self.arguments):
            raise ValueError(f"{self.spec.model} does not take Dask input. Compute it first.")
        arguments = replace(self.arguments, family=self.spec.family)
        inputs = read_areas(arguments, self.graph, "neighbors")
        return inputs, InMemory(inputs.rows, inputs.gaps)

    def _with_all_of_x(self, inputs: Inputs) -> Rows:
        """The rows with X also at the areas that lack y, which a formula has skipped.

        Such an area still acts on its neighbours.
        """
        formula = inputs.labels.covariates.formula
        if formula is None or inputs.rows.keep.all():
            return inputs.rows
        frame = read_data(self.arguments).data.copy()
        for name, levels in formulas.levels_by_column(formula).items():
            if name in frame:  # a level with no y has no coefficient, so it counts as missing
                frame[name] = frame[name].where(frame[name].isin(levels))
        return replace(inputs.rows, x=formulas.apply(formula, frame))

    def spatial_part(self, setting: Setting, inputs: Inputs) -> tuple[Basis, Sequence[Term]]:
        basis = self.basis or uncentred_basis(self.graph, self.n_vectors)
        if self.spec.model == "spatial_error":
            return basis, AutoregressiveTerm.build(None, setting, inputs.rows)
        vectors = basis.vectors()[inputs.rows.sites[:, 0].astype(int)]
        return basis, Lag.build((vectors, self.center_lag), setting, self._with_all_of_x(inputs))


def _fit(
    spec: ModelSpec,
    arguments: Arguments,
    neighbors: object,
    n_vectors: int,
    placement: Placement,
    asked: Asked,
    center_lag: bool | None = None,
) -> Fit:
    check_choice("center_lag", center_lag, (None, True, False))
    check_count("n_vectors", n_vectors)
    if not isinstance(neighbors, Basis):
        basis = None
        graph = read_graph(neighbors, "neighbors")
    elif isinstance(neighbors, GraphBasis) and not neighbors._centred:
        basis = neighbors
        graph = neighbors._neighbours
        warn_of_ignored({"n_vectors has no effect with a fit's basis": n_vectors != N_VECTORS})
    else:
        raise ValueError(
            "neighbors takes the basis of a lag or error fit, but not Moran eigenvectors, which "
            "are centred. Pass the matrix itself."
        )
    arguments = unpack(arguments, needs_sites=False)
    areal_options = graph, n_vectors, center_lag
    return fit_model(_OnAreas(spec, arguments, basis, None, placement, asked, *areal_options))


@arguments_as_in(resf)
def spatial_error(
    y: Any,
    X: Any = None,
    *,
    neighbors: Any,
    data: Any = None,
    layer: str | None = None,
    n_vectors: int = N_VECTORS,
    method: Likelihood = "reml",
    variance: NoiseVariance | None = None,
    family: FamilyName = "gaussian",
    weights: Any = None,
    offset: Any = None,
    groups: Any = None,
    cov_type: CovarianceType = "nonrobust",
    spatial_test: SpatialTest | None = None,
    intercept: bool = True,
    missing: Missing = "drop",
    precision: Precision | None = None,
    devices: Any = None,
    progress: bool | None = None,
) -> Fit:
    """Fit a low-rank spatial error model to areas with a neighbour matrix W.

    The model is y = Xβ + Eγ + ε, where E holds eigenvectors of W, and the coefficient of one with
    the eigenvalue λ has the standard deviation σγ / (1 - ρλ).

    Args:
        neighbors: W (n, n), as a SciPy sparse matrix or from libpysal; it counts as (W + W') / 2.
            Or the `basis` of an earlier lag or error fit, which saves finding the vectors again.
        n_vectors: At most this many, of those with at least a quarter of the largest eigenvalue.

    Returns:
        A `Fit`, as from `resf`, with `rho` and `impacts()`. It has `fitted`, but cannot predict at
        new areas.

    Raises:
        ValueError: For a bad value, arguments whose numbers of rows differ, collinear columns of X,
            or options that do not go together. A response that cannot be fitted raises nothing: it
            gets a `status`, and one warning counts those.
        TypeError: For an argument of a type that jesf does not know.

    Examples:
        >>> tracts = jesf.datasets.boston()
        >>> from sklearn.neighbors import kneighbors_graph
        >>> W = kneighbors_graph(tracts[["x", "y"]], 5)
        >>> fit = jesf.spatial_error("log(CMEDV) ~ RM", data=tracts, neighbors=W)
        >>> 0 < fit.rho < 1
        True
    """
    asked: Asked = {} if groups is None else {Group: groups}
    spec = ModelSpec(
        "spatial_error",
        family,
        method=method,
        variance=default_variance(asked, False) if variance is None else variance,
        cov_type=cov_type,
        spatial_test=spatial_test,
    )
    warn_of_ignored(idle_variance(spec, variance))
    arguments = Arguments(
        y, X, data, None, weights, offset, groups, intercept, missing, layer=layer
    )
    return _fit(spec, arguments, neighbors, n_vectors, place(devices, precision, progress), asked)


@arguments_as_in(spatial_error)
def spatial_lag(
    y: Any,
    X: Any = None,
    *,
    neighbors: Any,
    data: Any = None,
    layer: str | None = None,
    n_vectors: int = N_VECTORS,
    center_lag: bool | None = None,
    method: Likelihood = "reml",
    variance: NoiseVariance = "paper",
    weights: Any = None,
    offset: Any = None,
    intercept: bool = True,
    missing: Missing = "drop",
    precision: Precision | None = None,
    devices: Any = None,
    progress: bool | None = None,
) -> Fit:
    """Fit a low-rank spatial lag model, in which covariates also act on other areas.

    It is the model of `spatial_error`, with each column x but the intercept replaced by x + E
    diag(ρλ / (1 - ρλ)) E'x.

    Args:
        center_lag: Whether to lag x less its mean, so that its origin does not matter. By default
            it is lagged as given, as in spmoran, and one whose mean matters gets a warning.
        variance: The estimate of σ²: "paper" is spmoran's (Eq. 23), and "reml" is lme4's.

    Returns:
        A `Fit`, as from `spatial_error`. A covariate's whole effect is in `impacts()`, not in
        `coef`.

    Raises:
        ValueError: For a bad value, arguments whose numbers of rows differ, collinear columns of X,
            or options that do not go together. A response that cannot be fitted raises nothing: it
            gets a `status`, and one warning counts those.
        TypeError: For an argument of a type that jesf does not know.

    Examples:
        >>> tracts = jesf.datasets.boston()
        >>> from sklearn.neighbors import kneighbors_graph
        >>> W = kneighbors_graph(tracts[["x", "y"]], 5)
        >>> fit = jesf.spatial_lag("log(CMEDV) ~ RM", data=tracts, neighbors=W, center_lag=True)
        >>> fit.impacts()["term"].tolist()
        ['RM']
    """
    spec = ModelSpec("spatial_lag", method=method, variance=variance)
    arguments = Arguments(y, X, data, None, weights, offset, None, intercept, missing, layer=layer)
    placement = place(devices, precision, progress)
    return _fit(spec, arguments, neighbors, n_vectors, placement, {}, center_lag)
