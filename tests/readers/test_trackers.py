"""Each tracker's export, written as that tracker writes it."""

import json

import h5py
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hydrodask as hd
from hydrodask.readers import sorting
from tests.readers.support import assert_holds, cube, rows_of, said, saved, walk

TABLE = walk()
TIMED = TABLE.assign(time=TABLE.frame / 25)


def lineage(seed):
    """Cells that drift and divide. `branch` is the truth; `parent` is the row linked from."""
    rng = np.random.default_rng(seed)
    rows = [(0, 0, -1, 0.0, 0.0, 500.0)]
    branches = 1
    for frame in range(1, 6):
        for row in [i for i, cell in enumerate(rows) if cell[0] == frame - 1]:
            _, branch, _, x, y, room = rows[row]
            if rng.random() < 0.4 or frame == 2:
                for side in (-1, 1):
                    rows.append((frame, branches, row, x + side * room, y, room / 3))
                    branches += 1
            else:
                rows.append((frame, branch, row, x + rng.normal(0, 0.1), y + 1, room))
    return pd.DataFrame(rows, columns=["frame", "branch", "parent", "x", "y", "room"])


def assert_same_branches(particles, cells):
    joined = rows_of(particles).merge(cells, on=["frame", "x"])
    assert len(joined) == len(cells)
    pairs = joined[["id", "branch"]].drop_duplicates()
    assert pairs.id.is_unique and pairs.branch.is_unique


@pytest.mark.slow
@given(st.integers(0, 999))
def test_trackmate_models_give_each_branch_an_id(tmp_path_factory, seed):
    cells = lineage(seed)
    spots = "".join(
        f'<SpotsInFrame><Spot ID="{900 - c.Index}" FRAME="{c.frame}" POSITION_T="{5 * c.frame}" '
        f'POSITION_X="{c.x!r}" POSITION_Y="{c.y!r}" POSITION_Z="0.0" ELLIPSE_THETA="1.0">1 2</Spot>'
        "</SpotsInFrame>"
        for c in cells.itertuples()
    )
    ends = [(900 - c.parent, 900 - c.Index)[:: (-1) ** c.Index] for c in cells[1:].itertuples()]
    edges = "".join(f'<Edge SPOT_SOURCE_ID="{a}" SPOT_TARGET_ID="{b}"/>' for a, b in ends)
    content = (
        f'<TrackMate><Model spatialunits="micron" timeunits="min"><AllSpots>{spots}</AllSpots>'
        f'<AllTracks><Track TRACK_ID="0">{edges}</Track></AllTracks></Model></TrackMate>'
    )
    path = saved(tmp_path_factory.mktemp("xml"), content, "model.xml")
    particles = hd.read(path)
    assert_same_branches(particles, cells)
    assert list(particles.time) == [0, 5, 10, 15, 20, 25]
    assert (particles.attrs["length_unit"], particles.attrs["time_unit"]) == ("µm", "min")
    assert "theta" not in particles
    assert (rows_of(hd.read(path, columns="theta=ELLIPSE_THETA")).theta == 1).all()


@pytest.mark.parametrize("seed", range(3))
def test_trackmate_tables_of_dividing_tracks(tmp_path, monkeypatch, seed):
    monkeypatch.setattr(sorting, "BATCH_ROWS", 3)
    cells = lineage(seed)
    content = (
        "LABEL,ID,TRACK_ID,POSITION_X,POSITION_Y,POSITION_Z,POSITION_T,FRAME\n"
        "Label,Spot ID,Track ID,X,Y,Z,T,Frame\n,,,(micron),(micron),(micron),(sec),\n"
    ) + "".join(
        f"ID{c.Index},{c.Index},0,{c.x!r},{c.y!r},0.0,{2.0 * c.frame},{c.frame}\n"
        for c in cells[::-1].itertuples()
    )
    particles = hd.read(saved(tmp_path, content + "ID98,98,,7,7,0,0,0\nID99,99,None,8,8,0,0,0\n"))
    assert_same_branches(particles, cells)
    assert list(rows_of(particles).id[:2]) == [-1, -1]
    assert (particles.attrs["length_unit"], particles.attrs["time_unit"]) == ("µm", "s")
    assert "several spots in one frame" in said(particles, "warnings")


def tracks_xml(table):
    particles = "".join(
        "<particle>"
        + "".join(
            f'<detection t="{r.frame}" x="{r.x}" y="{r.y}" z="0.0"/>' for r in rows.itertuples()
        )
        + "</particle>"
        for _, rows in table.groupby("id")
    )
    return f'<Tracks spaceUnits="pixel" frameInterval="0.04" timeUnits="sec">{particles}</Tracks>'


@pytest.mark.slow
@given(st.integers(0, 999))
def test_trackmate_tracks_read_back(tmp_path_factory, seed):
    table = walk(seed).drop(index=seed % 24)
    path = saved(tmp_path_factory.mktemp("xml"), tracks_xml(table), "tracks.xml")
    assert_holds(hd.read(path), table.assign(time=table.frame * 0.04))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('<!DOCTYPE a [<!ENTITY b "1">]><Tracks nTracks="&b;"/>', "entities, which are never"),
        ('<!DOCTYPE a [<!ENTITY b SYSTEM "other.txt">]><Tracks>&b;</Tracks>', "entities"),
        ("<Tracks>" + "<a>" * 100, "levels of nesting are past the limit"),
        (tracks_xml(TABLE)[:-30], "truncated or damaged.*line 1"),
        ("<svg/>", "expected TrackMate's XML"),
        ("<Tracks/>", "no frames"),
    ],
    ids=range(6),
)
def test_xml_faults(tmp_path, content, message):
    with pytest.raises(hd.InputError, match=message):
        hd.read(saved(tmp_path, content, "tracks.xml"))


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind", ["PandasHDFStore", "PandasHDFStoreBig", "PandasHDFStoreSingleNode"]
)
@pytest.mark.filterwarnings("ignore:.*track_times")
def test_trackpy_stores(tmp_path, kind):
    trackpy = pytest.importorskip("trackpy")
    table = walk(frames=12)
    with getattr(trackpy, kind)(str(tmp_path / "linked.h5")) as store:
        for _, rows in table.rename(columns={"id": "particle"}).groupby("frame"):
            store.put(rows.assign(mass=1.0, size=2.0, ecc=0.1))
    assert_holds(hd.read(tmp_path / "linked.h5"), table)


@pytest.mark.parametrize("suffix", ["npz", "csv"])
def test_trex_folders(tmp_path, suffix):
    table = TIMED.assign(theta=0.5).drop(index=[0, 4, 23])
    unit = " (cm)" if suffix == "csv" else ""
    for number, rows in table.groupby("id"):
        columns = {
            "frame": rows.frame,
            "time": rows.time,
            "tracklet_id": rows.frame * 0 + 7,
            "ANGLE": rows.theta,
            **{f"{axis.upper()}{unit}": rows[axis] + 1 for axis in "xy"},
            **{f"{axis.upper()}#wcentroid{unit}": rows[axis] for axis in "xy"},
        }
        path = tmp_path / f"video2_id{number}.{suffix}"
        if suffix == "csv":
            pd.DataFrame(columns).to_csv(path, index=False)
        else:
            np.savez(path, **columns, id=[number], frame_rate=[25])
            np.savez(tmp_path / f"video2_a_posture_id{number}.npz", frames=rows.frame)
    assert_holds(hd.read(tmp_path), table)


def test_idtracker_forms(tmp_path):
    points = cube(TABLE).copy()
    points[1, 2] = np.nan
    expected = TABLE.assign(time=TABLE.frame / 30).drop(index=6)
    folder = tmp_path / "session" / "trajectories"
    (folder / "trajectories_csv").mkdir(parents=True)

    np.save(tmp_path / "plain.npy", points)
    assert_holds(hd.read(tmp_path / "plain.npy", fps=30), expected)

    names = "time," + ",".join(f"x{n},y{n}" for n in range(1, 5))
    values = np.column_stack([(np.arange(6) / 30).round(3), points.reshape(6, 8)])
    table = folder / "trajectories_csv" / "trajectories.csv"
    np.savetxt(table, values, "%.4f", ",", header=names, comments="")
    table.with_name("attributes.json").write_text(json.dumps({"frames_per_second": 30}))
    assert_holds(hd.read(table.parent), expected.assign(id=expected.id + 1))

    with h5py.File(folder / "trajectories.h5", "w") as file:
        file["trajectories"], file["id_probabilities"] = points, np.ones((6, 4))
        file.attrs.update({"frames_per_second": 30, "version": "6.0", "body_length": 50.0})
    assert_holds(hd.read(tmp_path / "session"), expected)


def petrack(table, heights):
    rows = table.assign(z=heights).sort_values(["id", "frame"])
    return rows[["id", "frame", "x", "y", "z"]].to_csv(sep=" ", header=False, index=False)


@pytest.mark.parametrize(
    "header",
    [
        "",
        "# PeTrack project: a.pet\n# framerate: 25 fps\n# id frame x/cm y/cm z/cm\n",
        "#description: a simulation\n#framerate: 25.00\n\n#ID\tFR\tX\tY\tZ\n",
        "# framerate: 25\n",
        "#PersID Frame X Y Z\n",
    ],
    ids=["bare", "PeTrack", "JuPedSim", "rate only", "early archive"],
)
def test_petrack_is_flat_and_ordered_id_first(tmp_path, header):
    path = saved(tmp_path, header + petrack(TABLE, 160 + TABLE.id), "run.txt")
    particles = hd.read(path)
    assert_holds(particles, TIMED if "25" in header else TABLE)
    assert particles.attrs["dimensions"] == 2
    assert hd.read(path, columns="z=z").attrs["dimensions"] == 3


def test_other_tables_are_not_taken_for_petrack(tmp_path):
    with pytest.raises(hd.InputError, match="have no names"):
        hd.read(saved(tmp_path, TABLE.to_csv(sep=" ", header=False, index=False)))
    solid = saved(tmp_path, "# id frame x y z\n" + petrack(TABLE, 160 + TABLE.id))
    assert hd.read(solid).attrs["dimensions"] == 3


@pytest.mark.parametrize(
    ("header", "extra", "unit"),
    [
        ("#framerate: 25\n#ID frame x[in cm] y[in cm] z[in cm]\n", "", "cm"),
        ("#framerate: 2.5e1\n#ID frame x/m y/m z/m\n", "", "m"),
        ("# raw file: top 50fps.trc\n# framerate: 25 fps\n# id frame x/m y/m z/m\n", "", "m"),
        ("# framerate: 25 fps\n# id frame x/cm y/cm z/cm\n", " 307", "cm"),
        ("#framerate: 25\n#X,Y,Z: coordinates (in metres)\n#ID FR X Y Z\n", "", "m"),
    ],
)
def test_petrack_rates_and_units(tmp_path, header, extra, unit):
    rows = petrack(TABLE, 1.7).replace("\n", f"{extra}\n")
    particles = hd.read(saved(tmp_path, header + rows, "run.txt"))
    assert_holds(particles, TIMED)
    assert particles.attrs["length_unit"] == unit


def test_jupedsim_angles_are_degrees(tmp_path):
    rows = petrack(TABLE, 0).replace("\n", " 0.2 0.2 3.0 0\n")
    path = saved(tmp_path, "#framerate: 25\n#ID FR X Y Z A B ANGLE COLOR\n" + rows)
    assert_holds(hd.read(path), TIMED.assign(theta=np.radians(3)))


@pytest.mark.parametrize("rate", [24, 30, 60, 240])
def test_rounded_times_become_even_again(tmp_path, rate):
    table = walk(frames=200).query("frame != 70")
    rounded = table.assign(time=(table.frame / rate).round(2))
    times = hd.read(saved(tmp_path, rounded.to_csv(index=False))).time.values
    assert times[0] == 0
    np.testing.assert_allclose(np.diff(times) * rate, np.diff(table.frame.unique()), rtol=2e-3)


@pytest.mark.parametrize(
    "steps", [[0.01] * 5 + [0.02] + [0.01] * 5, [0.03, 0.05, 0.02, 0.04] * 3, [0.04] * 11]
)
def test_times_that_are_not_rounded_stay(tmp_path, steps):
    times = np.cumsum(steps).round(2)
    table = walk(frames=len(times)).assign(time=times.repeat(4))
    assert_holds(hd.read(saved(tmp_path, table.to_csv(index=False))), table)


@pytest.mark.parametrize("interval", [0, 1])
def test_uncalibrated_trackmate_times_count_frames(tmp_path, interval):
    names = {"id": "TRACK_ID", "x": "POSITION_X", "y": "POSITION_Y", "frame": "FRAME"}
    table = TABLE.assign(ID=TABLE.index, POSITION_T=TABLE.frame * interval).rename(columns=names)
    particles = hd.read(saved(tmp_path, table.to_csv(index_label=" ")))
    assert_holds(particles, TABLE.assign(time=TABLE.frame))
    assert particles.attrs["time_unit"] == "frame"


def test_tracks_that_trackmate_hides_are_pointed_out(tmp_path):
    content = (
        '<TrackMate><Spot ID="1" FRAME="0" POSITION_X="1" POSITION_Y="2"/><AllTracks>'
        '<Track TRACK_ID="0"/><Track TRACK_ID="1"/><Track TRACK_ID="2"/></AllTracks>'
        '<FilteredTracks><TrackID TRACK_ID="1"/></FilteredTracks></TrackMate>'
    )
    particles = hd.read(saved(tmp_path, content, "model.xml"))
    assert "2 tracks that TrackMate's filters hide" in said(particles, "warnings")


def test_trex_exports_of_two_videos(tmp_path):
    columns = {"frame": [0, 1], "X#wcentroid": [1.0, 2.0], "Y#wcentroid": [3.0, 4.0]}
    for video in ("dawn", "dusk"):
        np.savez(tmp_path / f"{video}_fish0.npz", **columns)
    with pytest.raises(hd.InputError, match=r"several videos.*dusk_\*\.npz"):
        hd.read(tmp_path)


@pytest.mark.parametrize(
    ("name", "attributes"),
    [
        ("trajectories/trajectories_tidy.csv", "attributes_tidy.json"),
        (
            "trajectories_wo_gaps/trajectories_wo_gaps.trajectories.csv",
            "trajectories_wo_gaps.attributes.json",
        ),
    ],
)
def test_other_idtracker_sessions(tmp_path, name, attributes):
    path = tmp_path / name
    path.parent.mkdir()
    saved(tmp_path, "{}", "session.json")
    np.save(path.with_name("trajectories.npy"), np.array({}))
    with pytest.raises(hd.InputError, match=r"idtracker\.ai also writes"):
        hd.read(tmp_path)
    if "tidy" in name:
        table = TABLE.assign(time=(TABLE.frame / 30).round(3)).rename(columns={"id": "individual"})
    else:
        names = [f"{axis}{n}" for n in range(4) for axis in "xy"]
        table = pd.DataFrame(cube(TABLE).reshape(6, 8), columns=names)
    table.to_csv(path, index=False)
    path.with_name(attributes).write_text(json.dumps({"frames_per_second": 30}))
    assert_holds(hd.read(tmp_path), TABLE.assign(time=TABLE.frame / 30))
