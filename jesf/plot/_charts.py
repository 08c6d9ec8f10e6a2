"""Charts of estimates."""

from collections.abc import Hashable, Sequence
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from matplotlib.axes import Axes

from jesf.core.moments import Moments
from jesf.core.priors import ALPHA_BOUNDS, POWER, unit_log_variance
from jesf.core.spectra import PriorGrid, gain_table, shared_spectra
from jesf.engine.problem import Problem
from jesf.inputs.roles.covariates import find_terms
from jesf.messages import listed
from jesf.passes.sources import InMemory
from jesf.plot._canvas import PLAIN, axes, short, single
from jesf.results.fit import Fit
from jesf.runtime.compilation import compiled, float64

DROPS = np.array([1000, 300, 100, 30, 10, 3, 1, 0])  # in log-likelihood; 3 bounds the 95% region
MAX_LABELS = 40
ALPHAS = np.geomspace(*ALPHA_BOUNDS, 80)
STRENGTHS = np.arange(-9, 30, 0.1)


def coefficients(
    fit: Fit,
    terms: Sequence[Hashable] | None = None,
    *,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Draw the coefficients with their confidence intervals.

    Args:
        fit: The fit of one response or many.
        terms: Those to show, by default all but the intercept. With many responses name one, by
            which they are then ranked.
        level: The confidence level.
        ax: The axes to draw on. By default those of a new figure.

    Returns:
        The axes.

    Raises:
        ValueError: For a term that the model lacks, or several terms of many responses.

    Examples:
        >>> tracts = jesf.datasets.boston()
        >>> fit = jesf.resf("log(CMEDV) ~ RM + AGE", data=tracts, coords=["x", "y"])
        >>> jesf.plot.coefficients(fit).get_xlabel()
        'estimate and 95% interval'
    """
    if terms is None:
        terms = [term for term in fit.terms if term != "Intercept"] or fit.terms
    terms = [terms] if isinstance(terms, str) else list(terms)
    if not set(terms) <= set(fit.terms):
        raise ValueError(f"terms must be among {listed(fit.terms, 20)}; got {listed(terms)}.")
    if len(fit) > 1 and len(terms) != 1:
        raise ValueError(f"With many responses, terms must be one of {listed(fit.terms, 20)}.")
    table = fit.tidy(level)
    table = table[table["term"].isin(terms)]
    table = table.dropna(subset="estimate").sort_values("estimate") if len(fit) > 1 else table[::-1]
    labels, subject = (
        (table["response"], terms[0]) if len(fit) > 1 else (table["term"], fit.responses[0])
    )
    ax = axes(ax)
    places = np.arange(len(table))
    few = len(table) <= MAX_LABELS
    ax.axvline(0, color="grey", linewidth=0.8)
    ax.hlines(places, table["conf_low"], table["conf_high"], alpha=1 if few else 0.4)
    ax.plot(table["estimate"], places, "o", color="black", markersize=4 if few else 1)
    if few:
        ax.set_yticks(places, list(map(short, labels)), **PLAIN)
    else:
        ax.set_ylabel("responses, from the lowest estimate up")
        highest = ", ".join(map(short, labels.iloc[:-4:-1]))
        ax.text(0.02, 0.98, f"highest: {highest}", va="top", transform=ax.transAxes, **PLAIN)
    ax.set_xlabel(f"estimate and {100 * level:g}% interval")
    ax.set_title(short(subject), **PLAIN)
    return ax


def quantiles(fit: Fit, term: Hashable, *, level: float = 0.95, ax: Axes | None = None) -> Axes:
    """Draw one coefficient of `quantile_resf` over the quantiles, with its intervals.

    Args:
        fit: The fit of the quantiles of one response.
        term: The coefficient's name.
        level: The confidence level.
        ax: The axes to draw on. By default those of a new figure.

    Returns:
        The axes.

    Raises:
        ValueError: For a fit of another model, or a term that it lacks.

    Examples:
        >>> tracts = jesf.datasets.boston()
        >>> given = {"data": tracts, "coords": ["x", "y"]}
        >>> fits = jesf.quantile_resf("CMEDV ~ RM", quantiles=[0.1, 0.9], **given)
        >>> jesf.plot.quantiles(fits, "RM").get_xlabel()
        'quantile'
    """
    table = fit.tidy(level)
    if "quantile" not in table:
        raise ValueError("This plot needs a fit from quantile_resf.")
    [position] = find_terms([term], tuple(fit.terms), "term")
    table = table[position :: len(fit.terms)].sort_values("quantile")
    if not table["quantile"].is_unique:
        raise ValueError("This plot shows one response, and the fit has several: pass fit[name].")
    ax = axes(ax)
    ax.axhline(0, color="grey", linewidth=0.8)
    ax.fill_between(
        table["quantile"], table["conf_low"], table["conf_high"], alpha=0.3, linewidth=0
    )
    ax.vlines(table["quantile"], table["conf_low"], table["conf_high"], linewidth=0.8)
    ax.plot(table["quantile"], table["estimate"], "o-")
    ax.set(xlim=(0, 1), xlabel="quantile", ylabel=f"estimate and {100 * level:g}% interval")
    ax.set_title(short(term), **PLAIN)
    return ax


def smooth(fit: Fit, term: Hashable, *, level: float = 0.95, ax: Axes | None = None) -> Axes:
    """Draw the curve of a `smooth` term, with its pointwise confidence band.

    Args:
        fit: The fit of one response.
        term: The covariate's name.
        level: The confidence level.
        ax: The axes to draw on. By default those of a new figure.

    Returns:
        The axes.

    Raises:
        ValueError: If the fit has several responses, or the term is not among those of `smooth`.

    Examples:
        >>> tracts = jesf.datasets.boston()
        >>> fit = jesf.resf("log(CMEDV) ~ RM", data=tracts, coords=["x", "y"], smooth="RM")
        >>> jesf.plot.smooth(fit, "RM").get_xlabel()
        'RM'
    """
    fit = single(fit)
    curve = fit.smooth_effect(term, level=level)
    ax = axes(ax)
    ax.axhline(0, color="grey", linewidth=0.8)
    ax.fill_between(curve["value"], curve["conf_low"], curve["conf_high"], alpha=0.3, linewidth=0)
    ax.plot(curve["value"], curve["estimate"])
    ax.set_xlabel(short(term), **PLAIN)
    ax.set_ylabel(f"effect and {100 * level:g}% band")
    ax.set_title(short(fit.responses[0]), **PLAIN)
    return ax


def _surface(moments: Moments, spectrum: Array, *, reml: bool) -> tuple[Array, Array]:
    """The log-likelihood gains (A, T) on the grid, and the prior variances (A, L) at strength 0."""
    grid = PriorGrid(POWER, np.log(ALPHAS), STRENGTHS)
    gains = gain_table(moments, shared_spectra(moments, spectrum, reml, grid))
    unit = unit_log_variance(jnp.diag(moments.gram)[: len(spectrum)])
    return gains, jnp.exp(unit + POWER.relative(spectrum, jnp.asarray(grid.shapes)[:, None]))


def _gains(fit: Fit) -> tuple[np.ndarray, np.ndarray]:
    """The log-likelihood less that at σγ = 0, and σγ / σ, on a grid (A, T) of α and strength."""
    model = fit._model
    training = fit._trained()
    placement = fit._placed()
    [column] = fit._columns
    rows = replace(
        training.checked().of_responses(fit._columns), y=training.rows.y[:, fit._columns]
    )
    gaps = {0: training.gaps[column]} if column in training.gaps else {}
    sums = Problem(model.spec, model.layout, InMemory(rows, gaps), placement).sums
    [design] = sums.designs
    values = fit.basis.eigenvalues
    moments = Moments._make(
        (np.float64(design.n_rows), design.gram, sums.cross[0], sums.squares[0])
    )
    program = compiled(_surface, reml=model.spec.reml)
    shared = placement.algebra.share((moments, values / values[0]))
    gains, variances = jax.device_get(program(*shared))
    sigmas = np.sqrt(variances.sum(axis=1) / values.sum())
    return gains, np.outer(sigmas, np.exp(STRENGTHS / 2))


def likelihood(fit: Fit, *, ax: Axes | None = None) -> Axes:
    """Draw the log-likelihood over α and σγ / σ, as its fall from the maximum.

    Args:
        fit: The fit of one response.
        ax: The axes to draw on. By default those of a new figure.

    Returns:
        The axes.

    Raises:
        ValueError: Unless it is a converged Gaussian fit of `resf` with the spatial term alone,
            which holds its rows.

    Examples:
        >>> tracts = jesf.datasets.boston()
        >>> fit = jesf.resf("log(CMEDV) ~ RM + AGE", data=tracts, coords=["x", "y"])
        >>> jesf.plot.likelihood(fit).get_title()
        'Likelihood of log(CMEDV)'
    """
    fit = single(fit)
    if (
        fit._model.layout.priors != (POWER,)
        or fit._estimates.spatial_statistic is None
        or not fit.converged
    ):
        raise ValueError(
            "The likelihood surface needs a converged Gaussian resf fit that has the spatial "
            "term alone, on one map and without local=True."
        )
    with float64():
        gains, sigmas = _gains(fit)
    fall = np.minimum(gains - fit._estimates.spatial_statistic[0] / 2, 0)
    ax = axes(ax)
    alphas = np.broadcast_to(ALPHAS[:, None], gains.shape)
    steps = np.interp(np.log1p(-fall), np.log1p(DROPS[::-1]), np.arange(len(DROPS))[::-1], right=-1)
    filled = ax.contourf(alphas, sigmas, steps, np.arange(len(DROPS)), cmap="Blues")
    bar = ax.figure.colorbar(filled, ax=ax, label="log-likelihood below the maximum")
    bar.set_ticks(range(len(DROPS)), labels=list(map(str, DROPS)))
    if fit.sigma_gamma > 0:
        ax.plot(fit.alpha, fit.sigma_gamma / fit.sigma, "+", color="crimson", markersize=10)
    near = sigmas[fall > min(-100, fall.max() - 100)]
    limits = max(near.min() / 2, sigmas[:, 0].max()), 2 * near.max()
    ax.set(xscale="log", yscale="log", xlabel="α", ylabel="σγ / σ", ylim=limits)
    ax.set_title(f"Likelihood of {short(fit.responses[0])}", **PLAIN)
    return ax


def overview(fit: Fit, *, ax: Axes | None = None) -> Axes:
    """Draw a point for each response: how spatial it is, and at what scale.

    Args:
        fit: The fit of many responses.
        ax: The axes to draw on. By default those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> tracts = jesf.datasets.boston()
        >>> fits = jesf.resf(["CMEDV", "NOX", "AGE"], "~ RM", data=tracts, coords=["x", "y"])
        >>> jesf.plot.overview(fits).get_title()
        '3 of 3 responses converged'
    """
    table = fit.glance()[np.atleast_1d(fit.converged)]
    across = "alpha" if "alpha" in table else "edf"
    up = next(name for name in ("spatial_share", "sigma_gamma", "dispersion") if name in table)
    is_spatial = table["spatial_q"] < 0.05 if "spatial_q" in table else table[up].notna()
    ax = axes(ax)
    for chosen, colour, label in (
        (~is_spatial, "silver", "the rest"),
        (is_spatial, "C0", "spatial_q < 0.05"),
    ):
        points = table.loc[chosen, across], table.loc[chosen, up]
        ax.scatter(*points, s=12, color=colour, linewidths=0, label=f"{label} ({chosen.sum():,})")
    if "spatial_q" in table:
        ax.legend(loc="upper left")
    if across == "alpha":
        ax.set(xscale="log", xlim=(0.04, 12))
    ax.set(xlabel="α (local to global)" if across == "alpha" else "edf", ylabel=up)
    ax.set_title(f"{len(table):,} of {len(fit):,} responses converged")
    return ax
