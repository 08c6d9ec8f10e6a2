"""Which columns of a table are read, and as what."""

import subprocess
import sys

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars
import pyarrow
import pytest
from numpy.testing import assert_allclose

import jesf
from jesf.inputs.roles.groups import as_table, encode, find_groups, learn_groupings
from jesf.inputs.tables import libraries
from jesf.inputs.tables.frames import Table
from tests.dense import assert_same_fit

UV = ["u", "v"]
LARGE = 2**62  # floats here are 1,024 apart
WIDEST = getattr(polars, "Int128", polars.Int64)  # the oldest Polars has no Int128


def fitted(case, *model, **given):
    return jesf.esf(*model, **{"coords": UV, "basis": case.basis} | given)


@pytest.fixture(scope="module")
def fit(case):
    return fitted(case, "y ~ a + b", data=case.table)


def odd_polars(table):
    return polars.DataFrame(table.to_dict("list")).with_columns(
        site=polars.struct(*UV),
        both=polars.concat_list(*UV),
        pair=polars.concat_list(*UV).list.to_array(2),
        wide=polars.lit(1, WIDEST),
    )


def odd_arrow(table):
    nested = pyarrow.array([{"tags": [1, 2]}] * len(table))
    return pyarrow.table(table).append_column("note", nested).append_column("note", nested)


ODD = {
    "polars": odd_polars,
    "lazy polars": lambda t: (
        odd_polars(t).lazy().with_columns(fails=polars.col("a").cast(polars.String).cast(int))
    ),
    "arrow": odd_arrow,
    "arrow batch": lambda t: odd_arrow(t).to_batches()[0],
    "dict": lambda t: {"cube": np.ones((2, 2, 2)), "title": "plots", "few": [1], **t},
    "dict with other labels": lambda t: {**t, "more": pd.Series(1.0, [-1, -2])},
    "records": lambda t: np.array(
        [(*row, (0, 0)) for row in t.to_numpy()], [*((n, float) for n in t), ("pair", float, 2)]
    ),
    "pandas": lambda t: pd.concat([t, t["a"].rename("note"), t["b"].rename("note")], axis=1),
}


@pytest.mark.parametrize("kind", ODD)
def test_unused_columns_do_not_matter(case, fit, kind):
    data = ODD[kind](case.table)
    assert_same_fit(fitted(case, "y ~ a + b", data=data), fit)
    by_names = fitted(case, "y", ["a", "b"], data=data)
    for own in (fit, by_names):
        assert_allclose(own.predict(data=data), fit.fitted)
        assert_allclose(own.predict(data), fit.fitted)
        assert_allclose(own.predict(data, data=case.table[[]], coords=data), fit.fitted)
    assert_allclose(fit.varying_coef(data)[0], fit.varying_coef()[0])


@pytest.mark.parametrize("kind", ["polars", "arrow"])
def test_unused_columns_are_not_converted(case, fit, kind, monkeypatch):
    converted, convert = [], libraries.to_series
    monkeypatch.setattr(libraries, "to_series", lambda c: converted.append(c) or convert(c))
    fit.predict(data=ODD[kind](case.table))
    assert len(converted) == len(["a", "b", *UV])


@pytest.mark.parametrize(
    ("kind", "name", "message"),
    [
        ("polars", "site", "'site' is not"),
        ("polars", "Both", "Did you mean 'both'"),
        ("arrow", "note", "several columns are named 'note'"),
        ("dict", "cube", r"one value a row.*'cube', \(2, 2, 2\)"),
    ],
)
def test_an_odd_column_that_is_used_is_named(case, kind, name, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fitted(case, "y", ["a", name], data=ODD[kind](case.table))


def test_a_misspelt_column_of_new_rows_is_named(case, fit):
    with pytest.raises(ValueError, match=r"needs 'b'.*Did you mean 'B'"):
        fit.predict(data=odd_polars(case.table).rename({"b": "B"}))


def test_arrow_keeps_the_index_of_its_pandas_frame(case, fit):
    table = case.table.set_axis(np.random.default_rng(0).permutation(300))
    other = fitted(case, "y ~ . - u - v", data=pyarrow.table(table), coords=table[UV])
    assert other.terms == fit.terms


@pytest.mark.parametrize("make", [polars.DataFrame, pyarrow.table, dict])
def test_integers_and_booleans_keep_their_type(make):
    columns = {
        "id": [LARGE, LARGE + 1, None],
        "flag": [True, None, False],
        "full": [LARGE, LARGE + 1, 0],
        "all": [True, True, False],
    }
    frame = Table(make(columns)).frame({"X": list(columns)})
    assert list(map(str, frame.dtypes)) == ["Int64", "boolean", "int64", "bool"]
    assert frame.to_dict("list") == columns


@pytest.mark.parametrize("make", [polars.DataFrame, polars.LazyFrame])
def test_no_name_of_a_polars_column_is_a_pattern(make):
    table = Table(make({"a": [1.0], "^a$": [2.0], "*": [3.0]}))
    assert table.pick(["*", "^a$"], "X").to_numpy().tolist() == [[3, 2]]


def test_declared_levels_keep_their_order():
    levels = ["low", "high"]
    enum = polars.Series(["high", None], dtype=polars.Enum(levels))
    for column in (enum, pyarrow.DictionaryArray.from_arrays([1, None], levels)):
        expected = pd.Series(pd.Categorical(["high", None], levels))
        pd.testing.assert_series_equal(libraries.to_series(column), expected)


IDS = [LARGE, LARGE + 1, None, LARGE, LARGE + 1]


@pytest.mark.parametrize(
    "groups",
    [
        IDS,
        polars.Series(IDS),
        polars.Series(IDS, dtype=WIDEST),
        pyarrow.array(IDS, pyarrow.uint64()),
        pd.array(IDS),
        pd.Index(pd.array(IDS)),
        pd.Categorical(pd.array(IDS)),
        np.ma.masked_equal([label or 0 for label in IDS], 0),
    ],
    ids=lambda groups: type(groups).__name__,
)
def test_large_ids_stay_apart_in_groups(groups):
    table = as_table(find_groups(groups, None))
    [grouping] = learn_groupings(table, table.notna().all(axis=1).to_numpy())
    assert grouping.levels == (LARGE, LARGE + 1)
    assert list(encode(table, [grouping])[:, 0]) == [0, 1, -1, 0, 1]


@pytest.mark.slow
def test_polars_needs_no_pyarrow():
    script = """
import sys
sys.modules["pyarrow"] = None
import polars
from jesf.inputs.tables.columns import to_pandas
table = polars.LazyFrame({"id": [2**62 + 1, None], "on": [True, None], "kind": ["p", None]})
frame = to_pandas(table.with_columns(level=polars.col("kind").cast(polars.Enum(["q", "p"]))))
assert frame.iloc[0].tolist() == [2**62 + 1, True, "p", "p"] and frame.iloc[1].isna().all()
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_levels_of_the_index_serve_as_columns(case):
    table = case.table.assign(w=np.linspace(1, 2, 300), known=np.linspace(0, 9, 300))
    given = {"weights": "w", "offset": "known"}
    expected = fitted(case, "y ~ a + b", data=table, **given)
    indexed = table.set_index(["u", "w", "v", "known"])
    for data in (indexed, pyarrow.table(indexed)):
        other = fitted(case, "y ~ .", data=data, **given)
        assert_same_fit(other, expected)
        assert_allclose(other.predict(data=data), expected.fitted)
    assert list(indexed) == ["y", "a", "b"]
    assert_allclose(other.varying_coef(indexed)[0], expected.varying_coef()[0])
    sites = table.set_index(UV)
    assert_same_fit(fitted(case, "y ~ a + b", data=sites, coords=sites.index, **given), expected)
    lazy = dd.from_pandas(table.set_index("u"), 2)
    assert_same_fit(fitted(case, "y ~ a + b", data=lazy, **given), expected)


def test_groups_come_from_the_index_too():
    table = pd.DataFrame({"farm": ["p", "q", "p"], "a": 1.0}).set_index("farm")
    for groups in ("farm", ["farm"], table.index):
        assert list(as_table(find_groups(groups, table)).iloc[:, 0]) == ["p", "q", "p"]
    assert list(find_groups(["farm"], table[:1])["farm"]) == ["p"]


def test_one_number_is_the_offset_or_weight_of_every_row(case, fit):
    for data in (case.table, dd.from_pandas(case.table, 2)):
        other = fitted(case, "y ~ a + b", data=data, offset=np.float32(2.5), weights=4)
        assert_allclose(other.coef, fit.coef - [2.5, 0, 0])
        assert_allclose(other.sigma, 2 * fit.sigma)
    assert_allclose(other.predict(data=case.table, offset=0), fit.fitted - 2.5)
    with pytest.raises(ValueError, match="offset must be finite"):
        fitted(case, "y ~ a + b", data=case.table, offset=np.nan)
