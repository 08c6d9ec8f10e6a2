"""At an accelerator's sizes, the host's calls grow with iterations and chunks, not responses."""

import jax
import numpy as np
import pytest

import jesf
from jesf.runtime import placement
from tests.models.test_batches import draw
from tests.runtime.stand_in import as_accelerator, recording


@pytest.fixture
def count_calls(monkeypatch):
    """Gives the launches of compiled programs in a fit, and its reads from the device."""
    as_accelerator(monkeypatch, 2**30)
    reads, device_get = [], jax.device_get

    def read(tree):
        reads.append(any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(tree)))
        return device_get(tree)

    def count(*arguments, **options):
        reads.clear()
        with recording() as launches:
            assert np.isfinite(jesf.resf(*arguments, **options).loglik).all()
        return np.array([len(launches), sum(reads)])

    monkeypatch.setattr(jax, "device_get", read)
    return count


@pytest.mark.filterwarnings("ignore:Dropped")
@pytest.mark.parametrize("model", ["poisson", "groups", "gaps", "varying"])
@pytest.mark.slow
def test_four_times_the_responses_take_about_as_many_calls(case, count_calls, model):
    """They are copies, so that they take as many iterations."""
    few, options = draw(case, model, 16)
    many = np.tile(few, 4)
    if model == "gaps":
        many[np.arange(64), np.arange(64)] = np.nan
    of_few, of_many = (count_calls(y, case.x, **options, **case.given) for y in (few, many))
    assert (of_few > 0).all()
    assert (of_many - of_few < 48 / 8).all()  # a last few responses may each go on their own


def larger_counts(case, count=12):
    """With enough rows to take cells and float32."""
    rng = np.random.default_rng(0)
    xy, x = rng.uniform(0, 10, (6000, 2)), rng.normal(size=6000)
    mean = np.exp(np.sin(xy[:, :1]) * np.linspace(0, 2, count) - 1)
    y = rng.negative_binomial(3, 3 / (3 + mean))
    return y, x, {"coords": xy, "basis": case.basis, "family": "negative_binomial"}


@pytest.mark.slow
def test_a_family_takes_few_programs_and_its_rounds_stay_on_the_device(case):
    y, x, given = larger_counts(case, 1)
    with recording() as calls:
        jesf.resf(y, x, **given).glance()
    shapes = [tuple(map(np.shape, jax.tree.leaves(arguments))) for *_, arguments in calls]
    assert len({(*call[:3], own) for call, own in zip(calls, shapes, strict=True)}) <= 15
    assert [name for name, *_ in calls].count("rounds") == 1


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"groups": np.arange(6000) % 5}], ids=["cells", "groups"])
def test_the_vectorised_rounds_give_what_a_cpus_do(case, monkeypatch, options):
    """These matrices are too small for LAPACK's batches to take threads, and so to deadlock."""
    y, x, given = larger_counts(case, 6)
    expected = jesf.resf(y, x, **given, **options)
    monkeypatch.setattr(placement.Devices, "is_cpu", False)
    monkeypatch.setattr(placement.Devices, "budget", 2**30)
    with recording() as calls:
        fits = jesf.resf(y, x, **given, **options)
    assert {dict(static)["vectorise"] for name, _, static, _ in calls if name == "rounds"} == {True}
    assert (np.abs(fits.coef - expected.coef) < 0.01 * expected.se).all()
    assert np.abs(fits.loglik - expected.loglik).max() < 0.01
