"""How often spatial_p is wrong, how much it finds, and what it costs."""

import cProfile
import pstats
import re

import numpy as np
import pandas as pd
from scipy import special

import jesf
from benchmarks.batches import simulated
from benchmarks.calibration.fields import on_square, smooth_fields
from benchmarks.common import lucas_county, warm_seconds

TESTS = ("robust", "gaussian")
N_RESPONSES = 4000


def rates(table, label=""):
    p, q = table[f"spatial_p{label}"], table[f"spatial_q{label}"]
    shares = {f"% below {level}": 100 * np.mean(p < level) for level in (0.05, 0.01)}
    return shares | {"discoveries": np.sum(q < 0.05)}


def designs(rng):
    _, x, sites = lucas_county()
    boston = jesf.datasets.boston()
    drawn = {
        "5,000 uniform sites": rng.uniform(size=(2, 5000, 2)),
        "Lucas County, every fifth row": (x[::5], sites[::5]),
        "Boston": (boston[["CRIM", "RM"]].to_numpy(), boston[["x", "y"]].to_numpy()),
    }
    for name, (x, sites) in drawn.items():
        on_unit_square = (sites - sites.min(axis=0)) / np.ptp(sites, axis=0).max()
        yield name, on_unit_square, {"X": x, "coords": sites, "basis": jesf.moran_basis(sites)}


def no_signal(options):
    """4,000 responses of each kind of noise."""
    rng, rows = np.random.default_rng(0), []
    for design, sites, given in designs(rng):
        normal = rng.normal(size=(len(sites), N_RESPONSES))
        sizes = np.exp(0.5 * smooth_fields(sites, 1, rng) + 0.5 * rng.normal(size=(len(sites), 1)))
        noises = {
            "Gaussian": normal,
            "counts / library size": rng.poisson(sizes * np.geomspace(0.02, 1, N_RESPONSES))
            / sizes,
            "lognormal": np.exp(1.5 * normal),
            "uneven over the map": normal * np.exp(smooth_fields(sites, N_RESPONSES, rng)),
        }
        for noise, y in noises.items():
            for test in TESTS:
                table = jesf.resf(y, spatial_test=test, **given).glance()
                rows.append({"design": design, "noise": noise, "test": test, **rates(table)})
    return pd.DataFrame(rows)


def power(options):
    """True discoveries among 1,000 responses with a field, beside 3,000 without."""
    rng, rows = np.random.default_rng(0), []
    for design, sites, given in designs(rng):
        strengths = np.geomspace(4, 20, 1000) / len(sites) ** 0.5
        for length in (0.05, 0.2):
            y = rng.normal(size=(len(sites), N_RESPONSES))
            y[:, :1000] += strengths * smooth_fields(sites, 1000, rng, length)
            tables = {test: jesf.resf(y, spatial_test=test, **given).glance() for test in TESTS}
            found = {test: np.sum(own["spatial_q"][:1000] < 0.05) for test, own in tables.items()}
            ratio = found["robust"] / found["gaussian"]
            rows.append({"design": design, "length": length, **found, "ratio": ratio})
    return pd.DataFrame(rows)


def other_models(options):
    """1,000 responses on 2,000 sites without the tested term, and 100 with it."""
    rng, rows = np.random.default_rng(0), []
    given = on_square(2000, rng)
    sites, shape = given["coords"], (2000, 1100)
    x = rng.normal(size=(2000, 1)) + smooth_fields(sites, 1, rng)
    fields = smooth_fields(sites, 1100, rng)
    tested = 0.4 * np.roll(fields, 1, axis=1) * (np.arange(1100) >= 1000)
    eta, noise = 0.3 * x + tested, np.exp(rng.normal(size=shape))
    pairs, blocks = np.arange(2000) // 2, (sites * 10).astype(int) @ [10, 1]
    of_blocks = 0.5 * rng.normal(size=(100, 1100))[blocks]
    overdispersed = rng.negative_binomial(0.5, 0.5 / (0.5 + np.exp(eta)))
    shares = rng.binomial(10, special.expit(eta + rng.normal(size=shape))) / 10
    models = {
        "sparse Poisson": (rng.poisson(np.exp(eta - 2)), {"family": "poisson"}),
        "Poisson, overdispersed": (overdispersed, {"family": "poisson"}),
        "quasi-Poisson": (overdispersed, {"family": "quasipoisson"}),
        "negative binomial": (overdispersed, {"family": "negative_binomial"}),
        "rare presences": (rng.binomial(1, special.expit(eta - 3)), {"family": "binomial"}),
        "quasibinomial": (shares, {"family": "quasibinomial", "weights": 10}),
        "pairs": (eta + noise + rng.normal(size=(1000, 1100))[pairs], {"groups": pairs}),
        "100 compact groups": (eta + noise + of_blocks, {"groups": blocks}),
        "Poisson with those": (
            rng.poisson(np.exp(eta + of_blocks)),
            {"family": "poisson", "groups": blocks},
        ),
        "a slope": (fields + x * tested + noise, {"varying": "x0"}),
        "a slope, noise grows with x": (
            fields + x * (tested + rng.normal(size=shape)),
            {"varying": "x0"},
        ),
        "a slope of counts": (
            rng.poisson(np.exp(0.5 * fields + x * (0.3 + tested / 2))),
            {"varying": "x0", "family": "poisson"},
        ),
    }
    for name, (y, more) in models.items():
        label = "[x0]" * ("varying" in more)
        table = jesf.resf(y, x, **more, **given).glance()
        null = rates(table[:1000], label)
        found = np.sum(table[f"spatial_q{label}"][1000:] < 0.05)
        rows.append({"model": name, **null, "found of 100": found})
    return pd.DataFrame(rows).rename(columns={"discoveries": "false discoveries"})


def seconds_in_numpy(work):
    """Of the calling thread, by cProfile: all but JAX, and waiting for other threads."""
    profile = cProfile.Profile()
    profile.runcall(work)
    of_jax = re.compile(r"jax|compilation\.py|_thread\.lock")
    entries = pstats.Stats(profile).stats.items()
    return sum(own[2] for (file, _, name), own in entries if not of_jax.search(file + name))


def cost(options):
    """The warm time of glance(), which makes the tests, over that of the fit."""
    rows, fits = [], []
    jobs = [("gaussian", 1000, 20_000), ("gaussian", 1000, 5000), ("gaussian", 1, 10**6)]
    jobs += [("poisson", 256, 5000), *((job, 32, 5000) for job in ("groups", "gaps", "varying"))]
    for job, count, n in jobs:
        fit = simulated(job, count, n)
        (_, of_fit), (_, of_tests) = warm_seconds(
            lambda fit=fit: fits.append(fit()), lambda: fits.pop().glance(), repeats=2
        )
        times = {"fit": of_fit, "tests": of_tests, "ratio": of_tests / of_fit}
        times["% in NumPy"] = 100 * seconds_in_numpy(fit().glance) / of_tests
        rows.append({"model": job, "responses": count, "sites": n, **times})
    return pd.DataFrame(rows)


PARTS = (no_signal, power, other_models, cost)
