"""Watching the compiled programs, and a CPU in an accelerator's place."""

from contextlib import contextmanager

import pytest

from jesf.runtime import compilation, placement

JITTED = compilation._jitted


def with_batching(static, vectorise):
    return tuple((name, vectorise if name == "vectorise" else value) for name, value in static)


def name_of(function, static):
    """That of the innermost step, where a program maps one over responses."""
    options = dict(dict(static).get("options", ()))
    inner = options.get("step_of_core") or options.get("task") or dict(static).get("step")
    return getattr(inner or function, "__name__", type(inner).__name__)


@contextmanager
def recording():
    """Every call of a compiled program, as (its name, function, static options, arguments)."""
    calls = []
    jitted = compilation._jitted

    def spy(function, static, *rest):
        def call(*arguments):
            calls.append((name_of(function, static), function, static, arguments))
            return jitted(function, static, *rest)(*arguments)

        return call

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(compilation, "_jitted", spy)
        yield calls


def as_accelerator(monkeypatch, budget):
    """Sizes are then chosen as for a device with sixteen times this budget."""
    monkeypatch.setattr(placement.Devices, "is_cpu", False)
    monkeypatch.setattr(placement.Devices, "budget", budget)

    # Batched LAPACK calls can deadlock the CPU that stands in for the accelerator.
    def unbatched(function, static, *rest):
        return JITTED(function, with_batching(static, False), *rest)

    monkeypatch.setattr(compilation, "_jitted", unbatched)
