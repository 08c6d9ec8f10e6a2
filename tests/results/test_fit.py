import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jesf
from tests import dense


@pytest.fixture(scope="module")
def fits(case):
    y = pd.DataFrame(dense.responses(case, [1, 0.3, 3]), columns=["one", "two", "<b>$3$</b>"])
    return jesf.resf(y, case.table[["a", "b"]], **case.given)


def test_shapes_and_labels(fits):
    one = fits["two"]
    assert (fits.coef.shape, fits.gamma.shape, fits.fitted.shape) == ((3, 3), (3, 30), (300, 3))
    assert (one.coef.shape, one.gamma.shape, one.fitted.shape) == ((3,), (30,), (300,))
    assert (one.terms, one.responses, one.n_obs) == (["Intercept", "a", "b"], ["two"], 300)
    assert_allclose(one.residuals, fits.residuals[:, 1], atol=1e-12)
    assert fits[[True, False, False]].responses == fits[:1].responses == fits[["one"]].responses
    assert (
        " ".join(fits.tidy())
        == "response term estimate std_error statistic p_value conf_low conf_high q_value"
    )
    assert_array_equal(fits.tidy().query("response == 'two'")["estimate"], one.coef)
    with pytest.raises(KeyError, match="No response is named 'three'"):
        fits["three"]
    assert not hasattr(fits, "selected")


def test_a_sorted_mask_is_matched_by_name_or_warns(fits):
    ranked = fits.glance().iloc[[1, 2, 0]].assign(wanted=[True, False, False])
    assert fits[ranked.set_index("response")["wanted"]].responses == ["two"]
    assert fits[ranked.sort_index()["wanted"]].responses == ["two"]
    with pytest.warns(jesf.JesfWarning, match="read by position"):
        assert fits[ranked["wanted"]].responses == ["one"]


def test_a_mask_knows_responses_that_are_named_by_numbers(case):
    fits = jesf.resf(
        pd.DataFrame(dense.responses(case, [1, 1, 1]), columns=[2, 0, 1]), **case.given
    )
    table = fits.glance().set_index("response").sort_index()
    assert fits[table.index.to_series() == 2].responses == [2]


def test_prediction_is_universal_kriging(case, fits):
    rng = np.random.default_rng(2)
    xy, x = rng.uniform(-1, 11, (1500, 2)), rng.normal(size=(1500, 2))
    before = pickle.dumps(fits)
    mean, se = fits.predict(x, coords=xy, se=True, widen=False)
    assert pickle.dumps(fits) == before
    new = case.basis.vectors(xy) - case.basis.vectors(case.xy).mean(axis=0)
    design = np.column_stack([np.ones(1500), x])
    for column, fit in enumerate(fits):
        prior = dense.prior(case.basis.eigenvalues, fit.alpha, fit.sigma_gamma / fit.sigma)
        gls = dense.mixed(fit.fitted + fit.residuals, case.design, case.vectors, prior)
        between = (new * prior) @ case.vectors.T
        left = design - between @ gls.precision @ case.design
        variance = 1 + new**2 @ prior - np.sum(between @ gls.precision * between, axis=1)
        variance += np.sum(left @ gls.unscaled * left, axis=1)
        assert_allclose(mean[:, column], design @ gls.coef + between @ gls.weighted, atol=1e-8)
        assert_allclose(se[:, column], fit.sigma * np.sqrt(variance))


def test_prediction_at_no_rows_and_at_missing_ones(case, fits):
    assert fits.predict(case.x[:0], coords=case.xy[:0]).shape == (0, 3)
    x = case.x[:3].copy()
    x[1, 0] = np.nan
    with pytest.warns(jesf.JesfWarning, match="1 row with missing values"):
        mean, se = fits["one"].predict(x, coords=case.xy[:3], se=True)
    assert list(np.isnan(mean)) == list(np.isnan(se)) == [False, True, False]
    with pytest.raises(ValueError, match="2 columns"):
        fits.predict(case.design, coords=case.xy)


def test_summaries(fits):
    text = str(fits["one"])
    assert text.startswith("RE-ESF (REML) of one\n300 rows; 30 Nystrom vectors")
    assert f"{fits.coef[0, 1]:.3f}" in text and max(map(len, text.splitlines())) <= 88
    assert "of 3 responses" in str(fits) and len(str(fits).splitlines()) < 25
    html = fits[2]._repr_html_()
    assert "&lt;b&gt;" in html and "<b>" not in html


def test_values_are_read_only(fits):
    for values in (fits.coef, fits.gamma, fits.fitted, fits.basis.eigenvalues):
        with pytest.raises(ValueError, match="read-only"):
            values[0] = 0


def test_a_large_input_changed_after_the_fit_is_noticed(case, monkeypatch):
    monkeypatch.setattr("jesf.results.training.MAX_COPY_BYTES", 0)
    y = case.y.copy()
    fit = jesf.resf(y, case.x, **case.given)
    y += 1
    with pytest.raises(ValueError, match="were changed"):
        _ = fit.residuals


def test_a_fit_of_no_responses_is_not_saved(fits, tmp_path):
    with pytest.raises(ValueError, match="no responses"):
        fits[[]].save(tmp_path / "none.jesf")
    assert not list(tmp_path.iterdir())
