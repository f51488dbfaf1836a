"""Targets with exact answers, made by putting blocks side by side, and the verdict on a run.

A sampler that gets a block right alone must get it right beside any others. So a few blocks give
hundreds of problems, and no threshold can be tuned to them all.
"""

import warnings

import numpy as np

import mcframe as mc
from tests.blocks import HARD, MILD, normals

BUDGET = 500_000  # evaluations of the density and of the gradient, together
VERDICTS = ["right", "false alarm", "warned", "silent", "costly"]


def compose(blocks, rng):
    """Each block is one variable, in units of its own."""
    return {
        f"{block.name}_{i}": (block, 10 ** rng.uniform(-0.5, 0.5)) for i, block in enumerate(blocks)
    }


def random_problem(seed, hard=HARD, mild=MILD):
    """A problem, and the options of `verdict` to run it with."""
    rng = np.random.default_rng(seed)
    gradient = bool(rng.integers(2))
    blocks = [hard[i]() for i in rng.choice(len(hard), rng.choice([0, 1, 1, 1, 2]), replace=False)]
    blocks += [
        mild[rng.integers(len(mild))](),
        normals(int(rng.choice([1, 30, 400] if gradient else [1, 10]))),
    ]
    return compose(blocks, rng), {
        "gradient": gradient,
        "until": [None, mc.Ess(400)][rng.integers(2)],
        "rng": seed,
    }


class OverBudget(BaseException):
    pass


def target_of(problem, gradient, budget=np.inf):
    """The blocks, and `link`, a child of them all. It ties them, and changes no margin."""
    left = [budget]

    def evaluate(p):
        left[0] -= len(p["link"])
        if left[0] < 0:
            raise OverBudget
        # Through a buffer, so that the function is a black box which nothing can differentiate.
        x = {name: np.array(memoryview(p[name])) / unit for name, (_, unit) in problem.items()}
        pulls = {name: np.tanh(each[:, 0]) for name, each in x.items()}
        miss = p["link"] - 0.3 * sum(pulls.values())
        total, slopes = -0.5 * miss * miss, {"link": -miss}
        for name, (block, unit) in problem.items():
            with np.errstate(all="ignore"):
                value, slope = block.evaluate(x[name])
                slope[:, 0] += 0.3 * miss * (1 - pulls[name] ** 2)
                total, slopes[name] = total + value, slope / unit
        return np.fmax(total, -np.inf), slopes

    spaces = {
        name: mc.Interval(*np.multiply(block.bounds, unit), block.size)
        if block.bounds
        else mc.Real(block.size)
        for name, (block, unit) in problem.items()
    }
    slopes = (lambda p: evaluate(p)[1]) if gradient else None
    return mc.Density(
        lambda p: evaluate(p)[0],
        mc.Named(**spaces, link=mc.Real()),
        gradient=slopes,
        vectorized=True,
    )


def is_right(problem, trace, goal):
    """Whether each block's mean and variance is within 4.5 error bars of the truth.

    The bar is the run's own, or if that is larger, that of as many exact draws as were asked for.
    """
    scores = []
    for name, (block, unit) in problem.items():
        standard = (trace[name][..., 0] / unit - block.mean) / block.sd
        for power, variance in (1, 1), (2, block.kurtosis - 1):
            found = mc.Mean().estimate(mc.Trace({"x": standard**power}))
            scores.append((found.value - (power - 1)) / max(found.error, np.sqrt(variance / goal)))
    return bool(np.all(np.abs(scores) < 4.5))


def judged(*, right, warned):
    return [["silent", "warned"], ["right", "false alarm"]][right][warned]


def verdict(problem, *, gradient, until=None, budget=BUDGET, autodiff=True, **options):
    """One of `VERDICTS`, for the default sampler."""
    sampler = mc.Sampler(target_of(problem, gradient, budget), autodiff=autodiff)
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        try:
            trace = sampler.run(until=until, progress=False, **options)
        except OverBudget:
            return "costly"
    warned = any(issubclass(each.category, UserWarning) for each in seen)
    right = is_right(problem, trace, until.minimum if until else 4000)
    return judged(right=right, warned=warned or bool(mc.summary(trace).warnings))
