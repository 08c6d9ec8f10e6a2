"""Every term with every family and source, against dense formulas."""

from functools import cache
from itertools import cycle, product

import dask.dataframe as dd
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal, assert_array_less
from scipy import special
from scipy.spatial.distance import cdist
from sklearn.gaussian_process import kernels
from sklearn.linear_model import lars_path

import jesf
from jesf.errors.local import model as local
from jesf.errors.local.rounds import TOLERANCE
from jesf.families import FAMILIES
from jesf.runtime.compilation import float64
from jesf.terms import OPTIONAL
from tests import dense

# Each fit has only one of the terms that made the counts.
pytestmark = pytest.mark.filterwarnings("ignore:Overdispersed", "ignore:Ignored. spatial_test=")
UV = ["u", "v"]


def indicators(table, name):
    return pd.get_dummies(table[name]).to_numpy(float)


def varying_columns(table, vectors, eigenvalues, row):
    prior = dense.prior(eigenvalues, row["alpha[a]"], row["sigma_gamma[a]"])
    return vectors * table[["a"]].to_numpy(), prior


def group_columns(table, vectors, eigenvalues, row):
    parts = {name: indicators(table, name) for name in ("crew", "block") if f"sigma[{name}]" in row}
    priors = [np.full(part.shape[1], row[f"sigma[{name}]"] ** 2) for name, part in parts.items()]
    return np.hstack(list(parts.values())), np.concatenate(priors)


def smooth_columns(table, vectors, eigenvalues, row):
    bends = dense.spline_bends(table["b"].to_numpy())
    return bends, np.full(bends.shape[1], row["sigma_smooth[b]"] ** 2)


def time_columns(table, vectors, eigenvalues, row):
    """Four even times have three cosines, which leaves room for every product."""
    cosines = np.sqrt(2) * np.cos(np.pi * np.outer(table["day"] + 0.5, [1, 2, 3]) / 4)
    values = np.sin(np.pi * np.array([1, 2, 3]) / 8) ** -2.0
    of_trend = row["sigma_time"] ** 2 * special.softmax(row["alpha_time"] * np.log(values))
    products = cosines[:, :, None] * np.vstack(table["vectors"])[:, None]
    spectrum = np.outer(values / values[0], eigenvalues).ravel()
    of_products = dense.prior(spectrum, row["alpha_space_time"], row["sigma_space_time"])
    return np.hstack([cosines, products.reshape(len(table), -1)]), np.r_[of_trend, of_products]


# For each kind of term: its argument, and its columns with their variances at a row of glance().
TERMS = {
    "varying": (["a"], varying_columns),
    "groups": (["crew", "block"], group_columns),
    "smooth": (["b"], smooth_columns),
    "time": ("day", time_columns),
}
# Options in pairs: every term meets every family and every source, and so does every family.
OF_SOURCES = dict(zip(FAMILIES, cycle(["varying", "groups"])))
LIKE_GAMMA = "tweedie", "beta"  # which reach the terms and the sources by the same code
CASES = [
    (term, family, source)
    for term, family, source in product(TERMS, FAMILIES, ["memory", "device", "dask", "float32"])
    if source == "memory" or family == "gaussian" or term == OF_SOURCES[family]
    if family not in LIKE_GAMMA or (term, source) == ("groups", "memory")
]


def test_the_table_has_every_kind_of_term():
    """tests/inference/test_groups.py has the sites' own, and test_blocks.py those of blocks."""
    of_blocks = {"samples", "replicates", "replicate_field"}
    assert {*TERMS, *of_blocks, "site_effects", "space_time"} == {kind.option for kind in OPTIONAL}


@pytest.fixture(scope="module")
def table(case):
    """A response for each family. The last partition of Dask has a level of its own."""
    rng, (u, v) = np.random.default_rng(8), case.xy.T
    block, crew = rng.integers(0, 11, 300), rng.integers(0, 4, 300)
    block[-6:] = 11
    eta = np.sin(v / 1.5) + (0.3 + 0.5 * np.cos(u / 2)) * case.x[:, 0] - 0.3 * case.x[:, 1]
    eta += 0.5 * rng.normal(size=12)[block] + np.array([-0.5, 0.1, 0.4, 0])[crew]
    day = np.arange(300) % 4
    eta += 0.3 * np.sin(2 * case.x[:, 1]) + 0.2 * (day - 1.5) * (1 + np.cos(u / 2 + v / 3))
    weights, offset = rng.integers(1, 5, 300), rng.normal(0, 0.3, 300)
    mean = np.exp(eta + offset)
    return case.table.assign(
        block=block,
        day=day,
        crew=np.array(list("pqrs"))[crew],
        w=weights,
        known=offset,
        gaussian=eta + offset + rng.normal(size=300) / np.sqrt(weights),
        poisson=rng.poisson(mean),
        quasipoisson=3 * rng.poisson(mean),
        binomial=rng.binomial(weights, special.expit(eta + offset)) / weights,
        negative_binomial=rng.negative_binomial(3, 3 / (3 + mean)),
        quasibinomial=rng.binomial(1, special.expit(eta + offset)).astype(float),
        gamma=rng.gamma(2 * weights, mean / (2 * weights)),
        tweedie=rng.gamma(rng.poisson(weights * mean**0.5), mean**0.5 / weights),
        beta=rng.beta(4 * special.expit(eta + offset), 4 * special.expit(-eta - offset)),
    )


def random_part(case, table, options, row):
    """All random columns, and their prior variances in the units of y."""
    values = case.basis.eigenvalues
    vectors = case.vectors[table.index]
    vectors = vectors - np.average(vectors, axis=0, weights=table["w"])
    parts = [(vectors, dense.prior(values, row["alpha"], row["sigma_gamma"]))]
    table = table.assign(vectors=list(case.basis.vectors(table[UV])))  # which are not centred
    parts += [TERMS[name][1](table, vectors, values, row) for name in options if name in TERMS]
    return np.hstack([columns for columns, _ in parts]), np.concatenate([v for _, v in parts])


def textbook(case, table, family, options, row, sigma):
    """The fit at the parameters in `row`."""
    random, variances = random_part(case, table, options, row)
    y, weights, offset = (table[name].to_numpy(float) for name in (family, "w", "known"))
    x, variances = case.design[table.index], variances / sigma**2
    if family != "gaussian":
        size = dense.parameters_in(row)
        return dense.laplace(y, x, random, variances, family, weights, offset, sigma**2, size=size)
    found = dense.gls(y - offset, x, np.diag(1 / weights) + random * variances @ random.T)
    z, scales = np.hstack([random, x]), np.r_[np.sqrt(variances), 1, 1, 1]
    matrix = (z * scales).T * weights @ (z * scales) + np.diag(
        np.r_[np.ones(len(variances)), 0, 0, 0]
    )
    found.covariance = scales[:, None] * np.linalg.inv(matrix) * scales
    found.effects = found.covariance @ z.T @ (weights * (y - offset))
    found.slope, found.noise = 1, 1 / weights
    found.mean, found.edf = (
        z @ found.effects + offset,
        np.trace(found.covariance @ (z.T * weights @ z)),
    )
    return found


def assert_at_a_maximum(loglik_at, row, tolerance=1e-6):
    """No variance parameter gains from a small move within its bounds."""
    top = loglik_at(row)
    for name in row.index[row.index.str.match(r"alpha|sigma_|sigma\[|local_range|size|shape")]:
        for moved in (0.97 * row[name], 1.03 * row[name] + 1e-3):
            if not name.startswith("alpha") or 0.05 <= moved <= 10:
                assert loglik_at(pd.Series({**row, name: moved})) < top + tolerance, name


@pytest.fixture(scope="module")
def fit_of(case, table):
    def fit(term, family, source="memory", **more):
        options = {term: TERMS[term][0], "family": family, "basis": case.basis, **more}
        if family not in ("gaussian", "poisson"):  # whose tests would compile further null models
            options["spatial_test"] = "gaussian"
        if source == "device":
            with float64():
                y, coords, weights, offset = (
                    jnp.asarray(table[names].to_numpy(float))
                    for names in (family, UV, "w", "known")
                )
            given = {"coords": coords, "weights": weights, "offset": offset}
            return jesf.resf(y, "~ a + b", data=table, **given, **options)
        data = dd.from_pandas(table, 2) if source == "dask" else table
        given = {"coords": UV, "weights": "w", "offset": "known"}
        return jesf.resf(f"{family} ~ a + b", data=data, **given, **options)

    return cache(fit)


def is_quick(term, family, source):
    """Each pair of a term and a family or source compiles programs of its own."""
    return family == "gaussian" and term in ("varying", "groups")


def with_marks(*case):
    return pytest.param(*case, marks=[] if is_quick(*case) else [pytest.mark.slow])


@pytest.mark.parametrize(
    ("term", "family", "source"), [with_marks(*c) for c in CASES if c[2] != "float32"]
)
def test_every_term_family_and_source(case, table, fit_of, tmp_path, term, family, source):
    fit = fit_of(term, family, source)
    row = fit.glance().iloc[0]
    expected = textbook(case, table, family, [term], row, fit.sigma)
    assert fit.status == "converged"
    assert_allclose(fit.coef, expected.effects[-3:], rtol=1e-6)
    assert_allclose(fit.se, fit.sigma * np.sqrt(np.diag(expected.covariance)[-3:]), rtol=1e-5)
    assert row["edf"] == pytest.approx(expected.edf, rel=1e-5)
    if family.startswith("quasi"):
        assert fit.dispersion == pytest.approx(expected.dispersion, rel=1e-5)
    else:
        assert fit.loglik == pytest.approx(expected.loglik, abs=1e-6)
    if source == "memory":
        assert_at_a_maximum(
            lambda at: textbook(case, table, family, [term], at, fit.sigma).loglik, row
        )
    else:
        assert_allclose(fit.coef, fit_of(term, family).coef, rtol=1e-6)

    z = np.hstack([random_part(case, table, [term], row)[0], case.design])
    variance = expected.slope**2 * np.sum(z @ expected.covariance * z, axis=1) + expected.noise
    new = {"data": table, "coords": UV, "weights": "w", "offset": "known", "se": True}
    predicted = fit.predict(**new)
    assert_allclose(predicted, [expected.mean, fit.sigma * np.sqrt(variance)], rtol=1e-5, atol=1e-8)

    fit.save(tmp_path / "fit.jesf")
    loaded = jesf.load(tmp_path / "fit.jesf")
    assert_array_equal(loaded.predict(**new), predicted)
    assert str(loaded) == str(fit)


@pytest.mark.parametrize(
    ("term", "family", "precision"), [with_marks(*c) for c in CASES if c[2] == "float32"]
)
def test_float32_gives_the_same(fit_of, term, family, precision):
    exact, single = fit_of(term, family), fit_of(term, family, precision=precision)
    assert single.status == "converged"
    assert_array_less(np.abs(single.coef - exact.coef), 0.01 * exact.se)
    assert_allclose(single.se, exact.se, rtol=1e-3)


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.slow
def test_counts_with_groups_and_gaps_equal_their_single_fits(case, table, lazy):
    data = table.assign(gappy=table["poisson"].mask((table["block"] == 2) | (table["u"] > 9)))
    given = {"coords": UV, "basis": case.basis, "family": "poisson", "groups": ["crew", "block"]}
    with pytest.warns(jesf.JesfWarning, match="Dropped"):
        fits = jesf.resf(
            "poisson + gappy ~ a + b", data=dd.from_pandas(data, 3) if lazy else data, **given
        )
    alone = jesf.resf("gappy ~ a + b", data=data.dropna(), **given)
    dense.assert_same_fit(fits["gappy"], alone, 1e-4)
    effects = fits["gappy"].group_effects
    seen = effects[effects["level"] != 2]
    assert_allclose(
        seen[["estimate", "std_error"]], alone.group_effects[["estimate", "std_error"]], atol=1e-4
    )


@pytest.mark.slow
def test_a_level_for_every_row_takes_up_overdispersion(case):
    rng = np.random.default_rng(5)
    counts = rng.poisson(np.exp(1 + 0.3 * case.x[:, 0] + rng.normal(0, 0.7, 300)))
    given = {"groups": np.arange(300), **case.given}
    fit = jesf.resf(counts, case.x, family="poisson", **given)
    row = fit.glance().iloc[0]
    of_vectors = dense.prior(case.basis.eigenvalues, row["alpha"], row["sigma_gamma"])
    variances = np.r_[of_vectors, np.full(300, row["sigma[group]"] ** 2)]
    random = np.hstack([case.vectors, np.eye(300)])
    expected = dense.laplace(counts, case.design, random, variances, "poisson", 1)
    assert row["sigma[group]"] == pytest.approx(0.7, abs=0.1)
    assert_allclose(fit.coef, expected.effects[-3:], rtol=1e-5)
    assert fit.loglik == pytest.approx(expected.loglik, abs=1e-5)
    for family in ("quasipoisson", "binomial"):
        with pytest.raises(ValueError, match="a level for every row"):
            jesf.resf(counts > 2, case.x, family=family, **given)


def test_every_partition_is_held_to_the_familys_values(case, table, monkeypatch):
    monkeypatch.setattr("jesf.inputs.reading.survey.SAMPLE_ROWS", (20, 20))
    y = dd.from_pandas(table["poisson"].mask(table.index == 250, -1), 2).to_dask_array(lengths=True)
    with pytest.raises(ValueError, match="must hold counts"):
        jesf.esf(y, family="poisson", **case.given)


# From mgcv 1.8-41, with E the exact vectors times Λ(α)^½ at the α given here:
#   gam(y ~ RM + AGE + E + s(TOWN, bs = "re"), family = family, method = "REML",
#       paraPen = list(E = list(diag(ncol(E)))))
# The σs are 1 / sqrt(sp), the standard errors come from Vp, and the log-likelihood is -gcv.ubre.
MGCV = {
    "poisson": {
        "alpha": 2.9806996,
        "sigma_gamma": 0.1795156,
        "sigma[TOWN]": 0.1831156,
        "coef": [1.6818973, 0.25775966, -0.0031673586],
        "se": [0.11751334, 0.016399257, 0.00064328395],
        "loglik": -1471.8377,
    },
    "binomial": {
        "alpha": 0.7541889,  # there is a hill at 3.13 too, which is 0.3 lower
        "sigma_gamma": 2.6443255,
        "sigma[TOWN]": 1.5280471,
        "coef": [-11.668221, 2.5407841, -0.066752095],
        "se": [2.6694160, 0.42256842, 0.011906731],
        "loglik": -176.10114,
    },
}


@pytest.mark.slow
@pytest.mark.parametrize("family", MGCV)
def test_counts_with_groups_against_mgcv(boston, family):
    y = boston["CMEDV"].round() if family == "poisson" else boston["CMEDV"] > 22
    fit = jesf.resf(y, ["RM", "AGE"], data=boston, coords=["x", "y"], family=family, groups="TOWN")
    found = {**fit.glance().iloc[0], "coef": fit.coef, "se": fit.se}
    for name, expected in MGCV[family].items():
        assert_allclose(found[name], expected, rtol=3e-4, err_msg=name)


def forward(score, n_vectors):
    """Add the best vector while that lowers the score."""
    chosen = []
    while others := [k for k in range(n_vectors) if k not in chosen]:
        best = min(others, key=lambda k: score([*chosen, k]))
        if score([*chosen, best]) >= score(chosen):
            break
        chosen.append(best)
    return chosen


@pytest.mark.parametrize(
    ("family", "select", "criterion"),
    [
        ("poisson", "stepwise", "bic"),
        ("quasipoisson", "stepwise", "bic"),
        ("binomial", "stepwise", "aic"),
        ("binomial", "lasso", "bic"),
        ("poisson", "correlation", None),
    ],
)
@pytest.mark.slow
def test_a_family_with_a_selection(case, table, family, select, criterion):
    y, weights = table[family].to_numpy(), table["w"].to_numpy(float)
    options = {"min_correlation": 0.1} if select == "correlation" else {"criterion": criterion}
    fit = jesf.esf(
        y, case.x, family=family, weights=weights, select=select, **options, **case.given
    )
    vectors = case.vectors - np.average(case.vectors, axis=0, weights=weights)
    kind = sm.families.Binomial() if family == "binomial" else sm.families.Poisson()
    model = sm.GLM(y, np.hstack([case.design, vectors[:, fit.selected]]), kind, var_weights=weights)
    expected = model.fit(tol=1e-12, scale="X2" if family == "quasipoisson" else None)
    assert 0 < fit.selected.sum() < 30
    assert_allclose(np.r_[fit.coef, fit.gamma[fit.selected]], expected.params, rtol=1e-6)
    assert_allclose(fit.se, expected.bse[:3], rtol=1e-6)

    roots = np.sqrt(weights * kind.variance(expected.mu))[:, None]
    working = roots[:, 0] * (kind.link(expected.mu) + expected.resid_working)

    def score(chosen):
        """On the weighted linear model at the fit."""
        squares = np.linalg.lstsq(roots * np.hstack([case.design, vectors[:, chosen]]), working)[1]
        return squares[0] / expected.scale + len(chosen) * (
            2 if criterion == "aic" else np.log(300)
        )

    own = score(np.flatnonzero(fit.selected))
    if select == "stepwise":
        assert own < score(forward(score, 30)) + 1e-6
    if select == "lasso":
        x, white = roots * case.design, roots * vectors
        left = np.c_[working, white] - x @ np.linalg.lstsq(x, np.c_[working, white])[0]
        path = lars_path(left[:, 1:] / np.linalg.norm(white, axis=0), left[:, 0], method="lasso")[2]
        assert own < min(score(np.flatnonzero(step)) for step in path.T) + 1e-6
    if select == "correlation":
        covariance = np.cov(y, vectors.T, aweights=weights)
        correlations = covariance[0, 1:] / np.sqrt(covariance[0, 0] * np.diag(covariance)[1:])
        assert_array_equal(fit.selected, np.abs(correlations) > 0.1)


LOCAL_KERNELS = {
    "exponential": kernels.Matern(nu=0.5),
    "matern32": kernels.Matern(nu=1.5),
    "matern52": kernels.Matern(nu=2.5),
}


@pytest.mark.filterwarnings("ignore:The local error ends on a bound")
@pytest.mark.parametrize(
    ("term", "kernel"), [*product([None], LOCAL_KERNELS), *product(TERMS, ["exponential"])]
)
@pytest.mark.slow
def test_a_local_error_with_weights_and_every_term(case, table, tmp_path, term, kernel):
    """With every earlier row as a neighbour it is the dense Gaussian model."""
    rows = table[table["u"] + table["v"] < 7.5]
    distances, options = cdist(rows[UV], rows[UV]), {term: TERMS[term][0]} if term else {}
    process = np.linalg.cholesky(np.exp(-distances / 0.7)) @ np.random.default_rng(3).normal(
        size=len(rows)
    )
    rows = rows.assign(y=rows["gaussian"] + 1.5 * process)
    given = {"data": rows, "coords": UV, "basis": case.basis, "weights": "w"}
    given |= {"local": True, "local_kernel": kernel}
    fit = jesf.resf("y ~ a + b", n_neighbors=len(rows), **options, **given)
    row, x, nuggets = fit.glance().iloc[0], case.design[rows.index], np.diag(1 / rows["w"])

    def signal(at):
        random, variances = random_part(case, rows, options, at)
        rough = at["sigma_local"] ** 2 * LOCAL_KERNELS[kernel](rows[UV] / at["local_range"])
        return (random * variances @ random.T + rough) / fit.sigma**2

    def at_parameters(at):
        return dense.gls(rows["y"].to_numpy(), x, signal(at) + nuggets)

    expected = at_parameters(row)
    assert fit.loglik == pytest.approx(expected.loglik, abs=1e-7)
    assert_allclose(fit.coef, expected.coef, rtol=1e-7)
    assert_allclose(fit.se, fit.sigma * np.sqrt(np.diag(expected.unscaled)), rtol=1e-7)
    assert_at_a_maximum(lambda at: at_parameters(at).loglik, row, 2 * TOLERANCE)

    # Universal kriging of a new observation at each site.
    gain = signal(row) @ expected.precision
    left = x - gain @ x
    variance = np.diag(
        signal(row) - gain @ signal(row) + left @ expected.unscaled @ left.T + nuggets
    )
    fit.save(tmp_path / "fit.jesf")
    for own in (fit, jesf.load(tmp_path / "fit.jesf")):
        mean, se = own.predict(data=rows, weights="w", se=True)
        assert_allclose(mean, x @ expected.coef + signal(row) @ expected.weighted, atol=1e-7)
        assert_allclose(se, fit.sigma * np.sqrt(variance), rtol=1e-7)


def test_a_local_error_states_its_limit_on_levels(case, monkeypatch):
    monkeypatch.setattr(local, "MAX_LEVELS", 20)
    with pytest.raises(ValueError, match="groups of over 20 levels"):
        jesf.resf(case.y, groups=np.arange(300) % 21, local=True, **case.given)
