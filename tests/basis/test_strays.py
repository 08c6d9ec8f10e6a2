import re

import numpy as np
import pytest

import jesf


@pytest.mark.slow
@pytest.mark.parametrize("n", [600, 3000])
@pytest.mark.parametrize(
    ("moved", "named"),
    [([7], r"1 site \(rows 7\)"), (range(200), r"200 sites \(rows 0, 1, 2")],
    ids=["failed geocode", "two clusters"],
)
def test_the_rows_are_named_and_the_remedy_works(n, moved, named):
    rng = np.random.default_rng(0)
    xy = rng.uniform(0, 1e4, (n, 2))
    field = np.sin(xy[:, 0] / 1500) * np.cos(xy[:, 1] / 2000)
    y = field + 0.2 * rng.normal(size=n)
    xy[np.delete(np.arange(n), moved)] += [5e5, 4e6]
    with pytest.warns(jesf.JesfWarning, match=named) as caught:
        ruined = jesf.resf(y, coords=xy)
    reach = float(re.search(r"kernel_range=(.*)\)", str(caught[0].message))[1])
    mended = jesf.resf(y, coords=xy, basis=jesf.moran_basis(xy, kernel_range=reach))
    errors = [np.mean((fit.fitted - field) ** 2) / field.var() for fit in (ruined, mended)]
    assert errors[1] < 0.1 < 0.5 < errors[0]


def test_several_strays_at_different_distances():
    xy = np.random.default_rng(0).uniform(size=(500, 2))
    xy[[3, 40, 41]] = [[0, 900], [-400, 0], [150, 0]]
    with pytest.warns(jesf.JesfWarning, match=r"rows 3, 40, 41\)"):
        jesf.moran_basis(xy)


def test_visits_with_a_jitter_are_no_strays():
    """Fifty sites are spread evenly, so no one of them is the rest from which the others stray."""
    for seed in range(8):
        rng = np.random.default_rng(seed)
        visits = rng.uniform(0, 10, (50, 2)).repeat(6, axis=0) + rng.normal(0, 0.003, (300, 2))
        jesf.moran_basis(visits)  # a warning is an error
