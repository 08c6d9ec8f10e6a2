"""An offset as an expression of columns, and rows without exposure."""

import anndata
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import jesf
from jesf.cli.commands import main
from tests import dense

UV = ["u", "v"]
EFFORT = "log(hooks * `soak time`)"


@pytest.fixture(scope="module")
def sets(case):
    """Of a longline, with the log of their effort."""
    rng = np.random.default_rng(0)
    table = case.table.drop(columns="y").assign(hooks=rng.integers(1, 9, 300))
    table["soak time"] = rng.uniform(1, 2, 300)
    effort = (table["hooks"] * table["soak time"]).to_numpy()
    return table.assign(fish=rng.poisson(effort * np.exp(0.3 * table["a"]))), np.log(effort)


@pytest.fixture(scope="module")
def on(case):
    return {"coords": UV, "basis": case.basis, "family": "poisson"}


@pytest.fixture(scope="module")
def expected(sets, on):
    return jesf.esf("fish ~ a + b", data=sets[0], offset=sets[1], **on)


HOLDERS = {
    "pandas": lambda table: table,
    "dict": lambda table: table.to_dict("list"),
    "Dask": lambda table: dd.from_pandas(table, 3),
    "AnnData": lambda table: anndata.AnnData(obs=table.rename(index=str)),
    "xarray": lambda table: table.to_xarray().set_coords(UV),
}


@pytest.mark.parametrize("holder", HOLDERS)
def test_an_expression_is_its_values(sets, on, expected, holder, tmp_path):
    data = HOLDERS[holder](sets[0])
    fit = jesf.esf("fish ~ .", data=data, offset=EFFORT, **on)
    assert fit.terms == ["Intercept", "a", "b"]
    dense.assert_same_fit(fit, expected, 1e-4)
    fit.save(tmp_path / "fit.jesf")
    loaded = jesf.load(tmp_path / "fit.jesf")
    assert_allclose(np.asarray(loaded.predict(data=data)), expected.fitted, rtol=1e-5)
    doubled = loaded.predict(data=data, offset=f"{EFFORT} + log(2)")
    assert_allclose(np.asarray(doubled), 2 * expected.fitted, rtol=1e-5)


def test_the_command_takes_an_expression(sets, case, expected, tmp_path):
    file, basis, out = (str(tmp_path / name) for name in ("sets.csv", "basis.jesf", "new.csv"))
    sets[0].to_csv(file, index=False)
    case.basis.save(basis)
    flags = ["--model", "esf", "--family", "poisson", "--basis", basis, "--coords", *UV]
    assert main(["fit", file, "fish ~ .", *flags, "--offset", EFFORT, "--out", str(tmp_path)]) == 0
    assert main(["predict", str(tmp_path), file, "--out", out]) == 0
    assert_allclose(pd.read_csv(out)["predicted_fish"], expected.fitted, rtol=1e-5)


def test_a_column_of_that_very_name_wins(sets, on, expected):
    table = sets[0].assign(**{"log(hooks)": sets[1]})
    dense.assert_same_fit(jesf.esf("fish ~ a + b", data=table, offset="log(hooks)", **on), expected)


@pytest.mark.parametrize(
    ("offset", "message"),
    [
        ("hoks", "Did you mean 'hooks'"),
        ("soak tim", "Did you mean 'soak time'"),
        ("log(hoks)", "Did you mean 'hooks'"),
        ("log(hooks - 20)", "undefined at rows 0, 1"),
        ("exp(1000 * hooks)", "offset is infinite"),
        ("log(hooks / hooks.mean())", "depends on other rows"),
        ("scale(hooks)", "depends on other rows"),
        ("hooks.cumsum()", "may use only arithmetic"),
        ("hooks.__class__ + 1", "may use only arithmetic"),
        ("len(hooks)", "may use only arithmetic"),
        ("C(hooks)", "one number for each row"),
    ],
)
def test_bad_expressions_are_named(sets, on, offset, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jesf.esf("fish ~ a + b", data=sets[0], offset=offset, **on)


def test_rows_without_exposure_are_dropped(sets, on):
    table = sets[0].copy()
    table.loc[:2, ["hooks", "fish"]] = 0
    expected = jesf.esf("fish ~ a + b", data=table[3:], offset=sets[1][3:], **on)
    counts = sparse.csr_array(table[["fish"]].to_numpy(float))
    for y, data in ("fish", dd.from_pandas(table, 3)), (counts, table), ("fish", table):
        with pytest.warns(jesf.JesfWarning, match="3 of 300 rows with missing exposure"):
            fit = jesf.esf(y, "~ a + b", data=data, offset=EFFORT, **on)
        assert_allclose(fit.coef.ravel(), expected.coef, atol=1e-6)
    with pytest.warns(jesf.JesfWarning, match="3 rows with missing values get NaN"):
        assert_allclose(fit.predict(data=table), np.r_[[np.nan] * 3, expected.fitted])


@pytest.mark.filterwarnings("ignore:Dropped")  # Dask counts its rows before it computes y
def test_a_count_without_exposure_is_an_error(sets, on):
    table = sets[0].copy()
    table.loc[7, ["hooks", "fish"]] = 0, 4
    for data in (table, dd.from_pandas(table, 3)):
        with pytest.raises(ValueError, match="row 7, which means no exposure, but 'fish' is 4"):
            jesf.esf("fish ~ a + b", data=data, offset=EFFORT, **on)
    with pytest.raises(ValueError, match="offset is infinite"):
        jesf.esf("fish ~ a + b", data=table, offset=EFFORT, **on | {"family": "gaussian"})
