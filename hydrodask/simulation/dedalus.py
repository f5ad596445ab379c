"""The same models in Dedalus 3, with its RK443 scheme, on MPI ranks in their own processes.

Dedalus is never imported here: importing it starts MPI. Like the built-in solver, this module uses
no stores, so it can run inside a task.
"""

import dataclasses
import importlib.util
import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Generator, Mapping, Sequence
from pathlib import Path
from typing import Any

import dask
import numpy as np

from hydrodask.arguments import check_positive
from hydrodask.domain import Domain
from hydrodask.errors import InputError, RunError
from hydrodask.model.model import Model
from hydrodask.simulation import dedalus_ranks
from hydrodask.simulation.builtin import MAX_STEPS
from hydrodask.simulation.launching import (
    POLL_SECONDS,
    Launch,
    check_not_cancelled,
    launched,
    plan_launch,
)
from hydrodask.simulation.problem import Problem, check_size, pose
from hydrodask.simulation.series import from_series, to_series
from hydrodask.simulation.trajectory import Ending, Run, State, Supply, Trajectory

# Tighter than the built-in solver's for a like error, since RK443 errs over more steps.
TOLERANCE = 1e-6
TIMEOUT = 600.0
_LOG_LINES = 30


def dedalus_available() -> bool:
    return all(importlib.util.find_spec(name) for name in ("dedalus", "mpi4py"))


def start(
    model: Model,
    state: Mapping[str, np.ndarray],
    domain: Domain,
    times: Sequence[float] | np.ndarray,
    *,
    tolerance: float = TOLERANCE,
    step: float | None = None,
    diffusivity: float = 0.0,
    max_steps: int = MAX_STEPS,
    supplied: Supply | None = None,
    ranks: int = 1,
    launcher: str | Sequence[str] | None = None,
    timeout: float = TIMEOUT,
) -> Run:
    """As `builtin.start`. A run that shows no progress for `timeout` seconds counts as hung."""
    if not dedalus_available():
        raise InputError(
            "The Dedalus solver needs the 'dedalus' extra, which builds on MPI and FFTW. In a "
            'clone of hydrodask, install it with: CC=mpicc pip install ".[dedalus]"'
        )
    limits = {"tolerance": tolerance, "step": step, "max_steps": max_steps}
    for name, value in (limits | {"timeout": timeout}).items():
        check_positive(f"The {name}", value)
    launch = plan_launch(ranks, launcher)
    problem = pose(model, state, domain, times, diffusivity=diffusivity, supplied=supplied)
    if ranks > 1 and domain.dimensions == 1:
        raise InputError("Dedalus cannot divide one dimension among ranks. Use --ranks 1.")
    check_size(problem.system, problem.basis, ranks=ranks)
    return Run(_frames(problem, _job(problem) | limits, launch, timeout))


def integrate(
    model: Model,
    state: Mapping[str, np.ndarray],
    domain: Domain,
    times: Sequence[float] | np.ndarray,
    **options: Any,
) -> Trajectory:
    """All the frames of `start`, in memory."""
    return start(model, state, domain, times, **options).collect()


def _job(problem: Problem) -> dict[str, Any]:
    """The problem as plain numbers. No name or text of the user's is in it."""
    system, basis = problem.system, problem.basis
    return {
        "sizes": [2 * (top + 1) for top in basis.highest],
        "periods": (np.array(basis.domain.lengths) * np.where(basis.walls, 2, 1)).tolist(),
        "walls": basis.walls,
        "points": [
            2 * size if wall else size + size % 2
            for size, wall in zip(basis.padded(system.degree), basis.walls, strict=True)
        ],
        "parities": system.parities,
        "field_of_row": problem.field_of_row.tolist(),
        "means": np.bincount(problem.field_of_row, np.abs(system.reference)).tolist(),
        "supplied": system.supplied,
        "steered": problem.supply is not None,
        "linear": [[*key, value] for key, value in system.linear.items() if value],
        "products": [
            [*key, [[[(system.row(j), *j.orders) for j in m], value] for m, value in terms]]
            for key, polynomial in system.products.items()
            if (terms := [item for item in polynomial.items() if item[1]])
        ],
        "times": problem.times.tolist(),
        "first_step": float(np.ptp(problem.times[:2])) / 16,
        "ceiling": problem.ceiling,
    }


def _series(problem: Problem, amplitudes: np.ndarray) -> np.ndarray:
    rows = zip(problem.converter.to_rows(amplitudes), problem.system.parities, strict=True)
    return np.array([to_series(values, problem.basis, parity) for values, parity in rows])


def _state(problem: Problem, series: np.ndarray) -> State:
    rows = zip(series, problem.system.parities, strict=True)
    return problem.converter.assemble(
        np.array([from_series(values, problem.basis, parity) for values, parity in rows])
    )


def _frames(
    problem: Problem, job: dict[str, Any], launch: Launch, timeout: float
) -> Generator[tuple[float, State], None, Ending]:
    times = job["times"]
    yield times[0], problem.converter.to_state(problem.initial)
    # Ranks on other machines need a folder that they can see.
    if scratch := dask.config.get("hydrodask.scratch", None):
        scratch = None if "://" in str(scratch) else Path(scratch).resolve()
    if scratch:
        scratch.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix="hydrodask-dedalus-", dir=scratch) as name:
        folder, tail = Path(name), 0.0
        (folder / "job.json").write_text(json.dumps(job, default=float))
        np.save(folder / "initial.npy", _series(problem, problem.initial))
        if problem.supply is not None:
            for index in range(1, len(times)):
                series = _series(problem, problem.with_supplied(problem.supply(times[index])))
                np.save(folder / f"supply-{index}.npy", series[list(problem.system.supplied)])
        with launched(launch, [sys.executable, "-P", dedalus_ranks.__file__], folder) as process:
            for index in range(1, len(times)):
                frame = folder / f"frame-{index}.npy"
                if not _await(process, folder, timeout, frame):
                    break
                state = _state(problem, np.load(frame))
                frame.unlink()
                tail = max(tail, problem.tail(problem.converter.to_amplitudes(state)))
                yield times[index], state
            _await(process, folder, timeout)
        ending = problem.ending(**json.loads((folder / "end.json").read_text()), tail=tail)
    return dataclasses.replace(ending, warnings=ending.warnings + launch.warnings)


def _await(
    process: subprocess.Popen, folder: Path, timeout: float, path: Path | None = None
) -> bool:
    """Wait for a file (True) or for the run's proper end (False)."""
    deadline = time.monotonic() + timeout
    while True:
        status = process.poll()
        try:
            check_not_cancelled()
        except RunError:
            raise _failure("was cancelled", folder) from None
        if path and path.exists():
            return True
        if status is not None:
            if status or not (folder / "end.json").exists():
                raise _failure(f"died with exit status {status}", folder)
            return False
        if (folder / "alive").exists():
            (folder / "alive").unlink()
            deadline = time.monotonic() + timeout
        if time.monotonic() > deadline:
            raise _failure(f"made no progress for {timeout:g} s and was stopped", folder)
        time.sleep(POLL_SECONDS)


def _failure(what: str, folder: Path) -> RunError:
    lines = (folder / "log").read_text(errors="replace").splitlines()[-_LOG_LINES:]
    log = "Its log ends:\n" + "\n".join(lines) if lines else "Its log is empty."
    return RunError(f"Dedalus {what}. {log}")
