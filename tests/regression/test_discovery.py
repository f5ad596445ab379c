import json

import dask
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hydrodask as hd
from hydrodask.domain import Domain
from hydrodask.geometry.arenas import parse_arena
from hydrodask.parallel import watch_progress
from hydrodask.pipeline.sensitivity import vary_settings
from hydrodask.regression.sensitivity import sensitive_terms
from tests.fields.samples import BOX, fields_of, particles_of

FULL = hd.Library.preset("chiral").equations


def drifting_waves(seed=0, box=BOX[:2], frames=300, speed=0.8, diffusion=0.01):
    """An exact solution of u_t = -speed u_x + diffusion lap(u)."""
    rng = np.random.default_rng(seed)
    modes = rng.integers(-3, 4, (12, 2)) * 2 * np.pi / np.diff(box).T

    def function(t, x, y):
        waves = (
            np.cos(kx * (x - speed * t) + ky * y + phase) * np.exp(-diffusion * (kx**2 + ky**2) * t)
            for (kx, ky), phase in zip(modes, rng.uniform(0, 6, 12), strict=True)
        )
        return {"u": sum(waves)}

    time = np.cumsum(rng.uniform(0.015, 0.025, frames))
    return fields_of(function, bounds=box, boundaries=["periodic"] * 2, shape=(16, 16), time=time)


WAVE_TERMS = hd.Library(
    {"u": ["u", "u^2", "dx(u)", "dy(u)", "u*dx(u)", "lap(u)", "lap(lap(u))"]}, fields={"u": 0}
)


@pytest.fixture(scope="module")
def swimmers():
    """Chiral particles, as arrays (frames, particles) in a box of side 40."""
    data = hd.agents.chiral(seed=1, particles=1920, duration=130).compute()
    shape = (data.sizes["time"], -1)
    return data.time.to_numpy(), {
        n: data[n].to_numpy().reshape(shape) * 1.0 for n in ("x", "y", "theta")
    }


def learned(time, columns, *, side=40.0, sigma=4.0, **options):
    particles = particles_of(columns, bounds=((0, side),) * 2, time=time)
    fields = hd.coarse_grain(particles, sigma=sigma, boundary="periodic", **options)
    return hd.discover(fields, chiral=True)


@pytest.fixture(scope="module")
def baseline(swimmers):
    return learned(*swimmers)


def assert_same(first, second, tolerance):
    for name, each in first.equations.items():
        assert [list(one.coefficients) for one in each] == [
            list(one.coefficients) for one in second[name]
        ]
        for one, other in zip(each, second[name], strict=True):
            assert one.coefficients == pytest.approx(other.coefficients, rel=tolerance, abs=0)


def test_an_exact_law_is_found_exactly():
    candidates = hd.discover(drifting_waves(), library=WAVE_TERMS)
    expected = {"dx(u)": -0.8, "lap(u)": 0.01}
    assert candidates.preferred["u"].coefficients == pytest.approx(expected, rel=1e-5)
    by_folds = hd.discover(drifting_waves(), library=WAVE_TERMS, criterion="cv")
    assert set(by_folds.preferred["u"].coefficients) == set(expected)


@pytest.mark.slow
def test_the_particles_linear_law_is_found(baseline):
    assert baseline["rho"][0].coefficients == pytest.approx({"div(p)": -0.98}, abs=0.06)
    fit = baseline.refit("p", ["perp(p)", "grad(rho)"]).coefficients
    assert fit == pytest.approx({"perp(p)": 0.42, "grad(rho)": -0.62}, abs=0.07)
    assert [len(each) for each in FULL.values()] == [14, 19]
    assert len(baseline["p"][-1].entries) == 19


@pytest.mark.slow
@settings(max_examples=4)
@given(
    st.integers(0, 3), st.booleans(), st.floats(1e-3, 1e3), st.floats(1e-3, 1e3), st.floats(0, 40)
)
def test_coefficients_follow_turns_mirrors_shifts_and_units(
    swimmers, baseline, turns, mirrored, length, duration, shift
):
    time, columns = swimmers
    x, y, theta = (columns[name].astype(float) for name in ("x", "y", "theta"))
    for _ in range(turns):
        x, y, theta = 40 - y, x, theta + np.pi / 2
    if mirrored:
        y, theta = 40 - y, -theta
    moved = {"x": (x + shift) * length, "y": y * length, "theta": theta}
    candidates = learned(time * duration, moved, side=40 * length, sigma=4 * length)
    for name, terms in FULL.items():
        pairs = zip(
            candidates.refit(name, terms).entries, baseline.refit(name, terms).entries, strict=True
        )
        for actual, original in pairs:
            term = original.term
            factor = length ** (term.derivative_order + 2 * (term.degree - 1)) / duration
            factor *= -1 if mirrored and term.chiral else 1
            # A shift moves the sample points over the fields, which is a change of quadrature.
            slack = original.stderr * (0.05 if shift else 1e-6)
            assert actual.coefficient / factor == pytest.approx(original.coefficient, abs=slack)


@pytest.mark.slow
def test_workers_and_chunks_change_nothing(swimmers, baseline, client):
    assert_same(learned(*swimmers, chunk_frames=7), baseline, 1e-9)
    with dask.config.set(scheduler="synchronous"):
        assert_same(learned(*swimmers, chunk_frames=1000), baseline, 1e-9)


@pytest.mark.slow
def test_pointwise_resampling_understates_errors_and_says_so(swimmers, baseline):
    time, columns = swimmers
    fields = hd.coarse_grain(
        particles_of(columns, bounds=((0, 40),) * 2, time=time), sigma=4, boundary="periodic"
    )
    naive = hd.discover(fields, chiral=True, resampling="points")
    errors = [
        each.refit("p", ["perp(p)", "grad(rho)"]).entries[0].stderr for each in (naive, baseline)
    ]
    assert errors[0] < errors[1] / 1.5
    assert any("too small" in warning for warning in naive.warnings)
    assert any("Add --chiral" in warning for warning in hd.discover(fields).warnings)


@pytest.mark.slow
def test_shuffled_frames_give_no_model_and_the_reason(swimmers):
    time, columns = swimmers
    order = np.random.default_rng(0).permutation(len(time))
    candidates = learned(time, {name: values[order] for name, values in columns.items()})
    assert "successive frames are unrelated" in candidates.obstacle
    assert not candidates.preferred


def test_still_fields_give_no_model_and_the_reason():
    candidates = hd.discover(drifting_waves(speed=0, diffusion=0), library=WAVE_TERMS)
    assert "do not change in time" in candidates.obstacle


def test_a_growing_population_is_not_passed_off_as_conserved():
    particles = hd.agents.active(particles=2000, growth=0.1, duration=10)
    assert any("--conserved none" in w for w in hd.discover(hd.coarse_grain(particles)).warnings)


@pytest.mark.slow
def test_runs_pool_and_an_odd_one_out_shows():
    runs = [drifting_waves(1), drifting_waves(2, box=((0, 4), (0, 7)), frames=120)]
    pooled = hd.discover(runs, library=WAVE_TERMS).preferred["u"]
    assert pooled.coefficients == pytest.approx({"dx(u)": -0.8, "lap(u)": 0.01}, rel=1e-5)
    assert min(pooled.r2_by_run) > 0.9999
    mixed = hd.discover([*runs, drifting_waves(3, speed=-0.8, frames=40)], library=WAVE_TERMS)
    scores = mixed.refit("u", ["dx(u)"]).r2_by_run
    assert scores[2] == pytest.approx(
        1 - (1 + 1) ** 2, abs=0.1
    )  # It is predicted with the wrong sign.
    assert scores[2] == min(scores)
    with pytest.raises(hd.InputError, match="must share their time unit"):
        hd.discover([runs[0], runs[1].assign_attrs(time_unit="min")], library=WAVE_TERMS)


def test_terms_dependent_on_the_data_are_named():
    def function(t, x, y):
        return {"u": np.sin(2 * np.pi * (x - t) / 5.4) + 0 * y}

    time = np.linspace(0, 5, 100)
    fields = fields_of(
        function, bounds=BOX[:2], boundaries=["periodic"] * 2, shape=(8, 8), time=time
    )
    candidates = hd.discover(fields, library=WAVE_TERMS)
    assert candidates.dependent["u"] == {"dy(u)": [], "lap(u)": ["u"], "lap(lap(u))": ["u"]}
    assert any("dy(u) is zero" in warning for warning in candidates.warnings)


def test_many_dependent_terms_share_one_warning():
    fields = fields_of(
        lambda t, x: {"u": np.sin(2 * np.pi * (x - t) / 5.4)},
        bounds=BOX[:1],
        boundaries=["periodic"],
        shape=(32,),
        time=np.linspace(0, 5, 100),
    )
    candidates = hd.discover(fields)
    [warning] = [each for each in candidates.warnings if "combination" in each]
    assert len(candidates.dependent["u"]) > 4
    assert all(term in warning for term in candidates.dependent["u"])


def test_a_bare_list_of_terms_and_a_missing_candidate_are_explained():
    with pytest.raises(hd.InputError, match="Make one from terms"):
        hd.discover(drifting_waves(), library=["u"])
    with pytest.raises(hd.InputError, match="none is 99"):
        hd.discover(drifting_waves(), library=WAVE_TERMS).model({"u": 99})


def test_masked_places_are_left_out():
    fields = drifting_waves()
    fields.u[100:103, 3, 4] = np.nan
    fit = hd.discover(fields, library=WAVE_TERMS).refit("u", ["dx(u)", "lap(u)"])
    assert fit.coefficients == pytest.approx({"dx(u)": -0.8, "lap(u)": 0.01}, rel=0.02)


@pytest.mark.parametrize("on_disk", [False, True])
def test_fewer_terms_reuse_the_moments(tmp_path, on_disk):
    fields, cache = drifting_waves(4), tmp_path / "moments.npz" if on_disk else None
    edits = {"library": WAVE_TERMS, "remove": "u: u^2", "fix": "u: lap(u) = 0.01", "cache": cache}
    hd.discover(fields, library=WAVE_TERMS, cache=cache)
    stages = set()
    with watch_progress(lambda stage, *_: stages.add(stage)):
        again = hd.discover(fields, importance=0.7, **edits)
        assert "evaluate terms" not in stages
        hd.discover(fields, add="u: u^3", **edits)
        assert "evaluate terms" in stages
    assert again["u"][0].coefficients == pytest.approx({"dx(u)": -0.8, "lap(u)": 0.01}, rel=1e-5)
    assert again["u"][0].entries[1].fixed


@pytest.mark.parametrize("weak", [False, True])
def test_a_cutoff_too_low_for_the_record_is_replaced_openly(weak):
    found = hd.discover(drifting_waves(), library=WAVE_TERMS, cutoff=1e-12, weak=weak)
    assert found.cutoff > 1e-3
    assert any(f"so {found.cutoff:.3g} was used" in warning for warning in found.warnings)


def test_subsamples_have_a_limit():
    with pytest.raises(hd.InputError, match="at most 10,000 subsamples"):
        hd.discover(drifting_waves(), subsamples=10**9)


@pytest.mark.slow
def test_a_coefficient_that_depends_on_sigma_is_flagged():
    def regrain(sigma, frames=slice(None)):
        return drifting_waves(diffusion=sigma / 50).assign_attrs(sigma=sigma).isel(time=frames)

    candidates = hd.discover(regrain(0.5), library=WAVE_TERMS)
    variations = vary_settings(candidates, candidates.preferred, regrain(0.5), regrain, weak=False)
    found = {(v.setting, v.factor): v.equations["u"].coefficients["lap(u)"] for v in variations}
    expected = {("cutoff", factor): 0.01 for factor in (0.5, 1, 2)}
    expected |= {("sigma", factor): 0.01 * factor for factor in (0.7, 1, 1.4)}
    assert found == pytest.approx(expected, rel=1e-3)
    [warning] = sensitive_terms(variations)
    assert warning.startswith("The coefficients of lap(u) (for u) depend on σ")


@pytest.mark.slow
def test_candidates_convert_and_save(baseline, tmp_path):
    baseline.save(tmp_path / "candidates.json")
    saved = json.loads((tmp_path / "candidates.json").read_text())
    assert (saved["format"], saved["version"]) == ("hydrodask-candidates", 1)
    sizes = [len(one["terms"]) for one in saved["equations"]["p"]]
    assert sizes == sorted(sizes)
    first = saved["equations"]["rho"][0]
    assert {"term", "coefficient", "stderr", "importance"} <= set(first["terms"][0])
    table = baseline.to_pandas()
    assert table.loc[("rho", 0, "div(p)"), "coefficient"] == first["terms"][0]["coefficient"]
    assert r"\nabla" in baseline.to_latex()["rho"][0]
    assert baseline.score(baseline["p"][1]) == pytest.approx(baseline["p"][1].r2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"window": (50, 60)}, "does not hold the window"),
        ({"window": (1.0, 1.05)}, "too few usable frames"),
        ({"cutoff": -1}, "above 0"),
        ({"fix": "u = 3"}, "Name the equation"),
        ({"fix": "u: u = fast"}, "term = number"),
        ({"add": "u: grad(u)"}, "vector"),
        ({"add": "u: laplace(u)"}, "lap"),
        ({"library": "fish"}, "but the data hold u"),
        ({"criterion": "aic"}, "bic or cv"),
    ],
)
def test_mistakes_name_their_remedy(options, message):
    with pytest.raises(ValueError, match=message):
        hd.discover(drifting_waves(), **{"library": WAVE_TERMS, **options})


def test_a_model_keeps_the_arena_of_its_fields(tmp_path):
    box = ((-4, 4), (-4, 4))
    disc = Domain(box, ("wall", "wall")).with_arena(parse_arena("disc:0,0,3.9"))
    fields = drifting_waves(box=box).assign_attrs(disc.to_attrs())
    hd.discover(fields, library=WAVE_TERMS).model({"u": 0}).save(tmp_path / "model.json")
    inside = hd.Model.load(tmp_path / "model.json").geometry.inside([np.array([0, 3.5])] * 2)
    assert inside.tolist() == [[True, True], [True, False]]
