"""Private: a model's options, validated once."""

from dataclasses import dataclass

import numpy as np

from jesf.core.vecchia import LOCAL_KERNELS
from jesf.families import FAMILIES, Family
from jesf.families.transforms import TRANSFORMS, Transform
from jesf.messages import check_between, check_choice, check_count

MODELS = ("resf", "esf", "quantile_resf", "spatial_error", "spatial_lag")


@dataclass(frozen=True)
class ModelSpec:
    """The arguments of a model that hold no data. Those of other models keep their defaults."""

    model: str
    family_name: str = "gaussian"
    method: str = "reml"
    variance: str = "paper"
    local: bool = False
    n_neighbors: int = 15
    local_kernel: str = "exponential"
    select: str = "all"
    criterion: str = "adj_r2"
    min_correlation: float = 0.01
    max_vif: float | None = None
    transform_name: str | None = None
    cov_type: str = "nonrobust"
    spatial_test: str | None = None
    n_factors: int = 0

    def __post_init__(self) -> None:
        check_choice("model", self.model, MODELS)
        check_choice("family", self.family_name, FAMILIES)
        check_choice("transform", self.transform_name, (None, *TRANSFORMS))
        if self.transform_name and not self.family.is_linear:
            raise ValueError(
                f"transform is not supported together with family={self.family_name!r}, whose "
                "link takes its place."
            )
        check_choice("method", self.method, ("reml", "ml"))
        check_choice("variance", self.variance, ("paper", "reml"))
        check_choice("local", self.local, (True, False))
        check_count("n_neighbors", self.n_neighbors)
        check_choice("local_kernel", self.local_kernel, LOCAL_KERNELS)
        check_choice("spatial_test", self.spatial_test, (None, "robust", "gaussian"))
        check_choice("cov_type", self.cov_type, ("nonrobust", "robust"))
        if self.local and self.cov_type == "robust":
            raise ValueError("local=True is not supported together with cov_type='robust'.")
        check_count("factors", self.n_factors, least=0)
        if self.n_factors and self.cov_type == "robust":
            raise ValueError("factors is not supported together with cov_type='robust'.")
        check_choice("select", self.select, ("all", "correlation", "stepwise", "lasso"))
        check_choice("criterion", self.criterion, ("adj_r2", "aic", "bic"))
        check_between("min_correlation", self.min_correlation, 0, 1, closed=True)
        if self.max_vif is not None:
            check_between("max_vif", self.max_vif, 1, np.inf)
            if self.select != "stepwise":
                raise ValueError(f"max_vif needs select='stepwise'; got select={self.select!r}.")

    @property
    def family(self) -> Family:
        return FAMILIES[self.family_name]

    @property
    def transform(self) -> Transform | None:
        return None if self.transform_name is None else TRANSFORMS[self.transform_name]

    @property
    def is_random(self) -> bool:
        return self.model != "esf"

    @property
    def has_paper_variance(self) -> bool:
        """Whether σ² is that of Eq. 23."""
        return self.is_random and self.family.is_linear and self.variance == "paper"

    @property
    def reml(self) -> bool:
        """Whether the likelihood integrates β out."""
        return self.is_random and self.method == "reml"
