"""Private: the distributions of y, one a file."""

from jesf.families.base import Family
from jesf.families.beta import Beta
from jesf.families.binomial import Binomial
from jesf.families.gamma import Gamma
from jesf.families.gaussian import Gaussian
from jesf.families.negative_binomial import NegativeBinomial
from jesf.families.poisson import Poisson
from jesf.families.tweedie import Tweedie

__all__ = ["FAMILIES", "GAUSSIAN", "PARAMETERS", "Family"]

GAUSSIAN = Gaussian("gaussian", has_dispersion=True)
FAMILIES: dict[str, Family] = {
    family.name: family
    for family in (
        GAUSSIAN,
        Poisson("poisson", for_excess="family='negative_binomial' or 'quasipoisson'"),
        Poisson("quasipoisson", has_dispersion=True),
        NegativeBinomial("negative_binomial"),
        Binomial("binomial", for_excess="family='quasibinomial'"),
        Binomial("quasibinomial", has_dispersion=True),
        Gamma("gamma"),
        Tweedie("tweedie"),
        Beta("beta"),
    )
}
PARAMETERS = {
    parameter.name: parameter for family in FAMILIES.values() for parameter in family.parameters
}
