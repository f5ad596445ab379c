"""Tables keep users' names as text, in LaTeX and in spreadsheets."""

import csv
import io
import shutil
import subprocess

import pandas as pd
import pytest

import hydrodask as hd
from hydrodask.report import latex
from hydrodask.report.spreadsheet import csv_text
from tests.support import missing

AWKWARD = [
    r"50% & more_$x^2$ #1 ~{a} \input{missing} \\",
    "[a] *b <c> |d|",
    "µm² s⁻¹ °C Ångström naïve ß ð",
    "αβγ ς ο Ω Α 微米 😀 \x00",
    "^^5cinput",
]


def compile_tables(folder, *tables):
    if not shutil.which("pdflatex"):
        missing("pdflatex is not installed")
    body = "\n\n".join(tables)
    start = "\\documentclass{article}\\usepackage{amsmath}\\begin{document}\n"
    (folder / "paper.tex").write_text(start + body + "\\end{document}", encoding="ascii")
    command = [
        "pdflatex",
        "-no-shell-escape",
        "-halt-on-error",
        "-interaction=nonstopmode",
        "paper",
    ]
    done = subprocess.run(command, cwd=folder, capture_output=True, errors="replace", check=False)
    assert done.returncode == 0, done.stdout[-1500:]


def test_any_name_and_any_model_compiles(tmp_path):
    names = latex.table([["name"]], [[latex.text(each)] for each in AWKWARD], "one\n\\undefined")
    info = {"length_unit": "µm", "time_unit": "%_min", "field_units": {"α_CD4_plus": "微米"}}
    own = hd.Model({"α_CD4_plus": "0.3*lap(α_CD4_plus) + sin(α_CD4_plus)"}, info=info)
    nematic = hd.Model({"Q": "lap(Q) + traceless(grad(v))", "v": "div(Q)"}, fields={"Q": 2, "v": 1})
    models = [own, nematic, hd.Model.example("chiral-pde8"), hd.Model.example("quincke")]
    compile_tables(tmp_path, names, *(latex.model_table(each, "∂t") for each in models))


def test_a_row_has_the_coefficient_its_error_and_its_unit():
    entry = {"term": "lap(u)", "coefficient": 312.4, "stderr": 41.0}
    model = hd.Model({"u": [entry]}, info={"length_unit": "µm", "time_unit": "h"})
    unit = r"\ensuremath{\mu}m\ensuremath{^{2}} h\ensuremath{^{-1}}"
    assert rf"$3.1(4) \times 10^{{2}}$ & {unit} \\" in latex.model_table(model, "")


@pytest.mark.parametrize("text", ["=1+1", "+dox", "-dox", "@SUM(A1)", "\t=1", " =1"])
def test_no_text_becomes_a_formula_and_numbers_stay_numbers(text):
    table = pd.DataFrame({text: [text, "a,=1"], "value": [-0.5, -1e-9]})
    rows = list(csv.reader(io.StringIO(csv_text(table))))
    assert rows == [["'" + text, "value"], ["'" + text, "-0.5"], ["a,=1", "-1e-09"]]
