"""Plots, with the extra [plot]. Each draws on `ax` or `figure`, or a new one, and returns it."""

try:
    import matplotlib  # noqa: F401
except ImportError as error:
    raise ImportError("jesf.plot needs matplotlib, which is in jesf's extra [plot].") from error

from jesf.plot._charts import coefficients, likelihood, overview, quantiles, smooth
from jesf.plot._diagnostics import diagnostics
from jesf.plot._maps import eigenvector, knots, residuals, spatial, varying
from jesf.plot._panels import prediction, top
from jesf.plot._together import correlations, factors

__all__ = [
    "coefficients",
    "correlations",
    "diagnostics",
    "eigenvector",
    "factors",
    "knots",
    "likelihood",
    "overview",
    "prediction",
    "quantiles",
    "residuals",
    "smooth",
    "spatial",
    "top",
    "varying",
]
