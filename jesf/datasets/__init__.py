"""Real data to try the models on. Both sets come from the R package spData, under CC0."""

from pathlib import Path

import pandas as pd

__all__ = ["boston", "lucas_county"]


def lucas_county() -> pd.DataFrame:
    """Load 25,357 house sales in Lucas County, Ohio, 1993 to 1998.

    The records are the county auditor's, by way of James LeSage's Spatial Econometrics Toolbox.

    Returns:
        A row for each sale, with its `price`. `x` and `y` are in metres, `age` is in centuries, and
        `TLA` is the living area.

    Examples:
        >>> len(jesf.datasets.lucas_county())
        25357
    """
    return pd.read_csv(Path(__file__).with_name("lucas_county.csv.gz"))


def boston() -> pd.DataFrame:
    """Load 506 census tracts around Boston.

    They are from Harrison and Rubinfeld (1978), as corrected by Gilley and Pace (1996).

    Returns:
        A row for each tract, with its median house value `CMEDV`. `x` and `y` are UTM coordinates
        in km.

    Examples:
        >>> len(jesf.datasets.boston())
        506
    """
    return pd.read_csv(Path(__file__).with_name("boston.csv.gz"))
