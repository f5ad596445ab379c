"""Studies, on recordings whose coefficients are known."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hydrodask as hd
from hydrodask.pipeline.studies.conditions import with_scatter
from hydrodask.pipeline.studies.table import read_table
from hydrodask.pipeline.studies.terms import ConditionLaw, common_model
from hydrodask.report import figures
from tests.pipeline.records import LAW, write_decay
from tests.report.test_tables import compile_tables

# The replicates of the first dose differ by far more than any one fit's error.
DIFFUSIVITIES = {"5 µM": [0.04, 0.05, 0.06], "10 µM": [0.1, 0.1]}


@pytest.fixture(scope="module")
def doses(tmp_path_factory):
    folder, lines = tmp_path_factory.mktemp("doses"), ["source,=dose_%"]
    for dose, values in DIFFUSIVITIES.items():
        for value in values:
            name = f"{len(lines)}.nc"
            write_decay(folder / name, value, frames=8, noise=1e-3, seed=len(lines))
            lines.append(f"{name},{dose}")
    (folder / "broken.nc").write_bytes((folder / "1.nc").read_bytes()[:900])
    (folder / "doses.csv").write_text("\n".join([*lines, "broken.nc,10 µM"]))
    return folder, hd.study(folder / "doses.csv", folder / "study", model=LAW)


@pytest.mark.slow
def test_errors_cover_the_scatter_between_replicates(doses):
    diffusivity = doses[1].sel(parameter="D")
    assert diffusivity["=dose_%"].to_numpy().tolist() == [5, 10]
    assert diffusivity.value.to_numpy() == pytest.approx([0.05, 0.1], rel=0.05)
    assert diffusivity.value_stderr[0] == pytest.approx(0.01 / 3**0.5, rel=0.05)
    assert diffusivity.value_stderr[1] < 1e-3
    saved = hd.Model.load(doses[0] / "study" / "condition-1.json")
    assert saved.equations["u"].entries[0].stderr == pytest.approx(0.01 / 3**0.5, rel=0.05)


@pytest.mark.slow
def test_a_broken_recording_is_named_and_the_others_go_on(doses):
    assert doses[1].replicates.to_numpy().tolist() == [3, 2]
    assert "Row 6" in doses[1].attrs["warnings"][0]


@pytest.mark.slow
def test_the_tables_and_the_plot_hold_the_datasets_numbers(doses, tmp_path):
    out, study = doses[0] / "study", doses[1]
    table = pd.read_csv(out / "coefficients.csv")
    assert list(table) == ["'=dose_%", "field", "term", "coefficient", "stderr", "unit"]
    assert table.coefficient.to_numpy() == pytest.approx(study.coefficient.to_numpy().ravel())
    assert set(table.unit) == {"mm² s⁻¹", "s⁻¹"}
    compile_tables(
        tmp_path, *((out / f"{stem}.tex").read_text() for stem in ("coefficients", "parameters"))
    )
    reopened = xr.load_dataset(out / "study.nc", engine="h5netcdf")
    panel = figures.trends(reopened).axes[0]
    assert panel.lines[0].get_ydata() == pytest.approx(study.value.sel(parameter="D").to_numpy())
    assert panel.get_xlabel() == "=dose_% (µM)"
    assert [axes.get_title() for axes in hd.plot(study, "D", width=3.4).axes] == ["D"]
    assert (out / "parameters.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_a_term_that_one_condition_needs_is_fitted_in_all(tmp_path):
    rates = {"control": 0.0, "treated": 0.4}
    sources = [
        write_decay(tmp_path / f"{n}.nc", rate=rate, noise=1e-4) for n, rate in rates.items()
    ]
    study = hd.study(pd.DataFrame({"source": sources, "drug": list(rates)}), confirm=False)
    found = study.coefficient.sel(field="u")
    assert found.sel(term="u").to_numpy() == pytest.approx([0, -0.4], abs=0.01)
    assert found.sel(term="dx(dx(u))").to_numpy() == pytest.approx(0.05, rel=0.03)
    assert "one recording only" in study.attrs["warnings"][-1]


def test_a_rival_that_suits_all_conditions_spares_a_term():
    linear, porous = (hd.Model({"u": text}, dimensions=1) for text in ("lap(u)", "lap(u^2)"))
    tied = [
        ConditionLaw("approximate", "", "", linear, (porous,)),
        ConditionLaw("validated", "", "", porous),
    ]
    assert common_model(tied) == porous
    apart = [ConditionLaw("validated", "", "", each) for each in (linear, porous)]
    assert set(common_model(apart).equations["u"].coefficients) == {"lap(u)", "lap(u^2)"}


def test_the_larger_of_the_fits_error_and_the_scatter_counts():
    assert with_scatter(0.1, [1, 3]) == pytest.approx((1, 2**0.5))
    assert with_scatter(5.0, [1, 3])[0] == 5
    assert with_scatter(0.1, [1]) == pytest.approx((0.1, np.nan), nan_ok=True)


@pytest.fixture
def desk(tmp_path):
    for name, unit in (("a", "mm"), ("b", "mm"), ("c", "m")):
        write_decay(tmp_path / f"{name}.nc", frames=5, unit=unit)
    return tmp_path


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("source,dose|a.nc,1|gone.nc,2", r"Row 2 .*line 3.*gone.nc: no such file"),
        ("source,dose|a.nc,1|c.nc,2", r"Row 2 .*c.nc.* has m as its length unit, but Row 1"),
        ("source,dose|a.nc,1 mM|b.nc,2 µM", r"Row 2 .* gives dose in µM, but Row 1 .* in mM"),
        ("source,dose|a.nc,1|b.nc,1.0", "only one condition, dose = 1. Rows 1 to 2"),
        ("source,dose|a.nc,1|b.nc,", "Row 2 .* has no dose"),
        ("source,dose|a.nc,1|b.nc,2,3", "Row 2 .* has 3 entries"),
        ("source,dose|a.nc,1|./a.nc,2", "Row 2 .* the same recording as Row 1"),
        ("file,dose|a.nc,1", "needs a column source"),
        ("source,term|a.nc,1|b.nc,2", "'term' is a name that the results use"),
        ("source,dose", "lists no recordings"),
    ],
)
def test_a_bad_table_gets_a_message_that_names_the_row(desk, text, words):
    (desk / "table.csv").write_text(text.replace("|", "\n"))
    with pytest.raises(hd.InputError, match=words):
        hd.study(desk / "table.csv", desk / "out", model=LAW)


@pytest.mark.parametrize(
    ("content", "conditions"),
    [
        ("\ufeffSource;dose\r\na.nc;0,5\r\n\r\nb.nc;0,25\r\n".encode(), [(0.25,), (0.5,)]),
        ("dose\tsource\n0\ta.nc\n2 nM\tb.nc".encode("utf-16"), [(0.0,), (2.0,)]),
        (b"source, line\na.nc, 1a\nb.nc, 1b", [("1a",), ("1b",)]),
        (b'source,cells\na.nc,"10,000"\nb.nc,"2,000"', [("10,000",), ("2,000",)]),
        (b"source,drug\na.nc,None\nb.nc,NA", [("None",), ("NA",)]),
    ],
)
def test_tables_as_spreadsheets_write_them(desk, content, conditions):
    (desk / "table.csv").write_bytes(content)
    assert read_table(desk / "table.csv").conditions == conditions
