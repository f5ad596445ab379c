"""Files that other people's programs wrote, against the counts published with them."""

import numpy as np
import pandas as pd
import pytest

import hydrodask as hd
from tests.readers.support import assert_holds, rows_of, said


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "frames", "observations", "tracks", "dimensions", "step", "unit"),
    [
        ("sunbleak/school.npz", 3000, 2_665_083, 1126, 2, 0.025, ""),
        ("pedestrians/bi_corr_400_b_03.txt", 3247, 120_790, 480, 2, 0.04, "cm"),
        ("pedestrians/00_01a.h5", 943, 30_701, 46, 2, 0.04, "m"),
        ("trackmate/spots.csv", 180, 9343, 73, 2, 1, ""),
        # Three lineages with 71 divisions.
        ("trackmate/Ecoli_growth_on_agar_pad.xml", 23, 526, 3 + 2 * 71, 2, 5, "µm"),
        ("hoomd/LJsampletraj.gsd", 4, 4000, 1000, 3, 1, ""),
        ("bulk-water/linked.csv", 100, 60_834, 4829, 2, 1, ""),
    ],
)
def test_counts(shared_data, name, frames, observations, tracks, dimensions, step, unit):
    particles = hd.read(shared_data / name)
    assert dict(particles.sizes) == {"time": frames, "observation": observations}
    attrs = particles.attrs
    assert (attrs["tracks"], attrs["dimensions"], attrs["length_unit"]) == (
        tracks,
        dimensions,
        unit,
    )
    assert np.median(np.diff(particles.time)) == pytest.approx(step, rel=0.01)
    assert "theta" not in particles


@pytest.mark.slow
def test_a_trex_folder_equals_the_same_frames_as_arrays(shared_data):
    with np.load(shared_data / "sunbleak/school.npz") as school:
        x, y, time, fish = school["x"][:200], school["y"][:200], school["time"], school["fish"]
    frame, column = np.nonzero(np.isfinite(x))
    expected = {
        "time": time[frame],
        "id": fish[column],
        "x": x[frame, column],
        "y": y[frame, column],
    }
    assert_holds(hd.read(shared_data / "sunbleak/trex"), pd.DataFrame(expected))


def test_an_unabridged_trex_file(shared_data):
    (path,) = (shared_data / "sunbleak/trex-unabridged").iterdir()
    with np.load(path) as file:
        x, frame = file["X#wcentroid"], file["frame"]
    expected = pd.DataFrame({"frame": frame, "x": x})[np.isfinite(x)]
    assert_holds(hd.read(path), expected)


def test_trackpy_csv_keeps_x_and_y_apart(shared_data):
    path = shared_data / "bulk-water/linked.csv"
    table = pd.read_csv(path).sort_values(["frame", "particle"])
    expected = pd.DataFrame({"time": table.frame / 24, "x": table.x / 2.85, "y": table.y / 2.85})
    assert_holds(hd.read(path, fps=24, scale=1 / 2.85), expected)


def test_dividing_cells_have_one_row_per_id_and_frame(shared_data):
    rows = rows_of(hd.read(shared_data / "trackmate/Ecoli_growth_on_agar_pad.xml"))
    assert (rows.groupby("id").frame.diff().dropna() == 1).all()


def test_steps_that_do_not_ascend_are_named(shared_data):
    assert "does not ascend" in said(hd.read(shared_data / "hoomd/LJsampletraj.gsd"), "warnings")


def test_triclinic_xyz_is_refused(shared_data):
    with pytest.raises(hd.InputError, match=r"extended\.xyz, line 2: the box is triclinic"):
        hd.read(shared_data / "extxyz/extended.xyz")
