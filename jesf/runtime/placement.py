"""Where the work runs, in what precision, and in what sizes."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jesf.annotations import Precision
from jesf.messages import check_choice
from jesf.runtime.compilation import AXIS
from jesf.runtime.forks import refuse_if_forked

SMALL_BLOCK_ROWS = (64, 512)
CPU_BLOCK_ROWS = 2048  # with 200 vectors, a block stays in cache
FLOAT32_BLOCK_ROWS = 4096  # the longest sum taken in float32
CPU_BUDGET = 2**27  # bytes for the arrays of one step
COPIES_OF_COLUMNS = 3  # that a step may hold: as made, side by side, and transposed
UNKNOWN_MEMORY = 2**33
Tree = TypeVar("Tree")  # of arrays
DeviceName = tuple[str, int]  # its platform and its id


def cpu_devices() -> list[jax.Device]:
    """The local CPU devices. There are none where `JAX_PLATFORMS` names only an accelerator."""
    try:
        return list(jax.local_devices(backend="cpu"))
    except RuntimeError:
        return []


@dataclass(frozen=True)
class Devices:
    """Devices that share one stage of the work."""

    mesh: Mesh

    @staticmethod
    def of(devices: Iterable[jax.Device]) -> "Devices":
        return Devices(Mesh(np.array(list(devices)), (AXIS,)))

    @property
    def names(self) -> tuple[DeviceName, ...]:
        return tuple((device.platform, device.id) for device in self.mesh.devices)

    @property
    def count(self) -> int:
        return int(self.mesh.size)

    @property
    def platform(self) -> str:
        return str(self.mesh.devices[0].platform)

    @property
    def is_cpu(self) -> bool:
        return self.platform == "cpu"

    @property
    def budget(self) -> int:
        """Bytes that one step may use on each device, with several steps in flight."""
        if self.is_cpu:
            return CPU_BUDGET
        statistics = [device.memory_stats() or {} for device in self.mesh.devices]
        return int(min(known.get("bytes_limit", UNKNOWN_MEMORY) for known in statistics)) // 16

    def _put(self, arrays: Tree, *axes: str) -> Tree:
        where = NamedSharding(self.mesh, PartitionSpec(*axes))
        placed: Tree = jax.device_put(arrays, self.mesh.devices[0] if self.count == 1 else where)
        return placed

    def share(self, arrays: Tree) -> Tree:
        """Put a copy of the arrays on every device."""
        return self._put(arrays)

    def split(self, arrays: Tree) -> Tree:
        """Shard the arrays over the devices along their leading axis."""
        return self._put(arrays, AXIS)

    def width(self, count: int, bytes_each: int, cpu_widths: Sequence[int] = (1, 64)) -> int:
        """How many of `count` responses to take at once: one of a few sizes, to limit compiling."""
        each = -(-count // self.count)
        sizes = cpu_widths if self.is_cpu else (1, 8, 64, 512, 4096)
        # An accelerator also holds what the responses share, which is not in `bytes_each`.
        room = self.budget if self.is_cpu else self.budget // 2
        fitting = [size for size in sizes if size * bytes_each <= room] or [1]
        # Padding costs a CPU its full price, and an accelerator next to nothing.
        worthwhile = [size for size in fitting if size < each * (4 if self.is_cpu else 8)]
        return max(worthwhile, default=fitting[0]) * self.count


class Address(NamedTuple):
    """A placement by name, which can travel to another process without starting JAX there."""

    rows: tuple[DeviceName, ...]
    algebra: tuple[DeviceName, ...]
    precision: Precision
    progress: bool | None

    def find(self) -> "Placement":
        """Look the devices up here. If any is absent, take each platform's first, or else a CPU."""
        cpus = cpu_devices()
        available = {(device.platform, device.id): device for device in jax.local_devices() + cpus}
        is_complete = all(name in available for name in self.rows + self.algebra)

        def stage(names: tuple[DeviceName, ...]) -> Devices:
            if is_complete:
                return Devices.of(available[name] for name in names)
            platform, _ = names[0]
            alike = [device for device in available.values() if device.platform == platform]
            return Devices.of((alike or cpus or jax.local_devices())[:1])

        return Placement(stage(self.rows), stage(self.algebra), self.precision, self.progress)


@dataclass(frozen=True)
class Placement:
    rows: Devices  # kernels and products over rows, in `precision`
    algebra: Devices  # everything in float64
    precision: Precision
    progress: bool | None

    def __reduce__(self) -> tuple[object, ...]:
        return Address.find, (self.address,)

    @property
    def address(self) -> Address:
        return Address(self.rows.names, self.algebra.names, self.precision, self.progress)

    @property
    def quiet(self) -> "Placement":
        """This placement without a progress bar, for steps inside one that shows a bar."""
        return replace(self, progress=False)

    def piece(self, n_rows: int, n_columns: int, n_scratch: int = 0) -> tuple[int, int]:
        """The (blocks, rows in a block) that cross to the devices at once.

        A row takes `n_scratch` more values while its columns are made.
        """
        devices = self.rows
        each = -(-n_rows // devices.count)
        if devices.is_cpu:
            # Padding costs its full price, and only one block at a time has scratch values.
            sizes = [*SMALL_BLOCK_ROWS, CPU_BLOCK_ROWS]
            counts = [1, 4, 16]
            wanted = each // (4 * CPU_BLOCK_ROWS)
            room = devices.budget // (2 * 8 * n_columns)
        else:
            counts = [1, 4, 16, 64, 256]
            wanted = 2 * each // FLOAT32_BLOCK_ROWS
            room = devices.budget // (8 * (COPIES_OF_COLUMNS * n_columns + 2 * n_scratch))
            sizes = [size for size in (*SMALL_BLOCK_ROWS, FLOAT32_BLOCK_ROWS) if size <= room]
            sizes = sizes or [SMALL_BLOCK_ROWS[0]]
        size = min((size for size in sizes if size >= each), default=sizes[-1])
        blocks = max(count for count in counts if count <= max(min(room // size, wanted), 1))
        return blocks * devices.count, size


def _device_list(devices: Any) -> list[jax.Device]:
    if devices is None:
        devices = getattr(jax.config, "jax_default_device", None) or jax.local_devices()[0]
    if isinstance(devices, str):
        try:
            return list(jax.local_devices(backend=None if devices == "all" else devices))
        except RuntimeError:
            raise ValueError(f"devices={devices!r}, but JAX has only {jax.devices()}.") from None
    chosen = list(devices) if isinstance(devices, list | tuple) else [devices]
    if not chosen or not all(isinstance(device, jax.Device) for device in chosen):
        raise TypeError(
            "devices must be 'all', a platform such as 'gpu', or some of jax.devices(); "
            f"got {devices!r}."
        )
    if len(set(chosen)) < len(chosen) or len({device.platform for device in chosen}) > 1:
        raise ValueError(f"devices must be distinct and of one platform; got {chosen}.")
    return chosen


def place(
    devices: object = None, precision: Precision | None = None, progress: bool | None = None
) -> Placement:
    """Check the three options, and fill in what they leave to the hardware."""
    refuse_if_forked()
    check_choice("precision", precision, (None, "float64", "float32"))
    check_choice("progress", progress, (None, True, False))
    stages = devices if isinstance(devices, Mapping) else {"rows": devices}
    for stage in stages:
        check_choice("each key of devices", stage, ("rows", "algebra"))
    rows = _device_list(stages.get("rows"))
    on_tpu = rows[0].platform == "tpu"
    with_float64 = cpu_devices()[:1] if on_tpu else rows
    algebra = _device_list(stages.get("algebra", with_float64 or rows))
    if algebra[0].platform == "tpu" or (on_tpu and precision == "float64"):
        raise ValueError(
            "A TPU has no float64: use precision='float32', with algebra on the CPU, which any "
            "JAX_PLATFORMS must then list."
        )
    if len(rows) % len(algebra):
        raise ValueError(
            f"devices: {len(rows)} for the rows cannot be divided among {len(algebra)} for algebra."
        )
    return Placement(
        rows=Devices.of(rows),
        algebra=Devices.of(algebra),
        precision=precision or ("float32" if on_tpu else "float64"),
        progress=progress,
    )
