"""Step 1: AnnData and xarray objects, as the tables and matrices that the rest of jesf reads.

Neither library is imported until one of its objects arrives.
"""

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np

from jesf.inputs.containers import annotated, library_size
from jesf.inputs.reading.new_rows import cut_to_fit, new_coords, read_new_rows
from jesf.inputs.reading.training import SiteReader
from jesf.inputs.roles.covariates import Covariates
from jesf.inputs.roles.sites import Sites
from jesf.inputs.rows import Arguments, Labels, Rows
from jesf.inputs.tables.columns import is_names
from jesf.inputs.tables.frames import is_table
from jesf.inputs.tables.grids import Grid
from jesf.inputs.tables.libraries import is_anndata, is_xarray
from jesf.messages import listed


def unpack(arguments: Arguments, *, needs_sites: bool = True) -> Arguments:
    """The arguments of a fit, with an AnnData or a cube turned into a table and matrices."""
    if is_anndata(arguments.y) or is_anndata(arguments.data):
        arguments = annotated.unpack(arguments, needs_sites)
    if arguments.layer is not None:
        raise ValueError("layer= picks the responses of an AnnData, but y is not one.")
    holder = arguments.y if arguments.data is None else arguments.data
    if not (is_xarray(holder) and is_names(arguments.coords)):
        return arguments
    from jesf.inputs.containers import cubes

    return cubes.unpack(arguments)


def unpack_new(labels: Labels, arguments: Arguments) -> Arguments:
    """Like `unpack`, for rows to predict at. The container may come as X, `data` or `coords`."""
    if arguments.data is None and _holds_sites(arguments.x, labels.coords or ()):
        arguments = replace(arguments, data=arguments.x, x=None)
    if arguments.data is None and _holds_sites(arguments.coords, labels.coords or ()):
        arguments = replace(arguments, data=arguments.coords, coords=None)
    if is_anndata(arguments.data):
        unpacked = annotated.unpack_new(arguments)
        if labels.library is None:
            return unpacked
        return library_size.for_new_rows(labels.library, unpacked, arguments.data)
    if not is_xarray(arguments.data):
        return arguments
    from jesf.inputs.containers import cubes

    return cubes.unpack_new(labels, arguments)


def sites_in(labels: Labels, coords: object) -> tuple[object, Grid | None]:
    """The coordinates in `coords`, and their grid if it is a cube.

    `coords` may be a container that lacks the fit's covariates.
    """
    if is_names(coords):
        raise ValueError(
            f"coords must hold the sites, or the table or cube that has them; got {coords!r}."
        )
    if is_anndata(coords) and not labels.coords:
        return annotated.sites(coords), None
    site_labels = Labels(labels.responses, labels.flat, Covariates((), False), labels.coords)
    arguments = unpack_new(replace(site_labels, stacking=labels.stacking), Arguments(coords=coords))
    table = cut_to_fit(site_labels, arguments).data
    return new_coords(labels, arguments.coords, table), arguments.grid


def sites_in_samples(
    labels: Labels, coords: object, samples: object, read_sites: SiteReader
) -> tuple[Rows, Sites]:
    """Read new sites and their sample labels, for a fit with samples.

    A table or an AnnData of the sites may hold the labels too.
    """
    no_covariates = Covariates((), False)
    site_labels = Labels(labels.responses, labels.flat, no_covariates, labels.coords)
    site_labels = replace(site_labels, groups=labels.block_groups, blocks=labels.blocks)
    has_columns = is_anndata(coords) or (is_table(coords) and labels.coords is not None)
    arguments = Arguments(data=coords) if has_columns else Arguments(coords=coords)
    arguments = unpack_new(site_labels, replace(arguments, blocks=samples))
    rows, sites = read_new_rows(site_labels, arguments, read_sites)
    if (unknown := np.flatnonzero(rows.keep & (rows.blocks < 0))).size:
        raise ValueError(
            f"The fit has no map of the samples in rows {listed(unknown)}. It has those of "
            f"{listed(labels.groups[-1].levels)}."
        )
    return rows, sites


def has_values(container: object, grid: Grid | None) -> np.ndarray | bool:
    """A mask (n,) of a cube's cells that are not always missing; True for anything else."""
    if grid is None or not is_xarray(container):
        return True
    from jesf.inputs.containers import cubes

    return cubes.has_values(container, grid)


def _holds_sites(value: object, names: Sequence[Hashable]) -> bool:
    if not is_xarray(value):
        return is_anndata(value)
    from jesf.inputs.containers import cubes

    return cubes.holds_sites(value, names)
