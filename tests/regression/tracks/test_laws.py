"""Particles with a known law give it back, as field equations."""

import numpy as np
import pytest
from pytest import approx

import hydrodask as hd
from benchmarks.walkers import INTERVAL, neighbours, question, question_of, walk
from hydrodask.geometry.arenas import parse_arena
from hydrodask.regression.forms import tracks
from hydrodask.storage.particles import as_particle_store

pytestmark = pytest.mark.slow


def law(asked):
    [estimate] = tracks.estimate(asked)
    assert [check.sentence for check in estimate.checks if not check.passed] == []
    return {name: each.coefficients for name, each in estimate.published.equations.items()}


def test_an_error_in_the_positions_biases_neither_a_trap_nor_diffusion(tmp_path):
    centre = np.array([[4.0], [6.0]])
    x, _ = walk(
        2000, diffusivity=0.5, drift=lambda x, n: (centre - x) / 2, start=lambda x: x / 2 + 2
    )
    x += 0.15 * np.random.default_rng(1).standard_normal(x.shape)
    expected = {"lap(rho)": 0.5, "div(rho*r)": 0.5, "dx(rho)": -2.0, "dy(rho)": -3.0}
    assert law(question(tmp_path / "p", x, boundary="open")) == {"rho": approx(expected, rel=0.07)}


def test_a_double_well_is_not_taken_for_attraction(tmp_path):
    x, _ = walk(
        3000, dimensions=1, diffusivity=0.5, drift=lambda x, n: x - x**3 / 2,
        start=lambda x: x / 2 - 2.5, substeps=16,
    )  # fmt: skip
    found = law(question(tmp_path / "p", x, boundary="open", box=(-4, 4)))["rho"]
    assert found == approx({"lap(rho)": 0.5, "div(rho*r)": -1, "dx(rho*x^3)": 0.5}, rel=0.12)


def test_repulsion_is_measured_whatever_the_units(tmp_path):
    x, _ = walk(
        600, side=8, diffusivity=0.1, drift=lambda x, n: -0.02 * neighbours(x, 8, 0.4)[1],
        start=lambda x: x / 2, substeps=2,
    )  # fmt: skip
    found = law(question(tmp_path / "a", x, box=(0, 8)))["rho"]
    assert found == approx({"lap(rho)": 0.1, "div(rho*grad(rho))": 0.02}, rel=0.15)
    scaled = law(question(tmp_path / "b", x * 1e-6, box=(0, 8e-6), interval=INTERVAL * 1e3))["rho"]
    assert scaled["lap(rho)"] / 1e-15 == approx(found["lap(rho)"], rel=1e-4)
    assert scaled["div(rho*grad(rho))"] / 1e-27 == approx(found["div(rho*grad(rho))"], rel=1e-4)


def test_swimmers_that_jam_have_the_waves_of_their_gaussian_range(tmp_path):
    def slowing(x, n):
        return -neighbours(x, 8, 0.6)[0] * n / 7

    film = walk(960, side=8, speed=3, rotational_diffusion=1, diffusivity=0.15, drift=slowing)
    [estimate] = tracks.estimate(question(tmp_path, *film, box=(0, 8)))
    model, waves = estimate.published, np.array([0.8, 1.2, 2.6, 4.0])
    rho, p = (model.equations[name].coefficients for name in ("rho", "p"))
    free, slope, spread, decay = -rho["div(p)"], rho["div(rho*p)"], rho["lap(rho)"], -p["p"]
    reach = model.relations["s"].coefficients["lap(rho)"]
    assert [free, slope, spread, decay] == approx([3, 1 / 7, 0.15, 1], rel=0.1)
    assert np.sqrt(2 * reach) == approx(0.6, rel=0.15)

    def growth(k):
        """The fastest rate of the linearised kinetic equation of that law, on 32 headings."""
        angles, orders = np.linspace(0, 2 * np.pi, 32, endpoint=False), np.fft.fftfreq(32, 1 / 32)
        turning = np.fft.ifft(orders[:, None] ** 2 * np.fft.fft(np.eye(32), axis=0), axis=0)
        carried = (free - 15 * slope) * np.eye(32) - 15 * slope * np.exp(-reach * k**2) / 32
        rates = -decay * turning - 1j * k * np.cos(angles)[:, None] * carried
        return np.linalg.eigvals(rates).real.max() - spread * k**2

    found = model.dispersion(waves, means={"rho": 15})[:, 0].real
    expected = np.array([growth(k) for k in waves])
    # On the claimed waves, what swimming adds to diffusion is right to a tenth.
    damping = spread * waves[:2] ** 2
    assert found[:2] + damping == approx(expected[:2] + damping, rel=0.1)
    assert np.all(expected[2:] < 0)
    assert np.all(found[2:] < 0)


@pytest.mark.parametrize(
    ("dimensions", "turning", "p", "q"),
    [
        (1, {"tumbling": 0.6}, {"p": -0.6}, None),
        (2, {"tumbling": 0.6}, {"p": -0.6}, {"Q": -0.6}),
        (
            2,
            {"rotational_diffusion": 0.2, "rotation": 1},
            {"p": -0.2, "perp(p)": 1},
            {"perp(Q)": 2},
        ),
        (3, {"rotational_diffusion": 0.4}, {"p": -0.8}, {"Q": -2.4, "traceless(grad(p))": -1.2}),
    ],
)
def test_free_swimmers_give_their_moments(tmp_path, dimensions, turning, p, q):
    found = law(question(tmp_path / "p", *walk(dimensions=dimensions, speed=1, **turning)))
    pressure = {"grad(rho)": -1 / dimensions} | ({"div(Q)": -1 / dimensions} if q else {})
    assert found["rho"] == approx({"div(p)": -1}, rel=0.01)
    assert found["p"] == approx(p | pressure, rel=0.1)
    assert {term: found["Q"][term] for term in q or ()} == approx(q or {}, rel=0.1)


def test_alignment_of_a_top_hat_kernel_is_that_of_its_integral():
    particles = hd.agents.active(
        particles=2000, side=20, rotational_diffusion=0.3, alignment=0.05, duration=15, interval=0.2
    )
    found = law(question_of(as_particle_store(particles)))["p"]
    assert (found["rho*p"], found["dot(Q,p)"]) == approx(
        np.array([1, -1]) * np.pi * 0.025, rel=0.15
    )
    assert found["p"] == approx(-0.3, rel=0.1)


def test_births_are_counted():
    particles = hd.agents.active(
        particles=800, side=20, rotational_diffusion=0.3, growth=0.1, duration=12, interval=0.2
    )
    found = law(question_of(as_particle_store(particles)))["rho"]
    assert found == approx({"div(p)": -1, "rho": 0.1}, rel=0.1)


def test_without_headings_the_current_is_the_second_field(tmp_path):
    x, _ = walk(1000, 100, side=30, speed=1, rotational_diffusion=0.5, diffusivity=0.02)
    found = law(question(tmp_path / "p", x, box=(0, 30)))
    assert found["rho"] == approx({"div(j)": -1, "lap(rho)": 0.02}, rel=0.1)
    assert found["j"] == approx({"j": -0.5, "grad(rho)": -0.5, "lap(j)": 0.02}, rel=0.15)


def test_each_species_has_its_own_law(tmp_path):
    kind = np.repeat([0, 1], 500)
    x, _ = walk(diffusivity=np.where(kind, 0.2, 0.6))
    found = law(question(tmp_path / "p", x, columns={"species": kind}))
    assert found == {
        "rho_A": approx({"lap(rho_A)": 0.6}, rel=0.05),
        "rho_B": approx({"lap(rho_B)": 0.2}, rel=0.05),
    }


def test_the_wall_of_a_dish_does_not_slow_the_bulk(tmp_path):
    def dish(x):
        return 5 + (x - 5) * np.minimum(1, 5 / np.hypot(*(x - 5)))

    film = walk(speed=1, rotational_diffusion=0.3, confine=dish, start=dish)
    asked = question(tmp_path / "p", *film, boundary="wall", arena=parse_arena("disc:5,5,5"))
    assert law(asked)["rho"] == approx({"div(p)": -1}, rel=0.005)


def test_fields_that_are_left_out_follow_the_others(tmp_path):
    film = walk(speed=1, rotational_diffusion=0.5)
    # v² / 2 D_r and v² / 16 D_r.
    assert law(question(tmp_path / "a", *film, fields="rho")) == {
        "rho": approx({"lap(rho)": 1}, rel=0.05)
    }
    polar = law(question(tmp_path / "b", *film, fields="rho,p"))["p"]
    assert polar == approx({"p": -0.5, "grad(rho)": -0.5, "lap(p)": 0.125}, rel=0.06)


def test_a_refit_keeps_a_term_that_these_tracks_lack(tmp_path):
    drifting, _ = walk(diffusivity=0.5, drift=lambda x, n: np.array([[0.5], [0]]))
    [estimate] = tracks.estimate(question(tmp_path / "a", drifting))
    estimate.published.save(tmp_path / "model.json")
    still = question(tmp_path / "b", walk(diffusivity=0.2, seed=1)[0])
    refitted = tracks.refit(hd.Model.load(tmp_path / "model.json"), still)
    entries = {str(entry.term): entry for entry in refitted.equations["rho"].entries}
    assert set(entries) == {"dx(rho)", "lap(rho)"}
    assert abs(entries["dx(rho)"].coefficient) < 3 * entries["dx(rho)"].stderr < 0.05
    assert entries["lap(rho)"].coefficient == approx(0.2, rel=0.03)
