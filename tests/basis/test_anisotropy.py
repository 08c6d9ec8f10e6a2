import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jesf
from benchmarks.calibration.fields import smooth_fields
from benchmarks.direction import squeezed_by_hand
from tests.models.test_local import rough


def projector(vectors):
    return vectors @ np.linalg.pinv(vectors)


@pytest.mark.parametrize("method", ["exact", "nystrom"])
def test_it_is_the_basis_of_squeezed_sites(case, method, tmp_path):
    options = {"n_vectors": 30, "method": method}
    jesf.moran_basis(case.xy, anisotropy=(3, 210), **options).save(tmp_path / "basis.jesf")
    basis, sites = jesf.load(tmp_path / "basis.jesf"), squeezed_by_hand(case.xy, 3, 30)
    other = jesf.moran_basis(sites, **options)
    assert basis.anisotropy == (3, 30)
    assert other.anisotropy == (1, 0)
    assert "anisotropy 3 at 30 degrees" in repr(basis)
    assert_allclose(basis.eigenvalues, other.eigenvalues)
    assert_allclose(projector(basis.vectors(case.xy)), projector(other.vectors(sites)), atol=1e-8)


def test_on_a_small_part_of_the_globe_it_is_that_of_the_plane(case):
    kilometres = 6371 * np.pi / 180 * np.array([np.cos(np.deg2rad(55)), 1])
    degrees = (case.xy - 5) / kilometres + [180, 55]
    options = {"n_vectors": 30, "method": "exact", "anisotropy": (4, 120)}
    on_globe = jesf.moran_basis(degrees, lonlat=True, **options)
    assert_allclose(on_globe.eigenvalues, jesf.moran_basis(case.xy, **options).eigenvalues, 0.01)


@pytest.mark.slow
def test_a_local_process_follows_it(case):
    sites = squeezed_by_hand(case.xy, 3, 30)
    y, options = case.y + 2 * rough(sites, 0.3, 0), {"n_vectors": 30, "method": "nystrom"}
    turned = jesf.moran_basis(case.xy, anisotropy=(3, 30), **options)
    fit = jesf.resf(y, case.x, coords=case.xy, basis=turned, local=True)
    other = jesf.resf(y, case.x, coords=sites, basis=jesf.moran_basis(sites, **options), local=True)
    assert fit.glance()["sigma_local"][0] > 0
    assert_allclose([fit.loglik, *fit.fitted], [other.loglik, *other.fitted], atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("ratio", "angle"), [(1, 0), (3, 30), (4, 175)])
def test_an_estimate_finds_a_direction_only_where_there_is_one(case, ratio, angle):
    rng = np.random.default_rng(0)
    y = smooth_fields(squeezed_by_hand(case.xy, ratio, angle), 20, rng, length=1)
    y += rng.normal(0, 0.3, y.shape)
    fits = jesf.resf(y, anisotropy="estimate", **case.given)
    found = fits.basis.anisotropy
    assert 1 / 1.5 < found.ratio / ratio < 1.5
    assert abs((found.angle - angle + 90) % 180 - 90) < 10
    if ratio == 1:
        assert_array_equal(fits.coef, jesf.resf(y, **case.given).coef)


@pytest.mark.parametrize(
    ("value", "message"),
    [((0.5, 0), "at least 1"), (3, "must be"), ((2, np.nan), "angle"), ("estimate", "needs y")],
)
def test_a_bad_value_is_refused(case, value, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jesf.moran_basis(case.xy, anisotropy=value)


def test_it_needs_a_plane_and_a_basis_of_its_own(case):
    with pytest.raises(ValueError, match="two coordinates"):
        jesf.resf(case.y, coords=case.xy[:, 0], anisotropy=(2, 0))
    with pytest.raises(ValueError, match="Pass yours to moran_basis"):
        jesf.resf(case.y, anisotropy=(2, 0), **case.given)


def test_a_constant_response_has_no_direction(case):
    with pytest.warns(jesf.JesfWarning, match="constant"):
        fit = jesf.resf(np.full(300, 0.3), coords=case.xy, anisotropy="estimate")
    assert fit.basis.anisotropy == (1, 0)
