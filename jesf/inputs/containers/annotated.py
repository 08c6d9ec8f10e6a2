"""AnnData: the responses are X or a layer, the table is obs, and the sites are in obsm."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from jesf.inputs.containers.slides import warn_of_overlay
from jesf.inputs.containers.spooling import spool, spool_sparse
from jesf.inputs.rows import Arguments, Origin
from jesf.inputs.tables.columns import (
    Columns,
    Matrix,
    as_columns,
    as_names,
    computed,
    is_lazy,
    is_names,
    select,
)
from jesf.inputs.tables.libraries import is_anndata, is_raw
from jesf.messages import listed

AnnData = Any
SPATIAL = "spatial"


def _owner(adata: AnnData) -> AnnData:
    """The object that holds obs, obsm and uns: for a `.raw`, the AnnData that it belongs to.

    The public way there, `raw.to_adata()`, copies the matrix, and fails if that is on disk.
    """
    return adata._adata if is_raw(adata) else adata


def _in_memory(entry: Any) -> Any:
    """Load an entry that is still on disk, as those of `anndata.experimental.read_lazy` are."""
    return entry.to_memory() if hasattr(type(entry), "to_memory") else computed(entry)


def obs_of(adata: AnnData) -> pd.DataFrame:
    return _in_memory(_owner(adata).obs)


def _matrix(adata: AnnData, layer: object) -> Matrix:
    if is_raw(adata) and layer is not None:
        raise ValueError("adata.raw has no layers. Leave layer= out, or pass adata itself.")
    layers = [name for name in _owner(adata).layers if name is not None]
    if layer is not None and layer not in layers:
        raise ValueError(f"The AnnData has no layer {layer!r}. It has {listed(layers) or 'none'}.")
    stored = adata.X if layer is None else adata.layers[layer]
    if stored is None:
        raise ValueError(f"The AnnData has no X. Pass layer=; it has {listed(layers) or 'none'}.")
    if stored.shape != adata.shape:  # a backed .raw keeps all of X when its genes are picked
        raise ValueError(
            f"The AnnData has shape {adata.shape}, but its X has {stored.shape}. "
            "Call .to_memory() before you pick the genes of .raw."
        )
    if sparse.issparse(stored):
        return stored
    if hasattr(stored, "to_memory"):  # sparse on disk, and it stays sparse
        return spool_sparse(stored) if stored.format == "csr" else stored.to_memory()
    if is_lazy(stored) and sparse.issparse(stored._meta):
        return spool_sparse(stored)
    return spool(stored)


def responses(adata: AnnData, layer: object = None) -> Columns:
    names = adata.var_names
    if names.has_duplicates:
        raise ValueError(
            f"var_names repeats {listed(names[names.duplicated()].unique())}. "
            "Call adata.var_names_make_unique() first."
        )
    columns = as_columns(_matrix(adata, layer), "y", keep_sparse=True)
    return columns._replace(names=tuple(names))


def _embedding(adata: AnnData, key: str) -> pd.DataFrame:
    """An entry of obsm as a frame. A column's name is the key, then its own name or number."""
    entry = _in_memory(_owner(adata).obsm[key])
    values = np.asarray(entry.toarray() if sparse.issparse(entry) else entry)
    values = values.reshape(adata.n_obs, -1)
    names = [f"{key}{axis + 1}" for axis in range(values.shape[1])]
    if isinstance(entry, pd.DataFrame):
        names = [f"{key}_{name}" for name in entry.columns]
    return pd.DataFrame(values, adata.obs_names, names)


def _beside(obs: pd.DataFrame, added: pd.DataFrame) -> pd.DataFrame:
    """A copy of obs with the columns of `added`, which replace any of the same name."""
    frame = obs.copy(deep=False).drop(columns=added.columns, errors="ignore")
    for name, column in added.items():
        frame[name] = column.to_numpy()
    return frame


def _with_sites(arguments: Arguments, adata: AnnData) -> Arguments:
    obs = obs_of(adata)
    obsm = _owner(adata).obsm
    key = SPATIAL if arguments.coords is None else arguments.coords
    if isinstance(key, str) and key in obsm:
        sites = _embedding(adata, key)
        return replace(arguments, data=_beside(obs, sites), coords=list(sites.columns))
    if isinstance(key, str) and key not in obs.columns:
        raise ValueError(
            f"The AnnData has no obsm[{key!r}]. Pass coords=: a key of obsm "
            f"({listed(obsm) or 'it has none'}), or columns of obs such as ['x', 'y']."
        )
    return replace(arguments, data=obs)


def sites(adata: AnnData) -> pd.DataFrame:
    arguments = _with_sites(Arguments(), adata)
    return select(arguments.data, as_names(arguments.coords), "coords")


def _check_not_of_var(y: object, adata: AnnData) -> None:
    name = y.partition("~")[0].strip() if isinstance(y, str) else None
    if name is not None and name in adata.var_names and name not in _owner(adata).obs.columns:
        raise ValueError(f"{name!r} is in var_names, not in obs. Pass adata[:, {name!r}] as y.")


def unpack(arguments: Arguments, needs_sites: bool) -> Arguments:
    holds_responses = is_anndata(arguments.y)
    if holds_responses and arguments.data is not None:
        raise ValueError(
            "y is an AnnData, whose table is obs, so leave data= out. Add the columns to obs, or "
            "pass their values as X."
        )
    adata = arguments.y if holds_responses else arguments.data
    _check_not_of_var(arguments.y, adata)
    if needs_sites:
        arguments = _with_sites(arguments, adata)
    else:
        arguments = replace(arguments, data=obs_of(adata))
    if needs_sites and is_names(arguments.coords) and arguments.blocks is None:
        named = select(arguments.data, as_names(arguments.coords), "coords")
        points = pd.DataFrame(as_columns(named, "coords").values)
        warn_of_overlay(arguments.data, _owner(adata).uns, points)
    if not holds_responses:
        return arguments
    layer = arguments.layer
    return replace(arguments, y=responses(adata, layer), layer=None, origin=Origin(adata, layer))


def unpack_new(arguments: Arguments) -> Arguments:
    """The arguments of new rows, with obs and the possible coordinates as `data`.

    Without `coords`, every embedding of up to three columns is added, and the fit finds its sites
    among them by name.
    """
    adata = arguments.data
    if arguments.coords is not None:
        return _with_sites(arguments, adata)
    frame = obs_of(adata)
    for key, values in _owner(adata).obsm.items():
        if np.prod(values.shape[1:]) <= 3:
            frame = _beside(frame, _embedding(adata, key))
    return replace(arguments, data=frame)
