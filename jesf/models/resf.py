"""Random-effects ESF (section 4.3)."""

from typing import Any, Literal

from jesf.annotations import (
    CovarianceType,
    Direction,
    FamilyName,
    Likelihood,
    LocalKernelName,
    Missing,
    NoiseVariance,
    Precision,
    SpatialTest,
    TransformName,
)
from jesf.basis.record import Basis
from jesf.inputs.rows import Arguments
from jesf.messages import warn_of_ignored
from jesf.models.fitting import Request, fit_model
from jesf.models.options import asked_terms, default_variance, idle_in, idle_of_terms, idle_variance
from jesf.results.fit import Fit
from jesf.runtime.placement import place
from jesf.spec import ModelSpec


def resf(
    y: Any,
    X: Any = None,
    *,
    data: Any = None,
    layer: str | None = None,
    coords: Any = None,
    basis: Basis | None = None,
    anisotropy: Direction | None = None,
    method: Likelihood = "reml",
    variance: NoiseVariance | None = None,
    family: FamilyName = "gaussian",
    transform: TransformName | None = None,
    weights: Any = None,
    offset: Any = None,
    library_size: bool | None = None,
    groups: Any = None,
    samples: Any = None,
    replicates: Any = None,
    site_effects: bool = False,
    varying: Any = None,
    center_varying: bool | None = None,
    varying_select: Literal["bic"] | None = None,
    smooth: Any = None,
    time: Any = None,
    local: bool = False,
    n_neighbors: int = 15,
    local_kernel: LocalKernelName = "exponential",
    factors: int | None = None,
    cov_type: CovarianceType = "nonrobust",
    spatial_test: SpatialTest | None = None,
    lonlat: bool | None = None,
    intercept: bool = True,
    missing: Missing = "drop",
    precision: Precision | None = None,
    devices: Any = None,
    progress: bool | None = None,
) -> Fit:
    """Fit a regression with a spatial random effect (RE-ESF), to one response or many.

    The model is y = Xβ + Eγ + ε. The columns of E are Moran eigenvectors, which are map patterns
    from the broadest to the finest. Their coefficients γ are random, with a size σγ and a scale of
    dependence α that are estimated for each response. With a `family` the same holds for the linear
    predictor. Shapes use n rows, R responses and D coordinates.

    Args: The data
        y: A vector; an (n, R) matrix, dense or sparse; an AnnData; an xarray cube; or with `data`,
            a formula or column names. Each step along a cube's other dimensions, such as each
            month, is a response, unless `time` or `replicates` names that dimension.
        X: The covariates: a matrix; or with `data`, column names or a right-hand side such as
            "~ a + b".
        data: A pandas, Polars, Arrow, GeoPandas or Dask table; an AnnData; or an xarray object.
        layer: The layer of an AnnData that holds the responses. By default its `X`.
        intercept: Whether to put an intercept first, unless X has a column of ones.
        missing: "drop" leaves out rows with missing values, with one warning; "raise" refuses them.

    Args: The sites
        coords: The sites (n, D), or the names of their columns. By default the geometry of `data`,
            or an AnnData's `obsm["spatial"]`.
        lonlat: Whether `coords` are degrees of longitude and latitude. By default a CRS or a cube's
            units decide.
        basis: The eigenvectors, from `moran_basis` or `graph_basis`. By default `moran_basis` of
            the rows used.
        anisotropy: (ratio, angle) as for `moran_basis`, or "estimate" for one that all responses
            share. It also holds for any local process. `fit.basis.anisotropy` has the result.

    Args: The distribution of y
        family: "gaussian"; "poisson", "quasipoisson" or "negative_binomial" for counts; "binomial"
            or "quasibinomial" for presences and shares; "gamma" for positive amounts; "tweedie" for
            amounts with zeros, such as biomass; "beta" for cover and other shares.
        transform: Fit an estimated power of y: "box-cox" for positive values, or "yeo-johnson" for
            any. Predictions are then medians of y.
        weights: Precision weights, or binomial trials: values, a column's name or one number. A
            weight of zero drops its row. An (n, R) matrix or a list of R names gives each response
            its own.
        offset: A known part of the linear predictor: values, a column's name, an expression such as
            "log(hooks)", or one number. Like `weights`, it may have a column for each response.
        library_size: Whether to allow for each row's total count, and drop empty rows. For counts
            its log is the offset; for an AnnData's normalised logs it is a covariate. By default an
            AnnData that needs it gets a warning.

    Args: Random intercepts, slides and years
        groups: Labels of one or more factors with random intercepts, or their names. Several are
            crossed; "block/plot" nests plots in blocks, and "a:b" is one combined factor.
        site_effects: Whether each distinct site gets a random intercept, as repeated visits need.
        samples: Labels of slides, cores or islands, or their name. Each has its own coordinates,
            basis, field and random intercept, and they share X, α and σγ. For many responses of a
            family, a `basis` of `moran_basis(..., samples=..., n_vectors=100)` is much quicker.
        replicates: Labels of years, dates or aligned sections on one map, or their name. Each adds
            an independent field and a random intercept to the common field. For a map of trends use
            "y ~ year" with `varying="year"`, `center_varying=True` and `replicates="year"`. That
            is slow with 200 vectors, so try a `basis` with `n_vectors=80` first.

    Args: Further terms
        varying: The covariates whose coefficients vary over space.
        center_varying: Whether those covariates are centred first. By default they are not, and one
            that is far from zero gets a warning.
        varying_select: "bic" keeps a coefficient constant unless its variation lowers the BIC.
        smooth: The covariates that enter as penalised splines, and not only as straight lines.
        time: Numbers or dates, or their name. It adds a smooth trend in time, and lets the map
            change; `predict` at chosen times shows both.
        factors: At most this many fields that the responses share, beside each one's own. See
            `Fit.loadings` and `Fit.factor_scores`.
        local: Whether to add a short-range process, for dependence finer than the basis.
        n_neighbors: With `local`, the number of neighbours that a Gaussian row is conditioned on. A
            prediction uses twice as many.
        local_kernel: The correlation of that process: "exponential", or the smoother "matern32" or
            "matern52".

    Args: Estimation and tests
        method: The likelihood that is maximised: "reml" or "ml".
        variance: The estimate of σ²: "paper" is spmoran's (Eq. 23), and "reml" is lme4's. By
            default "paper" for the spatial term alone, and "reml" with anything more.
        cov_type: "robust" gives sandwich standard errors, for noise of uneven size.
        spatial_test: The test behind `spatial_p`: "robust", a score test; or "gaussian", the
            likelihood ratio test, which needs normal noise of constant variance and the spatial
            term alone. By default that of `jesf.spatial_test`, or with further terms "robust".

    Args: Computing
        precision: That of the pass over the rows: "float64" or "float32". By default the best that
            the device has.
        devices: "all", a platform such as "cpu", or JAX devices. By default JAX's first.
        progress: Whether to show a bar. By default one shows after two seconds, in terminals and
            notebooks.

    Returns:
        A `Fit`. If y has R columns, its values have a leading axis of length R, and `fit[name]` is
        the fit of one response.

    Raises:
        ValueError: For a bad value, arguments whose numbers of rows differ, collinear columns of X,
            or options that do not go together. A response that cannot be fitted raises nothing: it
            gets a `status`, and one warning counts those.
        TypeError: For an argument of a type that jesf does not know.

    Examples:
        >>> tracts = jesf.datasets.boston()
        >>> fit = jesf.resf("log(CMEDV) ~ RM", data=tracts, coords=["x", "y"])
        >>> fit.tidy().set_index("term")["estimate"].round(1).to_dict()
        {'Intercept': 1.4, 'RM': 0.3}
    """
    options = {
        "groups": groups,
        "samples": samples,
        "replicates": replicates,
        "site_effects": site_effects,
        "varying": varying,
        "center_varying": center_varying,
        "varying_select": varying_select,
        "smooth": smooth,
        "time": time,
    }
    asked = asked_terms(options)
    spec = ModelSpec(
        "resf",
        family,
        method=method,
        variance=default_variance(asked, local or bool(factors)) if variance is None else variance,
        local=local,
        n_neighbors=n_neighbors,
        local_kernel=local_kernel,
        transform_name=transform,
        cov_type=cov_type,
        spatial_test=spatial_test,
        n_factors=0 if factors is None else factors,
    )
    warn_of_ignored(idle_variance(spec, variance) | idle_of_terms(options) | idle_in(spec, asked))
    arguments = Arguments(
        y, X, data, coords, weights, offset, groups, intercept, missing, time, layer, library_size
    ).with_blocks(samples, replicates)
    placement = place(devices, precision, progress)
    return fit_model(
        Request(spec, arguments, basis, lonlat, placement, asked, anisotropy=anisotropy)
    )
