import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

import jesf
from jesf.sklearn import MoranEigenvectors, RESFRegressor


@pytest.mark.filterwarnings("ignore::jesf.JesfWarning")
@parametrize_with_checks([MoranEigenvectors(n_vectors=16), RESFRegressor(n_vectors=16)])
def test_estimator_checks(estimator, check):
    check(estimator)


def test_the_transformer_turns_least_squares_into_esf(case):
    table = case.table[["a", "u", "b", "v"]]
    vectors = MoranEigenvectors(["u", "v"], n_vectors=30, method="nystrom")
    pipeline = make_pipeline(vectors, LinearRegression()).set_output(transform="pandas")
    fitted = pipeline.fit(table, case.y).predict(table)
    assert_allclose(fitted, jesf.esf(case.y, case.x, **case.given).fitted)
    assert list(pipeline[1].feature_names_in_[:3]) == ["a", "b", "moraneigenvectors0"]


def test_the_regressor_is_resf_and_cross_validates(case):
    x = np.column_stack([case.xy, case.x, np.ones(300)])
    model = RESFRegressor().fit(x, case.y)
    coef = jesf.resf(case.y, case.x, coords=case.xy).coef
    assert_allclose(np.r_[model.intercept_, model.coef_], [coef[0], 0, 0, *coef[1:], 0])
    scores = [
        cross_val_score(m, x, case.y, cv=KFold(3)).mean() for m in (model, LinearRegression())
    ]
    assert scores[0] > scores[1]
