"""Arrays with coordinate vectors in .npz, .mat and HDF5 files."""

import h5py
import numpy as np
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st

import hydrodask as hd
from hydrodask.errors import InputError
from hydrodask.readers.gridded import conversion

T, X, Y = np.arange(5) * 0.1, np.linspace(-1.3, 4.1, 7), np.linspace(2, 3, 6)
RNG = np.random.default_rng(0)
A, B, C = RNG.normal(size=(3, 5, 7, 6))


def save_v73(path, arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in arrays.items():
            stored = np.atleast_2d(values).T
            if np.iscomplexobj(stored):
                stored = np.rec.fromarrays([stored.real, stored.imag], names="real,imag")
            file.create_dataset(name, data=stored).attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def save_hdf5(path, arrays):
    with h5py.File(path, "w") as file:
        file.update(arrays)


WRITERS = {
    "plain.npz": lambda path, arrays: np.savez(path, **arrays),
    "packed.npz": lambda path, arrays: np.savez_compressed(path, **arrays),
    "v5.mat": scipy.io.savemat,
    "v73.mat": save_v73,
    "plain.h5": save_hdf5,
}


def read(folder, arrays, name="plain.npz", **options):
    WRITERS[name](folder / name, arrays)
    return hd.read(folder / name, **options)


def notes(fields):
    return " ".join(fields.attrs["notes"])


@pytest.mark.slow
@pytest.mark.parametrize("name", WRITERS)
@given(data=st.data(), dimensions=st.integers(1, 3), vector=st.booleans())
def test_any_order_and_direction_of_axes_reads_back(
    tmp_path_factory, name, data, dimensions, vector
):
    nodes = dict(zip("xyz"[:dimensions], (X, Y, np.arange(4.0)), strict=False))
    components = (dimensions,) if vector and dimensions > 1 else ()
    shape = (5, *components, *map(len, nodes.values()))
    values = np.arange(np.prod(shape), dtype=float).reshape(shape) ** 1.5
    stored, coordinates = values, dict(nodes)
    if data.draw(st.booleans()):
        stored, coordinates["x"] = np.flip(values, -dimensions), X[::-1]
    stored = stored.transpose(data.draw(st.permutations(range(len(shape)))))
    fields = read(tmp_path_factory.mktemp("grid"), {"t": T, **coordinates, "f": stored}, name)
    np.testing.assert_array_equal(fields["f"], values)
    np.testing.assert_array_equal(fields["x"], X)
    np.testing.assert_array_equal(fields["time"], T)


def test_pieces_join_and_masked_values_are_counted(tmp_path, monkeypatch):
    monkeypatch.setattr(conversion, "PIECE_BYTES", 700)
    holed = A.copy()
    holed[0, 0, 0], holed[4, 1, 1] = np.nan, np.inf
    fields = read(tmp_path, {"t": T, "x": X, "y": Y, "rho": holed})
    np.testing.assert_array_equal(fields["rho"], np.where(np.isfinite(holed), holed, np.nan))
    assert "2 of 210 values" in notes(fields)
    assert fields["rho"].attrs["density"] == 1


def test_equal_lengths_ask_and_the_option_or_a_meshgrid_answers(tmp_path):
    square = A[:, :6]
    arrays = {"t": T, "x": X[:6], "y": Y, "f": square.transpose(0, 2, 1)}
    with pytest.raises(InputError, match=r"time,x,y or time,y,x.*--axes"):
        read(tmp_path, arrays)
    np.testing.assert_array_equal(read(tmp_path, arrays, axes="t,y,x")["f"], square)
    arrays["x"], arrays["y"] = np.meshgrid(X[:6], Y)
    np.testing.assert_array_equal(read(tmp_path, arrays)["f"], square)


@pytest.mark.parametrize(
    ("first", "second", "name"),
    [("vx", "vy", "v"), ("u", "v", "v"), ("p_x", "p_y", "p"), ("px", "py", "p"), ("U", "V", "v")],
)
def test_components_join(tmp_path, first, second, name):
    fields = read(tmp_path, {"t": T, "x": X, "y": Y, second: B, first: A})
    assert list(fields) == [name]
    np.testing.assert_array_equal(fields[name], np.stack([A, B], axis=1))


def test_two_species_called_u_and_v_can_be_kept_apart(tmp_path):
    fields = read(tmp_path, {"t": T, "x": X, "y": Y, "u": A, "v": B}, columns="a=u,b=v")
    np.testing.assert_array_equal(fields["b"], B)


def test_arrays_can_be_given_the_names_of_the_standard_fields(tmp_path):
    flux = np.stack([B, C], axis=1)
    fields = read(tmp_path, {"t": T, "x": X, "y": Y, "n": A, "flux": flux}, columns="rho=n,p=flux")
    np.testing.assert_array_equal(fields["rho"], A)
    np.testing.assert_array_equal(fields["p"], flux)
    assert fields["rho"].attrs["density"] == 1


def test_a_nematic_tensor_is_completed_and_a_trace_is_refused(tmp_path):
    arrays = {"t": T, "x": X, "y": Y, "Qxx": A, "Qxy": B}
    expected = np.moveaxis(np.array([[A, B], [B, -A]]), 2, 0)
    np.testing.assert_array_equal(read(tmp_path, arrays)["Q"], expected)
    with pytest.raises(InputError, match="symmetric and traceless"):
        read(tmp_path, {**arrays, "Qyy": C})


def test_mirroring_and_scaling_act_on_components(tmp_path):
    arrays = {"t": T, "x": X, "y": Y, "vx": A, "vy": B, "Qxx": A, "Qxy": B, "c": C}
    fields = read(tmp_path, arrays, y_down=True, scale=2).isel(y=slice(None, None, -1))
    np.testing.assert_allclose(fields["x"], 2 * X)
    np.testing.assert_allclose(fields["v"], 2 * np.stack([A, -B], axis=1))
    np.testing.assert_allclose(fields["Q"][:, 1], np.stack([-B, -A], axis=1))
    np.testing.assert_allclose(fields["c"], C)


@pytest.mark.parametrize("name", ["plain.npz", "v5.mat", "v73.mat"])
def test_complex_storage_is_real_only_if_the_imaginary_part_is_negligible(tmp_path, name):
    fields = read(tmp_path, {"t": T, "x": X, "usol": A[..., 0] + 1e-9j}, name)
    np.testing.assert_array_equal(fields["u"], A[..., 0])
    assert "'usol' is called 'u'" in notes(fields)
    fields = read(tmp_path, {"t": T, "x": X, "psi": A[..., 0] + 0.1j}, name)
    np.testing.assert_array_equal(fields["psi_re"] + 1j * fields["psi_im"], A[..., 0] + 0.1j)


def test_time_comes_from_the_file_or_the_user(tmp_path):
    with pytest.raises(InputError, match="--dt"):
        read(tmp_path, {"x": X, "y": Y, "f": A})
    counted = read(tmp_path, {"frame": [0, 1, 2, 4, 5], "x": X, "y": Y, "f": A}, fps=2)
    np.testing.assert_allclose(counted["time"], [0, 0.5, 1, 2, 2.5])
    with pytest.raises(InputError, match="at frame 3"):
        read(tmp_path, {"t": [0, 1, 2, 2, 3], "x": X, "y": Y, "f": A})


def test_what_is_not_read_is_named(tmp_path):
    fields = read(tmp_path, {"t": T, "x": X, "y": Y, "f": A, "nu": 0.1, "start": A[0, 0]})
    assert list(fields) == ["f"]
    assert "'nu', 'start'" in notes(fields)
    with pytest.raises(InputError, match=r"f \(5, 7, 5\)"):
        read(tmp_path, {"t": T, "x": X, "y": Y, "f": A[..., :5]})


def test_particles_that_start_on_a_lattice_are_not_taken_for_a_grid(tmp_path):
    x = X + T[:, None]
    assert "observation" in read(tmp_path, {"time": T, "x": x, "y": 0 * x + X}).dims


@pytest.mark.parametrize(
    ("name", "shape", "box"), [("burgers", (101, 256), [-8, 8]), ("kdv", (201, 512), [-30, 30])]
)
def test_pde_find_samples(shared_data, name, shape, box):
    path = shared_data / "pde-find" / f"{name}.mat"
    fields = hd.read(path)
    assert fields["u"].shape == shape
    np.testing.assert_array_equal(fields["u"], scipy.io.loadmat(path)["usol"].real.T)
    assert (fields.attrs["box"], fields.attrs["boundary"]) == ([box], ["periodic"])
