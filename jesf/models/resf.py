"""Random-effects ESF (section 4.3)."""

from typing import Any

from jesf.basis.record import Basis
from jesf.inputs.rows import Arguments
from jesf.messages import warn_of_idle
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
    anisotropy: tuple[float, float] | str | None = None,
    method: str = "reml",
    variance: str | None = None,
    family: str = "gaussian",
    transform: str | None = None,
    weights: Any = None,
    offset: Any = None,
    library_size: bool | None = None,
    groups: Any = None,
    samples: Any = None,
    replicates: Any = None,
    site_effects: bool = False,
    varying: Any = None,
    center_varying: bool | None = None,
    varying_select: str | None = None,
    smooth: Any = None,
    time: Any = None,
    local: bool = False,
    n_neighbors: int = 15,
    local_kernel: str = "exponential",
    factors: int | None = None,
    cov_type: str = "nonrobust",
    spatial_test: str | None = None,
    lonlat: bool | None = None,
    intercept: bool = True,
    missing: str = "drop",
    precision: str | None = None,
    devices: Any = None,
    progress: bool | None = None,
) -> Fit:
    """Fit y = Xβ + Eγ + ε with random γ ~ N(0, σγ² Λ(α)), for one response or many.

    Args:
        y: A vector; an (n, R) matrix, dense or sparse; an AnnData; an xarray cube; or with `data`
            a formula or names.
        X: A matrix; or with `data` names or a right-hand side such as "~ a + b".
        data: A pandas, Polars, Arrow, GeoPandas or Dask table; an AnnData; or an xarray object.
        layer: Of an AnnData, to take the responses from in place of its `X`.
        coords: Sites (n, D), or their names. By default `data`'s geometry, or an AnnData's
            `obsm["spatial"]`.
        basis: From `moran_basis` or `graph_basis`. By default one is built on the rows used.
        anisotropy: (ratio, angle) as for `moran_basis`, or "estimate" for one that all responses
            share. It also holds for `local`. `fit.basis.anisotropy` has the result.
        method: "reml" or "ml".
        variance: σ² by Eq. 23 ("paper", as spmoran), or with û'û added ("reml", as lme4).
            By default "paper" for the spatial term alone, and "reml" with anything more.
        family: "gaussian"; "poisson", "quasipoisson" or "negative_binomial" for counts;
            "binomial" or "quasibinomial" for presences and shares; "gamma" for positive amounts;
            "tweedie" for amounts with zeros, such as biomass; "beta" for cover and other shares.
        transform: Fit a power of y, which is estimated: "box-cox" for positive values, or
            "yeo-johnson" for any. Predictions are then medians of y.
        weights: Precision weights, their name or one number; binomial trials. Zero drops a row.
            An (n, R) matrix or a list of R names gives each response its own.
        offset: A known part of the linear predictor, its name, an expression or one number.
            Like `weights`, it may have a column for each response.
        library_size: Allow for each row's total count, and drop empty rows. For counts its log is
            the offset; for an AnnData's normalised logs it is a covariate. By default an AnnData
            that needs it gets a warning.
        groups: Labels of one or more factors with random intercepts, or their names. Several
            are crossed; "block/plot" nests plots in blocks, and "a:b" is one combined factor.
        samples: Labels of slides, cores or islands, or their name. Each has its own coordinates,
            basis, field and random intercept, and they share X, α and σγ.
        replicates: Labels of years, dates or aligned sections on one map, or their name. Each adds
            an independent field and a random intercept to the common field.
        site_effects: Give each distinct site a random intercept, as repeated visits need.
        varying: The terms whose coefficients vary over space.
        center_varying: Let the vectors multiply each of those less its mean. By default they
            do not, and a covariate far from zero gets a warning.
        varying_select: "bic" keeps constant those whose variation does not lower the BIC.
        smooth: The terms that enter as penalised splines, and not only as straight lines.
        time: Numbers or dates, or their name. Adds a trend in time, and lets the map change.
        local: Model dependence finer than the basis, as a short-range process.
        n_neighbors: With `local`: how many earlier rows a Gaussian row is conditioned on. A
            prediction takes twice as many.
        local_kernel: Of that process: "exponential", or the smoother "matern32" or "matern52".
        factors: At most this many fields that the responses share, beside each one's own. See
            `Fit.loadings` and `Fit.factor_scores`.
        cov_type: "robust" gives sandwich standard errors, for noise of uneven size.
        spatial_test: For `spatial_p`: the "robust" score test, or the likelihood ratio of the
            plain model, which holds only for even, "gaussian" noise. By default that of
            `jesf.spatial_test`, or with further terms the robust one.
        lonlat: Whether coords are degrees of longitude and latitude.
        intercept: Put an intercept first, unless X has a column of ones.
        missing: "drop" rows with missing values, with one warning, or "raise".
        precision: Of the pass over the rows, "float64" or "float32". By default the best
            that the device has.
        devices: "all", a platform such as "cpu", or JAX devices. By default JAX's first.
        progress: Show a bar. By default after two seconds, in terminals and notebooks.
    """
    options = dict(locals())  # from which each kind of term takes its own arguments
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
    warn_of_idle(idle_variance(spec, variance) | idle_of_terms(options) | idle_in(spec, asked))
    arguments = Arguments(
        y, X, data, coords, weights, offset, groups, intercept, missing, time, layer, library_size
    ).with_blocks(samples, replicates)
    placement = place(devices, precision, progress)
    return fit_model(
        Request(spec, arguments, basis, lonlat, placement, asked, anisotropy=anisotropy)
    )
