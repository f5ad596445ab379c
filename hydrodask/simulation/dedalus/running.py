"""One run of Dedalus in processes of its own: files in, frames out, and a watch on its health."""

import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Generator
from dataclasses import replace
from pathlib import Path
from typing import Any, Protocol

import dask
import numpy as np

from hydrodask.cluster.launching import POLL_SECONDS, Launch, check_not_cancelled, launched
from hydrodask.errors import RunError
from hydrodask.simulation.trajectory import Ending, State

_SCRIPT = Path(__file__).with_name("ranks") / "__main__.py"
_LOG_LINES = 30


class Job(Protocol):
    """A problem as the ranks take it. `numbers` holds no text of the user's."""

    numbers: dict[str, Any]
    first: State

    def write(self, folder: Path) -> None:
        """The initial rows, and those of the inputs at each time."""

    def state(self, rows: np.ndarray, time: float) -> State: ...

    def ending(self, outcome: str, time: float, steps: int, step: float) -> Ending: ...


def frames(
    job: Job, limits: dict[str, Any], launch: Launch, timeout: float
) -> Generator[tuple[float, State], None, Ending]:
    times = job.numbers["times"]
    yield times[0], job.first
    if len(times) == 1:
        return job.ending("finished", times[0], 0, 0.0)
    # Ranks on other machines need a folder that they can see.
    if scratch := dask.config.get("hydrodask.scratch", None):
        scratch = None if "://" in str(scratch) else Path(scratch).resolve()
    if scratch:
        scratch.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix="hydrodask-dedalus-", dir=scratch) as name:
        folder = Path(name)
        numbers = job.numbers | limits | {"ranks": launch.ranks}
        numbers["first_step"] = (times[1] - times[0]) / 16
        (folder / "job.json").write_text(json.dumps(numbers, default=float))
        job.write(folder)
        with launched(launch, [sys.executable, "-P", str(_SCRIPT)], folder) as process:
            for index in range(1, len(times)):
                frame = folder / f"frame-{index}.npy"
                if not _await(process, folder, timeout, frame):
                    break
                state = job.state(np.load(frame), times[index])
                frame.unlink()
                yield times[index], state
            _await(process, folder, timeout)
        ending = job.ending(**json.loads((folder / "end.json").read_text()))
    return replace(ending, warnings=ending.warnings + launch.warnings)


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
