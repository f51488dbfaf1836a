"""Independent draws against bare scripts and SciPy; Sobol points; rare events."""

import numpy as np
from scipy import stats
from scipy.stats.sampling import TransformedDensityRejection

import mcframe as mc
from tests.benchmarks.measure import median_times, table

N = 10**6
NORMAL, CAUCHY, GAMMA = stats.norm(), stats.cauchy(), stats.gamma(3)


def with_error(values):
    return values.mean(), values.std(ddof=1) / np.sqrt(len(values))


def banana(x):
    return -10 * (x[:, 0] ** 2 - x[:, 1]) ** 2 - (x[:, 1] - 0.25) ** 4


def direct(distribution, f):
    def bare():
        return with_error(f(distribution.rvs(N, random_state=np.random.default_rng(1))))

    sampler = mc.DirectSampler(distribution).estimate(mean=mc.Mean(f))
    return lambda: sampler.run(N, rng=1), bare


def unbiased():
    def bare():
        x = CAUCHY.rvs(N, random_state=np.random.default_rng(1))
        return with_error(np.exp(NORMAL.logpdf(x) - CAUCHY.logpdf(x)) * (x > 3))

    sampler = mc.ImportanceSampler(NORMAL, CAUCHY).estimate(p=mc.Probability(lambda x: x > 3))
    return lambda: sampler.run(N, rng=1), bare


def self_normalised():
    proposal = stats.multivariate_t([0, 0.4], df=4)

    def bare():
        x = proposal.rvs(N, random_state=np.random.default_rng(1))
        log_weights = banana(x) - proposal.logpdf(x)
        weights = np.exp(log_weights - log_weights.max())
        weights /= weights.sum()
        mean = weights @ x[:, 1]
        return mean, np.linalg.norm(weights * (x[:, 1] - mean))

    target = mc.Density(banana, mc.Real(2), vectorized=True)
    sampler = mc.ImportanceSampler(target, proposal).estimate(y=mc.Mean("x[1]"))
    return lambda: sampler.run(N, rng=1), bare


class Bell:
    """The standard normal's density and its derivative, as SciPy's method takes them."""

    def pdf(self, x):
        return np.exp(-0.5 * x * x)

    def dpdf(self, x):
        return -x * np.exp(-0.5 * x * x)


def adaptive(gradient):
    target = mc.Density(lambda x: -0.5 * x * x, mc.Real(), gradient=gradient, vectorized=True)
    return (
        lambda: mc.AdaptiveRejection(target).draw(np.random.default_rng(1), N),
        lambda: TransformedDensityRejection(Bell(), random_state=np.random.default_rng(1)).rvs(N),
    )


def speed():
    cases = [
        ("direct: E[X²], normal", direct(NORMAL, np.square), "bare script"),
        ("direct: E[log X], gamma", direct(GAMMA, np.log), "bare script"),
        ("importance, unbiased: P(X > 3)", unbiased(), "bare script"),
        ("importance, self-normalised: banana", self_normalised(), "bare script"),
        ("adaptive rejection, tangents", adaptive(np.negative), "SciPy's TDR"),
        ("adaptive rejection, secants", adaptive(None), "SciPy's TDR"),
    ]
    rows = []
    for name, pair, peer in cases:
        ours, theirs = median_times(*pair, repeats=9)
        times = f"{1e3 * ours:.0f}", f"{1e3 * theirs:.0f}"
        rows.append([name, peer, *times, f"{ours / theirs:.2f}"])
    return table(["10⁶ draws", "beside", "mcframe, ms", "other, ms", "ratio"], rows)


def even_points():
    cube, truth = stats.uniform(np.zeros(5)), (np.e - 1) ** 5
    mean = mc.Mean(lambda x: np.exp(x.sum(axis=1)))
    errors = {}
    for points in ("random", "antithetic", "latin", "halton", "sobol"):
        sampler = mc.DirectSampler(cube, points=points)
        misses = [mean.estimate(sampler.run(2**16, rng=seed)).value - truth for seed in range(20)]
        errors[points] = np.sqrt(np.mean(np.square(misses)))
    rows = [
        [name, f"{error:.2g}", f"{errors['random'] / error:.1f}"] for name, error in errors.items()
    ]
    return table(["points", "root mean square error", "cut by"], rows)


def rare_events():
    normals, z = stats.multivariate_normal(np.zeros(20)), NORMAL.isf
    cases = [
        ("X > 8", NORMAL, lambda x: x, 8, NORMAL.sf(8)),
        ("sum of 20 normals", normals, lambda x: x.sum(axis=1), 20**0.5 * z(1e-9), 1e-9),
        (
            "their sum of squares",
            normals,
            lambda x: np.vecdot(x, x),
            stats.chi2.isf(1e-9, 20),
            1e-9,
        ),
        ("their largest size", normals, lambda x: abs(x).max(axis=1), z(1e-9 / 40), 1e-9),
        ("their smallest", normals, lambda x: x.min(axis=1), z(1e-9 ** (1 / 20)), 1e-9),
    ]
    rows = []
    for name, distribution, score, level, truth in cases:
        trace = mc.RareEventSampler(distribution, score, level).run(rng=1)
        found = trace.estimates["probability"]
        figures = f"{found.value:.3g}", f"{found.error / found.value:.1%}", f"{trace.evaluations:,}"
        rows.append([name, f"{truth:.3g}", *figures])
    return table(["score", "truth", "estimate", "error", "scores"], rows)


def main():
    print("# Independent draws\n")
    print(
        "A bare script makes the same SciPy calls and computes the mean and its error. Adaptive "
        "rejection and `TransformedDensityRejection` (TDR) draw a normal, set-up included. Times "
        "are medians of 9 runs in turn."
    )
    print(speed())
    print("The integral of exp(x₁ + … + x₅) over the unit cube, from 2¹⁶ draws, over 20 seeds:")
    print(even_points())
    print("A bare `RareEventSampler(...).run()`, with its search counted:")
    print(rare_events(), end="")


if __name__ == "__main__":
    main()
