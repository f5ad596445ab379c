import numpy as np
import pytest
from scipy import signal, stats

from hydrodask.comparison import statistics
from hydrodask.comparison.statistics import Lattice, pool, summarise_frame
from hydrodask.domain import Domain

BOX = ((-1.3, 4.7), (2.0, 5.0), (0.0, 2.0))


def lattice_of(shape, boundary="periodic"):
    domain = Domain(BOX[: len(shape)], (boundary,) * len(shape))
    lattice = Lattice(domain, shape, (boundary == "periodic",) * len(shape))
    grids = np.meshgrid(*lattice.nodes, indexing="ij")
    return lattice, [grid - low for grid, (low, _) in zip(grids, BOX, strict=False)]


@pytest.mark.parametrize("boundary", ["periodic", "wall"])
@pytest.mark.parametrize("shape", [(24,), (24, 15), (24, 15, 8)])
def test_a_standing_wave_has_its_own_wavelength_and_variance(shape, boundary):
    lattice, axes = lattice_of(shape, boundary)
    k = 2 * np.pi * np.array([3 / 6, 2 / 3, 1 / 2])[: len(shape)]
    wave = 5 + 0.4 * np.prod([np.cos(each * x) for each, x in zip(k, axes, strict=True)], axis=0)
    summary = summarise_frame({"u": wave}, lattice, ())["u"]
    assert summary.wavelength == pytest.approx(2 * np.pi / np.linalg.norm(k))
    assert summary.mean == pytest.approx(5)
    assert summary.std**2 == pytest.approx(0.16 / 2 ** len(shape))
    assert summary.spectrum.sum() == pytest.approx(summary.std**2)


def test_pooling_weights_wavenumbers_by_power():
    lattice, (x,) = lattice_of((24,))
    waves = [np.cos(2 * np.pi * x / 6), 2 * np.cos(2 * np.pi * x), 0 * x]
    pooled = pool([summarise_frame({"u": wave}, lattice, ()) for wave in waves])["u"]
    assert 1 / pooled.wavelength == pytest.approx((1 / 6 + 4) / 5)
    assert pooled.std == pytest.approx(np.std(waves))


def test_peaks_are_counted_and_spaced_across_a_periodic_edge():
    lattice, (x, y) = lattice_of((48, 24))
    centres = [(0.25, 1.5), (5.25, 1.5), (2.5, 0.25), (2.5, 2.25)]
    rho = sum(
        np.exp(8 * np.cos(np.pi * (x - a) / 3) * 4 + 8 * np.cos(2 * np.pi * (y - b) / 3) - 40)
        for a, b in centres
    )
    summary = summarise_frame({"rho": rho}, lattice, ["rho"])["rho"]
    assert (summary.peaks, summary.spacing) == (4, pytest.approx(1.0))


@pytest.mark.parametrize("sense", [1, -1])
def test_rotation_is_signed_about_a_tank_and_about_density_peaks(sense):
    lattice, (x, y) = lattice_of((24, 12), "wall")
    rigid = sense * np.stack([1.5 - y, x - 3])
    summary = summarise_frame({"v": rigid}, lattice, ())["v"]
    assert (summary.rotation, summary.flow) == pytest.approx((sense, 0))

    lattice, (x, y) = lattice_of((48, 24))
    rho = np.exp(-4 * ((x - 3) ** 2 + (y - 1.5) ** 2))
    frame = {"rho": rho, "p": sense * np.stack([1.5 - y, x - 3]) * rho}
    assert summarise_frame(frame, lattice, ["rho"])["p"].rotation == pytest.approx(sense, abs=0.01)


def test_masked_points_do_not_count():
    lattice, (x, _) = lattice_of((24, 12))
    frame = {"u": np.where(x < 2, np.nan, x), "gone": np.full_like(x, np.nan)}
    summaries = summarise_frame(frame, lattice, ())
    assert list(summaries) == ["u"]
    assert (summaries["u"].mean, summaries["u"].std) == pytest.approx(
        (x[x >= 2].mean(), x[x >= 2].std())
    )
    assert np.isfinite(summaries["u"].spectrum).all()


def test_the_temporal_spectrum_matches_a_periodogram_and_bears_uneven_times():
    random = np.random.default_rng(0)
    time, series = 0.5 * np.arange(65), random.normal(size=65)
    window = np.sin(np.pi * (np.arange(65) + 0.5) / 65) ** 2
    options = {"nfft": 128, "detrend": False, "scaling": "spectrum", "return_onesided": False}
    expected = signal.periodogram(series, 2, window, **options)[1][:65]
    assert statistics.temporal_spectrum(time, series[:, None]) == pytest.approx(expected)

    time = time + random.uniform(-0.2, 0.2, 65)
    power = statistics.temporal_spectrum(time, np.cos(2.3 * time)[:, None])
    assert statistics.frequencies(time)[power.argmax()] == pytest.approx(2.3, abs=0.1)


def test_distances_between_curves():
    random = np.random.default_rng(1)
    k, first, second = np.arange(20.0), random.random(20), random.random(20)
    centroid = (np.average(k, weights=first) + np.average(k, weights=second)) / 2
    expected = stats.wasserstein_distance(k, k, first, second) / centroid
    assert statistics.transport_distance(k, first, 7 * second) == pytest.approx(expected)

    line = np.eye(64)
    assert statistics.misplaced_power(line[0], 0.7 * line[0] + 0.3 * line[60]) == pytest.approx(
        0.3, abs=0.01
    )
    assert statistics.misplaced_power(line[30], line[33]) < 0.15
    assert statistics.misplaced_power(line[20], line[50]) > 0.7

    normal, skewed = (law.ppf(statistics.QUANTILES) for law in (stats.norm, stats.expon))
    assert statistics.shape_distance(normal, 3 * normal + 1) == pytest.approx(0, abs=1e-12)
    assert statistics.shape_distance(normal, skewed) > 0.25
