"""At an accelerator's sizes, the host's calls grow with iterations and chunks, not responses."""

import jax
import numpy as np
import pytest

import jesf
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
