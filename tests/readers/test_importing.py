"""What happens to rows of any format on their way into a store."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hydrodask as hd
from hydrodask.readers import sorting
from hydrodask.readers.reading import kind_of
from tests.readers.support import assert_holds, rows_of, said, saved, walk
from tests.support import run_cli

TABLE = walk()


def swimmers(frames=6, step=0.1, turns=0.0):
    """Particles on straight lines at speed 2, with their true angles and velocities."""
    rng = np.random.default_rng(1)
    table = walk(frames=frames, particles=20)[["frame", "id"]]
    theta = (rng.uniform(-np.pi, np.pi, 20) + turns * 2 * np.pi)[table.id]
    vx, vy = 2 * np.cos(theta), 2 * np.sin(theta)
    x, y = rng.uniform(0, 50, (2, 20))[:, table.id] + np.array([vx, vy]) * table.frame.values * step
    return table.assign(x=x, y=y, theta=theta, vx=vx, vy=vy)


@given(st.integers(0, 999), st.integers(1, 60), st.integers(1, 60), st.booleans())
def test_the_sorter_agrees_with_a_stable_sort(tmp_path_factory, seed, run, batch, whole):
    rng = np.random.default_rng(seed)
    keys = rng.integers(-5, 30, 150) * (rng.choice([1, 10**6]) if whole else 0.1)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sorting, "RUN_ROWS", run)
        patch.setattr(sorting, "BATCH_ROWS", batch)
        sorter = sorting.FrameSorter("key", tmp_path_factory.mktemp("runs"))
        for rows in np.array_split(np.arange(150), 11):
            sorter.add({"key": keys[rows], "row": rows})
        sorter.flush()
        batches = list(sorter.batches(["key", "row"]))
    order = np.concatenate([rows["row"] for _, rows in batches])
    np.testing.assert_array_equal(order, np.argsort(keys, kind="stable"))
    for frames, rows in batches:
        np.testing.assert_array_equal(
            rows["key"], sorter.keys[frames].repeat(sorter.counts[frames])
        )


def test_scale_and_rate_apply_to_positions_times_and_velocities():
    table = swimmers()
    particles = hd.read(table, fps=10, scale=0.5, length_unit="mm")
    scaled = {name: table[name] / 2 for name in ("x", "y", "vx", "vy")}
    assert_holds(particles, table.assign(time=table.frame / 10, **scaled))
    assert (particles.attrs["length_unit"], particles.attrs["time_unit"]) == ("mm", "s")
    assert not particles.attrs["warnings"]


def test_velocities_per_frame_are_recognised_from_the_motion():
    table = swimmers()
    particles = hd.read(table.assign(vx=table.vx / 10, vy=table.vy / 10), fps=10)
    assert_holds(particles, table)
    assert "per frame" in said(particles)


def test_velocities_that_disagree_with_the_motion_are_pointed_out():
    table = swimmers()
    assert "move 3 times as fast" in said(hd.read(table, fps=30), "warnings")
    assert "hardly point" in said(
        hd.read(table.assign(vy=-table.vy, vx=-table.vx), fps=10), "warnings"
    )


def test_a_given_rate_replaces_the_files_times_and_rescales_velocities():
    table = swimmers()
    particles = hd.read(table.assign(time=table.frame / 10), dt=0.2)
    assert_holds(particles, table.assign(time=table.frame / 5, vx=table.vx / 2, vy=table.vy / 2))


def test_no_time_step_is_invented(tmp_path):
    particles = hd.read(saved(tmp_path, TABLE.to_csv()))
    assert particles.attrs["time_unit"] == "frame"
    assert "tracks.csv: it gives no time step" in said(particles, "warnings")
    assert "--fps or --dt" in said(particles, "warnings")


def test_times_alone_number_frames_across_gaps():
    table = TABLE[TABLE.frame != 3]
    assert_holds(hd.read(table.assign(t=7 + table.frame / 3).drop(columns="frame")), table)


def test_times_that_disagree_within_a_frame_are_refused_unless_replaced():
    table = TABLE.assign(time=TABLE.frame + TABLE.id)
    with pytest.raises(hd.InputError, match="frame 0 has rows with times from 0 to 3"):
        hd.read(table)
    assert_holds(hd.read(table, dt=2), TABLE.assign(time=2 * TABLE.frame))


def test_particles_with_times_of_their_own_are_refused():
    with pytest.raises(hd.InputError, match="do not share their times"):
        hd.read(TABLE.assign(time=TABLE.frame + TABLE.id / 1e3).drop(columns="frame"))


def test_y_down_mirrors_everything_within_the_box():
    table = swimmers()
    particles = hd.read(table, fps=10, y_down=True, box="-5,60,-5,65")
    assert_holds(particles, table.assign(y=60 - table.y, vy=-table.vy, theta=-table.theta))
    assert particles.attrs["box"] == [[-5, 60], [-5, 65]]
    assert "mirrored" in said(particles)


def test_angles_that_run_against_y_are_flipped():
    table = swimmers()
    assert_holds(hd.read(table.assign(theta=-table.theta), fps=10, flip_angles=True), table)
    seen = hd.read(table, fps=10, y_down=True, flip_angles=True, box="-5,60,-5,65")
    assert_holds(seen, table.assign(y=60 - table.y, vy=-table.vy))
    with pytest.raises(hd.InputError, match="Leave out --flip-angles"):
        hd.read(table.drop(columns="theta"), flip_angles=True)


def test_angle_units():
    table = swimmers()
    degrees = table.assign(theta=np.degrees(table.theta))
    assert "taken as radians" in said(hd.read(table))
    assert_holds(hd.read(degrees, angle_unit="deg"), table)
    assert_holds(hd.read(degrees.rename(columns={"theta": "angle (°)"})), table)
    for source in (degrees, degrees.drop(columns="id")):
        guessed = hd.read(source)
        np.testing.assert_allclose(np.sort(rows_of(guessed).theta), np.sort(table.theta))
        assert "taken as degrees" in said(guessed, "warnings")


def test_radians_that_count_turns_are_not_taken_for_degrees():
    table = swimmers(turns=20)
    assert_holds(hd.read(table), table)
    with pytest.raises(hd.InputError, match="--angle-unit degrees or --angle-unit radians"):
        hd.read(table.drop(columns="id"))


def test_dimensions():
    solid = walk(axes="xyz")
    assert hd.read(solid).attrs["dimensions"] == 3
    assert hd.read(solid, columns="z=none").attrs["dimensions"] == 2
    assert "z is always 4" in said(hd.read(solid.assign(z=4)))
    assert hd.read(solid.assign(z=4), columns="z=z").attrs["dimensions"] == 3
    assert hd.read(walk(axes="x")).attrs["dimensions"] == 1
    holed = solid.assign(z=solid.z.where(solid.frame != 2))
    assert_holds(hd.read(holed), holed.dropna())


def test_orientations_become_unit_vectors_in_3d_and_angles_in_2d():
    solid = walk(axes="xyz")
    assert_holds(hd.read(solid.assign(nx=3, ny=0, nz=4)), solid.assign(nx=0.6, ny=0, nz=0.8))
    assert_holds(hd.read(TABLE.assign(nx=0, ny=2)), TABLE.assign(theta=np.pi / 2))


def test_named_ids_and_species_do_not_depend_on_row_order():
    named = TABLE.assign(
        id=[f"fish {8 + i}" for i in TABLE.id], species=np.where(TABLE.id > 0, "prey é", "hunter")
    )
    particles = hd.read(named[::-1])
    assert_holds(particles, TABLE.assign(species=np.minimum(TABLE.id, 1)))
    assert particles.attrs["species"] == ["hunter", "prey é"]
    assert "species" not in hd.read(TABLE.assign(species="prey"))
    slips = TABLE.assign(species=np.where(TABLE.id > 0, "prey", "Prey"))
    assert "spell them alike" in said(hd.read(slips), "warnings")


def test_rows_without_ids_are_stored_alike_in_any_order():
    table = TABLE.drop(columns="id")
    pd.testing.assert_frame_equal(rows_of(hd.read(table)), rows_of(hd.read(table[::-1])))


def test_large_ids_stay_exact(tmp_path):
    table = TABLE.assign(id=TABLE.id + 2**60)
    assert list(rows_of(hd.read(saved(tmp_path, table.to_csv()))).id) == list(table.id)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fps": 0}, "--fps must be a positive"),
        ({"scale": float("nan")}, "--scale must be a positive"),
        ({"fps": 1, "dt": 1}, "only one"),
        ({"angle_unit": "turns"}, "radians or degrees"),
        ({"encoding": "nonsense"}, "not a text encoding"),
        ({"boundary": "sticky"}, "periodic, wall or open"),
        ({"box": "0,1"}, "has 1 axes but the data have 2"),
        ({"columns": "x"}, "Expected name=column"),
        ({"columns": "x=nowhere"}, "matches none"),
        ({"columns": "x=x,y=x"}, "the same column"),
        ({"columns": "vx=x"}, "no column for vy"),
        ({"columns": "../up=x"}, "cannot name a stored column"),
        ({"columns": "count=x"}, "cannot name a stored column"),
        ({"columns": "rho=x"}, "names a coarse-grained field"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(hd.InputError, match=message):
        hd.read(TABLE, **options)


def test_positions_beyond_the_box_are_pointed_out():
    assert "beyond the box" in said(hd.read(TABLE, box=[0, 1, 0, 1]), "warnings")


def test_a_store_is_reused_until_the_source_or_an_option_changes(tmp_path):
    path, out = saved(tmp_path, TABLE.to_csv()), tmp_path / "store"

    def stamp(**options):
        hd.read(path, out=out, **options)
        return (out / "zarr.json").read_bytes()

    first = stamp()
    assert stamp() == first
    assert stamp(fps=2) != first
    saved(tmp_path, TABLE[:8].to_csv())
    assert_holds(hd.read(path, out=out, fps=2), TABLE[:8])


def test_an_output_that_holds_something_else_is_kept(tmp_path):
    thesis = saved(tmp_path, "years of work", "thesis.txt")
    with pytest.raises(hd.InputError):
        hd.read(TABLE, out=tmp_path)
    assert thesis.read_text() == "years of work"


def test_options_convert_a_store_into_a_copy(tmp_path):
    table = TABLE.assign(species=TABLE.id % 2, mass=2.0)
    hd.read(table, out=tmp_path / "store", columns="mass=mass")
    converted = hd.read(tmp_path / "store", fps=4, scale=2)
    assert_holds(converted, table.assign(time=table.frame / 4, x=2 * table.x, y=2 * table.y))
    assert_holds(hd.read(tmp_path / "store"), table)
    with pytest.raises(hd.InputError, match="both the source and the output"):
        hd.read(tmp_path / "store", out=tmp_path / "store", fps=4)


def test_the_kind_of_a_source_is_known_before_it_is_imported(tmp_path):
    axis = np.arange(8.0)
    np.savez(tmp_path / "grid.npz", x=axis, t=axis[:5], u=np.ones((5, 8)))
    assert kind_of(tmp_path / "grid.npz") == "fields"
    assert kind_of(saved(tmp_path, "frame,x,y\n0,not read,yet"), fps=2) == "particles"
    assert kind_of(TABLE) == kind_of(hd.read(TABLE)) == "particles"


@pytest.mark.slow
def test_the_import_command(tmp_path):
    path = saved(tmp_path, TABLE.rename(columns={"y": "[b]up"}).to_csv(index=False))
    refused = run_cli("import", path, "--out", tmp_path / "store")
    assert refused.returncode == 2
    assert "no column for y" in refused.stderr and "Traceback" not in refused.stderr
    done = run_cli("import", path, "--out", tmp_path / "store", "--columns", "y=[b]up", "--fps", 5)
    assert "y = '[b]up'" in done.stdout and "6 frames in 2D, with 24 observations" in done.stdout
    assert_holds(hd.read(tmp_path / "store"), TABLE.assign(time=TABLE.frame / 5))
