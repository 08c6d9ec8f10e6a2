"""Fill values and packing, as an xarray variable's attributes declare them.

xarray decodes these unless told not to, and rioxarray only when asked. Neither masks netCDF's
default fill.
"""

import re
from collections.abc import Hashable, Iterable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jesf.inputs.tables.columns import is_lazy
from jesf.inputs.tables.frames import Needed, Table
from jesf.inputs.tables.libraries import is_xarray
from jesf.messages import warn

if TYPE_CHECKING:
    import xarray as xr

Attributes = Mapping[Hashable, Any]
FILLS = ("_FillValue", "missing_value", "nodata")
STORAGE = (*FILLS, "scale_factor", "add_offset", "_Unsigned")
# Attributes that describe the values. netCDF4 and GDAL mask by the valid range.
OF_VALUES = re.compile(
    r"(unpacked_)?valid_(range|min|max)|actual_(range|min|max)|flag_\w+|STATISTICS_\w+"
    r"|nodatavals|scales|offsets"
)
# What netCDF leaves in a cell that was never written. In a byte it is not taken as missing.
FLOAT_FILL = 15 * 2.0**119
INTEGER_FILLS = {
    "int16": 1 - 2**15,
    "int32": 1 - 2**31,
    "int64": 2 - 2**63,
    "uint16": 2**16 - 1,
    "uint32": 2**32 - 1,
    "uint64": 2**64 - 2,
}


def _packing(attributes: Attributes) -> tuple[float, float]:
    scale = np.asarray(attributes.get("scale_factor", 1), float).item()
    shift = np.asarray(attributes.get("add_offset", 0), float).item()
    return scale, shift


def _declared_fills(array: "xr.DataArray") -> list[float]:
    declared = [fill for name in FILLS for fill in np.ravel(array.attrs.get(name, [])).tolist()]
    numbers = [pd.to_numeric(fill, errors="coerce") for fill in declared]  # some files have text
    fills = [number for number in numbers if pd.notna(number)]
    if array.dtype.kind != "f":
        return fills
    # The attribute may be in double precision where the values are, or once were, in single.
    with np.errstate(over="ignore"):
        return [*fills, *np.array(fills, np.float32).tolist()]


def _default_fills(array: "xr.DataArray") -> list[float]:
    """netCDF's default fill value, if it applies, as it appears after any unpacking by xarray."""
    encoding = array.encoding
    stored = np.dtype(encoding.get("dtype", array.dtype))
    if stored.kind == "f":
        return [FLOAT_FILL]
    declares_fill = "_FillValue" in array.attrs or "_FillValue" in encoding
    # Elsewhere the largest unsigned integer is a value, such as a saturated pixel's.
    is_from_netcdf = "original_shape" in encoding
    if declares_fill or (stored.kind == "u" and not is_from_netcdf):
        return []
    if stored.name not in INTEGER_FILLS:
        return []
    if array.dtype.kind != "f":
        return [INTEGER_FILLS[stored.name]]
    fill = np.array([INTEGER_FILLS[stored.name]], array.dtype)
    fill *= encoding.get("scale_factor", 1)  # in place, to round as xarray does
    fill += encoding.get("add_offset", 0)
    return [fill.item()]


def _find_fills(values: np.ndarray, fills: Iterable[float]) -> np.ndarray | None:
    """A mask of the fill values, or None if there are none.

    No mask is allocated if every fill is outside the range of the values.
    """
    if not values.size:
        return None
    low = np.fmin.reduce(values, axis=None).item()
    high = np.fmax.reduce(values, axis=None).item()
    possible = [fill for fill in fills if low <= fill <= high]
    if not possible:
        return None
    is_fill = np.isin(values, possible)
    return is_fill if is_fill.any() else None


def _decode(
    stored: np.ndarray, fills: list[float], is_unsigned: bool, scale: float, shift: float
) -> np.ndarray:
    """Stored values unpacked, with NaN for fills. They are not copied if nothing changes."""
    values = stored.astype(f"u{stored.itemsize}") if is_unsigned else stored
    missing = _find_fills(np.asarray(stored), fills)
    if is_unsigned and missing is None:  # the fill may be declared with or without a sign
        missing = _find_fills(np.asarray(values), fills)
    if (scale, shift) != (1, 0):
        values = np.asanyarray(values.astype(np.float64) * scale + shift)
    if missing is not None:
        values = values.astype(np.promote_types(values.dtype, np.float32))
        values[missing] = np.nan
    return values


def decoded(array: "xr.DataArray") -> "xr.DataArray":
    """The array with NaN for fill values and with integers unpacked. Dask's chunks stay lazy."""
    if not isinstance(array.dtype, np.dtype) or array.dtype.kind not in "iuf":
        return array
    scale, shift = _packing(array.attrs)
    is_packed = (scale, shift) != (1, 0)
    if is_packed and array.dtype.kind == "f":  # attributes outlive unpacking by hand
        warn(
            f"{array.name!r} has a scale_factor or add_offset, but holds floats, which are taken "
            "as they are. If they are still packed, open the file with mask_and_scale=True; "
            "if not, delete those attributes."
        )
        scale, shift = 1, 0
        is_packed = False
    decode = partial(
        _decode,
        fills=_declared_fills(array) + _default_fills(array),
        is_unsigned=array.dtype.kind == "i" and array.attrs.get("_Unsigned") == "true",
        scale=scale,
        shift=shift,
    )
    if is_lazy(array.data):
        floats = np.promote_types(array.dtype, np.float64 if is_packed else np.float32)
        values = array.data.map_blocks(
            lambda block: decode(block).astype(floats, copy=False), dtype=floats
        )
    else:
        values = decode(array.to_numpy())
    attrs = {name: value for name, value in array.attrs.items() if name not in STORAGE}
    return type(array)(values, array.coords, array.dims, array.name, attrs)


def inheritable(attributes: Attributes) -> dict[Hashable, object]:
    """The attributes of a decoded variable that also hold for its fitted values and residuals."""
    return {name: value for name, value in attributes.items() if not OF_VALUES.fullmatch(str(name))}


def decoded_values(value: Any) -> Any:
    """A DataArray that is passed as plain values, decoded; anything else as it is."""
    if not is_xarray(value):
        return value
    import xarray as xr

    return decoded(value.compute()) if isinstance(value, xr.DataArray) else value


def decoded_frame(table: Table, needed: Needed) -> pd.DataFrame:
    """`table.frame`, with the columns of a Dataset decoded."""
    if is_xarray(table.source):
        used = {name for names in needed.values() for name in names}
        columns = table.source.items()
        table = Table(
            {name: decoded_values(array) if name in used else array for name, array in columns}
        )
    return table.frame(needed)
