"""The rule that turns z scores into a verdict, and the scores that it is given."""

import numpy as np
import pytest
from scipy import stats

from mcframe.testing.fixtures.exact import Skewed
from mcframe.testing.methods.balance import balance
from mcframe.testing.methods.chain_independence import sharing
from mcframe.testing.methods.evidence import Score, binomial_z, convict
from mcframe.testing.methods.subject import Subject
from tests.testing import faults


def answering(*answers):
    """An experiment whose one score is each of these in turn."""
    left = iter(answers)
    return lambda scale: [Score(next(left), "balance", "")]


def test_a_doubtful_score_must_come_again_with_the_same_sign():
    assert convict([answering(6)], 1e-5)
    assert convict([answering(4, 6)], 1e-5)
    assert not convict([answering(4, -6)], 1e-5)
    assert not convict([answering(4, 4)], 1e-5)
    assert not convict([answering(3)], 1e-5)


def test_false_alarms_stay_under_their_rate():
    rng = np.random.default_rng(0)

    def noise(scale):
        return [Score(z, "balance", "") for z in rng.standard_normal(20)]

    alarms = sum(bool(convict([noise], 0.05)) for _ in range(4000))
    assert 0 < alarms < 0.05 * 4000


def test_a_count_gets_its_exact_tail():
    assert stats.norm.cdf(binomial_z(3, 50, 0.3, 1)) == pytest.approx(stats.binom.cdf(3, 50, 0.3))
    assert stats.norm.sf(binomial_z(9, 50, 0, 0.01)) == pytest.approx(stats.binom.sf(8, 50, 0.01))
    assert binomial_z(25, 50, 0.3, 0.7) == 0


@pytest.mark.parametrize(
    "kernel",
    [faults.Stale(False), faults.OneScale(True), faults.Stretching(None)],
    ids=["independent", "lockstep", "ensemble"],
)
def test_the_scores_of_a_right_kernel_are_standard_normal(kernel):
    subject = Subject(np.random.default_rng(0), kernel, Skewed([[1, 0], [0.5, 0.7]], 2))
    single, paths = balance(subject, 20_000, reversible=True)
    tied = kernel.ensemble or kernel.lockstep
    for experiment in (single, paths) if tied else (single, paths, sharing(subject, 20_000)):
        squares = [np.mean([score.z**2 for score in experiment(1)]) for _ in range(8)]
        excess, allowed = np.mean(squares) - 1, 5 * stats.sem(squares)
        assert excess < allowed
        # The paths of tied chains need not be symmetric, so their scores are shrunk on purpose.
        assert excess > -allowed or (tied and experiment is paths)
