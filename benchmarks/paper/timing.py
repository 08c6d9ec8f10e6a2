"""Figure 8: the time of a whole fit, knots included."""

from functools import partial

import pandas as pd

import jesf
from benchmarks.common import warm_seconds


def fit_times(plan):
    def fit(model, data, size):
        basis = jesf.moran_basis(data.coords, n_vectors=size, method="nystrom")
        model(data.y, data.X, coords=data.coords, basis=basis)

    rows = []
    for n in plan.ns:
        data = jesf.simulate(n)
        for size in plan.sizes:
            for name, model in (("fE", jesf.esf), ("fRE", jesf.resf)):
                [(_, warm)] = warm_seconds(partial(fit, model, data, size), repeats=1)
                rows.append({"n": n, "model": f"{name}{size}", "seconds": warm})
    return pd.DataFrame(rows)
