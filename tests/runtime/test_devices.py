"""What can be shown of accelerators without one."""

import pickle
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import export
from numpy.testing import assert_allclose, assert_array_less
from scipy import sparse

import jesf
from jesf.cli.commands import main
from jesf.passes.blocks import BlockReader
from jesf.passes.features import Features
from jesf.passes.sums import response_width
from jesf.runtime import compilation, placement
from tests import dense
from tests.runtime.stand_in import JITTED, as_accelerator, recording, with_batching

CPUS = jax.devices("cpu")


def lowered(program, arguments, platform):
    with compilation.float64():
        shapes = jax.tree.map(
            lambda a: jax.ShapeDtypeStruct(np.shape(a), jnp.result_type(a)), arguments
        )
        return export.export(program, platforms=[platform])(*shapes).mlir_module()


def use_everything(case, precision, devices=None):
    given = {**case.given, "precision": precision, "devices": devices}
    y = np.column_stack([case.y, np.where(case.xy[:, 0] > 9.7, np.nan, case.x[:, 1])])
    with pytest.warns(jesf.JesfWarning, match="Dropped"):
        fit = jesf.resf(y, case.x[:, 0], **given)
    fit.glance(), fit.moran_test(), fit.predict(case.x[:, 0], coords=case.xy, se=True)
    for select in ("all", "stepwise", "lasso"):
        jesf.esf(case.y, case.x, select=select, **given)
    mixed = jesf.resf(case.y, case.x, groups=np.arange(300) % 7, varying="x0", **given)
    mixed.varying_coef()
    jesf.resf(case.y > 0, case.x, family="binomial", groups=np.arange(300) % 7, **given)
    if precision == "float64":
        jesf.moran_basis(case.xy)
        jesf.resf(case.y, case.x, local=True, **given)
        batch = np.tile(case.y[:, None], 8)
        jesf.resf(batch, case.x, local=True, **given)
        jesf.resf(np.abs(batch).round(), case.x, family="negative_binomial", **given)
        counts = np.random.default_rng(1).poisson(np.geomspace(0.02, 2, 40), (300, 40))
        for y, x in ((sparse.csr_array(counts), None), (counts, case.x), (np.log1p(counts), None)):
            jesf.spatial_test(y, x, devices=devices, **case.given)


@pytest.mark.parametrize("precision", ["float64", "float32"])
@pytest.mark.slow
def test_every_program_lowers_for_cuda_and_tpu(case, precision):
    # The TPU's arrangement, with a second CPU device in the TPU's place.
    with recording() as calls:
        use_everything(case, precision, {"rows": CPUS[1], "algebra": CPUS[0]})
    programs = {}
    for name, function, static, arguments in calls:
        arrays = [leaf for leaf in jax.tree.leaves(arguments) if isinstance(leaf, jax.Array)]
        there = any(CPUS[1] in array.devices() for array in arrays)
        program = JITTED(function, with_batching(static, True), None)
        programs[name, program] = program, arguments, there
    on_rows = {name for (name, _), (*_, there) in programs.items() if there}
    assert {
        "_block_sums",
        "_subset_gram",
        "_products",
        "_variances",
        "_add_tile",
        "_model_columns",
    } <= on_rows
    assert {"_search_one", "_polish", "solve_system", "_climb", "_scan"} <= {
        name for name, _ in programs
    } - on_rows
    for (name, _), (program, arguments, there) in programs.items():
        for platform in ("cuda", "tpu") if precision == "float64" or there else ("cuda",):
            text = lowered(program, arguments, platform)
            assert "callback" not in text, name
            for product in re.findall(r"stablehlo.dot_general.*xf32>", text):
                assert "precision = [HIGHEST, HIGHEST]" in product, name
            if precision == "float32" and there:
                assert not re.search(r"[x<]f64>", text), name


def assert_float32_agrees(*arguments, **options):
    exact, single = (jesf.resf(*arguments, **options, precision=p) for p in ("float64", "float32"))
    assert_array_less(np.abs(single.coef - exact.coef), 0.01 * exact.se)
    assert_allclose(single.se, exact.se, rtol=1e-3)
    return single, exact


@pytest.mark.slow
@pytest.mark.parametrize("kernel", ["exponential", "gaussian", "spherical"])
def test_float32_on_lucas_county(homes, spmoran, kernel):
    basis = jesf.moran_basis(homes[["x", "y"]], kernel=kernel)
    given = {"data": homes, "coords": ["x", "y"], "basis": basis}
    single, exact = assert_float32_agrees(spmoran["lucas"]["formula"], **given)
    assert 0 < np.abs(single.fitted - exact.fitted).max() < 1e-3


@pytest.mark.slow
def test_float32_on_a_million_rows_in_utm_with_close_fits():
    rng, n = np.random.default_rng(0), 10**6
    xy, x = rng.uniform(0, 2e4, (n, 2)), rng.normal(1000, 1, (n, 2))
    field, noise = jesf.simulate(xy).spatial, rng.normal(size=n)
    field /= field.std()
    signals = [x[:, 0] + field, 30 * x[:, 0] + field, 30 * field]
    y = np.column_stack(signals) + 0.9 * noise[:, None]
    single, _ = assert_float32_agrees(y, x, coords=xy + np.array([5e5, 4.6e6]))
    assert_allclose(single.glance()["adj_r2"][1:], 0.999, atol=3e-4)


def test_float32_says_when_it_is_not_enough(case):
    y = case.vectors[:, 0] * 1e4 + np.random.default_rng(0).normal(size=300)
    with pytest.warns(jesf.JesfWarning, match="precision='float64'"):
        jesf.resf(y, precision="float32", **case.given)


def test_four_devices_split_the_work_and_agree_with_one(case):
    xy = np.random.default_rng(0).uniform(0, 10, (8000, 2))
    data = jesf.simulate(xy, sigma_gamma=np.linspace(0, 2, 24), basis=case.basis)
    one = jesf.resf(data.y, data.X, coords=xy, basis=case.basis)
    with recording() as calls:
        four = jesf.resf(data.y, data.X, coords=xy, basis=case.basis, devices=CPUS)
    dense.assert_same_fit(four, one, 1e-8)
    batches = {name: jax.tree.leaves(arguments[-1])[0] for name, *_, arguments in calls}
    for name in ("_block_sums", "_search_one", "solve_system"):
        shards = batches[name].addressable_shards
        assert {shard.device for shard in shards} == set(CPUS)
        assert all(
            4 * len(shard.data) == len(batches[name]) and np.any(shard.data) for shard in shards
        )
    assert_allclose(*(fit.predict(case.x, coords=case.xy, se=True) for fit in (four, one)))


@pytest.mark.slow
def test_the_other_models_on_four_devices(case):
    options = {"family": "binomial", **case.given}
    four, one = (jesf.esf(case.y > 0, devices=d, **options) for d in (CPUS, None))
    dense.assert_same_fit(four, one)
    for model, option in ((jesf.esf, {"select": "stepwise"}), (jesf.resf, {"local": True})):
        four, one = (model(case.y, devices=d, **option, **case.given) for d in (CPUS, None))
        dense.assert_same_fit(four, one)


def devices_used(work):
    with recording() as calls:
        work()
    leaves = jax.tree.leaves([arguments for *_, arguments in calls])
    return {device for leaf in leaves if isinstance(leaf, jax.Array) for device in leaf.devices()}


def test_a_basis_is_made_on_the_devices_asked_for(case):
    there = CPUS[1]
    assert devices_used(lambda: jesf.moran_basis(case.xy[:30], devices=there)) == {there}
    assert devices_used(lambda: case.basis.vectors(case.xy, devices=there)) == {there}
    assert devices_used(lambda: jesf.esf(case.y[:30], coords=case.xy[:30], devices=there)) == {
        there
    }


def test_an_unpickled_fit_keeps_its_devices_if_they_are_there(case):
    fit = jesf.esf(case.y, devices=CPUS[1], precision="float32", **case.given)
    copy = pickle.loads(pickle.dumps(fit))
    assert devices_used(lambda: copy.fitted) == {CPUS[1]}
    np.testing.assert_array_equal(copy.fitted, fit.fitted)

    absent = (("no such platform", 0),), (("cpu", 1), ("cpu", 99))
    found = placement.Address(*absent, "float32", None).find()
    assert found == placement.place(CPUS[0], "float32")


def test_a_fit_needs_no_cpu_backend(case, monkeypatch):
    """As under JAX_PLATFORMS=cuda. The default device stands in for the GPU."""

    def only_the_default(process_index=None, backend=None):
        if backend is not None:
            raise RuntimeError(f"Unknown backend {backend}")
        return CPUS

    expected = str(jesf.resf(case.y, case.x, **case.given))
    monkeypatch.setattr(jax, "local_devices", only_the_default)
    monkeypatch.setattr(jax, "devices", only_the_default)
    fit = jesf.resf(case.y, case.x, **case.given)
    assert str(fit) == str(pickle.loads(pickle.dumps(fit))) == expected
    assert main(["report", "--models", "esf", "--n-rows", "300", "--n-vectors", "30"]) == 0


def test_compiler_options_follow_the_device_of_the_arguments(monkeypatch):
    asked = []

    def spy(function, static, mesh, options, shapes):
        asked.append(dict(options))
        return function

    on_cpu = jax.device_put(np.ones(3), CPUS[0])
    monkeypatch.setattr(compilation, "_jitted", spy)
    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    program = compilation.compiled(np.sum)
    program(on_cpu), program(np.ones(3))
    with jax.default_device(CPUS[1]):
        program(np.ones(3))
    assert [options.get("xla_backend_optimization_level") for options in asked] == [1, None, 1]


@pytest.fixture
def traffic(monkeypatch):
    """Sizes chosen as for a 16 GB accelerator, and the bytes of each transfer and each wait."""
    log = {"up": [], "down": [], "waits": []}

    def spy(name, kind, counted):
        original = getattr(jax, name)

        def call(tree, *rest):
            if size := sum(
                leaf.nbytes for leaf in jax.tree.leaves(tree) if isinstance(leaf, counted)
            ):
                log[kind].append(size)
            return original(tree, *rest)

        monkeypatch.setattr(jax, name, call)

    spy("device_put", "up", np.ndarray), spy("device_get", "down", jax.Array)
    spy("block_until_ready", "waits", jax.Array)
    as_accelerator(monkeypatch, 2**30)
    return log


@pytest.mark.slow
def test_data_crosses_once_in_large_pieces(case, traffic):
    rng, n = np.random.default_rng(0), 2**18
    xy, y = rng.uniform(0, 10, (n, 2)), rng.normal(size=(n, 64))
    jesf.resf(y, coords=xy, basis=case.basis)
    assert y.nbytes < sum(traffic["up"]) < 1.1 * (y.nbytes + xy.nbytes)
    assert len(traffic["up"]) < 20
    assert len(traffic["down"]) + len(traffic["waits"]) < 10

    with compilation.float64():
        xy, y = jnp.asarray(xy), jnp.asarray(y)
    for sizes in traffic.values():
        sizes.clear()
    jesf.resf(y, coords=xy, basis=case.basis)
    assert sum(traffic["down"]) + sum(traffic["up"]) < 0.05 * y.nbytes


@pytest.mark.parametrize(("n_rows", "n_columns"), [(300, 1), (513, 2), (1030, 9), (2100, 65)])
def test_a_small_input_is_uploaded_with_little_padding(case, traffic, x64, n_rows, n_columns):
    values = np.random.default_rng(0).normal(size=(n_rows, n_columns))
    where = placement.place()
    width = response_width(where, n_columns)
    reader = BlockReader(Features.of(case.basis._recipe(defer=True)), where, n_rows, width)
    traffic["up"].clear()
    folded = np.asarray(where.algebra.split(reader.fold(values, width))).reshape(-1, width)
    assert values.nbytes <= sum(traffic["up"]) <= 2 * values.nbytes
    expected = np.zeros_like(folded)
    expected[:n_rows, :n_columns] = values
    np.testing.assert_array_equal(folded, expected)


def test_sizes_follow_the_devices_memory(monkeypatch):
    monkeypatch.setattr(placement.Devices, "is_cpu", False)
    sizes = []
    for budget in (2**27, 2**32):
        monkeypatch.setattr(placement.Devices, "budget", budget)
        blocks, rows = placement.place().piece(10**8, 205)
        width = placement.place().algebra.width(10**4, 10**6)
        assert max(blocks * rows * 205 * 8, width * 10**6) <= budget
        sizes.append((blocks, width))
    assert_array_less(*sizes)
