"""The one place that deletes or moves, and only what hydrodask wrote and marked.

There are three marks: a name that starts with `.hydrodask-`, the header of a store, and a marker
file in a folder. Names are always taken literally, never as patterns.
"""

import re
import uuid
from collections.abc import Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress

from hydrodask.errors import RunError
from hydrodask.storage import files
from hydrodask.storage.arrays import METADATA
from hydrodask.storage.header import read_header

RUN_MARKER = f"{files.OWN_PREFIX}run"
SCRATCH_MARKER = f"{files.OWN_PREFIX}scratch"

_STORE_FILE = re.compile(rf"([^/]+/)?{re.escape(METADATA)}|[^/]+/c(\.\d+)+")
# An object store answers each request slowly, but many at once.
_REQUESTS_AT_ONCE = 16


def delete_temporary(path: str) -> None:
    """Delete a file or folder with a name of ours, or a scratch folder, if it is there."""
    named = files.split(path)[1].startswith(files.OWN_PREFIX)
    if not (named or files.exists(files.join(path, SCRATCH_MARKER))):
        raise _not_ours(path)
    if files.is_file(path) or (not files.is_remote(path) and files.local(path).is_symlink()):
        _unlink([path])
    else:
        _delete_inside(path, files.walk(path))
        delete_if_empty(path)


def delete_drafts(folder: str) -> None:
    """Delete what a killed run left half written. Call it only while holding the lock."""
    if not files.is_remote(folder):
        _unlink([str(draft) for draft in files.local(folder).glob(f"{files.DRAFT_PREFIX}*")])


def strangers_in_store(path: str) -> list[str]:
    """The files below `path` that no store of ours would hold."""
    return [name for name in files.walk(path) if not _belongs_to_store(name)]


def delete_arrays(store: str, only: Iterable[str] | None = None) -> None:
    """Delete a store's arrays, or just the chunk files named. Its header stays."""
    header = read_header(store)
    if header is None or not header.native:
        raise _not_ours(store)
    names = files.walk(store) if only is None else only
    # At the root of a bucket, the lock and the next version lie inside the store.
    ours = [n for n in names if _belongs_to_store(n) and not n.startswith(files.OWN_PREFIX)]
    _delete_inside(store, [name for name in ours if name != METADATA], prune=only is None)


def delete_store(store: str) -> None:
    """The header goes last, so that whatever a crash leaves is still known as ours."""
    delete_arrays(store)
    delete_drafts(store)
    _unlink([files.join(store, METADATA)])


def delete_results(folder: str, names: Iterable[str]) -> None:
    """Delete these files of a run's folder."""
    _delete_inside(folder, _results(folder, names), prune=False)


def move_results(folder: str, names: Iterable[str], into: str) -> None:
    """Move these files of a run's folder, in this order, to its subfolder `into`."""
    for name in _results(folder, names):
        source, target = files.join(folder, name), files.join(folder, into, name)
        if files.is_remote(folder):
            files.copy_remote(source, target)
            _unlink([source])
        else:
            _rename(source, target)


def move_store(source: str, target: str) -> None:
    """Rename a local store in one step."""
    if read_header(source) is None:
        raise _not_ours(source)
    _rename(source, target)


def delete_if_empty(folder: str) -> None:
    """For a folder that this run made. Object stores have no folders, and a bucket always stays."""
    if not files.is_remote(folder):
        with suppress(OSError):
            files.local(folder).rmdir()


def check_can_delete(folder: str) -> None:
    """Raise now if a replacement would stop halfway, as in a bucket that denies deletion."""
    probe = files.join(folder, f"{files.OWN_PREFIX}probe-{uuid.uuid4().hex}")
    files.write_bytes(probe, b"", durable=False)
    _unlink([probe])


def _belongs_to_store(name: str) -> bool:
    return bool(_STORE_FILE.fullmatch(name)) or files.is_hidden(name)


def _results(folder: str, names: Iterable[str]) -> list[str]:
    """The names, if the folder is a run's and no link leads them out of it."""
    if not files.exists(files.join(folder, RUN_MARKER)):
        raise _not_ours(folder)
    names = list(names)
    for name in [] if files.is_remote(folder) else names:
        root = files.local(folder).resolve()
        if not (root / name).parent.resolve().is_relative_to(root):
            raise _not_ours(files.join(folder, name))
    return names


def _not_ours(path: str) -> RunError:
    return RunError(f"{path} does not bear hydrodask's mark, so it is left as it is.")


def _delete_inside(folder: str, names: list[str], *, prune: bool = True) -> None:
    _unlink([files.join(folder, name) for name in names])
    if prune and not files.is_remote(folder):
        for inner in sorted(files.local(folder).rglob("*"), reverse=True):
            delete_if_empty(str(inner))


def _unlink(paths: list[str]) -> None:
    def unlink(path: str) -> None:
        with files.explained(path, "delete"), suppress(FileNotFoundError):
            if files.is_remote(path):
                files.check_guards(path)
                # Not `rm`, which expands [ ] ? *, passes over refusals and deletes buckets.
                files.remote(path).rm_file(path)
            else:
                files.local(path).unlink()

    requests: list[Future[None]] = []
    if len(paths) > 1 and files.is_remote(paths[0]):
        # No thread can start at exit, when scratch space is cleared.
        with ThreadPoolExecutor(_REQUESTS_AT_ONCE) as pool, suppress(RuntimeError):
            requests.extend(pool.submit(unlink, path) for path in paths)
    for request in requests:
        request.result()
    for path in paths[len(requests) :]:
        unlink(path)


def _rename(source: str, target: str) -> None:
    if files.exists(target):
        raise RunError(f"{source} cannot be moved to {target}, which exists. Move that away.")
    with files.explained(target, "write"):
        files.local(target).parent.mkdir(parents=True, exist_ok=True)
        files.local(source).rename(files.local(target))
