"""Which formulation serves a run, and on how many ranks."""

import importlib.util
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import dask
import numpy as np

from hydrodask.arguments import check_positive
from hydrodask.cluster.launching import plan_launch
from hydrodask.domain import Domain
from hydrodask.errors import InputError
from hydrodask.model.law import Law
from hydrodask.model.model import Model
from hydrodask.simulation.checks import checked_field, checked_times
from hydrodask.simulation.dedalus.bounded import BoundedJob, Recording
from hydrodask.simulation.dedalus.expressions import Inexpressible
from hydrodask.simulation.dedalus.mirrored import MirroredJob
from hydrodask.simulation.dedalus.running import Job, frames
from hydrodask.simulation.spectral.setup import check_size, pose
from hydrodask.simulation.spectral.solver import MAX_STEPS
from hydrodask.simulation.trajectory import FrameStream, Grid, Supply, Trajectory

# Tighter than the built-in solver's for a like error, since RK443 errs over more steps.
TOLERANCE = 1e-6
# The layers that sides and noise stir up in the shortest waves need not be followed so closely.
_BOUNDED_TOLERANCE, _NOISY_TOLERANCE = 1e-5, 1e-2
TIMEOUT = 600.0
_ONE_RANK = (
    "Dedalus ran on one rank, since it can share out only a disc, or a box that is periodic along "
    "every axis but its last."
)


def dedalus_available() -> bool:
    return all(importlib.util.find_spec(name) for name in ("dedalus", "mpi4py"))


def takes_noise(law: Law, grid: Grid) -> bool:
    """Whether Dedalus can simulate this law's noise, which needs an even grid."""
    return _suits_series(law, grid)


def start(
    model: Model,
    state: Mapping[str, np.ndarray],
    domain: Domain,
    times: Sequence[float] | np.ndarray,
    *,
    nodes: Sequence[np.ndarray] | None = None,
    random: np.random.Generator | None = None,
    tolerance: float | None = None,
    step: float | None = None,
    diffusivity: float = 0.0,
    max_steps: int = MAX_STEPS,
    supplied: Supply | None = None,
    recording: Recording | None = None,
    ranks: int = 1,
    launcher: str | Sequence[str] | None = None,
    timeout: float | None = None,
) -> FrameStream:
    """As the spectral `start`. A run that shows no progress for `timeout` seconds counts as hung.

    `recording` gives the values at open sides, which otherwise keep those of the start.
    """
    if not dedalus_available():
        raise InputError(
            "The Dedalus solver needs the 'dedalus' extra, which builds on MPI and FFTW. In a "
            'clone of hydrodask, install it with: CC=mpicc pip install ".[dedalus]"'
        )
    if timeout is None:
        timeout = dask.config.get("hydrodask.dedalus.timeout", TIMEOUT)
    limits = {"tolerance": tolerance, "step": step, "max_steps": max_steps}
    for name, value in (limits | {"timeout": timeout}).items():
        check_positive(f"The {name}", value)
    launch, law = plan_launch(ranks, launcher), Law.of(model, diffusivity)
    if nodes is None:
        shape = np.shape(next(iter(state.values())))[-domain.dimensions :]
        nodes = [domain.even_nodes(axis, size) for axis, size in enumerate(shape)]
    grid = Grid(domain, tuple(nodes))
    job: Job
    if _suits_series(law, grid):
        problem = pose(model, state, domain, times, diffusivity=diffusivity, supplied=supplied)
        check_size(problem.system, problem.basis, ranks=ranks)
        job, divisible = MirroredJob(problem, random), domain.dimensions > 1
        usual = _NOISY_TOLERANCE if job.numbers["noise"] else TOLERANCE
    elif random is not None and law.noise:
        raise Inexpressible(
            f"Dedalus takes the noise of {', '.join(law.noise)} only for polynomial laws in a "
            "periodic or walled box. Use the built-in solver."
        )
    else:
        first = {
            name: checked_field(
                state, name, (domain.dimensions,) * law.space[name].rank + grid.shape
            )
            for name in law.state_fields
        }

        def known(name: str, time: float) -> np.ndarray:
            if supplied and name in law.inputs:
                return supplied(time)[name]
            return recording(name, time) if recording else first[name]

        job = bounded = BoundedJob(law, first, grid, checked_times(times), known)
        divisible, usual = bounded.divisible, _BOUNDED_TOLERANCE
    if ranks > 1 and not divisible:
        launch = plan_launch(1, launcher)
        launch = replace(launch, warnings=(*launch.warnings, _ONE_RANK))
    return FrameStream(frames(job, limits | {"tolerance": tolerance or usual}, launch, timeout))


def integrate(
    model: Model,
    state: Mapping[str, np.ndarray],
    domain: Domain,
    times: Sequence[float] | np.ndarray,
    **options: Any,
) -> Trajectory:
    """All the frames of `start`, in memory."""
    return start(model, state, domain, times, **options).collect()


def _suits_series(law: Law, grid: Grid) -> bool:
    domain = grid.domain
    if not domain.is_plain or any(domain.cut) or law.computed_fields or law.incompressible:
        return False
    for axis, nodes in enumerate(grid.nodes):
        offsets = nodes - domain.even_nodes(axis, len(nodes))
        # On a periodic axis it does not matter where the nodes begin.
        offsets = offsets - offsets[0] * domain.periodic[axis]
        if np.abs(offsets).max() > 1e-3 * domain.lengths[axis] / len(nodes):
            return False
    return True
