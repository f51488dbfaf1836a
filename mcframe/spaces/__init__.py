"""The spaces that points live in."""

from mcframe.spaces.covariance import Correlation, Covariance
from mcframe.spaces.fixed import Fixed
from mcframe.spaces.integer import Integer
from mcframe.spaces.interval import Interval
from mcframe.spaces.named import Named
from mcframe.spaces.periodic import Periodic
from mcframe.spaces.real import Positive, Real
from mcframe.spaces.space import Space
from mcframe.spaces.vectors import Ordered, Simplex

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
