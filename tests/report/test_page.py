"""What the page says, for each way in which a run can end."""

from dataclasses import replace

import numpy as np
import pytest

import hydrodask as hd
from hydrodask.report import notation
from hydrodask.terms.parser import parse
from hydrodask.terms.space import Space
from tests.report.records import Page, line_record, report


@pytest.mark.slow
def test_an_unvalidated_equation_says_so_and_has_its_units(line, tmp_path):
    references = {"by hand": {"u": {"dx( u )": -0.75, "u^3": 1e-7}}, "of others": {"w": {"w": 1}}}
    page = report(tmp_path / "r.html", *line, warnings=["Mind this."], references=references)
    assert page.sections[:4] == ["top", "equations", "warnings", "pictures"]
    assert "nothing was simulated The verdict." in page.text("top")
    equations = page.text("equations")
    assert "not validated ∂tu = −0.7" in equations
    assert "mm s⁻¹ dx(u)" in equations
    assert "mm² s⁻¹ dx(dx(u))" in equations
    assert "Mind this." in page.text("warnings")
    rows = page.text("references").split("∂x u ")[1].split()
    assert rows[2] == "−0.75"
    assert "1×10−7" in rows
    assert "Chose the window" in page.text("data")
    assert page.path.stat().st_size < 2e6


@pytest.mark.slow
def test_an_obstacle_leaves_no_equation_at_the_top(line, tmp_path):
    fields = line[0].copy()
    fields["u"] = fields.u.copy(data=np.random.default_rng(0).normal(size=fields.u.shape))
    page = report(tmp_path / "r.html", fields, hd.discover(fields, library=line[1].library))
    assert "No model" in page.text("top")
    assert not {"equations", "sides", "stability"} & set(page.sections)
    assert "not laws, because successive frames are unrelated" in page.text("candidates")
    assert page.not_numbers == []


@pytest.mark.slow
def test_fields_that_never_change_give_a_page(line, tmp_path):
    fields = line[0].copy()
    fields["u"] = 0 * fields.u + 2
    page = report(tmp_path / "r.html", fields, hd.discover(fields, library=line[1].library))
    assert "do not change in time" in page.text("candidates")
    assert page.not_numbers == []


@pytest.mark.slow
def test_a_poor_fit_is_said_beside_its_equation(line, tmp_path):
    fields, candidates = line_record(duration=2), line[1]
    # The drift is most of the rate of change, and this library lacks it.
    poor = hd.discover(fields, library=candidates.library.remove("u", "dx(u)", "u*dx(u)", "u"))
    (only,) = poor["u"]
    assert 0.01 < only.r2_held_out < 0.3
    words = f"explains only {only.r2_held_out:.0%} of"
    for preferred, stamp in ((True, "not validated"), (False, "no equation")):
        marked = replace(
            poor, obstacle=None, equations={"u": (replace(only, preferred=preferred),)}
        )
        text = report(tmp_path / "r.html", fields, marked).text("equations")
        assert words in text
        assert stamp in text


@pytest.mark.slow
def test_a_field_without_candidates_is_named(line, tmp_path):
    fields, candidates = line
    page = report(tmp_path / "r.html", fields, replace(candidates, equations={"u": ()}))
    assert "There is no candidate for u" in page.text("equations")


@pytest.mark.slow
def test_several_runs_in_the_weak_form_are_each_scored(line, tmp_path):
    runs = [line_record(), line_record(frames=60, duration=3)]
    candidates = hd.discover(runs, library=line[1].library, weak=True)
    page = report(tmp_path / "r.html", runs[0], candidates)
    assert "Each run, predicted from the others: 1.000, 1.000." in page.text("equations")
    assert "run 2 left out" in page.text("candidates")
    assert "Kymographs for u" in page.pictures


@pytest.mark.slow
def test_species_in_space_are_shown_in_slices(tmp_path):
    particles = hd.agents.active(
        particles=4000, dimensions=3, side=12, speed=[1, 2], pattern=12, duration=4, interval=0.25
    )
    result = hd.learn(particles, out=tmp_path, sigma=2, validate=False, degree=1, derivatives=1)
    page = Page(tmp_path / "report.html")
    assert list(result.candidates.equations) == ["rho_A", "p_A", "rho_B", "p_B"]
    assert page.pictures.count("Snapshots of rho_A") == 2
    assert {"Snapshots of p_B", "Spectral entropy against kernel width"} <= set(page.pictures)
    assert "σ 1.4" in page.text("settings")
    assert page.not_numbers == []


@pytest.mark.slow
def test_the_search_for_what_is_no_number_finds_it(line, tmp_path):
    page = report(tmp_path / "r.html", *line, warnings=["It is NaN, inf or None, dominant."])
    assert page.not_numbers == ["nan", "inf", "None"]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("dot(p,p)*perp(p)", "|<b>p</b>|<sup>2</sup>\u202f<b>p</b><sub>⊥</sub>"),
        ("lap(lap(rho_A))", "Δ<sup>2</sup><i>ρ</i><sub>A</sub>"),
        ("traceless(grad(p))", "[∇<b>p</b>]<sup>ST</sup>"),
    ],
)
def test_terms_are_typeset(text, expected):
    assert notation.term(parse(text, Space.from_ranks(2, {"rho_A": 0, "p": 1}))) == expected


def test_the_ends_of_a_span_are_told_apart_however_far_from_zero():
    assert notation.span(500_000.25, 500_012.5) == "500000.25 to 500012.5"
    assert notation.span(1.7e9, 1.7e9 + 75) == "1700000000 to 1700000075"


def test_numbers_are_typeset():
    values = [-0.0, 1299.7, -2.5e-7, np.nan, None, -np.inf]
    expected = ["0", "1300", "−2.5×10<sup>−7</sup>", "–", "–", "−∞"]
    assert [notation.number(value) for value in values] == expected
    assert [notation.share(value) for value in (-3, 0.018, 0.9996)] == ["none", "2%", "over 99%"]
