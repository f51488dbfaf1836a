"""Hierarchical models from posteriordb, in the centred form, as densities of one point.

    model = ALL["schools"]()
    mc.JaxDensity(lambda p: model.log_density(p, jnp), model.space())   # with a gradient
    mc.Density(model.log_density, model.space())                        # plain NumPy

`effects` lists each normal random effect with its mean and sd, so that a benchmark can give a
peer the non-centred form. A sampler must learn that structure from the density alone.
"""

import json
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

import mcframe as mc
from tests.reference import reference_file


def _read(name):
    return json.loads(reference_file("hierarchical", f"{name}.json").read_text())


def load(name):
    return {k: np.array(v) for k, v in _read(name)["data"].items()}


def reference(name):
    """The mean, sd and ESS of each quantity of `watched`, from long non-centred runs."""
    return _read(name)["reference"]


@dataclass
class Model:
    real: dict
    positive: dict
    effects: dict  # name -> (size, p -> (mean, sd))
    rest: Callable  # (p, xp) -> the log of the other priors and of the likelihood
    below: dict = field(default_factory=dict)  # upper bounds of positive parameters

    def log_density(self, p, xp=np):
        return self.rest(p, xp) + sum(
            normal(p[k], *law(p), xp) for k, (_, law) in self.effects.items()
        )

    def space(self):
        return mc.Named(
            **{k: mc.Real(n) for k, n in self.real.items()},
            **{
                k: mc.Interval(0, self.below[k], n) if k in self.below else mc.Positive(n)
                for k, n in self.positive.items()
            },
            **{k: mc.Real(n) for k, (n, _) in self.effects.items()},
        )


def watched(model, chains):
    """What meets the reference: each positive parameter's log, and the others' first five."""
    found = {f"log {k}": np.log(np.asarray(chains[k])) for k in model.positive}
    for name in [*model.real, *model.effects]:
        values = np.asarray(chains[name])
        found |= (
            {name: values}
            if values.ndim == 2
            else {f"{name}[{i}]": values[..., i] for i in range(min(5, values.shape[2]))}
        )
    return found


def normal(x, mean, sd, xp):
    return xp.sum(-0.5 * ((x - mean) / sd) ** 2 - xp.log(sd))


def cauchy(x, scale, xp):
    return -xp.sum(xp.log1p((x / scale) ** 2))


def logistic(successes, trials, eta, xp):
    return xp.sum(successes * eta - trials * xp.logaddexp(0, eta))


def scalars(names):
    return dict.fromkeys(names.split(), ())


def schools():
    d = load("schools")

    def rest(p, xp):
        return (
            normal(p["mu"], 0, 5, xp)
            + cauchy(p["tau"], 5, xp)
            + normal(d["y"], p["theta"], d["sigma"], xp)
        )

    return Model(scalars("mu"), scalars("tau"), {"theta": (8, lambda p: (p["mu"], p["tau"]))}, rest)


def seeds():
    d = load("seeds")
    design = np.column_stack([np.ones(len(d["n"])), d["x1"], d["x2"], d["x1"] * d["x2"]])

    def rest(p, xp):
        priors = normal(p["alpha"], 0, 1e3, xp) - 0.999 * xp.log(p["tau"]) - 1e-3 * p["tau"]
        return priors + logistic(d["n"], d["N"], xp.dot(design, p["alpha"]) + p["b"], xp)

    return Model(
        {"alpha": 4}, scalars("tau"), {"b": (len(design), lambda p: (0, p["tau"] ** -0.5))}, rest
    )


def rats():
    d = load("rats")
    rat = d["rat"] - 1

    def rest(p, xp):
        mean = p["alpha"][rat] + p["beta"][rat] * (d["x"] - d["xbar"])
        return -(p["mu_alpha"] ** 2 + p["mu_beta"] ** 2) / 2e4 + normal(
            d["y"], mean, p["sigma_y"], xp
        )

    effects = {
        k: (int(d["N"]), lambda p, k=k: (p[f"mu_{k}"], p[f"sigma_{k}"])) for k in ("alpha", "beta")
    }
    return Model(
        scalars("mu_alpha mu_beta"), scalars("sigma_y sigma_alpha sigma_beta"), effects, rest
    )


def radon():
    d = load("radon")
    county, counties = d["county_idx"] - 1, int(d["J"])

    def rest(p, xp):
        mean = p["alpha"][county] + d["floor_measure"] * p["beta"][county]
        priors = -0.5 * (p["sigma_y"] ** 2 + p["sigma_alpha"] ** 2 + p["sigma_beta"] ** 2)
        return (
            priors
            - (p["mu_alpha"] ** 2 + p["mu_beta"] ** 2) / 200
            + normal(d["log_radon"], mean, p["sigma_y"], xp)
        )

    effects = {
        k: (counties, lambda p, k=k: (p[f"mu_{k}"], p[f"sigma_{k}"])) for k in ("alpha", "beta")
    }
    return Model(
        scalars("mu_alpha mu_beta"), scalars("sigma_y sigma_alpha sigma_beta"), effects, rest
    )


def lsat():
    d = load("lsat")
    answers = np.repeat(d["response"], np.diff(d["culm"], prepend=0), axis=0)

    def rest(p, xp):
        priors = (
            normal(p["alpha"], 0, 100, xp)
            + normal(p["beta"], 0, 100, xp)
            + normal(p["theta"], 0, 1, xp)
        )
        return priors + logistic(answers, 1, p["beta"] * p["theta"][:, None] - p["alpha"], xp)

    return Model({"alpha": 5, "theta": len(answers)}, scalars("beta"), {}, rest)


def traffic():
    d = load("traffic")
    left, right, n = d["node1"] - 1, d["node2"] - 1, int(d["N"])

    def rest(p, xp):
        rho = p["rho"]
        effect = xp.sqrt(1 - rho) * p["theta"] + xp.sqrt(rho / d["scaling_factor"]) * p["phi"]
        log_rate = np.log(d["E"]) + p["beta0"] + effect * p["sigma"]
        spatial = (
            -0.5 * xp.sum((p["phi"][left] - p["phi"][right]) ** 2)
            - 0.5 * (xp.sum(p["phi"]) / (0.001 * n)) ** 2
        )
        priors = -0.5 * (
            p["beta0"] ** 2
            + p["sigma"] ** 2
            + xp.sum(p["theta"] ** 2)
            + xp.log(rho)
            + xp.log1p(-rho)
        )
        return priors + spatial + xp.sum(d["y"] * log_rate - xp.exp(log_rate))

    return Model({"beta0": (), "theta": n, "phi": n}, scalars("sigma rho"), {}, rest, {"rho": 1})


ALL = {f.__name__: f for f in (schools, seeds, rats, radon, lsat, traffic)}
