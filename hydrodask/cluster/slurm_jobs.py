"""Replacing Slurm jobs that have ended, as by their time limit.

Dask goes on counting such a job as one that it has, and so never asks for another.
"""

import logging
import subprocess
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import dask
from dask.utils import parse_timedelta

JOB_NAME = "hydrodask"
_LOOK_SECONDS = 0.5
# Sites ask that their controller be left in peace.
_QUEUE_SECONDS = 60


@contextmanager
def replacing_ended_jobs(cluster: Any) -> Iterator[None]:
    """Take each ended job out of an adaptive cluster, which then submits another."""
    # A worker that its nanny restarts is back within this time.
    grace = parse_timedelta(dask.config.get("distributed.deploy.lost-worker-timeout"))
    stop = threading.Event()
    watcher = threading.Thread(target=_watch, args=(cluster, grace, stop), daemon=True)
    watcher.start()
    try:
        yield
    finally:
        stop.set()
        watcher.join()


def _watch(cluster: Any, grace: float, stop: threading.Event) -> None:
    last_seen: dict[tuple[str, str], float] = {}
    asked = time.monotonic()
    while not stop.is_set():
        now, (jobs, working) = time.monotonic(), cluster.sync(_jobs, cluster)
        # Dask forgets the id of a lost job with one worker, but keeps its place.
        known = dict(last_seen.keys())
        jobs = {name: job or known.get(name, "") for name, job in jobs.items()}
        last_seen = {job: seen for job, seen in last_seen.items() if job in jobs.items()}
        last_seen |= {(name, jobs[name]): now for name in working}
        ended = {name for (name, _), seen in last_seen.items() if now - seen > grace}
        waiting = {name: job for name, job in jobs.items() if job and (name, job) not in last_seen}
        if waiting and now - asked > _QUEUE_SECONDS:
            asked, queue = now, _queued_jobs()
            ended |= {n for n, job in waiting.items() if queue is not None and job not in queue}
        if ended:
            listed = ", ".join(sorted(jobs[name] for name in ended))
            logging.getLogger(__name__).info("Replacing the Slurm jobs that ended: %s.", listed)
            # A refusal by Slurm must not end the watch. Dask submits again when it next scales.
            with suppress(OSError, RuntimeError):
                cluster.sync(cluster.scale_down, list(ended))
            last_seen = {job: seen for job, seen in last_seen.items() if job[0] not in ended}
        stop.wait(_LOOK_SECONDS)


async def _jobs(cluster: Any) -> tuple[dict[str, str], set[str]]:
    """Each job's id by its name, and the names of those that have a worker now."""
    present = {worker.name for worker in cluster.scheduler.workers.values()}
    jobs, working = {}, set()
    for name, spec in cluster.worker_spec.items():
        jobs[name] = getattr(cluster.workers.get(name), "job_id", None) or ""
        if present & {name + suffix for suffix in spec.get("group", [""])}:
            working.add(name)
    return jobs, working


def _queued_jobs() -> list[str] | None:
    """None if Slurm does not say."""
    command = ["squeue", "--noheader", "--format=%i", f"--name={JOB_NAME}"]
    try:
        answer = subprocess.run(command, capture_output=True, text=True, check=True, timeout=20)
    except (OSError, subprocess.SubprocessError):
        return None
    return answer.stdout.split()
