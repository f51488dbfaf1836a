"""Small targets with exact answers, for `composed.py` to put side by side."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy import special, stats


@dataclass
class Block:
    """`evaluate` maps a batch (n, size) to its log density and gradient. Coordinate 0 is judged."""

    name: str
    size: int
    evaluate: Callable
    mean: float = 0.0
    sd: float = 1.0
    kurtosis: float = 3.0
    bounds: tuple | None = None


def moments(grid, log_density):
    weights = special.softmax(log_density)
    squares = (grid - weights @ grid) ** 2
    return (
        weights @ grid,
        np.sqrt(weights @ squares),
        weights @ squares**2 / (weights @ squares) ** 2,
    )


def normals(size):
    return Block(f"normals{size}", size, lambda x: (-0.5 * (x * x).sum(1), -x))


def skewed(size=10):
    """Logs of gamma variables."""
    grid = np.linspace(-20, 5, 8001)
    return Block(
        "skewed",
        size,
        lambda x: ((2 * x - np.exp(x)).sum(1), 2 - np.exp(x)),
        *moments(grid, 2 * grid - np.exp(grid)),
    )


def heavy(size=4):
    """Student's t with 7 degrees of freedom."""
    return Block(
        "heavy",
        size,
        lambda x: (-4 * np.log1p(x * x / 7).sum(1), -8 * x / (7 + x * x)),
        0,
        np.sqrt(7 / 5),
        5,
    )


def banana():
    def evaluate(x):
        a, r = x[:, 0], (x[:, 1] - x[:, 0] ** 2) / 0.5
        return -0.5 * (a * a + r * r), np.column_stack([4 * a * r - a, -2 * r])

    return Block("banana", 2, evaluate)


def mirror(tilt=0.4):
    """A sign that the data hardly determine."""

    def evaluate(x):
        return (tilt * x - 50 * (x * x - 1) ** 2)[:, 0], tilt - 200 * x * (x * x - 1)

    grid = np.linspace(-2, 2, 8001)
    return Block("mirror", 1, evaluate, *moments(grid, evaluate(grid[:, None])[0]))


def minor_mode(size=4, weight=0.15):
    """A second mode as wide as the first, 10 sd from it, in a box."""
    centre = 10 / np.sqrt(size) * (-1.0) ** np.arange(size)

    def evaluate(x):
        near, far = (
            np.log1p(-weight) - (x * x).sum(1) / 2,
            np.log(weight) - ((x - centre) ** 2).sum(1) / 2,
        )
        return np.logaddexp(near, far), special.expit(far - near)[:, None] * centre - x

    grid = np.linspace(-20, 20, 8001)
    margin = np.logaddexp(
        np.log1p(-weight) - grid**2 / 2, np.log(weight) - (grid - centre[0]) ** 2 / 2
    )
    return Block("minor_mode", size, evaluate, *moments(grid, margin), (-20, 20))


def frequency():
    """A sinusoid's, with about fifteen false peaks."""
    rng = np.random.RandomState(0)
    t = rng.uniform(-20, 20, 40)
    y = np.sin(2 * t) + rng.normal(0, 0.3, 40)

    def evaluate(x):
        misfit = (y - np.sin(x * t)) / 0.3
        return -0.5 * (misfit * misfit).sum(1), (misfit * np.cos(x * t) * t).sum(
            1, keepdims=True
        ) / 0.3

    grid = np.linspace(0.5, 3, 50_001)
    return Block("frequency", 1, evaluate, *moments(grid, evaluate(grid[:, None])[0]), (0.5, 3))


def centred(name, y, log_prior):
    """v = log tau, effects ~ N(0, tau), y ~ N(effects, 1). `log_prior(v)` gives its slope too."""

    def evaluate(x):
        v, effects = x[:, 0], x[:, 1:]
        (prior, slope), w = log_prior(v), np.exp(-2 * v)
        squares = (effects * effects).sum(1) * w
        value = prior - len(y) * v - 0.5 * (squares + ((y - effects) ** 2).sum(1))
        return value, np.column_stack([slope - len(y) + squares, y - effects * (1 + w[:, None])])

    v = np.linspace(-40, 8, 20_001)
    variance = 1 + np.exp(2 * v)[:, None]
    return Block(
        name,
        1 + len(y),
        evaluate,
        *moments(v, log_prior(v)[0] - 0.5 * (np.log(variance) + y * y / variance).sum(1)),
    )


def spread(size, sd):
    return sd * stats.norm.ppf((np.arange(size) + 0.5) / size)


def half_normal(v):
    return v - np.exp(2 * v) / 2, 1 - np.exp(2 * v)


def neck():
    """Weak data and a half-normal prior, as in the eight schools."""
    return centred("neck", spread(8, 1.1), half_normal)


def long_neck():
    """The data favour tau near 1, but a wide prior leaves 1.3% of the mass far down the neck."""
    return centred("long_neck", spread(20, 1.65), lambda v: (-v * v / 50, -v / 25))


def student_funnel(size=8):
    def evaluate(x):
        v, w = x[:, 0], np.exp(-x[:, :1])
        z = x[:, 1:] * w
        by_z = -5 * z / (4 + z * z)
        value = -v * v / 4.5 - size * v - 2.5 * np.log1p(z * z / 4).sum(1)
        return value, np.column_stack([-v / 2.25 - size - (by_z * z).sum(1), by_z * w])

    return Block("student_funnel", 1 + size, evaluate, 0, 1.5)


def laplace_funnel(size=12):
    """Effects with a kink at 0, as under a lasso prior."""

    def evaluate(x):
        v, w = x[:, 0], np.exp(-x[:, :1])
        total = (np.abs(x[:, 1:]) * w).sum(1)
        slope = np.column_stack([total - v - size, -np.sign(x[:, 1:]) * w])
        return -v * v / 2 - size * v - total, slope

    return Block("laplace_funnel", 1 + size, evaluate)


def groups(name, size, log_prior, effect, law, log_likelihood):
    """v = log tau, and effects tau z with data. The functions give their slopes too.

    `effect` is the log density of z, and `law` its distribution, over which the answer integrates.
    """

    def evaluate(x):
        v, w = x[:, 0], np.exp(-x[:, :1])
        z = x[:, 1:] * w
        (prior, by_v), (own, by_z), (fit, by_u) = log_prior(v), effect(z), log_likelihood(x[:, 1:])
        slope = np.column_stack([by_v - size - (by_z * z).sum(1), by_z * w + by_u])
        return prior - size * v + (own + fit).sum(1), slope

    v, z = np.linspace(-16, 3, 381), law.ppf((np.arange(2000) + 0.5) / 2000)[:, None]
    fits = [special.logsumexp(log_likelihood(np.exp(each) * z)[0], axis=0).sum() for each in v]
    return Block(name, 1 + size, evaluate, *moments(v, log_prior(v)[0] + fits))


@cache
def student_groups():
    """Student-t effects, each measured once."""
    y = spread(12, 1.4)
    return groups(
        "student_groups",
        len(y),
        half_normal,
        lambda z: (-2.5 * np.log1p(z * z / 4), -5 * z / (4 + z * z)),
        stats.t(4),
        lambda u: (-((y - u) ** 2) / 2, y - u),
    )


@cache
def binomial_groups():
    """Normal effects on the log odds of 6 trials each, under a wide prior."""
    k = np.array([0, 1, 1, 2, 2, 2, 3, 3, 3, 3, 4, 4, 4, 5, 5, 6])
    return groups(
        "binomial_groups",
        len(k),
        lambda v: (-v * v / 18, -v / 9),
        lambda z: (-z * z / 2, -z),
        stats.norm(),
        lambda u: (k * u - 6 * np.logaddexp(0, u), k - 6 * special.expit(u)),
    )


def shared_mean():
    """v = log tau, a mean ~ N(0, 3), effects ~ N(mean, tau), and y ~ N(effects, 1)."""
    y = 2 + spread(10, 1.3)

    def evaluate(x):
        v, mean, effects = x[:, 0], x[:, 1], x[:, 2:]
        offsets = effects - mean[:, None]
        pulls, (prior, by_v) = offsets * np.exp(-2 * x[:, :1]), half_normal(v)
        squares = (pulls * offsets).sum(1)
        value = prior - len(y) * v - (mean**2 / 9 + squares + ((y - effects) ** 2).sum(1)) / 2
        slopes = [by_v - len(y) + squares, pulls.sum(1) - mean / 9, y - effects - pulls]
        return value, np.column_stack(slopes)

    v, n = np.linspace(-25, 4, 5001), len(y)
    within = 1 + np.exp(2 * v)
    between = within + 9 * n
    fits = (n - 1) * np.log(within) + n * y.var() / within + np.log(between)
    fits += n * y.mean() ** 2 / between
    return Block("shared_mean", 2 + n, evaluate, *moments(v, half_normal(v)[0] - fits / 2))


def spike_and_slab():
    """A prior that lets a scale be either tiny or moderate."""

    def log_prior(v):
        spike, slab = -2 * (v + 4) ** 2, -2 * v * v
        return np.logaddexp(spike, slab), -4 * (v + 4 * special.expit(spike - slab))

    return centred("spike_and_slab", spread(10, 1.4), log_prior)


def narrow_mode(size=3, weight=0.3, width=0.3):
    """A second mode that is narrower than the first, in a box."""
    centre = np.full(size, 5.0)

    def parts(x):
        near = np.log1p(-weight) - (x * x).sum(1) / 2
        squares = ((x - centre[: x.shape[1]]) ** 2).sum(1) / width**2
        return near, np.log(weight) - x.shape[1] * np.log(width) - squares / 2

    def evaluate(x):
        near, far = parts(x)
        share = special.expit(far - near)[:, None]
        return np.logaddexp(near, far), share * (centre - x) / width**2 - (1 - share) * x

    grid = np.linspace(-10, 10, 8001)
    margin = np.logaddexp(*parts(grid[:, None]))
    return Block("narrow_mode", size, evaluate, *moments(grid, margin), (-10, 10))


@cache
def swapped_labels():
    """The two means of a mixture of normals, which the data cannot tell apart."""
    y = np.append(spread(15, 1) - 2, spread(15, 1) + 3)

    def evaluate(x):
        misfits = y - x[:, :, None]
        terms = -misfits * misfits / 2
        slope = (special.softmax(terms, axis=1) * misfits).sum(2) - x / 9
        return np.logaddexp(terms[:, 0], terms[:, 1]).sum(1) - (x * x).sum(1) / 18, slope

    grid = np.linspace(-5, 6, 221)
    joint = evaluate(np.array(np.meshgrid(grid, grid, indexing="ij")).reshape(2, -1).T)[0]
    margin = special.logsumexp(joint.reshape(len(grid), -1), axis=1)
    return Block("swapped_labels", 2, evaluate, *moments(grid, margin))


def loading(size=20):
    """A factor's loading, whose sign can change together with those of all the scores."""
    y = spread(size, 1.3)

    def evaluate(x):
        misfit = 4 * (y - x[:, :1] * x[:, 1:])
        slope = np.column_stack([(misfit * x[:, 1:]).sum(1), misfit * x[:, :1]]) - x
        return -(x * x).sum(1) / 2 - (misfit * misfit).sum(1) / 8, slope

    grid = np.linspace(-6, 6, 4001)
    variance = grid**2 + 1 / 4
    fits = size * np.log(variance) + y @ y / variance
    return Block("loading", 1 + size, evaluate, *moments(grid, -(grid**2 + fits) / 2))


def neck_with_children():
    """A long neck, and two more parameters: one about log tau, and one about tau."""
    parent = long_neck()

    def evaluate(x):
        (value, slope), tau = parent.evaluate(x[:, :-2]), np.exp(x[:, 0])
        misfit = x[:, -2:] - np.column_stack([x[:, 0], tau])
        slope[:, 0] += misfit[:, 0] + misfit[:, 1] * tau
        return value - (misfit * misfit).sum(1) / 2, np.hstack([slope, -misfit])

    return replace(parent, name="neck_with_children", size=parent.size + 2, evaluate=evaluate)


def correlated(size=8, correlation=0.95):
    """An autoregression."""
    precision = np.linalg.inv(correlation ** np.abs(np.subtract.outer(*[np.arange(size)] * 2)))
    return Block("correlated", size, lambda x: (-np.vecdot(x @ precision, x) / 2, -x @ precision))


def logistic(size=6):
    """Exponential tails on both sides."""

    def evaluate(x):
        return -(np.logaddexp(0, x) + np.logaddexp(0, -x)).sum(1), -np.tanh(x / 2)

    return Block("logistic", size, evaluate, 0, np.pi / np.sqrt(3), 4.2)


HARD = [mirror, minor_mode, frequency, neck, long_neck, student_funnel]
MILD = [skewed, heavy, banana]
MORE_HARD = [
    laplace_funnel,
    student_groups,
    binomial_groups,
    shared_mean,
    spike_and_slab,
    narrow_mode,
    swapped_labels,
    loading,
    neck_with_children,
]
MORE_MILD = [correlated, logistic]
