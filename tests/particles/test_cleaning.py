import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hydrodask.errors import InputError
from hydrodask.particles.cleaning import TrackCounts, clean_frames, plan_tracks
from tests.particles.tracks import make_store


def cleaned(store, domain, *, chunk=10**9, velocities=True, **options):
    """The record as a table, cleaned in chunks that each see only their halo."""
    plan = plan_tracks(store, domain, velocities=velocities, **options)
    tables, counts, total = [], TrackCounts(), len(store.count)
    for start in range(0, total, chunk):
        first, stop = max(start - plan.halo, 0), min(start + chunk, total)
        batch = store.read(first, stop + plan.halo)
        batch, part = clean_frames(batch, slice(start - first, stop - first), plan)
        tables.append(pd.DataFrame({"frame": np.repeat(batch.frame, batch.count), **batch.columns}))
        counts += part
    return pd.concat(tables, ignore_index=True), counts


def wide(table, name):
    return table.pivot(index="frame", columns="id", values=name).to_numpy()


def uneven_times(frames, rng):
    return np.cumsum(rng.uniform(0.5, 1.5, frames))


def messy_tracks(seed, *, length=1.0, duration=1.0):
    """Random walks with gaps of every length, swapped, repeated and missing ids, and NaN rows."""
    rng = np.random.default_rng(seed)
    shape = (40, 12)
    x, y = np.cumsum(rng.normal(0, 0.3, (2, *shape)), axis=1) + rng.uniform(-90, 90, (2, 1, 12))
    seen = rng.random(shape) < np.linspace(1, 0.15, 12)
    ids = np.tile(np.arange(12) * int(rng.choice([1, 10**12])), (40, 1))
    ids[20:, [0, 1]] = ids[20:, [1, 0]]
    ids[10:13, 2], ids[25:27, 4] = ids[0, 3], -1
    x[30, 2] = np.nan
    return make_store(
        uneven_times(40, rng) * duration,
        seen=seen,
        side=100 * length,
        boundary="periodic",
        x=x * length,
        y=y * length,
        id=ids,
        theta=rng.uniform(-3, 3, shape),
    )


@pytest.mark.parametrize("axes", ["x", "xy", "xyz"])
def test_velocities_match_numpy_on_uneven_times_across_periodic_edges(axes):
    rng = np.random.default_rng(0)
    time = uneven_times(30, rng)
    paths = {axis: np.cumsum(rng.normal(0.4, 0.2, (30, 5)), axis=0) for axis in axes}
    wrapped = {axis: (path + 2) % 4 - 2 for axis, path in paths.items()}
    table, counts = cleaned(*make_store(time, side=2.0, boundary="periodic", **wrapped))
    for axis, path in paths.items():
        expected = np.gradient(path, time, axis=0, edge_order=2)
        assert wide(table, f"v{axis}") == pytest.approx(expected, abs=1e-12)
    assert counts == TrackCounts(150) and counts.notes() == []


def test_short_gaps_are_filled_with_every_column():
    time = uneven_times(12, np.random.default_rng(1))[:, None]
    drift = np.array([0.3, -0.2, 0.1])
    truth = {"x": 3.9 + drift * time, "y": -drift * time, "size": 1 + drift * time}
    theta = 2.5 + 0.2 * time + 0 * drift
    seen = np.ones((12, 3), bool)
    seen[2:5, 0] = seen[7, 0] = seen[3:7, 1] = False
    store, domain = make_store(
        time.ravel(),
        seen=seen,
        side=5.0,
        boundary="periodic",
        **{**truth, "x": (truth["x"] + 5) % 10 - 5},
        theta=np.angle(np.exp(1j * theta)),
        species=np.array([2, 0, 1], np.int16),
    )
    table, counts = cleaned(store, domain)
    assert wide(table, "x") == pytest.approx((truth["x"] + 5) % 10 - 5)
    assert wide(table, "size") == pytest.approx(truth["size"])
    assert np.exp(1j * wide(table, "theta")) == pytest.approx(np.exp(1j * theta))
    assert wide(table, "vy") == pytest.approx(-drift + 0 * time)
    assert (wide(table, "species") == [2, 0, 1]).all()
    assert counts == TrackCounts(28, gaps=3, bridged=8, hurried_gaps=counts.hurried_gaps)
    assert "Bridged 3 gaps" in counts.notes()[0]

    table, counts = cleaned(store, domain, max_gap=3)
    assert (counts.gaps, counts.bridged, counts.lost) == (2, 4, 1)
    assert np.isnan(wide(table, "x")[3:7, 1]).all()


def test_bridged_unit_vectors_stay_unit_and_pixels_become_fractions():
    x = np.array([[0, 5, 9], [0, 0, 9], [1, 5, 9]])
    nx, ny = np.array([[1.0, 1, 1], [0, 0, 1], [0, -1, 1]]), np.zeros((3, 3))
    ny[2, 0] = 1
    seen = np.array([[1, 1, 1], [0, 0, 1], [1, 1, 1]], bool)
    table, _ = cleaned(*make_store([0, 1, 2], seen=seen, x=x, y=x, nx=nx, ny=ny), velocities=False)
    assert wide(table, "x")[1].tolist() == [0.5, 5, 9]
    assert wide(table, "nx")[1] == pytest.approx([0.5**0.5, 1, 1])
    assert "vx" not in table


def test_jumps_are_cut_and_a_fast_minority_is_kept():
    rng = np.random.default_rng(2)
    time = np.arange(50.0)
    x = rng.uniform(-50, 50, 200) + rng.normal(0, 1e-3, (50, 200))
    x[:, :4] += 0.5 * time[:, None]
    x[:, 10], x[:, 11] = np.where(time < 20, -30, 30), np.where(time < 20, 30, -30)
    x[35, 12] += 40
    table, counts = cleaned(*make_store(time, x=x))
    velocity = wide(table, "vx")
    assert (counts.jumps, counts.without_velocity) == (4, 1) and np.isnan(velocity[35, 12])
    assert velocity[:, :4] == pytest.approx(0.5, abs=0.02)
    assert np.nanmax(np.abs(velocity[:, 4:])) < 0.02
    assert cleaned(*make_store(time, x=x), max_speed=np.inf)[1].jumps == 0


def test_a_gap_crossed_implausibly_fast_is_reported():
    time = np.arange(30.0)
    x = np.stack([time, time + 12 * (time > 10)], axis=1)
    seen = np.ones((30, 2), bool)
    seen[8:12, 1] = False
    _, counts = cleaned(*make_store(time, seen=seen, x=x))
    assert (counts.gaps, counts.hurried_gaps) == (1, 1)
    assert "two different particles" in counts.notes()[1]


def test_shared_and_missing_ids_are_not_followed():
    x = np.arange(6.0)[:, None] + [0, 10, 20]
    ids = np.tile([0, 1, -1], (6, 1))
    ids[3, 1] = 0
    table, counts = cleaned(*make_store(np.arange(6), x=x, id=ids), max_gap=0)
    assert (counts.repeated, counts.without_velocity) == (2, 8)
    assert table.vx.dropna().tolist() == [1.0] * 10


@pytest.mark.slow
@given(st.integers(0, 1000), st.integers(1, 9), st.sampled_from([0, 1, 3, None]))
def test_the_result_does_not_depend_on_the_chunks(seed, chunk, max_gap):
    tracks = messy_tracks(seed)
    whole, whole_counts = cleaned(*tracks, max_gap=max_gap)
    parts, part_counts = cleaned(*tracks, max_gap=max_gap, chunk=chunk)
    pd.testing.assert_frame_equal(parts, whole, check_exact=True)
    assert part_counts == whole_counts and whole_counts.repeated + whole_counts.lost > 0


@pytest.mark.slow
@given(st.integers(0, 1000), st.sampled_from([1e-6, 7e3]), st.sampled_from([1e-3, 60.0]))
def test_units_change_nothing_but_the_numbers(seed, length, duration):
    plain, plain_counts = cleaned(*messy_tracks(seed))
    scaled, scaled_counts = cleaned(*messy_tracks(seed, length=length, duration=duration))
    assert scaled_counts == plain_counts
    np.testing.assert_allclose(scaled.vx * duration / length, plain.vx, atol=1e-9)


def test_file_velocities_are_used_only_with_a_physical_time():
    x = np.arange(5.0)[:, None] + [0, 10]
    velocity = np.full((5, 2), 7.0)
    assert (cleaned(*make_store(np.arange(5), x=x, vx=velocity))[0].vx == 7).all()
    in_frames = make_store(np.arange(5), x=x, vx=velocity, time_unit="frame")
    assert (cleaned(*in_frames)[0].vx == 1).all()
    velocity[2, 1] = np.nan
    table, _ = cleaned(*make_store(np.arange(5), x=x, vx=velocity))
    assert table.vx.tolist() == [7] * 5 + [1] + [7] * 4


@pytest.mark.parametrize("options", [{"id": None}, {}, {"seen": np.tri(9, 4, dtype=bool)}])
def test_nothing_is_copied_when_nothing_is_lost(options):
    store, domain = make_store(np.arange(9), x=np.ones((9, 4)), **options)
    plan = plan_tracks(store, domain, velocities=False)
    assert (plan.halo, plan.variables) == (0, ("x",))
    batch = store.read(0, 9)
    kept, _ = clean_frames(batch, slice(0, 9), plan)
    assert np.shares_memory(kept.columns["x"], batch.columns["x"])


def test_gaps_are_found_even_if_the_count_is_constant():
    seen = np.stack([np.ones(9, bool), np.arange(9) % 2 == 0, np.arange(9) % 2 == 1], axis=1)
    _, counts = cleaned(*make_store(np.arange(9), seen=seen, x=np.ones((9, 3))), velocities=False)
    assert counts.bridged == 7


@pytest.mark.parametrize(
    ("columns", "options", "remedy"),
    [
        ({"id": None}, {}, "--columns id=NAME"),
        ({"id": np.arange(8).reshape(4, 2)}, {}, "link the positions"),
        ({"id": None, "vx": 1.0, "time_unit": "step"}, {}, "--dt or --fps"),
        ({"time": [0, 1, 1, 2]}, {}, "times that increase"),
        ({}, {"max_gap": -1}, "whole number of frames"),
        ({}, {"max_speed": 0}, "positive speed"),
    ],
)
def test_what_cannot_be_cleaned_is_refused(columns, options, remedy):
    store, domain = make_store(**{"time": np.arange(4), "x": np.ones((4, 2)), **columns})
    with pytest.raises(InputError, match=remedy):
        plan_tracks(store, domain, velocities=True, **options)


@pytest.mark.slow
def test_bridging_the_fish_school_steadies_its_count(shared_data):
    with np.load(shared_data / "sunbleak" / "school.npz") as school:
        x, y, time = (school[name][:400] for name in ("x", "y", "time"))
    seen = np.isfinite(x) & np.isfinite(y)
    table, counts = cleaned(*make_store(time, seen=seen, x=x, y=y, side=200.0))
    filled = pd.DataFrame(np.where(seen, x, np.nan), index=time.astype(float))
    filled = filled.interpolate("index", limit_area="inside").to_numpy()
    ours = table.pivot(index="frame", columns="id", values="x").reindex(columns=range(x.shape[1]))
    known = ours.notna().to_numpy()
    np.testing.assert_allclose(ours.to_numpy()[known], filled[known], atol=1e-4)
    assert counts.bridged == known.sum() - seen.sum() > 0.95 * (np.isfinite(filled) & ~seen).sum()
    assert known.sum(axis=1)[20:-20].std() < seen.sum(axis=1).std() / 3
