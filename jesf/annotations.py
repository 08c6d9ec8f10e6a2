"""Private: the types in public signatures."""

from typing import TYPE_CHECKING, Any, Literal, TypeAlias, TypedDict

import numpy as np

if TYPE_CHECKING:
    import dask.array
    import dask.dataframe
    import xarray

FamilyName = Literal[
    "gaussian",
    "poisson",
    "quasipoisson",
    "negative_binomial",
    "binomial",
    "quasibinomial",
    "gamma",
    "tweedie",
    "beta",
]
TransformName = Literal["box-cox", "yeo-johnson"]
KernelName = Literal["exponential", "gaussian", "spherical"]
LocalKernelName = Literal["exponential", "matern32", "matern52"]
BasisMethod = Literal["auto", "exact", "nystrom"]
Likelihood = Literal["reml", "ml"]
NoiseVariance = Literal["paper", "reml"]
CovarianceType = Literal["nonrobust", "robust"]
SpatialTest = Literal["robust", "gaussian"]
Missing = Literal["drop", "raise"]
Precision = Literal["float64", "float32"]
Alternative = Literal["greater", "less", "two-sided"]
Interval = Literal["observation", "mean"]
Scale = Literal["response", "link"]
Direction: TypeAlias = tuple[float, float] | Literal["estimate"]

# A number for one response, and an array (R,) for many.
Scalars: TypeAlias = float | np.ndarray
# Shaped like y: an array, or the kind of container that the rows came in.
Values: TypeAlias = "np.ndarray | xarray.DataArray | xarray.Dataset"
Predicted: TypeAlias = (
    "Values | dask.array.Array | dask.dataframe.Series | dask.dataframe.DataFrame"
)


class PredictOptions(TypedDict, total=False):
    """The arguments of `Fit.predict` that leave the number of its results as it is."""

    data: Any
    coords: Any
    scale: Scale
    interval: Interval | None
    widen: bool
    weights: Any
    offset: Any
    groups: Any
    samples: Any
    replicates: Any
    time: Any
