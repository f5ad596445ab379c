import math

import pytest
import sympy

from hydrodask import agents
from hydrodask.agents.analytic import closure_coefficients
from hydrodask.errors import InputError
from hydrodask.terms.expansion import expand

# The column "CG value" of the paper's comparison table, with half a unit of its last digit.
PUBLISHED = {
    "p": (-0.009, 5e-4),
    "rho*p": (0.0283, 5e-5),
    "perp(p)": (0.5, 5e-2),
    "dot(p,p)*p": (-6e-5, 5e-6),
    "dot(p,p)*perp(p)": (-0.0016, 5e-5),
    "grad(rho)": (-0.57, 5e-3),
    "advect(p,p)": (-0.0017, 5e-5),
    "advect(p,perp(p))": (-0.0483, 5e-5),
    "advect(perp(p),p)": (-0.0805, 5e-5),
    "lap(p)": (0.0117, 5e-5),
    "lap(perp(p))": (0.3245, 5e-5),
    "grad(dot(p,p))": (0.0014, 5e-5),
    "div(p)*p": (-0.0029, 5e-5),
}


def test_the_published_table_is_reproduced_to_its_last_digit():
    ours = closure_coefficients(speed=1.14, rotation=0.5, diffusion=0.009, alignment=0.018)
    assert ours == {
        term: pytest.approx(value, abs=half) for term, (value, half) in PUBLISHED.items()
    }


@pytest.mark.slow
def test_the_closed_model_follows_from_the_hierarchy_of_angular_moments():
    v, omega, diffusion, g = 1.3, 0.7, 0.4, 0.2 * math.pi
    particles = agents.active(
        particles=5, speed=v, rotation=omega, rotational_diffusion=diffusion, alignment=0.2
    )
    model = agents.mean_field_model(particles)
    x, y = sympy.symbols("x y", real=True)
    rho, px, py = 1 + x * y**2, x**2 * y - y + 0.3, x**3 + 2 * x * y**2 - 0.5

    def raising(f):
        return f.diff(x) + sympy.I * f.diff(y)

    def lowering(f):
        return f.diff(x) - sympy.I * f.diff(y)

    f1 = px + sympy.I * py
    f2 = (g * f1**2 - v / 2 * raising(f1)) / (4 * diffusion - 2 * sympy.I * omega)
    expected = (sympy.I * omega - diffusion) * f1 - v / 2 * (raising(rho) + lowering(f2))
    expected += g / 2 * (rho * f1 - f2 * sympy.conjugate(f1))

    point = {x: 0.4, y: -0.7}
    components = {("rho", ()): rho, ("p", (0,)): px, ("p", (1,)): py}

    def value(jet):
        field = components[jet.field, jet.component]
        return float(field.diff((x, jet.orders[0]), (y, jet.orders[1])).subs(point))

    ours = sum(
        entry.coefficient * 1j**axis * weight * math.prod(map(value, monomial))
        for entry in model.equations["p"].entries
        for (axis,), polynomial in expand(entry.term, model.space).items()
        for monomial, weight in polynomial.items()
    )
    assert ours == pytest.approx(complex(expected.subs(point)), rel=1e-9)


def test_linear_coefficients_of_the_chiral_particles_are_the_published_ones():
    particles = agents.chiral(particles=100_000, duration=0.44)
    linear = agents.linear_coefficients(particles)
    assert linear["rho"] == {"div(p)": pytest.approx(-1, abs=0.025)}
    published = {"p": -0.009, "perp(p)": 0.5, "grad(rho)": -0.57, "div(Q)": -0.57}
    assert linear["p"] == pytest.approx(published, rel=0.015)
    closed = agents.mean_field_model(particles).equations["p"].coefficients
    assert closed == pytest.approx({term: pair[0] for term, pair in PUBLISHED.items()}, rel=0.06)


@pytest.mark.slow
def test_linear_coefficients_in_space_with_reversals_and_growth():
    options = {"speed": 3, "rotational_diffusion": 0.1, "reversal": 0.03, "growth": 0.01}
    linear = agents.linear_coefficients(agents.active(dimensions=3, particles=5, **options))
    assert linear["rho"] == {"rho": 0.01, "div(p)": -3}
    assert linear["p"] == pytest.approx({"p": -0.25, "grad(rho)": -1, "div(Q)": -1})


@pytest.mark.parametrize(
    ("options", "message"),
    [({"speed": [1, 2]}, "one species"), ({"dimensions": 3}, "in the plane"), ({}, "no closed")],
)
def test_particles_outside_the_theory_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        agents.mean_field_model(agents.active(particles=4, duration=1, **options))
