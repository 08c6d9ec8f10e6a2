"""Plots, with the extra [plot]. Each draws on `ax`, or on new axes, and returns it."""

try:
    import matplotlib  # noqa: F401
except ImportError as error:
    raise ImportError("jesf.plot needs matplotlib, which is in jesf's extra [plot].") from error

from jesf.plot._charts import coefficients, likelihood, overview, quantiles, smooth
from jesf.plot._maps import eigenvector, knots, residuals, spatial, varying

__all__ = [
    "coefficients",
    "eigenvector",
    "knots",
    "likelihood",
    "overview",
    "quantiles",
    "residuals",
    "smooth",
    "spatial",
    "varying",
]
