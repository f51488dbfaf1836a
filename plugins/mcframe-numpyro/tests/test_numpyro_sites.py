"""Masks, weights, scans and moving bounds, against densities that are written out in SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from mcframe_numpyro import NumpyroModel
from numpyro import handlers
from numpyro.contrib.control_flow import scan
from scipy import special, stats

import mcframe as mc

Y = np.array([0.3, -1.1, 0.8, 1.9])
SEEN = np.array([True, False, True, True])
GAPPY = np.where(SEEN, Y, np.nan)
MU = np.array([-0.5, 1.0])
SIGMA = np.array([0.5, 2.0])
normal = stats.norm.logpdf


def centre():
    return numpyro.sample("mu", dist.Normal())


def spread():
    return numpyro.sample("sigma", dist.Exponential())


def assert_density(target, x, expected):
    np.testing.assert_allclose(target.log_density(x), expected, rtol=1e-12)


def as_arviz(target, **options):
    """What `to_arviz` makes of a run, without the cost of one."""

    class Stay(mc.Kernel):
        def step(self, rng, target, state):
            return state

    pytest.importorskip("arviz")
    return mc.to_arviz(mc.Sampler(target, Stay(), chains=2).burn_in(0).run(4, rng=0), **options)


def test_only_the_twins_that_the_model_reads_are_weighted():
    """An unread twin has the density N(0, σ) itself, as a power of it would not integrate to 1."""
    weights, counts = np.array([2.0, 1, 0.5, 4]), np.arange(4) < 3

    def model():
        sigma = spread()
        outer, inner = handlers.scale(scale=3.0), handlers.scale(scale=weights)
        with outer, numpyro.plate("row", 4), handlers.mask(mask=counts), inner:
            numpyro.sample("y", dist.Normal(0, sigma), obs=GAPPY, obs_mask=SEEN)

    twins = np.array([[0.1, 0.2, 0.3, 0.4]] * 2)
    data, free = (normal(each, 0, SIGMA[:, None]) for each in (Y, twins))
    expected = -SIGMA + data @ [6, 0, 1.5, 0] + free @ [1, 3, 1, 1]
    assert_density(NumpyroModel(model), {"sigma": SIGMA, "y_unobserved": twins}, expected)


def test_a_site_that_merely_ends_in_unobserved_keeps_its_mask():
    def model():
        each = dist.Normal(0, spread())
        gaps = numpyro.sample("age_unobserved", each.expand([2]).mask(False))
        numpyro.sample("age", each, obs=jnp.concatenate([Y, gaps]))

    expected = -SIGMA + normal([*Y, 0, 0], 0, SIGMA[:, None]).sum(axis=1)
    x = {"sigma": SIGMA, "age_unobserved": np.zeros((2, 2))}
    assert_density(NumpyroModel(model), x, expected)


def masked_by_method(mu):
    numpyro.sample("y", dist.Normal(mu + 0 * GAPPY).mask(SEEN), obs=GAPPY)


def masked_under_to_event(mu):
    numpyro.sample("y", dist.Normal(mu).expand([4]).mask(SEEN).to_event(1), obs=GAPPY)


def masked_in_a_scan(mu):
    def step(_, row):
        with handlers.mask(mask=row[1]):
            return None, numpyro.sample("y", dist.Normal(mu), obs=row[0])

    scan(step, None, (GAPPY, SEEN))


def masked_around_a_scan(mu):
    with handlers.mask(mask=SEEN):
        scan(lambda _, y: (None, numpyro.sample("y", dist.Normal(mu), obs=y)), None, GAPPY)


def masked_pandas_column(mu):
    with numpyro.plate("row", 4), handlers.mask(mask=SEEN):
        numpyro.sample("y", dist.Normal(mu), obs=pd.Series(GAPPY))


@pytest.mark.parametrize(
    "observe",
    [
        masked_by_method,
        masked_under_to_event,
        masked_in_a_scan,
        masked_around_a_scan,
        masked_pandas_column,
    ],
)
def test_masked_nan_reaches_neither_density_nor_gradient_nor_likelihood(observe):
    def model():
        mu = centre()
        with handlers.scale(scale=2.0):
            observe(mu)

    target, x, terms = NumpyroModel(model), {"mu": MU}, normal(Y[SEEN], MU[:, None])
    assert_density(target, x, normal(MU) + 2 * terms.sum(axis=1))
    np.testing.assert_allclose(target.gradient(x)["mu"], 2 * Y[SEEN].sum() - 7 * MU)
    if observe is masked_under_to_event:  # The whole vector is one observation.
        terms = terms.sum(axis=1)
    np.testing.assert_allclose(target.log_likelihood(x)["y"], terms)


def test_data_observed_in_a_scan_have_a_likelihood():
    def model():
        mu = centre()
        numpyro.sample("first", dist.Normal(mu), obs=Y[0])
        with handlers.condition(data={"rest": jnp.asarray(Y[1:])}):
            scan(
                lambda last, _: (numpyro.sample("rest", dist.Normal(mu * last)), None), Y[0], Y[1:]
            )

    target = NumpyroModel(model)
    found = target.log_likelihood({"mu": MU})
    np.testing.assert_allclose(found["first"], normal(Y[0], MU))
    np.testing.assert_allclose(found["rest"], normal(Y[1:], MU[:, None] * Y[:-1]))
    np.testing.assert_array_equal(target.observed()["rest"], Y[1:])


@pytest.mark.parametrize("beside_whole_data", [False, True])
def test_masked_data_keep_the_labels_of_their_plate(beside_whole_data):
    def model():
        with numpyro.plate("school", 4):
            mu = centre()
            numpyro.sample("maths", dist.Normal(mu).mask(SEEN), obs=Y)
            if beside_whole_data:
                numpyro.sample("reading", dist.Normal(mu), obs=Y)

    data = as_arviz(NumpyroModel(model), coords={"school": list("ABCD")})
    axis = "school_maths" if beside_whole_data else "school"
    assert data.observed_data["maths"].to_series().to_dict() == {"A": 0.3, "C": 0.8, "D": 1.9}
    expected = normal(0.8, data.posterior["mu"].sel(school="C"))
    np.testing.assert_allclose(data.log_likelihood["maths"].sel({axis: "C"}), expected)
    assert ("reading" in data.log_likelihood) == beside_whole_data


def test_scattered_cells_of_a_table_are_labelled_by_row_and_column():
    def model():
        mu = centre()
        with numpyro.plate("column", 2), numpyro.plate("row", 2):
            numpyro.sample("y", dist.Normal(mu).mask(SEEN.reshape(2, 2)), obs=Y.reshape(2, 2))

    cells = as_arviz(NumpyroModel(model), coords={"row": ["a", "b"]}).observed_data["y"]
    assert cells.to_series().to_dict() == {"a, 0": 0.3, "b, 0": 0.8, "b, 1": 1.9}


def test_a_plate_that_fits_two_axes_of_a_deterministic_site_names_neither():
    def model():
        with numpyro.plate("row", 2):
            pairs = numpyro.sample("pairs", dist.Normal().expand([2]).to_event(1))
            numpyro.deterministic("twice", 2 * pairs)
            numpyro.deterministic("total", pairs.sum(axis=-1))

    expected = {"pairs": ["row", None], "twice": [None, None], "total": ["row"]}
    assert NumpyroModel(model).dims() == expected


def test_sites_of_size_zero_add_nothing():
    def model():
        mu = centre()
        gaps = numpyro.sample("gaps", dist.Normal(mu).expand([0]).mask(False))
        numpyro.sample("flags", dist.Bernoulli(0.5).expand([0]))
        scan(lambda _, y: (None, numpyro.sample("step", dist.Normal(mu))), None, np.zeros(0))
        numpyro.sample("shares", dist.Dirichlet(np.ones(3)).expand([0]))
        numpyro.sample("inner", dist.Uniform(0, jnp.exp(mu)).expand([0]))
        numpyro.sample("none", dist.Normal(mu), obs=np.zeros(0))
        numpyro.sample("y", dist.Normal(mu + gaps.sum()), obs=Y[0])

    target = NumpyroModel(model)
    assert_density(target, {"mu": MU}, normal(MU) + normal(Y[0], MU))
    assert set(target.observed()) == {"y"}


def test_data_may_have_a_bound_that_is_a_parameter():
    def model():
        numpyro.sample("y", dist.Uniform(0, spread()), obs=np.array([1.2, 1.6]))

    assert_density(NumpyroModel(model), {"sigma": SIGMA}, [-np.inf, -2 - 2 * np.log(2)])


def test_a_bound_may_move_at_each_step_of_a_scan():
    """A uniform site is a logistic one in its unconstrained coordinate, whatever its bounds."""

    def model():
        scan(lambda top, _: (numpyro.sample("x", dist.Uniform(0, top)), None), spread(), None, 2)

    u = np.array([[0.3, -1.0], [2.0, 0.5]])
    target, x = NumpyroModel(model), {"sigma": SIGMA, "x_unconstrained": u}
    assert_density(target, x, -SIGMA + stats.logistic.logpdf(u).sum(axis=1))
    expected = 0.5 * np.cumprod(special.expit(u[0]))
    with jax.enable_x64(True):
        _, derived = jax.jit(lambda x: target.fn(x))({name: each[0] for name, each in x.items()})
    np.testing.assert_allclose(derived["x"], expected)


def branches():
    numpyro.sample("y", dist.Normal(1.0 if centre() > 0 else 2.0), obs=0.0)


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (branches, "after the site 'mu', in `numpyro.sample.*jnp.where"),
        (lambda: np.exp(centre()), "after the site 'mu'.*jax.numpy"),
        (lambda y: centre(), "before its first site.*argument"),
        (lambda: (centre(), centre()), "unique names"),
        (lambda: numpyro.sample("y", dist.Normal(centre(), np.ones(3)), obs=Y), "site 'y'"),
        (lambda: numpyro.sample("y", dist.Poisson(spread()), obs=np.array([1, -2])), "-2 at .1."),
    ],
)
def test_a_model_that_fails_is_an_input_error_that_says_where(model, words):
    with pytest.raises(mc.InputError, match=words):
        NumpyroModel(model)


def test_an_enumerated_site_is_summed_out_and_still_drawn():
    def model():
        share = numpyro.sample("share", dist.Beta(2, 2))
        with numpyro.plate("value", len(Y)):
            label = numpyro.sample("label", dist.Bernoulli(share), infer={"enumerate": "parallel"})
            numpyro.sample("y", dist.Normal(label, 1), obs=Y)

    grid = np.linspace(0, 1, 2001)[:, None]
    one = grid * stats.norm.pdf(Y, 1)
    both = one + (1 - grid) * stats.norm.pdf(Y)
    weights = both.prod(axis=1) * stats.beta.pdf(grid[:, 0], 2, 2)
    truth = weights @ (one / both) / weights.sum()
    trace = mc.Sampler(NumpyroModel(model)).run(rng=0)
    assert trace.info["summed_out"] == ("label",)
    estimate = mc.Mean("label").estimate(trace)
    assert np.all(np.abs(estimate.value - truth) < 4 * estimate.error)
