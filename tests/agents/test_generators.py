import numpy as np
import pytest
import xarray as xr

from hydrodask import agents
from hydrodask.errors import InputError
from hydrodask.particles.orientation import rotational_diffusion


def frames(particles, name):
    return particles[name].to_numpy().reshape(particles.sizes["time"], -1)


def test_the_chiral_store_opens_in_plain_xarray(tmp_path):
    agents.chiral(out=tmp_path / "a.zarr", particles=480, duration=4.4)
    stored = xr.open_zarr(tmp_path / "a.zarr", consolidated=False)
    assert stored.time.to_numpy() == pytest.approx(0.44 * np.arange(11))
    assert stored.attrs["box"] == [[0, 20], [0, 20]] and stored.attrs["boundary"][0] == "periodic"
    assert set(stored.data_vars) == {"count", "x", "y", "theta", "id"}
    x, y, theta = (frames(stored, name) for name in ("x", "y", "theta"))
    assert x.dtype == np.float32 and 0 <= x.min() < x.max() < 20 and np.abs(theta).max() < 3.1416
    assert (frames(stored, "id") == np.arange(480)).all()
    # Ids stay with their particles through the sorting: each keeps its own speed.
    speed = np.hypot(*((np.diff([x, y], axis=1) + 10) % 20 - 10)) / 0.44
    assert speed.std(axis=0).max() < 0.02
    assert speed.mean() == pytest.approx(stored.attrs["provenance"]["moments"]["speed"], rel=0.01)


def test_a_finished_store_is_kept_and_other_settings_replace_it(tmp_path):
    out, small = tmp_path / "a.zarr", {"particles": 50, "duration": 1}
    first = agents.chiral(out=out, **small).x.to_numpy()
    stamps = {path: path.stat().st_mtime_ns for path in out.rglob("*")}
    agents.chiral(out=out, **small)
    assert stamps == {path: path.stat().st_mtime_ns for path in out.rglob("*")}
    assert (agents.chiral(out=out, seed=1, **small).x.to_numpy() != first).all()


@pytest.mark.slow
def test_seeds_on_workers_equal_seeds_run_alone(tmp_path, client):
    small = {"particles": 200, "duration": 3}
    runs = agents.ensemble(agents.chiral, seeds=[3, 1], out=tmp_path / "runs", **small)
    assert (tmp_path / "runs" / "seed-3.zarr").is_dir()
    for seed, run in zip([3, 1], runs, strict=True):
        alone = agents.chiral(seed=seed, out=tmp_path / "alone.zarr", **small)
        assert np.array_equal(run.theta, alone.theta) and np.array_equal(run.x, alone.x)


@pytest.mark.parametrize(("dimensions", "name"), [(1, "nx"), (2, "theta"), (3, "nz")])
def test_reversals_decorrelate_headings_at_twice_their_rate(dimensions, name):
    particles = agents.active(dimensions=dimensions, particles=20_000, reversal=0.2, duration=3)
    heading = np.cos(frames(particles, name)) if dimensions == 2 else frames(particles, name)
    correlation = np.mean(heading * heading[0], axis=1) * dimensions
    assert correlation == pytest.approx(np.exp(-0.4 * particles.time.to_numpy()), abs=0.025)


def test_a_population_grows_exponentially_with_fresh_ids():
    particles = agents.active(particles=10_000, growth=0.3, duration=4, interval=1)
    count = particles["count"].to_numpy()
    assert count == pytest.approx(10_000 * np.exp(0.3 * np.arange(5)), rel=0.025)
    assert np.array_equal(particles.id[-count[-1] :], np.arange(count[-1]))


def test_only_the_species_that_listens_turns():
    particles = agents.active(
        particles=400,
        side=8,
        speed=[0.5, 2],
        alignment=[[0, 0.2], [0, 0]],
        duration=1,
        interval=0.1,
    )
    species, theta = frames(particles, "species")[0], frames(particles, "theta")
    assert particles.attrs["species"] == ["A", "B"] and np.bincount(species).tolist() == [200, 200]
    turned = np.abs(np.angle(np.exp(1j * (theta[-1] - theta[0]))))
    assert turned[species == 1].max() < 1e-5 < 0.05 < np.median(turned[species == 0])
    shift = (np.diff([frames(particles, "x"), frames(particles, "y")], axis=1) + 4) % 8 - 4
    assert np.hypot(*shift).mean(axis=0) == pytest.approx(np.where(species, 0.2, 0.05), rel=0.01)


def test_nematic_alignment_orders_axes_but_not_headings():
    particles = agents.active(
        particles=600, side=8, alignment=0.05, nematic=True, rotational_diffusion=0.02, duration=60
    )
    theta = frames(particles, "theta")[-1]
    assert abs(np.exp(2j * theta).mean()) > 0.9 and abs(np.exp(1j * theta).mean()) < 0.15


def test_a_pattern_holds_no_wave_shorter_than_asked():
    particles = agents.active(dimensions=1, particles=100_000, side=10, pattern=5, duration=0.5)
    modes = np.exp(2j * np.pi * np.outer(np.arange(1, 12), frames(particles, "x")[0]) / 10)
    amplitude = np.abs(modes.mean(axis=1))
    assert amplitude[:2].max() > 0.1 and amplitude[4:].max() < 0.02


@pytest.mark.parametrize("dimensions", [2, 3])
def test_the_tracks_give_back_the_rotational_diffusion(dimensions):
    particles = agents.active(
        dimensions=dimensions, particles=2000, rotational_diffusion=0.05, duration=40
    )
    assert rotational_diffusion(particles).value == pytest.approx(0.05, rel=0.03)


@pytest.mark.parametrize(
    ("generator", "options", "message"),
    [
        (agents.chiral, {"particles": 0}, "at least 1"),
        (agents.chiral, {"seed": -1}, "the seed"),
        (agents.chiral, {"duration": 0.1}, "at least 0.44"),
        (agents.chiral, {"duration": float("inf")}, "finite"),
        (agents.active, {"dimensions": 4}, "1, 2 or 3"),
        (agents.active, {"dimensions": 3, "alignment": 1}, "plane only"),
        (agents.active, {"dimensions": 1, "rotational_diffusion": 1}, "reversal rate"),
        (agents.active, {"speed": [1, 2], "rotation": [1, 2, 3]}, "once per species"),
        (agents.active, {"speed": []}, "once per species"),
        (agents.active, {"speed": "fast"}, "finite number"),
        (agents.active, {"alignment": [[1, 2], [3]]}, "alignment"),
        (agents.active, {"nematic": True}, "non-zero alignment"),
        (agents.active, {"pattern": 101}, "shorter pattern"),
        (agents.active, {"speed": 1e4}, "shorter time step"),
        (agents.active, {"growth": 1}, "population would pass"),
    ],
)
def test_bad_settings_are_refused_before_anything_is_written(tmp_path, generator, options, message):
    with pytest.raises(InputError, match=message):
        generator(out=tmp_path / "a.zarr", **options)
    assert not list(tmp_path.iterdir())


def test_an_output_that_holds_something_else_is_left_alone(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(InputError):
        agents.chiral(out=tmp_path, particles=10, duration=1)
    assert [path.name for path in tmp_path.iterdir()] == ["notes.txt"]
