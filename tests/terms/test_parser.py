import pickle

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hydrodask.terms.errors import TermError
from hydrodask.terms.matching import term_for
from hydrodask.terms.parser import parse
from hydrodask.terms.space import FieldSpec, Space

SPACE = Space(
    2,
    (*Space.from_ranks(2, {"rho": 0, "p": 1, "Q": 2, "rho_A": 0}).fields, FieldSpec("w", 0, True)),
)


@pytest.mark.parametrize(
    ("text", "pretty", "latex"),
    [
        ("1", "1", "1"),
        ("rho*p", "ρ p", r"\rho\, \mathbf{p}"),
        ("dot(p,p)*p", "|p|² p", r"|\mathbf{p}|^{2}\, \mathbf{p}"),
        ("advect(p,p)", "(p·∇)p", r"(\mathbf{p} \cdot \nabla) \mathbf{p}"),
        ("grad(div(p))", "∇(∇·p)", r"\nabla (\nabla \cdot \mathbf{p})"),
        ("div(p)*p", "(∇·p) p", r"(\nabla \cdot \mathbf{p})\, \mathbf{p}"),
        ("lap(lap(perp(p)))", "Δ²p⊥", r"\Delta^{2} {\mathbf{p}}_{\perp}"),
        ("div(rho*p)", "∇·(ρ p)", r"\nabla \cdot (\rho\, \mathbf{p})"),
        ("lap(rho^2)", "Δρ²", r"\Delta \rho^{2}"),
        ("w*dx(w)", "w ∂x w", r"w\, \partial_{x} w"),
        ("dx(dx(w))", "∂x² w", r"\partial_{x}^{2} w"),
        ("dx(w)^2", "(∂x w)²", r"(\partial_{x} w)^{2}"),
        ("dot(p,p)^2", "(|p|²)²", r"(|\mathbf{p}|^{2})^{2}"),
        ("rho_A^2", "ρ_A²", r"{\rho_{\mathrm{A}}}^{2}"),
    ],
)
def test_a_term_prints_as_it_is_written(text, pretty, latex):
    term = parse(text, SPACE)
    assert (str(term), term.pretty, term.latex) == (text, pretty, latex)
    assert pickle.loads(pickle.dumps(term)) in {term}  # noqa: S301


@pytest.mark.parametrize(
    ("text", "normal"),
    [
        ("p * rho", "rho*p"),
        ("rho*(p*rho)*1", "rho^2*p"),
        ("(rho**2)^2", "rho^4"),
        ("dx(w)*w", "w*dx(w)"),
        ("p*dot(p,p)*rho", "rho*dot(p,p)*p"),
        ("dot(grad(rho),p)", "dot(p,grad(rho))"),
        ('contract("abc, bc->a", grad(Q), Q)', "contract('ijk,jk->i',grad(Q),Q)"),
    ],
)
def test_spellings_are_normalised(text, normal):
    assert str(parse(text, SPACE)) == normal
    assert parse(text, SPACE) == parse(normal, SPACE)


def test_a_term_knows_its_make_up():
    term = parse("rho^2*advect(p,perp(Q))", SPACE)
    assert (term.rank, term.degree, term.derivative_order, term.chiral) == (2, 4, 1, True)
    assert term.field_powers == {"rho": 2, "p": 1, "Q": 1}
    assert [parse(text, SPACE).chiral for text in ("w", "w^2", "w*perp(p)")] == [True, False, False]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("div(rh*p)", "Did you mean 'rho'"),
        ("div(P)", "Did you mean 'p'"),
        ("laplace(rho)", "Did you mean 'lap'"),
        ("div(rho)", "takes a vector or tensor, but rho is a scalar"),
        ("p*p", r"dot\(p,p\)"),
        ("grad(rho)", "is a vector, but rho is a scalar"),
        ("dz(rho)", "3D only"),
        ("rho + rho^2", "term of its own"),
        ("2*rho", "belongs to the coefficient"),
        ("p^0.5", "whole number"),
        ("rho^999999999", "whole number"),
        ("(rho^12)^12", "at most 12 factors"),
        ("lap(rho", "found the end"),
        ("", "found the end"),
        ("dot(p)", "2 argument"),
        ("(" * 100 + "rho" + ")" * 100, "nest deeper"),
        ("rho*" * 200 + "rho", "longer than"),
        ("cross(p,p)", "zero for all fields"),
        ("contract('ii,j->',Q,p)", "twice"),
        ("__import__('os')", "found \"'os'\""),
        (3, "is text"),
    ],
)
def test_bad_text_gets_a_cause_and_a_remedy(text, message):
    with pytest.raises(TermError, match=message):
        term_for("rho", text, SPACE)


def test_a_tensor_equation_takes_symmetric_traceless_terms_only():
    with pytest.raises(TermError, match=r"Write traceless\(grad\(p\)\)"):
        term_for("Q", "grad(p)", SPACE)
    assert term_for("Q", "perp(Q)", SPACE).chiral


@pytest.mark.parametrize(
    "ranks", [{"a b": 0}, {"2a": 0}, {"ex": 1}, {"a": 3}, {"a": "1"}, {}, ["a"]]
)
def test_bad_fields_are_refused(ranks):
    with pytest.raises(TermError):
        Space.from_ranks(2, ranks)


TOKENS = "rho p Q ex 1 2 ( ( ) ) , * ^ grad( div( dot( perp( curl( contract( 'i,i->' delta()"


@pytest.mark.slow
@settings(max_examples=200)
@given(st.lists(st.sampled_from(TOKENS.split()), max_size=7).map("".join) | st.text(max_size=12))
def test_any_text_is_refused_or_survives_a_round_trip(text):
    try:
        term = parse(text, SPACE)
    except TermError as error:
        assert repr(text) in str(error)
    else:
        assert parse(str(term), SPACE) == term
