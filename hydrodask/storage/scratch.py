"""Room for stores that the user gave no place, and the check that workers can see a place."""

import atexit
import tempfile
import uuid
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path

import dask

from hydrodask.errors import InputError, RunError
from hydrodask.parallel import active_client
from hydrodask.storage import deleting, files


def scratch_path(name: str, *, key: str | None = None) -> str:
    """A path that is removed at exit: a fresh one, or the same one for the same `key`."""
    root = dask.config.get("hydrodask.scratch", None) or tempfile.gettempdir()
    folder = _own_folder(files.locate(root))
    check_on_workers(
        files.exists,
        folder,
        f"cannot see the scratch folder {folder}",
        "Give an output on shared storage, or point the Dask setting hydrodask.scratch "
        "(DASK_HYDRODASK__SCRATCH) at a shared folder.",
    )
    return files.join(folder, f"{key or uuid.uuid4().hex}-{name}")


def check_on_workers(test: Callable[[str], bool], path: str, fault: str, remedy: str) -> None:
    """Raise unless `test(path)` is true on every worker."""
    client = active_client()
    if client is None:
        return
    seen = client.run(test, path, on_error="return")
    # A worker that died meanwhile answers with a connection error, and Dask will replace it.
    blind = sorted(w for w, got in seen.items() if got is not True and not isinstance(got, OSError))
    if blind:
        answer = seen[blind[0]]
        detail = f" ({answer})" if isinstance(answer, Exception) else ""
        raise InputError(
            f"{len(blind)} of {len(seen)} workers {fault}, among them {blind[0]}{detail}. {remedy}"
        )


@cache
def _own_folder(root: str) -> str:
    name = f"hydrodask-{uuid.uuid4().hex[:16]}"
    folder = files.join(root, name)
    if root == files.locate(tempfile.gettempdir()):
        Path(folder).mkdir(mode=0o700)
    # An object store has no empty folders.
    files.write_bytes(files.join(folder, deleting.SCRATCH_MARKER), b"", durable=False)
    atexit.register(_remove_quietly, folder)
    return folder


def _remove_quietly(folder: str) -> None:
    with suppress(InputError, RunError):
        deleting.delete_temporary(folder)
