"""Pacific cod, from a table of tows to an index by year, a map, residuals and a blocked score.

The tows and the grid are Fisheries and Oceans Canada's `pcod` and `qcs_grid` in R's sdmTMB.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import jesf
from benchmarks.amounts import with_mgcv
from benchmarks.common import OUTPUT, markdown, r_has

parser = argparse.ArgumentParser(prog="python -m benchmarks.cod", description=__doc__)
parser.add_argument("tows", type=Path, help="a CSV file: year, X, Y, depth, density")
parser.add_argument("grid", type=Path, help="a CSV file: X, Y, depth, for cells of 4 km²")
parser.add_argument("--out", type=Path, default=OUTPUT / "cod")
options = parser.parse_args()
options.out.mkdir(parents=True, exist_ok=True)

tows = pd.read_csv(options.tows)
cells = pd.read_csv(options.grid).merge(tows["year"].drop_duplicates(), how="cross")
formula = "density ~ C(year) + log(depth) + I(log(depth) ** 2)"
basis = jesf.moran_basis(tows[["X", "Y"]], n_vectors=200)
fit = jesf.resf(formula, data=tows, coords=["X", "Y"], basis=basis, family="tweedie")
index = fit.total(data=cells, area=4 / 1000, by="year")  # in tonnes
scores = pd.concat([fit.cross_validate(seed=seed) for seed in range(3)])  # blocks matter much

print(fit, markdown(index, 0), markdown(scores), sep="\n\n")
distance = stats.kstest(fit.quantile_residuals, "uniform").statistic
print(f"The quantile residuals are within {distance:.3f} of uniform.")
jesf.plot.prediction(fit, data=cells[cells["year"] == 2017]).savefig(options.out / "map.png")
jesf.plot.diagnostics(fit).savefig(options.out / "residuals.png")


def for_mgcv(rows):
    years = pd.get_dummies(rows["year"], drop_first=True).to_numpy(float)
    return np.column_stack([years, np.log(rows[["depth"]].to_numpy()) ** [1, 2]]), rows[["X", "Y"]]


if r_has("mgcv"):
    new = *for_mgcv(cells), cells[["year"]].assign(area=4 / 1000)
    print(markdown(with_mgcv(fit, "tweedie", tows["density"], *for_mgcv(tows), new)))
