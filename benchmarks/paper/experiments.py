"""The Monte Carlo experiments. Each function returns a row for every replication and model."""

from functools import partial

import numpy as np
import pandas as pd
from scipy import special

import jesf

SIGMAS = (0.5, 1.0, 2.0)
X_SHARES = (0.0, 0.6)


def draw_sites(n, site_set):
    return np.random.default_rng([n, site_set]).standard_normal((n, 2))


def true_se(data, vectors, sigma_gamma, alpha=1.0):
    """Of β₁, from Eq. 24 at the true parameters. `vectors` is the true E."""
    x, values = np.column_stack([np.ones(len(data.X)), data.X]), data.basis.eigenvalues
    prior = values.sum() * values**alpha / np.sum(values**alpha)
    gram, cross = vectors.T @ vectors, vectors.T @ x

    def at(sigma):
        shrunk = np.linalg.solve(gram + np.diag(1 / (sigma**2 * prior)), cross)
        return np.sqrt(np.linalg.inv(x.T @ x - cross.T @ shrunk)[1, 1])

    distinct, which = np.unique(sigma_gamma, return_inverse=True)
    return np.array([at(sigma) for sigma in distinct])[which]


def least_squares(data):
    x = np.column_stack([np.ones(len(data.X)), data.X])
    coef, squares, *_ = np.linalg.lstsq(x, data.y)
    dof = len(x) - 3
    se = np.sqrt(squares / dof * np.linalg.inv(x.T @ x)[1, 1])
    return pd.DataFrame({"estimate": coef[1], "se": se, "dof": dof}), data.y - x @ coef


def summarise(fit):
    dof = fit.n_obs - fit.glance()["edf"].to_numpy()
    return pd.DataFrame({"estimate": fit.coef[:, 1], "se": fit.se[:, 1], "dof": dof})


def finish(tables, **columns):
    table = pd.concat([part.assign(model=name, **columns) for name, part in tables.items()])
    table["error"] = table["estimate"] - 2.0
    table["covered"] = table["error"].abs() < special.stdtrit(table["dof"], 0.975) * table["se"]
    return table.drop(columns=["estimate", "dof"])


def table_1(exact, fast):
    """Its ten spatial models, and RE-ESF with the other setting of `variance`."""
    small, medium, large = sorted(fast)
    models = {
        "E_step": partial(jesf.esf, basis=exact, select="stepwise"),
        "E_lasso": partial(jesf.esf, basis=exact, select="lasso"),
    }
    for star, select in (("", "all"), ("*", "correlation")):
        for size in (medium, large):
            models[f"fE{size}{star}"] = partial(jesf.esf, basis=fast[size], select=select)
    models["RE"] = partial(jesf.resf, basis=exact)
    for size in (small, medium, large):
        models[f"fRE{size}"] = partial(jesf.resf, basis=fast[size])
    models[f"fRE{large} (reml)"] = partial(jesf.resf, basis=fast[large], variance="reml")
    return models


def section_5(plan, site_set):
    sites = draw_sites(plan.n, site_set)
    exact = jesf.moran_basis(sites, method="exact")
    fast = {size: jesf.moran_basis(sites, n_vectors=size, method="nystrom") for size in plan.table}
    vectors, sigmas, tables = exact.vectors(sites), np.repeat(SIGMAS, plan.per_x), []
    for number, share in enumerate(np.repeat(X_SHARES, plan.x_draws)):
        data = jesf.simulate(
            sites,
            sigma_gamma=sigmas,
            x_spatial_share=share,
            basis=exact,
            seed=100 * site_set + number,
        )
        results = {"LM": least_squares(data)[0]}
        for name, model in table_1(exact, fast).items():
            results[name] = summarise(model(data.y, data.X, coords=sites))
        truth = true_se(data, vectors, sigmas)
        tables.append(finish(results, x_share=share, sigma_gamma=sigmas, true_se=truth))
    return pd.concat(tables).assign(site_set=site_set, range=exact.kernel_range, L=exact.n_vectors)


def larger_samples(plan, n, site_set, kernel="exponential", cases=((0.5, 1), (1, 1), (2, 1))):
    """Section 6 and Appendices B and C. A case is (true range / assumed range, true α)."""
    sites = draw_sites(n, site_set)
    build = partial(jesf.moran_basis, sites, method="nystrom", kernel=kernel)
    bases = {size: build(n_vectors=size) for size in plan.sizes}
    assumed = bases[plan.table[-1]].kernel_range
    knots = build(n_vectors=plan.true_size, seed=1).knots
    tables, residuals, sigmas = [], [], np.ones(plan.per_large_x)
    for number, (stretch, alpha) in enumerate(cases):
        truth = build(knots=knots, kernel_range=stretch * assumed)
        vectors = truth.vectors(sites)
        for share in X_SHARES:
            seed = 1000 * site_set + 10 * number + int(share > 0)
            data = jesf.simulate(
                sites,
                sigma_gamma=sigmas,
                alpha=alpha,
                x_spatial_share=share,
                basis=truth,
                seed=seed,
            )
            results, left = {}, {}
            results["LM"], left["LM"] = least_squares(data)
            for size, basis in bases.items():
                for name, model in ((f"fE{size}", jesf.esf), (f"fRE{size}", jesf.resf)):
                    fit = model(data.y, data.X, coords=sites, basis=basis)
                    results[name], left[name] = summarise(fit), fit.residuals
            residuals += [values[:, : plan.tested].copy() for values in left.values()]
            se = true_se(data, vectors, sigmas, alpha)
            tables.append(finish(results, x_share=share, stretch=stretch, alpha=alpha, true_se=se))
    table = pd.concat(tables).assign(n=n, site_set=site_set, kernel=kernel, z=np.nan)
    test = jesf.moran_test(np.hstack(residuals), sites, kernel=kernel)
    table.loc[table.index < plan.tested, "z"] = test.z
    return table


def _grid_eigenvalues(side, kernel_range):
    """The positive ones. A grid too large to decompose is wrapped into a torus, for the FFT."""
    steps = np.arange(side)
    if side <= 100:
        grid = np.stack(np.meshgrid(steps, steps), axis=-1).reshape(-1, 2)
        return jesf.moran_basis(grid, method="exact", kernel_range=kernel_range).eigenvalues
    wrapped = np.minimum(steps, side - steps)
    kernel = np.exp(-np.hypot(wrapped[:, None], wrapped) / kernel_range)
    values = np.fft.fft2(kernel).real.ravel()[1:] - 1  # without the constant and the diagonal
    return np.sort(values[values > 0])[::-1]


def captured_shares(side, sizes):
    """Appendix A: the share of the positive eigenvalues' sum in the first L, on a square grid.

    Eq. A2 is the spectrum of a map whose side is 2π ranges. The text has a range of one cell.
    """
    tables = []
    for name, kernel_range in {"side / 2π": side / (2 * np.pi), "one cell": 1}.items():
        values = _grid_eigenvalues(side, kernel_range)
        shares = [values[:size].sum() / values.sum() for size in sizes]
        columns = {"range": name, "n": side**2, "positive": len(values), "L": sizes}
        tables.append(pd.DataFrame({**columns, "share": shares}))
    return pd.concat(tables)
