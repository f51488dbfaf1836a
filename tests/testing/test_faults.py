"""The kit catches each broken component, names the cause, and passes its mended twin."""

import pytest

from tests.testing.faults import FAULTS

# These are slight, so they get the default. A tenth of that shows the others.
SLIGHT = {
    "90% of the Hastings term",
    "a drift of 0.02 sd",
    "draws whose scale is 4% off",
    "an ensemble's mean that includes the mover",
}


@pytest.mark.parametrize("name", FAULTS)
def test_a_fault_is_caught_and_its_twin_passes(name):
    fault, draws = FAULTS[name], None if name in SLIGHT else 200_000
    report = fault.check(True, rng=0, draws=draws)
    assert not report.passed
    assert report.failed == fault.failed, report
    assert fault.words in report.reason
    mended = fault.check(False, rng=0, draws=draws)
    assert mended.passed, mended
