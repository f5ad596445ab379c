import json
import math
import pickle
import re

import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.mathtext import MathTextParser

from hydrodask.errors import InputError
from hydrodask.model.digits import format_number
from hydrodask.model.model import Model
from hydrodask.model.units import coefficient_unit
from hydrodask.terms.library import Library
from hydrodask.terms.parser import parse
from hydrodask.terms.space import FieldSpec, Space

SOUND = {"rho": {"div(p)": -1.0}, "p": {"grad(rho)": -0.5, "lap(perp(p))": 0.25}}


def typed(tmp_path, equations, **keys):
    path = tmp_path / "model.json"
    path.write_text(
        json.dumps({"format": "hydrodask-model", "version": 1, "equations": equations, **keys})
    )
    return path


@pytest.mark.parametrize(
    ("equations", "dimensions", "ranks"),
    [
        ({"rho": "div(p)", "p": "grad(rho)"}, 2, {"rho": 0, "p": 1}),
        ({"rho": "div(rho*v)"}, 2, {"rho": 0, "v": 1}),
        ({"u": "u*dx(u)"}, 1, {"u": 0}),
        ({"u": "dx(dy(u))"}, 2, {"u": 0}),
        ({"u": "dz(u)"}, 3, {"u": 0}),
        ({"u": "v", "v": "lap(u)"}, 2, {"u": 0, "v": 0}),
        ({"u": "advect(u,u)"}, 2, {"u": 1}),
        ({"rho": "dx(rho*v)", "v": "v*dx(v)"}, 1, {"rho": 0, "v": 0}),
        ({"p": "curl(p)"}, 3, {"p": 1}),
        ({"c": "div(m)", "m": "div(S)", "S": "traceless(grad(m))"}, 2, {"c": 0, "m": 1, "S": 2}),
        ({"rho_A": "div(div(Q_A))", "Q_A": "Q_A"}, 2, {"rho_A": 0, "Q_A": 2}),
    ],
)
def test_a_typed_model_needs_only_terms_and_coefficients(tmp_path, equations, dimensions, ranks):
    listed = {field: [{"term": text, "coefficient": 1}] for field, text in equations.items()}
    space = Model.load(typed(tmp_path, listed)).space
    assert (space.dimensions, space.ranks) == (dimensions, ranks)


def test_everything_survives_a_load_and_a_save(tmp_path):
    entry = {"term": "lap(w)", "coefficient": 0.1 + 0.2, "stderr": 0.01, "importance": 0.9}
    entry |= {"regressed": 0.29, "fixed": True, "remark": ["mine"]}
    keys = {"dimensions": 3, "fields": {"w": 1, "c": 0}, "pseudo": ["w"], "lab": {"day": 3}}
    source = typed(tmp_path, {"w": [entry]}, **keys)
    model = Model.load(source)
    model.save(tmp_path / "copy.json")
    assert json.loads((tmp_path / "copy.json").read_text()) == json.loads(source.read_text())
    assert model.space["w"] == FieldSpec("w", 1, pseudo=True)
    assert model.info == {"lab": {"day": 3}}
    assert pickle.loads(pickle.dumps(model)) == model  # noqa: S301


def one(text, coefficient=1, **keys):
    return [{"term": text, "coefficient": coefficient, **keys}]


@pytest.mark.parametrize(
    ("equations", "keys", "message"),
    [
        ({}, {}, 'needs "equations"'),
        ({"u": 3}, {}, "must list terms"),
        ({"u": ["lap(u)"]}, {}, "is like"),
        ({"u": one("u", "1")}, {}, "finite number"),
        ({"u": one("u", math.inf)}, {}, "finite number"),
        ({"u": one("u", None)}, {}, "finite number"),
        ({"u": one("u", stderr=-1)}, {}, "negative"),
        ({"u": one(4)}, {}, "is text"),
        ({"u": one("u*dx(u)") + one("dx(u)*u")}, {}, "twice"),
        ({"rho": one("lap(rh)")}, {}, "Did you mean 'rho'"),
        ({"rho": one("p"), "p": one("p")}, {}, "is a vector, but rho is a scalar"),
        ({"u": one("u")}, {"fields": ["u"]}, "with their ranks"),
        ({"u": one("u"), "w": []}, {"fields": {"u": 0}}, "no field 'w'"),
        ({"u": one("u")}, {"dimensions": 4}, "1, 2 or 3"),
        ({"u": one("u")}, {"pseudo": "u"}, "lists"),
        ({"u": one("u")}, {"version": 99}, "99"),
    ],
)
def test_a_bad_file_is_named_with_its_fault(tmp_path, equations, keys, message):
    with pytest.raises(InputError, match=f"model.json.*{message}"):
        Model.load(typed(tmp_path, equations, **keys))


def test_a_model_moves_to_the_space_of_its_data():
    model = Model({"rho": {"div(p)": -1}, "p": {"grad(rho)": -1}}, info={"label": "sound"})
    moved = model.in_space(Space.from_ranks(3, {"rho": 0, "p": 1, "Q": 2}))
    assert moved.space == Space.from_ranks(3, {"rho": 0, "p": 1})
    assert (moved.equations, moved.info) == (model.equations, model.info)
    with pytest.raises(InputError, match="needs a field 'p'"):
        model.in_space(Space.from_ranks(2, {"rho": 0, "v": 1}))
    with pytest.raises(InputError, match="perp exists in 2D only"):
        Model(SOUND).in_space(moved.space)


def test_coefficients_change_under_any_spelling_and_only_in_the_copy():
    model = Model(SOUND)
    changed = model.with_coefficients({"p": {"perp(lap(p))": 2, "p*rho": 3}})
    assert changed.equations["p"].coefficients == {"grad(rho)": -0.5, "lap(perp(p))": 2, "rho*p": 3}
    assert model == Model(SOUND)


def test_equations_print_as_a_physicist_writes_them():
    terms = one("p", -0.009, fixed=True) + one("grad(rho)", -3.9512e-5, stderr=4.2e-6)
    model = Model(
        {"rho": one("div(p)", -0.978712, stderr=0.0041), "p": terms, "c": {"1": 2, "c": -1}}
    )
    assert str(model) == "∂t ρ = -0.979(4) ∇·p\n∂t p = -0.009 p - 4.0(4)e-5 ∇ρ\n∂t c = 2 - c"
    assert model.equations["p"].latex == (
        r"\partial_{t} \mathbf{p} = -0.009\, \mathbf{p} - 4.0(4) \times 10^{-5}\, \nabla \rho"
    )
    assert model.equations["p"].latex.replace("=", "&=") in model._repr_latex_()
    table = model.to_pandas()
    assert table.loc[("rho", "div(p)"), "stderr"] == 0.0041
    assert table["fixed"].tolist() == [False, True, False, False, False]


@pytest.mark.slow
def test_every_operator_gives_latex_that_typesets():
    library = Library.default({"rho_A": 0, "p": 1, "Q": 2}, dimensions=3, chiral=True)
    extra = ["contract('ijk,jk->i',epsilon(),grad(p))", "dot(ex,p)^2*dy(dx(p))"]
    terms = [*library.equations["Q"], *(parse(text, library.space) for text in extra)]
    by_operators = {frozenset(node.operator for node in term.walk()): term for term in terms}
    for term in by_operators.values():
        assert MathTextParser("path").parse(f"${term.latex}$").width > 0


def test_sympy_equations_are_the_component_equations():
    t, x, y = sympy.symbols("t x y")
    rho, px, py = (sympy.Function(name)(t, x, y) for name in ("rho", "p_x", "p_y"))
    expected = {
        rho: -px.diff(x) - py.diff(y),
        px: -rho.diff(x) / 2 - (py.diff(x, 2) + py.diff(y, 2)) / 4,
        py: -rho.diff(y) / 2 + (px.diff(x, 2) + px.diff(y, 2)) / 4,
    }
    for equation, (field, rate) in zip(Model(SOUND).to_sympy(), expected.items(), strict=True):
        assert equation.lhs == field.diff(t)
        assert sympy.expand(equation.rhs - rate) == 0


@pytest.mark.parametrize(
    ("value", "stderr", "text"),
    [
        (0.41837, 0.0153, "0.418(15)"),
        (0.0123, 0.05, "0.01(5)"),
        (0.5, 0.0996, "0.50(10)"),
        (12.34, 1.5, "12.3(1.5)"),
        (12345.6, 52, "1.235(5)e4"),
        (-1.00000000003, 1e-12, "-1"),
        (0.123456789, None, "0.1235"),
        (0.123456789, math.nan, "0.1235"),
    ],
)
def test_digits_follow_the_error(value, stderr, text):
    assert format_number(value, stderr) == text


@pytest.mark.slow
@settings(max_examples=300)
@given(st.floats(-1e4, 1e4), st.floats(-12, 12))
def test_a_printed_number_reads_back_within_its_error(ratio, power):
    stderr = 10**power
    digits, bracket, exponent = re.fullmatch(
        r"(.*)\((.*)\)(e.*|)", format_number(ratio * stderr, stderr)
    ).groups()
    last = 1 if "." in bracket else 10 ** -len(digits.partition(".")[2])
    assert float(digits + exponent) == pytest.approx(ratio * stderr, abs=0.26 * stderr)
    assert float(bracket + exponent) * last == pytest.approx(stderr, rel=0.26)


@pytest.mark.parametrize(
    ("field", "text", "unit"),
    [
        ("rho", "div(rho*v)", ""),
        ("rho", "div(v)", "m⁻²"),
        ("rho", "lap(rho^3)", "m⁶ s⁻¹"),
        ("v", "dot(v,v)*v", "s m⁻²"),
        ("v", "grad(rho)", "m⁴ s⁻²"),
        ("v", "c*v", "s⁻¹ [c]⁻¹"),
    ],
)
def test_units_match_the_published_table_for_fish(field, text, unit):
    term = parse(text, Space.from_ranks(2, {"rho": 0, "v": 1, "c": 0}))
    units = {"rho": "m^-2", "v": "m/s"}
    found = coefficient_unit(field, term, units, length_unit="m", time_unit="s")
    assert sorted(found.split()) == sorted(unit.split())
