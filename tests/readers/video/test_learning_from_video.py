"""The path of benchmarks/rollers.py, on a smaller and shorter synthetic flock."""

import pytest

import hydrodask as hd
from benchmarks.rollers import CONTINUITY, VELOCITY_TERMS, agree, learn, score_links


@pytest.fixture(scope="module")
def truth():
    return hd.agents.rollers(particles=400, duration=0.35)


@pytest.mark.slow
def test_a_rendered_flock_gives_the_equations_of_its_true_positions(truth, tmp_path):
    video = tmp_path / "rollers.mp4"
    tracked = hd.track(video, scale=hd.agents.render(truth, video))
    links = score_links(tracked, truth)
    assert links.right >= 0.95
    assert 0.95 <= links.found <= 1

    ours, true = (learn(each, tracked.attrs["box"], 0.02) for each in (tracked, truth))
    assert ours[CONTINUITY].coefficient == pytest.approx(-1, rel=0.1)
    assert [term for term in VELOCITY_TERMS if not agree(ours[term], true[term])] == []


@pytest.mark.slow
def test_the_score_sees_wrong_links(truth):
    swapped = truth.compute()
    ids = swapped["id"].values.reshape(-1, 400).copy()
    ids[::2, :100] = ids[::2, 99::-1]
    swapped["id"] = ("observation", ids.ravel())
    assert score_links(swapped, truth).right == pytest.approx(0.75)
