"""What work needs of memory and disk, and the refusal of work that cannot fit."""

import math
import shutil
from collections.abc import Iterable
from dataclasses import dataclass

from dask.utils import format_bytes

from hydrodask.errors import InputError, NoRoomError
from hydrodask.parallel import machine_memory, worker_memory_limit
from hydrodask.storage import files


@dataclass(frozen=True)
class Need:
    """One stage's peak `memory` in one task, and what it adds to the `disk`, both in bytes.

    `remedy` is a sentence that says what to change. A stage that is not `on_workers` runs in the
    calling process.
    """

    stage: str
    remedy: str
    memory: float = 0
    disk: float = 0
    tasks: int = 1
    on_workers: bool = True

    def __str__(self) -> str:
        tasks = f"at most {self.tasks:,} task" + ("s" if self.tasks > 1 else "")
        return f"{self.stage}: {tasks}, about {size(self.memory)} of memory each"


def require_room(needs: Iterable[Need], out: files.PathLike | None = None) -> None:
    """Refuse, before it starts, work that fits neither the memory nor the disk that holds `out`."""
    needs = list(needs)
    disk = sum(need.disk for need in needs)
    if out is not None and disk and disk > (free := free_space(out)):
        largest = max(needs, key=lambda need: need.disk)
        raise NoRoomError(
            f"This would write {size(disk)} to {out}, whose disk is full after {size(free)} more. "
            f"{largest.remedy} Or choose an --out on a larger disk."
        )
    for need in needs:
        _require_memory(need)


def free_space(path: files.PathLike) -> float:
    """In bytes, where `path` is or would be made. An object store states no limit."""
    if files.is_remote(path):
        return math.inf
    place = files.local(files.locate(path))
    with files.explained(path, "reach"):
        return shutil.disk_usage(next(p for p in (place, *place.parents) if p.exists())).free


def size(count: float) -> str:
    return format_bytes(int(count)) if count < 2**60 else "more than 1 EiB"


def _require_memory(need: Need) -> None:
    if not need.memory:
        return
    limit = worker_memory_limit() if need.on_workers else machine_memory()
    if need.memory > limit:
        holder = "a task may use" if need.on_workers else "this machine has"
        more = " Or give each worker more, with --memory or fewer --workers."
        raise InputError(
            f"To {need.stage} would take {size(need.memory)} of memory, but {holder} "
            f"{size(limit)}. {need.remedy}{more if need.on_workers else ''}"
        )
