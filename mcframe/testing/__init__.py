"""The conformance kit: test a kernel, a proposal, an estimator, a target, a map or a model.

The hypothesis strategies are in `mcframe.testing.strategies`.
"""

from mcframe.testing.assertions import assert_detailed_balance, assert_invariant, assert_unbiased
from mcframe.testing.calibration import check_calibration
from mcframe.testing.conditionals import check_conditional
from mcframe.testing.distributions import check_distribution
from mcframe.testing.estimators import check_estimator
from mcframe.testing.kernels import check_kernel, check_proposal
from mcframe.testing.registered import check_registered
from mcframe.testing.report import Report
from mcframe.testing.targets import check_target
from mcframe.testing.transforms import check_transform

__all__ = [
    "Report",
    "assert_detailed_balance",
    "assert_invariant",
    "assert_unbiased",
    "check_calibration",
    "check_conditional",
    "check_distribution",
    "check_estimator",
    "check_kernel",
    "check_proposal",
    "check_registered",
    "check_target",
    "check_transform",
]
