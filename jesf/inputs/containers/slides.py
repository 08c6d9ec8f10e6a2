"""Detecting an AnnData with several slides whose coordinates overlap."""

import re
from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd

from jesf.messages import counted, listed, warn

_PART = r"library|sample|slide|section|slice|fov|roi|image|capture.?area|dataset"
_GROUP = r"batch|donor|patient"  # which may have several slides
_NAME = r"(\w+[_. ])?({})[_. ]?(id|name|key|index|number|label)?|orig\.ident"
ONE_SLIDE = re.compile(_NAME.format(_PART), re.IGNORECASE)
SLIDES = re.compile(_NAME.format(f"{_PART}|{_GROUP}"), re.IGNORECASE)
BARCODE = r"([ACGT]{12,})"
LABELS = ("string", "categorical", "integer")
MOST_COMPARED = 200
ALIGNED = "For sections that are aligned on purpose, pass it as replicates=, or coords as an array."


def _slide_columns(obs: pd.DataFrame, libraries: set[Hashable]) -> list[Hashable]:
    """The columns of obs that hold the libraries' names, or else those named like slides."""
    labelled = [name for name, column in obs.items() if pd.api.types.infer_dtype(column) in LABELS]
    exact = [name for name in labelled if libraries and obs[name].isin(libraries).all()]
    return exact or [name for name in labelled if SLIDES.fullmatch(str(name))]


def _region_columns(obs: pd.DataFrame, uns: Mapping[str, object]) -> list[Hashable]:
    """In a table of SpatialData's, the column that names the element which each row annotates."""
    attrs = uns.get("spatialdata_attrs")
    name = attrs.get("region_key") if isinstance(attrs, Mapping) else None
    return [name] if isinstance(name, str) and name in obs.columns else []


def _repeats(names: pd.Index) -> bool:
    """Whether obs_names repeat, even if joining slides gave the barcodes unique suffixes."""
    barcodes = names.astype(str).str.extract(BARCODE, expand=False)
    return bool(names.has_duplicates or barcodes.dropna().has_duplicates)


def _overlap(sites: pd.DataFrame, slides: pd.Series) -> bool:
    """Whether any two slides' boxes share half of the smaller's extent, along every axis."""
    by_slide = sites.groupby(slides.to_numpy())
    counts = by_slide.size().nlargest(MOST_COMPARED)
    compared = counts.index[counts > sites.shape[1]]  # fewer rows span no box
    low = by_slide.min().loc[compared].to_numpy(float)
    high = by_slide.max().loc[compared].to_numpy(float)
    shared = np.minimum(high[:, None], high) - np.maximum(low[:, None], low)
    smaller = np.minimum((high - low)[:, None], high - low)
    return bool(np.triu((shared >= smaller / 2).all(axis=2), 1).any())


def warn_of_overlay(obs: pd.DataFrame, uns: Mapping[str, object], sites: pd.DataFrame) -> None:
    """Warn if several slides seem to share one range of coordinates.

    The evidence is a column that names the slides; or else repeated barcodes, or several images.
    """
    images = uns.get("spatial")
    entries = images.items() if isinstance(images, Mapping) else ()
    libraries = {name for name, entry in entries if isinstance(entry, Mapping)}
    columns = [*_slide_columns(obs, libraries), *_region_columns(obs, uns)]
    overlaid = next((name for name in columns if _overlap(sites, obs[name])), None)
    if overlaid is not None:
        slides = obs[overlaid].dropna().drop_duplicates().tolist()
        warn(
            f"obs[{overlaid!r}] shows {len(slides):,} slides ({listed(slides, 3)}) in one range "
            f"of coordinates, so the fit lays them over each other. Pass samples={overlaid!r}, "
            f"which gives each a map of its own. {ALIGNED}"
        )
    if overlaid is not None or any(obs[name].nunique() > 1 for name in columns):
        return
    # A subset of a joined AnnData keeps the images of all slides.
    is_part = any(ONE_SLIDE.fullmatch(str(n)) or obs[n].isin(libraries).all() for n in columns)
    has_images = len(libraries) > 1 and not is_part
    if has_images or _repeats(obs.index):
        sign = f"uns['spatial'] holds {counted(len(libraries), 'slide')}"
        warn(
            f"{sign if has_images else 'obs_names repeat'}. Slides share one range of "
            f"coordinates, so a fit lays them over each other. Pass samples=, with "
            f"the column of obs that names them. {ALIGNED}"
        )
