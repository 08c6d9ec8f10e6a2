"""Each program, at an accelerator's sizes, against the budget. XLA says what it would take."""

import jax
import numpy as np
import pytest

import jesf
from jesf.runtime import compilation
from tests.runtime.stand_in import JITTED, as_accelerator, recording, with_batching

pytestmark = pytest.mark.filterwarnings("ignore:Sites have about")
BUDGET = 2**25  # small, so that it binds on data that a test can afford
N_ROWS = 20_000


@pytest.fixture
def data(monkeypatch):
    as_accelerator(monkeypatch, BUDGET)
    rng = np.random.default_rng(0)
    xy = rng.uniform(0, 10, (600, 2))[np.arange(N_ROWS) % 600]
    y = np.sin(xy[:, :1]) + rng.normal(size=(N_ROWS, 70))
    return y, rng.normal(size=(N_ROWS, 2)), xy


def assert_within_budget(calls):
    programs = {
        (function, static, tuple(map(np.shape, jax.tree.leaves(arguments)))): (name, arguments)
        for name, function, static, arguments in calls
    }
    shares, quickly = [], tuple(compilation._options(quick=True).items())
    for (function, static, _), (name, arguments) in programs.items():
        program = JITTED(function, with_batching(static, True), None, quickly)
        with compilation.float64():
            memory = program.lower(*arguments).compile().memory_analysis()
        held = memory.argument_size_in_bytes + memory.output_size_in_bytes
        shares.append((name, (held + memory.temp_size_in_bytes) / BUDGET))
    assert [(name, share) for name, share in shares if share > 1] == []
    assert max(share for _, share in shares) > 0.1  # or the steps are needlessly small


@pytest.mark.slow
def test_many_knots_for_few_vectors(data):
    y, x, xy = data
    with recording() as calls:
        basis = jesf.moran_basis(xy, n_vectors=30)
        jesf.resf(y[:, 0], x, coords=xy, basis=basis).predict(x, coords=xy, se=True)
        jesf.moran_test(y[:600, 0], coords=xy[:600], weights="kernel")
    assert len(basis.knots) == 600
    assert_within_budget(calls)


@pytest.mark.slow
def test_a_batch_of_presences(data, case):
    y, x, xy = data
    with recording() as calls:
        jesf.esf(y[:, :10] > 0, x, coords=xy, basis=case.basis, family="binomial")
    assert_within_budget(calls)


@pytest.mark.parametrize(
    "options",
    [{"groups": np.arange(4200) % 300}, {"varying": "x0"}, {"local": True, "n_neighbors": 4}],
    ids=lambda options: next(iter(options)),
)
@pytest.mark.filterwarnings("ignore:The local error ends on a bound")
@pytest.mark.slow
def test_a_batch_with_more_than_the_spatial_term(data, case, options):
    y, x, xy = (array[:4200] for array in data)
    with recording() as calls:
        jesf.resf(y[:, :8], x, coords=xy, basis=case.basis, **options)
    assert_within_budget(calls)


@pytest.mark.slow
def test_the_lasso_takes_as_many_responses_as_fit(data):
    y, x, xy = data
    basis = jesf.moran_basis(xy, n_vectors=80)
    assert basis.n_vectors > 64  # enough that time, were it taken for memory, would bind
    with recording() as calls:
        jesf.esf(y, x, coords=xy, basis=basis, select="lasso")
    assert_within_budget(calls)
    assert [name for name, *_ in calls].count("_select") <= 2
