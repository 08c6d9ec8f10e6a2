import _thread
import gc
import signal
import subprocess
import sys
from functools import lru_cache

import jax
import jax.extend
import numpy as np
import pytest
from scipy import sparse

import jesf
from jesf.runtime import compilation, progress


@pytest.fixture
def compilations():
    events = []

    def count(event, duration, **details):
        if event.endswith(("backend_compile_duration", "jaxpr_to_mlir_module_duration")):
            events.append(details)

    jax.monitoring.register_event_duration_secs_listener(count)
    yield events
    jax.monitoring.clear_event_listeners()


def test_other_sizes_compile_nothing_new(case, compilations):
    def fit(n, n_responses):
        rng = np.random.default_rng(n)
        xy, x = rng.uniform(0, 10, (n, 2)), rng.normal(size=(n, 7))
        y = np.sin(xy[:, :1]) + rng.normal(size=(n, n_responses))
        jesf.resf(y, x, coords=xy, basis=case.basis).predict(x, coords=xy)

    fit(3000, 20), fit(2500, 1)
    assert 0 < len(compilations) < 80
    compilations.clear()
    for n, n_responses in ((2100, 17), (7777, 31), (30_000, 60), (5000, 1)):
        fit(n, n_responses)
    assert len(compilations) <= 4  # the exact likelihood, which few responses need


@pytest.mark.slow
def test_the_programs_of_old_shapes_are_freed(monkeypatch):
    def live_programs():
        gc.collect()
        return len(jax.extend.backend.get_backend().live_executables())

    few = lru_cache(maxsize=3)(compilation._jitted.__wrapped__)
    monkeypatch.setattr(compilation, "_jitted", few)
    double = compilation.compiled(lambda values: 2 * values)
    double(np.ones(1))
    before = live_programs()
    for size in range(2, 12):
        double(np.ones(size))
    assert live_programs() - before == 2


def test_a_bar_shows_only_to_a_person(case, capsys, monkeypatch):
    monkeypatch.setattr(progress, "DELAY_SECONDS", 0)
    jesf.resf(case.y, **case.given)
    assert capsys.readouterr() == ("", "")
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    jesf.resf(case.y, progress=False, **case.given)
    assert capsys.readouterr() == ("", "")
    jesf.resf(case.y, **case.given)
    assert "rows/s" in capsys.readouterr().err


@pytest.fixture
def interruptible():
    # A shell's background jobs start with SIGINT ignored.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, inherited)


def test_an_interrupt_ends_a_fit_and_leaves_jesf_usable(case, monkeypatch, interruptible):
    y = np.tile(case.y[:, None], 600)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(progress.Progress, "finished", lambda *_: _thread.interrupt_main())
        jesf.resf(y, **case.given)
    assert jesf.resf(y, **case.given).converged.all()


def test_a_batch_of_sparse_counts_shows_a_bar_and_can_be_interrupted(
    case, monkeypatch, capsys, interruptible
):
    y = sparse.csr_array(np.random.default_rng(0).poisson(0.5, (len(case.y), 16)))
    finished = progress.Progress.finished

    def interrupt_at_the_responses(self, amount):
        if "responses/s" in capsys.readouterr().err:
            _thread.interrupt_main()
        finished(self, amount)

    monkeypatch.setattr(progress.Progress, "finished", interrupt_at_the_responses)
    with pytest.raises(KeyboardInterrupt):
        jesf.resf(y, case.x, family="poisson", progress=True, **case.given)


@pytest.mark.slow
def test_importing_and_fitting_change_no_global_setting():
    script = """
import jax
import jax.extend
before = dict(jax.config.values)
import jesf
jesf.esf("CMEDV ~ RM", data=jesf.datasets.boston(), coords=["x", "y"])
assert dict(jax.config.values) == before
"""
    subprocess.run([sys.executable, "-c", script], check=True)
