"""NetCDF, zarr and xarray objects, and the box and boundaries of any grid."""

import numpy as np
import pytest
import xarray as xr

import hydrodask as hd
from hydrodask.errors import InputError

VALUES = np.random.default_rng(0).normal(size=(4, 5, 6, 2))


def foreign():
    return xr.Dataset(
        {
            "ρ": (("t", "Y", "X"), VALUES[..., 0], {"units": "1/mm^2"}),
            "flow field": (("t", "Y", "X", "direction"), VALUES),
            "energy": ("t", np.ones(4)),
        },
        {
            "t": ("t", [0.0, 0.5, 1.5, 2.0], {"units": "seconds since 2001-01-01"}),
            "X": ("X", np.arange(6.0), {"units": "mm"}),
            "Y": ("Y", np.arange(5.0)[::-1], {"units": "mm"}),
            "direction": ["y", "x"],
        },
    )


def written(folder, form):
    dataset = foreign()
    if form == "series":
        for index in range(4):
            dataset.isel(t=index).to_netcdf(folder / f"step{5 * index}.nc", engine="h5netcdf")
        return folder
    if form in ("h5netcdf", "scipy"):
        # Classic NetCDF takes plain names only.
        names = {"ρ": "rho", "flow field": "flow_field"} if form == "scipy" else {}
        dataset.rename(names).to_netcdf(folder / "a.nc", engine=form)
        return folder / "a.nc"
    if form in ("zarr2", "zarr3"):
        dataset["direction"] = dataset["direction"].astype(object)
        dataset.to_zarr(folder / "a.zarr", zarr_format=int(form[-1]), consolidated=False)
        return folder / "a.zarr"
    return dataset.chunk(t=1) if form == "dask" else dataset


@pytest.mark.slow
@pytest.mark.parametrize("form", ["h5netcdf", "scipy", "zarr3", "series"])
def test_no_xarray_plug_in_is_loaded(tmp_path, form, monkeypatch):
    """That of Dedalus would start MPI, which listens on every interface."""
    source = written(tmp_path, form)
    monkeypatch.setattr(xr.backends.plugins, "list_engines", lambda: pytest.fail("Loaded."))
    assert hd.read(source).sizes["time"] == 4


@pytest.mark.slow
@pytest.mark.parametrize(
    "form", ["memory", "dask", "h5netcdf", "scipy", "zarr2", "zarr3", "series"]
)
def test_every_form_gives_the_same_fields(tmp_path, form):
    fields = hd.read(written(tmp_path, form))
    expected = VALUES[:, ::-1].transpose(0, 3, 2, 1)
    np.testing.assert_array_equal(fields["rho"], expected[:, 0])
    np.testing.assert_array_equal(fields["flow_field"], expected[:, ::-1])
    np.testing.assert_array_equal(fields["time"], [0, 0.5, 1.5, 2])
    assert fields["rho"].attrs == {"units": "1/mm^2", "density": 1}
    assert (fields.attrs["length_unit"], fields.attrs["time_unit"]) == ("mm", "s")
    assert fields.attrs["box"] == [[0, 5], [0, 4]]
    assert "'energy'" in " ".join(fields.attrs["notes"])


def test_a_changed_source_is_read_again(tmp_path):
    source, out = written(tmp_path, "zarr3"), tmp_path / "out.zarr"
    hd.read(source, out=out)
    (2 * foreign()[["ρ"]]).to_zarr(source, mode="a", consolidated=False)
    assert float(hd.read(source, out=out)["rho"].sum()) == pytest.approx(2 * VALUES[..., 0].sum())


def test_unnamed_axes_need_their_order_and_spacing():
    array = xr.DataArray(VALUES[..., 0])
    with pytest.raises(InputError, match="--axes"):
        hd.read(array)
    with pytest.raises(InputError, match="--scale"):
        hd.read(array, axes="y,time,x", dt=1)
    fields = hd.read(array, axes="y,time,x", dt=1, box="0,3,0,1", boundary="periodic,wall")
    np.testing.assert_array_equal(fields["u"], VALUES[..., 0].transpose(1, 2, 0))
    np.testing.assert_allclose(fields["x"], np.arange(6) / 2)
    np.testing.assert_allclose(fields["y"], (np.arange(4) + 0.5) / 4)


def test_other_names_dates_and_a_flat_axis():
    dates = np.datetime64("2020-01-01") + np.arange(4) * np.timedelta64(1, "m")
    coords = {"time": dates, "depth": np.arange(5.0), "x": np.arange(6.0)}
    dataset = xr.Dataset({"c": (("time", "depth", "x", "z"), VALUES[..., :1])}, coords)
    with pytest.raises(InputError, match="other dimensions"):
        hd.read(dataset)
    fields = hd.read(dataset, columns="y=depth")
    assert fields["c"].dims == ("time", "x", "y")
    np.testing.assert_array_equal(fields["time"], [0, 60, 120, 180])


def test_a_truncated_netcdf_file_is_refused(tmp_path):
    path = written(tmp_path, "h5netcdf")
    path.write_bytes(path.read_bytes()[:3000])
    with pytest.raises(InputError, match="copy it again"):
        hd.read(path)


def line(x, profile, noise=0.0, **options):
    time = np.linspace(0, 1, 8)
    values = profile(x, time[:, None]) + noise * np.random.default_rng(0).normal(size=(8, len(x)))
    return hd.read(xr.DataArray(values, {"time": time, "x": x}), **options)


def wave(x, t):
    return np.exp(np.sin(2 * np.pi * (x - t)))


@pytest.mark.parametrize("noise", [0, 0.01])
def test_fields_that_wrap_around_are_periodic(noise):
    fields = line(np.arange(64) / 64, wave, noise)
    assert (fields.attrs["boundary"], fields.attrs["box"]) == (["periodic"], [[0, 1]])
    assert "Taken as periodic" in " ".join(fields.attrs["notes"])


def test_a_coarse_wave_is_periodic():
    fields = line(np.arange(16) / 16, lambda x, t: np.cos(2 * np.pi * x) * np.exp(-t))
    assert fields.attrs["boundary"] == ["periodic"]


def test_a_repeated_end_point_is_left_out():
    fields = line(np.linspace(0, 1, 65), wave)
    assert (fields.sizes["x"], fields.attrs["box"]) == (64, [[0, 1]])


@pytest.mark.parametrize(
    ("profile", "noise"),
    [
        (lambda x, t: wave(0.93 * x, t), 0),
        (lambda x, t: wave(0.8 * x, t), 0.01),
        (lambda x, t: np.sin(np.pi * x) * np.exp(-t), 0),
        (lambda x, t: x * (1 - x) * (1 + t), 0.001),
        (lambda x, t: 0 * x + t, 0),
        (lambda x, t: 0 * x + t, 1),
    ],
    ids=["crop", "noisy crop", "pinned ends", "noisy channel", "flat", "noise"],
)
def test_a_jump_a_kink_or_no_evidence_leaves_the_axis_open(profile, noise):
    fields = line(np.linspace(0, 1, 65), profile, noise)
    assert fields.attrs["boundary"] == ["open"]
    assert fields.sizes["x"] == 65


@pytest.mark.parametrize(
    ("x", "box"),
    [
        ((np.arange(64) + 0.5) / 64, [0, 1]),
        (np.linspace(0, 1, 64), [0, 1]),
        (np.linspace(-1, 1, 64), [-1, 1]),
        ((np.arange(50) + 0.5) * np.pi / 25 - np.pi, [-np.pi, np.pi]),
    ],
)
def test_walls_are_placed_for_cell_centres_and_for_edge_nodes(x, box):
    np.testing.assert_allclose(line(x, wave, boundary="wall").attrs["box"], [box], atol=1e-12)


def test_a_new_boundary_for_an_imported_grid_loses_no_node():
    fields = line(np.arange(8) / 8, wave)
    again = hd.read(fields, boundary="periodic")
    assert (again.sizes["x"], again.attrs["box"]) == (8, [[0, 1]])


@pytest.mark.parametrize(("box", "message"), [("0,0.5", "outside the box"), ("0,3", "fills")])
def test_a_box_must_fit_the_grid(box, message):
    with pytest.raises(InputError, match=message):
        line(np.linspace(0, 1, 20), wave, box=box)


def _line(frames=5, **fields):
    time = np.array([0.0, 1.0, 3.0, 3.5, 8.0])[:frames]
    x = np.linspace(0, 1, 30)
    wave = 2 + np.sin(3 * x + time[:, None])
    data = {"u": (("time", "x"), wave)} | {name: make(x, wave) for name, make in fields.items()}
    return xr.Dataset(data, {"time": time, "x": x})


@pytest.mark.parametrize("frames", [2, 3, 5])
def test_a_few_frames_at_uneven_times_are_kept(frames):
    source = _line(frames)
    fields = hd.read(source)
    assert np.array_equal(fields["time"], source["time"])
    assert np.array_equal(fields["u"], source["u"])


def test_a_field_without_time_is_a_static_input(tmp_path):
    source = _line(D=lambda x, wave: ("x", 1 + x))
    np.savez(tmp_path / "a.npz", **{name: source[name].values for name in source.variables})
    for fields in (hd.read(source), hd.read(tmp_path / "a.npz")):
        assert np.array_equal(fields["D"], np.tile(source["D"], (5, 1)))
        assert fields["D"].attrs["static"] and "static" not in fields["u"].attrs


def test_a_complex_field_becomes_two_real_ones():
    source = _line(A=lambda x, wave: (("time", "x"), wave * np.exp(2j * x)))
    fields = hd.read(source)
    assert np.array_equal(fields["A_re"] + 1j * fields["A_im"], source["A"])


@pytest.mark.parametrize("mark", [-999, 9999, -1, 9.97e36, -999.9])
def test_a_mark_for_no_value_is_missing_and_reported(mark):
    source = _line()
    source["u"][2, 4:7] = mark
    fields = hd.read(source)
    assert np.array_equal(np.isnan(fields["u"]), source["u"] == mark)
    assert f"3 values of 'u' are exactly {mark:g}" in fields.attrs["warnings"][0]
    assert np.array_equal(hd.read(source, missing="none")["u"], source["u"])


def test_real_values_that_look_like_marks_are_kept():
    source = _line(
        ramp=lambda x, wave: ("x", np.arange(970.0, 1000)),
        spin=lambda x, wave: (("time", "x"), np.sign(wave - 2.1)),
        clipped=lambda x, wave: (("time", "x"), np.clip(3 * (wave - 2), -1, 1)),
        dense=lambda x, wave: (("time", "x"), 1e23 * wave),
    )
    assert not hd.read(source).to_array().isnull().any()


def test_n_is_a_density_only_if_it_is_never_negative():
    for shift, marked in ((0, True), (-2, False)):
        source = _line().rename(u="n") + shift
        assert bool(hd.read(source)["n"].attrs.get("density")) == marked


def test_noisy_plateaus_do_not_join_but_a_noisy_wave_does():
    x, time = np.arange(48.0), np.arange(5.0)
    wave = np.sin(2 * np.pi * x / 48 + time[:, None] / 9)
    gap = 1 - np.exp(-(((x - 24) / 7) ** 4)) + 0 * wave
    for values, boundary in ((wave, "periodic"), (gap, "open")):
        noisy = values + np.random.default_rng(1).normal(0, 0.07, values.shape)
        source = xr.Dataset({"u": (("time", "x"), noisy)}, {"time": time, "x": x})
        assert hd.read(source).attrs["boundary"] == [boundary]


def test_fields_named_like_positions_are_no_tracks():
    source = _line().rename(u="r").swap_dims(x="node")
    assert hd.read(source)["r"].dims == ("time", "x")


def test_a_stray_coordinate_is_named_and_a_stretched_grid_is_read():
    source = _line().rename(u="ex")
    assert "field_ex" in hd.read(source.assign_coords(x=2.0 ** np.arange(30)))
    with pytest.raises(InputError, match=r"x = 1e\+09 lies far"):
        hd.read(source.assign_coords(x=[*range(29), 1e9]))
