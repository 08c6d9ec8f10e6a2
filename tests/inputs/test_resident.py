"""Inputs that are JAX arrays give NumPy's results, and cost few compilations."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jesf
from jesf.inputs.tables import resident
from jesf.inputs.tables.resident import DeviceMatrix
from jesf.inputs.tables.values import find_gaps
from jesf.runtime.compilation import float64
from tests.runtime.stand_in import as_accelerator

pytestmark = pytest.mark.filterwarnings("ignore:Dropped")


@pytest.fixture
def programs():
    """Each one that is lowered, which happens even if a cache then has it compiled."""
    names = []

    def count(event, duration, fun_name=None, **_):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(count)
    yield names
    jax.monitoring.clear_event_listeners()


def on_device(array):
    with float64():
        return jnp.asarray(array)


def make_data(case):
    """Twelve responses, each with another number of gaps, and a row that is dropped."""
    rng = np.random.default_rng(0)
    y, x = case.y[:, None] + rng.normal(size=(300, 12)), case.x.copy()
    for response, column in enumerate(y.T):
        column[rng.choice(300, response, replace=False)] = np.nan
    x[7, 0] = np.nan
    return y, x, case.xy, rng.uniform(1, 2, 300)


def use(y, x, xy, weights):
    basis = jesf.moran_basis(xy, n_vectors=30, method="nystrom", lonlat=True)
    fit = jesf.resf(y, x, coords=xy, weights=weights, basis=basis)
    with pytest.warns(jesf.JesfWarning, match="get NaN"):
        predicted = fit.predict(x, coords=xy)
    copy = pickle.loads(pickle.dumps(fit))
    return fit.coef, fit.se, fit.residuals, predicted, copy.residuals, fit[3].moran_test().z


@pytest.mark.slow
@pytest.mark.parametrize(("accelerator", "most"), [(False, 0), (True, 25)])
def test_jax_arrays_add_few_compilations(case, programs, monkeypatch, accelerator, most):
    if accelerator:
        as_accelerator(monkeypatch, 2**26)
        monkeypatch.setattr(resident, "SMALL_BYTES", 0)
    data = make_data(case)
    expected, arrays = use(*data), list(map(on_device, data))
    programs.clear()
    for found, wanted in zip(use(*arrays), expected, strict=True):
        assert_allclose(found, wanted, rtol=1e-7, atol=1e-9)
    assert accelerator <= len(programs) <= most


@pytest.mark.parametrize("dtype", [np.int32, np.float32, jnp.bfloat16, bool])
def test_a_selection_is_that_of_numpy(dtype):
    values = np.random.default_rng(0).integers(0, 9, (20, 5)).astype(dtype)
    rows, columns = np.array([3, -1, 3, 0]), np.array([4, 1, 2])
    for select in (
        lambda m: m[5:50],
        lambda m: m[:0],
        lambda m: m[2:][rows],
        lambda m: m[::-3, 1:][:, columns - 1],
        lambda m: m[np.ix_(rows, columns)][1:, :2],
        lambda m: m[np.arange(20) % 3 == 0],
    ):
        found = select(DeviceMatrix.of(on_device(values)))
        assert_array_equal(np.asarray(found), select(values).astype(float), strict=True)


def test_gaps_and_infinities_are_found_on_the_device(x64):
    values = np.ones((20, 5))
    values[[2, 19], 1] = values[0, 3] = values[4, 4] = np.nan
    gaps = find_gaps(DeviceMatrix.of(on_device(values)), "y")
    assert {column: list(rows) for column, rows in gaps.items()} == {1: [2, 19], 3: [0], 4: [4]}
    values[6, 3] = np.inf
    with pytest.raises(ValueError, match="infinite in column 3, at rows 6"):
        find_gaps(DeviceMatrix.of(on_device(values)), "y")
