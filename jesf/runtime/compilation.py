"""The one gate through which the package compiles, and the scope of float64."""

import os
from collections.abc import Callable, Hashable, Sequence
from contextlib import AbstractContextManager
from functools import cache, lru_cache, partial
from types import ModuleType
from typing import Any, TypeVar

import jax
import jax.experimental
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from jesf.runtime.forks import refuse_if_forked

# A CPU spends its time in BLAS and LAPACK, so these halve compile time and cost next to nothing.
CPU_OPTIONS = {
    "xla_backend_optimization_level": 1,
    "xla_cpu_use_fusion_emitters": False,
    "xla_llvm_disable_expensive_passes": True,
    "xla_cpu_parallel_codegen_split_count": min(os.cpu_count() or 1, 32),  # each part has overhead
}
# A third of that again, for programs that run once or for microseconds.
QUICK_OPTIONS = CPU_OPTIONS | {"xla_backend_optimization_level": 0}
MAX_PROGRAMS = 256  # kept compiled; a fit takes a few dozen, of some megabytes each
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
    """The names in CPU_OPTIONS that this version of XLA accepts."""
    on_cpu = jax.device_put(np.float32(0), jax.local_devices(backend="cpu")[0])
    probe = jax.jit(lambda value: value).lower(on_cpu)

    def known(options: dict[str, Any]) -> bool:
        try:
            probe.compile(options)
        except jax.errors.JaxRuntimeError:
            return False
        return True

    return [name for name, value in CPU_OPTIONS.items() if known({name: value})]


def _options(quick: bool) -> dict[str, Any]:
    """The compiler's options for a program on a CPU. JAX's type for them omits numbers."""
    return {name: (QUICK_OPTIONS if quick else CPU_OPTIONS)[name] for name in _known_options()}


def _platform(arguments: Sequence[object]) -> str:
    """Where a program will run: with its first array that is on a device, or by JAX's default."""
    for argument in arguments:
        if isinstance(argument, jax.Array):
            return str(next(iter(argument.devices())).platform)
    default = getattr(jax.config, "jax_default_device", None) or jax.default_backend()
    return str(getattr(default, "platform", default))


@lru_cache(maxsize=MAX_PROGRAMS)
def _jitted(
    function: Callable[..., Result],
    static: Static,
    mesh: Mesh | None,
    options: Static = (),
    shapes: Hashable = None,
) -> Callable[..., Result]:
    """Jit a function with its static arguments bound, sharded over the mesh if there is one.

    `shapes` only keys the cache: JAX frees a program with the function that it came from.
    """
    bound: Callable[..., Result] = partial(function, **dict(static))
    if mesh is not None:
        whole, split = PartitionSpec(), PartitionSpec(AXIS)
        bound = jax.shard_map(
            bound, mesh=mesh, in_specs=(whole, split), out_specs=split, check_vma=False
        )
    compiler_options: dict[str, Any] = dict(options)
    return jax.jit(bound, compiler_options=compiler_options or None)


def compiled(
    function: Callable[..., Result],
    *,
    quick: bool = False,
    thorough: bool = False,
    mesh: Mesh | None = None,
    **static: Hashable,
) -> Callable[..., Result]:
    """`function` under jit, with its keyword arguments fixed.

    `thorough` keeps XLA's own options, for long work that is not all in BLAS and LAPACK.
    With a mesh it must take (shared, batch); each device then runs its part of the batch.
    """
    fixed = tuple(static.items())
    shared_by = mesh if mesh is not None and mesh.size > 1 else None

    def run(*arguments: object) -> Result:
        leaves = jax.tree.leaves(arguments)
        options = _options(quick) if _platform(leaves) == "cpu" and not thorough else {}
        shapes = tuple(getattr(leaf, "shape", ()) for leaf in leaves)
        program = _jitted(function, fixed, shared_by, tuple(options.items()), shapes)
        result: Result = program(*arguments)
        return result

    return run
