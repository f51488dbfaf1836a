"""The `mcframe` command."""

import argparse
import io
import os
import sys
import textwrap
import warnings
from collections.abc import Sequence

import mcframe as mc
from mcframe.core.errors import Error, InputError, PluginWarning
from mcframe.inputs.validation import unknown_name
from mcframe.plugins.hooks import KINDS
from mcframe.plugins.registry import Claim, the_registry

__all__ = ["main"]

_FAILED, _UNUSABLE, _INTERRUPTED = 1, 2, 130


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and give its exit status: 1 if a check failed, and 2 for bad input."""
    parser = _parser()
    options = parser.parse_args(arguments)
    if options.run is None:
        parser.print_help()
        return _UNUSABLE
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # for consoles without ± or π
    try:
        status: int = options.run(options)
        sys.stdout.flush()
    except BrokenPipeError:
        # The reader, such as `head`, has what it wants. Python must not flush to it again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _FAILED
    except (Error, OSError) as error:
        print(f"mcframe: error: {error}", file=sys.stderr)
        return _UNUSABLE
    except KeyboardInterrupt:
        return _INTERRUPTED
    return status


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="mcframe", description=mc.__doc__)
    parser.add_argument("--version", action="version", version=f"mcframe {mc.__version__}")
    parser.set_defaults(run=None)
    commands = parser.add_subparsers(title="commands")

    plugins = commands.add_parser("plugins", help="list what is installed, and what failed to load")
    plugins.set_defaults(run=_plugins)

    check = commands.add_parser("check", help="test a component with the conformance kit")
    check.add_argument("name", help="a registered name, such as random-walk")
    check.add_argument("--kind", choices=KINDS, help="needed only if several kinds have the name")
    check.add_argument("--seed", type=int, default=0, help="the seed (default: 0)")
    check.add_argument("--draws", type=int, help="the draws for each test; more see smaller faults")
    check.set_defaults(run=_check)

    summary = commands.add_parser("summary", help="summarise a stored run, finished or not")
    summary.add_argument("store", help="the folder that was given to run(store=...)")
    summary.set_defaults(run=_summary)
    return parser


def _plugins(options: argparse.Namespace) -> int:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PluginWarning)  # each failure is listed below
        registry = the_registry()
        claims = {kind: registry.claims(kind) for kind in KINDS}
    for plugin, origin in registry.origins.items():
        print(f"{plugin} ({origin})")
        for kind, offers in claims.items():
            if names := sorted(offer.name for offer in offers if offer.plugin == plugin):
                _print_indented(f"{kind}s: {', '.join(names)}")
        if plugin in registry.failures:
            _print_indented(f"failed to load: {registry.failures[plugin]}")
    for kind, offers in claims.items():
        for name in sorted({offer.name for offer in offers}):
            _print_any_clash(kind, [offer for offer in offers if offer.name == name])
    return 0


def _print_indented(text: str) -> None:
    print(
        textwrap.fill(
            text, 88, initial_indent="  ", subsequent_indent="    ", break_on_hyphens=False
        )
    )


def _print_any_clash(kind: str, rivals: Sequence[Claim]) -> None:
    if len({rival.component for rival in rivals}) > 1:
        plugins = " and ".join(rival.plugin for rival in rivals)
        print(f"clash: the {kind} {rivals[0].name!r} is claimed by {plugins}")


def _check(options: argparse.Namespace) -> int:
    kind = options.kind or _kind_of(options.name)
    report = mc.testing.check_registered(kind, options.name, rng=options.seed, draws=options.draws)
    print(report)
    return 0 if report.passed else _FAILED


def _kind_of(name: str) -> str:
    names = {kind: mc.plugins.available(kind) for kind in KINDS}
    kinds = [kind for kind in KINDS if name in names[kind]]
    if not kinds:
        raise unknown_name("component", name, sorted(set().union(*names.values())))
    if len(kinds) > 1 and "sampler" in kinds:  # A sampler has no check.
        kinds.remove("sampler")
    if len(kinds) > 1:
        raise InputError(f"{name!r} is a {' and a '.join(kinds)}. Choose one with --kind.")
    return kinds[0]


def _summary(options: argparse.Namespace) -> int:
    trace = mc.load(options.store)
    rows, draws = trace.shape
    if not rows * draws:
        print("This run has kept no draws yet.")
        return 0
    unit = {"chain": "chains", "replicates": "replicates"}.get(trace.dependence)
    size = f"{rows:,} {unit} of {draws:,} draws" if unit else f"{rows * draws:,} draws"
    print(f"{size}, from {trace.evaluations:,} evaluations")
    print(mc.summary(trace))
    for name, estimate in trace.estimates.items():
        print(f"{name}: {estimate}")
    return 0
