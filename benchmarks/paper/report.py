"""The tables, with Monte Carlo errors, in one Markdown file."""

import numpy as np
import pandas as pd

from benchmarks.common import hardware, markdown
from benchmarks.paper import figures


def mean_and_error(values, site_sets):
    """Replications share their sites, so the error comes from the spread between site sets."""
    means = values.groupby(site_sets.to_numpy()).mean()
    return means.mean(), means.sem()


def root_mean_square(values, site_sets):
    mean, error = mean_and_error(values**2, site_sets)
    return np.sqrt(mean), error / (2 * np.sqrt(mean))


MEASURES = {
    "bias": lambda part: mean_and_error(part["error"], part["site_set"]),
    "RMSE": lambda part: root_mean_square(part["error"], part["site_set"]),
    "RMSPE": lambda part: root_mean_square(part["se"] / part["true_se"] - 1, part["site_set"]),
    "coverage": lambda part: mean_and_error(100.0 * part["covered"], part["site_set"]),
    "z": lambda part: mean_and_error(part["z"], part["site_set"]),
}


def measured(table, measure, by):
    """A row for each group, with the measure's value and its error."""
    rows = [(*key, *MEASURES[measure](part)) for key, part in table.groupby(by, sort=False)]
    return pd.DataFrame(rows, columns=[*by, "value", "error"])


def cross_table(table, measure, row, columns, digits):
    cells = measured(table, measure, [row, *columns])
    cells["text"] = [
        f"{v:.{digits}f} ± {e:.{digits}f}" for v, e in cells[["value", "error"]].values
    ]
    wide = cells.pivot(index=row, columns=columns, values="text").loc[cells[row].unique()]
    wide = wide.sort_index(axis=1)
    wide.columns = [", ".join(map(str, np.atleast_1d(column))) for column in wide.columns]
    return markdown(wide.reset_index())


def write(results, plan, folder):
    small, large, cases = results["section_5"], results["section_6"], ["x_share", "sigma_gamma"]
    true_range = large[large["stretch"] == 1]
    default = [f"fE{plan.table[-1]}", f"fRE{plan.table[-1]}", "LM"]
    kernels = pd.concat([true_range[true_range["n"].isin(plan.appendix_ns)], results["kernels"]])
    alphas = pd.concat([true_range[true_range["n"].isin(plan.appendix_ns)], results["alphas"]])
    shares = results["grids"].pivot(index=["range", "n", "positive"], columns="L", values="share")
    sections = {
        "Table 2: bias": cross_table(small, "bias", "model", cases, 3),
        "Table 3: RMSE": cross_table(small, "RMSE", "model", cases, 3),
        "Table 4: RMSPE": cross_table(small, "RMSPE", "model", cases, 3),
        "Coverage, %": cross_table(small, "coverage", "model", cases, 0),
        "Coverage by x_share, %": cross_table(small, "coverage", "model", ["x_share"], 1),
        "Site sets": markdown(small.groupby("site_set")[["range", "L"]].first().reset_index()),
        "Table 5: z of the LM": cross_table(
            true_range[true_range["model"] == "LM"], "z", "x_share", ["n"], 0
        ),
        "Residual z": cross_table(large, "z", "model", ["n"], 1),
        "RMSPE by range": cross_table(large, "RMSPE", "model", ["x_share", "stretch"], 3),
        "Appendix A: captured share": markdown(shares.reset_index(), 2),
        "Appendix B: RMSPE by kernel": cross_table(
            kernels[kernels["model"].isin(default)], "RMSPE", "model", ["x_share", "kernel"], 3
        ),
        "Appendix C: RMSPE by alpha": cross_table(
            alphas[alphas["model"].isin(default)], "RMSPE", "model", ["x_share", "alpha"], 3
        ),
    }
    text = "".join(f"\n## {title}\n\n{table}\n" for title, table in sections.items())
    (folder / "tables.md").write_text(f"{hardware()}\n\n{plan}\n{text}", encoding="utf-8")

    figures.on_lucas_county(plan.table[-1], folder / "figures-1-3.png")
    for number, measure in ((5, "RMSE"), (6, "RMSPE"), (7, "z")):
        cells = measured(large, measure, ["x_share", "stretch", "model", "n"])
        figures.by_sample_size(cells, measure, folder / f"figure-{number}.png")
    figures.times(results["times"], folder / "figure-8.png")
