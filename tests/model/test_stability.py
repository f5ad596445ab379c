import json
import math

import numpy as np
import pytest
import sympy

from hydrodask.errors import InputError
from hydrodask.model.model import Model
from hydrodask.model.stability import analyse, dispersion, homogeneous_states, linearise
from hydrodask.terms.library import Library

D2, D3, D4 = "dx(dx(u))", "dx(dx(dx(u)))", "dx(dx(dx(dx(u))))"


def flock(dimensions=2, **changes):
    velocity = {"v": 2.0, "dot(v,v)*v": -0.5, "grad(rho)": -1.6, "advect(v,v)": -0.7, "lap(v)": 0.3}
    equations = {"rho": {"div(rho*v)": -1.0}, "v": velocity | changes}
    return Model(equations, dimensions=dimensions)


@pytest.mark.parametrize("length", [1e-7, 1.0, 3e5])
@pytest.mark.parametrize("time", [1e-6, 1e4])
def test_kuramoto_sivashinsky_in_any_units(length, time):
    model = Model(
        {"u": {"u*dx(u)": -length / time, D2: -(length**2) / time, D4: -(length**4) / time}}
    )
    found = analyse(model, {"u": 0.3})
    assert found.well_posed
    assert found.growth_rate == pytest.approx(0.25 / time)
    assert found.fastest_wavelength == pytest.approx(2 * math.pi * 2**0.5 * length, rel=1e-5)


def test_a_narrow_band_is_found_beside_a_neutral_mode():
    r, k = 1e-4, 1.37
    swift_hohenberg = {"u": r - k**4, "lap(u)": -2 * k**2, "lap(lap(u))": -1, "u^3": -1}
    found = analyse(Model({"u": swift_hohenberg, "w": {}}), {"u": 0})
    assert found.growth_rate == pytest.approx(r, rel=1e-5)
    assert found.fastest_wavelength == pytest.approx(2 * math.pi / k, rel=1e-5)


@pytest.mark.parametrize(
    ("equations", "power"),
    [
        ({"u": {D2: -1e-3, "u": -5}}, 2),
        ({"u": {D2: 1, D4: 1e-6}}, 4),
        ({"u": {D2: -1e-2, D3: 1}}, 2),
        ({"rho": {"div(p)": -1}, "p": {"grad(rho)": 0.5, "p": -1}}, 1),
        ({"rho": {"div(p)": -1, "lap(rho)": -0.01}, "p": {"grad(rho)": -1, "lap(lap(p))": -1}}, 2),
        ({"p": {"lap(p)": 0.2, "grad(div(p))": -0.3}}, 2),
        ({"p": {"lap(p)": 0.1, "grad(div(perp(p)))": 1, "lap(perp(p))": -0.5}}, 2),
        # Diffusion is negative only within 0.01 radians of one oblique direction.
        ({"u": {"dx(dx(u))": 0.16 - 1e-4, "dy(dy(u))": 1, "dx(dy(u))": 0.8}}, 2),
        ({"u": {"dx(dx(u))": 1, "dy(dy(u))": 1, "dx(dy(u))": 2.5}}, 2),
    ],
)
def test_ill_posed_models_are_named(equations, power):
    found = analyse(Model(equations), {"rho": 1.0})
    assert not found.well_posed
    assert found.reason.endswith(f"k^{power}")
    assert found.growth_rate == math.inf
    json.dumps(found.to_json(), allow_nan=False)


@pytest.mark.parametrize(
    ("equations", "growth", "wavelength"),
    [
        ({"u": {D3: -1, "u*dx(u)": -6}}, 0, None),
        ({"u": {D2: 1, "u": -2}}, -2, None),
        ({"u": {D3: 1, "u": 0.5}}, 0.5, math.inf),
        ({"rho": {"div(p)": -1}, "p": {"grad(rho)": -1, "lap(lap(perp(p)))": 1}}, 0, None),
        ({"rho": {"div(rho*v)": -1}, "v": {"advect(v,v)": -1}}, 0, None),
        ({"rho": {"div(p)": -1}, "p": {"grad(rho)": 0.5, "lap(p)": 0.25}}, 2, 0),
    ],
)
def test_bounded_growth_is_well_posed(equations, growth, wavelength):
    found = analyse(Model(equations), {"rho": 1.0, "v": [0.3, 0.7]})
    assert found.well_posed
    assert found.growth_rate == pytest.approx(growth, rel=1e-3)
    assert found.fastest_wavelength == wavelength


def test_growth_that_levels_off_in_an_oblique_direction_has_no_wavelength():
    found = analyse(Model.example("quincke-box"), {"rho": 0.11})
    assert found.well_posed
    assert found.fastest_wavelength == 0


def test_well_posedness_is_judged_at_the_means():
    model = Model({"rho": {"lap(rho)": 1, "lap(rho^2)": -0.5}})
    assert analyse(model, {"rho": 0.9}).well_posed
    assert not analyse(model, {"rho": 1.1}).well_posed


def test_the_search_for_the_fastest_wave_can_be_limited():
    found = analyse(Model({"u": {D2: -1}}), {}, max_wavenumber=3)
    assert not found.well_posed
    assert (found.growth_rate, found.fastest_wavelength) == pytest.approx((9, 2 * math.pi / 3))


def test_an_oblique_wave_is_found():
    # λ = (k·n)² - k⁴, with n at 0.4 radians from x.
    c, s = math.cos(0.4), math.sin(0.4)
    terms = {D2: -c * c, "dx(dy(u))": -2 * c * s, "dy(dy(u))": -s * s, "lap(lap(u))": -1}
    found = analyse(Model({"u": terms}), {})
    assert found.growth_rate == pytest.approx(0.25)
    assert abs(found.direction @ [c, s]) == pytest.approx(1)


@pytest.mark.parametrize("dimensions", [2, 3])
def test_a_flock_moves_along_the_mean_flow_and_carries_sound(dimensions):
    flow = np.array([0.6, -0.8, 0.0])[:dimensions]
    found = analyse(flock(dimensions), {"rho": 0.1, "v": 1.5 * flow})
    assert len(found.states) == 2
    np.testing.assert_allclose(found.state["v"], 2 * flow, atol=1e-10)
    assert not found.states[1]["v"].any()
    assert found.sound_speed == pytest.approx(math.sqrt(0.1 * 1.6))


def test_without_a_mean_flow_the_state_is_the_one_that_lasts():
    model, means = flock(), {"rho": 0.1}
    np.testing.assert_allclose(model.stability(means=means).state["v"], [2, 0])
    # Across the flow: two sound modes, and the relaxation of the speed at -2 * 2.
    k = 0.7
    sound = np.roots([1, 0.3 * k**2, 0.16 * k**2])
    rates = model.dispersion([k], means=means, direction=[0, 1])[0]
    expected = np.poly([*sound, -4 - 0.3 * k**2])
    np.testing.assert_allclose(np.poly(rates), expected, atol=1e-9)


def test_a_chiral_flock_turns():
    model = flock(**{"perp(v)": 0.4, "dot(v,v)*perp(v)": 0.05})
    still, turning = homogeneous_states(model, {"rho": 1})
    assert not still["v"].any()
    np.testing.assert_allclose(turning["v"], [2, 0])
    assert turning.frequency == pytest.approx(0.4 + 0.05 * 4)
    with pytest.raises(InputError, match="stationary"):
        dispersion(model, turning, [1.0])


def test_uniaxial_states_of_landau_de_gennes():
    a, b, c = 0.3, 1.1, 2.0
    model = Model({"Q": {"Q": a, "traceless(dot(Q,Q))": b, "ddot(Q,Q)*Q": -c}}, dimensions=3)
    # Q = S (nn - 1/3) stands still where a + b S / 3 - 2 c S² / 3 = 0.
    orders = sorted(1.5 * state["Q"][0, 0] for state in homogeneous_states(model, {}))
    assert orders == pytest.approx(sorted([0, *np.roots([-2 * c / 3, b / 3, a])]))


@pytest.mark.parametrize(
    ("equations", "means", "expected"),
    [
        ({"rho": {"rho": 2e-3, "rho^2": -1e-9}}, {"rho": 1.5e6}, [[2e6], [0]]),
        ({"u": {"u": 1, "u^3": -4}}, {"u": 0.4}, [[0.5], [0], [-0.5]]),
        ({"u": {"u^3": -1}}, {"u": 0.4}, [[0]]),
        ({"u": {"1": 1, "u^2": 1}}, {}, []),
        ({"a": {"a": -1, "b": 3}, "b": {"a": 1, "b": -3}}, {"a": 1, "b": 3}, [[3, 1]]),
        ({"u": {"1": 2, "u": -6, "u^2*w": 1}, "w": {"u": 5, "u^2*w": -1}}, {}, [[2, 2.5]]),
    ],
)
def test_states_of_scalar_models(equations, means, expected):
    found = [list(state.values()) for state in homogeneous_states(Model(equations), means)]
    np.testing.assert_allclose(found, expected, rtol=1e-9)


def test_a_linear_chiral_model_has_one_state():
    model = Model({"rho": {"div(p)": -1}, "p": {"perp(p)": 0.4, "grad(rho)": -0.64}})
    found = analyse(model, {"rho": 1.2, "p": [1e-3, 0]})
    assert len(found.states) == 1
    assert found.sound_speed == pytest.approx(0.8)
    k = np.array([0.5, 2.0])
    frequencies = np.sort(dispersion(model, found.state, k, [1, 2]).imag)
    np.testing.assert_allclose(frequencies[:, -1], np.sqrt(0.16 + 0.64 * k**2))


@pytest.mark.slow
def test_the_operator_is_the_symbolic_derivative_of_the_equations():
    random = np.random.default_rng(1)
    library = Library.preset("chiral")
    model = Model(
        {f: {t: random.normal() for t in terms} for f, terms in library.equations.items()}
    )
    state, k = {"rho": 1.3, "p": [0.4, -0.2]}, [0.7, -1.1]
    equations = model.to_sympy()
    fields = [equation.lhs.expr for equation in equations]
    _, x, y = fields[0].args
    small = sympy.Symbol("small")
    wave = small * sympy.exp(sympy.I * (k[0] * x + k[1] * y))
    expected = np.zeros((3, 3), complex)
    for j in range(3):
        values = [v + wave * int(i == j) for i, v in enumerate([state["rho"], *state["p"]])]
        for i, equation in enumerate(equations):
            rate = equation.rhs.xreplace(dict(zip(fields, values, strict=True))).doit()
            expected[i, j] = rate.subs({x: 0, y: 0}).diff(small).subs(small, 0)
    operator = linearise(model, state).operator(k)
    np.testing.assert_allclose(operator, expected, rtol=1e-12)


@pytest.mark.parametrize(
    ("means", "message"),
    [
        ({}, "mean of rho"),
        ({"rho": math.nan}, "finite"),
        ({"rho": 1, "v": [1, 2, 3]}, "a vector in 2D"),
    ],
)
def test_bad_means_are_refused(means, message):
    with pytest.raises(InputError, match=message):
        analyse(flock(), means)


def test_a_total_that_is_conserved_between_species_must_be_given():
    model = Model({"rho_A": {"rho_A": -1, "rho_B": 1}, "rho_B": {"rho_A": 1, "rho_B": -1}})
    with pytest.raises(InputError, match="mean of rho_A"):
        homogeneous_states(model, {})


@pytest.mark.parametrize("name", ["chiral-pde8", "quincke", "fish"])
def test_no_wave_on_a_fine_grid_outgrows_the_fastest(name):
    model = Model.example(name)
    found = analyse(model, max_wavenumber=100)
    wavenumbers = np.append(0, np.geomspace(1e-2, 100, 400))
    growth = [
        dispersion(model, found.state, wavenumbers, [math.cos(angle), math.sin(angle)]).real.max()
        for angle in np.linspace(0, math.pi, 37)
    ]
    assert max(growth) == pytest.approx(found.growth_rate, rel=0.01, abs=1e-9)
    assert max(growth) <= found.growth_rate + 1e-9
