"""What a check returns."""

from collections.abc import Iterable

import attrs


@attrs.frozen(repr=False)
class Report:
    """The verdict of a check. It is true if the check passed.

    Attributes:
        subject: What was checked.
        reason: What failed and the likely cause, or else what was found to hold.
        failed: The property that failed, such as `"detailed balance"`. None if none did.
        notes: What was tested and what was left out, a line for each.
        error: The exception that the component raised, if that is why it failed.
    """

    subject: str
    reason: str
    failed: str | None = None
    notes: tuple[str, ...] = ()
    error: BaseException | None = attrs.field(default=None, eq=False)

    @property
    def passed(self) -> bool:
        """Whether nothing failed."""
        return self.failed is None

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        verdict = "passed" if self.passed else f"FAILED ({self.failed})"
        return "\n  ".join([f"{self.subject}: {verdict}. {self.reason}", *self.notes])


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


def name_of(thing: object) -> str:
    """The repr of `thing` if that is short and tells something, or else its class's name."""
    text = repr(thing)
    return type(thing).__name__ if len(text) > 80 or "\n" in text or " at 0x" in text else text
