"""Binary containers, data frames and folders, written by the libraries that own the formats."""

import pickle
import zipfile

import dask.dataframe as dd
import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st

import hydrodask as hd
from hydrodask.readers import arrays
from tests.readers.support import assert_holds, cube, rows_of, said, saved, walk

TABLE = walk()
X, Y = cube(TABLE).transpose(2, 0, 1)
TIME = np.arange(6) / 4
TIMED = TABLE.assign(time=TABLE.frame / 4)


class Trap:
    """Creates a file if it is ever unpickled."""

    def __init__(self, path):
        self.path = str(path)

    def __reduce__(self):
        return open, (self.path, "w")


@pytest.mark.slow
@given(
    seed=st.integers(0, 99),
    save=st.sampled_from([np.savez, np.savez_compressed]),
    order=st.sampled_from("CF"),
    dtype=st.sampled_from(["<f8", ">f8", "<f4"]),
    layout=st.sampled_from(["matrices", "transposed", "vectors", "long"]),
)
def test_npz_reads_back(tmp_path_factory, seed, save, order, dtype, layout):
    table = walk(seed).astype({"x": dtype[1:], "y": dtype[1:]})
    points = cube(table).astype(dtype, order=order)
    points[2, 1] = np.inf
    x, y = (np.asarray(points[..., axis], order=order) for axis in (0, 1))
    content = {
        "matrices": {"x": x, "y": y, "time": TIME},
        "transposed": {"X": x.T, "Y": y.T, "t": TIME},
        "vectors": {"positions": points, "fps": 4},
        "long": {"x": x.ravel(), "y": y.ravel(), "time": TIMED.time, "id": table.id},
    }[layout]
    path = tmp_path_factory.mktemp("npz") / "tracks.npz"
    save(path, **content)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(arrays, "CHUNK_ROWS", 9)
        assert_holds(hd.read(path), table.assign(time=TIMED.time).drop(index=9))


def test_npz_with_box_species_and_another_column(tmp_path):
    path = tmp_path / "tracks.npz"
    extras = {"species": np.array(list("ABBA")), "size": np.arange(4.0), "box": [-99, 2e3] * 2}
    np.savez(path, x=X, y=Y, time=TIME, **extras)
    particles = hd.read(path, columns="radius=size")
    assert_holds(particles, TIMED.assign(species=np.tile([0, 1, 1, 0], 6), radius=TABLE.id))
    assert particles.attrs["box"] == [[-99, 2e3]] * 2


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ({"x": X, "y": Y[:, :3], "time": TIME}, "does not fit"),
        ({"x": X, "y": Y, "time": TIME[:5]}, "does not fit"),
        ({"x": X[:0], "y": Y[:0], "time": TIME[:0]}, "no frames"),
        ({"x": X, "height": Y, "time": TIME}, "no column for y"),
        ({"x": X + 1j, "y": Y, "time": TIME}, "not real numbers"),
        ({"a": X}, "no column for x"),
    ],
)
def test_npz_faults(tmp_path, content, message):
    np.savez(tmp_path / "tracks.npz", **content)
    with pytest.raises(hd.InputError, match=message):
        hd.read(tmp_path / "tracks.npz")


def test_an_array_past_the_limit_is_refused_from_its_header(tmp_path):
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**9, 10**9)}
    with zipfile.ZipFile(tmp_path / "huge.npz", "w") as archive:
        for name in ("x.npy", "y.npy"):
            with archive.open(name, "w") as member:
                np.lib.format.write_array_header_1_0(member, header)
    with pytest.raises(hd.InputError, match="past the limit"):
        hd.read(tmp_path / "huge.npz")


@pytest.mark.filterwarnings("ignore::pandas.errors.PerformanceWarning")
def test_nothing_is_unpickled(tmp_path):
    trap = Trap(tmp_path / "sprung")
    np.save(tmp_path / "a.npy", {"trajectories": trap})
    np.savez(tmp_path / "b.npz", x=np.full((6, 4), trap), y=Y, time=TIME)
    (tmp_path / "c.dat").write_bytes(pickle.dumps(trap))
    TABLE.assign(id=[trap] * 24).to_hdf(tmp_path / "d.h5", key="tracks")
    for name in ("a.npy", "b.npz", "c.dat", "d.h5"):
        with pytest.raises(hd.InputError, match=r"pickled.*np\.savez"):
            hd.read(tmp_path / name)
    TABLE.to_hdf(tmp_path / "e.h5", key="tracks", format="table")
    with h5py.File(tmp_path / "e.h5", "a") as file:
        file["tracks"].attrs["info"] = np.bytes_(pickle.dumps(trap, 0))
    assert_holds(hd.read(tmp_path / "e.h5"), TABLE)
    assert not (tmp_path / "sprung").exists()


def test_data_frames():
    assert_holds(hd.read(TABLE.set_index(["frame", "id"])), TABLE)
    assert_holds(hd.read(TABLE.set_index("frame", drop=False).convert_dtypes()), TABLE)
    assert_holds(hd.read(dd.from_pandas(TABLE[::-1], npartitions=3)), TABLE)
    assert_holds(hd.read(TABLE.assign(time=pd.to_timedelta(TIMED.time, "s"))), TIMED)
    assert_holds(hd.read(pd.DataFrame(TABLE.to_numpy()), columns="frame=1,id=2,x=3,y=4"), TABLE)


def test_parquet_files_and_folders(tmp_path):
    TABLE.astype({"id": "category"}).set_index("frame").to_parquet(tmp_path / "one.parquet")
    assert_holds(hd.read(tmp_path / "one.parquet"), TABLE)
    dd.from_pandas(TABLE, npartitions=3).to_parquet(tmp_path / "parts")
    assert_holds(hd.read(tmp_path / "parts"), TABLE)


def test_workbooks(tmp_path):
    path = tmp_path / "book.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"about": ["fish"]}).to_excel(book, sheet_name="Notes")
        TABLE.to_excel(book, sheet_name="Run 1", startrow=3, startcol=2, index=False)
    assert_holds(hd.read(path), TABLE)
    with pd.ExcelWriter(path, mode="a") as book:
        TABLE[:8].to_excel(book, sheet_name="Run 2")
    with pytest.raises(hd.InputError, match="--table NAME"):
        hd.read(path)
    assert_holds(hd.read(path, table="Run 2"), TABLE[:8])


@pytest.mark.parametrize(
    "how",
    [{}, {"complevel": 3}, {"format": "table"}, {"format": "table", "data_columns": True}],
    ids=str,
)
@pytest.mark.parametrize("index", [None, "frame", ["frame", "id"]], ids=str)
def test_pandas_hdf5(tmp_path, how, index):
    table = TABLE.assign(mass=3.0, label="spot")[["y", "label", "mass", "x", "frame", "id"]]
    (table.set_index(index) if index else table).to_hdf(tmp_path / "t.h5", key="tracks", **how)
    assert_holds(hd.read(tmp_path / "t.h5"), TABLE)


def test_hdf5_arrays_and_the_choice_between_groups(tmp_path):
    path = tmp_path / "runs.h5"
    with h5py.File(path, "w") as file:
        for name, size in (("a", 6), ("b", 2)):
            file[f"{name}/x"], file[f"{name}/y"] = X[:size], Y[:size]
        file["a/loop"], file.attrs["fps"] = file["a"], 4
    with pytest.raises(hd.InputError, match=r"'/a', '/b'.*--table"):
        hd.read(path)
    assert_holds(hd.read(path, table="b"), TIMED[:8])


def test_hdf5_links_to_other_files_are_not_followed(tmp_path):
    with h5py.File(tmp_path / "other.h5", "w") as file:
        file["x"], file["y"] = X, Y
    with h5py.File(tmp_path / "links.h5", "w") as file:
        file["run"] = h5py.ExternalLink(str(tmp_path / "other.h5"), "/")
    with pytest.raises(hd.InputError, match="found 0"):
        hd.read(tmp_path / "links.h5")


def write_v73(path, variables):
    """MATLAB's HDF5 layout: axes reversed, text as uint16, cells and struct arrays by reference."""

    def references(group, name, values):
        pool = file.require_group("#refs#")
        group[name] = np.array(
            [[put(pool, f"r{next(serial)}", v).ref] for v in values], h5py.ref_dtype
        )

    def put(group, name, value):
        kind = "double"
        if isinstance(value, dict):
            kind, node = "struct", group.create_group(name)
            for field, item in value.items():
                put(node, field, item)
        elif isinstance(value, list) and isinstance(value[0], dict):
            kind, node = "struct", group.create_group(name)
            for field in value[0]:
                references(node, field, [item[field] for item in value])
        elif isinstance(value, list):
            kind = "cell"
            references(group, name, value)
        elif isinstance(value, str):
            kind, group[name] = "char", np.array([[ord(letter)] for letter in value], np.uint16)
        elif np.size(value) == 0:
            group[name] = np.zeros(2, np.uint64)
            group[name].attrs["MATLAB_empty"] = np.uint8(1)
        else:
            group[name] = np.atleast_2d(np.asarray(value, float)).T
        group[name].attrs["MATLAB_class"] = np.bytes_(kind)
        return group[name]

    serial = iter(range(10**6))
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            put(file, name, value)
    with path.open("r+b") as raw:
        raw.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def write_v5(path, variables):
    def convert(value):
        if isinstance(value, dict):
            return {name: convert(item) for name, item in value.items()}
        if not isinstance(value, list):
            return value
        structs = isinstance(value[0], dict)
        array = np.empty(len(value), [(name, object) for name in value[0]] if structs else object)
        for index, item in enumerate(value):
            array[index] = tuple(item.values()) if structs else item
        return array

    scipy.io.savemat(path, convert(variables))


MATRIX = TABLE[["y", "x", "id", "frame"]].to_numpy()
MATLAB_LAYOUTS = {
    "matrices": {"x": X, "y": Y, "t": TIME},
    "rows and columns": {name: TIMED[name].to_numpy() for name in ("id", "x", "y")}
    | {"time": TIMED[["time"]].to_numpy()},
    "named columns": {"data": MATRIX, "columns": ["y", "x", "id", "frame"], "fps": 4.0},
    "names in a string": {"run": {"data": MATRIX.T, "header": "y, x, id, frame"}, "dt": 0.25},
    "struct per track": {"tracks": [{"x": X[:, i], "y": Y[:, i], "t": TIME} for i in range(4)]},
    "cell per frame": {"x": list(X), "y": list(Y), "id": [np.arange(4)] * 6, "t": TIME},
}


@pytest.mark.parametrize("write", [write_v5, write_v73])
class TestMatlab:
    @pytest.mark.parametrize("layout", MATLAB_LAYOUTS)
    def test_layouts(self, tmp_path, write, layout):
        write(tmp_path / "t.mat", MATLAB_LAYOUTS[layout])
        assert_holds(hd.read(tmp_path / "t.mat"), TIMED)

    @pytest.mark.parametrize("form", ["components", "rows", "columns"])
    def test_a_struct_per_frame_without_ids(self, tmp_path, write, form):
        rng = np.random.default_rng(0)
        frames = [np.sort(rng.random((size, 4)), axis=0) for size in (2, 5, 0, 1, 3)]
        fields = {
            "components": lambda f: dict(zip(("px", "py", "vx", "vy"), f.T, strict=True)),
            "rows": lambda f: {"pos": f[:, :2], "vel": f[:, 2:]},
            "columns": lambda f: {"positions": f[:, :2].T, "velocities": f[:, 2:].T},
        }[form]
        write(tmp_path / "t.mat", {"frames": [fields(frame) for frame in frames]})
        particles = hd.read(tmp_path / "t.mat", fps=2)
        expected = pd.DataFrame(np.concatenate(frames), columns=["x", "y", "vx", "vy"])
        assert_holds(particles, expected.assign(time=np.repeat(np.arange(5) / 2, [2, 5, 0, 1, 3])))
        assert "id" not in particles

    def test_a_bare_matrix_needs_its_columns_named(self, tmp_path, write):
        table = walk(frames=150, particles=120)
        write(tmp_path / "t.mat", {"tracks": table.to_numpy()})
        with pytest.raises(hd.InputError, match="--columns frame=1"):
            hd.read(tmp_path / "t.mat")
        assert_holds(hd.read(tmp_path / "t.mat", columns="frame=1,id=2,x=3,y=4"), table)

    def test_deep_nesting_is_refused(self, tmp_path, write):
        nest = {"x": X, "y": Y}
        for _ in range(20):
            nest = {"inner": nest}
        write(tmp_path / "t.mat", nest)
        with pytest.raises(hd.InputError, match="levels of nesting are past the limit"):
            hd.read(tmp_path / "t.mat")


@pytest.mark.parametrize("suffix", ["npz", "npy", "parquet", "xlsx", "h5", "mat"])
def test_truncated_files_get_one_message(tmp_path, suffix):
    path = tmp_path / f"tracks.{suffix}"
    {
        "npz": lambda: np.savez(path, x=X, y=Y),
        "npy": lambda: np.save(path, cube(TABLE)),
        "parquet": lambda: TABLE.to_parquet(path),
        "xlsx": lambda: TABLE.to_excel(path),
        "h5": lambda: TABLE.to_hdf(path, key="tracks"),
        "mat": lambda: write_v5(path, {"x": X, "y": Y}),
    }[suffix]()
    content = path.read_bytes()
    for fraction in (0.3, 0.6, 0.9):
        path.write_bytes(content[: int(fraction * len(content))])
        with pytest.raises(hd.InputError, match=f"tracks.{suffix}.* truncated"):
            hd.read(path)


@pytest.mark.parametrize("per", ["id", "frame"])
def test_a_folder_with_a_file_per_particle_or_per_frame(tmp_path, per):
    table = walk(frames=12, particles=11)
    for number, rows in table.groupby(per):
        rows.drop(columns=per).to_csv(tmp_path / f"run3_{number}_v2.csv", index=False)
    saved(tmp_path, "about these files", "README.txt")
    assert_holds(hd.read(tmp_path), table)
    assert "README.txt" in said(hd.read(tmp_path))
    assert sorted(set(rows_of(hd.read(str(tmp_path / "run3_1*.csv")))[per]))[:2] == [1, 10]


def test_files_that_do_not_belong_together_are_refused(tmp_path):
    TABLE[:8].to_csv(tmp_path / "a.csv")
    TABLE[8:].rename(columns={"x": "x/cm", "y": "y/cm"}).to_csv(tmp_path / "b.csv")
    with pytest.raises(hd.InputError, match=r"b\.csv: its columns or units differ"):
        hd.read(tmp_path)
    TABLE.to_csv(tmp_path / "c.tsv", sep="\t")
    with pytest.raises(hd.InputError, match="files of one kind"):
        hd.read(tmp_path)


def test_a_workbook_beside_text_tables_does_not_hide_them(tmp_path):
    TABLE.to_csv(tmp_path / "tracks.csv")
    TABLE[:8].to_excel(tmp_path / "summary.xlsx")
    with pytest.raises(hd.InputError, match="files of one kind"):
        hd.read(tmp_path)


def test_sources_that_are_not_there(tmp_path):
    for source, message in (
        (tmp_path / "absent.csv", "no such file"),
        (str(tmp_path / "*.csv"), "no such file"),
        (tmp_path, "holds no files"),
        (X, "Expected a path"),
    ):
        with pytest.raises(hd.InputError, match=message):
            hd.read(source)


@pytest.mark.parametrize("layout", ["matrices", "square", "axes last", "axes between"])
def test_a_row_for_each_particle_is_told_from_the_tracks(tmp_path, layout):
    table = walk(frames=12, particles=12 if layout == "square" else 5)
    points = cube(table).transpose(1, 0, 2)
    content = {
        "matrices": {"x": points[..., 0], "y": points[..., 1]},
        "square": {"x": points[..., 0], "y": points[..., 1], "t": np.arange(12.0)},
        "axes last": {"pos": points},
        "axes between": {"pos": points.transpose(0, 2, 1)},
    }[layout]
    scipy.io.savemat(tmp_path / "run.mat", content)
    particles = hd.read(tmp_path / "run.mat")
    assert_holds(particles, table)
    assert "each row of x and y is taken as one particle" in said(particles, "warnings")


def test_parameters_in_a_matlab_workspace_are_no_columns(tmp_path):
    parameters = {"T": 1.5, "dt": 0.25, "phi": 0.4, "u": 1.0, "v": 0.5}
    scipy.io.savemat(tmp_path / "run.mat", {"x": X, "y": Y, **parameters})
    particles = hd.read(tmp_path / "run.mat")
    assert_holds(particles, TIMED)
    assert "If it is the integration step" in said(particles)


def test_structs_of_tracks_with_a_rate_and_without_frames(tmp_path):
    table = walk(frames=12)
    tracks = [{"x": x, "y": y} for x, y in cube(table).transpose(1, 2, 0)]
    scipy.io.savemat(tmp_path / "bare.mat", {"tracks": tracks})
    assert "line up like one track" in said(hd.read(tmp_path / "bare.mat"), "warnings")
    timed = [{**track, "firstframe": 0, "fps": 20.0} for track in tracks]
    scipy.io.savemat(tmp_path / "timed.mat", {"trx": timed})
    assert_holds(hd.read(tmp_path / "timed.mat"), table.assign(time=table.frame / 20))
