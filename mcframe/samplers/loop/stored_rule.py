"""The stopping rule that a store remembers."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, Self

import attrs

from mcframe.core.results import Diagnostic, Finding
from mcframe.diagnostics.ess import Ess
from mcframe.diagnostics.rhat import RHat
from mcframe.runtime.store.identity import Description
from mcframe.samplers.loop.stopping import StoppingRule, Verdict


@attrs.frozen
class StoredRule:
    """A rule as text.

    Attributes:
        lines: Its first goal and its diagnostics, or None before the run had a rule.
        default: Whether those were what a bare `run()` meant.
        judged: How many of a finished run's first findings are its own.
    """

    lines: Mapping[str, str] | None = None
    default: bool = False
    judged: int = 0

    @classmethod
    def describing(cls, rule: StoppingRule, default: Sequence[Diagnostic]) -> Self:
        """The text of `rule`, for a sampler whose bare `run()` means `default`."""
        lines = Description({"first": rule.first, "until": rule.diagnostics}).lines
        return cls(lines, cls(lines).has_diagnostics(default))

    @classmethod
    def of(cls, manifest: Mapping[str, Any]) -> Self:
        """The rule in a manifest. Format 1 has only its lines, from which the rest follows."""
        saved, chains = manifest["resume"], manifest["trace"]["dependence"] == "chain"
        rule = cls(saved["rule"] and dict(saved["rule"]))
        default = rule.has_diagnostics((Ess(4000), RHat(1.01)) if chains else (Ess(4000),))
        judged = sum(bool(re.fullmatch(r"until\[\d+]", label)) for label in rule.lines or ())
        return cls(rule.lines, saved.get("default_rule", default), int(saved.get("judged", judged)))

    def has_diagnostics(self, diagnostics: Sequence[Diagnostic]) -> bool:
        """Whether it has these, and no others."""
        mine = Description({"until": tuple(diagnostics)})
        return self.lines is not None and not mine.differences(self.lines, other_release=True)

    def is_that_of(self, rule: StoppingRule) -> bool:
        """Whether `rule` looks at the same counts, with the same diagnostics."""
        return (self.lines or {}).get("first") == str(rule.first) and self.has_diagnostics(
            rule.diagnostics
        )

    def means(self, rule: StoppingRule, default: Sequence[Diagnostic], *, enough: bool) -> bool:
        """Whether it came of the same call as `rule`, in a release that may have other defaults.

        `enough` says that the store has the fewest draws that the call asks for.
        """
        if not (rule.diagnostics and enough):
            return self.is_that_of(rule)
        both_default = self.default and self.describing(rule, default).default
        return both_default or self.has_diagnostics(rule.diagnostics)

    def verdict(
        self, findings: Sequence[Finding], rule: StoppingRule, limit: int
    ) -> Verdict | None:
        """How the run ended; None if it fell short, and `rule` now allows more than `limit`."""
        own = tuple(findings[: self.judged])
        if all(each.ok for each in own):
            return Verdict(own)
        if rule.last > limit and not rule.thrifty:
            return None
        shortfall = "The stored run reached its limit, and cannot be trusted yet."
        return Verdict(own, None, f"{shortfall} To run on, pass a higher max_draws.")
