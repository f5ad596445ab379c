"""Room beside an import's output, where its costly pieces outlive a kill."""

import io
import tempfile
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hydrodask.errors import AccessError, InputError, RunError
from hydrodask.parallel import iterate_tasks
from hydrodask.storage import deleting, files
from hydrodask.storage.fingerprint import fingerprint
from hydrodask.storage.locking import lock_store

Arrays = dict[str, np.ndarray]


@dataclass(frozen=True)
class Checkpoints:
    """`scratch` is an empty local folder for files that need not be kept."""

    folder: str
    scratch: Path

    def iterate(
        self, stage: str, function: Callable[..., Arrays], items: Sequence[Any], *shared: Any
    ) -> Iterator[Arrays]:
        """Like `iterate_tasks`, but a result that an interrupted run saved is not made again."""
        names = [f"{fingerprint(stage, item)}.npz" for item in items]
        saved = set(files.entries(self.folder))
        missing = [item for item, name in zip(items, names, strict=True) if name not in saved]
        made = iterate_tasks(stage, function, missing, *shared)
        for item, name in zip(items, names, strict=True):
            path = files.join(self.folder, name)
            if name in saved:
                yield _load(path) or function(item, *shared)
                continue
            arrays: dict[str, Any] = next(made)
            content = io.BytesIO()
            np.savez(content, **arrays)
            files.write_bytes(path, content.getvalue(), durable=False)
            yield arrays


@contextmanager
def checkpoints(out: files.PathLike, key: str) -> Iterator[Checkpoints]:
    """Those of the import `key`. They are deleted when it ends, or its input proves wrong."""
    room = files.sibling(files.locate(out), "work")
    kept, scratch = (files.join(room, files.OWN_PREFIX + name) for name in (key, "scratch"))
    with lock_store(room, output=files.locate(out)), ExitStack() as stack:
        deleting.delete_temporary(scratch if files.exists(kept) else room)
        if files.is_remote(room):
            scratch = stack.enter_context(tempfile.TemporaryDirectory(prefix="hydrodask-"))
        else:
            with files.explained(out, "write"):
                Path(scratch).mkdir(parents=True)
        try:
            yield Checkpoints(kept, Path(scratch))
        except BaseException as error:
            wrong_input = isinstance(error, InputError) and not isinstance(error, AccessError)
            with suppress(InputError, RunError):
                if wrong_input or not files.entries(kept):
                    deleting.delete_temporary(room)
            raise
        deleting.delete_temporary(room)


def clear_checkpoints(out: files.PathLike) -> None:
    """Delete those of an import that was killed just after it had finished its store."""
    if files.exists(files.sibling(files.locate(out), "work")):
        with suppress(InputError), checkpoints(out, "none"):
            pass


def _load(path: str) -> Arrays | None:
    """None if a power cut tore the file, which its checksums show."""
    try:
        with np.load(io.BytesIO(files.read_bytes(path)), allow_pickle=False) as arrays:
            return dict(arrays)
    except (ValueError, EOFError, OSError, zipfile.BadZipFile):
        return None
