"""What a check returns."""

from collections.abc import Callable, Iterable, Mapping
from traceback import walk_tb
from typing import Literal

import attrs
import numpy as np

from mcframe.core.errors import InputError
from mcframe.evaluation.views import require_all_chains

# What a sampler may do to a component beyond plain use.
Use = Literal[
    "annealing", "parallel tempering", "a tempered likelihood", "a Gibbs block", "weighted draws"
]


@attrs.frozen(repr=False)
class Report:
    """The verdict of a check. It is true if the check passed.

    Attributes:
        subject: What was checked.
        reason: What failed and the likely cause, or else what was found to hold.
        failed: The property that failed, such as `"detailed balance"`. None if none did.
        notes: What was tested and what was left out, a line for each.
        error: The exception that the component raised, if that is why it failed.
        wrong_with: The further uses in which it gives wrong results or breaks, each with the
            reason. They are `"annealing"`, `"parallel tempering"`, `"a tempered likelihood"` and
            `"a Gibbs block"` for a kernel or a proposal, and `"weighted draws"` for an estimator.
            They have no bearing on `passed`, which is about plain use.
        refuses: The further uses that it declines with an `InputError`, each with the message.
    """

    subject: str
    reason: str
    failed: str | None = None
    notes: tuple[str, ...] = ()
    error: BaseException | None = attrs.field(default=None, eq=False)
    wrong_with: Mapping[Use, str] = attrs.field(factory=dict, hash=False, kw_only=True)
    refuses: Mapping[Use, str] = attrs.field(factory=dict, hash=False, kw_only=True)

    @property
    def passed(self) -> bool:
        """Whether nothing failed."""
        return self.failed is None

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        verdict = "passed" if self.passed else f"FAILED ({self.failed})"
        lines = [
            f"{self.subject}: {verdict}{', FOR PLAIN USE' * bool(self.wrong_with)}. {self.reason}",
            *(f"DO NOT USE with {use}. {why}" for use, why in self.wrong_with.items()),
            *(f"It refuses {use}. {why}" for use, why in self.refuses.items()),
        ]
        return "\n  ".join([*lines, *self.notes])


class Failure(Exception):
    """Ends a check at the first property that does not hold."""

    def __init__(self, failed: str, reason: str) -> None:
        super().__init__(reason)
        self.failed = failed


def failure_report(
    subject: str, error: Exception, notes: Iterable[str] = (), where: str = ""
) -> Report:
    """The report for a `Failure`, or for an exception of the component's own."""
    if isinstance(error, Failure):
        return Report(subject, f"{where}{error}", error.failed, tuple(notes))
    reason = f"{where}It raised {type(error).__name__}: {error}"
    return Report(subject, reason, "interface", tuple(notes), error)


def run_check(subject: str, examine: Callable[[], str], notes: Iterable[str] = ()) -> Report:
    """The report of `examine`, which raises at the first fault, or else says what holds."""
    try:
        with np.errstate(all="ignore"):
            return Report(subject, examine(), None, tuple(notes))
    except Exception as error:
        return failure_report(subject, error, notes)


def with_finding(report: Report, use: Use, finding: Report, where: str = "") -> Report:
    """`report`, with what the check of one further use found, if that failed.

    An `InputError` is a refusal, unless it is a view's complaint about how the kernel called it.
    """
    if finding.passed:
        return report
    error = finding.error
    if isinstance(error, InputError) and not any(
        frame.f_code is require_all_chains.__code__ for frame, _ in walk_tb(error.__traceback__)
    ):
        return attrs.evolve(report, refuses={**report.refuses, use: str(error)})
    return attrs.evolve(report, wrong_with={**report.wrong_with, use: where + finding.reason})


def name_of(thing: object) -> str:
    """The repr of `thing` if that is short and tells something, or else its class's name."""
    text = repr(thing)
    return type(thing).__name__ if len(text) > 80 or "\n" in text or " at 0x" in text else text
