"""Fixed-effects ESF (section 4.2), with the selections of Table 1."""

from typing import Any

from jesf.basis.record import Basis
from jesf.inputs.rows import Arguments
from jesf.messages import warn_of_idle
from jesf.models.fitting import Request, fit_model
from jesf.models.options import idle_in
from jesf.results.fit import Fit
from jesf.runtime.placement import place
from jesf.spec import ModelSpec


def esf(
    y: Any,
    X: Any = None,
    *,
    data: Any = None,
    layer: str | None = None,
    coords: Any = None,
    basis: Basis | None = None,
    anisotropy: tuple[float, float] | str | None = None,
    select: str = "all",
    criterion: str = "adj_r2",
    min_correlation: float = 0.01,
    max_vif: float | None = None,
    family: str = "gaussian",
    weights: Any = None,
    offset: Any = None,
    library_size: bool | None = None,
    cov_type: str = "nonrobust",
    spatial_test: str | None = None,
    lonlat: bool | None = None,
    intercept: bool = True,
    missing: str = "drop",
    precision: str | None = None,
    devices: Any = None,
    progress: bool | None = None,
) -> Fit:
    """Fit y = Xβ + Eγ + ε by least squares on chosen vectors, for one response or many.

    Args:
        select: "all"; "correlation", the vectors whose correlation with y exceeds
            `min_correlation` in size; "stepwise", forward while `criterion` improves; or
            "lasso", the set along the LASSO path whose refit has the best `criterion`.
        criterion: "adj_r2", "aic" or "bic".
        min_correlation: The threshold of `select="correlation"`.
        max_vif: For "stepwise": pass over a vector that would lift any variance inflation
            factor above this.

    The other arguments are those of `resf`.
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
    warn_of_idle(idle_in(spec, {}))
    arguments = Arguments(
        y, X, data, coords, weights, offset, None, intercept, missing, None, layer, library_size
    )
    placement = place(devices, precision, progress)
    return fit_model(Request(spec, arguments, basis, lonlat, placement, {}, anisotropy=anisotropy))
