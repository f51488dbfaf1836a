"""The checks as assertions, for use in tests. None of them needs pytest.

They are about plain use, so they spend no time on the further uses that a `Report` lists apart.
"""

from typing import Any

from mcframe.core.kernel import Kernel, Proposal
from mcframe.core.results import Estimator
from mcframe.core.types import Seed
from mcframe.kernels.metropolis_hastings import MetropolisHastings
from mcframe.plugins import available
from mcframe.testing.estimators import check_estimator
from mcframe.testing.kernels import check_kernel
from mcframe.testing.report import Report

_PLAIN: dict[str, Any] = {"plain_only": True}


def assert_detailed_balance(
    component: Kernel | Proposal | str, on: Any = None, *, rng: Seed | None = 0, **options: Any
) -> None:
    """Assert that a kernel or a proposal keeps detailed balance, whether or not it claims to.

    The arguments are those of `check_kernel`, but the seed is fixed by default.
    """
    __tracebackhide__ = True
    _require(check_kernel(_as_kernel(component), on, rng=rng, reversible=True, **_PLAIN | options))


def assert_invariant(
    component: Kernel | Proposal | str, on: Any = None, *, rng: Seed | None = 0, **options: Any
) -> None:
    """Assert that a kernel or a proposal keeps its target, with or without detailed balance.

    The arguments are those of `check_kernel`, but the seed is fixed by default.
    """
    __tracebackhide__ = True
    _require(check_kernel(_as_kernel(component), on, rng=rng, reversible=False, **_PLAIN | options))


def assert_unbiased(
    estimator: Estimator | str, on: Any = None, *, rng: Seed | None = 0, **options: Any
) -> None:
    """Assert that an estimator has no bias, whether or not it claims so, and honest error bars.

    The arguments are those of `check_estimator`, but the seed is fixed by default.
    """
    __tracebackhide__ = True
    _require(check_estimator(estimator, on, rng=rng, unbiased=True, **_PLAIN | options))


def _as_kernel(component: Kernel | Proposal | str) -> Kernel | str:
    if isinstance(component, Proposal):
        return MetropolisHastings(component)
    proposed = isinstance(component, str) and component in available("proposal")
    return MetropolisHastings(str(component)) if proposed else component


def _require(report: Report) -> None:
    __tracebackhide__ = True
    if not report.passed:
        raise AssertionError(repr(report)) from report.error
