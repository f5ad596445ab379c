"""Fields to candidates, beside PySINDy's PDELibrary and one fit, on one thread each."""

import tempfile
import tracemalloc
import uuid

import dask
import numpy as np
import pysindy
from threadpoolctl import threadpool_limits

import hydrodask as hd
from benchmarks.harness import Comparison, best_time

NODES, FRAMES, STEP = 96, 400, 0.005
DERIVATIVES = ["dy(u)", "dy(dy(u))", "dx(u)", "dx(dy(u))", "dx(dx(u))"]
# In PySINDy's order.
TERMS = ["u", "u^2", *DERIVATIVES, *(f"{u}*{each}" for each in DERIVATIVES for u in ("u", "u^2"))]
TRUTH = {"u*dx(u)": -1.0, "dy(u)": -0.5, "dx(dx(u))": 0.05, "dy(dy(u))": 0.05}


def burgers(path):
    model = hd.Model({"u": TRUTH}, fields={"u": 0}, dimensions=2)
    options = {"box": [(0, 2 * np.pi)] * 2, "boundary": "periodic", "grid": NODES}
    start = hd.simulate(model, duration=STEP, **options).isel(time=0).compute()
    start["u"] = np.sin(start.x + np.cos(2 * start.y)) + 0.5 * np.cos(2 * start.x - start.y) + 0.3
    return hd.simulate(model, start, duration=(FRAMES - 1) * STEP, interval=STEP, out=path)


def peak_bytes(work):
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def run() -> list[Comparison]:
    with tempfile.TemporaryDirectory() as folder:
        fields = burgers(f"{folder}/fields.zarr")
        library = hd.Library({"u": TERMS}, fields={"u": 0})
        values = fields.u.transpose("x", "y", "time").to_numpy()[..., None]
        grid = np.stack(np.meshgrid(fields.x, fields.y, indexing="ij"), axis=-1)

        def ours():
            # A new cache file each time, so that no moments are reused.
            found = hd.discover(fields, library=library, cache=f"{folder}/{uuid.uuid4().hex}.npz")
            return found.preferred["u"].coefficients

        def theirs():
            terms = pysindy.PDELibrary(
                function_library=pysindy.PolynomialLibrary(degree=2, include_bias=False),
                derivative_order=2,
                spatial_grid=grid,
                differentiation_method=pysindy.SpectralDerivative,
            )
            fit = pysindy.SINDy(pysindy.STLSQ(threshold=0.01, alpha=0), terms).fit(values, t=STEP)
            return {term: c for term, c in zip(TERMS, fit.coefficients()[0], strict=True) if c}

        with threadpool_limits(1), dask.config.set(scheduler="synchronous"):
            for found in (ours(), theirs()):
                if set(found) != set(TRUTH) or not np.allclose(
                    [found[term] for term in TRUTH], list(TRUTH.values()), rtol=1e-3
                ):
                    raise AssertionError(f"Not the simulated equation: {found}")
            seconds = [best_time(work, repeats=2, warm_up=False) for work in (ours, theirs)]
            memory = [peak_bytes(work) for work in (ours, theirs)]
    check = f"both exact to 1e-3; {memory[1] / memory[0]:.0f}× less memory (target 5×)"
    work = f"Fields to candidates, {NODES}² × {FRAMES}, {len(TERMS)} terms"
    return [Comparison(work, "PySINDy's PDELibrary and one fit", *seconds, 5, check)]
