"""The hypothesis strategies give what they promise."""

import subprocess
import sys

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from mcframe.finite import MarkovChain
from mcframe.testing import check_target, strategies


@given(space=strategies.spaces(), data=st.data())
def test_points_lie_in_their_space(space, data):
    assert space.contains(data.draw(strategies.points(space, n=3))).tolist() == [True] * 3


@given(strategies.spaces(continuous=True))
def test_spaces_can_be_kept_continuous(space):
    assert space.continuous


@given(strategies.finite_targets(4), strategies.proposal_matrices(4))
def test_finite_targets_and_their_matrices(weights, moves):
    assert weights.shape == (4,)
    assert np.all(weights > 0)
    assert MarkovChain(moves).is_irreducible


@given(strategies.continuous_targets() | strategies.discrete_targets())
def test_targets_conform(target):
    report = check_target(target, rng=0)
    assert report.passed, report


def test_only_the_strategies_need_hypothesis():
    program = """
import sys
sys.modules["hypothesis"] = sys.modules["pytest"] = None
import mcframe.testing
mcframe.testing.assert_invariant("integer-walk", draws=1000)
import mcframe.testing.strategies
"""
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert result.stderr.strip().endswith("pip install hypothesis")
