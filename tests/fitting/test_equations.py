import numpy as np
import pytest

from hydrodask import InputError, Model
from hydrodask.fitting.dimensions import LENGTH, TIME, find_dimensions
from hydrodask.fitting.equations import read_equations
from hydrodask.fitting.expanding import build_law

FISHER = "dt(rho) = D*lap(rho) + r*rho*(1 - rho/K)"
RANKS = {"rho": 0, "c": 0, "v": 1}


def law_of(text):
    return build_law(read_equations(text), RANKS, 2)


def model_of(text, **values):
    law = law_of(text)
    assert set(law.unknowns) == set(values)
    return law.model(np.array([values[name] for name in law.unknowns]))


@pytest.mark.parametrize(
    "text",
    [
        FISHER,
        "∂t rho = lap(D*rho + 3) + r*rho − r/K*rho²",
        "dt(rho) - D*lap(rho) = g*rho  # growth\ng = r*(1 - rho/K)",
        "2*dt(rho) = 2*D*lap(rho)\n  + 2*r*rho*(K - rho)/K",
    ],
)
def test_spellings_multiply_out_alike(text):
    found = model_of(text, D=3, r=2, K=4).equations["rho"].coefficients
    assert found == {"lap(rho)": 3, "rho": 2, "rho^2": -0.5}


def test_second_rates_relations_constraints_and_formulas():
    model = model_of("dtt(c) + lambda*dt(c) = a^2*lap(c)", a=2, **{"lambda": 0.5})
    assert model.orders == {"c": 2}
    assert model.equations["c"].coefficients == {"lap(c)": 4, "dt(c)": -0.5}
    model = model_of("dt(rho) = -div(rho*v); v = chi*grad(c)/(K + c)", chi=2, K=3)
    assert model.relations["v"].coefficients == {"f_1*grad(c)": 2}
    assert (model.derived, model.supplied) == ({"f_1": "1/(3+c)"}, ("c",))
    assert model_of("dt(v) = nu*lap(v); div(v) = 0", nu=1).incompressible == ("v",)


def test_files_hold_equations_with_values_or_a_model(tmp_path):
    (tmp_path / "D=1.txt").write_text(f"{FISHER}\r\nK = 1700\r\nD ~ 3e2\r\n", encoding="utf-8-sig")
    equations = read_equations(str(tmp_path / "D=1.txt"))
    assert (equations.fixed, equations.start) == ({"K": 1700}, {"D": 300})
    Model({"rho": {"lap(rho)": 1.0}}).save(tmp_path / "model.json")
    assert read_equations(tmp_path / "model.json").equations["rho"].coefficients == {"lap(rho)": 1}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (FISHER, {"D": {LENGTH: 2, TIME: -1}, "r": {TIME: -1}, "K": {"rho": 1}}),
        ("dt(c) = -k*c/(K + c)", {"k": {"c": 1, TIME: -1}, "K": {"c": 1}}),
        ("dt(rho) = r*rho*(1 - rho/1700)", {"r": {TIME: -1}}),
        ("dt(c) = a*sin(w*t - q*x)", {"a": {"c": 1, TIME: -1}, "w": {TIME: -1}, "q": {LENGTH: -1}}),
    ],
)
def test_unknowns_get_their_dimensions(text, expected):
    law = law_of(text)
    found = find_dimensions(law)
    assert found.known.all()
    for name, powers in zip(law.unknowns, found.powers, strict=True):
        assert {b: p for b, p in zip(found.bases, powers, strict=True) if p} == expected[name]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("dt(rho) = D*lap(rho", r"does not parse. Expected '\)'"),
        ("dt(rho) = D lap(rho)", r"a sign such as '\*'.*found 'lap'"),
        ("dt(rho) = D*laplace(rho)", "no operator 'laplace'"),
        ("dt(rho) = __import__('os').getcwd()", "no operator '__import__'"),
        ("dt(rho) = D*lap(roh)", "'roh' holds none of the data's.*rho"),
        ("dt(u) = -k*u", "'u' is none"),
        ("dt(rho) = a*grad(c)", "is a vector, but rho is a scalar"),
        ("dt(rho) = exp(lap(c))", "no polynomial"),
        ("dt(rho) = a*rho; dt(rho) = b*c", "two equations for rho"),
        ("dt(rho) = a; a = b; b = 2*a", "defined by itself"),
        ("dt(rho) = ((a + b*rho + c)^12)^12", "too long"),
        ("rho = 2*c", "No equation gives a rate"),
        ("missing.txt", "is no file"),
    ],
)
def test_mistakes_are_named(text, message):
    with pytest.raises(InputError, match=message):
        law_of(text)
