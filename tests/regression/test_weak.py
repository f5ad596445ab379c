"""The weak form, on closed-form solutions."""

import dask
import numpy as np
import pytest

import hydrodask as hd
from hydrodask.domain import Domain
from hydrodask.errors import InputError
from hydrodask.storage.layout import field_dataset

BURGERS = {"u*dx(u)": -1.0, "dx(dx(u))": 0.1}
TIME = np.linspace(0, 6, 121)


def burgers(time=TIME, *, boundary="periodic", noise=0.0, seed=0, change=None, sharpness=8):
    """By Cole and Hopf's transform of a solution of the heat equation."""
    domain = Domain(((-1.3, 2 * np.pi - 1.3),), (boundary,))
    x, k = domain.nodes(0, 192), np.arange(1, 64)
    start = np.fft.rfft(np.exp(sharpness * np.cos(np.arange(256) * np.pi / 128))).real
    modes = 2 * start[k] * np.exp(-0.1 * k**2 * time[:, None])
    heat = start[0] + modes @ np.cos(np.outer(k, x))
    u = 0.2 * (modes * k) @ np.sin(np.outer(k, x)) / heat
    u += noise * np.sqrt(np.mean(u**2)) * np.random.default_rng(seed).standard_normal(u.shape)
    u = change(u) if change else u
    return field_dataset({"u": u}, time=time, nodes=[x], domain=domain, attrs={})


def learned(fields, **options):
    return hd.discover(fields, weak=True, **options).preferred["u"].coefficients


@pytest.mark.parametrize("boundary", ["periodic", "open"])
def test_clean_fields_give_the_true_terms_alone(boundary):
    assert learned(burgers(boundary=boundary)) == pytest.approx(BURGERS, rel=1e-4)


def test_noise_is_measured_and_the_terms_survive_it():
    found = hd.discover(burgers(noise=0.5), weak=True)
    assert found.preferred["u"].coefficients == pytest.approx(BURGERS, rel=0.05)
    (note,) = [note for note in found.notes if "white noise" in note]
    level = float(note.split("deviation of ")[1].split()[0])
    assert level == pytest.approx(0.5 * float(np.sqrt((burgers()["u"] ** 2).mean())), rel=0.05)


@pytest.mark.slow
def test_standard_errors_match_the_scatter_over_draws():
    draws = [hd.discover(burgers(noise=0.4, seed=seed), weak=True) for seed in range(12)]
    entries = [entry for each in draws for entry in each.refit("u", BURGERS).entries]
    scores = [(entry.coefficient - BURGERS[str(entry.term)]) / entry.stderr for entry in entries]
    assert 0.6 < np.sqrt(np.mean(np.square(scores))) < 1.5


@pytest.mark.slow
def test_uneven_times_and_missing_frames():
    random = np.random.default_rng(0)
    time = (TIME + random.uniform(0, 0.03, len(TIME)))[random.random(len(TIME)) > 0.2]
    assert learned(burgers(time)) == pytest.approx(BURGERS, rel=1e-4)
    assert learned(burgers(time, noise=0.2)) == pytest.approx(BURGERS, rel=0.05)


@pytest.mark.slow
def test_stretches_too_short_to_smooth_are_used():
    index = np.arange(len(TIME))
    fields = burgers(TIME[(index > 110) | (index % 12 < 6)])
    assert any("can use 54 of them" in each for each in hd.discover(fields).warnings)
    found = hd.discover(fields, weak=True)
    assert not any("not used" in each for each in found.warnings)
    assert found.preferred["u"].coefficients == pytest.approx(BURGERS, rel=1e-3)


@pytest.mark.parametrize(("noise", "tolerance"), [(0.0, 1e-3), (0.2, 0.05)])
def test_masks(noise, tolerance):
    def mask(u):
        u[np.random.default_rng(1).random(u.shape) < 0.05] = np.nan
        u[30:60, 20:50] = u[80] = np.nan
        return u

    assert learned(burgers(noise=noise, change=mask)) == pytest.approx(BURGERS, rel=tolerance)


def test_fields_masked_nearly_everywhere_are_refused():
    def mask(u):
        u[:, np.arange(u.shape[1]) % 12 > 1] = np.nan
        return u

    with pytest.raises(InputError, match="masked"):
        hd.discover(burgers(change=mask), weak=True)


@pytest.mark.slow
def test_several_runs_and_a_fixed_coefficient():
    runs = [burgers(noise=0.3), burgers(TIME[:70], noise=0.1, sharpness=5, boundary="open")]
    found = hd.discover(runs, weak=True, fix="u: u*dx(u) = -1").preferred["u"]
    assert found.coefficients == pytest.approx(BURGERS, rel=0.03)
    assert len(found.r2_by_run) == 2


@pytest.mark.slow
def test_the_cutoff_sets_the_support_in_time():
    found = hd.discover(burgers(noise=0.1), weak=True, cutoff=2 * np.pi)
    assert found.cutoff == 2 * np.pi
    assert any("4 × 0.5 in time" in note for note in found.notes)


@pytest.mark.slow
def test_chunks_workers_and_the_cache_change_nothing(client, tmp_path):
    fields, cache = burgers(np.linspace(0, 6, 400), noise=0.3), tmp_path / "moments.npz"
    stored = hd.read(fields.chunk(time=7), out=tmp_path / "fields.zarr")
    there = learned(stored, cache=cache)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("hydrodask.regression.discovery.weak_moments", None)
        assert learned(stored, cache=cache) == pytest.approx(there, rel=1e-12)
    with dask.config.set(scheduler="synchronous"):
        assert learned(fields) == pytest.approx(there, rel=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("weak", [False, True])
def test_shuffled_frames_are_an_obstacle_but_noise_is_not(weak):
    shuffled = burgers(noise=0.2, change=np.random.default_rng(0).permutation)
    found = hd.discover(shuffled, weak=weak)
    assert "unrelated" in found.obstacle
    assert not found.preferred
    assert "unrelated" not in (hd.discover(burgers(noise=1.0), weak=weak).obstacle or "")


@pytest.mark.slow
@pytest.mark.parametrize("dimensions", [2, 3])
def test_damped_sound_in_a_plane_and_in_space(dimensions):
    """Plane waves of rho_t = -div p, p_t = -0.3 p - 0.5 grad rho."""
    random, time = np.random.default_rng(0), np.linspace(0, 4, 33)
    domain = Domain(((0.0, 2 * np.pi),) * dimensions, ("periodic",) * dimensions)
    nodes = [domain.nodes(axis, 16) for axis in range(dimensions)]
    places = np.stack(np.meshgrid(*nodes, indexing="ij"), axis=-1)
    rho, p = 1.0, 0.0
    for k in random.choice([-2, -1, 1, 2], (6, dimensions)):
        rate = np.roots([1, 0.3, 0.5 * k @ k])[0]
        phase = np.exp(1j * (places @ k + random.uniform(0, 7)))
        wave = 0.1 * np.multiply.outer(np.exp(rate * time), phase)
        rho = rho + wave.real
        p = p + np.multiply.outer(1j * rate * k / (k @ k), wave).real.swapaxes(0, 1)
    arrays = {n: f + 0.03 * random.standard_normal(f.shape) for n, f in (("rho", rho), ("p", p))}
    fields = field_dataset(arrays, time=time, nodes=nodes, domain=domain, attrs={})
    terms = {
        "rho": ["div(p)", "lap(rho)", "div(rho*p)"],
        "p": ["p", "grad(rho)", "lap(p)", "advect(p,p)", "dot(p,p)*p"],
    }
    library = hd.Library(terms, fields={"rho": 0, "p": 1}, dimensions=dimensions)
    found = hd.discover(fields, weak=True, library=library).preferred
    law = {"div(p)": -1.0, "p": -0.3, "grad(rho)": -0.5}
    assert found["rho"].coefficients | found["p"].coefficients == pytest.approx(law, rel=0.05)
    for entry in (*found["rho"].entries, *found["p"].entries):
        assert abs(entry.coefficient - law[str(entry.term)]) < 3 * entry.stderr
