import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hydrodask as hd
from hydrodask.errors import InputError

X, Y = np.meshgrid(16.0 * np.arange(1, 6), 16.0 * np.arange(4, 0, -1))
RNG = np.random.default_rng(0)
U, V = RNG.normal(size=(2, 3, 4, 5)).round(3)
EXTRAS = {
    "flags": RNG.choice([0, 0, 0, 1, 2], (3, 4, 5)),
    "mask": RNG.choice([0, 0, 0, 1], (3, 4, 5)),
    "sig2noise": RNG.uniform(1, 9, (3, 4, 5)),
}


def save(folder, extras=("flags", "mask"), *, header=True, numbers=(9, 10, 11), **options):
    delimiter = options.setdefault("delimiter", "\t")
    options["header"] = delimiter.join(["x", "y", "u", "v", *extras]) if header else ""
    for frame, number in enumerate(numbers):
        columns = [X, Y, U[frame], V[frame], *(EXTRAS[name][frame] for name in extras)]
        table = np.column_stack([column.ravel() for column in columns])
        np.savetxt(folder / f"field_A{number}.txt", table, **{"fmt": "%.4e", **options})
    return folder


def expected(marks):
    vectors = np.stack([U, V], axis=1)
    for name in set(marks) - {"sig2noise"}:
        vectors = np.where(EXTRAS[name][:, None] != 0, np.nan, vectors)
    return vectors[:, :, ::-1].transpose(0, 1, 3, 2)


@pytest.mark.slow
@given(
    extras=st.sampled_from(
        [(), ("mask",), ("flags", "mask"), ("sig2noise", "mask"), ("sig2noise",)]
    ),
    header=st.booleans(),
    delimiter=st.sampled_from(["\t", " ", ","]),
    fmt=st.sampled_from(["%.4e", "%8.4f"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_every_version_of_the_format_reads_back(
    tmp_path_factory, extras, header, delimiter, fmt, encoding
):
    folder = tmp_path_factory.mktemp("piv")
    save(folder, extras, header=header, delimiter=delimiter, fmt=fmt, encoding=encoding)
    fields = hd.read(folder, dt=0.5)
    np.testing.assert_allclose(fields["v"], expected(extras))
    np.testing.assert_array_equal(fields["y"], [16, 32, 48, 64])
    np.testing.assert_array_equal(fields["time"], [0, 0.5, 1])


def test_the_time_step_is_required(tmp_path):
    with pytest.raises(InputError, match=r"--dt.*time unit of the velocities"):
        hd.read(save(tmp_path))


def test_flagged_vectors_can_be_kept(tmp_path):
    fields = hd.read(save(tmp_path), dt=1, columns="flags=none")
    np.testing.assert_allclose(fields["v"], expected(["mask"]))


def test_a_missing_file_leaves_a_gap_in_time(tmp_path):
    fields = hd.read(str(save(tmp_path, numbers=(1, 2, 4)) / "*.txt"), dt=1)
    np.testing.assert_array_equal(fields["time"], [0, 1, 3])


@pytest.mark.parametrize("name", ["field_A9.txt", "field_A11.txt"])
@pytest.mark.parametrize("cut", [20, 66, 132])
def test_a_truncated_file_is_named(tmp_path, name, cut):
    path = save(tmp_path) / name
    path.write_bytes(path.read_bytes()[:-cut])
    with pytest.raises(InputError, match=name):
        hd.read(tmp_path, dt=1)


def test_titles_and_columns_of_text_change_nothing(tmp_path):
    for folder, header in ((tmp_path / "titled", False), (tmp_path / "remarks", True)):
        folder.mkdir()
        for path in save(folder, header=header).iterdir():
            text = path.read_text()
            path.write_text(text.replace("\n", "\tremark\n") if header else f"Run A\n{text}")
        np.testing.assert_allclose(hd.read(folder, dt=1)["v"], expected(["flags", "mask"]))


def test_one_file_is_no_series(tmp_path):
    with pytest.raises(InputError, match="Give the folder"):
        hd.read(save(tmp_path) / "field_A9.txt", dt=1)


@pytest.mark.slow
def test_the_sample_series(shared_data):
    folder = shared_data / "openpiv"
    fields = hd.read(folder, dt=1)
    assert fields["v"].shape == (36, 2, 48, 42)
    tables = np.array([np.loadtxt(path) for path in sorted(folder.glob("*.txt"))])
    assert f"{int(tables[..., 4].sum()):,} of 72,576" in " ".join(fields.attrs["notes"])
    x, y, u, v, _ = tables[7][tables[7, :, 4] == 0][1000]
    np.testing.assert_array_equal(fields["v"][7].sel(x=x, y=y), [u, v])
    assert fields.attrs["boundary"] == ["open", "open"]


@pytest.mark.slow
def test_measured_vectors_are_not_taken_to_wrap_around(shared_data):
    bare = hd.read(shared_data / "openpiv", dt=1, columns="flags=none").load().drop_attrs()
    assert hd.read(bare).attrs["boundary"] == ["open", "open"]


@pytest.mark.parametrize("header", ["", "x [px],y [px],u [px/frame],v [px/frame],Vector type [-]"])
def test_vector_types_in_which_one_is_valid(tmp_path, header):
    for frame in range(3):
        masked, replaced = EXTRAS["mask"][frame] > 0, EXTRAS["flags"][frame] > 0
        u, v = np.where(masked, np.nan, [U[frame], V[frame]])
        columns = [X, Y, u, v, np.where(masked, 0, 1 + replaced)]
        table = np.column_stack([column.ravel() for column in columns])
        np.savetxt(tmp_path / f"piv_{frame}.txt", table, "%g", ",", header=header, comments="")
    found = hd.read(tmp_path, dt=1)["v"]
    np.testing.assert_allclose(found, expected(["mask", "flags"] if header else ["mask"]))


def test_an_unnamed_column_in_which_1_may_mean_valid_is_refused(tmp_path, monkeypatch):
    monkeypatch.setitem(EXTRAS, "type", 1 - EXTRAS["mask"])
    save(tmp_path, ["type"], header=False)
    with pytest.raises(InputError, match="PIVlab's vector type"):
        hd.read(tmp_path, dt=1)
    np.testing.assert_allclose(hd.read(tmp_path, dt=1, columns="flags=none").v, expected([]))


@pytest.mark.parametrize(
    "header",
    [
        '#DaVis 8.4 3D-vector 16 5 4 "position" "mm" "position" "mm" "velocity" "mm/s"',
        "X [mm] Y [mm] Z [mm] Velocity_u Velocity_v Velocity_w",
        "VARIABLES = X Y Z\nU V W\nZONE I=5, J=4",
        "",
    ],
)
def test_the_z_of_a_stereo_plane_is_no_velocity(tmp_path, header):
    for frame in range(3):
        columns = [X, Y, 7 + 0 * X, U[frame], V[frame], 0.5 + 0 * X]
        table = np.column_stack([column.ravel() for column in columns])
        np.savetxt(tmp_path / f"B{frame}.txt", table, "%g", header=header, comments="")
    if not header:
        with pytest.raises(InputError, match="may be z"):
            hd.read(tmp_path, dt=1)
    found = hd.read(tmp_path, dt=1, columns=None if header else "x=1,y=2,vx=4,vy=5")
    np.testing.assert_allclose(found["v"], expected([]))
