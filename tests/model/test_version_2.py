import json

import numpy as np
import pytest
import sympy
from matplotlib.mathtext import MathTextParser

from hydrodask import InputError, Library, Model, Noise, Signal
from hydrodask.domain import Domain
from hydrodask.model.derived import evaluate, with_derived
from hydrodask.model.units import noise_unit
from hydrodask.terms.parser import parse
from hydrodask.terms.space import Space

t, x, y = sympy.symbols("t x y")
MODELS = {
    "wave": lambda: Model({"u": "lap(u) - 0.1*dt(u)"}, orders={"u": 2}),
    "flow": lambda: Model({"v": "-advect(v,v) + 0.02*lap(v)"}, incompressible="v"),
    "crowd": lambda: Model(
        {"rho": "-div(rho*v)"}, relations={"v": "1.5*ex - 0.3*rho*ex"}, dimensions=1
    ),
    "walkers": lambda: Model({"rho": "0.5*lap(rho)"}, noise={"rho": Noise(1.0, True, "rho")}),
    "trap": lambda: Model({"rho": "0.3*div(rho*r)"}, derived={"r": "position"}),
    "saturating": lambda: Model({"rho": "2*rho/(1+rho) - x*sin(t)"}),
    "lit": lambda: Model({"c": "s*c"}, derived={"s": "2*on", "on": Signal((0, 1), (0, 3))}),
}


def field(name, *axes):
    return sympy.Function(name)(t, *(axes or (x, y)))


@pytest.mark.parametrize("name", MODELS)
def test_new_physics_is_version_2_and_survives_every_copy(name, tmp_path):
    model = MODELS[name]()
    model.save(tmp_path / "m.json")
    assert json.loads((tmp_path / "m.json").read_text())["version"] == 2
    first = next(iter(model.equations))
    copies = [
        Model.load(tmp_path / "m.json"),
        model.replace(),
        model.with_coefficients({first: model.equations[first].coefficients}),
    ]
    assert copies == [model] * 3
    assert model.in_space(model.space).to_json()["equations"] == model.to_json()["equations"]
    assert model.supplied == ()
    for row in model.latex_rows:
        assert MathTextParser("path").parse(f"${row.replace('&', '')}$").width > 0


def test_the_new_keys_mean_nothing_in_version_1():
    document = {"version": 1, "equations": {"x": [{"term": "x^2", "coefficient": 1}]}}
    model = Model.from_json(document | {"noise": "low", "orders": {"x": 2}})
    assert (model.noise, model.orders, model.derived) == ({}, {}, {})
    assert model.to_json()["version"] == 1
    assert model.to_json()["noise"] == "low"
    noisy = model.replace(noise={"x": Noise(0.1)})
    assert Model.from_json(noisy.to_json()) == noisy
    assert noisy.info["noise"] == "low"


def test_a_plain_box_needs_no_new_version():
    document = Model({"u": "lap(u)"}, geometry=Domain(((0, 2),), ("wall",))).to_json()
    assert (document["version"], document["box"], document["dimensions"]) == (1, [[0, 2]], 1)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("wave", "∂t² u = Δu - 0.1 ∂t u"),
        ("flow", "∂t v = -(v·∇)v + 0.02 Δv - ∇P\n∇·v = 0"),
        ("crowd", "∂t ρ = -∇·(ρ v)\nv = 1.5 e_x - 0.3 ρ e_x"),
        ("walkers", "∂t ρ = 0.5 Δρ + 1 ∇·(√ρ ξ)"),
        ("trap", "∂t ρ = 0.3 ∇·(ρ r)\nr = (x, y)"),
        ("saturating", "∂t ρ = 2 ρ/(1+ρ) - sin(t) x"),
    ],
)
def test_the_whole_law_is_printed(name, text):
    assert str(MODELS[name]()) == text


def test_sympy_gives_the_drift_with_everything_substituted():
    u, rho, vx, vy, line = *map(field, ("u", "rho", "v_x", "v_y")), field("rho", x)

    def lap(f):
        return f.diff(x, 2) + f.diff(y, 2)

    advection = vx * vx.diff(x) + vy * vx.diff(y)
    expected = {
        "wave": (u.diff(t, 2), lap(u) - 0.1 * u.diff(t)),
        "flow": (vx.diff(t), 0.02 * lap(vx) - advection - field("P").diff(x)),
        "crowd": (line.diff(t), -(1.5 * line - 0.3 * line**2).diff(x)),
        "walkers": (rho.diff(t), 0.5 * lap(rho)),
        "trap": (rho.diff(t), 0.3 * ((x * rho).diff(x) + (y * rho).diff(y))),
        "saturating": (rho.diff(t), 2 * rho / (1 + rho) - x * sympy.sin(t)),
        "lit": (field("c").diff(t), 2 * sympy.Function("on")(t) * field("c")),
    }
    for name, (left, right) in expected.items():
        equation = MODELS[name]().to_sympy()[0]
        assert (equation.lhs, sympy.expand(equation.rhs - right)) == (left, 0), name


def test_units_follow_the_left_side_and_the_formulas():
    info = {"length_unit": "m", "time_unit": "s", "field_units": {"rho": "m^-1", "v": "m/s"}}

    def units(name):
        return MODELS[name]().replace(info=info).to_pandas()["unit"].tolist()

    assert units("wave") == ["m² s⁻²", "s⁻¹"]
    assert units("crowd") == ["", "m s⁻¹", "m² s⁻¹"]
    assert units("trap") == ["s⁻¹"]
    assert units("saturating") == ["s⁻¹", "m⁻² s⁻¹"]
    counting = Noise(1.0, True, "rho")
    # Its square is 2 D.
    assert noise_unit("rho", counting, {"rho": "m^-2"}, dimensions=2, length_unit="m") == "m T^-0.5"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"equations": {"u": "dt(u)"}}, "only if u has a second rate"),
        ({"orders": {"u": 3}}, "1 or 2"),
        ({"incompressible": "u"}, "Only a vector"),
        ({"relations": {"u": "1"}}, "Keep one"),
        ({"noise": {"w": Noise(1)}}, "has no equation"),
        ({"noise": {"u": Noise(1, density="rho")}}, "no scalar field"),
        ({"derived": {"s": "u/(1+"}}, r"Formula 'u/\(1\+'.*found the end"),
        ({"derived": {"s": "sine(u)"}}, "Did you mean 'sin'"),
        ({"derived": {"a": "b", "b": "a"}}, "defined by each other"),
        ({"derived": {"s": "__import__('os')"}}, "no function"),
        ({"equations": {"u": "dx(" * 200 + "u" + ")" * 200}}, "longer than 400"),
    ],
)
def test_parts_that_do_not_fit_are_named(arguments, message):
    with pytest.raises(InputError, match=message):
        Model(**{"equations": {"u": "lap(u)"}} | arguments)


@pytest.mark.parametrize(
    "text",
    [
        "a/(1+a)", "b*a/(1+a^2)*grad(b)", "grad(a)/b", "a*(1-a/5)", "sin(2*t-x)^2*lap(dt(a))",
        "a^0.5*b", "a^-1", "div(exp(-a)*grad(b))", "(2*a/(1+a))*b", "(-a/b)^2", "a/b/a",
        "(a*b)^1.5", "1/a*1/b", "(1/(a*b))*a", "(2^a)", "min(a,1-b)/(2*a)",
    ],
)  # fmt: skip
def test_a_term_with_formulas_reads_back_as_itself(text):
    space = Space.from_ranks(2, {"a": 0, "b": 0})
    term = parse(text, space)
    again = parse(term.text, space)
    assert (again, again.field_powers) == (term, term.field_powers)


def test_a_library_names_its_formulas_and_they_evaluate():
    library = Library({"a": ["a"]}, fields={"a": 0}, dimensions=1).add("a", "x*(a/(1+a))")
    nodes, a = (np.array([1.0, 2.0]),), np.array([[1.0, 3.0], [np.nan, 0.0]])
    arrays = with_derived(library.derived, {"a": a}, nodes, [0.0, 1.0])
    np.testing.assert_allclose(arrays["a/(1+a)"] * arrays["x"], [[0.5, 1.5], [np.nan, 0]])
    assert evaluate("position", {}, nodes * 2, [0, 1, 2]).shape == (3, 2, 2, 2)
    with pytest.raises(InputError, match=r"log\(a\) is not finite.*t = 1, x = 2, a = 0"):
        evaluate("log(a)", {"a": a}, nodes, [0.0, 1.0])
    with pytest.raises(InputError, match=r"light is given from t = 0 to 1.*from 0 to 2"):
        evaluate(Signal((0, 1), (0, 1)), {}, nodes, [0, 2], name="light")


def test_an_edited_coefficient_loses_its_error_and_terms_come_and_go():
    fitted = [{"term": term, "coefficient": -0.12, "stderr": 0.005} for term in ("u", "lap(u)")]
    model = Model({"u": fitted})
    assert str(model.with_coefficients({"u": {"u": 0.2}})) == "∂t u = 0.2 u - 0.120(5) Δu"
    edited = model.add("u", "sin(u)", 2).remove("u", "div(grad(u))")
    assert str(edited) == "∂t u = -0.120(5) u + 2 sin(u)"
    assert edited.remove("u", "sin(u)").to_json()["version"] == 1
    with pytest.raises(InputError, match="no term 'u\\^2'"):
        model.remove("u", "u^2")


K = np.linspace(0.2, 2, 7)


def test_small_waves_of_each_new_kind_of_model():
    wave = -0.05 + 1j * np.sqrt(K**2 - 0.0025)
    np.testing.assert_allclose(np.sort(MODELS["wave"]().dispersion(K).imag)[:, 1], wave.imag)
    assert MODELS["wave"]().stability().well_posed
    assert not Model({"u": "-lap(u)"}, orders={"u": 2}).stability().well_posed
    crowd = MODELS["crowd"]().dispersion(K, means={"rho": 2})
    np.testing.assert_allclose(crowd[:, 0], -1j * K * (1.5 - 0.6 * 2))
    # Only the shear mode is left, and the compression that would blow up is not.
    flow = Model({"v": "-v - 2*lap(v) - lap(lap(v)) - 5*grad(div(v))"}, incompressible="v")
    shear = flow.dispersion(K, direction=[1, 2])
    np.testing.assert_allclose(shear, -((1 - K[:, None] ** 2) ** 2), atol=1e-12)
    chemotaxis = Model({"rho": "lap(rho) - 3*div(rho*grad(c))"}, relations={"c": "lap(c) + rho"})
    found = chemotaxis.dispersion(K, means={"rho": 2})
    np.testing.assert_allclose(found[:, 0], -(K**2) + 6 * K**2 / (1 + K**2))


def test_a_formula_is_linearised_at_the_state_that_it_sets():
    model = Model({"rho": "3*rho/(1+rho) - rho + div(exp(-rho)*grad(rho))"})
    assert model.stability(means={"rho": 1.4}).state["rho"] == pytest.approx(2)
    found = model.dispersion(K, means={"rho": 1.4})[:, 0]
    np.testing.assert_allclose(found, 1 / 3 - 1 - np.exp(-2) * K**2, rtol=1e-7)
    with pytest.raises(InputError, match="depends on position or time, through r"):
        MODELS["trap"]().stability(means={"rho": 1})


def test_branches_are_followed_through_a_crossing():
    model = Model({"a": "-a", "b": "lap(b)"})
    np.testing.assert_allclose(model.dispersion(K, follow=True).T, [-(K**2), -1 + 0 * K])
    np.testing.assert_allclose(model.dispersion(K)[:, 0], np.maximum(-1, -(K**2)))


def test_the_plot_takes_a_range_and_a_direction():
    model = Model({"a": "dx(dx(a)) + 3*dy(dy(a))", "b": "-b"})
    line = model.plot(wavenumbers=(0.5, 2), direction=[0, 1]).axes[0].lines[0]
    assert tuple(line.get_xdata()[[0, -1]]) == (0.5, 2)
    np.testing.assert_allclose(line.get_ydata(), -3 * line.get_xdata() ** 2)
