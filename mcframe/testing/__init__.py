"""The conformance kit: test a proposal, a kernel, an estimator or a target in one line."""

from mcframe.testing.kernels import check_kernel, check_proposal
from mcframe.testing.report import Report

__all__ = ["Report", "check_kernel", "check_proposal"]
