import math
import pickle

import pytest

from hydrodask.terms.errors import TermError
from hydrodask.terms.library import Library

POLAR = {"rho": 0, "p": 1}
NEMATIC = {"rho": 0, "p": 1, "Q": 2}
MIXTURE = {"rho_A": 0, "p_A": 1, "rho_B": 0, "p_B": 1}


def texts(library, field):
    return [str(term) for term in library.equations[field]]


@pytest.mark.parametrize(
    ("name", "sizes"), [("chiral", [14, 19]), ("rollers", [10, 10]), ("fish", [10, 11])]
)
def test_presets_have_the_published_sizes_and_are_the_defaults(name, sizes):
    preset = Library.preset(name)
    assert [len(terms) for terms in preset.equations.values()] == sizes
    assert Library.default(preset.space.ranks, chiral=name != "rollers") == preset
    assert Library(preset.equations, fields=preset.space) == preset


@pytest.mark.parametrize(
    ("fields", "options", "field", "held", "absent"),
    [
        (POLAR, {}, "p", "p dot(p,p)*p lap(lap(p))", "perp(p)"),
        (POLAR, {"conserved": ()}, "rho", "div(p) rho rho^2", ""),
        (POLAR, {"conserved": ("rho", "p")}, "p", "grad(rho) lap(p)", "p advect(p,p)"),
        (POLAR, {"direction": "y"}, "p", "ey rho*ey dy(p) advect(p,p)", "ex"),
        (POLAR, {"dimensions": 1}, "rho", "div(p) lap(rho)", "rho"),
        (POLAR, {"dimensions": 1, "chiral": True}, "rho", "div(p) dx(rho)", "rho"),
        (POLAR, {"dimensions": 3}, "p", "p grad(rho) advect(p,p) dot(p,p)*p", "curl(p)"),
        (POLAR, {"dimensions": 3, "chiral": True}, "p", "curl(p) rho*curl(p)", ""),
        (NEMATIC, {"chiral": True}, "p", "p perp(p) grad(rho) div(Q) dot(Q,p)", ""),
        (NEMATIC, {"chiral": True}, "Q", "Q perp(Q) traceless(grad(p)) ddot(Q,Q)*Q", ""),
        (NEMATIC, {"dimensions": 3}, "Q", "lap(Q) traceless(dot(Q,Q)) advect(p,Q)", ""),
        ({"rho": 0, "Q": 2}, {}, "rho", "div(div(Q)) lap(rho)", "rho"),
        (MIXTURE, {}, "rho_A", "div(p_A) div(p_B) div(rho_A*grad(rho_B))", "rho_B"),
        (MIXTURE, {}, "p_B", "p_A rho_B*p_A grad(rho_A) dot(p_B,p_B)*p_B", ""),
        ({"rho": 0, "v": 1, "c": 0}, {}, "rho", "div(rho*v) div(rho*grad(c))", "c"),
        ({"rho": 0, "v": 1}, {"dimensions": 3, "conserved": ()}, "rho", "div(rho*v) rho", ""),
        ({"rho": 0, "v": 1}, {"degree": 2, "conserved": ()}, "rho", "div(rho*v) rho 1", ""),
        ({"v": 1}, {}, "v", "v advect(v,v) lap(v) lap(lap(v)) dot(v,v)*v", ""),
        ({"u": 0, "v": 0}, {}, "u", "1 u u*v^2 lap(u)", ""),
        ({"u": 0}, {"dimensions": 1}, "u", "u*dx(u) dx(dx(dx(u))) dx(dx(dx(dx(u))))", "lap(u)"),
        ({"u": 0}, {"dimensions": 1, "conserved": "u"}, "u", "u*dx(u) dx(dx(u))", "1 u u^3"),
        ({"u": 0}, {"dimensions": 1, "degree": 2}, "u", "u*dx(u) dx(u)^2 dx(dx(dx(u)))", "u^3"),
        ({"u": 0}, {"symmetry": "none"}, "u", "u*dy(u) dx(dy(u)) dy(dy(u))", "lap(u)"),
    ],
)
def test_defaults_are_modest_and_hold_the_textbook_terms(fields, options, field, held, absent):
    library = Library.default(fields, **options)
    assert set(held.split()) <= set(texts(library, field))
    assert not set(absent.split()) & set(texts(library, field))
    assert max(map(len, library.equations.values())) < 60
    assert Library(library.equations, fields=library.space) == library


def test_supplied_fields_have_no_equation():
    library = Library.default({"rho": 0, "c": 0}, evolve="rho")
    assert list(library.equations) == ["rho"]
    assert library == Library.default({"rho": 0, "c": 0}).only("rho")


def test_edits_make_a_new_library_and_see_through_spellings():
    preset = Library.preset("chiral")
    edited = (
        preset.add("p", "p*rho^2", "perp(lap(p))")
        .remove("p", "perp(advect(p,p))")
        .fix("p", "p", -0.009)
        .fix("p", "rho*grad(rho)", 2)
    )
    assert set(texts(edited, "p")) ^ set(texts(preset, "p")) == {
        "rho^2*p",
        "advect(p,perp(p))",
        "rho*grad(rho)",
    }
    assert {str(t): v for t, v in edited.fixed["p"].items()} == {"p": -0.009, "rho*grad(rho)": 2}
    assert list(edited.remove("p", "p").fixed["p"].values()) == [2]
    assert pickle.loads(pickle.dumps(edited)) == edited  # noqa: S301
    assert preset == Library.preset("chiral")


def test_a_fixed_value_belongs_to_the_term_as_the_user_spelt_it():
    # curl(p) = -div(perp(p))
    library = Library.preset("chiral").fix("rho", "div(perp(p))", 1).fix("rho", "curl(p)", 0.5)
    assert "div(perp(p))" not in texts(library, "rho")
    assert {str(term): value for term, value in library.fixed["rho"].items()} == {"curl(p)": 0.5}


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda lib: lib.add("p", "div(p)"), "is a scalar, but p is a vector"),
        (lambda lib: lib.add("P", "p"), "Did you mean 'p'"),
        (lambda lib: lib.add("p", "div(perp(p))*perp(p)"), r"-1 advect\(p,p\)"),
        (lambda lib: lib.remove("p", "rho^2*p"), r"Did you mean 'rho\*p'"),
        (lambda lib: lib.remove("p", *lib.equations["p"]), "No term is left"),
        (lambda lib: lib.fix("p", "p", math.nan), "finite number"),
        (lambda lib: lib.only("rho").fix("p", "p", 1), "no equation for 'p'"),
        (lambda lib: lib.only(), "needs an equation"),
        (lambda lib: lib.preset("roller"), "Did you mean 'rollers'"),
        (lambda lib: lib.generate(POLAR, degree=0), "from 1 to 8"),
        (lambda lib: lib.generate(POLAR, direction="z"), "x, y, not 'z'"),
        (lambda lib: lib.generate(POLAR, derivatives=0), "No term is left for rho"),
        (lambda lib: lib.default(POLAR, symmetry="isotrop"), "Did you mean 'isotropic'"),
        (lambda lib: lib.default(POLAR, conserved=["mass"]), "no field 'mass'"),
        (lambda lib: lib.default({"Q": 2}, dimensions=1), "one dimension"),
    ],
)
def test_mistakes_are_explained(edit, message):
    with pytest.raises(TermError, match=message):
        edit(Library.preset("chiral"))
