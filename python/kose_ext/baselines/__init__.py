"""The methods that the paper compares with. Each takes a model and data as `calibrate` does, and
can be the `estimator` of a `coverage_study`."""

from .abc import rejection_abc
from .bootstrap import posterior_bootstrap
from .eligibility import eligibility_set

__all__ = ["eligibility_set", "posterior_bootstrap", "rejection_abc"]
