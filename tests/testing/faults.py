"""Deliberately broken components. Each takes `broken=False` to become its mended twin."""

from collections.abc import Callable
from typing import Any, NamedTuple

import attrs
import numpy as np
from scipy import stats

import mcframe as mc
from mcframe import testing

GAMMA, NORMAL, HALF = stats.gamma(3), stats.norm(), stats.expon()
ROUND = stats.multivariate_normal(np.zeros(2))
TILTED = stats.multivariate_normal(np.zeros(2), [[1, 0.8], [0.8, 1]])
NORMAL_3D = stats.multivariate_normal(np.zeros(3))


def metropolis(state, y, target, log_u, log_term=0.0):
    log_density = target.log_density(y)
    accepted = log_u < log_density - state.log_density + log_term
    return mc.State(
        np.where(accepted, y.T, state.position.T).T,
        np.where(accepted, log_density, state.log_density),
    )


def log_uniform(rng, n=None):
    return -rng.standard_exponential(n)


@attrs.frozen
class Scaling(mc.Proposal):
    """A log-normal walk with `share` of its Hastings term."""

    share: float = 1.0

    def propose(self, rng, x):
        log_factor = 0.5 * rng.standard_normal(x.shape)
        return x * np.exp(log_factor), self.share * log_factor.reshape(len(x), -1).sum(axis=1)


@attrs.frozen
class Drifting(mc.Proposal):
    broken: bool

    def propose(self, rng, x):
        step = rng.standard_normal(x.shape) + 0.02
        return x + step, np.zeros(len(x)) if self.broken else -2 * 0.02 * step


@attrs.frozen
class Dilation(mc.Proposal):
    broken: bool

    def propose(self, rng, x):
        log_factor = 0.4 * rng.standard_normal(len(x))
        return x * np.exp(log_factor)[:, None], (x.shape[1] - self.broken) * log_factor


@attrs.frozen
class Clipping(mc.Proposal):
    broken: bool
    edge: float = 1e-9

    def propose(self, rng, x):
        y = x + rng.standard_normal(x.shape)
        return np.maximum(y, self.edge) if self.broken else np.abs(y), np.zeros(len(x))


@attrs.frozen
class Redrawing(mc.Proposal):
    broken: bool

    def propose(self, rng, x):
        y = x + rng.standard_normal(x.shape)
        while (outside := y <= 0).any():
            y[outside] = x[outside] + rng.standard_normal(outside.sum())
        term = stats.norm.logcdf(x) - stats.norm.logcdf(y)
        return y, np.zeros(len(x)) if self.broken else term


@attrs.frozen
class SharedNoise(mc.Proposal):
    broken: bool

    def propose(self, rng, x):
        return x + rng.standard_normal(x.shape[self.broken :]), np.zeros(len(x))


@attrs.frozen
class Antithetic(mc.Proposal):
    broken: bool

    def propose(self, rng, x):
        noise, half = rng.standard_normal(len(x)), len(x) // 2
        if self.broken:
            noise[half : 2 * half] = -noise[:half]
        return x + noise, np.zeros(len(x))


@attrs.frozen
class Peeking(mc.Proposal):
    broken: bool

    def propose(self, rng, x):
        scale = x.std() if self.broken else 1.0
        return x + scale * rng.standard_normal(x.shape), np.zeros(len(x))


@attrs.frozen
class OwnGenerator(mc.Proposal):
    broken: bool

    def propose(self, rng, x):
        source = np.random.default_rng() if self.broken else rng
        return x + source.standard_normal(x.shape), np.zeros(len(x))


@attrs.frozen
class Bouncing(mc.Proposal):
    """From 0 it always goes up."""

    broken: bool

    def propose(self, rng, x):
        y = np.abs(x + 2 * rng.integers(2, size=x.shape) - 1)
        return y, (not self.broken) * np.log(2) * (1.0 * (y == 0) - (x == 0))


@attrs.frozen
class WrongOnceTuned(mc.Proposal):
    broken: bool

    def propose(self, rng, x):
        return Scaling().propose(rng, x)

    def adapt(self, rng, target, window):
        return Scaling(0 if self.broken else 1)


@attrs.frozen
class Rotation(mc.Kernel):
    broken: bool

    reversible = True

    def step(self, rng, target, state):
        x = state.position
        sign = 1 if self.broken else rng.choice([-1, 1], len(x))
        z = (x[:, 0] + 1j * x[:, 1]) * np.exp(0.3j * sign)
        return self.start(rng, target, np.column_stack([z.real, z.imag]))


@attrs.frozen
class Stale(mc.Kernel):
    broken: bool

    reversible = True

    def step(self, rng, target, state):
        y = state.position + rng.standard_normal(state.position.shape)
        after = metropolis(state, y, target, log_uniform(rng, len(y)))
        return mc.State(after.position, state.log_density) if self.broken else after


@attrs.frozen
class OneUniform(mc.Kernel):
    broken: bool
    lockstep: bool = False

    reversible = True

    def step(self, rng, target, state):
        y = state.position + 2 * rng.standard_normal(state.position.shape)
        return metropolis(state, y, target, log_uniform(rng, None if self.broken else len(y)))


@attrs.frozen
class OneScale(mc.Kernel):
    """The whole batch shares a step size, which is fine if it is declared."""

    lockstep: bool

    reversible = True

    def step(self, rng, target, state):
        y = state.position + rng.uniform(0.2, 3) * rng.standard_normal(state.position.shape)
        return metropolis(state, y, target, log_uniform(rng, len(y)))


@attrs.frozen
class Frozen(mc.Kernel):
    broken: bool

    def step(self, rng, target, state):
        return state if self.broken else Stale(False).step(rng, target, state)


@attrs.frozen
class Sloped(mc.State):
    slope: Any = None


@attrs.frozen
class StaleGradient(mc.Kernel):
    """Langevin steps. The first is right, as `start` computes the gradient."""

    broken: bool

    reversible = True

    def start(self, rng, target, position):
        return Sloped(position, target.log_density(position), slope=target.gradient(position))

    def step(self, rng, target, state):
        x, noise = state.position, rng.standard_normal(state.position.shape)
        y = x + state.slope / 2 + noise
        slope = target.gradient(y)
        term = (noise**2 - (x - y - slope / 2) ** 2) / 2
        after = metropolis(state, y, target, log_uniform(rng, len(y)), term)
        fresh = (after.position != x) | self.broken
        return Sloped(after.position, after.log_density, slope=np.where(fresh, slope, state.slope))


@attrs.frozen
class Guided(mc.Kernel):
    """A walk that keeps its direction until it is rejected (Gustafson 1998). All begin upward."""

    broken: bool

    def start(self, rng, target, position):
        return Sloped(position, target.log_density(position), slope=np.ones(len(position)))

    def step(self, rng, target, state):
        x, way = state.position, state.slope
        y = x + way * np.abs(rng.standard_normal(len(x)))
        after = metropolis(state, y, target, log_uniform(rng, len(x)))
        turned = np.where(self.broken & (rng.random(len(x)) < 0.5), 1, -way)
        way = np.where(after.position == x, turned, way)
        return Sloped(after.position, after.log_density, slope=way)


@attrs.frozen
class Stretching(mc.Kernel):
    """The stretch move on two halves in turn, with a fault to choose."""

    fault: str | None

    ensemble = reversible = True

    def step(self, rng, target, state):
        n, size = state.position.shape
        for half in (np.arange(n) % 2 == 0, np.arange(n) % 2 == 1):
            x = state.position
            partners = rng.choice(x[~half], n)
            z = (1 + rng.random(n)) ** 2 / 2
            term = np.where(half, (size - (self.fault != "exponent")) * np.log(z), -np.inf)
            log_u = log_uniform(rng, None if self.fault == "uniform" else n)
            state = metropolis(state, partners + z[:, None] * (x - partners), target, log_u, term)
        return state


@attrs.frozen
class Recentring(mc.Kernel):
    """Proposes about a mean of the ensemble, which must leave out the chains that move."""

    broken: bool

    ensemble = True

    def step(self, rng, target, state):
        x, n = state.position, len(state.position)
        moving = rng.permutation(n) < n // 2
        centre = x.mean() if self.broken else x[~moving].mean()
        y = centre + 0.8 * rng.standard_normal(n)
        term = np.where(moving, ((y - centre) ** 2 - (x - centre) ** 2) / (2 * 0.8**2), -np.inf)
        return metropolis(state, y, target, log_uniform(rng, n), term)


def pair_conditionals(variance=0.36):
    def given(other):
        return lambda rng, x: rng.normal(0.8 * x[:, other], np.sqrt(variance))

    return {"x[0]": given(1), "x[1]": given(0)}


@attrs.frozen
class NaiveMean(mc.Estimator):
    broken: bool

    unbiased = True

    def estimate(self, trace):
        x = trace["x"]
        units = x.ravel() if self.broken else x.mean(axis=1)
        return mc.Estimate(x.mean(), units.std(ddof=1) / np.sqrt(len(units)))


@attrs.frozen
class WideMean(mc.Estimator):
    broken: bool

    def estimate(self, trace):
        means = trace["x"].mean(axis=1)
        return mc.Estimate(means.mean(), means.std(ddof=1) / (1 if self.broken else 4))


@attrs.frozen
class Variance(mc.Estimator):
    broken: bool

    unbiased = True

    def estimate(self, trace):
        x = trace["x"].ravel()
        error = ((x - x.mean()) ** 2).std() / np.sqrt(len(x))
        return mc.Estimate(x.var(ddof=0 if self.broken else 1), error)


@attrs.frozen
class Unweighted(mc.Estimator):
    broken: bool

    def estimate(self, trace):
        return mc.Mean().estimate(mc.Trace(trace["x"]) if self.broken else trace)


@attrs.frozen
class Exponential(mc.Distribution):
    """Of rate 2, with a fault to choose."""

    fault: str | None = None

    space, normalized = mc.Positive(), True

    def draw(self, rng, n):
        x = rng.exponential(0.52 if self.fault == "scale" else 0.5, n)
        return np.repeat(x, 2)[:n] if self.fault == "repeats" else x

    def log_density(self, x):
        return np.log(2.1 if self.fault == "constant" else 2) - 2 * x

    def from_uniform(self, u):
        return -np.log1p(-u[:, 0]) * (2 if self.fault == "uniforms" else 0.5)


@attrs.frozen
class TwoModes(mc.Distribution):
    broken: bool

    space = mc.Real()

    def draw(self, rng, n):
        first = rng.random(n) < (0.35 if self.broken else 0.3)
        return np.where(first, -20, 20) + rng.standard_normal(n)

    def log_density(self, x):
        return np.logaddexp(np.log(0.3) - (x + 20) ** 2 / 2, np.log(0.7) - (x - 20) ** 2 / 2)


@attrs.frozen
class Bowl(mc.Target):
    fault: str | None = None

    space = mc.Real(3)

    def log_density(self, x):
        centred = x - x.mean() if self.fault == "rows" else x
        values = -0.5 * (centred**2).sum(axis=0 if self.fault == "axis" else 1)
        return values + np.log(x[:, 0]) * 0 if self.fault == "nan" else values

    def gradient(self, x):
        return -x * [1, 1, 2 if self.fault == "gradient" else 1]


class Fault(NamedTuple):
    """`check(broken, **options)` must fail the property `failed`, with `words` in its reason."""

    check: Callable[..., testing.Report]
    failed: str
    words: str


def proposal(make, on):
    return lambda broken, **options: testing.check_proposal(make(broken), on=on, **options)


def kernel(make, on, **fixed):
    return lambda broken, **options: testing.check_kernel(make(broken), on=on, **fixed, **options)


def estimator(make, **fixed):
    return lambda broken, rng, **_: testing.check_estimator(make(broken), rng=rng, **fixed)


def distribution(make):
    return lambda broken, **options: testing.check_distribution(make(broken), **options)


def target(make):
    return lambda broken, rng, **_: testing.check_target(make(broken), rng=rng)


def conditional(broken, **options):
    fn = pair_conditionals(0.4 if broken else 0.36)["x[0]"]
    joint = mc.Density(TILTED.logpdf, mc.Real(2), vectorized=True)
    return testing.check_conditional("x[0]", fn, joint, **options)


def recentring(broken, rng, **_):
    # The default does not reliably show a fault that fades as one over the ensemble's size.
    return testing.check_kernel(Recentring(broken), on=NORMAL, rng=rng, draws=2_000_000)


def either(kind, broken, mended=None):
    return lambda is_broken: kind(broken if is_broken else mended)


INVARIANCE, SHARING = "invariance", "independent chains"

FAULTS = {
    "a missing Hastings term": Fault(proposal(either(Scaling, 0, 1), GAMMA), INVARIANCE, "missing"),
    "a reversed Hastings term": Fault(
        proposal(either(Scaling, -1, 1), GAMMA), INVARIANCE, "reversed"
    ),
    "90% of the Hastings term": Fault(
        proposal(either(Scaling, 0.9, 1), GAMMA), INVARIANCE, "% of what it should be"
    ),
    "a drift of 0.02 sd": Fault(proposal(Drifting, NORMAL), INVARIANCE, "drift"),
    "a Jacobian exponent off by one in 3-D": Fault(
        proposal(Dilation, NORMAL_3D), INVARIANCE, "Jacobian"
    ),
    "clipping just inside a bound": Fault(proposal(Clipping, HALF), INVARIANCE, "clipping"),
    "clipping right at a bound": Fault(
        proposal(lambda broken: Clipping(broken, 0), GAMMA), "detailed balance", "clipping"
    ),
    "redrawing until inside the support": Fault(proposal(Redrawing, HALF), INVARIANCE, "redraws"),
    "an integer walk that bounces at 0": Fault(
        proposal(Bouncing, stats.poisson(2)), INVARIANCE, "missing"
    ),
    "a fault only after tuning": Fault(proposal(WrongOnceTuned, GAMMA), INVARIANCE, "once tuned"),
    "one step shared by all chains": Fault(proposal(SharedNoise, NORMAL), SHARING, "share random"),
    "antithetic pairs of chains": Fault(proposal(Antithetic, NORMAL), SHARING, "share random"),
    "a scale taken from the other chains": Fault(
        proposal(Peeking, NORMAL), "undeclared ensemble", "other chains"
    ),
    "a generator of its own": Fault(proposal(OwnGenerator, NORMAL), "reproducibility", "rng"),
    "a rotation that keeps every marginal": Fault(
        kernel(Rotation, ROUND), "detailed balance", "rotation"
    ),
    "a stale cached log density": Fault(kernel(Stale, GAMMA), "cached density", "stale"),
    "a stale cached gradient": Fault(
        kernel(StaleGradient, NORMAL), "cached gradient", "slope is stale"
    ),
    "one uniform shared by all chains": Fault(kernel(OneUniform, GAMMA), SHARING, "share random"),
    "one uniform, under cover of lockstep": Fault(
        kernel(lambda broken: OneUniform(broken, True), GAMMA), SHARING, "share random"
    ),
    "an undeclared batch-wide choice": Fault(
        kernel(either(OneScale, False, True), NORMAL), SHARING, "lockstep"
    ),
    "chains that never move": Fault(kernel(Frozen, NORMAL), "movement", "do not move"),
    "a wrong update of hidden state": Fault(
        kernel(Guided, NORMAL, warm_up=40), INVARIANCE, "warm-up"
    ),
    "a stretch move's exponent off by one": Fault(
        kernel(either(Stretching, "exponent"), NORMAL_3D), INVARIANCE, "Jacobian"
    ),
    "one uniform shared by an ensemble": Fault(
        kernel(either(Stretching, "uniform"), NORMAL_3D), SHARING, "share random"
    ),
    "an ensemble's mean that includes the mover (2,000,000 steps)": Fault(
        recentring, SHARING, "includes itself"
    ),
    "a wrong conditional in Gibbs": Fault(
        kernel(lambda broken: mc.Gibbs(pair_conditionals(0.4 if broken else 0.36)), TILTED),
        INVARIANCE,
        "conditional",
    ),
    "a wrong conditional, with no joint draws": Fault(conditional, "density", "too high"),
    "an error bar that ignores autocorrelation": Fault(
        estimator(NaiveMean, truth=3), "coverage", "autocorrelation"
    ),
    "an error bar that is a standard deviation": Fault(
        estimator(WideMean), "error bar", "too large"
    ),
    "a variance divided by n": Fault(
        estimator(Variance, on=stats.uniform(), truth=1 / 12, traces="independent"),
        "bias",
        "16 draws",
    ),
    "a mean that ignores the weights": Fault(
        estimator(Unweighted, traces="weighted"), "bias", "weights"
    ),
    "draws whose scale is 4% off": Fault(
        distribution(either(Exponential, "scale")), "density", "disagree"
    ),
    "repeated draws": Fault(
        distribution(either(Exponential, "repeats")), "independent draws", "not independent"
    ),
    "a density that integrates to 1.05": Fault(
        distribution(either(Exponential, "constant")), "normalization", "above 1"
    ),
    "a wrong from_uniform": Fault(
        distribution(either(Exponential, "uniforms")), "from_uniform", "different distributions"
    ),
    "wrong weights on distant modes": Fault(distribution(TwoModes), "density", "too low"),
    "a density that mixes rows": Fault(target(either(Bowl, "rows")), "row independence", "mixes"),
    "a sum over the wrong axis": Fault(target(either(Bowl, "axis")), "shape", "axis=1"),
    "NaN inside the space": Fault(target(either(Bowl, "nan")), "NaN", "-inf"),
    "a wrong gradient": Fault(target(either(Bowl, "gradient")), "gradient", "x[2]"),
}

# These get the default draws. To save time, the others get fewer.
SLIGHT = {
    "90% of the Hastings term",
    "a drift of 0.02 sd",
    "draws whose scale is 4% off",
}


def draws_for(name):
    return None if name in SLIGHT else 200_000
