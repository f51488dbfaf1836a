"""`sample`, which stands in for `pm.sample`."""

import numbers
import warnings
from collections.abc import Collection, Mapping
from typing import Any

import attrs
import numpy as np

import mcframe as mc
from mcframe_pymc.model import PymcModel

_DRAWS, _CHAINS = 1000, 4  # PyMC's defaults
_CHAINS_FOR_INITVALS = 32
_SMALL_LIKELIHOOD = 2**23  # numbers: 64 MB
_OF_RUN = "rng", "until", "max_draws", "max_evaluations", "max_seconds", "store"
_OF_IDATA = "log_likelihood", "coords", "dims", "include_transformed"
# These choose how PyMC would get its draws, so leaving them out changes no answer.
_IGNORED = {
    "mcframe tunes its own kernel": (
        *("target_accept", "max_treedepth", "nuts", "nuts_sampler", "nuts_sampler_kwargs"),
        *("init", "n_init", "jitter_max_retries"),
    ),
    "JAX runs all the chains as one batch": (
        *("cores", "blas_cores", "mp_ctx", "backend", "compile_kwargs"),
    ),
    "mcframe reports in its own way": ("progressbar_theme", "keep_warning_stat"),
}
# These ask for something that would not be delivered, unless they have PyMC's default value.
_REFUSED = {
    "step": (None, "Choose a kernel with mc.Sampler(PymcModel(model), kernel)."),
    "trace": (None, "Pass store= to keep the draws on disk."),
    "callback": (None, "Pass until= or max_seconds= to decide when the run stops."),
    "discard_tuned_samples": (True, "The steps of burn-in are never kept."),
    "return_inferencedata": (True, "mc.Sampler(PymcModel(model)).run() gives a plain trace."),
}


def sample(
    model: Any = None,
    *,
    draws: int | None = None,
    tune: int | None = None,
    chains: int | None = None,
    random_seed: Any = None,
    initvals: Any = None,
    var_names: Collection[str] | None = None,
    progressbar: Any = True,
    quiet: bool = False,
    compute_convergence_checks: bool = True,
    idata_kwargs: Mapping[str, Any] | None = None,
    **options: Any,
) -> Any:
    """Sample a PyMC model with `mc.Sampler`, and give ArviZ's object as `pm.sample` does.

    With neither `draws` nor `chains`, mcframe chooses both, and runs until there are 4,000
    effective draws. With either, the other has PyMC's default.

    Args:
        model: A `pm.Model`; by default that of the enclosing `with` block. A number is `draws`.
        draws: How many each chain keeps.
        tune: The steps of burn-in. By default the kernel chooses.
        chains: How many.
        random_seed: A seed or a generator.
        initvals: Starting values of some variables: one dict, or a dict for each chain.
        var_names: The variables and deterministics to keep.
        progressbar: False hides the bar.
        quiet: True hides it too.
        compute_convergence_checks: Whether to warn if a run of a given length has not converged.
        idata_kwargs: `coords`, `dims`, `include_transformed` and `log_likelihood`. By default the
            log likelihood is included if it takes at most 64 MB.
        options: `rng`, `until`, `max_draws`, `max_evaluations`, `max_seconds` and `store` are as in
            `mc.Sampler.run`. One of `pm.sample`'s that only tunes PyMC's samplers, such as
            `target_accept` or `cores`, is ignored with a warning. Any other is an error.
    """
    if isinstance(model, numbers.Real) and draws is None:
        model, draws = None, model
    run, export = _run_options(options), dict(idata_kwargs or {})
    _require_known("key of idata_kwargs", export, _OF_IDATA)
    if random_seed is not None and run.setdefault("rng", random_seed) is not random_seed:
        raise mc.InputError("sample was given both random_seed and rng. Pass one of them.")
    target = PymcModel(model)
    kept = _kept_names(target, var_names, transformed=export.pop("include_transformed", False))
    if chains is None and isinstance(initvals, list | tuple):
        chains = len(initvals)
    if draws is not None or chains is not None:
        chains = _CHAINS if chains is None else chains
        draws = _DRAWS if draws is None and "until" not in run else draws
    sampler = mc.Sampler(target, chains=chains)
    trace = (sampler if tune is None else sampler.burn_in(tune)).run(
        draws,
        init=_starts(target, initvals, sampler.chains or _CHAINS_FOR_INITVALS),
        progress=None if progressbar and not quiet else False,
        **run,
    )
    # A run with a stopping rule has given its own warnings.
    if compute_convergence_checks and draws is not None and "until" not in run:
        _warn_unless_converged(trace)
    try:
        return _exported(trace, target, kept, export)
    except Exception as error:
        error.trace = trace
        error.add_note("mcframe: the run itself finished; its draws are in this error's .trace")
        raise


def _run_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """Those that `mc.Sampler.run` takes. The others are refused or warned of."""
    ignorable = [name for names in _IGNORED.values() for name in names]
    _require_known("option", options.keys() - {*ignorable, *_REFUSED}, _OF_RUN)
    for name, (default, advice) in _REFUSED.items():
        if options.get(name, default) is not default:
            raise mc.InputError(f"sample cannot honour {name}={options[name]!r:.80}. {advice}")
    remarks = [
        f"{', '.join(given)}, as {reason}"
        for reason, names in _IGNORED.items()
        if (given := [name for name in names if options.get(name) is not None])
    ]
    if remarks:
        warnings.warn(f"sample ignores {'; and '.join(remarks)}.", UserWarning, stacklevel=3)
    return {name: options[name] for name in _OF_RUN if options.get(name) is not None}


def _require_known(what: str, given: Collection[str], known: Collection[str]) -> None:
    if unknown := [name for name in given if name not in known]:
        choices = ", ".join(known)
        besides = ", and those of pm.sample" if what == "option" else ""
        raise mc.InputError(f"sample has no {what} {unknown[0]!r}. It takes {choices}{besides}.")


def _kept_names(target: PymcModel, var_names: Any, *, transformed: bool) -> list[str]:
    """Those of the posterior. PyMC leaves out a transformed value, whose name ends in `__`."""
    names = [*target.fn.spaces, *target.fn.derived_names]
    if var_names is None:
        return [name for name in names if transformed or not name.endswith("__")]
    wanted = [var_names] if isinstance(var_names, str) else list(var_names)
    _require_known("variable in var_names", wanted, names)
    return wanted


def _starts(target: PymcModel, initvals: Any, chains: int) -> dict[str, np.ndarray] | None:
    """A point for each chain: the model's own, with the given values put in."""
    if not initvals:
        return None
    each_chain = initvals if isinstance(initvals, list | tuple) else [initvals] * chains
    if len(each_chain) != chains or not all(isinstance(v or {}, Mapping) for v in each_chain):
        raise mc.InputError(
            f"initvals must be one dict, or one for each of {chains} chains, not {initvals!r:.80}."
        )
    own = target.initial(np.random.default_rng(0), chains)
    x = {name: each.astype(float) for name, each in own.items()}
    for chain, values in enumerate(each_chain):
        for key, value in (values or {}).items():
            _require_known("variable in initvals", [name := getattr(key, "name", key)], x)
            try:
                x[name][chain] = value
            except (TypeError, ValueError) as error:
                raise mc.InputError(
                    f"initvals must give {name!r} as numbers of shape {x[name].shape[1:]}, not "
                    f"{value!r:.80}."
                ) from error
    return x


def _warn_unless_converged(trace: mc.Trace) -> None:
    if failed := [str(finding) for finding in mc.diagnose(trace) if not finding.ok]:
        advice = "Leave out draws and chains, and the run goes on for as long as it needs."
        warnings.warn("\n".join([*failed, advice]), mc.ConvergenceWarning, stacklevel=3)


def _exported(trace: mc.Trace, target: PymcModel, kept: list[str], export: dict[str, Any]) -> Any:
    size = np.prod(trace.shape) * sum(map(np.size, target.observed().values()))
    wanted = export.pop("log_likelihood", size <= _SMALL_LIKELIHOOD)
    # Programs read this statistic, and a kernel without trajectories does not report it.
    trace = attrs.evolve(trace, stats={"diverging": np.zeros(trace.shape, bool), **trace.stats})
    data = mc.to_arviz(trace, log_likelihood=None if wanted else False, **export)
    for name in {*trace.names, *trace.derived}.difference(kept):
        del data["posterior"][name]
    return data
