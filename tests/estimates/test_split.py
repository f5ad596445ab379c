"""What is fitted and what is held out."""

from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hydrodask.estimates.split import Split


def runs(*lengths):
    return [
        SimpleNamespace(time=np.arange(n, dtype=float), identity=str(i))
        for i, n in enumerate(lengths)
    ]


def frames(stretches):
    return [(each.run, index) for each in stretches for index in range(each.start, each.stop)]


@given(st.lists(st.integers(3, 300), min_size=1, max_size=5))
def test_every_frame_is_either_fitted_or_held_out(lengths):
    split = Split.choose(runs(*lengths))
    every = [(run, index) for run, n in enumerate(lengths) for index in range(n)]
    assert sorted(frames(split.fit) + frames(split.test)) == every
    assert split.fit
    assert split.test
    assert Split.from_json(split.to_json()) == split


@pytest.mark.parametrize(
    ("lengths", "by"),
    [((30,), "stretch"), ((29,), "time"), ((29, 100), "run"), ((30, 100), "stretch")],
)
def test_long_runs_are_cut_and_short_ones_held_out_whole(lengths, by):
    assert Split.choose(runs(*lengths)).by == by


def test_a_window_bounds_both_parts():
    split = Split.choose(runs(200), (50, 140))
    assert sorted(index for _, index in frames(split.fit + split.test)) == list(range(50, 141))


def test_a_run_given_twice_is_not_held_out_from_itself():
    one, other = runs(9, 9)
    assert Split.choose([one, one]).by == "time"
    assert [each.run for each in Split.choose([one, one, other]).test] == [2]
