"""Tables of programs that use the usual column names in a sense of their own."""

import numpy as np
import pandas as pd
import pytest

import hydrodask as hd
from tests.readers.support import assert_holds, cube, rows_of, said, saved, walk

TABLE = walk()


def test_mtrackj_tracks_are_not_its_point_numbers(tmp_path):
    table = TABLE[TABLE.frame >= TABLE.id]
    content = "Nr,TID,PID,x [micron],y [micron],t [sec],D2P [micron]\n" + "".join(
        f"{r.Index},{r.id},{r.frame - r.id + 1},{r.x},{r.y},{2 * r.frame},NA\n"
        for r in table.itertuples()
    )
    assert_holds(hd.read(saved(tmp_path, content)), table.assign(time=2 * table.frame))


@pytest.mark.parametrize(
    ("names", "clock", "unit"),
    [
        ("Time,TrackID", "{0}", "frame"),
        ("Time,Parent", "{0}", "frame"),
        ("Time Index,TrackID", "{0}", "frame"),
        ("Time [s],TrackID", "{1}", "s"),
        ("Birth [s],Death [s],TrackID", "{1},{1}", "s"),
    ],
)
def test_imaris_positions(tmp_path, names, clock, unit):
    content = (
        " \nPosition\n ==================== \n"
        f"Position X,Position Y,Position Z,Unit,Category,Collection,{names},ID,\n"
    ) + "".join(
        f"{r.x},{r.y},0.5,µm,Spot,Position,{clock.format(r.frame + 1, 30 * r.frame)},"
        f"{10**9 + r.id},{r.Index},\n"
        for r in TABLE.itertuples()
    )
    particles = hd.read(saved(tmp_path, content))
    time = 30 * TABLE.frame if unit == "s" else TABLE.frame + 1
    assert_holds(particles, TABLE[["x", "y"]].assign(id=TABLE.id + 10**9, time=time))
    assert (particles.attrs["length_unit"], particles.attrs["time_unit"]) == ("µm", unit)


def test_cellprofiler_objects(tmp_path):
    columns = {
        "ImageNumber": TABLE.frame,
        "ObjectNumber": (TABLE.id + TABLE.frame) % 4,
        **{f"AreaShape_Center_{axis.upper()}": TABLE[axis].round() for axis in "xy"},
        **{f"Location_Center_{axis.upper()}": TABLE[axis] for axis in "xy"},
        "Location_Center_Z": 0,
        "TrackObjects_Label_50": TABLE.id,
    }
    table = pd.DataFrame(columns)
    assert_holds(hd.read(saved(tmp_path, table.to_csv(index=False))), TABLE)
    untracked = table.drop(columns="TrackObjects_Label_50")
    assert "id" not in hd.read(saved(tmp_path, untracked.to_csv(index=False)))


def test_the_angle_of_an_imagej_ellipse_is_no_heading(tmp_path):
    table = TABLE.assign(Major=3, Minor=2, Angle=np.linspace(0, 179, 24))
    particles = hd.read(saved(tmp_path, table.to_csv(index_label=" ")))
    assert "theta" not in particles
    assert "axis of an ellipse" in said(particles)


def poses(levels):
    """The first body part is at the positions of TABLE, and any others are beside it."""
    columns = pd.MultiIndex.from_product(
        [["network"], *levels.values(), ["x", "y", "likelihood"]],
        names=["scorer", *levels, "coords"],
    )
    points = np.dstack([cube(TABLE), np.full((6, 4), 0.9)])
    values = np.stack([points + part for part in range(len(columns) // 12)], axis=2)
    return pd.DataFrame(values.reshape(6, -1), columns=columns)


def test_deeplabcut_animals(tmp_path):
    table = poses({"individuals": [f"ant {n}" for n in range(4)], "bodyparts": ["head", "tail"]})
    for axis in ("x", "y", "likelihood"):
        table["network", "single", "nest", axis] = 0.5
    path = saved(tmp_path, table.to_csv().replace("\n", ",\n").replace("indiv", " indiv"))
    with pytest.raises(hd.InputError, match=r"parts 'head', 'tail'\. .*--table head"):
        hd.read(path)
    assert_holds(hd.read(path, table="head"), TABLE)
    assert_holds(hd.read(path, table="tail"), TABLE.assign(x=TABLE.x + 1, y=TABLE.y + 1))


def test_deeplabcut_body_parts(tmp_path):
    particles = hd.read(saved(tmp_path, poses({"bodyparts": list("abcd")}).to_csv()))
    assert_holds(particles, TABLE)
    assert "each body part counts as one particle" in said(particles, "warnings")


@pytest.mark.parametrize("form", ["fixed", "table"])
def test_deeplabcut_hdf5_asks_for_csv(tmp_path, form):
    pytest.importorskip("tables")
    poses({"bodyparts": list("abcd")}).to_hdf(tmp_path / "poses.h5", key="poses", format=form)
    with pytest.raises(hd.InputError, match="to_csv"):
        hd.read(tmp_path / "poses.h5")


@pytest.mark.parametrize("index", ["frame", ["frame", "id"]])
def test_an_index_that_is_also_a_column(tmp_path, index):
    assert_holds(hd.read(saved(tmp_path, TABLE.set_index(index, drop=False).to_csv())), TABLE)


def test_two_different_frame_columns_are_refused(tmp_path):
    with pytest.raises(hd.InputError, match="could each be frame"):
        hd.read(saved(tmp_path, TABLE.to_csv(index_label="frame")))


def test_corners_of_boxes_are_no_particles(tmp_path):
    boxes = pd.DataFrame({"frame": TABLE.frame, "x1": TABLE.x, "y1": TABLE.y, "x2": 1, "y2": 2})
    path = saved(tmp_path, boxes.to_csv(index=False))
    with pytest.raises(hd.InputError, match="--columns x=x1,y=y1"):
        hd.read(path)
    assert len(rows_of(hd.read(path, columns="x=x1,y=y1"))) == 24


def test_trackmate_links_are_not_its_spots(tmp_path):
    content = "TRACK_ID,SPOT_SOURCE_ID,SPOT_TARGET_ID,EDGE_X_LOCATION\n0,1,2,3.5\n0,2,3,4.5\n"
    with pytest.raises(hd.InputError, match="Name the spots table"):
        hd.read(saved(tmp_path, content))


@pytest.mark.parametrize(
    ("names", "remedy"),
    [({"x": "thorax.x", "y": "thorax.y"}, "x=thorax.x,y=thorax.y"), ({}, "x=x,y=y")],
)
def test_one_remedy_settles_x_and_y(tmp_path, names, remedy):
    table = TABLE.rename(columns=names) if names else TABLE.assign(x_mm=1.0, y_mm=2.0)
    path = saved(tmp_path, table.to_csv(index=False))
    with pytest.raises(hd.InputError, match=f"--columns {remedy}"):
        hd.read(path)
    assert_holds(hd.read(path, columns=remedy), TABLE)
