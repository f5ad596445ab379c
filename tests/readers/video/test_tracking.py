import sys

import cv2
import numpy as np
import pandas as pd
import pytest
import tifffile
import xarray as xr
from matplotlib.figure import Figure
from scipy.spatial import cKDTree

import hydrodask as hd
from hydrodask.errors import InputError
from hydrodask.parallel import watch_progress
from hydrodask.particles.pictures import draw_frame
from hydrodask.readers.video import tracking
from hydrodask.readers.video.flow import outliers
from hydrodask.storage.particles import as_particle_store
from tests.readers.video.scenes import HEIGHT, WIDTH, draw, save_video, scattered, wheel
from tests.support import run_cli

PATHS = wheel(12)


def stack(folder, film):
    tifffile.imwrite(folder / "film.tif", film, photometric="minisblack")
    return folder / "film.tif"


def rows(particles):
    names = [name for name in ("x", "y", "id", "vx", "vy") if name in particles]
    table = pd.DataFrame({name: particles[name].values for name in names})
    for name in ("frame", "time"):
        table[name] = np.repeat(particles[name].values, particles["count"].values)
    return table


def matched(particles, paths, scale=1.0):
    """The rows, with the true particle nearest to each and the distance to it in pixels."""
    table = rows(particles)
    offsets = paths[table.frame] - table[["x", "y"]].to_numpy()[:, None] / scale
    distances = np.linalg.norm(offsets, axis=2)
    return table.assign(true=np.nanargmin(distances, axis=1), error=np.nanmin(distances, axis=1))


def said(particles):
    return " ".join([*particles.attrs["notes"], *particles.attrs["warnings"]])


@pytest.mark.slow
@pytest.mark.parametrize("dark", [False, True])
def test_particles_are_found_where_they_appear_on_screen(tmp_path, dark):
    video = save_video(tmp_path / "a.mp4", draw(PATHS, dark=dark))
    particles = hd.track(video, scale=0.5)
    table = matched(particles, PATHS, 0.5)
    assert (particles["count"].values == PATHS.shape[1]).all()
    assert table.error.mean() < 0.15
    assert table.id.nunique() == len(table.groupby(["id", "true"])) == PATHS.shape[1]
    np.testing.assert_allclose(particles.time, np.arange(12) / 25)
    assert f"Particles are {'dark' if dark else 'bright'}" in said(particles)
    assert particles.attrs["boundary"] == ["open", "open"]
    assert not particles.attrs["warnings"]


@pytest.mark.parametrize(("width", "noise"), [(1.1, 0.0), (1.6, 20.0), (4.0, 5.0)])
def test_automatic_settings_follow_size_and_noise(tmp_path, width, noise):
    paths = wheel(4, count=6, spacing=24)
    particles = hd.track(stack(tmp_path, draw(paths, width=width, noise=noise)))
    assert (particles["count"].values == paths.shape[1]).all()
    assert matched(particles, paths).error.max() < 0.7


def test_halos_of_bright_spots_are_not_taken_for_dark_particles(tmp_path):
    bright, dark = PATHS[:4, ::2], PATHS[:4, 1::2]
    film = 128 + (draw(bright).astype(float) - draw(dark, noise=0)) / 2
    particles = hd.track(stack(tmp_path, film.astype(np.uint8)), dark=True)
    assert (particles["count"].values == dark.shape[1]).all()


@pytest.mark.slow
def test_a_flock_that_outruns_its_spacing_is_linked_by_prediction(tmp_path):
    start = scattered(200, 7, np.random.default_rng(0), (WIDTH + 60, HEIGHT)) - [60, 0]
    speed = 6 + 2 * start[:, 1] / HEIGHT
    paths = start + np.arange(8)[:, None, None] * np.column_stack([speed, 0 * speed])
    particles = hd.track(stack(tmp_path, draw(paths, width=1.3)))
    assert "Motion is predicted" in said(particles)
    table = matched(particles, paths)
    change = table.groupby("id").true.diff().dropna()
    assert len(change) > 0.75 * len(table)
    assert (change == 0).mean() > 0.99


def test_motion_too_erratic_to_link_is_warned_of(tmp_path):
    rng = np.random.default_rng(0)
    paths = np.array([scattered(80, 7, rng) for _ in range(4)])
    assert "many links will be wrong" in said(hd.track(stack(tmp_path, draw(paths))))


def test_a_particle_keeps_its_id_through_a_blank_frame(tmp_path):
    paths = PATHS.copy()
    paths[3] = np.nan
    particles = hd.track(stack(tmp_path, draw(paths)))
    assert 3 not in particles.frame.values
    assert rows(particles).id.nunique() == PATHS.shape[1]
    assert "Nothing was found in 1 of 12 frames" in said(particles)


def test_flow_gives_the_rotation_with_its_sign_and_ignores_what_stands_still(tmp_path):
    dirt = np.broadcast_to([[10.0, 10.0], [118.0, 85.0]], (40, 2, 2))
    film = draw(np.hstack([wheel(40, turn=0.04), dirt]))
    particles = hd.track(stack(tmp_path, film), method="flow", fps=10, scale=2)
    table = rows(particles)
    assert "id" not in table
    offset = table.x - WIDTH + 1j * (table.y - HEIGHT)
    assert np.abs(offset).max() < 2 * 44
    rate = np.vdot(offset, table.vx + 1j * table.vy) / np.vdot(offset, offset)
    assert rate == pytest.approx(0.4j, abs=0.02)
    np.testing.assert_allclose(particles.time, (np.arange(39) + 0.5) / 10)


def test_the_outlier_test_spares_a_shear_and_catches_a_stray():
    points = scattered(100, 5, np.random.default_rng(0))
    steps = np.column_stack([0.1 * points[:, 1], np.zeros(100)])
    steps[17] += [0, 5]
    assert np.flatnonzero(outliers(points, steps)).tolist() == [17]


@pytest.mark.slow
@pytest.mark.parametrize("method", ["link", "flow"])
def test_chunks_and_workers_do_not_change_the_result(tmp_path, monkeypatch, request, method):
    video = save_video(tmp_path / "a.mp4", draw(wheel(12, turn=0.07)))
    whole = hd.track(video, out=tmp_path / "a.zarr", method=method).load()
    monkeypatch.setattr(tracking, "FRAMES_PER_TASK", 5)
    request.getfixturevalue("client")
    cut = hd.track(video, out=tmp_path / "b.zarr", method=method)
    xr.testing.assert_equal(whole, cut.load())


@pytest.mark.slow
def test_tracking_that_was_stopped_goes_on_from_its_last_chunk(tmp_path, monkeypatch):
    monkeypatch.setattr(tracking, "FRAMES_PER_TASK", 4)
    film, totals = stack(tmp_path, draw(PATHS)), {}

    def interrupt(stage, done, total):
        if (stage, done) == ("locate particles", 3):
            raise KeyboardInterrupt

    with watch_progress(interrupt), pytest.raises(KeyboardInterrupt):
        hd.track(film, out=tmp_path / "s")
    with watch_progress(lambda stage, done, total: totals.update({stage: total})):
        resumed = hd.track(film, out=tmp_path / "s")
    assert totals["locate particles"] == 1
    xr.testing.assert_equal(resumed, hd.track(film))
    assert sorted(path.name for path in tmp_path.iterdir()) == ["film.tif", "s"]


def test_a_failure_of_tracking_is_not_blamed_on_the_film(tmp_path, monkeypatch):
    def exhaust(*_):
        raise MemoryError

    monkeypatch.setattr(tracking, "locate_chunk", exhaust)
    with pytest.raises(MemoryError):
        hd.track(stack(tmp_path, draw(PATHS)))


def test_a_box_crops(tmp_path):
    particles = hd.track(stack(tmp_path, draw(PATHS)), box="0,64,0,96", boundary="wall")
    assert particles.sizes["observation"] == pytest.approx((PATHS[..., 0] < 64).sum(), abs=2)
    assert particles.attrs["box"] == [[0, 64], [0, 96]]
    assert "outside the box" in said(particles)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "piv"}, "link or flow"),
        ({"method": "flow", "threshold": 5}, "takes no"),
        ({"diameter": 1}, "--diameter"),
        ({"diameter": 90}, "too large"),
        ({"threshold": 1e9}, "lower --threshold"),
        ({"fps": 10, "dt": 0.1}, "only one"),
        ({"box": "0,500,0,90"}, "beyond the picture"),
        ({"frames": "11:"}, "at least two"),
        ({"frames": "5-9"}, "FIRST:END"),
        ({"method": "flow", "remove_drift": True}, "no tracks"),
        ({"overlay": "a.jpg"}, r"\.png"),
    ],
)
def test_mistakes_are_named_and_leave_no_store(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        hd.track(stack(tmp_path, draw(PATHS)), out=tmp_path / "out.zarr", **options)
    assert not (tmp_path / "out.zarr").exists()


def test_blank_and_missing_videos_are_refused(tmp_path):
    with pytest.raises(InputError, match="blank"):
        hd.track(stack(tmp_path, np.zeros((5, 32, 32), np.uint8)))
    with pytest.raises(InputError, match="no such file"):
        hd.track(tmp_path / "absent.mp4")


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    video = save_video(tmp_path / "a.mp4", draw(PATHS))
    monkeypatch.setitem(sys.modules, "av", None)
    with pytest.raises(InputError, match="'video' extra"):
        hd.track(video)


@pytest.mark.slow
def test_the_command_writes_a_store_and_an_overlay_that_rings_the_particles(tmp_path):
    stack(tmp_path, draw(PATHS))
    result = run_cli("track", "film.tif", "--out", "a.zarr", "--workers", 1, cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    assert f"Wrote {PATHS[..., 0].size} positions in 12 frames" in result.stdout
    green = cv2.imread(str(tmp_path / "a-overlay.png")).astype(int) @ [-1, 2, -1] > 200
    assert cv2.connectedComponents(cv2.dilate(green.astype(np.uint8), np.ones((9, 9))))[0] > 10


def test_the_overlay_rings_the_particles_as_filmed_even_without_their_drift(tmp_path):
    paths = PATHS + np.arange(12)[:, None, None] * [1.0, 0.0]
    film = draw(paths)
    particles = hd.track(stack(tmp_path, film), scale=2, remove_drift=True)
    centre = rows(particles).groupby("frame").x.mean()
    assert np.ptp(centre) < 1e-6
    ax = Figure().add_subplot()
    draw_frame(ax, as_particle_store(particles), 5, film[5])
    distance, nearest = cKDTree(2 * paths[5]).query(ax.collections[0].get_offsets())
    assert distance.max() < 1 and len(set(nearest)) == PATHS.shape[1]
    assert ax.images[0].get_extent() == [0, 2 * WIDTH, 0, 2 * HEIGHT]


@pytest.mark.slow
@pytest.mark.parametrize("frames", ["4:8", (4, 8)])
def test_a_range_of_frames_keeps_its_times_and_has_a_movie(tmp_path, frames):
    video, movie = save_video(tmp_path / "a.mp4", draw(PATHS)), tmp_path / "check.mp4"
    particles = hd.track(video, frames=frames, overlay=movie if frames == "4:8" else None)
    np.testing.assert_allclose(particles.time, np.arange(4, 8) / 25)
    assert matched(particles, PATHS).error.max() < 0.5
    assert frames != "4:8" or cv2.VideoCapture(str(movie)).get(cv2.CAP_PROP_FRAME_COUNT) == 4


@pytest.mark.slow
def test_a_colloid_with_a_halo_is_found_once_whatever_its_shade(shared_data):
    particles = hd.track(shared_data / "video" / "colloids.mp4", frames="2:4")
    found = cKDTree(rows(particles).query("frame == 2")[["x", "y"]])
    bright, dark = [(52, 142), (74, 155), (97, 66), (134, 80), (226, 214)], [(127, 233), (12, 80)]
    assert found.query_ball_point(bright + dark, 6, return_length=True).tolist() == [1] * 7


@pytest.mark.slow
def test_learn_takes_the_settings_of_track_and_writes_the_overlay(tmp_path):
    film, out = stack(tmp_path, draw(wheel(16))), tmp_path / "out"
    settings = {"validate": False, "report": False, "sigma": 8, "frames": "2:", "diameter": 7}
    for _ in range(2):
        hd.learn(film, out=out, **settings)
    particles = hd.read(out / "particles.zarr")
    assert (particles.sizes["time"], particles.attrs["provenance"]["diameter"]) == (14, 7)
    assert (out / "particles-overlay.png").exists()
    with pytest.raises(InputError, match="--diameter is for tracking"):
        hd.learn(particles, out=out, diameter=7)


@pytest.mark.slow
def test_spheres_in_water_diffuse_at_the_published_rate(shared_data):
    table = rows(hd.track(shared_data / "bulk-water" / "frames", fps=24, scale=1 / 2.85))
    paths = np.stack([table.pivot(index="frame", columns="id", values=a) for a in "xy"], axis=-1)
    assert len(paths) == 50
    lags = np.arange(1, 11)
    # The variance over particles leaves out their common drift.
    spread = [np.nanvar(paths[lag:] - paths[:-lag], axis=1).sum(axis=1).mean() for lag in lags]
    diffusivity = np.polyfit(lags / 24, spread, 1)[0] / 4
    print(f"D = {diffusivity:.3f} µm²/s")
    assert diffusivity == pytest.approx(0.41, rel=0.15)
