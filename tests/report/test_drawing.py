"""Figures for a paper: any term, the user's axes and settings, one column, and movies."""

import av
import matplotlib
import numpy as np
import pytest
from matplotlib.colors import same_color
from matplotlib.figure import Figure
from PIL import Image

import hydrodask as hd
from hydrodask.report import figures
from hydrodask.report.frames import Film
from hydrodask.validation.plot_data import Portrait
from tests.report.records import drifting, grid_record

KX, KY = 2 * np.pi / 5.4, 2 * np.pi / 3


@pytest.fixture(scope="module")
def flow():
    """A flow and a density on a periodic box, which both grow as 1 + t."""
    fields = grid_record(
        (16, 12),
        "periodic",
        rho=lambda x, y: 2 + np.cos(KX * x),
        v=lambda x, y: [np.sin(KY * y), np.sin(KX * x)],
    )
    fields = fields.assign({name: fields[name] * (1 + fields.time) for name in fields})
    fields.v.attrs["units"] = "m/s"
    return fields.assign_attrs(length_unit="m", time_unit="s")


def curl(x, y):
    return 2 * (KX * np.cos(KX * x) - KY * np.cos(KY * y))


@pytest.mark.parametrize(
    ("term", "exact"),
    [
        ("rho", lambda x, y: 2 * (2 + np.cos(KX * x)) + 0 * y),
        ("curl(v)", curl),
        ("dt(rho)", lambda x, y: 2 + np.cos(KX * x) + 0 * y),
        ("log(rho)*curl(v)", lambda x, y: np.log(4 + 2 * np.cos(KX * x)) * curl(x, y)),
    ],
)
def test_a_term_is_its_closed_form_with_x_across(flow, term, exact):
    axes = Figure().subplots()
    assert hd.plot(flow, term, times=1.2, ax=axes) is axes.figure
    expected = exact(flow.x.to_numpy(), flow.y.to_numpy()[:, None])
    # Sixteen nodes hold the logarithm to five digits.
    assert np.asarray(axes.images[0].get_array()) == pytest.approx(expected, abs=1e-4)
    assert (axes.get_xlabel(), axes.get_title()) == ("x (m)", "t = 1 s")


def test_a_term_has_its_unit_and_is_the_same_from_a_verdicts_frames(flow):
    assert hd.plot(flow, "curl(v)", times=1).axes[-1].get_ylabel() == "∇×v (s⁻¹)"
    nodes = {axis: flow[axis].to_numpy() for axis in "xy"}
    kept = Portrait(flow.time.to_numpy(), nodes=nodes, frames={"v": flow.v.to_numpy()})
    found = Film.of_portrait(kept, flow.attrs, term="curl(v)").values["curl(v)"][1]
    assert found == pytest.approx(curl(nodes["x"][:, None], nodes["y"]))


def test_times_on_a_line_share_one_axes(line):
    axes, (fields, _) = Figure().subplots(), line
    hd.plot(fields, times=[0, 4], ax=axes, cmap="magma")
    drawn = np.array([curve.get_ydata() for curve in axes.lines])
    assert drawn == pytest.approx(drifting(np.array([0.0, 4.0]), fields.x.to_numpy()))
    assert same_color(axes.lines[0].get_color(), matplotlib.colormaps["magma"](0))


def test_panels_go_where_they_are_sent(flow):
    figure = Figure()
    left, right = figure.subfigures(1, 2)
    grid = left.subplots(2, 2)
    hd.plot(flow, "rho", flow, ax=grid, cmap="magma", limits=(0, 9))
    images = [axes.images[0] for axes in grid.flat]
    assert {(image.cmap.name, image.get_clim()) for image in images} == {("magma", (0, 9))}
    model = hd.Model({"u": {"dx(dx(u))": 1.0}})
    assert model.plot(means={"u": 0}, fig=right) is figure
    assert [axes.get_title() for axes in right.axes] == ["Growth rate", "Frequency"]


@pytest.mark.slow
def test_a_run_is_shown_at_the_times_that_it_covers_and_no_others(flow):
    def missing(run_times, times):
        run = flow.assign_coords(time=run_times)
        figure = Figure()
        hd.plot(flow, "rho", run, times=times, ax=figure.subplots())
        return [axes.images[0].get_array().mask.all() for axes in figure.axes[:-1]][len(times) :]

    assert missing([0, 0.9, 1.8], [1]) == [False]
    assert missing([0, 0.75, 1.5], [0, 2]) == [False, True]
    assert missing([1, 1.5, 2], [0, 2]) == [True, False]


def test_the_users_settings_hold(flow, line):
    settings = {
        "figure.figsize": (5, 2),
        "font.family": "serif",
        "axes.labelsize": 13,
        "image.cmap": "cividis",
        "axes.prop_cycle": matplotlib.cycler(color=["purple", "olive"]),
    }
    with matplotlib.rc_context(settings):
        picture, modes = hd.plot(flow, "rho"), figures.temporal_spectrum(line[1])
    label = picture.axes[0].xaxis.label
    assert (picture.get_figwidth(), label.get_size(), label.get_family()[0]) == (5, 13, "serif")
    assert picture.axes[0].images[0].cmap.name == "cividis"
    assert same_color(modes.axes[0].lines[0].get_color(), "purple")


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["maps", "many maps", "curves", "path", "sides", "waves"])
def test_one_column_holds_everything_at_full_size(flow, line, kind):
    fields, candidates = line
    figure = {
        "maps": lambda **place: hd.plot(flow, "curl(v)", flow, **place),
        "many maps": lambda **place: hd.plot(flow, "v", flow, times=[0, 1, 2], **place),
        "curves": lambda **place: hd.plot(fields, "u", fields, **place),
        "path": candidates.plot,
        "sides": lambda **place: figures.kymographs(
            candidates, fields, candidates["u"][0], times=(1, 3), **place
        ),
        "waves": hd.Model.example("chiral-pde8").plot,
    }[kind](width=3.4)
    figure.canvas.draw()
    used = figure.get_tightbbox()
    assert figure.get_figwidth() == 3.4
    assert min(used.x0, used.y0, 3.4 - used.x1, figure.get_figheight() - used.y1) >= 0
    titles = [axes.title.get_window_extent() for axes in figure.axes if axes.get_title()]
    assert all(box.count_overlaps(titles) == 1 for box in titles)
    assert min(axes.xaxis.label.get_size() for axes in figure.axes) == 10


@pytest.mark.slow
def test_a_movie_has_the_size_and_rate_asked_for(flow, tmp_path):
    made = hd.movie(flow, "rho", flow, out=tmp_path / "a.mp4", fps=12.5, size=(320, 200))
    with av.open(str(tmp_path / "a.mp4")) as container:
        (stream,) = container.streams
        frames = [frame.to_ndarray(format="rgb24").astype(int) for frame in container.decode()]
        assert (stream.average_rate, np.shape(frames)) == (12.5, (3, 200, 320, 3))
    assert np.abs(frames[0] - frames[-1]).max() > 100

    made.save(tmp_path / "a.gif", fps=30, size=301)
    with Image.open(tmp_path / "a.gif") as gif:
        lasting = [gif.seek(frame) or gif.info["duration"] for frame in range(gif.n_frames)]
        assert (gif.width, len(lasting), sum(lasting)) == (301, 3, 100)
    assert made.figure.get_figwidth() == matplotlib.rcParams["figure.figsize"][0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"times": 7}, "times from 0 to 2"),
        ({"times": "late"}, "times from 0 to 2"),
        ({"field": "curl(w)"}, "'w'"),
        ({"cmap": "magna"}, "magma"),
        ({"limits": (1, 0)}, "lower and an upper"),
        ({"widht": 3}, "no option 'widht'"),
        ({"width": 3, "fig": Figure()}, "only one of"),
        ({"ax": Figure().subplots(2), "times": [0, 1, 2]}, "3 panels, and ax holds 2"),
        ({"held_out": True}, "Only a result"),
    ],
)
def test_a_mistake_in_a_picture_is_named(flow, options, message):
    with pytest.raises(hd.InputError, match=message):
        hd.plot(flow, **options)


def test_a_mistake_in_a_movie_is_named_and_writes_nothing(flow, tmp_path):
    made = hd.movie(flow)
    for name, options, message in [
        ("a.mov", {}, "ends in .mp4"),
        ("a.mp4", {"size": 301}, "even for MP4"),
        ("a.gif", {"fps": 60}, "at most 50"),
    ]:
        with pytest.raises(hd.InputError, match=message):
            made.save(tmp_path / name, **options)
    assert not list(tmp_path.iterdir())
