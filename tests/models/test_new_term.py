"""The term of docs/architecture.md, offered as that page says."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jesf
from jesf import terms
from jesf.models import fitting
from tests import dense

PAGE = Path(__file__).parents[2] / "docs" / "architecture.md"


@pytest.fixture
def resf(case, monkeypatch):
    """A fit with `squares=`."""
    [example] = re.findall(r"```python\n(.*?)```", PAGE.read_text(encoding="utf-8"), re.S)
    page = {}
    exec(example, page)
    monkeypatch.setitem(terms.KINDS, "squares", page["Squares"])

    def fit(table, squares, **options):
        def fit_model(request):
            return fitting.fit_model(replace(request, asked={page["Squares"]: squares}))

        monkeypatch.setattr("jesf.models.resf.fit_model", fit_model)
        return jesf.resf("y ~ a", data=table, coords=["u", "v"], basis=case.basis, **options)

    return fit


@pytest.fixture(scope="module")
def table(case):
    """With a column whose level would swamp its digits in float32."""
    seconds = np.random.default_rng(2).normal(size=300)
    return case.table.assign(y=case.y + seconds**2, time=1.7e9 + seconds)


def test_it_is_the_dense_model_and_saves(case, table, resf, tmp_path):
    fit = resf(table, ["b", "time"])
    row = fit.glance().iloc[0]
    values = table[["b", "time"]].to_numpy()
    random = np.hstack([case.vectors, ((values - values.mean(axis=0)) / values.std(axis=0)) ** 2])
    of_vectors = dense.prior(case.basis.eigenvalues, row["alpha"], row["sigma_gamma"])
    variances = np.r_[of_vectors, np.full(2, row["sigma[squares]"] ** 2)] / fit.sigma**2
    y = table["y"].to_numpy()
    expected = dense.mixed(y, case.design[:, :2], random, variances)
    assert row["sigma[squares]"] > 0.5
    assert_allclose(fit.coef, expected.coef, rtol=1e-6)
    assert_allclose(fit.predict(data=table), y - expected.weighted, atol=1e-5)

    fit.save(tmp_path / "fit.jesf")
    assert_array_equal(jesf.load(tmp_path / "fit.jesf").predict(data=table), fit.fitted)
    dense.assert_same_fit(resf(table, ["b", "time"], precision="float32"), fit, 1e-3)


def test_it_refuses_bad_columns(table, resf):
    with pytest.raises(TypeError, match="must name columns"):
        resf(table, [])
    with pytest.raises(ValueError, match="constant column"):
        resf(table.assign(time=0.1), ["b", "time"])


def test_only_the_column_that_is_missing_is_named(table, resf):
    with pytest.raises(ValueError, match=r"with missing 'time' \(rows 0\)"):
        resf(table.assign(time=table["time"][1:]), ["b", "time"], missing="raise")
