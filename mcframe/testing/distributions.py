"""The check of a distribution."""

from typing import Any

import numpy as np
from numpy.random import Generator

from mcframe.core import points
from mcframe.core.errors import InputError
from mcframe.core.target import Distribution
from mcframe.core.types import Seed
from mcframe.evaluation.capabilities import capabilities_of
from mcframe.inputs.validation import as_count, as_generator
from mcframe.kernels.metropolis_hastings import MetropolisHastings
from mcframe.plugins.registry import resolve
from mcframe.spaces import Integer, Space
from mcframe.spaces.variables import as_batch, variables_of
from mcframe.targets.conversion import as_distribution
from mcframe.testing.fixtures.exact_draws import exact_draws
from mcframe.testing.methods import goodness_of_fit as agreement
from mcframe.testing.methods.balance import BALANCE, INVARIANCE, balance
from mcframe.testing.methods.evidence import FALSE_ALARMS, FEWEST_DRAWS, Experiment, Score, convict
from mcframe.testing.methods.features import Features, flatten
from mcframe.testing.methods.subject import Subject
from mcframe.testing.report import Failure, Report, name_of, run_check
from mcframe.testing.targets import examine

_NUMBERS = 2_000_000  # the default draws, times one more than the dimension


def check_distribution(
    distribution: Any, *, rng: Seed | None = None, draws: int | None = None
) -> Report:
    """Test that a distribution's draws are independent, and agree with its density.

    It also tests what `check_target` does, a claim of `normalized`, and `from_uniform` if there is
    one. A right distribution fails with a chance of at most 1e-5.

    Args:
        distribution: A `Distribution`, a SciPy distribution, a dict of them, or a name.
        rng: A seed or a generator.
        draws: The points to test. By default a million in one dimension, and fewer in more.
    """
    named = isinstance(distribution, str)
    source = as_distribution(resolve("target", distribution) if named else distribution)
    generator, n = as_generator(rng), default_draws(source.space, draws)
    return run_check(name_of(source), lambda: _examine(generator, source, n))


def default_draws(space: Space, draws: int | None) -> int:
    """`draws` as given, or as many as are cheap."""
    if draws is None:
        return max(10 * FEWEST_DRAWS, _NUMBERS // (1 + space.dimension))
    return as_count(draws, "draws", FEWEST_DRAWS)


def _examine(rng: Generator, source: Distribution, draws: int) -> str:
    for n in (1, 2, source.space.dimension):
        exact_draws(rng, source, n)
    seed = rng.integers(2**63)
    x, again = (exact_draws(np.random.default_rng(seed), source, 1024) for _ in range(2))
    if not np.array_equal(flatten(x), flatten(again)):
        raise Failure(
            "reproducibility",
            "The same seed gave two different batches. Take every random number from the rng that "
            "is passed in.",
        )
    features = Features(rng, x)
    experiments, held = [agreement.independence(rng, source, features)], []
    if _maps_uniforms(source):
        experiments.append(agreement.uniforms(rng, source, features, draws // 4))
        held.append(", and agree with from_uniform")
    if capabilities_of(source).has_density:
        examine(rng, source)
        experiments += against_density(rng, source, draws, mapped=True)
        held.append(" and with the density" if held else ", and agree with the density")
    if proven := convict(experiments, FALSE_ALARMS):
        raise explain(proven)
    return f"The draws are independent{''.join(held)}."


def _maps_uniforms(source: Distribution) -> bool:
    try:
        x = source.from_uniform(points.read_only(np.full((3, source.uniforms), 0.5)))
    except InputError:
        return False
    as_batch(source.space, x, 3, f"{type(source).__name__}.from_uniform")
    return True


def against_density(
    rng: Generator, source: Distribution, draws: int, *, mapped: bool
) -> list[Experiment]:
    """The experiments that compare draws with the density."""
    try:
        subject = Subject(rng, MetropolisHastings(agreement.Jump(source, mapped)), source)
    except InputError as error:
        raise Failure(agreement.DENSITY, str(error)) from error
    experiments, parts = [], variables_of(source.space).values()
    if any(part.continuous or isinstance(part, Integer) for part in parts):
        experiments += balance(subject, draws, reversible=True)
    if not source.space.continuous:
        experiments += filter(None, [agreement.frequencies(rng, source, draws // 2)])
    elif source.normalized:
        experiments.append(agreement.normalization(rng, source, draws // 4))
    if not experiments:
        raise Failure(
            "untestable",
            f"No point of {source.space!r} is drawn often enough to count, so the draws cannot be "
            "compared with the density. Check a smaller instance.",
        )
    return experiments


def explain(proven: list[Score]) -> Failure:
    """The failure that these scores prove."""
    order = (agreement.INDEPENDENCE, agreement.DENSITY, INVARIANCE, BALANCE)
    score = min(proven, key=lambda each: (*order, each.tests).index(each.tests))
    z = f"(z = {abs(score.z):.1f})"
    if score.tests == agreement.INDEPENDENCE:
        reason = (
            f"The draws of a batch are not independent: they are tied in {score.about} {z}. Draw "
            "new random numbers for each row."
        )
    elif score.tests == agreement.UNIFORMS:
        reason = f"from_uniform and draw give different distributions: {score.about} differs {z}."
    elif score.tests == agreement.NORMALIZATION:
        reason = (
            f"It claims normalized = True, but {score.about} is "
            f"{'above' if score.z > 0 else 'below'} 1 {z}. Mend the constant, or drop the claim."
        )
    else:
        # Steps toward the density raise what the draws have too little of.
        too_low = (score.z > 0) == (score.tests == INVARIANCE)
        fault = f"{score.about} is too {'low' if too_low else 'high'} among them"
        return Failure(
            agreement.DENSITY,
            f"The draws disagree with the density: "
            f"{f'they differ in {score.about}' if score.tests == BALANCE else fault} {z}. Look for "
            "a rate taken for a scale, a variance for a standard deviation, or a missing Jacobian.",
        )
    return Failure(score.tests, reason)
