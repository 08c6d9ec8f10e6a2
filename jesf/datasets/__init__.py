"""Real data to try the models on. Both sets come from the R package spData, under CC0."""

from pathlib import Path

import pandas as pd

__all__ = ["boston", "lucas_county"]


def lucas_county() -> pd.DataFrame:
    """25,357 house sales in Lucas County, Ohio, 1993 to 1998.

    `x` and `y` are in metres, `age` in centuries, and `TLA` is the living area. The records are
    the county auditor's, by way of James LeSage's Spatial Econometrics Toolbox.
    """
    return pd.read_csv(Path(__file__).with_name("lucas_county.csv.gz"))


def boston() -> pd.DataFrame:
    """506 census tracts around Boston, with median house values `CMEDV`.

    `x` and `y` are UTM coordinates in km. From Harrison and Rubinfeld (1978), as corrected by
    Gilley and Pace (1996).
    """
    return pd.read_csv(Path(__file__).with_name("boston.csv.gz"))
