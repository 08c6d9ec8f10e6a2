"""Whether smooths, time, the selection of varying coefficients, quantiles and lags hold."""

import numpy as np
import pandas as pd
from sklearn.neighbors import kneighbors_graph

import jesf
from benchmarks.calibration.fields import on_square, smooth_fields
from benchmarks.calibration.intervals import over_designs

N_EACH = 40


def covered(table, truth, low="conf_low", high="conf_high"):
    return 100 * np.mean((table[low] < truth) & (truth < table[high]))


def smooths(options):
    """Pointwise bands at the rows' own values."""
    shapes = {"a sine": lambda x: np.sin(2 * x), "a parabola": np.square, "a line": np.positive}

    def draw(rng, given, fields):
        x, fields = rng.uniform(-2, 2, (1000, 1)), fields[:, :N_EACH]
        for case, shape in shapes.items():
            y = shape(x) + fields + rng.normal(size=fields.shape)
            fits = jesf.resf(y, x, smooth="x0", **given)
            truth, edf = np.tile(shape(x[:, 0]) - shape(x).mean(), N_EACH), fits.glance()["edf[x0]"]
            coverage = covered(fits.smooth_effect("x0", x), truth)
            yield {
                "case": case,
                "coverage": coverage,
                "edf": edf.mean(),
                "straight": np.mean(edf == 1),
            }

    return over_designs(draw)


def forecasts(options):
    """Intervals for the mean of a field plus a series in time, seen on 80 of the first 100 days."""
    spells = {"in the gap": np.r_[50:70], "1 to 5 days on": np.r_[100:105], "to 30": np.r_[105:130]}

    def draw(rng, given, fields):
        days, fields = rng.choice(np.r_[0:50, 70:100], 1000), fields[:, : N_EACH // 2]
        series = {
            "a random walk": np.cumsum(rng.normal(0, 0.2, (130, fields.shape[1])), axis=0),
            "a smooth series": smooth_fields(np.arange(130)[:, None], fields.shape[1], rng, 10),
        }
        for case, values in series.items():
            y = fields + values[days] + rng.normal(0, 0.5, fields.shape)
            fits, row = jesf.resf(y, time=days, **given), {"case": case}
            for spell, new in spells.items():
                at = {"coords": given["coords"][new], "time": new, "interval": "mean"}
                mean, se = fits.predict(se=True, **at)
                row[spell] = 100 * np.mean(np.abs(fields[new] + values[new] - mean) < 1.96 * se)
            yield row

    return over_designs(draw)


def selected_varying(options):
    """How often the BIC finds just those of three coefficients that vary."""

    def draw(rng, given, fields):
        x, varies = rng.normal(size=(1000, 3)), rng.random((N_EACH, 3)) < 0.5
        slopes = fields[:, N_EACH : 4 * N_EACH].reshape(1000, N_EACH, 3) * varies
        y = fields[:, :N_EACH] + np.sum(x[:, None] * slopes, axis=2)
        names = ["x0", "x1", "x2"]
        fits = jesf.resf(
            y + rng.normal(size=y.shape), x, varying=names, varying_select="bic", **given
        )
        found = fits.glance()[[f"sigma_gamma[{name}]" for name in names]] > 0
        yield {"case": "slopes of 0.7", "% right": 100 * (found == varies).all(axis=1).mean()}

    return over_designs(draw)


def quantiles(options):
    """A covariate that shifts y, and so every quantile by as much. It is drawn anew each time."""
    rng, tables = np.random.default_rng(0), []
    given = on_square(1000, rng)
    for _ in range(100):
        x, noise = rng.normal(size=(1000, 1)), rng.normal(size=(1000, 10))
        y = 0.5 * x + 0.7 * smooth_fields(given["coords"], 10, rng, 0.25) + noise
        tables.append(jesf.quantile_resf(y, x, quantiles=[0.1, 0.5, 0.9], **given).tidy())
    by_level = pd.concat(tables).query("term == 'x0'").groupby("quantile")
    return pd.DataFrame(
        {"quantile": level, "coverage": covered(own, 0.5)} for level, own in by_level
    )


def impacts(options):
    """Under the low-rank lag model itself, on 1,000 areas with ρ = 0.6."""

    def draw(rng, given, fields):
        nearest, x = kneighbors_graph(given["coords"], 4), rng.normal(size=(1000, 1))
        basis = jesf.spatial_error(x, neighbors=nearest.maximum(nearest.T)).basis
        vectors, reach = basis.vectors(), 0.6 * basis.eigenvalues / basis.eigenvalues[0]
        spread = np.eye(1000) + vectors * (reach / (1 - reach)) @ vectors.T
        field = vectors / (1 - reach) @ rng.normal(size=(len(reach), 200))
        y = spread @ x + field + rng.normal(size=field.shape)
        truth = {"direct": np.trace(spread) / 1000, "total": spread.sum() / 1000}
        truth["indirect"] = truth["total"] - truth["direct"]
        for variance in ("paper", "reml"):
            table = jesf.spatial_lag(y, x, neighbors=basis, variance=variance).impacts()
            row = {
                kind: covered(table, truth[kind], f"{kind}_low", f"{kind}_high") for kind in truth
            }
            yield {"case": variance, **row}

    return over_designs(draw)


PARTS = (smooths, forecasts, selected_varying, quantiles, impacts)
