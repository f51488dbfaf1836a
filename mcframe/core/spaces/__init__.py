"""The spaces that points live in."""

from mcframe.core.spaces.covariance import Correlation, Covariance
from mcframe.core.spaces.fixed import Fixed
from mcframe.core.spaces.integer import Integer
from mcframe.core.spaces.interval import Interval
from mcframe.core.spaces.named import Named
from mcframe.core.spaces.periodic import Periodic
from mcframe.core.spaces.real import Positive, Real
from mcframe.core.spaces.space import Space
from mcframe.core.spaces.vectors import Ordered, Simplex

__all__ = [
    "Correlation",
    "Covariance",
    "Fixed",
    "Integer",
    "Interval",
    "Named",
    "Ordered",
    "Periodic",
    "Positive",
    "Real",
    "Simplex",
    "Space",
]
