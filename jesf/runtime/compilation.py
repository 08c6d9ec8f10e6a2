"""The one gate through which the package compiles, and the scope of float64."""

import os
from collections.abc import Callable, Hashable
from contextlib import AbstractContextManager
from functools import cache, lru_cache, partial
from types import ModuleType
from typing import Any, TypeVar

import jax
import jax.experimental
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from jesf.runtime.forks import refuse_if_forked

# A CPU spends its time in BLAS and LAPACK, so these halve the compiling and cost next to nothing.
CPU_OPTIONS = {
    "xla_backend_optimization_level": 1,
    "xla_cpu_use_fusion_emitters": False,
    "xla_llvm_disable_expensive_passes": True,
    "xla_cpu_parallel_codegen_split_count": min(os.cpu_count() or 1, 32),  # each part has overhead
}
# A third of that again, for programs that run once or for microseconds.
QUICK_OPTIONS = CPU_OPTIONS | {"xla_backend_optimization_level": 0}
AXIS = "devices"
Result = TypeVar("Result")
Static = tuple[tuple[str, Hashable], ...]


def float64() -> AbstractContextManager[None]:
    """Allow float64 in this thread, until the block ends. All work with JAX starts here."""
    refuse_if_forked()
    home: ModuleType = jax if hasattr(jax, "enable_x64") else jax.experimental  # before JAX 0.8
    scope: AbstractContextManager[None] = home.enable_x64(True)
    return scope


@cache
def _known_options() -> list[str]:
    """Those of CPU_OPTIONS that this version of XLA has."""
    probe = jax.jit(lambda value: value).lower(np.float32(0))

    def known(options: dict[str, Any]) -> bool:
        try:
            probe.compile(options)
        except jax.errors.JaxRuntimeError:
            return False
        return True

    return [name for name, value in CPU_OPTIONS.items() if known({name: value})]


def _options(quick: bool) -> dict[str, Any] | None:
    """JAX's type for them omits numbers."""
    if jax.default_backend() != "cpu":
        return None
    return {name: (QUICK_OPTIONS if quick else CPU_OPTIONS)[name] for name in _known_options()}


@lru_cache(maxsize=256)
def _jitted(
    function: Callable[..., Result], static: Static, quick: bool, mesh: Mesh | None
) -> Callable[..., Result]:
    bound: Callable[..., Result] = partial(function, **dict(static))
    if mesh is not None:
        whole, split = PartitionSpec(), PartitionSpec(AXIS)
        bound = jax.shard_map(
            bound, mesh=mesh, in_specs=(whole, split), out_specs=split, check_vma=False
        )
    return jax.jit(bound, compiler_options=_options(quick))


def compiled(
    function: Callable[..., Result],
    *,
    quick: bool = False,
    mesh: Mesh | None = None,
    **static: Hashable,
) -> Callable[..., Result]:
    """`function` under jit, with its keyword arguments fixed.

    With a mesh it must take (shared, batch); each device then runs its part of the batch.
    """
    quick = quick and jax.default_backend() == "cpu"
    shared_by = mesh if mesh is not None and mesh.size > 1 else None
    return _jitted(function, tuple(static.items()), quick, shared_by)
