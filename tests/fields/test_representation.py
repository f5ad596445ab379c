import numpy as np
import pytest
import sympy

from hydrodask.domain import Domain
from hydrodask.fields.bases import Basis
from hydrodask.fields.derivatives import Sampler, read_frames
from hydrodask.fields.resampling import resample, uniform
from hydrodask.fields.smoothing import plan_windows, smoothing_matrices
from hydrodask.fields.spectra import Spectrum, choose_cutoff
from hydrodask.storage.fields import as_field_store
from hydrodask.terms.expansion import Jet
from tests.fields.samples import BOX, fields_of

T, X, Y = sympy.symbols("t x y")
PHASE = sympy.pi * (X + 1.3) / 5.4
SHAPES = {
    ("periodic", 1): sympy.exp(sympy.sin(2 * PHASE + 0.3)),
    ("wall", 1): sympy.exp(sympy.cos(PHASE)),
    ("wall", -1): sympy.sin(PHASE) * sympy.exp(sympy.cos(PHASE)),
    ("open", 1): sympy.exp(X / 3) * sympy.sin(X),
}


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "parity"), SHAPES)
@pytest.mark.parametrize("size", [40, 41])
def test_derivatives_on_a_basis_are_exact(kind, parity, size):
    domain, points = Domain(BOX[:1], (kind,)), np.linspace(-1.0, 3.9, 17)
    basis = Basis(domain, 0, domain.nodes(0, size))
    coefficients = basis.analyse(sympy.lambdify(X, SHAPES[kind, parity])(basis.nodes), 0, parity)
    for order in range(5):
        exact = sympy.lambdify(X, SHAPES[kind, parity].diff(X, order))(points)
        np.testing.assert_allclose(
            basis.synthesis(points, order, parity) @ coefficients, exact, atol=1e-8
        )


@pytest.mark.parametrize(("kind", "parity"), SHAPES)
def test_foreign_nodes_are_carried_over_by_splines(kind, parity):
    domain, points = Domain(BOX[:1], (kind,)), np.linspace(-1.0, 3.9, 17)
    nodes = np.linspace(*BOX[0], 80)
    nodes[1:-1] += np.random.default_rng(0).uniform(-0.01, 0.01, 78)
    basis = Basis(domain, 0, nodes)
    coefficients = basis.analyse(sympy.lambdify(X, SHAPES[kind, parity])(nodes), 0, parity)
    exact = sympy.lambdify(X, SHAPES[kind, parity].diff(X))(points)
    np.testing.assert_allclose(basis.synthesis(points, 1, parity) @ coefficients, exact, atol=1e-5)


def test_smoothing_keeps_slow_waves_and_drops_fast_ones_at_uneven_times():
    time = np.cumsum(np.random.default_rng(0).uniform(0.08, 0.12, 300))
    samples = np.linspace(time[60], time[-60], 50)
    value, rate = smoothing_matrices(time, 3.0, samples)
    np.testing.assert_allclose(value @ np.sin(time), np.sin(samples), atol=1e-7)
    np.testing.assert_allclose(rate @ np.sin(time), np.cos(samples), atol=1e-6)
    assert np.abs(value @ np.sin(9 * time)).max() < 0.1


@pytest.mark.parametrize("frames", [9, 200, 257, 5000])
def test_windows_are_bounded_and_tile_the_record(frames):
    time = np.arange(frames) * 0.5
    windows = plan_windows(time, (time[0], time[-1]), 256)
    assert len(windows) <= 1 + frames / 200
    assert [one.last for one in windows[:-1]] == [one.first for one in windows[1:]]
    assert windows[-1].last - windows[0].first > 0.9 * time[-1]
    for one in windows:
        assert one.stop - one.start <= 258
        assert time[one.start] < one.first < one.last < time[one.stop - 1]


def test_no_window_spans_a_long_gap():
    time = np.concatenate([np.arange(50.0), [70.0], 100 + np.arange(50.0)])
    assert [(w.start, w.stop) for w in plan_windows(time, (0, 150), 256)] == [(0, 50), (51, 101)]


@pytest.mark.slow
def test_a_velocity_is_differentiated_as_a_quotient():
    """Twelve nodes hold rho and j exactly, but would alias their ratio."""
    rho = 1 + 0.8 * sympy.cos(2 * PHASE - T / 3) * sympy.cos(2 * sympy.pi * Y / 3)
    flux = [sympy.sin(4 * PHASE + T / 2), sympy.cos(2 * sympy.pi * Y / 3 + T / 4)]

    def numeric(expression):
        return lambda *at: sympy.lambdify((T, X, Y), expression)(*at) + 0 * at[0]

    def function(*at):
        j = [numeric(part)(*at) for part in flux]
        return {"rho": numeric(rho)(*at), "j": j, "v": [part / numeric(rho)(*at) for part in j]}

    time = np.linspace(0, 6, 121)
    fields = fields_of(
        function, bounds=BOX[:2], boundaries=["periodic"] * 2, shape=(12, 12), time=time
    )
    fields.v.attrs.update(numerator="j", denominator="rho")
    store, samples = as_field_store(fields), np.array([2.0, 3.3])
    points = [np.linspace(-1, 4, 7), np.linspace(2.1, 4.9, 5)]
    sampler = Sampler(
        read_frames(store, 0, 121, ["v"]),
        Basis.for_each_axis(store.domain, store.nodes),
        points,
        *smoothing_matrices(time, 8.0, samples),
    )
    jets = [Jet("v", (0,), (1, 0)), Jet("v", (1,), (2, 2))]
    arrays, usable = sampler.sample(slice(0, 2), jets, [("v", (0,))], 0.1)
    exact = [(flux[0] / rho).diff(X), (flux[1] / rho).diff(X, 2, Y, 2), (flux[0] / rho).diff(T)]
    assert usable.all()
    for array, expression in zip(arrays, exact, strict=True):
        expected = numeric(expression)(*np.meshgrid(samples, *points, indexing="ij"))
        np.testing.assert_allclose(array, expected, atol=1e-7 * np.abs(expected).max())


def test_resampling_interpolates_and_keeps_masks():
    def function(t, x, y):
        return {"u": np.cos(np.pi * (x + 1.3) / 5.4) * np.exp(y / 2) + t}

    options = {"bounds": BOX[:2], "boundaries": ["wall", "open"], "time": np.arange(2.0)}
    fields = fields_of(function, shape=(12, 16), **options)
    even = uniform(fields)
    assert np.ptp(np.diff(even.y)) < 1e-12
    expected = fields_of(function, shape=None, nodes=[even.x.values, even.y.values], **options)
    np.testing.assert_allclose(even.u, expected.u, atol=1e-10)
    fields.u[0, :3] = np.nan
    finer = resample(fields.isel(time=0), [np.array([-1.0, 3.0]), np.array([3.0])])
    assert finer.u.isnull().values.tolist() == [[True], [False]]


def test_the_cutoff_is_where_the_signal_meets_the_noise():
    frequency = np.linspace(0.01, 20, 600)
    spectrum = Spectrum(frequency, np.exp(-3 * frequency) + np.exp(-12))
    assert choose_cutoff(spectrum, coarse_grained=False)[0] == pytest.approx(4, abs=1)
    assert spectrum.power_law() is None
    sparse = Spectrum(np.arange(1.0, 17), np.array([1, 0, 0, 0, 0, 0, 0, 0, 1e-3] + [0] * 7))
    assert sparse.knee() >= 9
    fronts = Spectrum(frequency, np.exp(-frequency) / frequency**2)
    assert fronts.knee() is None
    assert fronts.knee(flat=False) < 5
    assert Spectrum(frequency, 1 / (0.1 + frequency) ** 3).power_law() == pytest.approx(-3, abs=0.6)
