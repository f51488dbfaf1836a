import subprocess
import sys

import numpy as np
import pytest

import mcframe as mc
from mcframe.inputs.extras import import_extra


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (3.14159, 0.0123, "3.142 ± 0.012"),
        (-12345.6, 250.0, "-12346 ± 250"),
        (6.22096e-16, 1.3e-18, "6.221e-16 ± 1.3e-18"),
        (1.0, np.nan, "1 ± nan"),
        (np.array([1.0, 2.0]), np.array([0.1, 0.01]), "[1.00 ± 0.10, 2.000 ± 0.010]"),
    ],
)
def test_an_estimate_prints_the_digits_that_its_error_justifies(value, error, text):
    assert str(mc.Estimate(value, error)) == f"{mc.Estimate(value, error)}" == text


def test_an_estimate_takes_a_format_and_always_shows_its_warnings():
    estimate = mc.Estimate(1.0, 0.5, warnings="Too few.")
    assert f"{estimate:.1f}" == "1.0 ± 0.5\n  warning: Too few."
    assert estimate.interval == pytest.approx((0.02, 1.98), abs=1e-3)


def test_only_an_ok_finding_is_ok():
    assert [mc.Finding("a", 1, s).ok for s in ("ok", "fail", "undefined")] == [True, False, False]
    with pytest.raises(mc.InputError, match="'fine'"):
        mc.Finding("a", 1, "fine")


def test_errors_and_warnings_have_the_usual_bases():
    assert {mc.Error, ValueError} < set(mc.InputError.__mro__)
    assert issubclass(mc.SamplingError, mc.Error)
    for category in (mc.ConvergenceWarning, mc.DensityWarning, mc.PluginWarning):
        assert issubclass(category, UserWarning)


def test_a_missing_extra_gives_the_install_command():
    with pytest.raises(ImportError, match=r"pip install not_installed_anywhere$"):
        import_extra("not_installed_anywhere.pyplot", "plot")


def test_the_public_names_import_neither_scipy_stats_nor_an_extra():
    program = """
import sys
import mcframe as mc
for name in mc.__all__:
    getattr(mc, name)
mc.plugins.available("kernel")
print(*sys.modules)
"""
    result = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, check=True
    )
    loaded = set(result.stdout.split())
    assert "mcframe.samplers.mcmc.sampler" in loaded
    extras = {"arviz", "distributed", "hypothesis", "jax", "loky", "matplotlib", "pytest", "zarr"}
    assert not loaded & {"scipy.stats", *extras}


@pytest.mark.parametrize("status", ["ok", "fail", "undefined"])
def test_a_finding_is_true_only_if_it_is_ok(status):
    assert bool(mc.Finding("name", 1.0, status)) == (status == "ok")
