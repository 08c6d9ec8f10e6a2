"""Fixed-effects ESF (section 4.2), with the selections of Table 1."""

from typing import Any, Literal

from jesf.annotations import CovarianceType, Direction, FamilyName, Missing, Precision, SpatialTest
from jesf.basis.record import Basis
from jesf.docstrings import arguments_as_in
from jesf.inputs.rows import Arguments
from jesf.messages import warn_of_ignored
from jesf.models.fitting import Request, fit_model
from jesf.models.options import idle_in
from jesf.models.resf import resf
from jesf.results.fit import Fit
from jesf.runtime.placement import place
from jesf.spec import ModelSpec


@arguments_as_in(resf)
def esf(
    y: Any,
    X: Any = None,
    *,
    data: Any = None,
    layer: str | None = None,
    coords: Any = None,
    basis: Basis | None = None,
    anisotropy: Direction | None = None,
    select: Literal["all", "correlation", "stepwise", "lasso"] = "all",
    criterion: Literal["adj_r2", "aic", "bic"] = "adj_r2",
    min_correlation: float = 0.01,
    max_vif: float | None = None,
    family: FamilyName = "gaussian",
    weights: Any = None,
    offset: Any = None,
    library_size: bool | None = None,
    cov_type: CovarianceType = "nonrobust",
    spatial_test: SpatialTest | None = None,
    lonlat: bool | None = None,
    intercept: bool = True,
    missing: Missing = "drop",
    precision: Precision | None = None,
    devices: Any = None,
    progress: bool | None = None,
) -> Fit:
    """Fit a regression with Moran eigenvectors as fixed effects (ESF), to one response or many.

    The model is y = Xβ + Eγ + ε, by least squares on all vectors or on a selection. Standard errors
    take a selection as given, so for inference on β use `resf`.

    Args:
        select: Which vectors to keep: "all"; "correlation", those whose correlation with y exceeds
            `min_correlation` in size; "stepwise", forward while `criterion` improves; or "lasso",
            the set along the LASSO path whose refit has the best `criterion`.
        criterion: For "stepwise" and "lasso": "adj_r2", "aic" or "bic".
        min_correlation: The threshold of `select="correlation"`.
        max_vif: For "stepwise": skip a vector that would lift any variance inflation factor above
            this.

    Returns:
        A `Fit`, as from `resf`. Its `selected` (L,) marks the vectors that were kept.

    Raises:
        ValueError: For a bad value, arguments whose numbers of rows differ, collinear columns of X,
            or options that do not go together. A response that cannot be fitted raises nothing: it
            gets a `status`, and one warning counts those.
        TypeError: For an argument of a type that jesf does not know.

    Examples:
        >>> tracts = jesf.datasets.boston()
        >>> fit = jesf.esf("log(CMEDV) ~ RM", data=tracts, coords=["x", "y"], select="stepwise")
        >>> bool(0 < fit.selected.sum() < fit.basis.n_vectors)
        True
    """
    spec = ModelSpec(
        "esf",
        family,
        select=select,
        criterion=criterion,
        min_correlation=min_correlation,
        max_vif=max_vif,
        cov_type=cov_type,
        spatial_test=spatial_test,
    )
    warn_of_ignored(idle_in(spec, {}))
    arguments = Arguments(
        y, X, data, coords, weights, offset, None, intercept, missing, None, layer, library_size
    )
    placement = place(devices, precision, progress)
    return fit_model(Request(spec, arguments, basis, lonlat, placement, {}, anisotropy=anisotropy))
