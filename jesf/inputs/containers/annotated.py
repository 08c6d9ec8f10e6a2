"""AnnData: the responses are X or a layer, the table is obs, and the sites are in obsm."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from jesf.inputs.containers.slides import warn_of_overlay
from jesf.inputs.containers.spooling import spool
from jesf.inputs.libraries import is_anndata
from jesf.inputs.rows import Arguments
from jesf.inputs.tables import Columns, Matrix, as_columns, as_names, is_lazy, is_names, select
from jesf.messages import listed

AnnData = Any
SPATIAL = "spatial"


def _obs(adata: AnnData) -> pd.DataFrame:
    """That of `anndata.experimental.read_lazy` is still on disk."""
    return adata.obs if isinstance(adata.obs, pd.DataFrame) else adata.obs.to_memory()


def _matrix(adata: AnnData, layer: object) -> Matrix:
    layers = [name for name in adata.layers if name is not None]
    if layer is not None and layer not in layers:
        raise ValueError(f"The AnnData has no layer {layer!r}. It has {listed(layers) or 'none'}.")
    stored = adata.X if layer is None else adata.layers[layer]
    if stored is None:
        raise ValueError(f"The AnnData has no X. Pass layer=; it has {listed(layers) or 'none'}.")
    if sparse.issparse(stored):
        return stored
    if hasattr(stored, "to_memory"):  # sparse on disk, and it stays sparse
        return stored.to_memory()
    if is_lazy(stored) and sparse.issparse(stored._meta):
        return stored.compute()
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
    """An entry of obsm, with its columns' own names after the key, or their numbers."""
    entry = adata.obsm[key]
    values = np.asarray(entry).reshape(adata.n_obs, -1)
    names = [f"{key}{axis + 1}" for axis in range(values.shape[1])]
    if isinstance(entry, pd.DataFrame):
        names = [f"{key}_{name}" for name in entry.columns]
    return pd.DataFrame(values, adata.obs_names, names)


def _beside(obs: pd.DataFrame, more: pd.DataFrame) -> pd.DataFrame:
    """A new frame, so that obs stays as it is."""
    frame = obs.copy(deep=False).drop(columns=more.columns, errors="ignore")
    for name, column in more.items():
        frame[name] = column.to_numpy()
    return frame


def _with_sites(arguments: Arguments, adata: AnnData) -> Arguments:
    obs = _obs(adata)
    key = SPATIAL if arguments.coords is None else arguments.coords
    if isinstance(key, str) and key in adata.obsm:
        sites = _embedding(adata, key)
        return replace(arguments, data=_beside(obs, sites), coords=list(sites.columns))
    if isinstance(key, str) and key not in obs.columns:
        raise ValueError(
            f"The AnnData has no obsm[{key!r}]. Pass coords=: a key of obsm "
            f"({listed(adata.obsm) or 'it has none'}), or columns of obs such as ['x', 'y']."
        )
    return replace(arguments, data=obs)


def sites(adata: AnnData) -> pd.DataFrame:
    arguments = _with_sites(Arguments(), adata)
    return select(arguments.data, as_names(arguments.coords), "coords")


def _check_not_of_var(y: object, adata: AnnData) -> None:
    name = y.partition("~")[0].strip() if isinstance(y, str) else None
    if name is not None and name in adata.var_names and name not in adata.obs:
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
        arguments = replace(arguments, data=_obs(adata))
    if needs_sites and is_names(arguments.coords):
        named = select(arguments.data, as_names(arguments.coords), "coords")
        warn_of_overlay(arguments.data, adata.uns, pd.DataFrame(as_columns(named, "coords").values))
    if not holds_responses:
        return arguments
    return replace(arguments, y=responses(adata, arguments.layer), layer=None)


def unpack_new(arguments: Arguments) -> Arguments:
    """The fit finds its sites by name, among obs and every embedding that could hold them."""
    adata = arguments.data
    if arguments.coords is not None:
        return _with_sites(arguments, adata)
    frame = _obs(adata)
    for key, values in adata.obsm.items():
        if not sparse.issparse(values) and np.prod(values.shape[1:]) <= 3:
            frame = _beside(frame, _embedding(adata, key))
    return replace(arguments, data=frame)
