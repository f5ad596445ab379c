import itertools
import pickle

import dask
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad

import hydrodask as hd
from hydrodask.fields.tasks import tally_remarks
from hydrodask.storage.fields import as_field_store
from tests.fields.samples import BOX, particles_of, scattered

KINDS = ("periodic", "wall", "open")


def gaussian(distance, sigma):
    return np.exp(-(distance**2) / (2 * sigma**2)) / np.sqrt(2 * np.pi * sigma**2)


def brute_force(fields, positions, weights, odd=()):
    """Every particle and image at every node. A mirror across an `odd` axis flips the weight."""
    sigma, factors = fields.attrs["sigma"], []
    for axis, position in enumerate(positions):
        (lower, upper), kind = fields.attrs["box"][axis], fields.attrs["boundary"][axis]
        nodes, length = fields["xyz"[axis]].to_numpy()[:, None], upper - lower
        if kind == "open":
            inside = [
                quad(lambda u, x=x: gaussian(u - x, sigma), lower, upper)[0] for x in nodes[:, 0]
            ]
            factors.append(gaussian(nodes - position, sigma) / np.array(inside)[:, None])
            continue
        sign = -1 if axis in odd else 1
        images = [(1, position + n * length) for n in range(-9, 10)]
        if kind == "wall":
            images = [(1, position + 2 * n * length) for n in range(-5, 6)]
            images += [(sign, 2 * lower - image) for _, image in images]
        factors.append(sum(s * gaussian(nodes - image, sigma) for s, image in images))
    letters = "abc"[: len(positions)]
    return np.einsum(",".join(f"{a}n" for a in letters) + f",n->{letters}", *factors, weights)


def assert_close(actual, expected, tolerance=1e-6):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance * np.abs(expected).max())


@pytest.mark.slow
@pytest.mark.parametrize("boundaries", list(itertools.product(KINDS, repeat=2)))
@pytest.mark.parametrize(("sigma", "count"), [(0.31, 1), (0.31, 200), (0.06, 200), (2.5, 30)])
def test_planar_fields_match_a_brute_force_sum(boundaries, sigma, count):
    rng = np.random.default_rng(count)
    columns = scattered(rng, BOX[:2], count=count)
    columns |= {"theta": rng.uniform(-20, 20, (2, count)), "size": rng.random((2, count))}
    particles = particles_of(columns, bounds=BOX[:2])
    fields = hd.coarse_grain(particles, sigma=sigma, boundary=boundaries, fields="rho,p,Q,size")
    frame = fields.isel(time=1).compute()
    where, theta = [columns["x"][1], columns["y"][1]], columns["theta"][1]
    assert_close(frame.rho, brute_force(fields, where, np.ones(count)))
    assert_close(frame["size"], brute_force(fields, where, columns["size"][1]))
    # An odd component can cancel against its images, so it is held to the density's scale.
    scale = {"rtol": 0, "atol": 1e-6 * float(frame.rho.max())}
    for actual, weights, odd in [
        (frame.p[0], np.cos(theta), [0]),
        (frame.p[1], np.sin(theta), [1]),
        (frame.Q[0, 0], np.cos(2 * theta), []),
        (frame.Q[1, 1], -np.cos(2 * theta), []),
        (frame.Q[1, 0], np.sin(2 * theta), [0, 1]),
    ]:
        np.testing.assert_allclose(actual, brute_force(fields, where, weights, odd), **scale)
    if "open" not in boundaries:
        assert float(frame.rho.mean()) * 5.4 * 3.0 == pytest.approx(count, rel=1e-8)


@pytest.mark.parametrize("boundaries", [("wall",), ("open",), ("periodic",), KINDS, KINDS[::-1]])
def test_lines_and_volumes_match_a_brute_force_sum(boundaries):
    rng, bounds = np.random.default_rng(1), BOX[: len(boundaries)]
    columns = scattered(rng, bounds)
    axes = list(columns)
    heading = rng.normal(size=(len(axes), 2, 40))
    columns |= {f"n{axis}": part for axis, part in zip(axes, heading, strict=True)}
    fields = hd.coarse_grain(particles_of(columns, bounds=bounds), sigma=0.4, boundary=boundaries)
    where, unit = [columns[axis][0] for axis in axes], heading / np.linalg.norm(heading, axis=0)
    assert_close(fields.rho[0], brute_force(fields, where, np.ones(40)))
    for axis in range(len(axes)):
        assert_close(fields.p[0, axis], brute_force(fields, where, unit[axis, 0], [axis]))


def test_a_volume_with_crowded_cells_and_strays_matches_a_brute_force_sum():
    rng = np.random.default_rng(4)
    columns = scattered(rng, [(lower + 1, lower + 1.5) for lower, _ in BOX], count=900)
    columns["y"][:, ::9] = -7.0
    columns["size"] = rng.random((2, 900))
    particles = particles_of(columns, bounds=BOX)
    fields = hd.coarse_grain(particles, sigma=0.9, boundary="open", fields="rho,size")
    inside = columns["y"][1] > 0
    where = [columns[axis][1][inside] for axis in "xyz"]
    assert_close(fields["size"][1], brute_force(fields, where, columns["size"][1][inside]))


def test_velocity_is_the_local_mean_and_masked_where_nobody_is():
    columns = scattered(np.random.default_rng(2), ((0, 1), (0, 1)))
    columns |= {"vx": np.full((2, 40), 0.7), "vy": np.full((2, 40), -0.2)}
    columns["vx"][:, :5] = np.nan
    particles = particles_of(columns, bounds=((0, 6), (0, 6)))
    frame = hd.coarse_grain(particles, sigma=0.3, boundary="periodic").isel(time=0).compute()
    assert frame.v.sel(x=3.5, y=3.5, method="nearest").isnull().all()
    assert not np.isinf(frame.v).any()
    np.testing.assert_allclose(frame.v.sel(x=0.5, y=0.5, method="nearest"), [0.7, -0.2], rtol=1e-3)


def test_each_species_has_its_own_fields():
    rng = np.random.default_rng(3)
    columns = scattered(rng, BOX[:2]) | {"theta": rng.random((2, 40))}
    columns["species"] = rng.integers(0, 2, (2, 40))
    particles = particles_of(columns, bounds=BOX[:2], species=["fast one", "slow"])
    fields = hd.coarse_grain(particles, sigma=0.4, boundary="periodic")
    assert set(fields.data_vars) == {"rho_fastone", "p_fastone", "rho_slow", "p_slow"}
    where = [columns["x"][0], columns["y"][0]]
    assert_close(fields.rho_slow[0], brute_force(fields, where, 1.0 * columns["species"][0]))


@pytest.mark.slow
@given(st.integers(0, 2**32), st.sampled_from(KINDS), st.floats(1e-6, 1e6))
def test_fields_turn_mirror_shift_and_scale_with_the_particles(seed, kind, unit):
    rng = np.random.default_rng(seed)
    x, y, theta = rng.uniform(0, 3, (3, 1, 30))

    def fields_of(x, y, theta, lower=0.0, scale=1.0):
        particles = particles_of(
            {"x": x, "y": y, "theta": theta}, bounds=[(lower, lower + 3 * scale)] * 2
        )
        frame = hd.coarse_grain(particles, sigma=0.4 * scale, boundary=kind).isel(time=0).compute()
        return frame.rho.to_numpy() * scale**2, frame.p.to_numpy() * scale**2

    def flipped(values):
        return np.roll(np.flip(values, -2), kind == "periodic", -2)

    rho, p = fields_of(x, y, theta)
    for actual, expected in [
        (fields_of(3 - x, y, np.pi - theta), (flipped(rho), flipped(p) * [[[-1]], [[1]]])),
        (
            fields_of(3 - y, x, theta + np.pi / 2),
            (flipped(rho.T), np.array([-flipped(p[1].T), flipped(p[0].T)])),
        ),
        (fields_of((x - 7) * unit, (y - 7) * unit, theta, -7 * unit, unit), (rho, p)),
    ]:
        assert_close(actual[0], expected[0], 1e-9)
        assert_close(actual[1], expected[1], 1e-9)


def moving_with_gaps():
    rng = np.random.default_rng(4)
    start, velocity = rng.uniform(1, 4, (2, 1, 300)), rng.normal(0, 0.01, (2, 1, 300))
    x, y = start + velocity * np.arange(40.0)[:, None]
    x[rng.random(x.shape) < 0.1] = np.nan
    frame, identity = np.indices(x.shape)
    table = {"frame": frame, "id": 6 * identity, "x": x, "y": y}
    return hd.read(pd.DataFrame({n: v.ravel() for n, v in table.items()}), dt=1, box="0,5,0,5")


@pytest.mark.slow
@pytest.mark.parametrize("tracked", [False, True])
def test_chunks_and_split_frames_change_nothing(tracked):
    rng = np.random.default_rng(5)
    columns = scattered(rng, BOX[:2], frames=9, count=500) | {"theta": rng.random((9, 500))}
    particles = moving_with_gaps() if tracked else particles_of(columns, bounds=BOX[:2])
    whole = hd.coarse_grain(particles, sigma=0.4, boundary="wall")
    with dask.config.set({"hydrodask.task-observations": 8000 if tracked else 300}):
        split = hd.coarse_grain(particles, sigma=0.4, boundary="wall", chunk_frames=4)
    assert any("sum-part" in key[0] for key in split.rho.data.dask)
    for name in ("rho", "j" if tracked else "p"):
        assert_close(split[name], whole[name].to_numpy(), 1e-12)
    np.testing.assert_array_equal(split.cleaning.sum("time"), whole.cleaning.sum("time"))


def test_the_graph_is_lazy_linear_and_holds_no_data():
    rng = np.random.default_rng(6)
    columns = scattered(rng, BOX[:2], frames=40, count=5000) | {"theta": rng.random((40, 5000))}
    particles = particles_of(columns, bounds=BOX[:2])

    def refuse(*_, **__):
        raise AssertionError("computed too early")

    with dask.config.set(scheduler=refuse):
        fields = hd.coarse_grain(particles, sigma=0.4, boundary="periodic", chunk_frames=4)
    graph = dict(fields.__dask_graph__())
    assert len(graph) == 10 * 3
    assert len(pickle.dumps(graph)) < 20_000


def test_particles_outside_an_open_box_are_counted():
    columns = {"x": np.array([[0.5, 1.5, 2.5]] * 2), "y": np.full((2, 3), 0.5)}
    particles = particles_of(columns, bounds=((0, 3), (0, 1)))
    fields = hd.coarse_grain(particles, sigma=0.2, box="0,2,0,1", fields="rho")
    assert tally_remarks(as_field_store(fields))[1] == [
        "2 positions lie outside the box and were left out."
    ]


def test_the_chosen_width_holds_a_hundred_particles_in_any_unit():
    for side in (1e-3, 50.0):
        bounds = ((0, side),) * 2
        columns = scattered(np.random.default_rng(7), bounds, frames=3, count=20_000)
        fields = hd.coarse_grain(particles_of(columns, bounds=bounds), fields="rho")
        held = 2 * np.pi * fields.attrs["sigma"] ** 2 * 20_000 / side**2
        assert held == pytest.approx(100, rel=0.05)
        assert any("Chose σ" in note for note in fields.attrs["notes"])
        assert not fields.attrs["warnings"]
    sparse = hd.coarse_grain(particles_of(columns, bounds=bounds), sigma=0.3, fields="rho")
    assert "holds only about 4.5 particles" in sparse.attrs["warnings"][0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sigma": 0}, "above 0"),
        ({"sigma": float("nan")}, "above 0"),
        ({"sigma": 3.5}, "no larger than the box"),
        ({"sigma": 1e-6}, "larger --sigma"),
        ({"fields": "rho,p"}, "needs orientations"),
        ({"fields": "temperature"}, "but not 'temperature'"),
        ({"boundary": "sticky"}, "periodic, wall or open"),
        ({"box": "100,200,100,200"}, "No particle lies in the box"),
    ],
)
def test_mistakes_name_their_remedy(options, message):
    particles = particles_of(scattered(np.random.default_rng(8), BOX[:2]), bounds=BOX[:2])
    with pytest.raises(hd.InputError, match=message):
        hd.coarse_grain(particles, **{"sigma": 0.4, "fields": "rho", **options})
