"""A record gives what its function gives, however the function is written."""

import dataclasses
import functools
import math
import threading
from math import log
from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, interpolate, linalg, signal, sparse, special, stats

import mcframe as mc
from tests import emcee_style

pytest.importorskip("jax")
from mcframe.targets.recording.path import Path
from mcframe.targets.recording.record import Record

START = np.array([0.3, 0.8, 1.4])
RNG = np.random.default_rng(0)
DATA, DESIGN = RNG.normal(size=40), RNG.normal(size=(40, 3))
TIMES = np.linspace(0, 3, 40)


def check(function, start=START, spread=0.05, *, gradient=True):
    """Record at `start`, and compare at points around it. Gives the record."""
    start = np.asarray(start, float)
    target = mc.Density(function, mc.Real(len(start)))
    x = start * (1 + spread * np.random.default_rng(1).normal(size=(6, len(start))))
    record = Record(target, [start[None]], derived=True)
    found = record.with_gradient(x) if gradient else record.values(x)
    assert found.holds.all()
    np.testing.assert_allclose(found.table[:, 0], target.log_density(x), 1e-9, 1e-9)
    if gradient:
        step = 1e-6 * np.abs(x + 1e-3) * np.random.default_rng(2).normal(size=x.shape)
        rise = (target.log_density(x + step) - target.log_density(x - step)) / 2
        np.testing.assert_allclose(np.vecdot(found.table[:, 1:], step), rise, 1e-4, 1e-10)
    return record


def operations_in(function, start=START):
    path = Path(mc.Density(function, mc.Real(len(start))), start[None])
    return sum(len(slots) or 1 for _, slots in path._replay._stages)


@pytest.mark.parametrize("name", sorted(emcee_style.CASES.keys() - {"michaelis_menten_ode"}))
def test_a_function_as_users_of_emcee_write_them(name):
    check(*emcee_style.CASES[name](), spread=1e-3, gradient=name in emcee_style.TIME_SERIES[:4])


STEPS = [
    np.sin,
    np.tanh,
    np.abs,
    np.cumsum,
    np.sort,
    special.expit,
    lambda v: v[::-1],
    lambda v: np.roll(v, 1),
    lambda v: v[[0, 0, 2]],
    lambda v: v**2 / (1 + v**2),
    lambda v: np.clip(v, -0.5, 0.9),
    lambda v: np.where(v > 0.2, np.sqrt(v - 0.1), -v),
    lambda v: np.array([v[1], 0.5, math.atan(v[0])]),
    lambda v: np.append(v[1:], v.mean()),
    lambda v: DESIGN[:3].dot(v),
    lambda v: np.outer(v, v).T[1] / 3,
    lambda v: np.linalg.solve(np.eye(3) + np.outer(v, v), DATA[:3]),
    lambda v: np.interp(v, TIMES, DATA),
    lambda v: stats.norm.logpdf(v, v[0], 2),
    lambda v: v - special.logsumexp(v),
]


def written_through_a_view(a, b):
    table = np.zeros((2, 3))
    row, column = table[0], table[:, 1]
    row += a
    column[:] = b[:2]
    table.T[2] *= 2
    return table.sum(axis=0)


def looped(a, b):
    state, kept = a[0], []
    for t in range(30):
        state = 0.5 * np.tanh(state) + (b[t % 3] if DATA[t] > 0 else a[1] * DATA[t])
        kept.append(state)
    return np.array(kept[9::10])


JOINS = [np.add, np.subtract, np.multiply, np.maximum, np.logaddexp, written_through_a_view, looped]
EXPRESSIONS = st.recursive(
    st.sampled_from([lambda v: v, lambda v: v * DATA[:3], lambda v: DATA[3:6] + 0 * v[0]]),
    lambda inner: (
        st.builds(lambda f, e: lambda v: f(e(v)), st.sampled_from(STEPS), inner)
        | st.builds(lambda f, a, b: lambda v: f(a(v), b(v)), st.sampled_from(JOINS), inner, inner)
    ),
    max_leaves=6,
)


@settings(max_examples=20)
@given(st.lists(EXPRESSIONS, min_size=3, max_size=3))
def test_the_record_of_a_random_expression_agrees_with_numpy(expressions):
    with np.errstate(invalid="ignore"):
        check(lambda v: sum(each(v) @ DATA[:3] for each in expressions), gradient=False)


def test_a_loop_is_rolled_up_whatever_its_length():
    def arma(theta, length):
        errors, total = np.zeros(length), 0
        for t in range(2, length):
            mean = theta[0] * errors[t - 1] - 0.1 * theta[1] * errors[t - 2]
            errors[t] = DATA[t % 40] - mean if t % 7 else mean
            total -= errors[t] ** 2 / theta[2]
        return total

    short, long = (operations_in(functools.partial(arma, length=n)) for n in (200, 2000))
    assert short == long < 60
    check(functools.partial(arma, length=200))


def test_groups_of_unlike_sizes_are_computed_at_once():
    def hawkes(theta):
        rates = [theta[0] + np.exp(theta[1] * (TIMES[:i] - t)).sum() for i, t in enumerate(TIMES)]
        return sum(map(log, rates)) - theta[2]

    assert operations_in(hawkes) < 12
    check(hawkes)


def test_a_mask_that_moves_with_the_parameters_is_no_branch():
    def flare(theta):
        flux, late = np.zeros_like(TIMES), theta[1] < TIMES
        flux[late] = theta[0] * np.sqrt(TIMES[late] - theta[1])
        early = np.where(theta[2] > TIMES)
        flux[early] += (theta[2] - TIMES[early]) ** 2
        flux[flux > 2] = 2
        return -np.sum((DATA - flux) ** 2) - np.mean(flux[late] * 0 + theta[0])

    check(flare, spread=0.3)


def test_the_root_of_a_number_that_underflows_has_a_gradient():
    check(lambda theta: np.sum(np.sqrt(np.exp(-theta[1] * (20 * TIMES) ** 2))) + theta[0])


SPLINE, LINE = interpolate.CubicSpline(TIMES, DATA), interpolate.interp1d(TIMES, DATA, "cubic")


class Pair(NamedTuple):
    a: float
    b: float

    @property
    def length(self):
        return math.hypot(*self)


GRID = interpolate.RegularGridInterpolator((TIMES, TIMES[:3] * 9), DESIGN)
SPARSE = sparse.csr_array(np.where(DESIGN > 0, DESIGN, 0))
LIBRARY = {
    "splines": lambda v: SPLINE(v).sum() + LINE(v[0]) + interpolate.CubicSpline([0, 1, 3], v)(2.0),
    "filter": lambda v: signal.lfilter([1, v[1]], [1, -v[0]], DATA) @ DATA,
    "grid": lambda v: GRID(v[:2])[0] + interpolate.BSpline([0, 0, 1, 2, 2], v, 1)(TIMES[:9]).sum(),
    "quad": lambda v: integrate.quad(lambda t, a: math.exp(-a * t * v[1]), 0, v[2], args=v[0])[0],
    "vectorize": lambda v: np.vectorize(lambda y: y * v[0] if y > 0 else math.exp(v[1]))(
        DATA
    ).sum(),
    "tuple": lambda v: Pair(*v[:2]).length,
    "sparse": lambda v: np.sum(np.tanh(SPARSE @ v)),
    "cholesky": lambda v: linalg.cho_solve(linalg.cho_factor(np.eye(3) + np.outer(v, v)), v).sum(),
    "bessel": lambda v: special.kv(v[0], v[1]) + special.betainc(v[1], v[2], v[0]),
    "add.at": lambda v: np.add.at(z := np.zeros(2), [0, 1, 0], v) or z[0] * z[1],
    "index": lambda v: (
        DATA[int(np.searchsorted(TIMES, v[2]))] * 0 + v[np.argmax(v)] + np.r_[v, 1][2]
    ),
    "families": lambda v: (
        stats.t(v[2] + 2, v[0], v[1]).logpdf(DATA).sum()
        + stats.gamma.logpdf(TIMES[1:], v[2], scale=v[1]).sum()
        + stats.nbinom.logpmf([0, 3], v[2], v[0]).sum()
        + stats.truncnorm.logpdf(v[1], -v[0], np.inf)
        + stats.weibull_min.logsf(2.0, v[2])
        + np.log(stats.uniform.pdf(DATA, v[0], v[1]) + 0.1)[:2].sum()
        + stats.multivariate_normal(v, np.diag(v) + 0.1).logpdf(DESIGN).sum()
    ),
}


@pytest.mark.parametrize("name", LIBRARY)
def test_a_function_of_scipy(name):
    check(LIBRARY[name], spread=0.01)


def test_pandas_columns_with_missing_values():
    frame = pytest.importorskip("pandas").DataFrame({"x": TIMES, "y": np.append(np.nan, DATA[1:])})
    check(lambda v: -((frame["y"] - v[0] - v[1] * frame.x) ** 2).sum() + (v[2] * frame.x).values[3])


def test_a_series_of_parameters_is_looked_up_by_label():
    pd = pytest.importorskip("pandas")
    groups = pd.Series(list("cabbca"))
    check(lambda v: (groups.map(s := pd.Series(v, list("abc"))) * DATA[:6]).sum() * s["b"])


class Base:
    def prior(self, theta):
        return -math.fabs(theta[0])


@dataclasses.dataclass
class Line:
    slope: float

    @property
    def values(self):
        return np.array([self.slope * t for t in TIMES])


class Model(Base):
    def __init__(self):
        self.calls, self.work, self.seen = 0, np.zeros(40), []

    def prior(self, theta):
        return 2 * super().prior(theta)

    def __call__(self, theta):
        import math

        self.calls += 1
        self.seen.append(theta[0])
        np.subtract(DATA, Line(theta[1]).values, out=self.work)
        return self.prior(theta) - self.work.dot(self.work) - math.log(float(theta[2]))


def test_recording_leaves_the_users_objects_as_they_were():
    model = Model()
    Record(mc.Density(model, mc.Real(3)), [START[None]], derived=True)
    assert (model.calls, model.seen, model.work.any()) == (0, [], False)
    check(model)


def test_another_thread_sees_no_change_while_a_function_is_recorded():
    def state():
        return np.array, np.zeros, math.log, log, stats.norm.logpdf, type(np.zeros(2)), float

    recording, looked, seen = threading.Event(), threading.Event(), []

    def function(theta):
        recording.set()
        looked.wait(10)
        return log(np.array([theta[0], 1])[0])

    thread = threading.Thread(
        target=lambda: (recording.wait(10), seen.append(state()), looked.set())
    )
    before = state()
    thread.start()
    Record(mc.Density(function, mc.Real(3)), [START[None]], derived=True)
    thread.join()
    assert seen == [before] == [state()]
    assert function.__globals__["np"] is np


def test_a_record_knows_where_it_does_not_hold():
    record = check(lambda v: -np.inf if not 0 < v[0] < 1 else -v @ v)
    assert record.values(np.array([START, -START])).holds.tolist() == [True, False]


def test_a_function_that_catches_everything_cannot_hide_what_was_not_recorded():
    def function(theta):
        try:
            return -special.jn_zeros(0, 1)[0] * np.frombuffer(theta.tobytes())[0]
        except BaseException:
            return 0.0

    with pytest.raises(mc.InputError, match=r"line \d+ .*tobytes"):
        Record(mc.Density(function, mc.Real(3)), [START[None]], derived=True)
