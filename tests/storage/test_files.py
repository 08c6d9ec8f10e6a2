import io
import json
import os
import pickle
import zipfile
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jesf
from tests.storage import make_fixtures
from tests.storage.test_formulas import edited

DATA = Path(__file__).parents[1] / "data"
FIXTURE = DATA / "version-1" / "formula.jesf"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fit.jesf"


def reloaded(item, path, **options):
    item.save(path)
    return jesf.load(path, **options)


@pytest.mark.slow
def test_every_kind_of_fit_comes_back_whole(boston, path):
    for fit in make_fixtures.fits(boston).values():
        for copy in (reloaded(fit, path), pickle.loads(pickle.dumps(fit))):
            assert str(copy) == str(fit)
            pd.testing.assert_frame_equal(copy.glance(), fit.glance())
            found, expected = (make_fixtures.record(own, boston) for own in (copy, fit))
            np.testing.assert_equal(found, expected)


@pytest.mark.parametrize("file", sorted(DATA.glob("version-*/*.jesf")), ids=lambda file: file.stem)
def test_files_of_every_release_open(boston, file):
    fit, expected = jesf.load(file), json.loads(file.with_name("expected.json").read_text())
    for name, values in make_fixtures.record(fit, boston).items():
        assert_allclose(values, expected[file.stem][name], rtol=1e-9)
    assert "506 rows" in str(fit)


def test_a_file_holds_no_padding(case, path):
    labels = np.arange(300) % 7
    jesf.resf(case.y, case.x, groups=labels, **case.given).save(path)
    with zipfile.ZipFile(path) as archive:
        names = [name for name in archive.namelist() if name.endswith(".npy")]
        shapes = {np.load(io.BytesIO(archive.read(name))).shape for name in names}
    assert {(1, 33 * 34 // 2), (1, 7, 33), (1, 40), (1, 37)} <= shapes
    assert not any({16, 32, 35} & set(shape) for shape in shapes)


@pytest.mark.filterwarnings("ignore:Sites have about")
def test_a_file_does_not_grow_with_the_rows(case, path):
    sizes = []
    for times in (1, 50):
        sites = np.tile(case.xy, (times, 1))
        copy = reloaded(jesf.resf(np.tile(case.y, times), coords=sites, basis=case.basis), path)
        sizes.append(path.stat().st_size)
    assert abs(sizes[1] - sizes[0]) < 50
    with pytest.raises(ValueError, match="no training rows"):
        _ = copy.residuals


def test_one_response_of_many_with_odd_labels(case, path):
    names = [pd.Timestamp("2020-01-01"), ("a", 1), 2.5]
    y = pd.DataFrame(dict(enumerate([case.y, case.x[:, 0], case.x[:, 1]]))).set_axis(names, axis=1)
    y.iloc[:9, 1] = np.nan
    table = case.table.assign(band=pd.cut(case.table["b"], 3), day=np.arange(300) % 2 == 0)
    with pytest.warns(jesf.JesfWarning):
        fits = jesf.resf(y, "~ band + C(day)", data=table, coords=["u", "v"], basis=case.basis)
    assert reloaded(fits, path).responses == names
    copy = reloaded(fits["a", 1], path)
    assert str(copy) == str(fits["a", 1])
    assert_array_equal(copy.predict(data=table, se=True), fits["a", 1].predict(data=table, se=True))


def test_a_basis_and_functions_of_your_own(case, path):
    def squash(values):
        return np.tanh(values)

    def cauchy(distance):
        return jnp.reciprocal(1 + distance**2)

    assert_array_equal(reloaded(case.basis, path).vectors(case.xy), case.basis.vectors(case.xy))
    basis, limit = jesf.moran_basis(case.xy, kernel=cauchy, n_vectors=30), 0.5  # noqa: F841
    fit = jesf.resf("y ~ squash(a) + I(b > limit)", data=case.table, coords=["u", "v"], basis=basis)
    with pytest.raises(ValueError, match="needs your function 'squash'"):
        reloaded(fit, path)
    copy = jesf.load(path, functions={"squash": squash, "kernel": cauchy})
    assert_allclose(copy.predict(data=case.table), fit.fitted)


def test_a_newer_file_says_so(path):
    with pytest.raises(ValueError, match="version 99, from a newer jesf"):
        jesf.load(edited(FIXTURE, path, '"version": 1', '"version": 99'))


@given(st.floats(0, 0.999))
def test_a_truncated_file_says_so(tmp_path_factory, share):
    path, content = tmp_path_factory.mktemp("cut") / "fit.jesf", FIXTURE.read_bytes()
    path.write_bytes(content[: int(share * len(content))])
    with pytest.raises(ValueError, match="truncated"):
        jesf.load(path)


def test_a_failed_save_leaves_the_old_file(case, path, monkeypatch):
    def full_disk(*arguments, **options):
        raise OSError("No space left on device")

    path.write_text("old")
    unsafe = jesf.resf("y ~ a.rank()", data=case.table, **case.given)
    with pytest.raises(ValueError, match="Compute it as a column"):
        unsafe.save(path)
    monkeypatch.setattr(np.lib.format, "write_array", full_disk)
    with pytest.raises(OSError, match="No space"):
        case.basis.save(path)
    assert path.read_text() == "old"
    assert os.listdir(path.parent) == [path.name]
