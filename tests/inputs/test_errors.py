import numpy as np
import pytest

import jesf
from tests.dense import assert_same_fit


def spoil(array, value=np.inf):
    spoilt = array.copy()
    spoilt[7] = value
    return spoilt


BAD_ARRAYS = {
    "y has shape \\(299,\\)": lambda c: {"y": c.y[1:]},
    "X has shape \\(299, 2\\)": lambda c: {"X": c.x[1:]},
    "transposed": lambda c: {"y": np.stack([c.y, c.y])},
    "1 or 2 dimensions": lambda c: {"y": c.y[:, None, None]},
    "no responses": lambda c: {"y": np.empty((300, 0))},
    "real numbers": lambda c: {"y": c.y + 1j},
    "y is infinite.*rows 7": lambda c: {"y": spoil(c.y)},
    "X is infinite.*'x0'": lambda c: {"X": spoil(c.x, -np.inf)},
    "coords is infinite": lambda c: {"coords": spoil(c.xy)},
    "'x2' is a linear combination of 'x0', 'x1'": lambda c: {"X": np.c_[c.x, c.x.sum(axis=1)]},
    "constant columns.*'x2'": lambda c: {"X": np.c_[c.x, np.full(300, 0.1)]},
    "Too few rows": lambda c: {"y": c.y[:4], "X": c.x[:4], "coords": c.xy[:4]},
    "1 distinct site": lambda c: {"coords": np.ones((300, 2))},
    "1, 2 or 3 columns": lambda c: {"coords": np.c_[c.xy, c.xy]},
    "coords is required": lambda c: {"coords": None},
    "built on 2 coordinates": lambda c: {"coords": c.xy[:, 0], "basis": c.basis},
    "come from jesf": lambda c: {"basis": c.vectors},
    "'drop', 'raise'": lambda c: {"missing": "omit"},
    "'float64', 'float32'": lambda c: {"precision": "half"},
    "devices must be": lambda c: {"devices": 2},
    "pass data=": lambda c: {"y": "y ~ a", "X": None},
    "missing='raise'.*rows 7": lambda c: {"y": spoil(c.y, np.nan), "missing": "raise"},
    "weights is negative at rows 7": lambda c: {"weights": spoil(np.ones(300), -1)},
}


@pytest.mark.parametrize("model", [jesf.resf, jesf.esf])
@pytest.mark.parametrize("message", BAD_ARRAYS)
def test_bad_arrays(case, model, message):
    arguments = {"y": case.y, "X": case.x, "coords": case.xy} | BAD_ARRAYS[message](case)
    with pytest.raises((ValueError, TypeError), match=message):
        model(**arguments)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ A", "Did you mean 'a'"),
        ("y ~ a +", "Cannot read the formula"),
        ("y ~ a | b", "several parts"),
        ("~ a", "needs a response"),
        ("y ~ unknown(a)", "not a known function"),
        ("y ~ log(a)", "'log\\(a\\)' is infinite or undefined"),
        ("log(y) ~ a", "'log\\(y\\)' is infinite or undefined"),
        ("y ~ a + I(2 * a + 1)", "collinear"),
        ("y ~ 0", "no terms"),
    ],
)
def test_bad_formulas(case, formula, message):
    with pytest.raises(ValueError, match=message):
        jesf.resf(formula, data=case.table, coords=["u", "v"])


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (jesf.resf, {"method": "REML"}, "'reml', 'ml'"),
        (jesf.resf, {"variance": "ml"}, "'paper', 'reml'"),
        (jesf.esf, {"select": "best"}, "'all', 'correlation', 'stepwise', 'lasso'"),
        (jesf.esf, {"criterion": "r2"}, "'adj_r2', 'aic', 'bic'"),
        (jesf.esf, {"min_correlation": 1}, "below 1"),
        (jesf.esf, {"max_vif": 5}, "needs select='stepwise'"),
        (jesf.esf, {"max_vif": 1 + 1e-9, "select": "stepwise"}, "X alone"),
    ],
)
def test_bad_options(case, model, options, message):
    with pytest.raises(ValueError, match=message):
        model(case.y, case.x, **case.given, **options)


@pytest.mark.parametrize("as_formula", [True, False])
def test_missing_rows_are_dropped_with_one_warning(case, as_formula):
    table = case.table.copy()
    table.loc[3, "y"] = table.loc[5, "a"] = table.loc[5, "b"] = table.loc[9, "u"] = np.nan
    model = ("y ~ a + b",) if as_formula else ("y", ["a", "b"])
    with pytest.warns(jesf.JesfWarning, match="Dropped 3 of 300 rows") as caught:
        fit = jesf.resf(*model, data=table, coords=["u", "v"])
    assert len(caught) == 1 and caught[0].filename == __file__
    assert_same_fit(fit, jesf.resf(*model, data=table.dropna(), coords=["u", "v"]))
    assert list(np.flatnonzero(np.isnan(fit.fitted))) == [3, 5, 9]
    assert list(np.flatnonzero(np.isnan(fit.residuals))) == [3, 5, 9]
