"""A local error for many responses, which share a lattice of its two parameters."""

from collections import Counter

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal, assert_array_less

import jesf
from jesf.errors.local import lattice, neighbours, rounds, whitening
from tests import dense, vecchia
from tests.models.test_local import rough
from tests.runtime.stand_in import recording
from tests.runtime.test_devices import traffic  # noqa: F401

# The range and the standard deviation of each response's local process.
PROCESSES = [(0.3, 0), (0.3, 0), (0.15, 1.5), (0.3, 1), (0.3, 8), (0.6, 1), (0.6, 2), (2, 3)]


@pytest.fixture(scope="module")
def batch(case):
    rng = np.random.default_rng(0)
    xy = rng.uniform(0, 10, (500, 2))
    x = rough(xy, 0.5, 99) + rng.normal(size=500) / 2
    y = np.column_stack(
        [
            x + seed % 2 * np.sin(xy[:, 0] / 2) + spread * rough(xy, reach, seed)
            for seed, (reach, spread) in enumerate(PROCESSES)
        ]
    )
    given = {"X": x, "coords": xy, "basis": case.basis, "local": True}
    return y + rng.normal(size=y.shape), given


def assert_near(fit, other):
    assert_array_less(np.abs(fit.coef - other.coef), 0.05 * other.se)
    assert_allclose(fit.loglik, other.loglik, atol=0.05, rtol=0)
    assert_allclose(fit.se, other.se, rtol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(("method", "every"), [("reml", 1), ("ml", 3)])
def test_each_ends_near_its_optimum_and_its_single_fit(batch, method, every):
    y, given = batch
    fits = jesf.resf(y, method=method, **given)
    assert_array_equal(fits.glance()["sigma_local"] > 0, [spread > 0 for _, spread in PROCESSES])
    for own in range(0, len(PROCESSES), every):
        assert_near(fits[own], jesf.resf(y[:, own], method=method, **given))
        if PROCESSES[own][1]:
            problem = y[:, own], given["X"], given["coords"], given["basis"]
            assert_near(fits[own], vecchia.optimum(*problem, reml=method == "reml"))


# A seed, and the range and standard deviation of the process.
HARD = {
    "a low hill at a short range": (4, 0.6, 1.5),
    "a higher hill at a long range": (36, 3, 2),
    "a shelf on the way up": (3, 3, 2),
    "a ridge along which the standard errors move": (10, 3, 2),
}


def hard_response(case, seed, reach, spread):
    """The vectors and the local process compete for it."""
    rng = np.random.default_rng(seed)
    field = case.vectors @ (rng.normal(size=30) * np.sqrt(case.basis.eigenvalues))
    return field / field.std() + spread * rough(case.xy, reach, seed + 1000) + rng.normal(size=300)


@pytest.mark.filterwarnings("ignore:The local error ends on a bound")
@pytest.mark.parametrize("name", HARD)
@pytest.mark.slow
def test_a_hard_response_ends_at_its_optimum_alone_and_in_a_batch(case, name):
    y = hard_response(case, *HARD[name])
    others = dense.responses(case, np.linspace(0, 2, 8))
    alone = jesf.resf(y, case.x, local=True, **case.given)
    fits = jesf.resf(np.column_stack([others, y]), case.x, local=True, **case.given)
    assert_near(alone, vecchia.optimum(y, case.x, case.xy, case.basis))
    assert_near(fits[8], alone)


@pytest.mark.filterwarnings("ignore:The local error ends on a bound")
def test_a_hard_response_adds_no_rounds_to_the_others(case, monkeypatch):
    rounds_of, original = Counter(), rounds.LocalRounds.systems

    def spy(self, moving):
        rounds_of.update(self.responses[moving].tolist())
        return original(self, moving)

    monkeypatch.setattr(rounds.LocalRounds, "systems", spy)
    easy = dense.responses(case, [0, 1, 2])
    jesf.resf(easy, case.x, local=True, **case.given)
    without = dict(rounds_of)
    rounds_of.clear()
    hard = hard_response(case, *HARD["a shelf on the way up"])
    jesf.resf(np.column_stack([easy, hard]), case.x, local=True, **case.given)
    assert rounds_of.pop(3) > max(without.values())
    assert rounds_of == without


@pytest.mark.slow
def test_batch_patches_and_memory_change_nothing(batch, monkeypatch):
    y, given = batch
    fits, chosen = jesf.resf(y, **given), [5, 1, 3]
    monkeypatch.setattr(neighbours, "BLOCK_ROWS", 300)
    monkeypatch.setattr(whitening, "CACHE_BYTES", 0)
    monkeypatch.setattr(lattice, "CACHE_BYTES", 0)
    gappy = np.where(np.arange(len(y)) % 10 == 0, np.nan, y[:, 6])
    with pytest.warns(jesf.JesfWarning, match="Dropped"):
        others = jesf.resf(np.column_stack([y[:, chosen * 3], gappy]), **given)
        assert_near(others[9], jesf.resf(gappy, **given))
    for place, own in enumerate(chosen):
        dense.assert_same_fit(others[place], fits[own], 1e-3)


def test_responses_whiten_few_times_for_themselves(batch, monkeypatch):
    (y, given), whitened = batch, Counter()
    original = lattice.Lattice._whiten

    def spy(self, params):
        for own in params:
            is_node = self.shared.region.is_node(own)
            whitened[own.tobytes() if is_node else "own"] += 1
        return original(self, params)

    monkeypatch.setattr(lattice.Lattice, "_whiten", spy)
    jesf.resf(y, **given)
    assert whitened.pop("own") <= 5 * len(PROCESSES)
    assert set(whitened.values()) == {1}
    jesf.resf(np.random.default_rng(1).normal(size=(len(y), 16)), **given)
    assert whitened["own"] <= 8


@pytest.mark.slow
def test_launches_and_reads_do_not_grow_with_responses(batch, traffic):  # noqa: F811
    (y, given), counts = batch, []
    # Copies would share even the steps off the lattice.
    y = np.tile(y[:, [0, 3]], 24) + np.random.default_rng(2).normal(0, 0.02, (len(y), 48))
    for n_responses in (12, 48):
        traffic["down"].clear()
        with recording() as launches:
            jesf.resf(y[:, :n_responses], n_neighbors=4, **given)
        counts.append(np.array([len(launches), len(traffic["down"])]))
    assert_array_less(counts[1], 1.5 * counts[0])
