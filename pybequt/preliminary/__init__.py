"""A quick Gaussian approximation to the posterior.

It supplies start values, the sampler's coordinates and the check for conflicting priors.
No reported estimate comes from it: a poor approximation costs speed, not correctness.
"""

from pybequt.preliminary.approximation import Approximation
from pybequt.preliminary.factors import approximate

__all__ = ["Approximation", "approximate"]
