import itertools

import numpy as np
import pytest

from mcframe.runtime.recorder import Draws, Recorder, span


@pytest.mark.parametrize("axis", [0, 1])
@pytest.mark.parametrize("watched", [False, True])
def test_growth_keeps_the_draws_and_leaves_earlier_views_alone(axis, watched):
    whole = np.random.default_rng(0).random((60, 60, 40))
    recorder, views = Recorder(axis), []
    for start, end in itertools.pairwise([0, 20, 21, 25, 50, 60]):
        part = whole[span(axis, start, end)]
        recorder.append(Draws(part, {"early": part[..., 0]} if end == 20 else {}), end)
        if watched:
            views.append(recorder.read().draws)
    block = recorder.read()
    for view in (*views, block.draws):
        np.testing.assert_array_equal(view, whole[span(axis, 0, view.shape[axis])])
    assert block.draws.shape == whole.shape
    assert block.stats["early"][span(axis, 0, 20)].all()
    assert not block.stats["early"][span(axis, 20, None)].any()


def test_growth_makes_no_second_copy():
    recorder, block = Recorder(1), Draws(np.ones((32, 100, 10)))
    # Not by tracemalloc: under NumPy 2.5 it counts a reallocation's old and new sizes at once.
    recorder.append(block, 100)
    owner = id(recorder.read().draws.base)
    for blocks in range(2, 21):
        recorder.append(block, 100 * blocks)
        assert id(recorder.read().draws.base) == owner
