"""The paper's figures."""

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from scipy.spatial.distance import pdist, squareform

import jesf

DPI = 90


def _lines(ax, table, value):
    """A line for each model: a colour for each L, dashed for ESF."""
    sizes = sorted({int(name.lstrip("fRE")) for name in table["model"] if name != "LM"})
    for name, part in table.sort_values("n").groupby("model", sort=False):
        shade = None if name == "LM" else sizes.index(int(name.lstrip("fRE"))) / len(sizes)
        colour = "crimson" if shade is None else colormaps["viridis"](shade)
        style = "--" if name.startswith("fE") else "-"
        ax.plot(part["n"], part[value], style, color=colour, marker=".", label=name)
    ns = sorted(table["n"].unique())
    ax.set(xscale="log", yscale="log")
    ax.set_xticks(ns, [f"{n / 1000:g}k" for n in ns])
    ax.set_xticks([], minor=True)


def _finish(figure, ax, path):
    lines = sorted(zip(*ax.get_legend_handles_labels(), strict=True), key=_legend_order)
    figure.legend(*zip(*lines, strict=True), loc="outside right center", frameon=False)
    figure.savefig(path, dpi=DPI)


def _legend_order(entry):
    name = entry[1]
    return name.rstrip("0123456789"), len(name), name


def by_sample_size(cells, measure, path):
    figure = Figure(figsize=(10, 5.5), layout="constrained")
    axes = figure.subplots(2, 3, sharex=True, sharey=True)
    for ax, (key, part) in zip(axes.flat, cells.groupby(["x_share", "stretch"]), strict=True):
        _lines(ax, part, "value")
        ax.set_title("share of x {}, true range {} r".format(*key), fontsize=10)
        if measure == "z":
            ax.set_yscale("symlog", linthresh=10)
            ax.axhline(1.96, color="grey", linewidth=0.8)
    figure.supxlabel("rows")
    figure.supylabel(measure)
    _finish(figure, axes[0, 0], path)


def times(table, path):
    figure = Figure(figsize=(6.5, 4), layout="constrained")
    ax = figure.subplots()
    _lines(ax, table, "seconds")
    ax.set(xlabel="rows", ylabel="seconds, knots included")
    _finish(figure, ax, path)


def on_lucas_county(n_vectors, path):
    """How α shapes the decay of E Λ(α) E', the knots, and three eigenvectors."""
    xy = jesf.datasets.lucas_county()[["x", "y"]].to_numpy()
    basis = jesf.moran_basis(xy, n_vectors=n_vectors)
    vectors = basis.vectors(xy)
    figure = Figure(figsize=(11, 5.5), layout="constrained")
    axes = figure.subplot_mosaic("aaabbb;ccddee")

    sample = slice(None, None, 20)
    bins = np.rint(8 * pdist(xy[sample]) / basis.kernel_range).astype(int)
    for alpha in (0.5, 1, 2):
        covariance = vectors[sample] * basis.eigenvalues**alpha @ vectors[sample].T
        pairs = squareform(covariance / covariance.diagonal().mean(), checks=False)
        decay = (np.bincount(bins, pairs) / np.maximum(np.bincount(bins), 1))[:17]
        axes["a"].plot(np.arange(len(decay)) / 8, decay, label=f"α = {alpha}")
    axes["a"].set(xlabel="distance / range", ylabel="mean covariance, scaled")
    axes["a"].legend(frameon=False)

    axes["b"].plot(*xy.T, ",", color="silver")
    axes["b"].plot(*basis.knots.T, "k.", markersize=4)
    axes["b"].set_title(f"{len(basis.knots)} knots")
    for key, number in zip("cde", (1, 10, min(100, basis.n_vectors)), strict=True):
        values = vectors[:, number - 1]
        reach = np.quantile(np.abs(values), 0.99)
        axes[key].scatter(*xy.T, c=values, s=1, cmap="RdBu_r", vmin=-reach, vmax=reach)
        axes[key].set_title(f"vector {number}")
    for key in "bcde":
        axes[key].set(aspect="equal", xticks=[], yticks=[])
    figure.savefig(path, dpi=DPI)
