"""Cross-validation, against refitting by hand."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special
from sklearn import metrics

import jesf
from jesf.inference import shared_variances
from jesf.inference.folds import spatial_blocks
from jesf.passes import gathering
from jesf.runtime.compilation import float64
from tests import dense
from tests.models.test_local import rough

UV = ["u", "v"]


@pytest.fixture(scope="module")
def table(case):
    rng = np.random.default_rng(0)
    eta, level = np.sin(case.xy[:, 1] / 1.5) + 0.3 * case.x[:, 0], np.arange(300) % 4
    return case.table.assign(
        fold=(case.xy // 2.5).sum(axis=1) % 3,
        level=level,
        y=case.y + level,
        rough=case.y + 2 * rough(case.xy, 0.5, 0),
        skewed=np.exp(case.y / 4),
        counts=rng.negative_binomial(3, 3 / (3 + np.exp(eta + 1))),
        present=rng.binomial(1, special.expit(2 * eta)),
    )


def by_hand(model, formula, table, **options):
    """The mean and the limits of an observation, (3, n)."""
    found = np.empty((3, len(table)))
    for fold in table["fold"].unique():
        held = table["fold"] == fold
        fit = model(formula, data=table[~held], coords=UV, **options)
        found[:, held] = fit.predict(data=table[held], level=0.95, interval="observation")
    return found


@pytest.mark.parametrize(
    ("model", "name", "options"),
    [
        (jesf.resf, "y", {}),
        pytest.param(jesf.resf, "y", {"groups": "level"}, marks=pytest.mark.slow),
        pytest.param(jesf.resf, "rough", {"local": True}, marks=pytest.mark.slow),
        pytest.param(jesf.resf, "skewed", {"transform": "box-cox"}, marks=pytest.mark.slow),
        pytest.param(jesf.resf, "counts", {"family": "negative_binomial"}, marks=pytest.mark.slow),
        pytest.param(jesf.resf, "present", {"family": "binomial"}, marks=pytest.mark.slow),
        pytest.param(jesf.esf, "y", {"select": "stepwise"}, marks=pytest.mark.slow),
    ],
)
def test_it_agrees_with_refitting_by_hand(case, table, model, name, options):
    formula, y, options = f"{name} ~ a + b", table[name], options | {"basis": case.basis}
    found = model(formula, data=table, coords=UV, **options).cross_validate(table["fold"]).iloc[0]
    mean, low, high = by_hand(model, formula, table, **options)
    assert found["rmse"] == pytest.approx(metrics.root_mean_squared_error(y, mean), rel=1e-3)
    assert found["coverage"] == pytest.approx(np.mean((low <= y) & (y <= high)))
    if name == "present":
        expected = metrics.log_loss(y, mean), metrics.roc_auc_score(y, mean)
        assert_allclose([found["log_loss"], found["auc"]], expected, rtol=1e-4)
        assert found["deviance"] == pytest.approx(2 * found["log_loss"])


def test_a_batch_takes_one_pass_and_scores_each_response_as_alone(case, table, monkeypatch):
    y = dense.responses(case, np.linspace(0, 3, 20))
    y[:40, 3] = np.nan
    with pytest.warns(jesf.JesfWarning, match="Dropped"):
        fits = jesf.resf(y, case.x, **case.given)
    n_rows, original = [], gathering.sum_rows
    monkeypatch.setattr(
        gathering,
        "sum_rows",
        lambda rows, *rest: n_rows.append(len(rows.keep)) or original(rows, *rest),
    )
    together = fits.cross_validate().set_index("response")
    assert sum(n_rows) == 300
    alone = pd.concat(fits[name].cross_validate() for name in ("y3", "y12")).set_index("response")
    assert_allclose(together.loc[alone.index], alone, rtol=1e-3, atol=0.004)


def test_shared_variances_are_near_the_exact_ones(case):
    fits = jesf.resf(dense.responses(case, np.geomspace(0.01, 30, 40)), case.x, **case.given)
    with float64():
        posterior, rows = fits._posterior(), fits._training.rows
        quick = shared_variances.quick_variance(posterior, fits.alpha, rows)
        errors = np.abs(np.sqrt(quick / posterior.variance(rows)) - 1)
    assert 1e-6 < errors.max() < 0.02


def test_blocks_keep_sites_whole_and_neighbours_together(case):
    sites = case.xy.repeat(2, axis=0)
    fit = jesf.resf(case.y.repeat(2) + np.resize([9, -9], 600), coords=sites, basis=case.basis)
    blocks = spatial_blocks(fit._model.layout, fit._training.rows, 25, seed=0)
    assert_array_equal(blocks[::2], blocks[1::2])
    assert pd.DataFrame(sites).groupby(blocks).std().max(axis=None) < 1
    assert len(set(blocks)) == 25


def test_a_level_in_one_fold_is_left_out_with_a_warning(case, table):
    table = table.assign(b=1.0 * ((table["fold"] == 0) & (table["level"] == 0)))
    fit = jesf.resf("y ~ a + b", data=table, coords=UV, basis=case.basis)
    with pytest.warns(jesf.JesfWarning, match=f"leave out {table['b'].sum():.0f} values"):
        assert np.isfinite(fit.cross_validate(table["fold"])["rmse"]).all()


@pytest.mark.parametrize(
    ("folds", "message"),
    [
        (1, "at least 2"),
        ("fold", "labels themselves"),
        (np.zeros(300), "only one level"),
        (np.arange(10), "one row per observation"),
        (np.where(np.arange(300), 1, np.nan), "missing at rows 0"),
    ],
)
def test_bad_folds_are_refused(case, folds, message):
    with pytest.raises(ValueError, match=message):
        jesf.resf(case.y, case.x, **case.given).cross_validate(folds)
