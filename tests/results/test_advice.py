"""The summary advises what the fit would accept, and nothing that it would refuse."""

from pathlib import Path

import numpy as np
import pytest

import jesf
from jesf.results.diagnostics import ResidualTest
from jesf.results.summary import of_residuals

DATA = Path(__file__).parents[1] / "data" / "version-1"
DEPENDENT = ResidualTest(statistic=0.3, z=9.0, n_rows=300)


class Accepted(Exception):
    pass


@pytest.fixture
def accepts(case, monkeypatch):
    """Whether resf takes these options. It is stopped where the estimating would begin."""

    def stop(*arguments):
        raise Accepted

    def ask(**options):
        with monkeypatch.context() as patch, pytest.raises((Accepted, ValueError)) as raised:
            patch.setattr("jesf.models.fitting.fit_together", stop)
            jesf.resf(np.round(np.abs(case.y)), case.x, **(case.given | options))
        return raised.type is Accepted

    return ask


def advises_local(fit):
    [line] = of_residuals(fit._model, DEPENDENT, 300)
    assert "Dependence finer than the basis remains" in line
    return "local=True" in line


@pytest.mark.parametrize(
    ("file", "options"),
    [
        ("formula", {}),
        ("plots/gaps", {}),
        ("plots/weights", {"weights": np.arange(1.0, 301)}),
        ("plots/grouped-gaps", {"groups": np.arange(300) % 5}),
        ("plots/varying", {"varying": ["x0"]}),
        ("counts", {"family": "poisson"}),
    ],
)
def test_a_local_error_is_advised_where_it_is_accepted(accepts, file, options):
    assert accepts(**options)
    assert advises_local(jesf.load(DATA / f"{file}.jesf")) == accepts(local=True, **options)


def test_a_saved_fit_knows_its_precision(case, accepts, tmp_path):
    options = {"precision": "float32"}
    jesf.esf(case.y, case.x, **case.given, **options).save(tmp_path / "fit.jesf")
    assert not accepts(local=True, **options)
    assert not advises_local(jesf.load(tmp_path / "fit.jesf"))


def test_a_local_error_is_advised_neither_on_a_graph_nor_twice():
    assert not advises_local(jesf.load(DATA / "graph.jesf"))
    assert not advises_local(jesf.load(DATA / "local.jesf"))


def test_quasipoisson_is_accepted_with_all_that_poisson_is(accepts):
    options = {"weights": np.arange(1.0, 301), "offset": np.ones(300)}
    assert accepts(family="poisson", **options)
    assert accepts(family="quasipoisson", **options)
