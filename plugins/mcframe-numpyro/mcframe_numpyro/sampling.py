"""`sample`, which stands in for NumPyro's `MCMC` and ArviZ's `from_numpyro`."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

import mcframe as mc
from mcframe_numpyro.model import NumpyroModel

_DRAWS, _CHAINS = 1000, 4
_SMALL_LIKELIHOOD = 2**23  # numbers: 64 MB
_OF_MCMC = "num_samples", "num_warmup", "num_chains", "thinning", "rng_key", "progress_bar"
_OF_RUN = "rng", "until", "max_draws", "max_evaluations", "max_seconds", "store"
_OF_ARVIZ = "coords", "dims", "log_likelihood"
# These choose how NumPyro would get its draws, so leaving them out changes no answer.
_IGNORED = (
    *("target_accept_prob", "max_tree_depth", "dense_mass", "step_size", "init_strategy"),
    *("init_params", "chain_method", "jit_model_args", "extra_fields"),
)


def sample(model: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    """Sample a NumPyro model with `mc.Sampler`, and give ArviZ's object.

    With neither `num_samples` nor `num_chains`, mcframe chooses both, and runs until there are
    4,000 effective draws. With either, the other is 1,000 or 4, and a run that has not converged
    gives a warning.

    Args:
        model: A function with `numpyro.sample` statements.
        args: Its arguments.
        kwargs: Its keyword arguments, and any of these options that are not the names of its own
            parameters. `num_samples`, `num_warmup`, `num_chains`, `thinning`, `rng_key` and
            `progress_bar` are as in NumPyro's `MCMC`. `rng`, `until`, `max_draws`,
            `max_evaluations`, `max_seconds` and `store` are as in `mc.Sampler.run`. `coords` and
            `dims` are as in `mc.to_arviz`. `log_likelihood` says whether to include that group,
            which by default is done if it takes at most 64 MB. An option that only tunes NumPyro's
            samplers, such as `target_accept_prob`, is ignored with a warning.
    """
    ours = {*_OF_MCMC, *_OF_RUN, *_OF_ARVIZ, *_IGNORED}.difference(_parameters_of(model))
    given = {name: kwargs.pop(name) for name in list(kwargs) if name in ours}
    options = {name: value for name, value in given.items() if value is not None}
    if ignored := [name for name in options if name in _IGNORED]:
        warnings.warn(
            f"sample ignores {', '.join(ignored)}, as mcframe starts, tunes and runs the chains in "
            "its own way.",
            UserWarning,
            stacklevel=2,
        )
    target = NumpyroModel(model, *args, **kwargs)
    trace = _run(target, options)
    try:
        return _exported(trace, target, options)
    except Exception as error:
        error.trace = trace
        error.add_note("mcframe: the run itself finished; its draws are in this error's .trace")
        raise


def _parameters_of(model: Any) -> list[str]:
    """The names that the model's function takes. A handler keeps its function as `fn`."""
    while hasattr(model, "process_message"):
        model = model.fn
    try:
        return list(inspect.signature(model).parameters)
    except (TypeError, ValueError):  # It is no function, as `NumpyroModel` will say.
        return []


def _run(target: NumpyroModel, options: dict[str, Any]) -> mc.Trace:
    run = {name: options[name] for name in _OF_RUN if name in options}
    if "rng_key" in options:
        if "rng" in run:
            raise mc.InputError("sample was given both rng_key and rng. Pass one of them.")
        run["rng"] = _seed_of(options["rng_key"])
    draws, chains = options.get("num_samples"), options.get("num_chains")
    if draws is not None or chains is not None:
        chains = _CHAINS if chains is None else chains
        draws = _DRAWS if draws is None and "until" not in run else draws
    sampler = mc.Sampler(target, chains=chains).thin(thinning := options.get("thinning", 1))
    if "num_warmup" in options:
        sampler = sampler.burn_in(options["num_warmup"])
    if isinstance(draws, int | np.integer):  # NumPyro counts steps, and mcframe what is kept.
        draws //= thinning
    trace = sampler.run(draws, progress=None if options.get("progress_bar", True) else False, **run)
    # A run with a stopping rule has given its own warnings.
    if draws is not None and "until" not in run:
        _warn_unless_converged(trace)
    return trace


def _seed_of(key: Any) -> Any:
    """The numbers in a JAX key, of the old kind or the new. Anything else is a seed already."""
    import jax

    return jax.random.key_data(key).ravel().tolist() if isinstance(key, jax.Array) else key


def _warn_unless_converged(trace: mc.Trace) -> None:
    if failed := [str(finding) for finding in mc.diagnose(trace) if not finding.ok]:
        advice = (
            "Leave out num_samples and num_chains, and the run goes on for as long as it needs."
        )
        warnings.warn("\n".join([*failed, advice]), mc.ConvergenceWarning, stacklevel=4)


def _exported(trace: mc.Trace, target: NumpyroModel, options: dict[str, Any]) -> Any:
    from mcframe_numpyro.variables import FREE

    size = np.prod(trace.shape) * sum(each.data.size for each in target.fn.observations.values())
    wanted = options.get("log_likelihood", size <= _SMALL_LIKELIHOOD)
    # Programs read this statistic, and a kernel without trajectories does not report it.
    trace = attrs.evolve(trace, stats={"diverging": np.zeros(trace.shape, bool), **trace.stats})
    labels = {name: options.get(name) for name in ("coords", "dims")}
    data = mc.to_arviz(trace, log_likelihood=None if wanted else False, **labels)
    for name in target.fn.variables.mapped:  # These are no sites, and the sites themselves stay.
        del data["posterior"][name + FREE]
    return data
