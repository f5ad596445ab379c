"""The search over forms, and its advice: each piece gives the model when it is followed."""

from dataclasses import replace

import numpy as np
import pytest

import hydrodask as hd
from benchmarks import walkers
from hydrodask.comparison.survey import survey
from hydrodask.pipeline.forms import forms_for
from hydrodask.pipeline.search import Search, search
from tests.regression.increments import systems
from tests.regression.increments.systems import bumps, record, ring, solved

pytestmark = pytest.mark.slow


def searched(*records, **settings):
    return search(systems.question(*records, confirm=False, **settings))


def assert_advised(found, words):
    assert found.validation.grade != "validated"
    assert any(words in each for each in found.advice), found.advice


def assert_validated(found, field, law, tolerance):
    assert found.validation.grade == "validated", found.validation.sentence
    coefficients = found.validation.best.equations[field].coefficients
    assert coefficients == pytest.approx(law, rel=tolerance)
    assert found.advice == ()


def test_recording_faster_gives_the_model():
    assert_advised(searched(systems.driven(interval=100)), "Record faster")
    assert_validated(searched(systems.driven(interval=0.1)), "u", {"lap(u)": 1.0}, 0.1)


def test_recording_longer_gives_the_model():
    assert_advised(searched(systems.driven(45, 0.002, size=12)), "Record longer")
    assert_validated(searched(systems.driven(4000, 0.002, size=12)), "u", {"lap(u)": 1.0}, 0.15)


def test_more_particles_give_the_model(tmp_path):
    def with_particles(count):
        (folder := tmp_path / str(count)).mkdir()
        tracks = systems.brownian(150, count, side=20.0)
        return search(systems.particle_question(folder, settings={"confirm": False}, **tracks))

    assert_advised(with_particles(2), "Record at least 20")
    assert_validated(with_particles(5000), "rho", {"lap(rho)": 0.5}, 0.05)


def test_recording_the_missing_field_gives_the_model():
    (x, d), time = ring(64), np.linspace(0, 6, 121)

    def rate(_, w):
        a, b = w
        return [0.05 * d(a, 2) + a - a**3 - 2 * a * b, 0.1 * d(b, 2) - d(b) - 0.1 * b]

    w = solved(rate, [1 + bumps(x, 1), bumps(x, 2)], time)
    both = record(time, [x], a=w[:, 0], b=w[:, 1])
    assert_advised(searched(both[["a"]], form="increments"), "seems to be missing")
    law = {"a": 1.0, "a^3": -1.0, "a*b": -2.0, "dx(dx(a))": 0.05}
    assert_validated(searched(both), "a", law, 0.01)


@pytest.mark.parametrize(("count", "frames", "side"), [(500, 300, 20), (2000, 100, 30)])
def test_a_few_free_particles_in_a_steady_state_are_validated(tmp_path, count, frames, side):
    x, _ = walkers.walk(count, frames, side=side, diffusivity=1.0, substeps=1)
    asked = walkers.question(tmp_path / "p", x, box=(0, side), form="tracks", confirm=False)
    assert_validated(search(asked), "rho", {"lap(rho)": 1.0}, 0.03)


def test_leaving_out_stuck_particles_gives_the_model(tmp_path):
    x, _ = walkers.walk(2000, 150, diffusivity=0.5 * (np.arange(2000) >= 400), substeps=1)
    mixed = search(walkers.question(tmp_path / "a", x, confirm=False))
    assert (mixed.validation.grade, len(mixed.tried)) == ("approximate", 1)
    assert any("those that are stuck" in check.sentence for check in mixed.validation.checks)
    moving = search(walkers.question(tmp_path / "b", x[..., 400:], confirm=False))
    assert_validated(moving, "rho", {"lap(rho)": 0.5}, 0.03)


def test_the_mean_pattern_knows_no_later_frames():
    time, x = np.arange(90.0), ring(16)[0]
    asked = systems.question(record(time, [x], u=np.outer(time, np.sin(x))))
    means = survey(asked.frames, asked.split, np.inf, ()).means["u"]
    assert means.local.max() < asked.split.test[0].start


def test_a_cloud_with_empty_surroundings_is_validated_with_its_noise(tmp_path):
    """Most cells hold no particle, where full noise would feed on its own negative densities."""
    rng = np.random.default_rng(0)
    x, _ = walkers.walk(
        1000, 100, diffusivity=0.5, start=lambda x: 10 + 1.5 * rng.standard_normal(x.shape)
    )
    asked = walkers.question(tmp_path / "p", x, box=(0, 20), form="tracks", confirm=False)
    assert_validated(search(asked), "rho", {"lap(rho)": 0.5}, 0.03)


def test_reading_u_and_v_as_scalars_gives_the_model():
    (x, kx, ky), time = systems.plane(16, 16), np.linspace(0, 4, 41)
    k2 = kx**2 + ky**2
    white = np.random.default_rng(0).standard_normal((2, 16, 16))

    def rate(_, w):
        u, v = w
        return [np.fft.ifft2(-0.5 * k2 * np.fft.fft2(u)).real - v, u * u - 0.3 * v]

    w = solved(rate, np.fft.ifft2(np.fft.fft2(white) * np.exp(-k2)).real, time)
    both = record(time, [x, x], u=w[:, 0], v=w[:, 1])
    assert_advised(searched(both, form="increments"), "--columns a=u,b=v")
    apart = hd.read(both, columns={"a": "u", "b": "v"}, boundary="periodic")
    assert_validated(searched(apart), "a", {"b": -1.0, "lap(a)": 0.5}, 0.01)


def test_a_run_that_starts_differently_parts_the_rivals():
    (x, d), time = ring(48), np.linspace(0, 2, 61)
    one, two = (
        record(time, [x], u=solved(lambda _, u: 0.3 * d(u, 2), start, time))
        for start in (np.sin(x), bumps(x, 0))
    )
    alone = searched(one)
    assert_advised(alone, "starts from another pattern")
    assert len(alone.tried) == 1
    assert_validated(searched(one, two), "u", {"dx(dx(u))": 0.3}, 0.01)


def test_sides_that_are_no_walls_are_opened_with_a_warning():
    x, time = np.linspace(0, 1, 51), np.linspace(0, 1, 91)
    modes = [
        np.exp(-0.1 * (m * np.pi) ** 2 * time)[:, None] * np.sin(m * np.pi * x) for m in (1, 2, 3)
    ]
    found = searched(record(time, [x], u=sum(modes)), boundary="wall")
    assert_validated(found, "u", {"dx(dx(u))": 0.1}, 0.01)
    assert "no walls" in found.validation.warnings[0]


def test_a_search_out_of_time_says_so_and_goes_on():
    noise = systems.burgers().map(lambda u: u * 0 + np.random.default_rng(0).normal(size=u.shape))
    late = replace(systems.question(noise), deadline=0.0)
    first = search(late)
    assert (first.timed_out, len(first.tried)) == (True, 1)
    second = search(late, earlier=Search.from_json(first.to_json(), first.validation))
    assert [each.form for each in second.tried] == ["increments", "smooth"]


@pytest.mark.parametrize(
    ("settings", "names"),
    [
        ({}, ["increments", "smooth", "simulation"]),
        ({"cutoff": 3.0}, ["smooth"]),
        ({"tolerances": {"r2": 0.5}}, ["smooth"]),
        ({"form": "tracks"}, ["tracks"]),
        ({"form": "weak", "weak": True}, ["weak"]),
    ],
)
def test_settings_narrow_the_search(settings, names):
    assert [
        form.name for form in forms_for(systems.question(systems.burgers(), **settings))
    ] == names


def test_a_form_that_was_cut_short_is_run_again():
    x, time = ring(24)[0], np.linspace(0, 2, 6)[:, None]
    data = record(
        time[:, 0], [x], u=sum(np.exp(-0.3 * m * m * time) * np.sin(m * x) for m in (1, 2, 3))
    )
    late = replace(systems.question(data, form="simulation", confirm=False), deadline=0.0)
    first = search(late)
    assert first.timed_out
    second = search(late, earlier=first)
    assert not second.timed_out
    law = second.validation.closest.equations["u"].coefficients
    assert law == pytest.approx({"dx(dx(u))": 0.3}, rel=0.05)


def test_a_users_law_on_a_few_frames_is_not_validated_unexamined():
    x, time = ring(24)[0], np.linspace(0, 1, 6)[:, None]
    data = record(time[:, 0], [x], u=np.exp(-0.1 * time) * np.sin(x - 0.5 * time))
    false = hd.Model({"u": "0.5*dx(dx(dx(u))) - 0.1*u"}, dimensions=1)
    found = hd.validate(false, hd.read(data, boundary="periodic"), confirm=False)
    assert found.grade == "approximate"
