"""Simulation dumps: positions, boxes, orientations and steps."""

import gzip

import gsd.hoomd
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import hydrodask as hd
from hydrodask.domain import Domain
from hydrodask.particles.cleaning import clean_frames, plan_tracks
from hydrodask.storage.particles import as_particle_store
from tests.readers.support import assert_holds, said, saved

LOWER, LENGTH = np.array([-1.3, 2.0, -0.5]), np.array([5.4, 3.0, 1.0])
BOX = [[-1.3, 4.1], [2.0, 5.0], [-0.5, 0.5]]


def flight(seed=0, frames=5, dimensions=2):
    """Six particles at constant velocity, unwrapped; a frame is 100 steps of 0.005."""
    rng = np.random.default_rng(seed)
    moving = np.arange(3) < dimensions
    start = np.where(moving, LOWER + LENGTH * rng.random((6, 3)), 0)
    velocity = rng.uniform(-0.9, 0.9, (6, 3)) * moving
    return start + velocity * 0.5 * np.arange(frames)[:, None, None], velocity


def wrapped(points):
    return LOWER + (points - LOWER) % LENGTH


def expected_rows(points, dimensions, first_id=1):
    frame, ids = np.divmod(np.arange(points[..., 0].size), points.shape[1])
    columns = {axis: points[..., i].ravel() for i, axis in enumerate("xyz"[:dimensions])}
    return pd.DataFrame({"time": frame * 0.5, "id": ids + first_id, **columns})


def dump(points, style="", extra=None, flags="pp pp pp", steps=None):
    """The text of each frame, with atoms in a changing order."""
    values = points if "u" in style else wrapped(points)
    values = (values - LOWER) / LENGTH if "s" in style else values
    frames = []
    for index, frame in enumerate(values):
        columns = {axis + style: frame[:, i] for i, axis in enumerate("xyz")}
        table = pd.DataFrame({"id": np.arange(1, 7), "type": 1, **columns, **(extra or {})})
        frames.append(
            f"ITEM: TIMESTEP\n{steps[index] if steps else 100 * index}\nITEM: NUMBER OF ATOMS\n6\n"
            f"ITEM: BOX BOUNDS {flags}\n"
            + "".join(f"{a} {b}{' 0' * ('xy' in flags)}\n" for a, b in BOX)
            + "ITEM: ATOMS "
            + table.sample(frac=1, random_state=index).to_csv(sep=" ", index=False)
        )
    return frames


@pytest.mark.slow
@given(
    seed=st.integers(0, 999),
    style=st.sampled_from(["", "u", "s", "su"]),
    dimensions=st.sampled_from([2, 3]),
    packing=st.sampled_from(["plain", "gzip", "file per frame"]),
    flags=st.sampled_from(["pp pp pp", "xy xz yz pp pp pp"]),
)
def test_lammps_reads_back(tmp_path_factory, seed, style, dimensions, packing, flags):
    points, _ = flight(seed, 12, dimensions)
    frames, folder = dump(points, style, flags=flags), tmp_path_factory.mktemp("dump")
    if packing == "file per frame":
        for index, frame in enumerate(frames):
            saved(folder, frame, f"dump.{100 * index}")
    else:
        content = "".join(frames).encode()
        saved(folder, gzip.compress(content) if packing == "gzip" else content, "dump")
    particles = hd.read(folder, dt=0.005)
    assert_holds(particles, expected_rows(wrapped(points), dimensions), 1e-9)
    np.testing.assert_allclose(particles.attrs["box"], BOX[:dimensions])
    assert particles.attrs["boundary"] == ["periodic"] * dimensions
    assert "species" not in particles


def test_velocities_are_right_across_periodic_edges(tmp_path):
    points, velocity = flight(frames=12)
    assert (wrapped(points) != points).any()
    store = as_particle_store(hd.read(saved(tmp_path, "".join(dump(points))), dt=0.005))
    plan = plan_tracks(store, Domain.from_attrs(store.attrs), velocities=True)
    batch, _ = clean_frames(store.read(0, 12), slice(0, 12), plan)
    np.testing.assert_allclose(batch.columns["vx"], np.tile(velocity[:, 0], 12), atol=1e-9)


def test_lammps_orientations_types_and_boundaries(tmp_path):
    points, _ = flight()
    angle = np.linspace(-3, 3, 6)
    dipoles = {"mux": 2 * np.cos(angle), "muy": 2 * np.sin(angle), "muz": 0}
    quaternions = {"quatw": np.cos(angle / 2), "quati": 0, "quatj": 0, "quatk": np.sin(angle / 2)}
    for extra in (dipoles, quaternions):
        extra |= {"type": [2, 10] * 3, "c_pe[1]": 4.0}
        path = saved(tmp_path, "".join(dump(points, extra=extra, flags="pp ff pp")))
        particles = hd.read(path, columns="energy=c_pe[1]")
        rows = {"theta": np.tile(angle, 5), "species": [0, 1] * 15, "energy": 4}
        assert_holds(particles, pd.DataFrame(rows))
        assert particles.attrs["species"] == ["2", "10"]
        assert particles.attrs["boundary"] == ["periodic", "wall"]


def test_the_clock_of_a_dump(tmp_path):
    points, _ = flight()
    frames = dump(points, steps=[0, 100, 200, 400, 500])
    path = saved(tmp_path, "".join(frames))
    stepped = hd.read(path)
    assert (list(stepped.time), stepped.attrs["time_unit"]) == ([0, 100, 200, 400, 500], "step")
    assert "integration step with --dt" in said(stepped, "warnings")
    assert list(hd.read(path, fps=2).time) == [0, 0.5, 1, 2, 2.5]
    timed = "ITEM: UNITS\nmetal\n" + "".join(
        f"ITEM: TIME\n{i / 4}\n{f}" for i, f in enumerate(frames)
    )
    particles = hd.read(saved(tmp_path, timed))
    assert (list(particles.time), particles.attrs["time_unit"]) == ([0, 0.25, 0.5, 0.75, 1], "ps")


def test_restarts(tmp_path):
    points, _ = flight()
    frames = dump(points)
    appended = hd.read(saved(tmp_path, "".join(frames[:3] + frames[2:])), dt=0.005)
    assert_holds(appended, expected_rows(wrapped(points), 2), 1e-9)
    reset = hd.read(saved(tmp_path, "".join(dump(points, steps=[0, 100, 200, 0, 100]))))
    assert reset.sizes["time"] == 5
    assert "frame 2 is at 200 and frame 3 at 0" in said(reset, "warnings")


def test_a_changing_box_and_an_empty_frame(tmp_path):
    frames = dump(flight()[0])
    frames[1] = frames[1].replace("-1.3 4.1", "-1.5 4.1")
    frames[2] = "".join(frames[2].splitlines(True)[:9]).replace("ATOMS\n6", "ATOMS\n0")
    particles = hd.read(saved(tmp_path, "".join(frames)))
    assert "the box changes" in said(particles, "warnings")
    assert particles.attrs["box"][0] == pytest.approx([-1.5, 4.1])
    assert list(particles.time) == [0, 100, 300, 400]


def xyz(points, velocity, comment):
    return [
        f"6\n{comment.format(time=index / 2, step=100 * index)}\n"
        + pd.DataFrame(np.hstack([frame, velocity]), list("ABABAB")).to_csv(sep=" ", header=False)
        for index, frame in enumerate(wrapped(points))
    ]


PROPERTIES = "Properties=species:S:1:pos:R:3:velo:R:3"
EXTENDED = f'Lattice="5.4 0 0 0 3 0 0 0 1" Origin="-1.3 2 -0.5" {PROPERTIES} Time={{time}}'


@pytest.mark.slow
@given(
    seed=st.integers(0, 999),
    dimensions=st.sampled_from([2, 3]),
    comment=st.sampled_from(
        [
            EXTENDED,
            f'time = {{time}} note="Time=9 \\" x" {PROPERTIES} pbc=[T, T, T] '
            "origin=[-1.3, 2, -0.5] lattice=[[5.4, 0, 0], [0, 3, 0], [0, 0, 1]]",
        ]
    ),
)
def test_extended_xyz_reads_back(tmp_path_factory, seed, dimensions, comment):
    points, velocity = flight(seed, dimensions=dimensions)
    path = saved(tmp_path_factory.mktemp("xyz"), "".join(xyz(points, velocity, comment)), "a.xyz")
    particles = hd.read(path)
    rows = expected_rows(wrapped(points), dimensions, first_id=0)
    assert_holds(particles, rows.assign(vx=np.tile(velocity[:, 0], 5), species=[0, 1] * 15), 1e-9)
    np.testing.assert_allclose(particles.attrs["box"], BOX[:dimensions])
    assert particles.attrs["boundary"] == ["periodic"] * dimensions


def test_plain_xyz(tmp_path):
    points, velocity = flight()
    frames = xyz(points, velocity, "Atoms. Timestep: {step}")
    particles = hd.read(saved(tmp_path, "".join(frames), "run.txt"), dt=0.005)
    assert_holds(particles, expected_rows(wrapped(points), 2, first_id=0))
    frames[2] = "5" + "".join(frames[2].splitlines(True)[:-1])[1:]
    assert "id" not in hd.read(saved(tmp_path, "".join(frames), "run.xyz"))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["lammps", "xyz"])
def test_a_cut_anywhere_in_the_last_frame_is_named(tmp_path, kind):
    points, velocity = flight(frames=2)
    first, last = dump(points) if kind == "lammps" else xyz(points, velocity, EXTENDED)
    for cut in range(1, last.rindex(" "), 3):
        with pytest.raises(hd.InputError, match=r"cut, line \d+: the last frame is truncated"):
            hd.read(saved(tmp_path, first + last[:cut], "cut"))


def test_a_cut_in_the_very_last_number_is_pointed_out(tmp_path):
    path = saved(tmp_path, "".join(dump(flight(dimensions=3)[0]))[:-4])
    assert "may be truncated" in said(hd.read(path), "warnings")


def test_text_dump_faults(tmp_path):
    points, velocity = flight()
    lammps, frames = (
        "".join(dump(points, flags="xy xz yz pp pp pp")),
        xyz(points, velocity, EXTENDED),
    )
    for content, message in (
        (lammps.replace("4.1 0", "4.1 0.3"), "line 5: the box is triclinic"),
        (lammps.replace("ATOMS\n6", "ATOMS\n5", 1), "line 15: expected the TIMESTEP"),
        (lammps.replace("ATOMS\n6", "ATOMS\n7", 1), "line 16: expected 5 values"),
        (lammps.replace("ATOMS\n6", "ATOMS\n99999999999"), "at most 200,000,000"),
        (lammps.replace("\n2 1 ", "\n1 1 "), "id 1 is duplicated in frame 0"),
        (frames[0] + frames[1].replace("velo", "force"), "line 10: Properties changes"),
        (frames[0].replace("5.4 0 0", "5.4 0"), "nine numbers in Lattice"),
        (frames[0].replace("velo:R:3", "velo:R:999999"), "at most 100,000 columns"),
    ):
        with pytest.raises(hd.InputError, match=message):
            hd.read(saved(tmp_path, content))


def write_gsd(path, points, dimensions, tilt=0.0, **per_frame):
    with gsd.hoomd.open(path, "w") as file:
        for index, positions in enumerate(points):
            frame = gsd.hoomd.Frame()
            frame.configuration.step = 100 * index
            frame.configuration.box = [*LENGTH[:2], LENGTH[2] * (dimensions == 3), tilt, 0, 0]
            frame.particles.N, frame.particles.position = len(positions), positions
            frame.particles.types, frame.particles.typeid = ["B", "A"], [0, 1] * 3
            for name, values in per_frame.items():
                setattr(frame.particles, name, values[index])
            file.append(frame)
    return path


@pytest.mark.parametrize("dimensions", [2, 3])
def test_gsd_reads_back(tmp_path, dimensions):
    points, velocity = flight(dimensions=dimensions)
    points = wrapped(points) - LOWER - LENGTH / 2
    vectors = np.random.default_rng(0).normal(size=(30, 3)) * ([0, 0, 1] if dimensions == 2 else 1)
    turns = Rotation.from_rotvec(vectors)
    quaternions = np.roll(turns.as_quat(), 1, axis=1).reshape(5, 6, 4)
    path = write_gsd(
        tmp_path / "run.gsd", points, dimensions, orientation=quaternions, velocity=[velocity] * 5
    )
    particles = hd.read(path, dt=0.005)
    nx, ny, nz = turns.apply([1, 0, 0]).T
    heading = {"theta": np.arctan2(ny, nx)} if dimensions == 2 else {"nx": nx, "ny": ny, "nz": nz}
    rows = expected_rows(points, dimensions, first_id=0)
    rows = rows.assign(vy=np.tile(velocity[:, 1], 5), species=[1, 0] * 15, **heading)
    assert_holds(particles, rows, 1e-5)
    np.testing.assert_allclose(
        particles.attrs["box"], np.outer(LENGTH, [-0.5, 0.5])[:dimensions], 1e-6
    )
    assert particles.attrs["species"] == ["A", "B"]


def test_gsd_defaults_and_stale_velocities_are_not_data(tmp_path):
    points, velocity = flight()
    particles = hd.read(
        write_gsd(tmp_path / "run.gsd", points, 2, velocity=[velocity[::-1]] + [None] * 4)
    )
    assert not {"theta", "vx"} & set(particles)
    assert "first frame only" in said(particles)
    assert "vx" in hd.read(
        write_gsd(tmp_path / "b.gsd", points, 2, velocity=[velocity] + [None] * 4)
    )


def test_gsd_faults(tmp_path):
    points, _ = flight()
    with pytest.raises(hd.InputError, match="frame 0: the box is triclinic"):
        hd.read(write_gsd(tmp_path / "tilted.gsd", points, 2, tilt=0.2))
    path = write_gsd(tmp_path / "cut.gsd", points, 2)
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(hd.InputError, match=r"cut\.gsd: it is truncated"):
        hd.read(path)


@pytest.mark.parametrize("name", ["dump.{part}", "dump.{step}.{part}", "dump.{part}.{step}"])
def test_a_file_for_each_processor(tmp_path, name):
    points, _ = flight()
    for index, frame in enumerate(dump(points)):
        lines = frame.splitlines(True)
        for part, rows in enumerate([[], lines[9:11], lines[11:], []]):
            head = "".join(lines[:9]).replace("ATOMS\n6", f"ATOMS\n{len(rows)}")
            with (tmp_path / name.format(step=100 * index, part=part)).open("a") as file:
                file.write(head + "".join(rows))
    particles = hd.read(tmp_path, dt=0.005)
    assert particles.sizes["time"] == 5
    assert_holds(particles, expected_rows(wrapped(points), 2), 1e-9)


def test_the_folder_of_a_run(tmp_path):
    points, _ = flight()
    frames = dump(points)
    saved(tmp_path, "".join(frames[:3]), "dump.1")
    saved(tmp_path, "".join(frames[2:]), "dump.2")
    saved(tmp_path, b"\0\1\0\0", "restart.400")
    saved(tmp_path, "", "job-12.out")
    assert_holds(hd.read(tmp_path, dt=0.005), expected_rows(wrapped(points), 2), 1e-9)


def test_sodium_is_no_missing_value(tmp_path):
    frames = dump(flight()[0], extra={"type": [1, 2] * 3, "typelabel": ["Na", "Cl"] * 3})
    assert hd.read(saved(tmp_path, "".join(frames))).attrs["species"] == ["Cl", "Na"]


def test_types_that_share_an_element_stay_apart(tmp_path):
    frames = dump(flight()[0], extra={"type": [1, 2] * 3, "element": "C"})
    assert hd.read(saved(tmp_path, "".join(frames))).attrs["species"] == ["1", "2"]


def test_rounding_errors_in_z_leave_a_run_flat(tmp_path):
    frames = dump(flight()[0], extra={"z": 1e-17 * np.arange(6)})
    assert hd.read(saved(tmp_path, "".join(frames))).attrs["dimensions"] == 2


def test_other_orientation_columns_of_a_dump(tmp_path):
    points, _ = flight()
    computed = {f"c_q[{n}]": 0.5 for n in range(1, 5)}
    particles = hd.read(saved(tmp_path, "".join(dump(points, extra=computed))))
    assert "c_q[1] to [4] may be a quaternion" in said(particles, "warnings")
    particles = hd.read(saved(tmp_path, "".join(dump(points, extra={"theta": 0.7}))))
    assert (particles.theta == 0.7).all()


@pytest.mark.parametrize(
    ("comment", "options"),
    [
        ("T={step}", {"dt": 0.5}),
        ("T=300 t={time}", {}),
        ("timestep=1.0 time={time}", {}),
        ("T=30{step} Step={step}", {"fps": 2}),
    ],
)
def test_temperatures_and_step_lengths_are_no_clock(tmp_path, comment, options):
    path = saved(tmp_path, "".join(xyz(*flight(), comment)), "run.xyz")
    particles = hd.read(path, **options)
    assert list(particles.time) == [0, 0.5, 1, 1.5, 2]
    assert "in place of the file's own times" not in said(particles)


@pytest.mark.parametrize(("kind", "name"), [("", "run.xyz"), ("1 ", "dump.run")])
def test_xyz_with_numbered_species_or_none(tmp_path, kind, name):
    points, _ = flight(dimensions=3)
    content = "".join(
        f"6\nAtoms. Timestep: {100 * index}\n"
        + "".join(f"{kind}{x} {y} {z}\n" for x, y, z in frame)
        for index, frame in enumerate(points)
    )
    particles = hd.read(saved(tmp_path, content, name), dt=0.005)
    assert_holds(particles, expected_rows(points, 3, first_id=0))


@pytest.mark.parametrize("third", ["-0.5 0.5\n", "0.0 0.0\n", ""])
def test_dumps_with_two_boundary_flags(tmp_path, third):
    points, _ = flight()
    content = "".join(dump(points, "u", flags="pp ff")).replace("-0.5 0.5\n", third)
    particles = hd.read(saved(tmp_path, content), dt=0.005)
    assert particles.attrs["boundary"] == ["periodic", "wall"]
    np.testing.assert_allclose(particles.attrs["box"], BOX[:2])


def test_a_dump_without_column_names(tmp_path):
    content = "".join(dump(flight()[0])).replace(" id type x y z", "")
    with pytest.raises(hd.InputError, match="line 9: ITEM: ATOMS names no columns"):
        hd.read(saved(tmp_path, content))


def test_the_origin_of_an_xyz_cell_under_its_other_name(tmp_path):
    frames = xyz(*flight(), EXTENDED.replace("Origin", "cell_origin"))
    particles = hd.read(saved(tmp_path, "".join(frames), "run.xyz"))
    np.testing.assert_allclose(particles.attrs["box"], BOX[:2])
