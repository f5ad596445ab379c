"""What the figures draw, against closed forms."""

import io
import subprocess
import sys

import numpy as np
import pytest
from dask.callbacks import Callback
from PIL import Image

import hydrodask as hd
from hydrodask.model.equation import Entry, Equation
from hydrodask.regression.sensitivity import Variation
from hydrodask.report import figures
from hydrodask.report.frames import Film
from hydrodask.report.residuals import Sides
from hydrodask.storage.fields import FieldStore, as_field_store
from hydrodask.terms.parser import parse
from hydrodask.terms.space import Space
from tests.report.records import DIFFUSIVITY, SPEED, drifting, grid_record, line_record


@pytest.mark.slow
def test_both_sides_of_the_exact_law_are_the_exact_rate(line):
    fields, candidates = line
    law = hd.Model({"u": {"dx(u)": -SPEED, "dx(dx(u))": DIFFUSIVITY}}).equations["u"]
    wrong = hd.Model({"u": {"dx(u)": SPEED, "dx(dx(u))": -DIFFUSIVITY}}).equations["u"]
    for equation, sign in ((law, 1), (wrong, -1)):
        sides = Sides.of(candidates, fields, {"u": equation})
        exact = drifting(sides.time, sides.points[0], rate=True)
        assert sides.values["u"] == pytest.approx(np.array([exact, sign * exact]), abs=2e-3)
    left_over = figures.kymographs(candidates, fields, wrong).axes[2].images[0].get_array()
    assert np.asarray(left_over) == pytest.approx(2 * exact.T, abs=4e-3)


def test_a_kymograph_follows_the_component_along_the_longest_side():
    first = grid_record((8, 12), "periodic", p=lambda x, y: [np.ones_like(x), 5 * np.ones_like(x)])
    time = np.linspace(0, 2, 40)
    fields = first.isel(time=[0] * 40).assign_coords(time=time)
    fields["p"] = fields.p * np.exp(-fields.time)
    library = hd.Library({"p": ["p"]}, fields={"p": 1}, dimensions=2)
    candidates = hd.discover(fields, library=library, cutoff=30)
    sides = Sides.of(candidates, fields, {"p": candidates["p"][0]})
    assert sides.axis == 0
    assert sides.values["p"][:, :, 7] == pytest.approx(-np.exp([-sides.time] * 2), rel=1e-3)


def test_an_uneven_axis_is_drawn_where_it_lies():
    fields = grid_record((24, 16), "open", c=lambda x, y: 3 * x - y)
    image = figures.snapshots(fields).axes[0].images[0]
    left, right, bottom, top = image.get_extent()
    rows, columns = image.get_array().shape
    x = left + (right - left) * (np.arange(columns) + 0.5) / columns
    y = bottom + (top - bottom) * (np.arange(rows) + 0.5) / rows
    assert image.origin == "lower"
    assert np.asarray(image.get_array()) == pytest.approx(3 * x - y[:, None])


@pytest.mark.parametrize(("across", "axes"), [("z", (0, 1)), ("y", (0, 2)), ("x", (1, 2))])
def test_a_slice_is_the_middle_plane(across, axes):
    fields = grid_record((6, 8, 10), "wall", v=lambda x, y, z: [x, 2 * y, 3 * z])
    film = Film.of(fields, across=across)
    plane = fields.v.isel({across: fields.sizes[across] // 2})
    assert film.axes == axes
    assert film.values["v"] == pytest.approx(plane.to_numpy())
    assert film.cut == f"slice at {across} = {float(plane[across]):.3g}"


def test_arrows_follow_a_vector_and_bars_the_main_axis_of_a_tensor():
    n = np.array([np.cos(1.1), np.sin(1.1)])
    fields = grid_record(
        (8, 8),
        "periodic",
        p=lambda x, y: np.multiply.outer(-n, np.ones_like(x)),
        Q=lambda x, y: np.multiply.outer(2 * np.outer(n, n) - np.eye(2), np.ones_like(x)),
    )
    for name, angle in (("p", 1.1 - np.pi), ("Q", 1.1)):
        (arrows,) = figures.snapshots(fields, field=name).axes[0].collections
        assert np.arctan2(arrows.V, arrows.U) == pytest.approx(angle)


@pytest.mark.slow
def test_a_mask_stays_a_mask_and_an_empty_field_is_drawn():
    fields = grid_record(
        (8, 8), "wall", c=lambda x, y: np.where(x < 1.4, np.nan, y), v=lambda x, y: [x * np.nan] * 2
    )
    assert figures.snapshots(fields).axes[0].images[0].get_array().mask.mean() == 0.5
    assert figures.snapshots(fields, field="v")._repr_png_().startswith(b"\x89PNG")


def test_a_run_that_ended_early_is_not_shown_at_later_times():
    fields = grid_record((8, 8), "wall", c=lambda x, y: x * y)
    figure = figures.snapshots(fields, fields.isel(time=[0, 1]))
    model_row = figure.axes[3:6]
    assert [axes.images[0].get_array().mask.all() for axes in model_row] == [False, False, True]
    assert model_row[2].texts[0].get_text() == "run has ended"


def test_the_animation_moves(line):
    movie = Image.open(io.BytesIO(figures.animation(line[0]).to_webp()))
    first = np.array(movie)
    movie.seek(movie.n_frames - 1)
    assert movie.n_frames == 24
    assert np.abs(first.astype(int) - np.array(movie)).max() > 100


@pytest.mark.slow
def test_a_long_record_is_read_only_in_part(monkeypatch):
    fields = as_field_store(line_record(frames=6000, duration=30)).dataset()
    library = hd.Library({"u": ["dx(u)"]}, fields={"u": 0}, dimensions=1)
    candidates = hd.discover(fields, library=library, cutoff=100)
    read, frames = FieldStore.read, []

    def counted(store, start, stop, names=None):
        frames.append(stop - start)
        return read(store, start, stop, names)

    monkeypatch.setattr(FieldStore, "read", counted)
    with Callback(start=lambda graph: pytest.fail("The whole record was computed.")):
        figures.snapshots(fields)
        figures.kymographs(candidates, fields, candidates["u"][0])
    assert 4 < sum(frames) < 600


def test_the_dispersion_plot_is_the_closed_form():
    model = hd.Model({"u": {"dx(u)": -2.0, "dx(dx(u))": -1.0, "dx(dx(dx(dx(u))))": -1.0}})
    growth, turning = model.plot(means={"u": 0}).axes
    k, rate = growth.lines[0].get_data()
    assert rate == pytest.approx(k**2 - k**4)
    assert turning.lines[0].get_ydata() == pytest.approx(-2 * k)
    assert growth.lines[1].get_xydata()[0] == pytest.approx([0.5**0.5, 0.25], rel=1e-4)


@pytest.mark.slow
def test_the_path_names_the_true_terms_first_and_marks_the_cutoff(line):
    _, candidates = line
    labels = [label.get_text() for label in candidates.plot().axes[0].get_yticklabels()]
    assert labels[:2] == ["∂x u", "∂x² u"]
    assert (
        figures.temporal_spectrum(candidates).axes[0].lines[1].get_xdata()[0] == candidates.cutoff
    )


def test_sensitivity_is_relative_to_the_settings_used():
    space = Space.from_ranks(1, {"u": 0})

    def varied(factor, value):
        entries = (
            Entry(parse("u", space), 9.0, fixed=True),
            Entry(parse("dx(u)", space), value, 0.1),
        )
        return Variation("sigma", factor, 5 * factor, {"u": Equation("u", entries)})

    (axes,) = figures.sensitivity([varied(0.7, -1.0), varied(1, -2.0), varied(1.4, -3.0)]).axes
    assert {line.get_label(): list(line.get_xdata()) for line in axes.lines[1:]} == {
        "3.5": [0.5],
        "7": [1.5],
    }
    assert axes.patches[0].get_width() == pytest.approx(0.2)


def test_dollar_signs_in_a_unit_are_not_mathematics():
    fields = line_record(length_unit=r"$\nonsense{$", time_unit="$^$")
    assert figures.snapshots(fields)._repr_png_().startswith(b"\x89PNG")


def test_mistakes_name_the_remedy(line):
    fields, candidates = line
    with pytest.raises(hd.InputError, match=r"no field 'w'.*u"):
        figures.snapshots(fields, field="w")
    with pytest.raises(hd.InputError, match="no equation for 'w'"):
        figures.stability_path(candidates, "w")
    with pytest.raises(hd.InputError, match="coarse_grain"):
        figures.spectral_entropy(fields)


@pytest.mark.slow
def test_drawing_leaves_pyplot_and_the_settings_alone():
    script = (
        "import sys, matplotlib, hydrodask as hd; before = repr(dict.items(matplotlib.rcParams));"
        "hd.Model.example('chiral-pde8').plot()._repr_png_();"
        "assert 'matplotlib.pyplot' not in sys.modules;"
        "assert repr(dict.items(matplotlib.rcParams)) == before"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
