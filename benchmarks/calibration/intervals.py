"""How often 95% intervals cover, with each remedy and without it."""

import numpy as np
import pandas as pd
from scipy import special

import jesf
from benchmarks.calibration.fields import on_square, smooth_fields

N_DESIGNS = 10
N_EACH = 200  # responses on each design
SLOPE = 0.5


def coverage(fits):
    """Of the first covariate's slope, in percent. One without an interval is not covered."""
    table = fits.tidy().query("term == 'x0'")
    return 100 * np.mean((table["conf_low"] < SLOPE) & (table["conf_high"] > SLOPE))


def over_designs(draw, *, visits=1, n_sites=1000, n_vectors=50):
    """The means of the rows that `draw(rng, given, fields)` yields, by their case."""
    rows = []
    for seed in range(N_DESIGNS):
        rng = np.random.default_rng(seed)
        given = on_square(n_sites, rng, n_vectors, visits)
        rows += draw(rng, given, 0.7 * smooth_fields(given["coords"], N_EACH, rng, 0.25))
    return pd.DataFrame(rows).groupby("case", sort=False, as_index=False).mean()


def groups(options):
    """1,000 rows, σ = 1."""

    def draw(rng, given, fields):
        cases = {
            "pairs": (500, False, 1),
            "a covariate of 6 groups": (6, True, 1),
            "of 12 groups": (12, True, 1),
            "of 6 groups that differ little": (6, True, 0.1),
        }
        for case, (n_groups, of_group, spread) in cases.items():
            labels = np.arange(1000) % n_groups
            x = rng.normal(size=(1000, 1))[labels if of_group else ...]
            y = SLOPE * x + fields + spread * rng.normal(size=(n_groups, N_EACH))[labels]
            y += rng.normal(size=y.shape)
            now, paper = (
                jesf.resf(y, x, groups=labels, variance=own, **given) for own in (None, "paper")
            )
            row = {"coverage": coverage(now), "sigma": now.sigma.mean()}
            yield {"case": case, **row, "Eq. 23": coverage(paper), "its sigma": paper.sigma.mean()}

    return over_designs(draw)


def remedies(options):
    """Each kind of data under the model that it looks like, and under the one that it needs."""

    def draw(rng, given, fields):
        x, site = rng.normal(size=(1000, 1)), np.arange(1000) // 5
        normal, eta = rng.normal(size=fields.shape), SLOPE * x + fields
        counts = rng.negative_binomial(1, 1 / (1 + np.exp(1 + eta)))
        mean = special.expit(eta)
        shares = rng.binomial(20, rng.beta(5 * mean, 5 * (1 - mean))) / 20
        poisson, binomial = {"family": "poisson"}, {"family": "binomial", "weights": 20}
        of_sites = SLOPE * x[site] + fields + rng.normal(size=(200, N_EACH))[site] + normal
        cases = {
            "repeated visits": (of_sites, x[site], {}, {"site_effects": True}),
            "noise that grows with x": (eta + x * normal, x, {}, {"cov_type": "robust"}),
            "overdispersed counts": (counts, x, poisson, {"family": "negative_binomial"}),
            "overdispersed shares": (shares, x, binomial, {"family": "quasibinomial"}),
        }
        for case, (y, own, plain, remedy) in cases.items():
            without, mended = (
                jesf.resf(y, own, **more, **given) for more in (plain, plain | remedy)
            )
            yield {"case": case, "without": coverage(without), "with": coverage(mended)}

    return over_designs(draw, visits=5, n_sites=200)


def separation(options):
    """A rare species that is absent from a fifth of the rows, which a dummy marks."""

    def draw(rng, given, fields):
        x = np.column_stack([rng.normal(size=1000), rng.random(1000) < 0.2])
        y = rng.binomial(1, special.expit(SLOPE * x[:, :1] + fields - 3)) * (1 - x[:, 1:])
        fits = jesf.resf(y, x, family="binomial", **given)
        marked = np.mean(np.isinf(fits.coef) == [False, False, True], axis=1) == 1
        yield {"case": "absent", "coverage": coverage(fits), "% marked": 100 * marked.mean()}

    return over_designs(draw)


def selection(options):
    """A covariate that is mostly spatial itself."""

    def draw(rng, given, fields):
        x = smooth_fields(given["coords"], 1, rng, 0.25) + 0.3 * rng.normal(size=(1000, 1))
        y = SLOPE * x + fields + rng.normal(size=fields.shape)
        for criterion in ("adj_r2", "bic"):
            fits = jesf.esf(y, x, select="stepwise", criterion=criterion, **given)
            yield {"case": f"stepwise by {criterion}", "coverage": coverage(fits)}
        yield {"case": "resf", "coverage": coverage(jesf.resf(y, x, **given))}

    return over_designs(draw, n_vectors=200)


def prediction(options):
    """New observations of 200 fields with unit variance, and noise of 0.3."""
    rng, rows = np.random.default_rng(0), []
    for n_sites in (1000, 5000):
        sites, new = rng.uniform(size=(2, n_sites, 2))
        holes = {
            "in a gap": lambda at: np.abs(at[:, 0] - 0.5) < 0.12,
            "in a round hole": lambda at: np.linalg.norm(at - 0.5, axis=1) < 0.15,
            "beyond the edge": lambda at: at[:, 0] > 0.8,
        }
        for length in (0.1, 0.25):
            y = smooth_fields(np.vstack([sites, new]), 200, rng, length)
            y, wanted = np.split(y + rng.normal(0, 0.3, y.shape), 2)
            for case, is_held in holes.items():
                fits = jesf.resf(y[~is_held(sites)], coords=sites[~is_held(sites)])
                row = {"basis": fits.basis.method, "length": length, "case": case}
                for widen, label in [(True, ""), (False, ", widen=False")]:
                    mean, se = fits.predict(coords=new, se=True, widen=widen)
                    covered = 100 * np.mean(np.abs(wanted - mean) < 1.96 * se, axis=1)
                    row[f"there{label}"] = covered[is_held(new)].mean()
                    row[f"among the data{label}"] = covered[~is_held(new)].mean()
                rows.append(row)
    return pd.DataFrame(rows)


def origin(options):
    """The correlation of a slope's map with the truth, for a covariate 20 deviations from zero."""

    def draw(rng, given, fields):
        x, slopes = rng.normal(size=(1000, 1)), fields[:, :20]
        y = fields[:, 20:40] + x * slopes + rng.normal(size=slopes.shape)
        for center in (False, True):
            fits = jesf.resf(y, x + 20, varying="x0", center_varying=center, **given)
            maps = fits.varying_coef()[0].xs("x0", axis=1, level=1).to_numpy()
            found = pd.DataFrame(maps).corrwith(pd.DataFrame(slopes)).fillna(0)
            yield {"case": f"center_varying={center}", "correlation": found.mean()}

    return over_designs(draw)


def comparison(options):
    """How often the AIC takes a useless covariate, which should be 16%, in any of its units."""

    def draw(rng, given, fields):
        x, y = rng.normal(size=(1000, 1)), fields + rng.normal(size=fields.shape)
        small = jesf.resf(y, **given)
        for unit in (1e-3, 1e3):
            large, by_ml = (jesf.resf(y, unit * x, method=own, **given) for own in ("reml", "ml"))
            table = jesf.compare(small, large, by_ml).pivot(index="response", columns="fit")
            yield {
                "case": f"x in units of {unit:g}",
                "glance": 100 * np.mean(large.glance()["aic"] < small.glance()["aic"]),
                "compare": 100 * np.mean(table["aic", 1] < table["aic", 0]),
                "loglik below ML's": np.mean(table["loglik", 2] - table["loglik", 1]),
            }

    return over_designs(draw)


def families(options):
    """Coverage of both slopes' 95% intervals: 2,000 rows, 50 vectors, 400 replications."""
    rng, rows, slopes = np.random.default_rng(0), [], np.array([0.5, -0.25])
    sites = rng.uniform(size=(2000, 2))
    basis = jesf.moran_basis(sites, n_vectors=50, method="nystrom")
    for seed in range(20):
        data = jesf.simulate(
            sites, sigma_gamma=[0.7] * 20, x_spatial_share=0.5, basis=basis, seed=seed
        )
        eta = (data.X @ slopes)[:, None] + data.spatial
        drawn = {
            "poisson": rng.poisson(np.exp(eta)),
            "binomial": rng.binomial(1, special.expit(eta)),
        }
        for family, y in drawn.items():
            for model in (jesf.resf, jesf.esf):
                fit = model(y, data.X, coords=sites, basis=basis, family=family)
                covered = np.abs(fit.coef[:, 1:] - slopes) < 1.96 * fit.se[:, 1:]
                shares = {"coverage": 100 * covered.mean(), "converged": fit.converged.mean()}
                rows.append({"family": family, "model": model.__name__, **shares})
    return pd.DataFrame(rows).groupby(["family", "model"], as_index=False).mean()


PARTS = (groups, remedies, separation, selection, prediction, origin, comparison, families)
