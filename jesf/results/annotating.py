"""Writing results into an AnnData. No other module writes into one."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jesf.families import Family
from jesf.inputs.containers import unpack_new
from jesf.inputs.containers.annotated import AnnData
from jesf.inputs.containers.library_size import COVARIATE, TOTAL_COLUMN
from jesf.inputs.rows import Arguments, Labels, Rows
from jesf.inputs.tables.libraries import is_anndata, is_raw
from jesf.inputs.tables.values import on_host
from jesf.messages import listed, warn, which

COMMON_LIBRARY_SIZE = 10_000
SLOTS = "var", "obsm", "varm", "layers"


class Annotations(NamedTuple):
    """What `annotate` writes, for R responses and an AnnData's n rows."""

    table: pd.DataFrame  # R rows
    scores: np.ndarray | None  # (n, F)
    loadings: np.ndarray | None  # (R, F)
    shares: np.ndarray | None  # (F,)


def _written_before(adata: AnnData, key: str) -> dict[str, list[str]]:
    """For each slot, the names that the last call with this key wrote."""
    record = adata.uns.get(key, {"written": {}})
    if not (isinstance(record, dict) and isinstance(record.get("written"), dict)):
        raise ValueError(f"uns[{key!r}] was not written by annotate. Choose another key=.")
    return {slot: list(record["written"].get(slot, ())) for slot in SLOTS}


def _check_free(adata: AnnData, key: str, names: Mapping[str, Collection[str]]) -> None:
    """Refuse `names`, given by slot, that would overwrite an entry not written by `annotate`."""
    for slot, written in _written_before(adata, key).items():
        for name in names.get(slot, ()):
            if name in getattr(adata, slot) and name not in written:
                raise ValueError(
                    f"The AnnData already has {slot}[{name!r}], which annotate did not write. "
                    f"Choose another {'layer' if slot == 'layers' else 'key'}=."
                )


def check_target(adata: AnnData, key: object, layer: object) -> None:
    if not is_anndata(adata) or is_raw(adata):
        raise TypeError(f"annotate writes into an AnnData; got {type(adata).__name__}.")
    if adata.is_view:
        raise ValueError(
            "This AnnData is a view, so its parent would get nothing. Pass the parent, whose "
            "genes are matched by name, or a copy."
        )
    for argument, name in {"key": key, "layer": "any" if layer is None else layer}.items():
        if not isinstance(name, str) or not name or "/" in name:
            raise ValueError(f"{argument} must be a name without a slash; got {name!r}.")
    _check_free(adata, str(key), {"layers": [] if layer is None else [str(layer)]})


def find_genes(adata: AnnData, responses: Sequence[Hashable]) -> np.ndarray:
    """The position (R,) of each response in `var`, or -1."""
    names = adata.var_names
    if names.has_duplicates:
        raise ValueError("var_names has repeats. Call adata.var_names_make_unique() first.")
    places: np.ndarray = names.get_indexer([str(response) for response in responses])
    if (places < 0).all():
        raise ValueError(
            f"No response is in var_names. The fit has {listed(responses, 3)}, and the AnnData "
            f"{listed(names, 3)}."
        )
    if (places < 0).any():
        warn(f"var_names lacks {which(responses, places < 0)}, for which nothing is written.")
    return places


def new_rows_of(labels: Labels, adata: AnnData) -> Arguments:
    """The arguments to predict at an AnnData's rows. Any offset is zero, as it may lack one."""
    has_offset = labels.offset or (labels.library and not labels.library.is_covariate)
    offset = np.zeros(adata.n_obs) if has_offset else None
    return unpack_new(labels, Arguments(data=adata, offset=offset))


def at_common_library_size(rows: Rows, labels: Labels, family: Family) -> Rows:
    """The rows without weights, and as if all had the same total count."""
    if rows.offset is not None:
        level = 0.0 if family.is_linear else np.log(COMMON_LIBRARY_SIZE)
        rows = replace(rows, offset=np.full(len(rows.keep), level))
    names = map(str, labels.covariates.labels)
    library_columns = [place for place, name in enumerate(names) if _is_library_size(name)]
    x = np.array(on_host(rows.x))
    x[:, library_columns] = x[:, library_columns][rows.keep].mean(axis=0)
    return replace(rows, x=x, weights=None)


def _is_library_size(term: str) -> bool:
    """True for a covariate such as `log(total_counts)`, but not for an interaction with it."""
    return term == COVARIATE or (":" not in term and bool(TOTAL_COLUMN.search(term)))


def _by_gene(values: pd.DataFrame, adata: AnnData, places: np.ndarray) -> pd.DataFrame:
    """The responses' values in the order of `var`, with NaN for genes that were not fitted."""
    fitted = values[places >= 0].set_axis(adata.var_names[places[places >= 0]])
    return fitted.reindex(adata.var_names)


def _columns(table: pd.DataFrame, key: str) -> pd.DataFrame:
    """The table's columns, prefixed by `key`, with names and types that an h5ad file can hold."""
    table = table.drop(columns="response").rename(columns=lambda name: name.replace("/", "|"))
    return table.astype({"status": object}).astype({"status": "category"}).add_prefix(f"{key}_")


def write(
    adata: AnnData,
    key: str,
    places: np.ndarray,
    annotations: Annotations,
    layers: dict[str, np.ndarray],
) -> None:
    """Write the results in place of all that the last call with this key wrote, so no fits mix."""
    var = _by_gene(_columns(annotations.table, key), adata, places)
    new = {"var": dict(var.items()), "obsm": {}, "varm": {}, "layers": layers}
    record: dict[str, object] = {}
    if annotations.loadings is not None:
        loadings = _by_gene(pd.DataFrame(annotations.loadings), adata, places).to_numpy()
        new["obsm"] = {f"X_{key}": annotations.scores}
        new["varm"] = {f"{key}_loadings": loadings}
        record["factor_shares"] = np.array(annotations.shares)
    _check_free(adata, key, new)
    for slot, names in _written_before(adata, key).items():
        target = getattr(adata, slot)
        for name in (name for name in names if name in target and name not in new[slot]):
            del target[name]
        for name, values in new[slot].items():
            target[name] = values
    adata.uns[key] = record | {
        "written": {slot: list(entries) for slot, entries in new.items() if entries}
    }
