"""The programs that wrote the committed stores, in public names alone.

Each stands for a user's script, which no release may break: add to them, and change none.
"""

import attrs
import numpy as np
import scipy.stats as st

import mcframe as mc
from mcframe import graphical as g

SPACE = mc.Named(z=mc.Real(2), tau=mc.Positive())


def skewed(p):
    z = p["z"]
    return -0.5 * z[..., 0] ** 2 - 2 * (z[..., 1] - z[..., 0]) ** 2 + np.log(p["tau"]) - p["tau"]


class OwnWalk(mc.Kernel):
    """A user's kernel, which tunes itself."""

    unconstrained = True

    def __init__(self, scale=0.5):
        self.scale = scale

    def step(self, rng, target, state):
        x = state.position
        y = x + self.scale * rng.standard_normal(x.shape)
        new = target.log_density(y)
        accepted = np.log(rng.random(len(x))) < new - state.log_density
        return mc.State(
            np.where(accepted[:, None], y, x),
            np.where(accepted, new, state.log_density),
            stats={"accepted": accepted},
        )

    def adapt(self, rng, target, window):
        return OwnWalk(self.scale * np.exp(window.stats["accepted"].mean() - 0.3))


@attrs.frozen
class OwnProposal(mc.Proposal):
    """A user's proposal, which tunes itself."""

    scale: float = 0.5
    unconstrained = True

    def propose(self, rng, x):
        return x + self.scale * rng.standard_normal(x.shape), np.zeros(len(x))

    def adapt(self, rng, target, window):
        return OwnProposal(self.scale * float(np.exp(window.stats["accepted"].mean() - 0.3)))


def ordered():
    space = mc.Named(cuts=mc.Ordered(2), share=mc.Simplex(3), rate=mc.Interval(0, 2))
    return mc.Density(lambda p: -0.5 * p["cuts"] @ p["cuts"] + np.log(p["share"][0]), space)


def slope(p):
    pull = 4 * (p["z"][:, 1] - p["z"][:, 0])
    return {"z": np.column_stack([pull - p["z"][:, 0], -pull]), "tau": 1 / p["tau"] - 1}


def density(gradient=None):
    return mc.Density(skewed, SPACE, gradient=gradient, vectorized=True)


def posterior():
    prior = {"z": st.norm([0, 0], 2), "tau": st.expon()}
    return mc.Posterior(prior, skewed, vectorized=True)


def counts():
    space = mc.Named(k=mc.Integer(0, 30), x=mc.Real())
    return mc.Density(lambda p: -0.5 * (p["x"] - p["k"] / 9) ** 2, space, vectorized=True)


def network():
    states = {"rain": ["no", "yes"], "hose": ["off", "on"], "wet": ["no", "yes"]}
    wet = [[[0.9, 0.1], [0.2, 0.8]], [[0.3, 0.7], [0.1, 0.9]]]
    tables = {"rain": [0.8, 0.2], "hose": [0.5, 0.5], "wet": wet}
    return g.BayesianNetwork(states, tables, {"wet": ["rain", "hose"]}).given({"wet": "yes"})


def chains(kernel=None, target=None):
    return mc.Sampler(target or density(), kernel, chains=12).burn_in(25), 6


def mh(proposal):
    return mc.MetropolisHastings(proposal)


def simulate(rng, p):
    return p[:, None] + rng.standard_normal((len(p), 3))


def abc(kind, **options):
    return kind(st.norm(0, 2), simulate, [0.5, 1, 2], summary=lambda y: y.mean(axis=1), **options)


def tail(**options):
    return mc.RareEventSampler(st.norm(np.zeros(2)), lambda x: x.sum(axis=1), 5, **options), 2000


def conditionals(shift=0.0):
    blocks = {
        "a": lambda rng, p: rng.normal(0.5 * p["b"] + shift),
        "b": lambda rng, p: rng.normal(0.5 * p["a"]),
    }
    return mc.Sampler(mc.Named(a=mc.Real(), b=mc.Real()), mc.Gibbs(blocks), chains=4).burn_in(9), 60


def walk():
    return mc.Sampler(density(), mh(mc.RandomWalk()), chains=4)


# A program gives its sampler, and the draws or else the options of its run.
PROGRAMS = {
    "default": chains,
    "default with a gradient": lambda: chains(target=density(slope)),
    "default on integers": lambda: chains(target=counts()),
    "random walk": lambda: chains(mh(mc.RandomWalk())),
    "independent": lambda: chains(mh(mc.Independent(posterior().prior))),
    "crank-nicolson": lambda: chains(mh(mc.CrankNicolson())),
    "slice": lambda: chains(mc.Slice()),
    "stretch": lambda: chains(mc.Stretch()),
    "differential evolution": lambda: chains(mc.DifferentialEvolution()),
    "langevin": lambda: chains(mc.Langevin(), density(slope)),
    "hamiltonian": lambda: chains(mc.Hamiltonian(), density(slope)),
    "tempering": lambda: chains(mc.ParallelTempering(), posterior()),
    "cycle": lambda: chains(mc.Cycle([mh(mc.RandomWalk()), mh(mc.UniformWalk(1))])),
    "mixture": lambda: chains(mc.Mixture([mh(mc.RandomWalk()), mc.Stretch()])),
    "gibbs": lambda: chains(
        mc.Gibbs({"z": mh(mc.RandomWalk()), "tau": lambda rng, p: rng.gamma(2, size=len(p["z"]))})
    ),
    "own kernel": lambda: chains(OwnWalk()),
    "own proposal": lambda: chains(mh(OwnProposal())),
    "own kernel in a cycle": lambda: chains(mc.Cycle([OwnWalk(), mc.Slice()])),
    "all defaults": lambda: (mc.Sampler(posterior()), 8),
    "all defaults with a gradient": lambda: (mc.Sampler(density(slope)), 8),
    "one point at a time": lambda: chains(mh(mc.RandomWalk()), ordered()),
    "thinned": lambda: (mc.Sampler(density(), mc.Slice(), chains=4).burn_in(20).thin(3), 6),
    "conditionals": conditionals,
    "omitting": lambda: (walk().burn_in(30).omit("z"), 10),
    "annealed": lambda: (walk().anneal(mc.LinearCooling(3, 1), 20).burn_in(20), 10),
    "estimating": lambda: (walk().burn_in(30).estimate(tau=mc.Mean("tau")).check(mc.Ess(1)), 20),
    "until": lambda: (walk().burn_in(30), {"until": mc.Ess(20)}),
    "at its limit": lambda: (walk().burn_in(30), {"until": mc.Ess(10**4), "max_draws": 30}),
    "bare": lambda: (mc.Sampler(network()), {}),
    "bare direct": lambda: (mc.DirectSampler(st.bernoulli(0.3)), {}),
    "evidence rejection": lambda: (g.EvidenceRejection(network()), 200),
    "deriving": lambda: chains(
        mc.Slice(), mc.Density(lambda p: (skewed(p), {"twice": 2 * p["z"]}), SPACE)
    ),
    "network": lambda: chains(target=network()),
    "ising": lambda: chains(target=g.Ising((4, 4), coupling=0.3)),
    "likelihood weighting": lambda: (g.LikelihoodWeighting(network()), 600),
    "direct": lambda: (mc.DirectSampler(posterior().prior), 500),
    "antithetic": lambda: (mc.DirectSampler(st.gamma(3), points="antithetic"), 900),
    "sobol": lambda: (mc.DirectSampler(st.gamma(3), points="sobol"), 256),
    "adaptive rejection": lambda: (mc.DirectSampler(mc.AdaptiveRejection(st.gamma(3))), 300),
    "importance": lambda: (mc.ImportanceSampler(density(), posterior().prior, smooth=True), 500),
    "fitted importance": lambda: (mc.ImportanceSampler(density()), 500),
    "rare event": tail,
    "smc": lambda: (mc.SmcSampler(posterior(), particles=40, steps=2), 160),
    "nested": lambda: (mc.NestedSampler(posterior(), live_points=100), 300),
    "abc by tolerance": lambda: (abc(mc.AbcRejection, tolerance=0.1, adjust=True), 300),
    "abc by quantile": lambda: (abc(mc.AbcRejection, quantile=0.01), 300),
    "abc smc": lambda: (abc(mc.AbcSmc, tolerance=0.2, particles=100), 200),
}


def run(name, more=1, **options):
    """Run a program from the top, for `more` times its draws."""
    sampler, draws = PROGRAMS[name]()
    if not isinstance(draws, dict):
        return sampler.run(more * draws, rng=1, **options)
    # A run that its rule ends is taken further by a higher limit, or else by a least count.
    if "max_draws" in draws:
        return sampler.run(**{**draws, "max_draws": more * draws["max_draws"]}, rng=1, **options)
    least = {"bare": 300, "bare direct": 6000, "until": 400}[name] if more > 1 else None
    return sampler.run(least, **draws, rng=1, **options)
