"""The kit catches each broken component, names the cause, and passes its mended twin."""

import pytest

from tests.testing.faults import FAULTS, draws_for


@pytest.mark.parametrize("name", FAULTS)
def test_a_fault_is_caught_and_its_twin_passes(name):
    fault, draws = FAULTS[name], draws_for(name)
    report = fault.check(True, rng=0, draws=draws)
    assert not report.passed
    assert report.failed == fault.failed, report
    assert fault.words in report.reason
    mended = fault.check(False, rng=0, draws=draws)
    assert mended.passed, mended
