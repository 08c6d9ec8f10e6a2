"""Formulas as a user meets them, against fits on columns computed beforehand."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jesf
from jesf.inputs.reading import survey
from tests.dense import assert_same_fit


@pytest.fixture
def given(case):
    return {"coords": ["u", "v"], "basis": case.basis}


def observed(fit):
    return (fit.fitted + fit.residuals).reshape(len(fit.fitted), -1)


@pytest.mark.parametrize(
    ("left", "expected"),
    [
        ("y - w", lambda t: [t.y - t.w]),
        ("y - 1", lambda t: [t.y - 1]),
        ("-y", lambda t: [-t.y]),
        ("y * w", lambda t: [t.y * t.w]),
        ("y / w / 1e-2", lambda t: [100 * t.y / t.w]),
        ("-w^2", lambda t: [-(t.w**2)]),
        ("k %% 2 - n %/% 2", lambda t: [t.k % 2 - t.n // 2]),
        ("(y + w) / 2", lambda t: [(t.y + t.w) / 2]),
        ("log(w) - log(n)", lambda t: [np.log(t.w / t.n)]),
        ("y >= 1", lambda t: [t.y >= 1]),
        ("kind == 'clay'", lambda t: [t.kind == "clay"]),
        ("y + I(y - w)", lambda t: [t.y, t.y - t.w]),
        ("(y + w)", lambda t: [t.y, t.w]),
        ("y:w", lambda t: [t.y * t.w]),
    ],
)
def test_the_left_side_is_a_list_or_arithmetic(rows, given, left, expected):
    fit = jesf.esf(f"{left} ~ a + b", data=rows, **given)
    assert_allclose(observed(fit), np.transpose(expected(rows)).astype(float), atol=1e-9)


@pytest.mark.parametrize("name", ["yield", "y.1", "2nd", "\N{MICRO SIGN}g", "m²"])
def test_any_name_that_may_stand_alone_may_be_computed_with(rows, given, name):
    table = rows.rename(columns={"y": name})
    fit = jesf.esf(f"({name} - w) / 2 ~ a + b", data=table, **given)
    assert_allclose(observed(fit)[:, 0], (rows.y - rows.w) / 2, atol=1e-9)


def test_a_dot_stands_for_the_other_columns(rows, given):
    table = rows[["y", "w", "a", "b", "u", "v"]].rename(columns={"w": "w 2"})
    assert jesf.esf("y - log(`w 2`) ~ .", data=table, **given).terms == ["Intercept", "a", "b"]
    assert jesf.esf("y ~ . - `w 2`", data=table, **given).terms == ["Intercept", "a", "b"]
    assert jesf.esf(". - a - b ~ a + b", data=table, **given).responses == ["y", "w 2"]


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y + w - k ~ a", r"Write I\(y \+ w - k\) for one response"),
        ("y + w / 2 ~ a", r"I\(y \+ w / 2\)"),
        ("y + 1 ~ a", r"I\(y \+ 1\)"),
        (". / w ~ a", r"'.' lists responses.*I\(...\)"),
        (". - 1 ~ a", "'.' lists responses"),
        ("kind ~ a", "response must be numeric"),
        ("cbind(k, n - k) ~ a", "trials as weights="),
        ("y ~ a + offset(w)", "Pass offset="),
        ("y ~ a + (1|kind) + (1 | k)", r"groups=\['kind', 'k'\]"),
        ("y ~ a + (1 | kind/k)", r"groups=\['kind', 'kind:k'\] to resf;"),
        ("y ~ a + (1 | kind:k)", r"groups=\['kind:k'\] to resf;"),
        ("y ~ a + (a || kind)", r"groups=\['kind'\]"),
        ("y ~ year + I(year**2) + I(year**3)", r"write poly\(year, 3\)"),
        ("y ~ poly(wet, 2)", "2 distinct values"),
        ("y ~ I(k^2)", r"a power is written \*\*"),
        ("y ~ I(~k)", "need booleans"),
        ("y ~ I(a > 0 & b > 0)", "each comparison in parentheses"),
        ("y ~ sqrt(w)", "Write np.sqrt"),
        ("y ~ day", r"days\(\) for a trend"),
        ("y ~ I(a.mean())", "one value for each row"),
        ("log(yield) ~ a", "goes in backticks"),
        ("y ~ log(w", "never closed"),
        ("y ~ a ~ b", "several parts"),
    ],
)
def test_other_ways_of_writing_are_pointed_to_ours(rows, given, formula, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jesf.resf(formula, data=rows, **given)


@pytest.mark.filterwarnings("ignore:Overdispersed")
def test_a_share_needs_its_trials(rows, given):
    options = {"data": rows.assign(share=rows.k / rows.n), "family": "binomial", **given}
    with pytest.raises(ValueError, match=r"weights takes the trials. Pass weights='n'"):
        jesf.esf("k / n ~ a + b", **options)
    with pytest.warns(jesf.JesfWarning, match="weights takes the trials"):
        jesf.esf("share ~ a + b", **options)
    assert_same_fit(*(jesf.esf(f"{y} ~ a + b", weights="n", **options) for y in ("k / n", "share")))


@pytest.mark.parametrize(
    ("left", "expected"),
    [
        ("scale(y)", lambda y: (y - y.mean()) / y.std()),
        ("center(y)", lambda y: y - y.mean()),
        ("y > 0", lambda y: (1.0 * (y > 0)).mask(y.isna())),
        ("np.where(y > 0, 1, 0)", lambda y: (1.0 * (y > 0)).mask(y.isna())),
        ("y.replace(np.nan, 0)", lambda y: y.fillna(0)),
        ("y.add(1, fill_value=0)", lambda y: y.fillna(0) + 1),
        ("scale(y.fillna(0))", lambda y: (y.fillna(0) - y.fillna(0).mean()) / y.fillna(0).std()),
    ],
)
@pytest.mark.filterwarnings("ignore:Dropped 1 missing value")
def test_a_gap_in_a_response_stays_its_own(rows, given, left, expected):
    table = rows.assign(y=rows.y.mask(rows.index == 4))
    fit = jesf.esf(f"I({left}) + w ~ a + b", data=table, **given)
    assert_allclose(observed(fit), np.c_[expected(table.y), table.w], atol=1e-9)


def test_your_function_that_fills_a_gap_is_pointed_out(rows, given):
    def positive(values):
        return values > 0

    table = rows.assign(y=rows.y.mask(rows.index == 4))
    with pytest.warns(jesf.JesfWarning, match="gives values where its columns are missing"):
        assert jesf.esf("positive(y) ~ a + b", data=table, **given).n_obs == 300


LACKING = {
    "C(pd.cut(a, [-1, 0, 1]))": lambda t: pd.cut(t.a, [-1, 0, 1]),
    "pd.cut(a, [-1, 0, 1, 1.00001])": lambda t: pd.cut(t.a, [-1, 0, 1]),
    "kind.map({'clay': 'fine', 'sand': 'coarse'})": lambda t: t.kind.map(
        {"clay": "fine", "sand": "coarse"}
    ),
    "C(kind, levels=['clay', 'sand'])": lambda t: t.kind.mask(t.kind == "loam"),
    "C(k.where(k < 2))": lambda t: t.k.astype("category").where(t.k < 2),
}


@pytest.mark.parametrize("factor", LACKING)
def test_a_missing_value_of_a_computed_factor_is_missing(rows, given, factor):
    table = rows.assign(level=LACKING[factor](rows))
    lacking = table["level"].isna().to_numpy()
    expected = jesf.esf("y ~ scale(b) + level", data=table[~lacking], **given)
    formula = f"y ~ scale(b) + {factor}"
    for data in (dd.from_pandas(rows, 3), rows):
        with pytest.warns(jesf.JesfWarning, match=f"Dropped {lacking.sum()} of 300 rows"):
            fit = jesf.esf(formula, data=data, **given)
        assert_same_fit(fit, expected)
    with pytest.warns(jesf.JesfWarning, match=f"{lacking.sum()} rows with missing values"):
        predicted = fit.predict(data=rows)
    assert_array_equal(np.isnan(predicted), lacking)
    assert_allclose(predicted[~lacking], expected.fitted)
    with pytest.raises(ValueError, match="missing='raise'"):
        jesf.esf(formula, data=rows, missing="raise", **given)


def test_a_rare_level_of_a_computed_factor_reaches_the_sample(rows, given, monkeypatch):
    monkeypatch.setattr(survey, "SAMPLE_ROWS", (20, 20))
    middle = rows.a.sort_values().iloc[150:152].tolist()
    formula = f"y ~ b + np.where(a.between{tuple(middle)}, 'rare', 'usual')"
    assert_same_fit(*(jesf.esf(formula, data=t, **given) for t in (dd.from_pandas(rows, 3), rows)))


DATES = {
    "ISO": lambda day: day.dt.strftime("%Y-%m-%d"),
    "with a time": lambda day: day.dt.strftime("%Y-%m-%d %H:%M:%S"),
    "objects": lambda day: day.dt.date,
    "periods": lambda day: day.dt.to_period("D"),
    "slashes": lambda day: day.dt.strftime("%d/%m/%Y"),
    "dots": lambda day: day.dt.strftime("%d.%m.%Y"),
    "named": lambda day: day.dt.strftime("%d-%b-%y"),
}


@pytest.mark.parametrize("form", DATES)
def test_dates_as_a_factor_warn_and_days_gives_their_trend(rows, given, form):
    table = rows.assign(day=DATES[form](rows.day))
    with pytest.warns(jesf.JesfWarning, match=r"'day' holds dates.* 20 levels.* days\(day\)"):
        assert len(jesf.esf("y ~ day", data=table, **given).terms) == 20
    if form in ("slashes", "dots", "named"):
        with pytest.raises(ValueError, match="year-month-day"):
            jesf.esf("y ~ days(day) + b", data=table, **given)
        return
    trend = jesf.esf("y ~ days(day) + b", data=table, **given)
    expected = jesf.esf("y ~ t + b", data=rows.assign(t=rows.day.dt.day), **given)
    assert_allclose(trend.coef[1:], expected.coef[1:])


@pytest.mark.parametrize(
    "levels",
    [
        ["2019-20", "2020-21", "plot 1/2"],
        ["2009-10", "2010-11", "2011-12"],
        ["Marsh 12", "Junction-10", "Decile 10"],
    ],
)
def test_labels_that_are_no_dates_give_no_warning(rows, given, levels):
    labels = np.array(levels)[rows.k % 3]
    assert len(jesf.esf("y ~ season", data=rows.assign(season=labels), **given).terms) == 3


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("model", [("y ~ a + b",), ("y", ["a", "b"])])
@pytest.mark.parametrize("empty", ["b", "y", "u"])
def test_an_empty_column_is_named(rows, given, model, empty, lazy):
    table = rows.assign(**{empty: np.nan})
    with pytest.raises(ValueError, match=f"No usable rows.*'{empty}' lacks 300"):
        jesf.resf(*model, data=dd.from_pandas(table, 2) if lazy else table, **given)
