"""`check_transform` passes a right map, and names each fault of a wrong one."""

import attrs
import numpy as np
import pytest

import mcframe as mc
from mcframe.testing import check_transform


@attrs.frozen
class Sinh(mc.Transform):
    fault: str | None = None

    def forward(self, z):
        x, slope, own = np.sinh(z), np.cosh(z), np.tanh(z)
        log_jacobian = np.log(slope).sum(axis=None if self.fault == "rows" else 1)
        if self.fault == "writes":
            z[:] = x

        def pull_back(gradient):
            if self.fault == "writes gradient":
                gradient *= 2
            return gradient * slope + (self.fault != "pull-back") * own

        image = x, -log_jacobian if self.fault == "sign" else log_jacobian, pull_back
        return image[:2] if self.fault == "pair" else image

    def inverse(self, x):
        return np.arcsinh(np.abs(x) if self.fault == "inverse" else x)


@attrs.frozen
class Funnel(mc.Transform):
    """Runs in any dimension, but its Jacobian is that of `size`."""

    size: int

    def forward(self, z):
        x = np.hstack([z[:, :1], z[:, 1:] * np.exp(z[:, :1])])

        def pull_back(g):
            first = g[:, 0] + (g * x)[:, 1:].sum(axis=1) + self.size - 1
            return np.column_stack([first, g[:, 1:] * np.exp(z[:, :1])])

        return x, (self.size - 1) * z[:, 0], pull_back

    def inverse(self, x):
        return np.hstack([x[:, :1], x[:, 1:] * np.exp(-x[:, :1])])


@pytest.mark.parametrize("on", [None, 1, 16, [[1, -2]], [[1e-3, 50], [-4, 2], [0, 0]]])
def test_a_right_map_passes(on):
    report = check_transform(Sinh(), on, rng=0)
    assert report.passed, report


@pytest.mark.parametrize("on", [None, 2, [[1, -2], [0.5, 3], [-1, 1]]])
@pytest.mark.parametrize(
    ("fault", "failed"),
    [
        ("sign", "log Jacobian"),
        ("pull-back", "pull-back"),
        ("inverse", "inverse"),
        ("rows", "row independence"),
        ("writes", "input"),
        ("writes gradient", "input"),
        ("pair", "interface"),
    ],
)
def test_a_fault_is_named(fault, failed, on):
    assert check_transform(Sinh(fault), on, rng=0).failed == failed


def test_the_dimension_is_found_by_trying():
    report = check_transform(Funnel(10), rng=0)
    assert report.passed
    assert "d = 10" in report.reason
    assert "DO NOT USE in 3 dimensions" in report.notes[0]
    assert check_transform(Funnel(10), 3, rng=0).failed == "log Jacobian"
    assert "on=" in check_transform(Funnel(40), rng=0).notes[0]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ((np.exp,), "needs an mc.Transform"),
        ((Sinh(), 0), "1 or more"),
        ((Sinh(), [1.0, 2.0]), "finite points"),
        ((Sinh(), [[np.nan]]), "finite points"),
    ],
)
def test_bad_input_is_refused(arguments, words):
    with pytest.raises(mc.InputError, match=words):
        check_transform(*arguments)
