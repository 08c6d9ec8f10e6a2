"""How often each warning fires on sound data, and on the data that it is for."""

import warnings

import numpy as np
import pandas as pd
from scipy import special

import jesf
from benchmarks.calibration.fields import on_square, smooth_fields

N_ROWS = 600


def warns(text, call, *arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jesf.JesfWarning)
        call(*arguments, **options)
    return any(text in str(warning.message) for warning in caught)


def fired(rng, is_sound):
    """For one draw of each case, whether its warning fired."""
    given, fault = on_square(N_ROWS // 3, rng, 30, visits=3), 0 if is_sound else 0.7
    x, site = rng.normal(size=(N_ROWS, 1)), np.arange(N_ROWS) // 3
    field = 0.7 * smooth_fields(given["coords"], 1, rng, 0.3)
    normal, of_sites = rng.normal(size=(2, N_ROWS, 1))
    eta, visited = field + 0.5 * x + fault * normal, field + fault * of_sites[site]

    def on_fit(text, y, own=x, **options):
        return warns(text, jesf.resf, y, own, **options, **given)

    counts, sparse = rng.poisson(np.exp([eta + 1, eta + x - 3]))
    shares = rng.binomial(10, special.expit(eta)) / 10
    presences = rng.binomial(1, special.expit(field + 3 * fault * of_sites[site]))
    new = rng.uniform(size=(200, 2)) + 2 * fault
    return {
        "overdispersed counts": on_fit("Overdispersed", counts, family="poisson"),
        "overdispersed sparse counts": on_fit("Overdispersed", sparse, family="poisson"),
        "overdispersed shares": on_fit("Overdispersed", shares, family="binomial", weights=10),
        "agreement within sites": on_fit("site_effects", visited + normal),
        "the same, lognormal noise": on_fit("site_effects", visited + np.exp(normal) / 2),
        "the same, presences": on_fit("site_effects", presences, family="binomial"),
        "far from zero": on_fit("far from zero", field + normal, x + 10 * fault, varying="x0"),
        "far sites": warns("Far from", jesf.resf(field + normal, **given).predict, coords=new),
    }


def false_alarms(options):
    """Single fits of 600 rows: 400 sound ones for each case, and 50 with its fault."""
    rng = np.random.default_rng(0)
    sound, faulty = (
        pd.DataFrame(fired(rng, is_sound) for _ in range(count)).sum()
        for is_sound, count in [(True, 400), (False, 50)]
    )
    return pd.DataFrame({"of 400 sound": sound, "of 50 faulty": faulty}).reset_index(names="case")


def strays(options):
    """The share of a smooth field that a fit misses when one of 10,000 sites is far away."""
    rng, rows = np.random.default_rng(0), []
    sites = rng.uniform(size=(10_000, 2))
    field = np.sin(15 * sites[:, 0]) * np.cos(12 * sites[:, 1])
    y = field + 0.3 * rng.normal(size=len(field))
    for distance in (0, 1, 5, 20, 1000):
        sites[0] = -distance, 0.5
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", jesf.JesfWarning)
            fit = jesf.resf(y, coords=sites)
        missed = np.mean((fit.fitted - field) ** 2) / field.var()
        rows.append((distance, fit.basis.n_vectors, missed, bool(caught)))
    return pd.DataFrame(rows, columns=["distance", "vectors", "missed", "warned"])


PARTS = (false_alarms, strays)
