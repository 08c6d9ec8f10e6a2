"""The test of spatial dependence in counts and presences, which needs only their null model.

With s the rows' scores, each statistic is a sum over pairs of distinct rows, Σ sᵢ sⱼ Kᵢⱼ. Three
kernels K come from the basis, at the powers α of `TESTED_ALPHAS`. The fourth joins neighbours.
"""
