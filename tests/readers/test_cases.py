"""Small stand-ins for public files that are easy to misread, each against its stated result.

Tracks are at x = 10 + 20 i + 1.5 f, y = 5 + 7 i + 0.5 f. Vector fields have 3 frames of 5 x 4
nodes with u = 0.001 (1 + frame + x) and v = -0.002 y.
"""

import numpy as np
import pytest

import hydrodask as hd
from tests.readers.support import rows_of, said
from tests.support import missing


@pytest.fixture(scope="module")
def cases(shared_data):
    if not (folder := shared_data.parent / "cases").is_dir():
        missing(f"no cases at {folder}")
    return folder


@pytest.mark.parametrize(
    ("name", "factor", "masked"),
    [
        ("tecplot-stereo", 1000, 0),
        ("pivlab-mat/script.mat", 1, 1),
        ("pivlab-mat/export.mat", 1, 0),
        ("piv-named-vx-vy", 1, 0),
        ("davis-text", 1000, 4),
        ("piv-mixed-units", 1000, 0),
        ("insight-vec", 1000, 2),
        ("tecplot-valid-flag", 1, 2),
    ],
)
def test_vector_fields(cases, name, factor, masked):
    v = hd.read(cases / name, dt=0.1)["v"].load()
    assert v.shape == (3, 2, 5, 4)
    frame, x, y = np.meshgrid(range(3), v.x, abs(v.y), indexing="ij")
    expected = factor * np.stack([0.001 * (1 + frame + x), -0.002 * y], axis=1)
    np.testing.assert_allclose(v, np.where(v.isnull(), np.nan, expected))
    assert (v.isnull().sum(("x", "y")) == masked).all()
    assert not masked or v.sel(x=0.5, y=0.5 * np.sign(v.y[0])).isnull().all()


@pytest.mark.parametrize(
    ("name", "options", "step"),
    [
        ("flat-z/walkers.csv", {}, 1),
        ("node-ids/nodes.csv", {}, 1),
        ("id-names/ped.csv", {}, 0.5),
        ("id-names/arena.csv", {}, 0.5),
        ("cellprofiler-two-movies/nuclei.csv", {"table": "Metadata_Well=A01"}, 1),
        ("trex-frame-twice", {}, 0.1),
        ("trex-empty-animal", {}, 0.1),
        ("sleap-h5/flies.analysis.h5", {}, 1),
        ("netcdf-tracks/poses.nc", {}, 0.1),
        ("netcdf-tracks/xy.nc", {}, 0.1),
        ("geff/cells.geff", {}, 1),
        ("mtrackj-mdf/cells.mdf", {}, 1),
    ],
)
def test_tracks(cases, name, options, step):
    particles = hd.read(cases / name, **options)
    rows = rows_of(particles)
    frame, track = np.divmod(np.arange(12), 3)
    np.testing.assert_allclose(rows.x, 10 + 20 * track + 1.5 * frame)
    np.testing.assert_allclose(rows.y, 5 + 7 * track + 0.5 * frame)
    np.testing.assert_allclose(np.diff(particles.time), step)
    assert list(rows.id) == list(rows.id[:3]) * 4 and rows.id.nunique() == 3
    assert particles.attrs["dimensions"] == 2
    assert ("tank_id3.csv" in said(particles)) == (name == "trex-empty-animal")


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("dedalus-snapshots/snapshots_s1.h5", {}),
        ("py-pde-storage/run.h5", {}),
        ("bare-field/rho.npz", {"axes": "time,x,y", "scale": 0.5}),
    ],
)
def test_scalar_fields(cases, name, options):
    fields = hd.read(cases / name, **options)
    assert fields["u" if "py-pde" in name else "rho"].shape == (4, 8, 6)
    np.testing.assert_allclose(fields.time, [0, 0.25, 0.5, 0.75])
    np.testing.assert_allclose(np.diff(fields.x), 0.5)
    if "py-pde" in name:
        assert fields.attrs["box"] == [[0, 4], [0, 3]]
        assert fields.attrs["boundary"] == ["periodic"] * 2


def test_a_frame_of_one_particle_is_kept(cases):
    rows = rows_of(hd.read(cases / "matlab-lone-row/points.mat", columns="x=1,y=2"))
    assert len(rows) == 10
    assert rows[rows.frame == 2][["x", "y"]].to_numpy().tolist() == [[13, 6]]


@pytest.mark.parametrize(
    ("name", "part", "starts"),
    [("mouse_centre", "snout", [11]), ("mouse_centre", None, [10, 11]), ("mouse", "back", [10])],
)
def test_body_parts_of_one_animal(cases, name, part, starts):
    rows = rows_of(hd.read(cases / f"deeplabcut-one-animal/{name}.csv", table=part))
    np.testing.assert_allclose(rows.x, (1.5 * np.arange(4)[:, None] + starts).ravel())
    assert rows.id.nunique() == len(starts)


def test_arenas_are_joined_on_request(cases):
    particles = hd.read(cases / "toxtrac-arenas", table="Arena=all")
    assert (*particles.sizes.values(), particles.attrs["tracks"]) == (4, 8, 2)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("cellprofiler-two-movies/nuclei.csv", {}, "'Metadata_Well' shows several recordings"),
        ("toxtrac-arenas", {}, "'Arena' shows several.*start again"),
        ("deeplabcut-h5/mice.h5", {}, "DeepLabCut.*CSV"),
        ("deeplabcut-h5/mice.h5", {"table": "back"}, "DeepLabCut.*CSV"),
        ("cellprofiler-no-positions/nuclei.csv", {}, "lacks Location_Center_X and Location_Ce"),
    ],
)
def test_refusals_name_their_cause(cases, name, options, message):
    with pytest.raises(hd.InputError, match=message):
        hd.read(cases / name, **options)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "counts"), [("swimmers", (96, 8)), ("rods", (24, 4))])
def test_each_object_of_a_film_is_one_track(cases, name, counts):
    particles = hd.track(cases / f"video-{name}/movie.tif")
    assert (particles.sizes["observation"], particles.attrs["tracks"]) == counts


@pytest.mark.slow
@pytest.mark.parametrize(("name", "seconds"), [("minutes.tif", 300), ("movie.ome.tif", 0.5)])
def test_calibrated_stacks(cases, name, seconds):
    path = cases / "tiff-calibration" / name
    particles = hd.track(path)
    np.testing.assert_allclose(np.diff(particles.time), seconds)
    np.testing.assert_allclose(particles.x, hd.track(path, scale=1).x / 2)
    assert (particles.attrs["length_unit"], particles.attrs["time_unit"]) == ("µm", "s")
