"""What is decided and what is doubted in any source, and readers from other packages."""

import gzip

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hydrodask as hd
from hydrodask.cli.decisions import say_decisions
from hydrodask.readers import formats, sorting
from tests.readers.support import assert_holds, cube, rows_of, said, saved, walk

TABLE = walk(frames=12).assign(x=lambda table: table.x + 60, y=lambda table: table.y + 60)


def changed(rows, **values):
    table = TABLE.copy()
    table.loc[rows, list(values)] = list(values.values())
    return table


def doubts(table, /, **options):
    return said(hd.read(table, dt=1, **options), "warnings")


def test_sound_tracks_raise_no_doubt_and_their_decisions_are_shown(capsys):
    attrs = hd.read(TABLE.rename(columns={"x": "x/cm", "y": "y/cm"}), fps=4).attrs
    decisions = attrs["provenance"]["decisions"]
    assert not attrs["warnings"] and {"Columns", "Units", "Time", "Axes"} <= decisions.keys()
    say_decisions(attrs)
    assert "Units    Lengths are in cm." in capsys.readouterr().out


@pytest.mark.parametrize("mark", [-1, 9999, -999])
def test_a_mark_is_no_position(mark):
    table = changed([9, 30], x=mark, y=mark)
    particles = hd.read(table, dt=1)
    assert_holds(particles, TABLE.drop(index=[9, 30]))
    first = f"2 values of 'x' are exactly {mark}, first for id 1 at ({mark}, {mark}) in frame 2"
    assert first in said(particles, "warnings")
    assert_holds(hd.read(table, missing="none"), table)


def test_a_particle_may_pass_through_minus_one():
    table = pd.DataFrame({"frame": range(6), "id": 0, "x": range(-1, 5), "y": range(994, 1000)})
    assert_holds(hd.read(table), table)


@pytest.mark.parametrize("batch", [2**18, 24])
@pytest.mark.parametrize("absent", [[], [2]])
def test_jumps_are_counted_and_zero_is_missing_on_request(monkeypatch, batch, absent):
    monkeypatch.setattr(sorting, "BATCH_ROWS", batch)
    table = changed([25], x=0, y=0).drop(index=absent)
    assert "2 of " in doubts(table) and "first is to id 1 at (0, 0) in frame 6" in doubts(table)
    table.loc[0, "x"] = 0
    assert_holds(hd.read(table, missing=0), table.drop(index=25))


def test_a_step_across_a_periodic_side_is_no_jump():
    table = TABLE.assign(x=(TABLE.frame + 20 * TABLE.id + 35.0) % 100, y=TABLE.id + 1.0)
    assert "1 of 44 steps are jumps" in doubts(table)
    assert not doubts(table, box="0,100,0,5", boundary="periodic")


def test_repeated_rows_are_counted():
    table = pd.concat([TABLE, TABLE.loc[[5, 20, 21]]])
    with pytest.raises(hd.InputError, match=r"id 1 is duplicated in frame 1 .* 3 row"):
        hd.read(table)
    assert "3 rows repeat the position" in doubts(table.drop(columns="id"))


def test_clocks_ids_and_lattices_that_make_no_sense():
    backwards = hd.read(TABLE.assign(time=TABLE.frame % 5))
    assert "at 2 place(s). First, frame 4 is at 4 and frame 5 at 0" in said(backwards, "warnings")
    assert "number detections" in doubts(TABLE.assign(id=TABLE.index))
    assert "fixed lattice" in doubts(TABLE.assign(x=TABLE.id % 2, y=TABLE.id // 2))


@pytest.mark.parametrize(
    ("span", "dimensions", "warned"), [(9e-4, 2, 0), (2e-3, 3, 1), (0.02, 3, 0)]
)
def test_a_thin_layer(span, dimensions, warned):
    width = min(np.ptp(TABLE.x), np.ptp(TABLE.y))
    attrs = hd.read(TABLE.assign(z=TABLE.id / 3 * span * width), dt=1).attrs
    assert (attrs["dimensions"], len(attrs["warnings"])) == (dimensions, warned)


def test_velocities_take_the_units_of_positions_and_times():
    table = TABLE.drop(columns="id").assign(t=TABLE.frame, vx=0.002, vy=0.0)
    names = {"x": "x (mm)", "y": "y (mm)", "t": "t (min)", "vx": "vx (m/s)", "vy": "vy (m/s)"}
    np.testing.assert_allclose(hd.read(table.rename(columns=names)).vx, 120)


def test_dates_that_could_be_read_either_way_are_refused(tmp_path):
    days = TABLE.drop(columns="frame").assign(time=[f"{1 + f}/03/2024" for f in TABLE.frame])
    with pytest.raises(hd.InputError, match="day or with the month"):
        hd.read(saved(tmp_path, days.to_csv()))


DATES = ["%Y-%m-%d %H:%M:%S", "%d/%m/%Y %H:%M", "%m/%d/%Y %I:%M:%S %p", "%d.%m.%Y %H:%M:%S"]
DATES += ["%d %b %Y %H:%M", "%Y/%m/%d %H:%M:%S", "%Y-%m-%dT%H:%M:%S+01:00"]
# Each program's names for frame, id, x and y, the columns that mark it, and its lines above them.
PROGRAMS = {
    "plain": ("frame id x y", {}, ""),
    "capitals": ("FRAME PEDID POS_X POS_Y", {}, "Run 3\n\n"),
    "trackpy": ("frame particle x y", {"mass": 9, "size": 2, "ecc": 0.1}, ""),
    "TrackMate": ("FRAME TRACK_ID POSITION_X POSITION_Y", {"ID": 7, "POSITION_T": 0}, ""),
    "MTrackJ": ("frame TID x y", {"PID": 1}, ""),
    "Imaris": (
        "Time TrackID Position_X Position_Y",
        {"Unit": "um", "Collection": "P"},
        "Position\n",
    ),
    "CellProfiler": (
        "ImageNumber TrackObjects_Label_9 Location_Center_X Location_Center_Y",
        {},
        "",
    ),
    "ImageJ": ("Slice Track X Y", {"Major": 3, "Minor": 2, "Angle": 170}, ""),
    "PeTrack": ("frame id x/m y/m", {}, "# PeTrack project: a.pet\n"),
    "TRex": ("frame id X#wcentroid Y#wcentroid", {"X": 0.5, "Y": 0.5}, ""),
}


@pytest.mark.slow
@pytest.mark.parametrize("program", [*PROGRAMS, "wide", "DeepLabCut", "dated", "a file a frame"])
@settings(max_examples=5)
@given(
    seed=st.integers(0, 10**6),
    marks=st.sampled_from([",.", ";,", ";.", "\t.", "\t,"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    suffix=st.sampled_from([".csv", ".csv.gz", ".txt"]),
)
def test_random_tracks_read_back_in_every_dialect(
    tmp_path_factory, program, seed, marks, encoding, suffix
):
    rng, folder = np.random.default_rng(seed), tmp_path_factory.mktemp("dialect")
    table = walk(seed, frames=rng.integers(3, 9), particles=rng.integers(2, 6))
    title, parts, index, ids = "", [table], False, range(table.id.max() + 1)
    if program in PROGRAMS:
        names, extras, title = PROGRAMS[program]
        parts = [
            table.set_axis(names.split(), axis=1).assign(**extras).sample(frac=1, random_state=0)
        ]
    elif program == "dated":
        times = pd.Timestamp("2024-03-04 23:57") + pd.to_timedelta(table.frame, "min")
        parts = [
            table.drop(columns="frame").assign(time=times.dt.strftime(DATES[seed % len(DATES)]))
        ]
    elif program == "a file a frame":
        parts = [part.drop(columns="frame") for _, part in table.groupby("frame")]
    else:
        columns = [f"{axis}{i}" for i in ids for axis in "xy"]
        if index := program == "DeepLabCut":
            levels = [["net"], [f"ant{i}" for i in ids], ["head"], ["x", "y"]]
            columns = pd.MultiIndex.from_product(
                levels, names=["scorer", "individuals", "bodyparts", "coords"]
            )
        parts = [pd.DataFrame(cube(table).reshape(-1, len(columns)), columns=columns)]
    for number, part in enumerate(parts):
        text = title + part.to_csv(sep=marks[0], decimal=marks[1], index=index)
        content = text.encode(encoding)
        saved(folder, gzip.compress(content) if "gz" in suffix else content, f"run{number}{suffix}")
    particles = hd.read(folder)
    assert_holds(particles, table)
    assert program != "dated" or (np.diff(particles.time) == 60).all()


def test_another_package_adds_a_reader(tmp_path, monkeypatch, request):
    (tmp_path / "ants-1.dist-info").mkdir()
    saved(tmp_path, "Name: ants\nVersion: 1\n", "ants-1.dist-info/METADATA")
    saved(tmp_path, "[hydrodask.readers]\nants = ants:ANTS\n", "ants-1.dist-info/entry_points.txt")
    code = (
        "import numpy as np, hydrodask as hd\n"
        "def read(recording):\n"
        "    values = np.fromfile(recording.path, offset=4).reshape(-1, 4)\n"
        "    yield dict(zip(['frame', 'id', 'x', 'y'], values.T))\n"
        "ANTS = hd.Format('ants', lambda found: found.start.startswith(b'ANTS'), read)\n"
    )
    saved(tmp_path, code, "ants.py")
    monkeypatch.syspath_prepend(tmp_path)
    formats._plug_ins.cache_clear()
    request.addfinalizer(formats._plug_ins.cache_clear)
    particles = hd.read(
        saved(tmp_path, b"ANTS" + TABLE.to_numpy(float).tobytes(), "a.ant"), scale=2
    )
    assert_holds(particles, TABLE.assign(x=2 * TABLE.x, y=2 * TABLE.y))


def test_drift_lengths_and_displacements_against_pandas(monkeypatch):
    monkeypatch.setattr(sorting, "BATCH_ROWS", 10)
    table = TABLE.assign(x=TABLE.x + 3 * TABLE.frame).drop(index=[3, 21, 47])
    x, y = (table.pivot(index="frame", columns="id", values=axis) for axis in "xy")
    drift = x.diff().mean(axis=1).fillna(0).cumsum()
    steady = rows_of(hd.read(table, remove_drift=True))
    np.testing.assert_allclose(steady.x, table.x - drift[table.frame].to_numpy())
    wrapped = table.assign(x=table.x % 40, y=table.y % 40)
    particles = hd.read(wrapped, dt=0.5, box="0,40,0,40", boundary="periodic")
    assert hd.track_lengths(particles).tolist() == [12, 11, 12, 10]
    msd = hd.mean_squared_displacement(particles, max_lag=4)
    expected = [np.nanmean(x.diff(lag) ** 2 + y.diff(lag) ** 2) for lag in range(1, 5)]
    np.testing.assert_allclose([msd, msd["lag"]], [expected, [0.5, 1, 1.5, 2]])


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_positions_set_to_nan_raise_no_warning():
    particles = hd.read(walk(frames=6, particles=60), dt=1)
    fields = hd.coarse_grain(particles.assign(x=particles.x.where(particles.id != 3)), fields="rho")
    assert np.isfinite(fields.rho).all()


def test_a_choice_that_nothing_takes_is_pointed_out():
    assert "--table Well=A1 names nothing" in doubts(TABLE, table="Well=A1")
    assert not doubts(TABLE.assign(Well="A1"), table="Well=A1")
